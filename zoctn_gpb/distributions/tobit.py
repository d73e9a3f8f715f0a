"""The two-limit Tobit model (Rosett and Nelson, 1975): a normal variable censored at 0 and 1.

ZOC-TN, the probit and a hurdle's severity have a normal latent variable too, and build on this module.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions._compiled import as_vector, fill_censored_normal, ndtr
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS, Likelihood, starting_moments


def censored_normal_terms(response: Response, z: Array, mu: Array, sigma: Any, *, n_params: int) -> Derivatives:
    """Return the log likelihood and its derivatives for a normal variable that is censored at 0 and 1.

    `z`, of shape (rows,), is its value in the interior rows of `response`. `d_params` has shape (n_params, rows). Only
    its first entry, which is sigma's, is filled: the caller must fill the rest.
    """
    n_rows = len(response.y)
    out = np.empty((3 + n_params, n_rows))
    fill_censored_normal(
        as_vector(z, n_rows), response.zeros, response.ones, as_vector(mu, n_rows), as_vector(sigma, n_rows), out
    )
    return Derivatives(logpdf=out[0], d_mu=out[1], d2_mu=out[2], d_params=out[3:])


def widened_sigma(sigma: Any, variance: Array | None) -> Any:
    """Return the latent variable's standard deviation once its mean is normal with this variance, if there is one."""
    return sigma if variance is None else np.sqrt(sigma**2 + variance)


class CensoredNormal(Distribution):
    """The base of Tobit and ZOC-TN: a latent normal variable, censored at 0 and 1, which alone sets the masses."""

    sigma: Array

    def prob_zero(self) -> Array:
        return ndtr(-self.mu / self.sigma)

    def prob_one(self) -> Array:
        return ndtr((self.mu - 1) / self.sigma)

    def _y_from_latent(self, z: Array) -> Array:
        """Return y for values of the latent variable that are already censored to [0, 1]."""
        return z

    def quantile_at(self, q: Array) -> Array:
        return self._y_from_latent(np.clip(self.mu + self.sigma * ndtri(q), 0, 1))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self.at_scores(mu, rng.standard_normal(mu.shape))

    def at_scores(self, mu: Array, scores: Array) -> Array:
        """Turn the `scores` into latent variables about `mu`, censor them, and return them as y.

        It overwrites `scores`.
        """
        z = scores
        z *= self.sigma
        z += mu
        return self._y_from_latent(np.clip(z, 0, 1, out=z))


class Tobit(CensoredNormal):
    """The two-limit Tobit distribution: ``Y = clip(Z, 0, 1)`` with ``Z ~ N(mu, sigma^2)``.

    Parameters
    ----------
    mu : array_like
        The mean of the latent variable Z.
    sigma : array_like
        Its standard deviation, above 0.
    """

    parameter_names = ("sigma",)
    positive = ("sigma",)

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(mu, sigma)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log density and its derivatives. `parameters` is (sigma,)."""
        return censored_normal_terms(response, response.interior_y, mu, sigma=parameters[0], n_params=1)

    def interior_cdf(self, y: Array) -> Array:
        return ndtr((y - self.mu) / self.sigma)


class TobitLikelihood(Likelihood):
    """The Tobit likelihood, whose theta is (log sigma,). It is the base of all that have a normal latent variable."""

    family: ClassVar[type[Distribution]] = Tobit
    title = "two-limit Tobit"
    bounds: tuple[tuple[float, float], ...] = (LOG_SPREAD_BOUNDS,)
    diverged: ClassVar = {0: "the features fit y, or a group of rows, exactly, or next to no y lies between 0 and 1"}

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return (np.exp(theta[0]),)

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start, from the mean and the standard deviation of y."""
        mean, sd = starting_moments(y, weight)
        return [(mean, np.log([sd]))]

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """Return each row's log density and its derivatives. `spread`, of shape (rows,), is added to log sigma.

        The first entry of `d_params` is in log sigma. Any others are in the natural parameters, so a subclass that
        transforms those must apply the chain rule itself.
        """
        sigma, *shape_parameters = self.natural(theta)[: len(self.family.parameter_names)]
        if spread is not None:
            sigma = sigma * np.exp(spread)
        terms = self.family.terms(response, eta, sigma, *shape_parameters)
        terms.d_params[0] *= sigma
        return terms

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        """Return the distribution of y. The latent mean's `variance` adds to sigma^2, so no mixture is needed."""
        sigma, *shape_parameters = parameters
        return self.family(mu, widened_sigma(sigma, variance), *shape_parameters)
