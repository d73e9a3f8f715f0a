"""An event that happens or does not: a hurdle's cure, or a workout's end."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Response
from zoctn_gpb.distributions.tobit import Tobit, TobitLikelihood, censored_normal

_HELD, _DIGITS = 1e-9, 4


class Probit(Tobit):
    """Y is 1 where a normal variable is above 0, and otherwise 0."""

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        terms = censored_normal(response, response.inner, mu + response.y, parameters[0], 1)
        terms.d_params[:] = 0.0  # the spread only sets the latent unit, and is never estimated
        return terms

    def prob_one(self) -> Array:
        return ndtr(self.mu / self.sigma)

    def mean(self) -> Array:
        return self.prob_one()

    def interior_cdf(self, y: Array) -> Array:
        return self.prob_zero() + 0 * y

    def quantile_at(self, q: Array) -> Array:
        return 1.0 * (q > self.prob_zero())

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return 1.0 * (mu + self.sigma * rng.standard_normal(mu.shape) > 0)


class ProbitLikelihood(TobitLikelihood):
    family = Probit
    title = "probit"
    bounds: tuple[tuple[float, float], ...] = ((-_HELD, _HELD),)
    diverged: ClassVar = {}

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        return [(float(ndtri(np.clip(np.average(y, weights=weight), 1e-3, 1 - 1e-3))), np.zeros(1))]

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """Rounded, so that the held spread has no derivative of any order, which would mislead Newton's method."""
        return super().terms(response, eta, theta.round(_DIGITS), spread)
