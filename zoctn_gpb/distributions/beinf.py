"""The zero-and-one inflated beta distribution (Ospina and Ferrari, 2010)."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, expit, logit, xlog1py, xlogy

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response, at
from zoctn_gpb.distributions.censored_beta import NOT_CONCAVE, beta_shapes, beta_terms
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS, Likelihood, moments
from zoctn_gpb.errors import InputError


class BEINF(Distribution):
    """At a boundary with probability `alpha`, which is then 1 with probability `gamma`.

    Otherwise beta, with mean ``expit(mu)`` and precision `phi`.
    """

    parameter_names = ("phi", "alpha", "gamma")
    positive = ("phi",)
    phi: Array
    alpha: Array
    gamma: Array

    def __init__(self, mu: ArrayLike, phi: ArrayLike, alpha: ArrayLike, gamma: ArrayLike) -> None:
        super().__init__(mu, phi, alpha, gamma)
        if ((self.alpha < 0) | (self.alpha >= 1) | (self.gamma < 0) | (self.gamma > 1)).any():
            raise InputError("alpha must lie in [0, 1) and gamma in [0, 1]: both are probabilities.")

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        phi, alpha, gamma = parameters
        logpdf, d_mu, d2_mu, d_phi, _ = beta_terms(response.inner, mu, phi)
        logpdf += np.log1p(-alpha)
        d_params = np.zeros((3, len(mu)))
        d_params[0], d_params[1] = d_phi, -1 / (1 - alpha)
        with np.errstate(divide="ignore"):
            for rows, one in ((response.zeros, 0), (response.ones, 1)):
                share, split = at(alpha, rows), at(gamma, rows)
                logpdf[rows] = np.log(share) + xlogy(one, split) + xlog1py(1 - one, -split)
                d_mu[rows] = d2_mu[rows] = d_params[0, rows] = 0
                d_params[1, rows], d_params[2, rows] = 1 / share, 1 / (split - (1 - one))
        return Derivatives(logpdf, d_mu, d2_mu, d_params)

    def prob_zero(self) -> Array:
        return self.alpha * (1 - self.gamma)

    def prob_one(self) -> Array:
        return self.alpha * self.gamma

    def mean(self) -> Array:
        return self.prob_one() + (1 - self.alpha) * expit(self.mu)

    def interior_cdf(self, y: Array) -> Array:
        return self.prob_zero() + (1 - self.alpha) * betainc(*beta_shapes(self.mu, self.phi), y)

    def quantile_at(self, q: Array) -> Array:
        return betaincinv(*beta_shapes(self.mu, self.phi), np.clip((q - self.prob_zero()) / (1 - self.alpha), 0, 1))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        inner, u = rng.beta(*beta_shapes(mu, self.phi)), rng.random(mu.shape)
        return np.where(u < self.alpha, u < self.prob_one(), inner)


class BEINFLikelihood(Likelihood):
    """theta is (log(1 / (2 sqrt(phi))), logit alpha, logit gamma)."""

    family = BEINF
    title = "zero-and-one inflated beta"
    why_no_gp = NOT_CONCAVE + ", and its masses at 0 and 1 do not depend on the latent mean at all"
    bounds = (LOG_SPREAD_BOUNDS, (-18.0, 18.0), (-18.0, 18.0))
    diverged: ClassVar = {
        0: "the features fit the interior exactly",
        1: "y has no zeros and no ones, or nothing else",
        2: "y has no zeros, or no ones",
    }

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return 0.25 * np.exp(-2 * theta[0]), 1 / (1 + np.exp(-theta[1])), 1 / (1 + np.exp(-theta[2]))

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        mean, sd = moments(y, weight * ((y > 0) & (y < 1)))
        phi = max(mean * (1 - mean) / sd**2 - 1, 0.2)
        zeros, ones = weight[y == 0].sum(), weight[y == 1].sum()
        masses = logit([(zeros + ones) / weight.sum(), ones / (zeros + ones) if ones else 0.0])
        return [(logit(mean), np.r_[-0.5 * np.log(4 * phi), np.clip(masses, -18, 18)])]
