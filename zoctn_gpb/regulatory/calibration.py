"""Calibrate a model: go from its forecasts to a final LGD for each pool."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, listing, warn
from zoctn_gpb.inputs import realised, spelling
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.regulatory import averages, completion
from zoctn_gpb.regulatory.calibrated import BOOK, Calibration, pool_positions
from zoctn_gpb.regulatory.downturn import check_years, find_downturn, rise_under_stress
from zoctn_gpb.regulatory.estimates import BASE, estimates_by_pool, table_by_year
from zoctn_gpb.regulatory.history import (
    EARLIEST_YEAR,
    LATEST_YEAR,
    History,
    HistoryColumns,
    forecast_history,
    loan_counts,
)
from zoctn_gpb.regulatory.pools import cuts
from zoctn_gpb.regulatory.sample import Sample, surprises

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
    if look_alikes := spelling.look_alikes(pools.categories):
        warn(f"The pools {listing(look_alikes[0])} differ only in spelling. If they are one pool, spell them alike.")
    return pools


def _cut_pools(steady: Array, book: Sample, max_pools: int) -> tuple[pd.Categorical, Array]:
    """Return each loan's pool, numbered from "1", and the `steady` forecasts at which the later pools begin."""
    edges = cuts(steady, book.lgd, max_pools, book.count, book.design_effect)
    labels = [str(number + 1) for number in range(len(edges) + 1)]
    return pd.Categorical.from_codes(np.searchsorted(edges, steady, "right"), labels), edges


def _option_by_pool(option: str, value: Any, loans: pd.Series) -> list[float]:
    """Turn a user's margin or floor into a column of the table: a share for each pool, and then one for the book.

    `value` is one number for all, or a mapping by pool. The book's share is then the mean by the pools' `loans`.
    """
    pools = loans.index
    is_by_pool = isinstance(value, Mapping)
    if is_by_pool:
        position = pool_positions(pd.Series(list(value), dtype=object), pools)
        if sorted(position) != list(range(len(pools))):
            raise InputError(f"{option} must be one number, or have one for each pool: {listing(pools)}.")
        shares = [list(value.values())[given] for given in np.argsort(position)]
    else:
        shares = [value] * len(pools)
    for share in shares:
        check_number(f"{option}, a share such as 0.02,", share, 0, 1, ends="[)")
    share_of_book = np.average(shares, weights=loans) if is_by_pool else value
    return [*shares, share_of_book]


def _add_margins_and_floor(table: pd.DataFrame, margin_a: Any, margin_b: Any, floor: Any) -> None:
    """Add to `table`, in place, the user's margins and floor, and the steps from the downturn LGD to the final one."""
    loans = table["loans"].drop(BOOK)
    for name, margin in (("margin_a", margin_a), ("margin_b", margin_b)):
        table.insert(table.columns.get_loc("margin_c"), name, _option_by_pool(name, margin, loans))
    margins = table[["margin_a", "margin_b", "margin_c"]].sum(axis=1)
    # The fixed add-on, by which the downturn LGD lies above its base, includes the margins unless they exceed it.
    table["with_margins"] = np.maximum(table["downturn"], table.pop(BASE) + margins)
    table["floor"] = _option_by_pool("floor", FLOORS[floor] if isinstance(floor, str) else floor, loans)
    table["final"] = np.maximum(table["with_margins"], table["floor"])


def _note_on_losses_above_one(model: Estimator, history: History) -> str:
    if not model.has_distribution:
        return "Kept. Forecasts leave them out, since the model gives no chance of a total loss."
    return f"Kept. Forecasts add {history.mean_excess_over_one:.1%} times the chance of a total loss."


def _note_on_pools(pool_column: str | None, is_in_order: bool) -> str:
    origin = "Cut from the forecasts." if pool_column is None else f"From the column {pool_column}."
    if is_in_order:
        return f"{origin} Their downturn LGDs, also with margin C, are kept in the order of their long-run averages."
    return f"{origin} They form no clear scale, so each keeps its own downturn LGD, in whatever order."


def calibrate(
    model: Estimator,
    history: Any,
    *,
    target: str = realised.LOSS,
    time: str = "default_date",
    workout: str | None = None,
    completed: Any = None,
    exposure: str | None = None,
    coords: Sequence[str] | None = None,
    sample_weight: str | None = None,
    groups: str | None = None,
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
        A fitted model. To complete open workouts without `completed`, it must have been fitted with `workout`.
    history : DataFrame
        All defaults, with the model's features. A table of `realised_lgd` needs no column to be named.
    target, time : str
        The columns of realised LGD, which is missing while a workout is open, and of the date of default.
    workout : str, optional
        The column of each workout's months, which are those so far for an open loan.
    completed : DataFrame, optional
        The table of `RecoveryModel.predict`, whose `lgd` completes the open workouts. Loans match by `loan_id` and
        `default_date`.
    exposure : str, optional
        The column of exposures, which are for the reference value alone.
    coords : list of str, optional
        The two columns of the places, for a model with a GP. By default they are those of training.
    sample_weight : str, optional
        The column of the weights with which the model's copies are fitted. If they count loans, by the model's
        `weight_type`, they count in the averages too.
    groups : str, optional
        The column of what loans that share a fate have in common. The folds keep a group together, and the margins and
        the cutting of pools allow for it.
    pools : int or str
        The most pools to cut from the forecasts, or the column of your own.
    downturn_years : list of int
        Choose them from economic indicators, not from losses. The worst of them gives the downturn LGD.
    stress : dict, optional
        The features at their worst, as a scenario of `scenario_losses`. It is used as far as no downturn year was
        observed.
    margin_a, margin_b : float or dict by pool
        The margins of conservatism for faults of data or method, and for changed conditions.
    confidence : float
        The chance that an average plus margin C is at least the true one, in the long run and in the downturn.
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
    count = loan_counts(model, frame, sample_weight)
    frame = frame[count > 0]
    columns = HistoryColumns(target, time, workout, exposure, coords, sample_weight, groups)
    defaults = History.read(model, frame, columns, count[count > 0], random_state, is_completed=completed is not None)
    n_years = _count_years(defaults)
    # Faulty input is refused before the slow refits.
    check_years(downturn_years, defaults)
    rise = rise_under_stress(model, defaults, stress)
    pool_of_loan = None if pool_column is None else _read_pools(frame, pool_column)
    lgd = None if completed is None else completion.from_recoveries(completed, frame, defaults)

    forecasts = forecast_history(model, defaults, seen=seen, verbose=verbose)
    ceiling = completion.ceilings(frame, target, defaults)
    note_on_open_loans = "Completed by the forecasts that were given, from what each has recovered."
    if lgd is None:
        lgd, note_on_open_loans = completion.held_to_ceilings(forecasts.completed, ceiling, defaults)
    book = Sample(
        lgd=lgd,
        is_open=defaults.is_open,
        ceiling=ceiling,
        surprise=surprises(defaults.lgd, forecasts.at_default, defaults.months, defaults.count),
        forecast=forecasts.at_default,
        rise=rise,
        year=defaults.year,
        exposure=defaults.exposure,
        count=defaults.count,
        group=np.arange(len(lgd)) if groups is None else defaults.loans.groups,
    )
    pool_edges = np.empty(0)
    if pool_of_loan is None:
        pool_of_loan, pool_edges = _cut_pools(forecasts.steady, book, int(pools))
    downturn, note_on_downturn = find_downturn(book, downturn_years, stress, confidence)
    table, is_in_order = estimates_by_pool(book, pool_of_loan, downturn, confidence, were_cut=pool_column is None)
    _add_margins_and_floor(table, margin_a, margin_b, floor)

    notes = {
        "Pools": _note_on_pools(pool_column, is_in_order),
        "Forecasts": f"{'Out of sample, from five copies of' if seen else 'From'} {type(model).__name__}.",
        "Open workouts": note_on_open_loans if book.is_open.any() else "None.",
        "Losses above 1": _note_on_losses_above_one(model, defaults),
        "Downturn": note_on_downturn,
        "Margin C": f"At a confidence of {100 * confidence:g}%, from {n_years} years that may be alike.",
    }
    return Calibration(table, table_by_year(book), notes, deepcopy(model), pool_column, pool_edges.tolist())
