"""The zero-and-one inflated beta distribution (Ospina and Ferrari, 2010)."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, expit, logit, xlog1py, xlogy

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response, select_rows
from zoctn_gpb.distributions.censored_beta import WHY_BETA_HAS_NO_GP, beta_shapes, beta_terms
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS, Likelihood, starting_moments
from zoctn_gpb.errors import InputError

# These keep alpha and gamma about 1.5e-8 from 0 and 1.
_LOGIT_BOUNDS = (-18.0, 18.0)
# The method of moments can give a precision of 0 or less, so a start has at least this.
_MIN_START_PRECISION = 0.2


class BEINF(Distribution):
    """The zero-and-one inflated beta distribution, whose masses at 0 and 1 are parameters of their own.

    Parameters
    ----------
    mu : array_like
        The logit of the mean of the beta distribution that Y follows between 0 and 1.
    phi : array_like
        That beta's precision, above 0.
    alpha : array_like
        The probability that Y is 0 or 1, in [0, 1).
    gamma : array_like
        The probability that Y is 1, given that it is 0 or 1.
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
        """Return the log density and its derivatives. `parameters` is (phi, alpha, gamma).

        Every row is first treated as interior. The rows at 0 and 1 are then overwritten with their log masses, which
        depend on alpha and gamma alone.
        """
        phi, alpha, gamma = parameters
        logpdf, d_mu, d2_mu, beta_d_phi, _ = beta_terms(response.interior_y, mu, phi)
        logpdf += np.log1p(-alpha)
        d_params = np.zeros((3, len(mu)))
        d_phi, d_alpha, d_gamma = d_params  # These are views.
        d_phi[:] = beta_d_phi
        d_alpha[:] = -1 / (1 - alpha)
        with np.errstate(divide="ignore"):
            for rows, boundary in ((response.zeros, 0), (response.ones, 1)):
                row_alpha = select_rows(alpha, rows)
                row_gamma = select_rows(gamma, rows)
                logpdf[rows] = np.log(row_alpha) + xlogy(boundary, row_gamma) + xlog1py(1 - boundary, -row_gamma)
                d_mu[rows] = d2_mu[rows] = d_phi[rows] = 0
                d_alpha[rows] = 1 / row_alpha
                d_gamma[rows] = 1 / (row_gamma - (1 - boundary))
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
        q_within_interior = np.clip((q - self.prob_zero()) / (1 - self.alpha), 0, 1)
        return betaincinv(*beta_shapes(self.mu, self.phi), q_within_interior)

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        """Draw from the beta, and replace the draw by 0 or 1 with probability alpha."""
        interior_draws = rng.beta(*beta_shapes(mu, self.phi))
        uniform = rng.random(mu.shape)
        return np.where(uniform < self.alpha, uniform < self.prob_one(), interior_draws)


class BEINFLikelihood(Likelihood):
    """The inflated beta's likelihood, whose theta is (log(1 / (2 sqrt(phi))), logit alpha, logit gamma)."""

    family = BEINF
    title = "zero-and-one inflated beta"
    why_no_gp = WHY_BETA_HAS_NO_GP + ", and its masses at 0 and 1 do not depend on the latent mean at all"
    bounds = (LOG_SPREAD_BOUNDS, _LOGIT_BOUNDS, _LOGIT_BOUNDS)
    diverged: ClassVar = {
        0: "the features fit the interior exactly",
        1: "y has no zeros and no ones, or nothing else",
        2: "y has no zeros, or no ones",
    }

    def natural(self, theta: Array) -> tuple[Any, ...]:
        phi = 0.25 * np.exp(-2 * theta[0])
        alpha = 1 / (1 + np.exp(-theta[1]))
        gamma = 1 / (1 + np.exp(-theta[2]))
        return phi, alpha, gamma

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start: the beta by the method of moments on the interior, and the masses as they are observed."""
        mean, sd = starting_moments(y, weight * ((y > 0) & (y < 1)))
        phi = max(mean * (1 - mean) / sd**2 - 1, _MIN_START_PRECISION)
        weight_at_zero = weight[y == 0].sum()
        weight_at_one = weight[y == 1].sum()
        alpha = (weight_at_zero + weight_at_one) / weight.sum()
        gamma = weight_at_one / (weight_at_zero + weight_at_one) if weight_at_one else 0.0
        theta = np.r_[-0.5 * np.log(4 * phi), np.clip(logit([alpha, gamma]), *_LOGIT_BOUNDS)]
        return [(logit(mean), theta)]
