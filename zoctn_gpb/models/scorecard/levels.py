"""Allow for each period's level while a scorecard is fitted, and forecast the next one for its base points.

Without that, a feature whose mix changed over the years would be credited with the economic cycle.
"""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.clock import Clock
from zoctn_gpb.models.scorecard.regression import Block, StageFit

_HALF_LIFE_IN_YEARS = 10.0  # What features mean drifts, so a loan's weight halves over this time.
_MIN_RECENCY = 0.05
_MAX_PERIODS = 200  # Any earlier ones share the level of the first of these.
# The levels are an AR(1) process. Its yearly persistence is held during the fit. The forecast averages over a grid.
_PERSISTENCE_IN_FIT = 0.8
_PERSISTENCES = (0.1, 0.4, 0.6, 0.75, 0.85, 0.92, 0.97)
_STANDARD_DEVIATIONS = np.geomspace(0.02, 2, 12)  # They are on the scale of the logit, as is the next.
_VARIANCE_OF_MEAN = 25.0
_MIN_INFORMATION = 1e-6


@dataclass(frozen=True)
class Periods:
    """The distinct periods' `years`, each loan's `position` among them, and the years in one `step`."""

    years: Array
    position: Array
    step: float

    @classmethod
    def of(cls, period: Array, clock: Clock) -> "Periods":
        """Read each loan's period. Where time has no calendar, a period counts as a year."""
        earliest = np.unique(period)[-_MAX_PERIODS:][0]
        starts, position = np.unique(np.maximum(period, earliest), return_inverse=True)
        return cls(starts, position, clock.step)

    @property
    def recency(self) -> Array:
        """A factor for each loan's weight, which is 1 in the last period."""
        by_period = np.maximum(0.5 ** ((self.years[-1] - self.years) / _HALF_LIFE_IN_YEARS), _MIN_RECENCY)
        return np.asarray(by_period[self.position])

    def block(self, rows: Array | slice) -> Block:
        """Return the levels as a block of the regression on these rows."""
        correlation = _PERSISTENCE_IN_FIT ** np.abs(self.years[:, None] - self.years)
        return Block(self.position[rows], np.linalg.inv(correlation))

    def next_level(self, fit: StageFit) -> float:
        """Return the posterior mean of the next period's level. The levels are the last block of the `fit`."""
        information = np.bincount(self.position, fit.curvature) + _MIN_INFORMATION
        observed = fit.effects[-1] + np.bincount(self.position, fit.gradient) / information
        years = np.r_[self.years, self.years[-1] + self.step]
        log_likelihoods, forecasts = [], []
        for persistence in _PERSISTENCES:
            correlation = persistence ** np.abs(years[:, None] - years)
            for sd in _STANDARD_DEVIATIONS:
                covariance = sd**2 * correlation + _VARIANCE_OF_MEAN
                of_observed = covariance[:-1, :-1] + np.diag(1 / information)
                solved = np.linalg.solve(of_observed, observed)
                log_likelihoods.append(-(observed @ solved + np.linalg.slogdet(of_observed)[1]) / 2)
                forecasts.append(covariance[-1, :-1] @ solved)
        return float(np.average(forecasts, weights=np.exp(np.array(log_likelihoods) - max(log_likelihoods))))
