"""The zero-one censored transformed beta distribution (Kosmidis and Zeileis, 2025)."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, digamma, expit, gammaln, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response, at
from zoctn_gpb.distributions.likelihood import Likelihood, moments

NOT_CONCAVE = "a beta's log-likelihood is not concave in its latent mean, so the Laplace step has no sure mode"


def beta_shapes(mu: Array, phi: Any) -> tuple[Array, Array]:
    """The two shapes of a beta with mean ``expit(mu)`` and precision `phi`."""
    mu = np.clip(mu, -100, 100)
    return phi * expit(mu), phi * expit(-mu)


def _trigamma(x: Array) -> Array:
    """By recurrence and the asymptotic series: SciPy's goes through the zeta function, at ten times the cost."""
    w = 1 / (x + 8)
    v = w * w
    series = w + v / 2 + w * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66))))
    return series + sum((x + n) ** -2 for n in range(8))


def beta_terms(x: Array, mu: Array, phi: Any) -> tuple[Array, Array, Array, Array, Array]:
    """A beta's log density at `x`, its first two derivatives in `mu`, and its derivatives in `phi` and `x`."""
    p, q = beta_shapes(mu, phi)
    log, log_rest = np.log(x), np.log1p(-x)
    logpdf = (p - 1) * log + (q - 1) * log_rest + gammaln(phi) - gammaln(p) - gammaln(q)
    in_p, in_q = log - digamma(p), log_rest - digamma(q)
    slope = p * q / phi
    d_mu = slope * (in_p - in_q)
    d2_mu = d_mu * (q - p) / phi - slope**2 * (_trigamma(p) + _trigamma(q))
    return logpdf, d_mu, d2_mu, (p * in_p + q * in_q) / phi + digamma(phi), (p - 1) / x - (q - 1) / (1 - x)


def _lower_tail(mu: Array, phi: Any, x: Any) -> tuple[Array, Array, Array, Array]:
    """log P(Beta <= x), and its derivatives in `mu`, `phi` and `x`."""
    from zoctn_gpb.distributions.tails import log_beta_cdf

    p, q = beta_shapes(mu, phi)
    log_cdf, d_p, d_q, d_x = log_beta_cdf(p, q, x)
    return log_cdf, p * q / phi * (d_p - d_q), (p * d_p + q * d_q) / phi, d_x


class CensoredBeta(Distribution):
    """``Y = clip((1 + 2u) B - u, 0, 1)``, where B is beta with mean ``expit(mu)`` and precision `phi`."""

    parameter_names = ("phi", "u")
    positive = ("phi", "u")
    phi: Array
    u: Array

    def __init__(self, mu: ArrayLike, phi: ArrayLike, u: ArrayLike) -> None:
        super().__init__(mu, phi, u)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        phi, u = parameters
        width = 1 + 2 * u
        logpdf, d_mu, d2_mu, d_phi, d_x = beta_terms((response.inner + u) / width, mu, phi)
        logpdf -= np.log(width)
        d_params = np.array([d_phi, d_x * (1 - 2 * response.inner) / width**2 - 2 / width])
        for rows, side in ((response.zeros, 1.0), (response.ones, -1.0)):  # the upper tail is a mirrored lower one
            precision, edge = at(phi, rows), at(u / width, rows)
            logpdf[rows], slope, d_precision, d_edge = _lower_tail(side * mu[rows], precision, edge)
            d_mu[rows] = side * slope
            d_params[:, rows] = d_precision, d_edge / at(width, rows) ** 2
            # The one derivative that is not analytic: a difference of the exact gradient.
            d2_mu[rows] = (_lower_tail(side * mu[rows] + 1e-7, precision, edge)[1] - slope) / 1e-7
        return Derivatives(logpdf, d_mu, d2_mu, d_params)

    def prob_zero(self) -> Array:
        return self.interior_cdf(np.zeros(1))

    def prob_one(self) -> Array:
        return betainc(*beta_shapes(-self.mu, self.phi), self.u / (1 + 2 * self.u))

    def interior_cdf(self, y: Array) -> Array:
        return betainc(*beta_shapes(self.mu, self.phi), (y + self.u) / (1 + 2 * self.u))

    def _response(self, x: Array) -> Array:
        return np.clip((1 + 2 * self.u) * x - self.u, 0, 1)

    def quantile_at(self, q: Array) -> Array:
        return self._response(betaincinv(*beta_shapes(self.mu, self.phi), q))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self._response(rng.beta(*beta_shapes(mu, self.phi)))


class CensoredBetaLikelihood(Likelihood):
    """theta is (log((u + 1/2) / sqrt(phi)), log u)."""

    family = CensoredBeta
    title = "censored transformed beta"
    why_no_gp = NOT_CONCAVE
    bounds = ((np.log(5e-3), np.log(100.0)), (np.log(1e-8), np.log(20.0)))
    diverged: ClassVar = {
        0: "the features fit y almost exactly, or next to no y lies between 0 and 1",
        1: "a huge u is the Tobit limit, and a tiny one is a plain beta with no masses at 0 and 1",
    }

    def natural(self, theta: Array) -> tuple[Any, ...]:
        u = np.exp(theta[1])
        return ((u + 0.5) / np.exp(theta[0])) ** 2, u

    def link(self, theta: Array) -> tuple[Any, Any]:
        return 0.0, 1 / (1 + 2 * np.exp(theta[1]))

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        mean, sd = moments(y, weight)
        return [(1.2 * logit((mean + 0.1) / 1.2), np.log([1.2 * sd, 0.1]))]
