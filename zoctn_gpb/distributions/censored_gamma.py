"""The zero-one censored shifted gamma distribution (Sigrist and Stahel, 2011)."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, gammainc, gammaincc, gammaincinv, gammaln

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response, at
from zoctn_gpb.distributions.likelihood import Likelihood, moments


class CensoredGamma(Distribution):
    """``Y = clip(G - xi, 0, 1)``, where G is gamma with mean ``exp(mu)`` and shape `k`."""

    parameter_names = ("k", "xi")
    positive = ("k", "xi")
    k: Array
    xi: Array

    def __init__(self, mu: ArrayLike, k: ArrayLike, xi: ArrayLike) -> None:
        super().__init__(mu, k, xi)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        from zoctn_gpb.distributions.tails import log_gamma_tail

        k, xi = parameters
        mu = np.clip(mu, -300, 300)
        value = response.inner + xi
        log_value = np.log(value)
        log_ratio = log_value - mu
        excess = np.expm1(log_ratio)
        logpdf = k * (log_ratio - excess) - log_value + (k * np.log(k) - k - gammaln(k))
        d_mu, d2_mu = k * excess, -k * (excess + 1)
        d_params = np.array([log_ratio - excess + (np.log(k) - digamma(k)), -(d_mu + 1) / value])
        for rows, limit in ((response.zeros, 0.0), (response.ones, 1.0)):
            shape, edge = at(k, rows), at(xi, rows) + limit
            x = shape * edge * np.exp(-mu[rows])
            logpdf[rows], d_shape, d_log_x = log_gamma_tail(shape, x, upper=limit == 1)
            d_mu[rows] = -d_log_x
            d2_mu[rows] = d_log_x * (shape - x - d_log_x)
            d_params[:, rows] = d_shape + d_log_x / shape, d_log_x / edge
        return Derivatives(logpdf, d_mu, d2_mu, d_params)

    def _standardised(self, y: Any) -> Array:
        return self.k * (y + self.xi) * np.exp(-self.mu)

    def prob_zero(self) -> Array:
        return gammainc(self.k, self._standardised(0.0))

    def prob_one(self) -> Array:
        return gammaincc(self.k, self._standardised(1.0))

    def interior_cdf(self, y: Array) -> Array:
        return gammainc(self.k, self._standardised(y))

    def quantile_at(self, q: Array) -> Array:
        return np.clip(gammaincinv(self.k, q) * np.exp(self.mu) / self.k - self.xi, 0, 1)

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return np.clip(rng.standard_gamma(self.k, mu.shape) * np.exp(mu) / self.k - self.xi, 0, 1)


class CensoredGammaLikelihood(Likelihood):
    """theta is (the log standard deviation at a mean of 1/2, log xi)."""

    family = CensoredGamma
    title = "censored shifted gamma"
    bounds = ((np.log(5e-3), np.log(100.0)), (np.log(1e-6), np.log(50.0)))
    diverged: ClassVar = {
        0: "the features fit y almost exactly, or next to no y lies between 0 and 1",
        1: "a huge shape and shift are the Tobit limit (a gamma cannot skew to the left), and a tiny shift means "
        "that no mass at 0 is needed",
    }

    def natural(self, theta: Array) -> tuple[Any, ...]:
        xi = np.exp(theta[1])
        return ((xi + 0.5) / np.exp(theta[0])) ** 2, xi

    def link(self, theta: Array) -> tuple[Any, Any]:
        centre = np.exp(theta[1]) + 0.5
        return np.log(centre), 1 / centre

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        mean, sd = moments(y, weight)
        return [(1.5 * np.log((1 + mean) / 1.5), np.array([np.log(sd), 0.0]))]
