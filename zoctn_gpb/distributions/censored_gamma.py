"""The zero-one censored shifted gamma distribution (Sigrist and Stahel, 2011)."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, gammainc, gammaincc, gammaincinv, gammaln

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response, select_rows
from zoctn_gpb.distributions.likelihood import Likelihood, starting_moments
from zoctn_gpb.distributions.tails import log_gamma_tail

# In the log density the latent mean is clipped to this size, so that its exponential stays finite.
_MAX_LATENT_MEAN = 300


class CensoredGamma(Distribution):
    """A gamma variable G, shifted down and censored: ``Y = clip(G - xi, 0, 1)``.

    Parameters
    ----------
    mu : array_like
        The log of the mean of G.
    k : array_like
        The shape of G, above 0.
    xi : array_like
        The shift, above 0.
    """

    parameter_names = ("k", "xi")
    positive = ("k", "xi")
    k: Array
    xi: Array

    def __init__(self, mu: ArrayLike, k: ArrayLike, xi: ArrayLike) -> None:
        super().__init__(mu, k, xi)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log density and its derivatives. `parameters` is (k, xi).

        Every row is first treated as interior. The rows at 0 and 1 are then overwritten with the gamma's log tails.
        """
        k, xi = parameters
        mu = np.clip(mu, -_MAX_LATENT_MEAN, _MAX_LATENT_MEAN)
        gamma_value = response.interior_y + xi
        log_value = np.log(gamma_value)
        log_ratio = log_value - mu  # Of the gamma variable to its mean.
        relative_excess = np.expm1(log_ratio)
        logpdf = k * (log_ratio - relative_excess) - log_value + (k * np.log(k) - k - gammaln(k))
        d_mu = k * relative_excess
        d2_mu = -k * (relative_excess + 1)
        d_k = log_ratio - relative_excess + (np.log(k) - digamma(k))
        d_xi = -(d_mu + 1) / gamma_value
        d_params = np.array([d_k, d_xi])
        for rows, boundary in ((response.zeros, 0.0), (response.ones, 1.0)):
            row_k = select_rows(k, rows)
            limit = select_rows(xi, rows) + boundary
            x = row_k * limit * np.exp(-mu[rows])  # The limit for a gamma with a scale of 1.
            log_mass, tail_d_k, tail_d_log_x = log_gamma_tail(row_k, x, upper=boundary == 1)
            logpdf[rows] = log_mass
            d_mu[rows] = -tail_d_log_x
            d2_mu[rows] = tail_d_log_x * (row_k - x - tail_d_log_x)
            d_params[0, rows] = tail_d_k + tail_d_log_x / row_k
            d_params[1, rows] = tail_d_log_x / limit
        return Derivatives(logpdf, d_mu, d2_mu, d_params)

    def _standardised(self, y: Any) -> Array:
        """Return the value that corresponds to `y` in a gamma distribution with shape k and a scale of 1."""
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
    """The censored gamma's likelihood. Its theta is (log standard deviation where G - xi has mean 1/2, log xi)."""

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
        k = ((xi + 0.5) / np.exp(theta[0])) ** 2
        return k, xi

    def link(self, theta: Array) -> tuple[Any, Any]:
        """Return the offset and slope under which the uncensored mean is about ``1/2 + eta``, whatever xi is."""
        central_gamma_mean = np.exp(theta[1]) + 0.5
        return np.log(central_gamma_mean), 1 / central_gamma_mean

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start, at a shift of 1, from the mean and the standard deviation of y."""
        mean, sd = starting_moments(y, weight)
        xi = 1.0
        central_gamma_mean = xi + 0.5
        intercept = central_gamma_mean * np.log((xi + mean) / central_gamma_mean)
        return [(intercept, np.array([np.log(sd), np.log(xi)]))]
