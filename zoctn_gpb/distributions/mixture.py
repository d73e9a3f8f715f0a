"""A distribution averaged over a normal latent mean, for the families in which that has no closed form."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import logit, logsumexp, ndtri, roots_hermitenorm

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response

# These narrow a quantile down to 2^-45, or 3e-14.
_BISECTION_STEPS = 45
# Gauss-Hermite nodes must lie closer together than the likelihood is wide, so their number grows with its sharpness:
# the latent variance times the log density's curvature in the latent mean.
_MIN_HERMITE_NODES = 16
_HERMITE_NODES_PER_SHARPNESS = 16
_MAX_HERMITE_NODES = 200


def quantile_by_bisection(distribution: Distribution, q: Array) -> Array:
    """Return the quantiles at the probabilities `q`, for a distribution whose CDF has no inverse in closed form."""
    lower = np.zeros_like(q)
    width = 1.0
    for _ in range(_BISECTION_STEPS):
        width /= 2
        middle = lower + width
        lower = np.where(distribution.interior_cdf(middle) < q, middle, lower)
    is_zero = q <= distribution.prob_zero()
    is_one = q >= 1 - distribution.prob_one()
    return np.select([is_zero, is_one], [0.0, 1.0], lower + width)


class LatentMixture(Distribution):
    """A distribution whose latent mean is itself normal, and is integrated out by Gauss-Hermite quadrature.

    Parameters
    ----------
    conditional : Distribution
        The distribution of y given the latent mean. Its `mu` is the centre of that normal.
    variance : array of shape (rows,)
        The variance of the latent mean, such as a GP's posterior variance.
    """

    parameter_names = ("variance",)
    variance: Array

    def __init__(self, conditional: Distribution, variance: Array) -> None:
        super().__init__(conditional.mu, variance)
        self.centred = conditional.shifted(-self.mu)  # The conditional distribution at a latent mean of 0.
        curvature = np.abs(conditional.derivatives(0.5).d2_mu)
        sharpness = np.max(self.variance * curvature, initial=0.0)
        n_nodes = int(min(_MIN_HERMITE_NODES + _HERMITE_NODES_PER_SHARPNESS * sharpness, _MAX_HERMITE_NODES))
        self._nodes, weights = roots_hermitenorm(n_nodes)
        self._weights = weights / weights.sum()

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        raise TypeError("A mixture over the latent mean is a forecast, and has no derivatives to fit by.")

    def mapped(self, transform: Callable[[Array], Array]) -> Self:
        """Return a copy in which `transform` is applied to every array by row, the conditional distribution's too."""
        transformed = super().mapped(transform)
        transformed.centred = self.centred.mapped(transform)
        return transformed

    def _conditional(self, z_score: Any) -> Distribution:
        """Return the distribution of y where the latent mean lies `z_score` standard deviations above `mu`."""
        return self.centred.shifted(self.mu + np.sqrt(self.variance) * z_score)

    def _average(self, quantity: Callable[[Distribution], Array]) -> Array:
        """Return the expectation, over the latent mean, of a quantity of the conditional distribution."""
        summands = (weight * quantity(self._conditional(node)) for node, weight in zip(self._nodes, self._weights))
        return np.asarray(sum(summands))

    def log_density(self, y: Array) -> Array:
        """Return the log of the density averaged over the latent mean. The sum is in log space, to keep the tails."""
        log_densities = [self._conditional(node).log_density(y) for node in self._nodes]
        return logsumexp(log_densities, b=self._weights[:, None], axis=0)

    def prob_zero(self) -> Array:
        return self._average(lambda conditional: conditional.prob_zero())

    def prob_one(self) -> Array:
        return self._average(lambda conditional: conditional.prob_one())

    def interior_cdf(self, y: Array) -> Array:
        return self._average(lambda conditional: conditional.interior_cdf(y))

    def quantile_at(self, q: Array) -> Array:
        return quantile_by_bisection(self, q)

    def breakpoints(self) -> Array:
        """Return the logits of approximate quantiles, at which quadrature cuts its panels.

        They are taken as if the latent mean and the noise moved together, which is a little wide, and far cheaper.
        """
        probabilities = quadrature.PANEL_PROBABILITIES
        return logit(self._conditional(ndtri(probabilities)).quantile_at(probabilities))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        """Draw a latent mean about each entry of `mu`, and then y given that."""
        latent_means = mu + np.sqrt(self.variance) * rng.standard_normal(mu.shape)
        return self.centred.draw_at(rng, latent_means)
