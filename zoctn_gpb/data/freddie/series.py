"""The predictors that come from outside Freddie Mac's files: mortgage rates, and state figures."""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import PathArg
from zoctn_gpb.data.predictors import MACRO_FEATURES
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, listing, warn


def read_rates(path: PathArg) -> pd.Series:
    """FRED's MORTGAGE30US, by date."""
    dates = ("observation_date", "date")
    table = Reader().read(path, {**dict.fromkeys(dates, "date"), "MORTGAGE30US": "number"}, optional=dates).dropna()
    if table.shape[1] < 2 or not len(table):
        raise InputError(f"{path} needs the columns observation_date and MORTGAGE30US, as FRED gives them.")
    when = _dates.timestamps(table.drop(columns="MORTGAGE30US").iloc[:, 0])
    return pd.Series(table["MORTGAGE30US"].to_numpy(float), when).sort_index()


def read_macro(path: PathArg) -> pd.DataFrame:
    """The state figures, by state and year."""
    figures = [*MACRO_FEATURES, "gdp_construction_growth"]  # the paper has both names for construction_growth
    table = Reader().read(
        path, {"state_short": "text", "year": "number", **dict.fromkeys(figures, "number")}, optional=figures
    )
    if "construction_growth" not in table:
        table = table.rename(columns={"gdp_construction_growth": "construction_growth"})
    if absent := [name for name in MACRO_FEATURES if name not in table]:
        warn(f"{path} lacks {listing(absent)}, so those columns are left out.")
    table["state_short"] = table["state_short"].str.upper()
    if (twice := table.duplicated(["state_short", "year"]).to_numpy()).any():
        raise InputError(
            f"{path}: a state and year come twice, in {_columns.rows(table['state_short'], twice)}. Keep one."
        )
    return table.set_index(["state_short", "year"])[[name for name in MACRO_FEATURES if name in table]]


def add_series(table: pd.DataFrame, rates: pd.Series | None, macro: pd.DataFrame | None) -> pd.DataFrame:
    """`ir_spread`, at the latest rate on the first day of the month of default; and the state's previous year."""
    if rates is None:
        warn("Without the mortgage rates (--rates), ir_spread is left out.")
    else:
        latest = np.searchsorted(rates.index, table["default_date"], side="right") - 1
        age = (table["default_date"].to_numpy() - rates.index.to_numpy()[latest]) / np.timedelta64(1, "D")
        table = table.assign(
            ir_spread=table["note_rate"] - np.where((latest >= 0) & (age <= 45), rates.to_numpy()[latest], np.nan)
        )
        if lacking := table["ir_spread"].isna().sum():
            warn(f"{lacking:,} loans have no ir_spread, since the rates do not cover their month of default.")
    if macro is None:
        warn(f"Without the state figures (--macro), these are left out: {', '.join(MACRO_FEATURES)}.")
        return table
    keys = pd.MultiIndex.from_arrays([table["state"], table["default_year"] - 1.0])
    if lacking := (~keys.isin(macro.index)).sum():
        warn(f"{lacking:,} loans have no state figures for the year before their default.")
    return table.join(macro.reindex(keys).set_axis(table.index))
