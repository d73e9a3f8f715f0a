"""The Bernoulli quasi-likelihood (Papke and Wooldridge, 1996), which models the mean alone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import Likelihood, moments


class QuasiBernoulli(Distribution):
    """A coin that shows 1 with probability ``expit(mu)``.

    Only its mean is a forecast of a share. `logpdf` is the quasi-likelihood ``y log p + (1 - y) log(1 - p)``.
    Scores computed from it reproduce the paper's, and cannot be compared with another family's.
    """

    parameter_names = ()

    def __init__(self, mu: ArrayLike) -> None:
        super().__init__(mu)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        y, p = response.y, expit(mu)
        logpdf = y * log_expit(mu) + (1 - y) * log_expit(-mu)
        return Derivatives(logpdf, y - p, -p * expit(-mu), np.empty((0, len(y))))

    def prob_zero(self) -> Array:
        return expit(-self.mu)

    def prob_one(self) -> Array:
        return expit(self.mu)

    def mean(self) -> Array:
        return self.prob_one()

    def interior_cdf(self, y: Array) -> Array:
        return self.prob_zero() + 0 * y

    def quantile_at(self, q: Array) -> Array:
        return (q > self.prob_zero()).astype(float)

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return (rng.random(mu.shape) < expit(mu)).astype(float)


class QuasiBernoulliLikelihood(Likelihood):
    family = QuasiBernoulli
    title = "Bernoulli quasi-likelihood"
    why_no_gp = "a quasi-likelihood is not a density, so there is no marginal likelihood to fit a kernel by"
    is_density = False
    bounds = ()

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return ()

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        return [(logit(moments(y, weight)[0]), np.empty(0))]
