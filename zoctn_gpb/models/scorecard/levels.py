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

    def _evidence(self, fit: StageFit, rows: Array | slice) -> tuple[Array, Array]:
        """Return each period's level as its loans alone show it, and their information on it."""
        position = self.position[rows]
        information = np.bincount(position, fit.curvature, len(self.years)) + _MIN_INFORMATION
        return fit.effects[-1] + np.bincount(position, fit.gradient, len(self.years)) / information, information

    def _processes(self, observed: Array, information: Array) -> tuple[Array, Array, Array]:
        """Return three arrays with an entry for each AR(1) process of the grid.

        They are its relative likelihood, the precision of the `observed` levels, and their covariance with the next.
        """
        years = np.r_[self.years, self.years[-1] + self.step]
        correlations = [persistence ** np.abs(years[:, None] - years) for persistence in _PERSISTENCES]
        covariances = np.array([sd**2 * one + _VARIANCE_OF_MEAN for one in correlations for sd in _STANDARD_DEVIATIONS])
        precisions = np.linalg.inv(covariances[:, :-1, :-1] + np.diag(1 / information))
        log_likelihoods = (np.linalg.slogdet(precisions)[1] - precisions @ observed @ observed) / 2
        return np.exp(log_likelihoods - log_likelihoods.max()), precisions, covariances[:, -1, :-1]

    def next_level(self, fit: StageFit) -> float:
        """Return the posterior mean of the next period's level.

        The levels are the last block of this `fit` of all loans.
        """
        observed, information = self._evidence(fit, slice(None))
        likelihoods, precisions, covariances_with_next = self._processes(observed, information)
        return float(np.average(np.sum(covariances_with_next * (precisions @ observed), axis=1), weights=likelihoods))

    def chi_squared_of_slopes(self, fit: StageFit, rows: Array | slice, series: Array) -> Array:
        """Return for each economic series the score test's chi-squared for a slope on it, which the `fit` lacks.

        It decides which series enter a scorecard. `series` has the shape (loans, series), for the loans `rows` that
        the fit was made on. The test allows for the periods' random levels, which could mimic a series.
        """
        observed, information = self._evidence(fit, rows)
        likelihoods, precisions, _ = self._processes(observed, information)
        precision = precisions[likelihoods.argmax()]
        position = self.position[rows]
        period_sums = np.array([np.bincount(position, fit.curvature * values, len(self.years)) for values in series.T])
        period_means = period_sums / information
        within_period = series.T - period_means[:, position]
        score = within_period @ fit.gradient + period_means @ precision @ observed
        variance = within_period**2 @ fit.curvature + np.sum(period_means @ precision * period_means, axis=1)
        return np.asarray(score**2 / np.maximum(variance, _MIN_INFORMATION))
