"""A distribution whose latent mean is itself normal, where that has no closed form."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import logit, logsumexp, ndtri, roots_hermitenorm

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response


def bisected(distribution: Distribution, q: Array) -> Array:
    """The quantile of a distribution whose CDF has no inverse in closed form."""
    low, width = np.zeros_like(q), 1.0
    for _ in range(45):
        width /= 2
        low = np.where(distribution.interior_cdf(low + width) < q, low + width, low)
    return np.select([q <= distribution.prob_zero(), q >= 1 - distribution.prob_one()], [0.0, 1.0], low + width)


class LatentMixture(Distribution):
    """`given_mu`, averaged over a normal latent mean of this variance by Gauss-Hermite quadrature."""

    parameter_names = ("variance",)
    variance: Array

    def __init__(self, given_mu: Distribution, variance: Array) -> None:
        super().__init__(given_mu.mu, variance)
        self.centred = given_mu.shifted(-self.mu)
        # Nodes must lie closer together than the likelihood is wide.
        sharpness = np.max(self.variance * np.abs(given_mu.derivatives(0.5).d2_mu), initial=0.0)
        self._nodes, weights = roots_hermitenorm(int(min(16 + 16 * sharpness, 200)))
        self._weights = weights / weights.sum()

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        raise TypeError("A mixture over the latent mean is a forecast, and has no derivatives to fit by.")

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        changed = super().mapped(change)
        changed.centred = self.centred.mapped(change)
        return changed

    def _given(self, z: Any) -> Distribution:
        return self.centred.shifted(self.mu + np.sqrt(self.variance) * z)

    def _average(self, quantity: Callable[[Distribution], Array]) -> Array:
        return np.asarray(sum(w * quantity(self._given(z)) for z, w in zip(self._nodes, self._weights)))

    def log_density(self, y: Array) -> Array:
        return logsumexp([self._given(z).log_density(y) for z in self._nodes], b=self._weights[:, None], axis=0)

    def prob_zero(self) -> Array:
        return self._average(lambda given: given.prob_zero())

    def prob_one(self) -> Array:
        return self._average(lambda given: given.prob_one())

    def interior_cdf(self, y: Array) -> Array:
        return self._average(lambda given: given.interior_cdf(y))

    def quantile_at(self, q: Array) -> Array:
        return bisected(self, q)

    def breakpoints(self) -> Array:
        """Quantiles as if the latent mean and the noise moved together: a little wide, and far cheaper."""
        return logit(self._given(ndtri(quadrature.LEVELS)).quantile_at(quadrature.LEVELS))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self.centred.draw_at(rng, mu + np.sqrt(self.variance) * rng.standard_normal(mu.shape))
