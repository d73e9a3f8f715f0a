"""What the loans say of the periods and the series, and the cycle that links one period to the next."""

from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array

SAME_TIME = 1e-6


@dataclass(frozen=True)
class Evidence:
    """A log-likelihood ``score . c - c' information c / 2``, where c is a value for each period and then the slopes."""

    times: Array  # of the periods, in years if time has a calendar
    information: Array
    score: Array

    @property
    def n_periods(self) -> int:
        return len(self.times)

    @property
    def n_series(self) -> int:
        return len(self.score) - len(self.times)

    def scaled(self, factor: float) -> "Evidence":
        """The evidence on `factor` times c."""
        return replace(self, information=self.information / factor**2, score=self.score / factor)

    def regressors(self) -> Array:
        """The matrix that turns (level, slopes) into c."""
        out = np.zeros((len(self.score), 1 + self.n_series))
        out[: self.n_periods, 0], out[self.n_periods :, 1:] = 1.0, np.eye(self.n_series)
        return out


def cycle_covariance(left: Array, right: Array, persistence: Array | float, noise: Array | float) -> Array:
    """Between two sets of times, for a cycle whose step over one unit of time has a variance of 1.

    `noise` is the variance of a part that each period has to itself.
    """
    gap = np.abs(np.subtract.outer(left, right))
    same = gap < SAME_TIME
    return np.where(same, 1.0, persistence**gap) / (1 - persistence**2) + noise * same
