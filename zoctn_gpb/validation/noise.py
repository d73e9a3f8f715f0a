"""Estimate how sure a mean over periods is, when a period's loans move together and neighbouring periods are alike.

The periods are the observations, not the loans. Their values are taken to be an AR(1) cycle plus independent noise. The
cycle's persistence is its autocorrelation over one year. A backtest has too few periods to estimate the persistence or
the cycle's share of the variance, so the standard error is averaged over a grid of both, by restricted likelihood.

Throughout, `values`, `weight` and `years` have the shape (periods,). `years` is each period's time in years.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

from zoctn_gpb._typing import Array

# The points of each grid are thought equally likely.
_USUAL_PERSISTENCES = (0.4, 0.7, 0.85)
_STRONG_PERSISTENCES = (0.7, 0.85, 0.95)
_CYCLE_SHARES_OF_VARIANCE = (0.3, 0.7, 0.95, 1.0)

_TESTED_PERSISTENCE = 0.7  # The test for autocorrelation looks for this alternative.
_MIN_AUTOCORRELATION_Z = 0.4  # In standard deviations. Independent periods exceed it one time in three.


@dataclass(frozen=True)
class Estimate:
    """A mean over periods, with its standard error and the degrees of freedom `df` of its Student's t distribution.

    `std_error` is NaN if there are fewer than two periods.
    """

    mean: float
    std_error: float
    df: float

    @property
    def p_value(self) -> float:
        """Return the two-sided p-value for a true mean of 0, or NaN without a positive standard error."""
        return float(2 * stdtr(self.df, -abs(self.mean) / self.std_error)) if self.std_error > 0 else np.nan

    def half_width(self, confidence: float) -> float:
        """Return half the width of the two-sided confidence interval."""
        return float(stdtrit(self.df, 0.5 + confidence / 2) * self.std_error)


def independent(values: Array, weight: Array) -> Estimate:
    """Estimate the weighted mean of independent periods, with the leave-one-out jackknife's standard error.

    The degrees of freedom are the effective number of periods (Kish, 1965) less one.
    """
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else np.nan, std_error=np.nan, df=1.0)
    mean = float(np.average(values, weights=weight))
    leave_one_out_means = (mean * weight.sum() - values * weight) / (weight.sum() - weight)
    std_error = np.sqrt((len(values) - 1) * np.mean((leave_one_out_means - mean) ** 2))
    effective_periods = weight.sum() ** 2 / (weight @ weight)
    return Estimate(mean, std_error, max(effective_periods - 1, 1.0))


def of_loans(values: Array, weight: Array, group: Any) -> Estimate:
    """Estimate the weighted mean over loans that are independent, or whose `group`s are, if those are given."""
    if group is None:
        return independent(values, weight)
    _, position = np.unique(group, return_inverse=True)
    group_weight = np.bincount(position, weight)
    return independent(np.bincount(position, weight * values) / group_weight, group_weight)


def design_effect(values: Array, weight: Array, group: Array | None) -> float:
    """Return how many times the variance of a weighted mean is that of independent loans, given their `group` (Kish).

    It is at least 1.
    """
    if group is None or not len(values):
        return 1.0
    deviation = values - np.average(values, weights=weight)
    if_independent = np.sum((weight * deviation) ** 2)
    return (
        max(float(np.sum(np.bincount(group, weight * deviation) ** 2) / if_independent), 1.0) if if_independent else 1.0
    )


def _restricted_fit(centred: Array, share: Array, covariance: Array) -> tuple[float, float]:
    """Return the restricted log-likelihood of a covariance, and the log of the mean's standard error under it.

    `covariance`, of shape (periods, periods), is known up to a scale, which is estimated by REML (Patterson and
    Thompson, 1971). `centred` holds the values less their mean, and `share` the weights of that mean, which sum to 1.
    """
    n = len(centred)
    precision = np.linalg.inv(covariance)
    column_sums = precision.sum(axis=0)
    residual_squares = centred @ precision @ centred - (column_sums @ centred) ** 2 / column_sums.sum()
    log_determinant = np.linalg.slogdet(covariance)[1]
    log_likelihood = -(log_determinant + np.log(column_sums.sum()) + (n - 1) * np.log(residual_squares)) / 2
    variance_of_mean = residual_squares / (n - 1) * (share @ covariance @ share)
    return log_likelihood, np.log(variance_of_mean) / 2


def persistent(
    values: Array, weight: Array, years: Array, persistences: tuple[float, ...] = _USUAL_PERSISTENCES
) -> Estimate:
    """Estimate the weighted mean of periods that share a cycle with one of the `persistences`.

    The standard error is a geometric mean over the grid of cycles, weighted by their restricted likelihoods. It is
    never below that of `independent`.
    """
    if_independent = independent(values, weight)
    n = len(values)
    share = weight / weight.sum()
    # Equal values would leave only rounding errors to fit.
    if not if_independent.std_error > 0 or np.allclose(values, values[0], rtol=1e-9, atol=0):
        return if_independent

    lags = np.abs(np.subtract.outer(years, years))
    centred = values - if_independent.mean
    log_likelihoods = []
    log_errors = []
    for persistence, cycle_share in product(persistences, _CYCLE_SHARES_OF_VARIANCE):
        covariance = cycle_share * persistence**lags + (1 - cycle_share) * np.diag(1 / (n * share))
        log_likelihood, log_error = _restricted_fit(centred, share, covariance)
        log_likelihoods.append(log_likelihood)
        log_errors.append(log_error)
    std_error = float(np.exp(softmax(log_likelihoods) @ log_errors))
    return Estimate(if_independent.mean, max(std_error, if_independent.std_error), df=n - 1)


def _seems_autocorrelated(values: Array, years: Array) -> bool:
    """Tell whether there is a hint that neighbouring periods are alike.

    As in the test of Durbin and Watson (1950), the statistic is a ratio of quadratic forms in the centred values. It is
    compared with its exact mean and variance under independence.
    """
    n = len(values)
    centred = values - values.mean()
    centring = np.eye(n) - 1 / n
    correlation = _TESTED_PERSISTENCE ** np.abs(np.subtract.outer(years, years))
    form = centring @ correlation @ centring
    null_mean = np.trace(form) / (n - 1)
    null_variance = 2 * (np.sum(form**2) - (n - 1) * null_mean**2) / (n * n - 1)
    critical_ratio = null_mean + _MIN_AUTOCORRELATION_Z * np.sqrt(null_variance)
    return bool(centred @ form @ centred > critical_ratio * (centred @ centred))


def pretested(values: Array, weight: Array, years: Array) -> Estimate:
    """Estimate the weighted mean after a pretest: as of strongly persistent periods if it hints at autocorrelation.

    Otherwise the periods are taken to be independent. With a few years, a moderate allowance for persistence would be
    both too much where there is none, and too little where there is some.
    """
    if len(values) > 2 and _seems_autocorrelated(values, years):
        return persistent(values, weight, years, _STRONG_PERSISTENCES)
    return independent(values, weight)
