"""From a model's forecasts to a final LGD for each pool. DT is EBA/GL/2019/03."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, listing, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.scenarios import scenario_losses
from zoctn_gpb.regulatory import averages
from zoctn_gpb.regulatory.calibrated import BOOK, Calibration
from zoctn_gpb.regulatory.history import History, forecasts
from zoctn_gpb.regulatory.pools import cuts

FLOORS = {"mortgage": 0.05, "revolving": 0.5, "unsecured": 0.3}  # CRR3, article 164
_ADD_ON, _CEILING = 0.15, 1.05  # DT 36
_FEWEST_IN_A_DOWNTURN = 20  # of a pool's loans. With fewer, it takes the book's rise
_ENOUGH_YEARS, _MOST_POOLS = 5, 100
_NO_DOWNTURN = "Neither observed nor estimated: the long-run average plus 15 points, at most 105%, margins included."


@dataclass(frozen=True)
class _Downturn:
    """One year that was observed, or each loan's estimated rise, or neither."""

    note: str = _NO_DOWNTURN
    year: int | None = None
    rise: Array | None = None

    def of(self, lgd: Array, years: Array, inside: Array) -> float:
        average = lgd[inside].mean()
        if self.rise is not None:
            return float(average + max(self.rise[inside].mean(), 0.0))
        if self.year is None:
            return float(max(average, min(average + _ADD_ON, _CEILING)))
        then = years == self.year
        if np.sum(inside & then) >= _FEWEST_IN_A_DOWNTURN:
            return float(max(average, lgd[inside & then].mean()))
        return float(average + max(lgd[then].mean() - lgd.mean(), 0.0))


def _downturn(model: Estimator, history: History, years: pd.DataFrame, named: Sequence[int], stress: Any) -> _Downturn:
    observed = years[years.index.isin(named) & (years["loans"] >= _FEWEST_IN_A_DOWNTURN)]
    if len(observed):
        worst = int(observed["completed"].idxmax())
        return _Downturn(f"Observed in {worst}, the worst of {', '.join(map(str, observed.index))}.", year=worst)
    if len(named):
        warn(f"None of the downturn's years has {_FEWEST_IN_A_DOWNTURN} loans, so its impact is not observed.")
    if stress is None:
        return _Downturn()
    loans, scenarios = history.loans, {"as they were": {}, "stress": stress}
    found = scenario_losses(
        model, loans.X, history.exposure, coords_for(model, loans), scenarios=scenarios, time=loans.time
    ).loans
    rise = (found["stress"] - found["as they were"]).to_numpy()
    return _Downturn(f"Estimated by the model, with {listing(stress)} at their worst.", rise=rise)


def _own_pools(frame: pd.DataFrame, name: str) -> pd.Categorical:
    column = _columns.require(frame, name, "pool")
    if (missing := column.isna().to_numpy()).any():
        raise InputError(f"The pool {name!r} is missing in {_columns.rows(column, missing)}. Give every loan its pool.")
    found = _columns.categories(column)
    if len(found.categories) > _MOST_POOLS or BOOK in found.categories:
        raise InputError(f"{name!r} must have at most {_MOST_POOLS} pools, and none that is called {BOOK!r}.")
    return found


def _by_pool(what: str, given: Any, pools: pd.Categorical) -> list[float]:
    """A user's share for each pool, and then its mean over the book."""
    values = {_columns.label(key): value for key, value in given.items()} if isinstance(given, Mapping) else None
    if values is not None and set(values) != set(pools.categories):
        raise InputError(f"{what} must be one number, or have one for each pool: {listing(pools.categories)}.")
    found = [given if values is None else values[name] for name in pools.categories]
    for value in found:
        check_number(f"{what}, a share such as 0.02,", value, 0, 1, ends="[)")
    return [*found, given if values is None else np.array(found)[pools.codes].mean()]


def _averages(
    history: History, forecast: Array, lgd: Array, pools: pd.Categorical, downturn: _Downturn, confidence: float
) -> pd.DataFrame:
    of_book, rows = averages.sampling_margin(lgd, history.year, confidence), {}
    members = {name: pools.codes == code for code, name in enumerate(pools.categories)}
    for name, inside in (members | {BOOK: np.ones(len(lgd), bool)}).items():
        closed = history.lgd[inside & ~np.isnan(history.lgd)]
        rows[name] = {
            "loans": int(inside.sum()),
            "open": int(inside.sum()) - len(closed),
            "forecast": forecast[inside].mean(),
            "observed": closed.mean() if len(closed) else np.nan,
            "long_run": lgd[inside].mean(),
            "downturn": downturn.of(lgd, history.year, inside),
            "reference": averages.reference_value(lgd[inside], history.year[inside], history.exposure[inside]),
            "margin_c": averages.sampling_margin(lgd[inside], history.year[inside], confidence, of_book),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("pool")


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
    history : DataFrame
        All defaults, with the model's features. A table of `realised_lgd` needs no column to be named.
    target, time, workout, exposure, coords, sample_weight : column names
        `workout` has the months, for open loans. `exposure` is for the reference value alone.
    pools : int or str
        The most pools to cut from the forecasts, or the column of your own.
    downturn_years : list of int
        Chosen from economic indicators, not from losses. The worst of them gives the downturn LGD.
    stress : dict, optional
        If none of those was observed: the features at their worst, as a scenario of `scenario_losses`.
    margin_a, margin_b : float or dict by pool
        For faults of data or method, and for changed conditions.
    confidence : float
        The chance that the long-run average plus margin C is at least the true one.
    floor : float, dict by pool, "mortgage", "revolving" or "unsecured"
    seen : bool
        Whether the model was fitted on these loans. Five copies of it then forecast a fifth of them each.
    """
    fitted_model(model)
    check_number("confidence", confidence, 0.5, 1)
    check_integer("random_state", random_state, 0)
    if not isinstance(pools, str):
        check_integer("pools, unless it names a column,", pools, 1, _MOST_POOLS)
    if isinstance(floor, str):
        check_choice("floor", floor, FLOORS)
    named = list(np.atleast_1d(np.array(downturn_years, object)))
    for year in named:
        check_integer("Each of downturn_years", year, 1900, 2200)
    frame = _tables.table(history, "history")
    if realised.is_such_a_table(frame):
        workout, exposure = workout or realised.MONTHS, exposure or "balance"
    roles = {"target": target, "time": time, "workout": workout, "exposure": exposure}
    past = History.read(model, frame, roles | {"coords": coords, "sample_weight": sample_weight}, random_state)
    if (n_years := len(np.unique(past.year))) < averages.FEWEST_YEARS:
        raise InputError(
            f"A long-run average and its margin need {averages.FEWEST_YEARS} years, and there are {n_years}."
        )
    if n_years < _ENOUGH_YEARS:
        warn(f"The history has only {n_years} years, which is unlikely to hold a whole cycle.")
    groups = _own_pools(frame, pools) if isinstance(pools, str) else None

    found, limits = forecasts(model, past, seen, verbose), np.empty(0)
    if groups is None:
        limits = cuts(found.steady, found.completed, int(pools))
        labels = [str(number + 1) for number in range(len(limits) + 1)]
        groups = pd.Categorical.from_codes(np.searchsorted(limits, found.steady, "right"), labels)
    by_loan = pd.DataFrame({"year": past.year, "lgd": past.lgd, "open": np.isnan(past.lgd), "whole": found.completed})
    years = by_loan.groupby("year").agg(
        loans=("lgd", "size"), open=("open", "sum"), observed=("lgd", "mean"), completed=("whole", "mean")
    )
    downturn = _downturn(model, past, years, named, stress)
    table = _averages(past, found.at_default, found.completed, groups, downturn, confidence)
    for name, given in (("margin_a", margin_a), ("margin_b", margin_b)):
        table.insert(len(table.columns) - 1, name, _by_pool(name, given, groups))
    margins = table[["margin_a", "margin_b", "margin_c"]].sum(axis=1)
    table["with_margins"] = table["downturn"] + margins
    if downturn.note == _NO_DOWNTURN:
        table["with_margins"] = np.maximum(table["downturn"], table["long_run"] + margins)
    table["floor"] = _by_pool("floor", FLOORS[floor] if isinstance(floor, str) else floor, groups)
    table["final"] = np.maximum(table["with_margins"], table["floor"])

    of_forecasts = f"Forecasts add {past.excess:.1%} times the chance of a total loss."
    if not model.has_distribution:
        of_forecasts = "Forecasts leave them out, since the model gives no chance of a total loss."
    notes = {
        "Pools": f"From the column {pools}." if isinstance(pools, str) else "Cut from the forecasts.",
        "Forecasts": f"{'Out of sample, from five copies of' if seen else 'From'} {type(model).__name__}.",
        "Losses above 1": f"Kept. {of_forecasts}",
        "Downturn": downturn.note,
        "Margin C": f"At a confidence of {100 * confidence:g}%, from {n_years} years that may be alike.",
    }
    return Calibration(table, years, notes, model, pools if isinstance(pools, str) else None, limits.tolist())
