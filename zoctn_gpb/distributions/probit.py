"""The probit model of an event that happens or does not, such as a cure in a hurdle, or the end of a workout."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Response
from zoctn_gpb.distributions.tobit import Tobit, TobitLikelihood, censored_normal_terms

# sigma only sets the latent unit, and is never estimated. These bounds hold it at 1.
_LOG_SIGMA_BOUNDS = (-1e-9, 1e-9)
# Rounding to this many decimals turns a small step in log sigma back into 0.
_LOG_SIGMA_DECIMALS = 4
# The starting probability stays this far from 0 and 1, so that the intercept is finite.
_MIN_START_PROBABILITY = 1e-3


class Probit(Tobit):
    """A variable that is 1 where ``Z ~ N(mu, sigma^2)`` is above 0, and otherwise 0."""

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log probability of each 0 or 1 and its derivatives. That in sigma is set to 0, as sigma is held.

        Tobit's terms serve: adding y to `mu` moves Tobit's upper limit from 1 to 0 in the rows where y is 1.
        """
        terms = censored_normal_terms(response, response.interior_y, mu + response.y, sigma=parameters[0], n_params=1)
        terms.d_params[:] = 0.0
        return terms

    def prob_one(self) -> Array:
        return ndtr(self.mu / self.sigma)

    def mean(self) -> Array:
        return self.prob_one()

    def interior_cdf(self, y: Array) -> Array:
        """Return the mass at 0, broadcast against `y`, since no mass lies in the interior."""
        return self.prob_zero() + 0 * y

    def quantile_at(self, q: Array) -> Array:
        return 1.0 * (q > self.prob_zero())

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self.at_scores(mu, rng.standard_normal(mu.shape))

    def at_scores(self, mu: Array, scores: Array) -> Array:
        return 1.0 * (mu + self.sigma * scores > 0)


class ProbitLikelihood(TobitLikelihood):
    """The probit likelihood. Its theta is (log sigma,), as the engines expect, but is held at 0."""

    family = Probit
    title = "probit"
    bounds: tuple[tuple[float, float], ...] = (_LOG_SIGMA_BOUNDS,)
    diverged: ClassVar = {}

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start, whose intercept gives the observed rate of events."""
        event_rate = np.clip(np.average(y, weights=weight), _MIN_START_PROBABILITY, 1 - _MIN_START_PROBABILITY)
        return [(float(ndtri(event_rate)), np.zeros(1))]

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """Return each row's log probability and its derivatives, at a rounded theta.

        The rounding leaves the held sigma with no derivative of any order. One would mislead Newton's method.
        """
        return super().terms(response, eta, theta.round(_LOG_SIGMA_DECIMALS), spread)
