"""The Bernoulli quasi-likelihood (Papke and Wooldridge, 1996), which models the mean alone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import Likelihood, starting_moments


class QuasiBernoulli(Distribution):
    """A Bernoulli variable that is 1 with probability ``p = expit(mu)``.

    Only its mean is a forecast of a share. `logpdf` is the quasi-likelihood ``y log p + (1 - y) log(1 - p)``.
    Scores computed from it reproduce the paper's, and cannot be compared with another family's.

    Parameters
    ----------
    mu : array_like
        The logit of the mean.
    """

    parameter_names = ()

    def __init__(self, mu: ArrayLike) -> None:
        super().__init__(mu)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log quasi-likelihood and its derivatives in `mu`. There are no other parameters."""
        y = response.y
        mean = expit(mu)
        logpdf = y * log_expit(mu) + (1 - y) * log_expit(-mu)
        return Derivatives(logpdf, d_mu=y - mean, d2_mu=-mean * expit(-mu), d_params=np.empty((0, len(y))))

    def prob_zero(self) -> Array:
        return expit(-self.mu)

    def prob_one(self) -> Array:
        return expit(self.mu)

    def mean(self) -> Array:
        return self.prob_one()

    def interior_cdf(self, y: Array) -> Array:
        """Return the mass at 0, broadcast against `y`, since no mass lies in the interior."""
        return self.prob_zero() + 0 * y

    def quantile_at(self, q: Array) -> Array:
        return (q > self.prob_zero()).astype(float)

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return (rng.random(mu.shape) < expit(mu)).astype(float)


class QuasiBernoulliLikelihood(Likelihood):
    """The Bernoulli quasi-likelihood, whose theta is empty."""

    family = QuasiBernoulli
    title = "Bernoulli quasi-likelihood"
    why_no_gp = "a quasi-likelihood is not a density, so there is no marginal likelihood to fit a kernel by"
    is_density = False
    bounds = ()

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return ()

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start, whose intercept is the logit of the mean of y."""
        mean, _ = starting_moments(y, weight)
        return [(logit(mean), np.empty(0))]
