"""What the loans say of the periods and the series, and the covariance of the cycle that links the periods."""

from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array

SAME_TIME = 1e-6  # Times that are closer than this differ only by rounding, and are one period.


@dataclass(frozen=True)
class Evidence:
    """The loans' log-likelihood as a quadratic, ``score . c - c' information c / 2``, with any GP integrated out.

    The vector c holds a value for each period, which is the intercept plus the cycle, and then a slope for each series.
    The fields' names are keys in stored files.
    """

    times: Array  # The training periods in order, in years if time has a calendar.
    information: Array  # The shape is (len(c), len(c)).
    score: Array  # The log-likelihood's gradient where c is zero.

    @property
    def n_periods(self) -> int:
        return len(self.times)

    @property
    def n_series(self) -> int:
        return len(self.score) - len(self.times)

    def scaled(self, factor: float) -> "Evidence":
        """Return the same evidence in other units: that on `factor` times c."""
        return replace(self, information=self.information / factor**2, score=self.score / factor)

    def regressors(self) -> Array:
        """Return the matrix that turns (intercept, slopes) into c where the cycle is zero: (len(c), 1 + series)."""
        return regressors_for(self.n_periods, self.n_series)


def regressors_for(n_periods: int, n_series: int) -> Array:
    """Return the matrix that repeats the intercept of (intercept, slopes) for each period, and keeps the slopes."""
    matrix = np.zeros((n_periods + n_series, 1 + n_series))
    matrix[:n_periods, 0] = 1.0
    matrix[n_periods:, 1:] = np.eye(n_series)
    return matrix


def cycle_covariance(left: Array, right: Array, persistence: Array | float, noise: Array | float) -> Array:
    """Return the covariance between two sets of times of a stationary AR(1) process plus white noise.

    `persistence` is the autocorrelation over one unit of time, and the step over that time has a variance of 1. `noise`
    is the variance of a part that each period has to itself. The result has the shape (len(left), len(right)), against
    which `persistence` and `noise` broadcast.
    """
    lag = np.abs(np.subtract.outer(left, right))
    is_same_period = lag < SAME_TIME
    correlation = np.where(is_same_period, 1.0, persistence**lag)
    return correlation / (1 - persistence**2) + noise * is_same_period
