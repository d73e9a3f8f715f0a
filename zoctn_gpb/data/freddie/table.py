"""Build the LGD table from a folder of raw files, a quarter at a time, and account for every loan that is left out."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from zoctn_gpb import _files
from zoctn_gpb._release import __version__
from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import PathArg
from zoctn_gpb.data.freddie import quarter, series
from zoctn_gpb.data.freddie.files import Source, find_quarters
from zoctn_gpb.data.places import zip3_areas
from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.errors import InputError, shortened, warn

_RULES_IN_SQL = (  # `loans.sql` excludes loans by these, in this order.
    "term is not 360 months",
    "not fixed-rate",
    "not single-family",
    "outside the mainland US",
    "no performance rows",
    "never in default",
    "liquidated before reaching 180 days",
)
_PLACEHOLDER_RULE = "a placeholder of zero for the loss"
_LIQUIDATION_CODES = [2, 3, 9, 15]  # These zero balance codes end a loan with a sale or a charge-off.
_MONTHS_TO_REPORT_A_LOSS = 3  # A liquidation this near the file's end may still get its loss, and so counts as open.
_CHECKPOINT_FORMAT = 2  # This is the version of the files from which an interrupted run resumes.
_LEADING_COLUMNS = "loan_id default_year default_date resolved_date zip3 state upb_at_default loss lgd lgd_unclipped"

_QuarterResult = tuple[pd.DataFrame, dict[str, Any]]  # The defaults and the counts of `quarter.extract_defaults`.


def _load_or_extract(name: str, sources: tuple[Source, Source], work_folder: Path) -> _QuarterResult:
    """Return a quarter's defaults and counts, from its checkpoint if its files are unchanged, or else write one."""
    stamp = [__version__, _CHECKPOINT_FORMAT, *(source.fingerprint for source in sources)]
    defaults_path = work_folder / f"{name}.parquet"
    counts_path = work_folder / f"{name}.json"
    try:
        counts = json.loads(counts_path.read_text())
        if counts["stamp"] == stamp:
            return pd.read_parquet(pa.BufferReader(defaults_path.read_bytes())), counts
    except (OSError, ValueError):
        pass  # The checkpoint is absent or damaged.
    counts_path.unlink(missing_ok=True)
    scratch = work_folder / "scratch"
    origination, performance = (
        quarter.TextFile(kind, source.on_disk(scratch / kind), source.display_name)
        for kind, source in zip(("origination", "performance"), sources)
    )
    defaults, counts = quarter.extract_defaults(origination, performance, scratch)
    _files.write_table(defaults_path, defaults)
    _files.write_text(counts_path, json.dumps({**counts, "stamp": stamp}))
    return defaults, counts


def _refuse_repeated_loans(defaults: pd.DataFrame, sources: dict[str, tuple[Source, Source]]) -> None:
    """Refuse a loan that is in two quarters. The outer index of `defaults` is the quarter's name."""
    is_repeated = defaults["loan_id"].duplicated(keep=False)
    if not is_repeated.any():
        return
    loan_id = defaults["loan_id"][is_repeated].iloc[0]
    lines = defaults["line"][defaults["loan_id"] == loan_id]
    places = " and ".join(f"{sources[name][0].display_name}, line {line:.0f}" for (name, _), line in lines.items())
    raise InputError(f"The loan {shortened(str(loan_id))} is in both {places}. A quarter is duplicated: keep one.")


def _read_quarters(raw: Path, work_folder: Path, verbose: bool) -> tuple[pd.DataFrame, list[dict[str, Any]]]:
    """Return the defaults of all quarters in one table, and each quarter's counts."""
    scratch = work_folder / "scratch"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    defaults_by_quarter = {}
    quarter_counts = []
    try:
        sources = find_quarters(raw, scratch)
        with progress(len(sources), "Reading", "quarter", verbose) as bar:
            for name, pair in sources.items():
                defaults_by_quarter[name], counts = _load_or_extract(name, pair, work_folder)
                quarter_counts.append(counts)
                bar.update()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    defaults = pd.concat(defaults_by_quarter)
    _refuse_repeated_loans(defaults, sources)
    return defaults.reset_index(drop=True), quarter_counts


def _months_between(first: pd.Series, last: pd.Series) -> pd.Series:
    """Return the months from `first` to `last`, which are numbers such as 200503."""
    return (last // 100 - first // 100) * 12 + last % 100 - first % 100


def _first_days(months: pd.Series) -> pd.Series:
    """Return months that are numbers such as 200503 as the dates of their first days."""
    return pd.to_datetime(months.astype("Int64").astype("string"), format="%Y%m")


def _with_places(defaults: pd.DataFrame) -> pd.DataFrame:
    """Add `zip3`, and its `lon` and `lat`. The files write the ZIP3 021 as 02100, or since Release 47 as 021."""
    postal_codes = defaults["postal_code"].fillna("").astype(object)
    zip3 = postal_codes.map(lambda code: code.zfill(5)[:3] if len(code) > 3 else code.zfill(3))
    return defaults.assign(zip3=zip3).join(zip3_areas()[["lon", "lat"]], on="zip3")


def _exclude_unusable(defaults: pd.DataFrame, keep_unresolved: bool) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return the defaults with a usable outcome, place and balance, and count the rest by the first rule they break."""
    is_open = defaults["code"].isna()
    is_liquidated = defaults["code"].isin(_LIQUIDATION_CODES)
    has_placeholder = defaults["placeholder"].astype(bool)
    lacks_loss = is_liquidated & defaults["loss"].isna()
    is_recent = _months_between(defaults["closing_month"], defaults["end_month"]) < _MONTHS_TO_REPORT_A_LOSS
    awaits_loss = lacks_loss & is_recent & ~(defaults["defect"].astype(bool) | has_placeholder)
    rules = {
        "paid off, securitised or repurchased after default": ~is_open & ~is_liquidated,
        _PLACEHOLDER_RULE: is_liquidated & has_placeholder,
        "liquidated with no loss reported": lacks_loss & ~awaits_loss,
        "unresolved": (is_open | awaits_loss) & (not keep_unresolved),
        "unknown ZIP3": defaults["lon"].isna(),
        "no balance at default": ~(defaults["upb_at_default"] > 0),
    }
    first_rule = np.select(list(rules.values()), list(rules), "")
    n_excluded = {rule: int(np.sum(first_rule == rule)) for rule in rules}
    if not n_excluded[_PLACEHOLDER_RULE]:  # Releases from 2022 on have none.
        del n_excluded[_PLACEHOLDER_RULE]
    return defaults[first_rule == ""].reset_index(drop=True), n_excluded


def _with_derived_columns(loans: pd.DataFrame) -> pd.DataFrame:
    """Add the dates, the LGD, which is NaN while a workout is open, and the loan's age and LTV at default."""
    lgd = (loans["loss"] / loans["upb_at_default"]).where(loans["code"].isin(_LIQUIDATION_CODES))
    original_upb = loans["original_upb"].where(loans["original_upb"] > 0)
    return loans.assign(
        default_year=(loans["default_month"] // 100).astype(int),
        default_date=_first_days(loans["default_month"]),
        resolved_date=_first_days(loans["closing_month"].where(lgd.notna())),
        lgd=lgd.clip(0, 1),
        lgd_unclipped=lgd,
        n_months=_months_between(loans["first_payment"], loans["default_month"]) + 1,
        ltv_at_default=loans["upb_at_default"] * loans["ltv"] / original_upb,
    )


def _accounting(quarter_counts: list[dict[str, Any]], n_excluded_later: dict[str, int], n_kept: int) -> pd.DataFrame:
    """Return the numbers of loans that were read, excluded by each rule, and kept, in a column `loans`."""
    n_excluded = {rule: sum(counts["excluded"].get(rule, 0) for counts in quarter_counts) for rule in _RULES_IN_SQL}
    n_excluded |= n_excluded_later
    outcomes = {
        "read": sum(n_excluded.values()) + n_kept,
        **{f"excluded: {rule}": count for rule, count in n_excluded.items()},
        "kept": n_kept,
    }
    return pd.DataFrame({"loans": outcomes}).rename_axis("outcome")


def freddie_table(
    raw: PathArg,
    out: PathArg,
    *,
    rates: PathArg | None = None,
    macro: PathArg | None = None,
    unresolved: bool = False,
    verbose: bool = False,
) -> pd.DataFrame:
    """Write the paper's LGD table to the Parquet file `out`, and return the count of loans by what became of them.

    The counts are also written beside it, as ``.accounting.csv``. An interrupted run resumes.

    Parameters
    ----------
    raw : path
        A folder of Freddie Mac's text files or zips, or one zip.
    out : path
        The file to write, whose name must end in ``.parquet``.
    rates, macro : path, optional
        FRED's MORTGAGE30US, and a table of state figures by `state_short` and `year`. The predictors that need one of
        them are left out without it.
    unresolved : bool
        Also keep defaults whose workout is open, with no `lgd`, for a backtest's `resolved=`.
    verbose : bool
        Show a progress bar.
    """
    raw = Path(raw)
    out = Path(out)
    if not raw.exists():
        raise InputError(f"There is no folder {raw}. Check the path.")
    if out.suffix != ".parquet":
        raise InputError(f"The table is written as Parquet, so its name must end in .parquet, unlike {out.name}.")
    accounting_path = out.with_suffix(".accounting.csv")
    work_folder = out.with_name(f"{out.name}.parts")
    _files.check_outputs([out, accounting_path], [raw, rates, macro])
    market_rates = None if rates is None else series.read_rates(rates)
    state_figures = None if macro is None else series.read_macro(macro)
    with _files.locked(work_folder):
        defaults, quarter_counts = _read_quarters(raw, work_folder, verbose)
        table, n_excluded = _exclude_unusable(_with_places(defaults), keep_unresolved=unresolved)
        table = _with_derived_columns(table)
        if n_unequal := sum(counts["unequal"] for counts in quarter_counts):
            warn(
                f"{n_unequal:,} losses differ from the sum of their parts by over 1% of the balance. "
                "The reported loss is used."
            )
        table = series.with_rate_spread(table, market_rates)
        table = series.with_state_figures(table, state_figures)
        accounting = _accounting(quarter_counts, n_excluded, n_kept=len(table))
        _files.write_table(out, table[[name for name in (*_LEADING_COLUMNS.split(), *FEATURES) if name in table]])
        _files.write_table(accounting_path, accounting.reset_index())
    shutil.rmtree(work_folder, ignore_errors=True)
    return accounting
