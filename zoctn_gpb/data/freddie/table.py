"""From the raw folder to the table, a quarter at a time."""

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

_FIRST_RULES = (
    "term is not 360 months",
    "not fixed-rate",
    "not single-family",
    "outside the mainland US",
    "no performance rows",
    "never in default",
    "liquidated before reaching 180 days",
)
_PLACEHOLDER = "a placeholder of zero for the loss"
_PARTS_LAYOUT = 2  # of the files from which an interrupted run resumes
_FRONT = "loan_id default_year default_date resolved_date zip3 state upb_at_default loss lgd lgd_unclipped".split()


def _reduced(name: str, pair: tuple[Source, Source], work: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A quarter's defaults and counts, from an earlier run if its files have not changed since."""
    stamp = [__version__, _PARTS_LAYOUT, *(source.stamp for source in pair)]
    loans = work / f"{name}.parquet"
    facts = work / f"{name}.json"
    try:
        if (saved := json.loads(facts.read_text()))["stamp"] == stamp:
            return pd.read_parquet(pa.BufferReader(loans.read_bytes())), saved
    except (OSError, ValueError):
        pass  # not done yet, or damaged
    facts.unlink(missing_ok=True)
    scratch, kinds = work / "scratch", ("origination", "performance")
    texts = [quarter.Text(kind, source.on_disk(scratch / kind), source.shown) for kind, source in zip(kinds, pair)]
    defaults, counts = quarter.reduce(texts[0], texts[1], scratch)
    _files.write_table(loans, defaults)
    _files.write_text(facts, json.dumps({**counts, "stamp": stamp}))
    return defaults, counts


def _months(yyyymm: pd.Series) -> pd.Series:
    return yyyymm // 100 * 12 + yyyymm % 100 - 1


def _dates(yyyymm: pd.Series) -> pd.Series:
    return pd.to_datetime(yyyymm.astype("Int64").astype("string"), format="%Y%m")


def _derive(loans: pd.DataFrame, unresolved: bool) -> tuple[pd.DataFrame, dict[str, int]]:
    """The table's columns, and the counts of the rules that apply to defaults."""
    code = loans["postal_code"].fillna("").astype(object)
    zip3 = code.map(
        lambda text: text.zfill(5)[:3] if len(text) > 3 else text.zfill(3)
    )  # ###00, or since Release 47 ###
    loans = loans.assign(zip3=zip3).join(zip3_areas()[["lon", "lat"]], on="zip3")
    is_open, liquidated = loans["code"].isna(), loans["code"].isin([2, 3, 9, 15])
    pending = (
        liquidated
        & loans["loss"].isna()
        & ~(loans["defect"].astype(bool) | loans["placeholder"].astype(bool))
        & (_months(loans["end_month"]) - _months(loans["closing_month"]) < 3)
    )
    rules = {
        "paid off, securitised or repurchased after default": ~is_open & ~liquidated,
        _PLACEHOLDER: liquidated & loans["placeholder"].astype(bool),
        "liquidated with no loss reported": liquidated & loans["loss"].isna() & ~pending,
        "unresolved": (is_open | pending) & (not unresolved),
        "unknown ZIP3": loans["lon"].isna(),
        "no balance at default": ~(loans["upb_at_default"] > 0),
    }
    rule = np.select(list(rules.values()), list(rules), "")
    loans, counts = loans[rule == ""], {name: int(np.sum(rule == name)) for name in rules}
    if not counts[_PLACEHOLDER]:  # releases from 2022 on have none
        del counts[_PLACEHOLDER]
    ratio = (loans["loss"] / loans["upb_at_default"]).where(liquidated)
    table = loans.assign(
        default_year=(loans["default_month"] // 100).astype(int),
        default_date=_dates(loans["default_month"]),
        resolved_date=_dates(loans["closing_month"].where(ratio.notna())),
        lgd=ratio.clip(0, 1),
        lgd_unclipped=ratio,
        n_months=_months(loans["default_month"]) - _months(loans["first_payment"]) + 1,
        ltv_at_default=loans["upb_at_default"] * loans["ltv"] / loans["original_upb"].where(loans["original_upb"] > 0),
    )
    return table.reset_index(drop=True), counts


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
    rates, macro : path, optional
        FRED's MORTGAGE30US, and a table of state figures by `state_short` and `year`.
    unresolved : bool
        Also keep defaults whose workout is open, with no `lgd`, for a backtest's `resolved=`.
    """
    raw, out = Path(raw), Path(out)
    if not raw.exists():
        raise InputError(f"There is no folder {raw}. Check the path.")
    if out.suffix != ".parquet":
        raise InputError(f"The table is written as Parquet, so its name must end in .parquet, unlike {out.name}.")
    accounting, work = out.with_suffix(".accounting.csv"), out.with_name(f"{out.name}.parts")
    _files.check_outputs([out, accounting], [raw, rates, macro])
    outside = None if rates is None else series.read_rates(rates), None if macro is None else series.read_macro(macro)
    with _files.locked(work):
        shutil.rmtree(work / "scratch", ignore_errors=True)
        (work / "scratch").mkdir()
        try:
            quarters, parts = find_quarters(raw, work / "scratch"), []
            with progress(len(quarters), "Reading", "quarter", verbose) as bar:
                for name, pair in quarters.items():
                    parts.append(_reduced(name, pair, work))
                    bar.update()
        finally:
            shutil.rmtree(work / "scratch", ignore_errors=True)
        defaults = pd.concat({name: part for name, (part, _) in zip(quarters, parts)})
        if (twice := defaults["loan_id"].duplicated(keep=False)).any():
            same = defaults[defaults["loan_id"] == defaults["loan_id"][twice].iloc[0]]
            places = " and ".join(
                f"{quarters[name][0].shown}, line {line:.0f}" for (name, _), line in same["line"].items()
            )
            loan = shortened(str(same["loan_id"].iloc[0]))
            raise InputError(f"The loan {loan} is in both {places}. A quarter is duplicated: keep one.")
        table, later = _derive(defaults.reset_index(drop=True), unresolved)
        if unequal := sum(counts["unequal"] for _, counts in parts):
            warn(
                f"{unequal:,} losses differ from the sum of their parts by over 1% of the balance. "
                "The reported loss is used."
            )
        table = series.add_series(table, *outside)
        early = {rule: sum(counts["excluded"].get(rule, 0) for _, counts in parts) for rule in _FIRST_RULES}
        excluded = {f"excluded: {rule}": count for rule, count in (early | later).items()}
        counts = {"read": sum(early.values()) + len(defaults), **excluded, "kept": len(table)}
        result = pd.DataFrame({"loans": counts}).rename_axis("outcome")
        _files.write_table(out, table[[name for name in (*_FRONT, *FEATURES) if name in table]])
        _files.write_table(accounting, result.reset_index())
    shutil.rmtree(work, ignore_errors=True)
    return result
