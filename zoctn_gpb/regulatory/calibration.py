"""Calibrate a model: go from its forecasts to a final LGD for each pool."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, listing, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.regulatory import averages
from zoctn_gpb.regulatory.calibrated import BOOK, Calibration
from zoctn_gpb.regulatory.downturn import Downturn, find_downturn
from zoctn_gpb.regulatory.history import (
    EARLIEST_YEAR,
    LATEST_YEAR,
    Forecasts,
    History,
    HistoryColumns,
    forecast_history,
)
from zoctn_gpb.regulatory.pools import cuts

FLOORS = {"mortgage": 0.05, "revolving": 0.5, "unsecured": 0.3}  # These are of CRR3, article 164.
_MIN_YEARS_FOR_A_CYCLE = 5  # A shorter history draws a warning.
_MAX_POOLS = 100


def _read_downturn_years(downturn_years: Any) -> list[int]:
    """Check a single year or several, and return them as a list."""
    years = list(np.atleast_1d(np.array(downturn_years, object)))
    for year in years:
        check_integer("Each of downturn_years", year, EARLIEST_YEAR, LATEST_YEAR)
    return years


def _count_years(history: History) -> int:
    """Return the number of years with defaults. Refuse too few for a margin, and warn of too few for a cycle."""
    n_years = len(np.unique(history.year))
    if n_years < averages.MIN_YEARS:
        raise InputError(f"A long-run average and its margin need {averages.MIN_YEARS} years, and there are {n_years}.")
    if n_years < _MIN_YEARS_FOR_A_CYCLE:
        warn(f"The history has only {n_years} years, which is unlikely to hold a whole cycle.")
    return n_years


def _read_pools(frame: pd.DataFrame, name: str) -> pd.Categorical:
    """Return each loan's pool from the user's column `name`."""
    column = _columns.require(frame, name, "pool")
    missing = column.isna().to_numpy()
    if missing.any():
        raise InputError(f"The pool {name!r} is missing in {_columns.rows(column, missing)}. Give every loan its pool.")
    pools = _columns.categories(column)
    if len(pools.categories) > _MAX_POOLS or BOOK in pools.categories:
        raise InputError(f"{name!r} must have at most {_MAX_POOLS} pools, and none that is called {BOOK!r}.")
    return pools


def _cut_pools(forecasts: Forecasts, max_pools: int) -> tuple[pd.Categorical, Array]:
    """Return each loan's pool, numbered from "1", and the steady forecasts at which the pools after the first begin."""
    edges = cuts(forecasts.steady, forecasts.completed, max_pools)
    labels = [str(number + 1) for number in range(len(edges) + 1)]
    return pd.Categorical.from_codes(np.searchsorted(edges, forecasts.steady, "right"), labels), edges


def _table_by_year(history: History, completed: Array) -> pd.DataFrame:
    """Return the table `Calibration.years`. `completed` is each loan's LGD, with a forecast for those that are open."""
    by_loan = pd.DataFrame(
        {"year": history.year, "lgd": history.lgd, "open": np.isnan(history.lgd), "completed": completed}
    )
    return by_loan.groupby("year").agg(
        loans=("lgd", "size"), open=("open", "sum"), observed=("lgd", "mean"), completed=("completed", "mean")
    )


def _estimates_by_pool(
    history: History, forecasts: Forecasts, pools: pd.Categorical, downturn: Downturn, confidence: float
) -> pd.DataFrame:
    """Return the columns of `Calibration.table` that come from the data, for each pool and then for the book."""
    lgd = forecasts.completed
    book_margin = averages.sampling_margin(lgd, history.year, confidence)
    masks = {name: pools.codes == code for code, name in enumerate(pools.categories)}
    masks[BOOK] = np.ones(len(lgd), bool)
    rows = {}
    for name, in_pool in masks.items():
        closed_lgd = history.lgd[in_pool & ~np.isnan(history.lgd)]
        rows[name] = {
            "loans": int(in_pool.sum()),
            "open": int(in_pool.sum()) - len(closed_lgd),
            "forecast": forecasts.at_default[in_pool].mean(),
            "observed": closed_lgd.mean() if len(closed_lgd) else np.nan,
            "long_run": lgd[in_pool].mean(),
            "downturn": downturn.lgd_of_pool(lgd, history.year, in_pool),
            "reference": averages.reference_value(lgd[in_pool], history.year[in_pool], history.exposure[in_pool]),
            "margin_c": averages.sampling_margin(lgd[in_pool], history.year[in_pool], confidence, book_margin),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("pool")


def _option_by_pool(option: str, value: Any, pools: pd.Categorical) -> list[float]:
    """Turn a user's margin or floor into a column of the table: a share for each pool, and then one for the book.

    `value` is one number for all, or a mapping by pool. The book's share is then the mean over its loans.
    """
    is_by_pool = isinstance(value, Mapping)
    if is_by_pool:
        by_label = {_columns.label(pool): share for pool, share in value.items()}
        if set(by_label) != set(pools.categories):
            raise InputError(f"{option} must be one number, or have one for each pool: {listing(pools.categories)}.")
        shares = [by_label[name] for name in pools.categories]
    else:
        shares = [value] * len(pools.categories)
    for share in shares:
        check_number(f"{option}, a share such as 0.02,", share, 0, 1, ends="[)")
    share_of_book = np.array(shares)[pools.codes].mean() if is_by_pool else value
    return [*shares, share_of_book]


def _add_margins_and_floor(
    table: pd.DataFrame, pools: pd.Categorical, downturn: Downturn, margin_a: Any, margin_b: Any, floor: Any
) -> None:
    """Add to `table`, in place, the user's margins and floor, and the steps from the downturn LGD to the final one."""
    for name, margin in (("margin_a", margin_a), ("margin_b", margin_b)):
        table.insert(table.columns.get_loc("margin_c"), name, _option_by_pool(name, margin, pools))
    margins = table[["margin_a", "margin_b", "margin_c"]].sum(axis=1)
    if downturn.is_add_on:  # The add-on includes the margins, unless they exceed it.
        table["with_margins"] = np.maximum(table["downturn"], table["long_run"] + margins)
    else:
        table["with_margins"] = table["downturn"] + margins
    table["floor"] = _option_by_pool("floor", FLOORS[floor] if isinstance(floor, str) else floor, pools)
    table["final"] = np.maximum(table["with_margins"], table["floor"])


def _note_on_losses_above_one(model: Estimator, history: History) -> str:
    if not model.has_distribution:
        return "Kept. Forecasts leave them out, since the model gives no chance of a total loss."
    return f"Kept. Forecasts add {history.mean_excess_over_one:.1%} times the chance of a total loss."


def calibrate(
    model: Estimator,
    history: Any,
    *,
    target: str = realised.LOSS,
    time: str = "default_date",
    workout: str | None = None,
    exposure: str | None = None,
    coords: Sequence[str] | None = None,
    sample_weight: str | None = None,
    pools: int | str = 8,
    downturn_years: Sequence[int] = (),
    stress: Mapping[Any, Any] | None = None,
    margin_a: Any = 0.0,
    margin_b: Any = 0.0,
    confidence: float = 0.9,
    floor: Any = 0.0,
    seen: bool = True,
    random_state: int = 0,
    verbose: bool = False,
) -> Calibration:
    """Calibrate a fitted model to the long-run average, a downturn, margins and a floor, by pool.

    Parameters
    ----------
    model : estimator
        A fitted model. To complete open workouts, it must have been fitted with `workout`.
    history : DataFrame
        All defaults, with the model's features. A table of `realised_lgd` needs no column to be named.
    target, time : str
        The columns of realised LGD, which is missing while a workout is open, and of the date of default.
    workout : str, optional
        The column of each workout's months, which are those so far for an open loan.
    exposure : str, optional
        The column of exposures, which are for the reference value alone.
    coords : list of str, optional
        The two columns of the places, for a model with a GP. By default they are those of training.
    sample_weight : str, optional
        The column of the weights with which the model's copies are fitted.
    pools : int or str
        The most pools to cut from the forecasts, or the column of your own.
    downturn_years : list of int
        Choose them from economic indicators, not from losses. The worst of them gives the downturn LGD.
    stress : dict, optional
        The features at their worst, as a scenario of `scenario_losses`. It is used if no downturn year was observed.
    margin_a, margin_b : float or dict by pool
        The margins of conservatism for faults of data or method, and for changed conditions.
    confidence : float
        The chance that the long-run average plus margin C is at least the true one.
    floor : float, dict by pool, "mortgage", "revolving" or "unsecured"
        The lowest final LGD. The three names stand for 5%, 50% and 30%.
    seen : bool
        Whether the model was fitted on these loans. Five copies of it then forecast a fifth of them each.
    random_state : int
        The seed of the split into fifths.
    verbose : bool
        Whether to show the progress of those fits.

    Returns
    -------
    Calibration
    """
    fitted_model(model)
    check_number("confidence", confidence, 0.5, 1)
    check_integer("random_state", random_state, 0)
    pool_column = pools if isinstance(pools, str) else None
    if pool_column is None:
        check_integer("pools, unless it names a column,", pools, 1, _MAX_POOLS)
    if isinstance(floor, str):
        check_choice("floor", floor, FLOORS)
    downturn_years = _read_downturn_years(downturn_years)

    frame = _tables.table(history, "history")
    if realised.is_realised_table(frame):
        workout = workout or realised.MONTHS
        exposure = exposure or "balance"
    columns = HistoryColumns(target, time, workout, exposure, coords, sample_weight)
    defaults = History.read(model, frame, columns, random_state)
    n_years = _count_years(defaults)
    # A faulty column of pools is refused before the slow refits.
    pool_of_loan = None if pool_column is None else _read_pools(frame, pool_column)

    forecasts = forecast_history(model, defaults, seen=seen, verbose=verbose)
    pool_edges = np.empty(0)
    if pool_of_loan is None:
        pool_of_loan, pool_edges = _cut_pools(forecasts, int(pools))
    by_year = _table_by_year(defaults, forecasts.completed)
    downturn = find_downturn(model, defaults, by_year, downturn_years, stress)
    table = _estimates_by_pool(defaults, forecasts, pool_of_loan, downturn, confidence)
    _add_margins_and_floor(table, pool_of_loan, downturn, margin_a, margin_b, floor)

    notes = {
        "Pools": "Cut from the forecasts." if pool_column is None else f"From the column {pool_column}.",
        "Forecasts": f"{'Out of sample, from five copies of' if seen else 'From'} {type(model).__name__}.",
        "Losses above 1": _note_on_losses_above_one(model, defaults),
        "Downturn": downturn.note,
        "Margin C": f"At a confidence of {100 * confidence:g}%, from {n_years} years that may be alike.",
    }
    return Calibration(table, by_year, notes, model, pool_column, pool_edges.tolist())
