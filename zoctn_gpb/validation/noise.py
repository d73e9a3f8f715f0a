"""How sure a mean over periods is, given that a period's loans move together and that neighbouring periods are alike.

Periods are the units. Their values are a cycle, which fades by some factor a year, plus independent noise. A backtest
has too few periods to estimate either, so the standard error is averaged over both by their restricted likelihood.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

from zoctn_gpb._typing import Array

USUAL, STRONG = (0.4, 0.7, 0.85), (0.7, 0.85, 0.95)  # persistences a year, which are thought equally likely
_CYCLE_SHARES = (0.3, 0.7, 0.95, 1.0)  # of the variance
_SUSPECTED = 0.7  # the persistence that is looked for
_ALIKE = 0.4  # standard deviations of that evidence. Independent periods pass it one time in three


@dataclass(frozen=True)
class Estimate:
    """`std_error` is NaN where there is one period."""

    mean: float
    std_error: float
    df: float

    @property
    def p_value(self) -> float:
        """Two-sided, for a mean of 0."""
        return float(2 * stdtr(self.df, -abs(self.mean) / self.std_error)) if self.std_error > 0 else np.nan

    def reach(self, level: float) -> float:
        return float(stdtrit(self.df, 0.5 + level / 2) * self.std_error)


def independent(values: Array, weight: Array) -> Estimate:
    """By the jackknife, with Student's t on the effective number of periods less one."""
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else np.nan, np.nan, 1.0)
    mean = float(np.average(values, weights=weight))
    without = (mean * weight.sum() - values * weight) / (weight.sum() - weight)
    error = np.sqrt((len(values) - 1) * np.mean((without - mean) ** 2))
    return Estimate(mean, error, max(weight.sum() ** 2 / (weight @ weight) - 1, 1.0))


def persistent(values: Array, weight: Array, years: Array, persistences: tuple[float, ...] = USUAL) -> Estimate:
    """Never surer than `independent`."""
    plain, n, share = independent(values, weight), len(values), weight / weight.sum()
    if not plain.std_error > 0 or np.allclose(values, values[0], rtol=1e-9, atol=0):  # Only rounding would be left.
        return plain
    lags, evidence, log_errors = np.abs(np.subtract.outer(years, years)), [], []
    for persistence, of_cycle in product(persistences, _CYCLE_SHARES):
        covariance = of_cycle * persistence**lags + (1 - of_cycle) * np.diag(1 / (n * share))
        precision = np.linalg.inv(covariance)
        totals, centred = precision.sum(axis=0), values - plain.mean
        squares = centred @ precision @ centred - (totals @ centred) ** 2 / totals.sum()
        evidence.append(-(np.linalg.slogdet(covariance)[1] + np.log(totals.sum()) + (n - 1) * np.log(squares)) / 2)
        log_errors.append(np.log(squares / (n - 1) * (share @ covariance @ share)) / 2)
    return Estimate(plain.mean, max(float(np.exp(softmax(evidence) @ log_errors)), plain.std_error), n - 1)


def _neighbours_are_alike(values: Array, years: Array) -> bool:
    """A test like Durbin and Watson's, with the exact mean and variance of its statistic."""
    n, centred = len(values), values - values.mean()
    centring = np.eye(n) - 1 / n
    form = centring @ _SUSPECTED ** np.abs(np.subtract.outer(years, years)) @ centring
    expected = np.trace(form) / (n - 1)
    variance = 2 * (np.sum(form**2) - (n - 1) * expected**2) / (n * n - 1)
    return bool(centred @ form @ centred > (expected + _ALIKE * np.sqrt(variance)) * (centred @ centred))


def as_it_seems(values: Array, weight: Array, years: Array) -> Estimate:
    """Independent periods, unless there is a hint that they are not; and then strongly persistent ones.

    With a few years, a moderate allowance for persistence would be both too much without it and too little with it.
    """
    if len(values) > 2 and _neighbours_are_alike(values, years):
        return persistent(values, weight, years, STRONG)
    return independent(values, weight)
