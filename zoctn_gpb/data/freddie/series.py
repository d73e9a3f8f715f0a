"""Read and add the predictors that come from outside Freddie Mac's files: mortgage rates, and state figures."""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import PathArg
from zoctn_gpb.data.predictors import MACRO_FEATURES
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, listing, warn

_MAX_AGE_OF_RATE_IN_DAYS = 45


def read_rates(path: PathArg) -> pd.Series:
    """Return the 30-year mortgage rate, sorted by date, from a file of FRED's series MORTGAGE30US."""
    date_names = ("observation_date", "date")
    columns = dict.fromkeys(date_names, "date") | {"MORTGAGE30US": "number"}
    table = Reader().read(path, columns, optional=date_names).dropna()
    if table.shape[1] < 2 or not len(table):
        raise InputError(f"{path} needs the columns observation_date and MORTGAGE30US, as FRED gives them.")
    dates = _dates.timestamps(table.drop(columns="MORTGAGE30US").iloc[:, 0])
    return pd.Series(table["MORTGAGE30US"].to_numpy(float), dates).sort_index()


def read_macro(path: PathArg) -> pd.DataFrame:
    """Return those of the `MACRO_FEATURES` that a file has, indexed by state and year. Warn of those it lacks."""
    figures = [*MACRO_FEATURES, "gdp_construction_growth"]  # The paper has both names for construction_growth.
    columns = {"state_short": "text", "year": "number"} | dict.fromkeys(figures, "number")
    table = Reader().read(path, columns, optional=figures)
    if "construction_growth" not in table:
        table = table.rename(columns={"gdp_construction_growth": "construction_growth"})
    if absent := [name for name in MACRO_FEATURES if name not in table]:
        warn(f"{path} lacks {listing(absent)}, so those columns are left out.")
    table["state_short"] = table["state_short"].str.upper()
    is_repeated = table.duplicated(["state_short", "year"]).to_numpy()
    if is_repeated.any():
        raise InputError(
            f"{path}: a state and year come twice, in {_columns.rows(table['state_short'], is_repeated)}. Keep one."
        )
    return table.set_index(["state_short", "year"])[[name for name in MACRO_FEATURES if name in table]]


def with_rate_spread(table: pd.DataFrame, rates: pd.Series | None) -> pd.DataFrame:
    """Add `ir_spread`: each loan's rate less the latest market rate on the first day of its month of default.

    It is NaN where the `rates` have no recent value. Without `rates`, the table is returned as it is, with a warning.
    """
    if rates is None:
        warn("Without the mortgage rates (--rates), ir_spread is left out.")
        return table
    latest = np.searchsorted(rates.index, table["default_date"], side="right") - 1
    age_in_days = (table["default_date"].to_numpy() - rates.index.to_numpy()[latest]) / np.timedelta64(1, "D")
    is_covered = (latest >= 0) & (age_in_days <= _MAX_AGE_OF_RATE_IN_DAYS)
    market_rate = np.where(is_covered, rates.to_numpy()[latest], np.nan)
    table = table.assign(ir_spread=table["note_rate"] - market_rate)
    if n_missing := table["ir_spread"].isna().sum():
        warn(f"{n_missing:,} loans have no ir_spread, since the rates do not cover their month of default.")
    return table


def with_state_figures(table: pd.DataFrame, macro: pd.DataFrame | None) -> pd.DataFrame:
    """Add the figures of each loan's state in the year before its default. Without `macro`, only warn."""
    if macro is None:
        warn(f"Without the state figures (--macro), these are left out: {', '.join(MACRO_FEATURES)}.")
        return table
    state_and_year = pd.MultiIndex.from_arrays([table["state"], table["default_year"] - 1.0])
    if n_missing := (~state_and_year.isin(macro.index)).sum():
        warn(f"{n_missing:,} loans have no state figures for the year before their default.")
    return table.join(macro.reindex(state_and_year).set_axis(table.index))
