"""The commands realised-lgd, calibrate and monitor. Their arguments are the flags in `arguments`."""

from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import _columns, _files, regulatory
from zoctn_gpb.cli import batches, tables
from zoctn_gpb.cli.console import say
from zoctn_gpb.cli.experiments import print_verdict
from zoctn_gpb.data import cells
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs import dates, realised
from zoctn_gpb.models.loading import load
from zoctn_gpb.report import write_report

_EXIT_CHECK_FAILED = 3
_KINDS_IN_DEFAULTS = {
    "loan_id": "text",
    "default_date": "measure",
    "balance": "number",
    "end_date": "measure",
    "ending": "text",
    "cure_balance": "number",
}
_KINDS_IN_FLOWS = {"loan_id": "text", "date": "measure", "amount": "number", "kind": "text"}
# A history has these columns if it comes from realised-lgd.
_KINDS_IN_REALISED_TABLE = {
    realised.CAPPED: "number",
    realised.MONTHS: "number",
    "balance": "number",
    "loan_id": "text",
}
_PLAIN_CALIBRATION_OPTIONS = ("downturn_years", "margin_a", "margin_b", "confidence", "seen", "random_state")
_COUNTS_SENTENCE = (
    "{defaults:,} defaults, after merging {merged:,}, with {flows:,} flows. {open:,} are open, and {expired:,} "
    "count as closed by their age. LGD is below 0 for {below_0:,} and above 1 for {above_1:,}."
)


def _number_or_text(text: str) -> float | str:
    """Read a flag's value as a number if it is one, such as 0.01, 1% or 0,01."""
    value = cells.number(text.strip(), decimal="," if "," in text else ".")
    return text if value is None else value


def _read_rate(text: str, reader: Reader) -> Any:
    """Return the value of --rate: a number, or the rates by date in the file that it names."""
    rate = _number_or_text(text)
    if isinstance(rate, float):
        return rate
    if not Path(text).exists():
        raise InputError(f"--rate is {text!r}, which is neither a number such as 0.01 or 1%, nor a file of rates.")
    rates = reader.read(text, {"date": "measure", "rate": "number"})
    return rates.set_index("date")["rate"]


def realised_lgd(defaults: str, flows: str, rate: str, out: str, verbose: bool, **settings: Any) -> int:
    """Work out each default's realised LGD from the files `defaults` and `flows`, and write the table to `out`."""
    _files.check_outputs([out], [defaults, flows, rate])
    _files.check_table_name(out)
    reader = tables.pop_reader(settings)
    # --sheet, --text and --numeric concern only the file of defaults.
    plain_reader = Reader(reader.encoding, reader.delimiter, reader.decimal, reader.date_order)
    default_table = reader.read(defaults, _KINDS_IN_DEFAULTS, others="infer", optional=["cure_balance"])
    flow_table = plain_reader.read(flows, _KINDS_IN_FLOWS)
    if settings["as_of"] is not None:
        settings["as_of"] = dates.read_extract_date(settings["as_of"], "--as-of", reader.date_order)
    # The ends are read here so that a warning of placeholders is shown. The printed counts replace later warnings.
    default_table["end_date"] = dates.read_ends(default_table["end_date"], default_table["default_date"])
    rates = _read_rate(rate, plain_reader)
    with collect_warnings():
        table = regulatory.realised_lgd(default_table, flow_table, rate=rates, **settings)
    _files.write_table(out, table)
    print(_COUNTS_SENTENCE.format(**table.attrs["counts"]))
    print(f"The table is in {out}.")
    return 0


def calibrate(path: str, data: str, out: str, verbose: bool, **settings: Any) -> int:
    """Calibrate the model in `path` on the history `data`. Write the calibration, its table and a report to `out`."""
    calibration_path = Path(out) / "calibration.zoctn"
    table_path = Path(out) / "calibration.csv"
    report_path = Path(out) / "report.html"
    _files.check_outputs([calibration_path, table_path, report_path], [path, data])
    model = load(path)

    column_by_role = {role: settings[role] for role in ("target", "workout", "exposure", "sample_weight")}
    required = {name: "number" for name in column_by_role.values() if name}
    pools = settings["pools"]  # This is either a number of pools, or the column that holds the user's own.
    if pools.isdecimal():
        pools = int(pools)
    else:
        required[pools] = "text"
    pieces = list(
        batches.read(model, data, settings, required=required, optional=_KINDS_IN_REALISED_TABLE, always_time=True)
    )
    first_piece = pieces[0]
    assert first_piece.time is not None

    calibration = regulatory.calibrate(
        model,
        pd.concat(piece.frame for piece in pieces),
        time=str(first_piece.time.name),
        coords=None if first_piece.coords is None else list(first_piece.coords.columns[-2:]),
        pools=pools,
        stress=dict(settings["stress"]) or None,
        floor=_number_or_text(settings["floor"]),
        verbose=verbose,
        **column_by_role,
        **{name: settings[name] for name in _PLAIN_CALIBRATION_OPTIONS},
    )
    calibration.save(calibration_path)
    _files.write_table(table_path, calibration.table.reset_index())
    write_report(calibration, report_path, description=f"Model: {Path(path).name}. History: {Path(data).name}.")
    print(f"{calibration}\nDownturn: {calibration.notes['Downturn']}\nResults are in {out}; open report.html.")
    return 0


def monitor(
    path: str, data: str, out: str, target: str | None, exposure: str | None, verbose: bool, **flags: Any
) -> int:
    """Check the model in `path` on the new loans in `data`, and write the checks to `out`. Return 3 if any fails."""
    table_path = Path(out) / "monitoring.csv"
    report_path = Path(out) / "report.html"
    _files.check_outputs([table_path, report_path], [path, data])
    if exposure and not target:
        raise InputError("--exposure needs --target.")
    model, _ = batches.load_model_or_calibration(path)
    required = {name: "number" for name in (target, exposure) if name}
    loans = batches.concatenate(batches.read(model, data, flags, required=required))
    y = None if target is None else _columns.require(loans.frame, target, "named")
    exposures = None if exposure is None else _columns.require(loans.frame, exposure, "named")

    monitoring = regulatory.monitor(model, loans.X, y, loans.coords, time=loans.time, exposure=exposures)
    _files.write_table(table_path, monitoring.table.reset_index())
    write_report(monitoring, report_path, description=f"Model: {Path(path).name}. Loans: {Path(data).name}.")
    print_verdict(monitoring.table, "The batch")
    print(f"Results are in {out}; open report.html.")
    if monitoring.failed:
        say("A check failed.")
        return _EXIT_CHECK_FAILED
    return 0
