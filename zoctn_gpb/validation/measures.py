"""The tests that validators run, as tables. Observations come first, then means or a predictive distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import QuasiBernoulli
from zoctn_gpb.errors import InputError, check_integer, check_number


def _losses(y: Any) -> Array:
    """Realised LGD, which costs can take above 1, and fees below 0."""
    column = _tables.series(y, "y")
    values = _columns.complete(column, _columns.numbers(column, "y"), "y")
    if remedy := _columns.other_scale(values):
        raise InputError(f"Many values of y are far above 1. {remedy}")
    inside = np.clip(values, 0, 1)
    return np.where(np.abs(values - inside) > _columns.ROUNDING, values, _columns.shares(inside))


def checked(y: Any, predicted: Any, exposure: Any = None) -> tuple[Array, Array, Array]:
    _columns.check_aligned(y=y, predicted=predicted, exposure=exposure)
    observed, column = _losses(y), _tables.series(predicted, "predicted")
    if not len(observed):
        raise InputError("There are no rows to validate.")
    weight = np.ones(len(observed)) if exposure is None else _columns.amounts(exposure, "exposure")
    return observed, _columns.complete(column, _columns.numbers(column, "predicted"), "predicted"), weight


def _observed(y: Any, distribution: Any) -> Array:
    if isinstance(distribution, QuasiBernoulli) or not hasattr(distribution, "prob_zero"):
        raise InputError("This test needs a predictive distribution. A mean or a quasi-likelihood has none.")
    _columns.check_aligned(y=y, distribution=distribution)
    return np.clip(_losses(y), 0, 1)


def loss_measures(y: Any, predicted: Any, exposure: Any = None) -> pd.DataFrame:
    """The loss capture ratio and the loss shortfall, with the mean error, RMSE, R squared and correlation.

    The capture curve ranks loans by predicted LGD, and its horizontal axis counts exposure (loans, without
    `exposure`). The shortfall is 1 - predicted loss / realised loss: positive where losses were underestimated.
    """
    observed, mean, weight = checked(y, predicted, exposure)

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
    observed, mean, _ = checked(y, predicted)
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
