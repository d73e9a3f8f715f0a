"""Tabulate the tests that validators run. Each takes the losses first, then means or a predictive distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import QuasiBernoulli
from zoctn_gpb.errors import InputError, check_integer, check_number


def _read_losses(y: Any) -> Array:
    """Read realised LGD, which costs can take above 1 and fees below 0. Only rounding errors are clipped to [0, 1]."""
    column = _tables.series(y, "y")
    values = _columns.complete(column, _columns.numbers(column, "y"), "y")
    if remedy := _columns.wrong_scale_advice(values):
        raise InputError(f"Many values of y are far above 1. {remedy}")
    clipped = np.clip(values, 0, 1)
    is_truly_outside = np.abs(values - clipped) > _columns.ROUNDING
    return np.where(is_truly_outside, values, _columns.shares(clipped))


def read_losses_and_means(y: Any, predicted: Any, exposure: Any = None) -> tuple[Array, Array, Array]:
    """Check a user's columns, and return the losses, forecasts and exposures as arrays. Exposures default to 1."""
    _columns.check_aligned(y=y, predicted=predicted, exposure=exposure)
    observed = _read_losses(y)
    column = _tables.series(predicted, "predicted")
    if not len(observed):
        raise InputError("There are no rows to validate.")
    weight = np.ones(len(observed)) if exposure is None else _columns.amounts(exposure, "exposure")
    mean = _columns.complete(column, _columns.numbers(column, "predicted"), "predicted")
    return observed, mean, weight


def _read_capped_losses(y: Any, distribution: Any) -> Array:
    """Return the losses clipped to [0, 1], after checking that `distribution` is a predictive distribution of them."""
    if isinstance(distribution, QuasiBernoulli) or not hasattr(distribution, "prob_zero"):
        raise InputError("This test needs a predictive distribution. A mean or a quasi-likelihood has none.")
    _columns.check_aligned(y=y, distribution=distribution)
    return np.clip(_read_losses(y), 0, 1)


def _capture_area(observed: Array, exposure: Array, rank_by: Array) -> float:
    """Return the area between the loss capture curve and the diagonal.

    The curve plots the share of the loss against the share of the exposure, from the highest `rank_by` to the lowest.
    Tied loans make one straight piece of it.
    """
    tie_group = np.unique(-rank_by, return_inverse=True)[1]
    width = np.bincount(tie_group, exposure)
    loss = np.bincount(tie_group, exposure * observed)
    mid_height = np.cumsum(loss) - loss / 2
    return width @ mid_height / (width.sum() * loss.sum()) - 0.5


def loss_measures(y: Any, predicted: Any, exposure: Any = None) -> pd.DataFrame:
    """Return one row with the loss capture ratio, the loss shortfall, the mean error, RMSE, R squared and correlation.

    The capture curve ranks loans by predicted LGD, and its horizontal axis counts exposure. The shortfall is
    1 - predicted loss / realised loss, which is positive where losses were underestimated.

    Parameters
    ----------
    y, predicted : array-like of shape (loans,)
        Realised LGD, which may lie outside [0, 1], and predicted LGD.
    exposure : array-like of shape (loans,), optional
        The weights of the capture ratio and the shortfall. By default every loan counts equally.
    """
    observed, mean, weight = read_losses_and_means(y, predicted, exposure)
    with np.errstate(divide="ignore", invalid="ignore"):
        mse = np.mean((observed - mean) ** 2)
        covariance = np.mean((observed - observed.mean()) * (mean - mean.mean()))
        area = _capture_area(observed, weight, rank_by=mean)
        best_area = _capture_area(observed, weight, rank_by=observed)
        row = {
            "loss_capture_ratio": area / best_area,
            "loss_shortfall": 1 - (weight @ mean) / (weight @ observed),
            "mean_error": np.mean(observed - mean),
            "rmse": np.sqrt(mse),
            "r_squared": 1 - mse / observed.var(),
            "correlation": covariance / (observed.std() * mean.std()),
        }
    return pd.DataFrame([row])


def calibration_by_decile(y: Any, predicted: Any, bins: int = 10) -> pd.DataFrame:
    """Return the mean predicted and realised LGD in each decile of the prediction.

    Parameters
    ----------
    y, predicted : array-like of shape (loans,)
        Realised and predicted LGD.
    bins : int
        The number of groups. Equal predictions share a group, so some may be empty.
    """
    check_integer("bins", bins, 1)
    observed, mean, _ = read_losses_and_means(y, predicted)
    decile = np.ceil(pd.Series(mean).rank(pct=True) * bins - 1e-9).astype(int).rename("decile")
    groups = pd.DataFrame({"mean": mean, "y": observed}).groupby(decile)
    table = groups.agg(loans=("y", "size"), predicted=("mean", "mean"), realised=("y", "mean"), std_error=("y", "sem"))
    every_decile = pd.RangeIndex(1, bins + 1, name="decile")
    return table.reindex(every_decile).fillna({"loans": 0}).astype({"loans": int})


def pit_reliability(y: Any, distribution: Any, levels: Sequence[float] | None = None) -> pd.DataFrame:
    """Return the share of PIT values at or below each level, which is the level itself for a calibrated forecast.

    The probability integral transform (PIT) is the forecast distribution function at the loss. A loss of 0 or 1 is
    spread evenly over its mass, which is the non-randomised PIT of Czado, Gneiting and Held (2009).

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD, which is clipped to [0, 1].
    distribution : Distribution
        The loans' forecasts, as from `predict_distribution`.
    levels : list of float, optional
        The probabilities to tabulate. By default 0, 0.01, ..., 1.
    """
    observed = _read_capped_losses(y, distribution)
    probabilities = np.linspace(0, 1, 101) if levels is None else np.asarray(levels)
    cdf = distribution.cdf(observed)
    is_interior = (observed > 0) & (observed < 1)
    interior_pits = np.sort(cdf[is_interior])
    # The PIT of a loss at a boundary is uniform from top - mass to top.
    mass = np.maximum(np.where(observed == 0, cdf, distribution.prob_one()), 1e-300)[~is_interior]
    top = cdf[~is_interior]

    def count_up_to(probability: float) -> float:
        n_interior = np.searchsorted(interior_pits, probability, "right")
        return n_interior + np.clip(1 - (top - probability) / mass, 0, 1).sum()

    share = np.array([count_up_to(probability) for probability in probabilities]) / len(observed)
    table = {"observed": share, "residual": share - probabilities}
    return pd.DataFrame(table, index=pd.Index(probabilities, name="level"))


def interval_coverage(y: Any, distribution: Any, levels: Sequence[float] = (0.5, 0.8, 0.9, 0.98)) -> pd.DataFrame:
    """Return the shares of loans inside, below and above central prediction intervals.

    Where an interval's end falls in the mass at 0 or 1, a loan with that loss counts in part. If it counted whole, a
    calibrated forecast would seem to cover too much.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD, which is clipped to [0, 1].
    distribution : Distribution
        The loans' forecasts, as from `predict_distribution`.
    levels : list of float
        The intervals' nominal coverages.
    """
    for nominal in levels:
        check_number("An interval's level", nominal, 0, 1)
    tails = (1 - np.asarray(levels)) / 2
    share_up_to = pit_reliability(y, distribution, [*tails, *(1 - tails)])["observed"].to_numpy()
    up_to_lower, up_to_upper = share_up_to.reshape(2, -1)
    table = {"coverage": up_to_upper - up_to_lower, "below": up_to_lower, "above": 1 - up_to_upper}
    return pd.DataFrame(table, index=pd.Index(levels, name="level"))


def boundary_shares(y: Any, distribution: Any) -> pd.DataFrame:
    """Return the predicted and the observed shares of losses of exactly 0 and exactly 1.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD, which is clipped to [0, 1].
    distribution : Distribution
        The loans' forecasts, as from `predict_distribution`.
    """
    observed = _read_capped_losses(y, distribution)
    table = {
        "predicted": [distribution.prob_zero().mean(), distribution.prob_one().mean()],
        "observed": [np.mean(observed == 0), np.mean(observed == 1)],
    }
    return pd.DataFrame(table, index=pd.Index(["zeros", "ones"], name="boundary"))


def rootogram_counts(y: Any, distribution: Any, bins: int = 16) -> pd.DataFrame:
    """Return the observed and expected counts at 0, in each interior bin and at 1, and the gaps between their roots.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD, which is clipped to [0, 1].
    distribution : Distribution
        The loans' forecasts, as from `predict_distribution`.
    bins : int
        The number of equal bins between 0 and 1.
    """
    check_integer("bins", bins, 1)
    observed = _read_capped_losses(y, distribution)
    n_loans = len(observed)
    edges = np.linspace(0, 1, bins + 1)

    expected_up_to_edges = [distribution.cdf(edge).sum() for edge in edges[:-1]]
    expected_below_one = n_loans - distribution.prob_one().sum()
    expected = np.maximum(np.diff([0, *expected_up_to_edges, expected_below_one, n_loans]), 0)

    interior_losses = observed[(observed > 0) & (observed < 1)]
    interior_counts = np.bincount(np.searchsorted(edges[1:], interior_losses), minlength=bins)
    counts = np.r_[np.sum(observed == 0), interior_counts, np.sum(observed == 1)]
    return pd.DataFrame(
        {
            "low": np.r_[0, edges],
            "high": np.r_[edges, 1],
            "observed": counts,
            "expected": expected,
            "residual": np.sqrt(counts) - np.sqrt(expected),
        }
    )
