"""The commands realised-lgd and in-default, which read a ledger. Their arguments are the flags in `arguments`."""

from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import _files
from zoctn_gpb.cli import tables
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, listing
from zoctn_gpb.inputs import dates
from zoctn_gpb.regulatory import RecoveryModel, load_calibration, load_recovery_model
from zoctn_gpb.regulatory.calibrated import Calibration
from zoctn_gpb.regulatory.cash_flows import realised_table
from zoctn_gpb.regulatory.ledger.cells import DEFAULTS, day_numbers
from zoctn_gpb.regulatory.ledger.names import Names
from zoctn_gpb.regulatory.ledger.reading import USUAL_SPREAD, Ledger, LedgerOptions
from zoctn_gpb.report import write_report

_KINDS_IN_DEFAULTS = {
    "loan_id": "text",
    "default_date": "measure",
    "balance": "number",
    "end_date": "measure",
    "ending": "text",
    "cure_balance": "number",
    "current_balance": "number",
}
_KINDS_IN_FLOWS = {"flow_loan_id": "text", "date": "measure", "amount": "number", "kind": "text"}
_OUTPUTS_OF_IN_DEFAULT = ("in_default.csv", "recoveries.zoctn", "backtest.csv")
_COUNTS_SENTENCE = (
    "{defaults:,} defaults, after merging {merged:,}, with {flows:,} flows. {open:,} are open, and {expired:,} "
    "count as closed by their age. LGD is below 0 for {below_0:,} and above 1 for {above_1:,}."
)
_SENTENCES_ON_FLOWS = {
    "ignored": "{:,} flows are ignored by their kind.",
    "dropped": "{:,} duplicate flows are dropped.",
    "reversals": "{:,} flows are reversals.",
    "after_end": "{:,} flows came after their workout was closed, and count.",
    "implied": "{:,} flows are implied by balances that moved.",
}
# These options of a `RecoveryModel` say how a ledger is written or dated, and so may differ from those of a saved one.
_OPTIONS_OF_READING = ("rate", "columns", "words", "duplicates")


class _FlowReader(Reader):
    remedy_for_sheets = "Choose with --flows-sheet."


class _RateReader(Reader):
    remedy_for_sheets = "Keep only one of them in the file."


def _given_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that were given, with --column and --word as the arguments `columns` and `words`."""
    options = {name: value for name, value in flags.items() if value is not None}
    if "columns" in options:
        options["columns"] = dict(options["columns"])
    if "words" in options:
        words: dict[str, list[str]] = {}
        for ours, theirs in options["words"]:
            words.setdefault(ours, []).extend(theirs.split(","))
        options["words"] = words
    return options


class _LedgerFiles:
    """The files of a ledger, and the flags for reading them, which are taken out of `flags`."""

    def __init__(self, defaults: str, flows: str, flags: dict[str, Any]) -> None:
        self._defaults = defaults
        self._flows = flows
        self._reader = tables.pop_reader(flags)
        # --sheet, --text and --numeric concern only the file of defaults.
        self._shared = {
            name: getattr(self._reader, name) for name in ("encoding", "delimiter", "decimal", "date_order")
        }
        self._flows_sheet = flags.pop("flows_sheet")
        as_of = flags.pop("as_of")
        self.as_of = None if as_of is None else dates.read_extract_date(as_of, "--as-of", self._reader.date_order)

    def read_dates(self, texts: list[str], flag: str) -> list[Any]:
        return [dates.read_extract_date(text, flag, self._reader.date_order) for text in texts]

    def read_rate(self, text: str) -> Any:
        """Return the value of --rate: a number, the rates by date in the file that it names, or a column's name."""
        rate = tables.number_or_text(text)
        if isinstance(rate, float) or not Path(text).is_file():
            return rate
        rates = _RateReader(**self._shared).read(text, {"date": "measure", "rate": "number"})
        return rates.set_index("date")["rate"]

    def read(self, names: Names, rate: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the defaults and the flows. The flows keep their further columns, which tell duplicates apart."""
        kinds = {names.name(role): kind for role, kind in _KINDS_IN_DEFAULTS.items()}
        if isinstance(rate, str):
            kinds[rate] = "number"
        # The ledger refuses a missing column itself, and says how to name it.
        defaults = self._reader.read(self._defaults, kinds, others="infer", optional=kinds)
        if isinstance(rate, str) and rate not in defaults:
            raise InputError(
                f"--rate is {rate!r}, which is neither a number such as 0.01 or 1%, nor a file of rates, nor a column "
                f"of {self._defaults}."
            )
        kinds = {names.name(role): kind for role, kind in _KINDS_IN_FLOWS.items()}
        flow_reader = _FlowReader(**self._shared, sheet=self._flows_sheet)
        return defaults, flow_reader.read(self._flows, kinds, others="raw", optional=kinds)


def realised_lgd(defaults: str, flows: str, rate: str, out: str, verbose: bool, **flags: Any) -> int:
    """Work out each default's realised LGD from the files `defaults` and `flows`, and write the table to `out`."""
    _files.check_outputs([out], [defaults, flows, rate])
    _files.check_table_name(out)
    files = _LedgerFiles(defaults, flows, flags)
    given = _given_options(flags)
    names = Names.of(given.get("columns"), given.get("words"))
    spread = given.get("spread", USUAL_SPREAD)
    options = LedgerOptions(files.read_rate(rate), spread, names, given.get("duplicates", "warn"))
    ledger = Ledger.read(*files.read(names, options.rate), files.as_of, options)
    table = realised_table(ledger, given.get("max_months"), given.get("drawings_in_denominator", False))
    _files.write_table(out, table)
    counts = table.attrs["counts"]
    on_flows = [sentence.format(counts[name]) for name, sentence in _SENTENCES_ON_FLOWS.items() if name in counts]
    print(_COUNTS_SENTENCE.format(**counts), *on_flows)
    print(f"The table is in {out}.")
    return 0


def _recovery_model(path: str | None, options: dict[str, Any], features: list[str] | None) -> RecoveryModel:
    """Return the saved model in `path`, which reads the ledger as the `options` say, or else a new one with them."""
    if path is None:
        tables.require(options, "rate")
        return RecoveryModel(**options)
    fixed = [name for name in options if name not in _OPTIONS_OF_READING]
    if features is not None:
        fixed.append("features")
    if fixed:
        raise InputError(f"A saved model has its own {listing(fixed)}. Leave that out, or leave out --model.")
    return load_recovery_model(path).set_params(**options)


def _with_lgd_in_default(
    forecasts: pd.DataFrame, calibration: Calibration, defaults: pd.DataFrame, names: Names
) -> pd.DataFrame:
    """Add LGD in default to the forecasts, by pool if the `defaults` name the pools, and say which it is."""
    pool_column = next((name for name in (calibration.pool_column, "pool") if name in defaults.columns), None)
    if pool_column is None:
        print("LGD in default takes the whole book's figures, since the defaults have no column of pools.")
        return calibration.in_default(forecasts)
    print(f"LGD in default takes the figures of the pools in {pool_column!r}.")
    start = dates.read_defaults(defaults[names.name("default_date")], starts_workouts=True)
    keys = pd.MultiIndex.from_arrays([defaults[names.name("loan_id")], day_numbers(start, DEFAULTS)])
    wanted = pd.MultiIndex.from_arrays([forecasts["loan_id"], day_numbers(forecasts["default_date"], DEFAULTS)])
    return calibration.in_default(forecasts.assign(pool=defaults[pool_column].to_numpy()[keys.get_indexer(wanted)]))


def _summary(forecasts: pd.DataFrame) -> str:
    """Return a sentence on the open loans as a whole."""
    outstanding = forecasts["outstanding"].sum()
    if not outstanding:
        return f"{len(forecasts):,} defaults are open, and nothing is outstanding."
    shares = [
        f"{label} is {forecasts[name] @ forecasts['outstanding'] / outstanding:.1%}"
        for name, label in (("elbe", "ELBE"), ("lgd_in_default", "LGD in default"))
        if name in forecasts
    ]
    return (
        f"{len(forecasts):,} defaults are open, with a mean final LGD of {forecasts['lgd'].mean():.1%}. "
        f"On the {outstanding:,.0f} that is outstanding, {' and '.join(shares)}."
    )


def in_default(
    defaults: str,
    flows: str,
    out: str,
    features: list[str] | None,
    model: str | None,
    calibration: str | None,
    backtest: bool,
    cuts: list[str] | None,
    verbose: bool,
    **flags: Any,
) -> int:
    """Forecast the open defaults of a ledger, and write them to the folder `out` with the model and its report."""
    excel = flags.pop("excel")
    is_backtested = backtest or cuts is not None
    table_path, model_path, backtest_path = (Path(out) / name for name in _OUTPUTS_OF_IN_DEFAULT)
    outputs = [table_path, *tables.report_paths(out, excel)]
    if model is None:
        outputs.append(model_path)
    if is_backtested:
        outputs += [backtest_path, *tables.report_paths(out, excel, "backtest")]
    _files.check_outputs(outputs, [defaults, flows, flags["rate"], model, calibration])
    files = _LedgerFiles(defaults, flows, flags)
    cut_dates = None if cuts is None else files.read_dates(cuts, "--cuts")
    options = _given_options(flags)
    if "rate" in options:
        options["rate"] = files.read_rate(options["rate"])
    recoveries = _recovery_model(model, options, features).set_params(verbose=verbose)
    loaded_calibration = None if calibration is None else load_calibration(calibration)
    names = Names.of(recoveries.columns, recoveries.words)
    default_table, flow_table = files.read(names, recoveries.rate)

    if model is None:
        recoveries.fit(default_table, flow_table, features, as_of=files.as_of)
    forecasts = recoveries.predict(default_table, flow_table, as_of=files.as_of)
    if loaded_calibration is not None:
        forecasts = _with_lgd_in_default(forecasts, loaded_calibration, default_table, names)
    description = f"Defaults: {Path(defaults).name}. Flows: {Path(flows).name}."
    _files.write_table(table_path, forecasts)
    on_model = description if model is None else f"Model: {Path(model).name}, with the ledger that it was fitted to."
    write_report(recoveries, tables.report_paths(out, excel), description=on_model)
    if model is None:
        recoveries.set_params(verbose=False).save(model_path)
    print(_summary(forecasts), recoveries.notes_["Horizon"])

    if is_backtested:
        recoveries.set_params(verbose=verbose)
        result = recoveries.backtest(default_table, flow_table, as_of=files.as_of, cuts=cut_dates)
        _files.write_table(backtest_path, result.table.reset_index())
        write_report(result, tables.report_paths(out, excel, "backtest"), description=description)
        print(result)
    print(f"Results are in {out}: the forecasts in in_default.csv, and the model in report.html.")
    return 0
