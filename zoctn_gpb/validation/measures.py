"""The tests that validators run, as tables. Observations come first, then means or a predictive distribution."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import QuasiBernoulli
from zoctn_gpb.errors import InputError, check_integer, check_number
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.shock import Shock
from zoctn_gpb.portfolio.simulation import by_segment, simulate_sums

_EDGES = np.array([0, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100])  # the ECB's twelve segments start here, in percent
_SEGMENTS = [*(f"{low}-{high}%" for low, high in zip(_EDGES, _EDGES[1:])), "100%"]


def _numbers(y: Any, predicted: Any, exposure: Any = None) -> tuple[Array, Array, Array]:
    _columns.check_aligned(y=y, predicted=predicted, exposure=exposure)
    observed, column = _columns.shares(y), _tables.series(predicted, "predicted")
    if not len(observed):
        raise InputError("There are no rows to validate.")
    weight = np.ones(len(observed)) if exposure is None else _columns.amounts(exposure, "exposure")
    return observed, _columns.complete(column, _columns.numbers(column, "predicted"), "predicted"), weight


def _observed(y: Any, distribution: Any) -> Array:
    if isinstance(distribution, QuasiBernoulli) or not hasattr(distribution, "prob_zero"):
        raise InputError("This test needs a predictive distribution. A mean or a quasi-likelihood has none.")
    _columns.check_aligned(y=y, distribution=distribution)
    return _columns.shares(y)


def _segment(values: Array) -> Array:
    return np.searchsorted(_EDGES[1:] / 100, values, side="right")


def ecb_backtest(y: Any, predicted: Any, simulate: Callable[[Any], Array] | None = None) -> pd.DataFrame:
    """The ECB's one-sided t-test, for the portfolio and each segment of predicted LGD. A small p is underestimation.

    It takes loans to be independent, which they are not. `validate` adds `p_simulated`: the share of draws from
    the joint forecast whose mean is at least the realised one. It does so through `simulate`, which turns a
    matrix (sums, loans) into draws of those sums.
    """
    observed, mean, ones = _numbers(y, predicted)
    segment = _segment(mean)
    member = by_segment(segment, 12, ones)
    n, errors = member @ ones, observed - mean
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = member @ errors / n
        t = gap * np.sqrt(n * (n - 1) / np.maximum(member @ errors**2 - n * gap**2, 0))
        table = {"loans": n.astype(int), "predicted": member @ mean / n, "realised": member @ observed / n, "t": t}
    table["p_value"] = stdtr(np.maximum(n - 1, 1), -t)
    if simulate is not None:
        draws = simulate(member)
        table["p_simulated"] = np.where(
            n > 0, (1 + (draws >= member @ observed).sum(axis=0)) / (1 + len(draws)), np.nan
        )
    return pd.DataFrame(table, index=pd.Index(["portfolio", *_SEGMENTS], name="segment"))


def generalised_auc(y: Any, predicted: Any, initial: float | None = None) -> pd.DataFrame:
    """The ECB's generalised AUC over its twelve segments, and its standard error.

    With `initial`, the value at the first validation, also the test of whether it has fallen.
    """
    observed, mean, _ = _numbers(y, predicted)
    counts = np.bincount(12 * _segment(mean) + _segment(observed), minlength=144).reshape(12, 12).astype(float)
    order = np.sign(np.subtract.outer(np.arange(12), np.arange(12)))
    agreement = order @ counts @ order.T  # for each cell: concordant less discordant partners
    total, by_row = counts.sum(), counts.sum(axis=1, keepdims=True)
    net, pairs = np.sum(counts * agreement), total**2 - np.sum(by_row**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(np.sum(counts * (pairs * agreement - net * (total - by_row)) ** 2)) / pairs**2
        row = {"gauc": (net / pairs + 1) / 2, "std_error": error}
        if initial is not None:
            check_number("initial", initial, 0, 1, ends="[]")
            row |= {"statistic": (statistic := (initial - row["gauc"]) / error), "p_value": ndtr(-statistic)}
    return pd.DataFrame([row])


def loss_measures(y: Any, predicted: Any, exposure: Any = None) -> pd.DataFrame:
    """The loss capture ratio and the loss shortfall, with the mean error, RMSE, R squared and correlation.

    The capture curve ranks loans by predicted LGD, and its horizontal axis counts exposure (loans, without
    `exposure`). The shortfall is 1 - predicted loss / realised loss: positive where losses were underestimated.
    """
    observed, mean, weight = _numbers(y, predicted, exposure)

    def area(rank_by: Array) -> float:
        tie = np.unique(-rank_by, return_inverse=True)[1]
        width, loss = np.bincount(tie, weight), np.bincount(tie, weight * observed)
        return width @ (np.cumsum(loss) - loss / 2) / (width.sum() * loss.sum()) - 0.5

    with np.errstate(divide="ignore", invalid="ignore"):
        square = np.mean((observed - mean) ** 2)
        row = {
            "loss_capture_ratio": area(mean) / area(observed),
            "loss_shortfall": 1 - (weight @ mean) / (weight @ observed),
            "mean_error": np.mean(observed - mean),
            "rmse": np.sqrt(square),
            "r_squared": 1 - square / observed.var(),
            "correlation": np.mean((observed - observed.mean()) * (mean - mean.mean())) / (observed.std() * mean.std()),
        }
    return pd.DataFrame([row])


def calibration_by_decile(y: Any, predicted: Any, bins: int = 10) -> pd.DataFrame:
    """Mean predicted and realised LGD in each decile of the prediction. Equal predictions share a decile."""
    check_integer("bins", bins, 1)
    observed, mean, _ = _numbers(y, predicted)
    decile = np.ceil(pd.Series(mean).rank(pct=True) * bins - 1e-9).astype(int).rename("decile")
    groups = pd.DataFrame({"p": mean, "y": observed}).groupby(decile)
    table = groups.agg(loans=("y", "size"), predicted=("p", "mean"), realised=("y", "mean"), std_error=("y", "sem"))
    return table.reindex(pd.RangeIndex(1, bins + 1, name="decile")).fillna({"loans": 0}).astype({"loans": int})


def pit_reliability(y: Any, distribution: Any, levels: Sequence[float] | None = None) -> pd.DataFrame:
    """The share of PIT values at or below each level, which is the level itself for a calibrated forecast.

    A 0 or a 1 is spread evenly over its mass, which is the randomised PIT without the noise.
    """
    observed, grid = _observed(y, distribution), np.linspace(0, 1, 101) if levels is None else np.asarray(levels)
    upper, inside = distribution.cdf(observed), (observed > 0) & (observed < 1)
    mass = np.maximum(np.where(observed == 0, upper, distribution.prob_one()), 1e-300)[~inside]
    points, top = np.sort(upper[inside]), upper[~inside]
    below = [np.searchsorted(points, u, "right") + np.clip(1 - (top - u) / mass, 0, 1).sum() for u in grid]
    share = np.array(below) / len(observed)
    return pd.DataFrame({"observed": share, "residual": share - grid}, index=pd.Index(grid, name="level"))


def interval_coverage(y: Any, distribution: Any, levels: Sequence[float] = (0.5, 0.8, 0.9, 0.98)) -> pd.DataFrame:
    """The share of loans inside, below and above central intervals.

    Where an interval's end falls in the mass at 0 or 1, such a loan counts in part. Counted whole, a calibrated
    forecast would seem to cover too much.
    """
    for level in levels:
        check_number("An interval's level", level, 0, 1)
    tails = (1 - np.asarray(levels)) / 2
    low, high = pit_reliability(y, distribution, [*tails, *(1 - tails)])["observed"].to_numpy().reshape(2, -1)
    return pd.DataFrame({"coverage": high - low, "below": low, "above": 1 - high}, index=pd.Index(levels, name="level"))


def boundary_shares(y: Any, distribution: Any) -> pd.DataFrame:
    """The predicted and the observed shares of zeros and of ones."""
    observed = _observed(y, distribution)
    predicted = [distribution.prob_zero().mean(), distribution.prob_one().mean()]
    table = {"predicted": predicted, "observed": [np.mean(observed == 0), np.mean(observed == 1)]}
    return pd.DataFrame(table, index=pd.Index(["zeros", "ones"], name="boundary"))


def rootogram_counts(y: Any, distribution: Any, bins: int = 16) -> pd.DataFrame:
    """Observed and expected counts at 0, in equal interior bins, and at 1, with the gap between their roots."""
    check_integer("bins", bins, 1)
    observed, edges = _observed(y, distribution), np.linspace(0, 1, bins + 1)
    n, inside = len(observed), observed[(observed > 0) & (observed < 1)]
    below = [0, *(distribution.cdf(edge).sum() for edge in edges[:-1]), n - distribution.prob_one().sum(), n]
    interior = np.bincount(np.searchsorted(edges[1:], inside), minlength=bins)
    counts, expected = np.r_[np.sum(observed == 0), interior, np.sum(observed == 1)], np.maximum(np.diff(below), 0)
    table = {"low": np.r_[0, edges], "high": np.r_[edges, 1], "observed": counts, "expected": expected}
    return pd.DataFrame({**table, "residual": np.sqrt(counts) - np.sqrt(expected)})


def all_tables(
    y: Any, mean: Any, exposure: Any, distribution: Any, simulate: Callable[[Any], Array] | None
) -> dict[str, pd.DataFrame]:
    tables = {
        "ecb_backtest": ecb_backtest(y, mean, simulate),
        "generalised_auc": generalised_auc(y, mean),
        "loss_measures": loss_measures(y, mean, exposure),
        "calibration_by_decile": calibration_by_decile(y, mean),
    }
    tests = (interval_coverage, boundary_shares, pit_reliability, rootogram_counts) if distribution is not None else ()
    return tables | {test.__name__: test(y, distribution) for test in tests}


def validate(
    model: Estimator,
    X: Any,
    y: Any,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
    shock: Shock | float | None = None,
    n_sims: int = 1000,
    random_state: int = 0,
) -> dict[str, pd.DataFrame]:
    """Every table of this module, by function name, for one period's loans. `BacktestResult.validation` is its twin."""
    description = fitted_model(model).describe()
    check_integer("n_sims", n_sims, 2)
    _columns.check_aligned(X=X, y=y, exposure=exposure)
    forecast, common = model.forecast(X, coords, time=time), Shock.given(shock)
    distribution = forecast.distribution()
    if not description.has_distribution:
        return all_tables(y, distribution.mean(), exposure, None, None)

    def simulate(loadings: Any) -> Array:
        return simulate_sums(forecast, True, loadings, n_sims, random_state, common)

    return all_tables(y, distribution.mean(), exposure, distribution, simulate)
