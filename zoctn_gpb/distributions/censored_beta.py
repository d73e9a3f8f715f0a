"""The zero-one censored transformed beta distribution (Kosmidis and Zeileis, 2025).

The plain beta's log density is here too, and the inflated beta shares it. `p` and `q` are a beta's two shapes.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, digamma, expit, gammaln, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response, select_rows
from zoctn_gpb.distributions.likelihood import Likelihood, starting_moments
from zoctn_gpb.distributions.tails import log_beta_cdf

WHY_BETA_HAS_NO_GP = "a beta's log-likelihood is not concave in its latent mean, so the Laplace step has no sure mode"

# The latent mean is clipped to this size, so that neither shape underflows to 0.
_MAX_LATENT_MEAN = 100
# The trigamma function's argument is raised by this much before its asymptotic series is used.
_TRIGAMMA_SHIFT = 8
# The step in the latent mean of the forward difference that gives a boundary's second derivative.
_DIFFERENCE_STEP = 1e-7
# The u from which a fit starts, and the width 1 + 2u of the stretched beta that goes with it.
_START_U = 0.1
_START_WIDTH = 1.2


def beta_shapes(mu: Array, phi: Any) -> tuple[Array, Array]:
    """Return the two shapes of a beta distribution with mean ``expit(mu)`` and precision `phi`."""
    mu = np.clip(mu, -_MAX_LATENT_MEAN, _MAX_LATENT_MEAN)
    return phi * expit(mu), phi * expit(-mu)


def _trigamma(x: Array) -> Array:
    """Return the trigamma function of a positive `x`, by its recurrence and its asymptotic series.

    SciPy's goes through the zeta function, at ten times the cost.
    """
    inverse = 1 / (x + _TRIGAMMA_SHIFT)
    square = inverse * inverse
    bernoulli_terms = 1 / 6 - square * (1 / 30 - square * (1 / 42 - square * (1 / 30 - square * 5 / 66)))
    series = inverse + square / 2 + inverse * square * bernoulli_terms
    return series + sum((x + n) ** -2 for n in range(_TRIGAMMA_SHIFT))


def beta_terms(x: Array, mu: Array, phi: Any) -> tuple[Array, Array, Array, Array, Array]:
    """Return a beta's log density at `x`, its first two derivatives in `mu`, and its derivatives in `phi` and `x`.

    The beta has mean ``expit(mu)`` and precision `phi`. `x`, `mu` and the results have shape (rows,).
    """
    p, q = beta_shapes(mu, phi)
    log_x = np.log(x)
    log_complement = np.log1p(-x)
    logpdf = (p - 1) * log_x + (q - 1) * log_complement + gammaln(phi) - gammaln(p) - gammaln(q)
    # The derivatives in the two shapes, without the term digamma(phi) that they share.
    d_p = log_x - digamma(p)
    d_q = log_complement - digamma(q)
    dp_dmu = p * q / phi
    d_mu = dp_dmu * (d_p - d_q)
    d2_mu = d_mu * (q - p) / phi - dp_dmu**2 * (_trigamma(p) + _trigamma(q))
    d_phi = (p * d_p + q * d_q) / phi + digamma(phi)
    d_x = (p - 1) / x - (q - 1) / (1 - x)
    return logpdf, d_mu, d2_mu, d_phi, d_x


def _log_lower_tail(mu: Array, phi: Any, x: Any) -> tuple[Array, Array, Array, Array]:
    """Return log P(B <= x), and its derivatives in `mu`, `phi` and `x`, for a beta B as in `beta_shapes`."""
    p, q = beta_shapes(mu, phi)
    log_cdf, d_p, d_q, d_x = log_beta_cdf(p, q, x)
    d_mu = p * q / phi * (d_p - d_q)
    d_phi = (p * d_p + q * d_q) / phi
    return log_cdf, d_mu, d_phi, d_x


class CensoredBeta(Distribution):
    """A beta variable B, stretched to (-u, 1 + u) and censored: ``Y = clip((1 + 2u) B - u, 0, 1)``.

    Parameters
    ----------
    mu : array_like
        The logit of the mean of B.
    phi : array_like
        The precision of B, above 0.
    u : array_like
        How far the stretched variable reaches beyond 0 and beyond 1. It is above 0.
    """

    parameter_names = ("phi", "u")
    positive = ("phi", "u")
    phi: Array
    u: Array

    def __init__(self, mu: ArrayLike, phi: ArrayLike, u: ArrayLike) -> None:
        super().__init__(mu, phi, u)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log density and its derivatives. `parameters` is (phi, u).

        Every row is first treated as interior. The rows at 0 and 1 are then overwritten with the beta's log tails.
        """
        phi, u = parameters
        width = 1 + 2 * u
        logpdf, d_mu, d2_mu, d_phi, d_x = beta_terms((response.interior_y + u) / width, mu, phi)
        logpdf -= np.log(width)
        d_u = d_x * (1 - 2 * response.interior_y) / width**2 - 2 / width
        d_params = np.array([d_phi, d_u])
        # The upper tail is the lower tail of the mirrored beta, whose latent mean has the other sign.
        for rows, sign in ((response.zeros, 1.0), (response.ones, -1.0)):
            signed_mu = sign * mu[rows]
            row_phi = select_rows(phi, rows)
            limit = select_rows(u / width, rows)
            log_mass, tail_d_mu, tail_d_phi, tail_d_limit = _log_lower_tail(signed_mu, row_phi, limit)
            logpdf[rows] = log_mass
            d_mu[rows] = sign * tail_d_mu
            d_params[0, rows] = tail_d_phi
            d_params[1, rows] = tail_d_limit / select_rows(width, rows) ** 2
            # This is the one derivative that is not analytic: it is a difference of the exact gradient.
            stepped_d_mu = _log_lower_tail(signed_mu + _DIFFERENCE_STEP, row_phi, limit)[1]
            d2_mu[rows] = (stepped_d_mu - tail_d_mu) / _DIFFERENCE_STEP
        return Derivatives(logpdf, d_mu, d2_mu, d_params)

    def prob_zero(self) -> Array:
        return self.interior_cdf(np.zeros(1))

    def prob_one(self) -> Array:
        """Return P(Y = 1), as the lower tail of the mirrored beta."""
        return betainc(*beta_shapes(-self.mu, self.phi), self.u / (1 + 2 * self.u))

    def interior_cdf(self, y: Array) -> Array:
        return betainc(*beta_shapes(self.mu, self.phi), (y + self.u) / (1 + 2 * self.u))

    def _y_from_beta(self, x: Array) -> Array:
        """Stretch and censor values of the beta variable."""
        return np.clip((1 + 2 * self.u) * x - self.u, 0, 1)

    def quantile_at(self, q: Array) -> Array:
        return self._y_from_beta(betaincinv(*beta_shapes(self.mu, self.phi), q))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self._y_from_beta(rng.beta(*beta_shapes(mu, self.phi)))


class CensoredBetaLikelihood(Likelihood):
    """The censored beta's likelihood, whose theta is (log((u + 1/2) / sqrt(phi)), log u)."""

    family = CensoredBeta
    title = "censored transformed beta"
    why_no_gp = WHY_BETA_HAS_NO_GP
    bounds = ((np.log(5e-3), np.log(100.0)), (np.log(1e-8), np.log(20.0)))
    diverged: ClassVar = {
        0: "the features fit y almost exactly, or next to no y lies between 0 and 1",
        1: "a huge u is the Tobit limit, and a tiny one is a plain beta with no masses at 0 and 1",
    }

    def natural(self, theta: Array) -> tuple[Any, ...]:
        u = np.exp(theta[1])
        phi = ((u + 0.5) / np.exp(theta[0])) ** 2
        return phi, u

    def link(self, theta: Array) -> tuple[Any, Any]:
        """Return the offset and slope of ``mu = eta / (1 + 2u)``, so that eta's effect on y does not grow with u."""
        return 0.0, 1 / (1 + 2 * np.exp(theta[1]))

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start, at a small u, from the mean and the standard deviation of y."""
        mean, sd = starting_moments(y, weight)
        intercept = _START_WIDTH * logit((mean + _START_U) / _START_WIDTH)
        return [(intercept, np.log([_START_WIDTH * sd, _START_U]))]
