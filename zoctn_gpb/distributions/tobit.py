"""The two-limit Tobit model: a normal variable censored at 0 and 1."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import _compiled
from zoctn_gpb.distributions._compiled import flat, ndtr
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS, Likelihood, moments


def censored_normal(response: Response, z: Array, mu: Array, sigma: Any, n_params: int) -> Derivatives:
    """Terms of a normal variable seen as `z` in the interior. Only sigma's row of `d_params` is filled."""
    n = len(response.y)
    out = np.empty((3 + n_params, n))
    _compiled.censored_normal(flat(z, n), response.zeros, response.ones, flat(mu, n), flat(sigma, n), out)
    return Derivatives(out[0], out[1], out[2], out[3:])


class CensoredNormal(Distribution):
    """What Tobit and ZOC-TN share: a latent normal variable, which alone sets the masses."""

    sigma: Array

    def prob_zero(self) -> Array:
        return ndtr(-self.mu / self.sigma)

    def prob_one(self) -> Array:
        return ndtr((self.mu - 1) / self.sigma)

    def _response(self, z: Array) -> Array:
        """y from the censored latent variable."""
        return z

    def quantile_at(self, q: Array) -> Array:
        return self._response(np.clip(self.mu + self.sigma * ndtri(q), 0, 1))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        z = rng.standard_normal(mu.shape)
        z *= self.sigma
        z += mu
        return self._response(np.clip(z, 0, 1, out=z))


class Tobit(CensoredNormal):
    """``Y = clip(Z, 0, 1)`` with ``Z ~ N(mu, sigma^2)``."""

    parameter_names = ("sigma",)
    positive = ("sigma",)

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(mu, sigma)

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        return censored_normal(response, response.inner, mu, parameters[0], 1)

    def interior_cdf(self, y: Array) -> Array:
        return ndtr((y - self.mu) / self.sigma)


class TobitLikelihood(Likelihood):
    family: ClassVar[type[Distribution]] = Tobit
    title = "two-limit Tobit"
    bounds: tuple[tuple[float, float], ...] = (LOG_SPREAD_BOUNDS,)
    diverged: ClassVar = {0: "the features fit y, or a group of rows, exactly, or next to no y lies between 0 and 1"}

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return (np.exp(theta[0]),)

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        mean, sd = moments(y, weight)
        return [(mean, np.log([sd]))]

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        sigma, *shape = self.natural(theta)[: len(self.family.parameter_names)]
        if spread is not None:
            sigma = sigma * np.exp(spread)
        terms = self.family.terms(response, eta, sigma, *shape)
        terms.d_params[0] *= sigma
        return terms

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        """A normal latent mean adds its variance to sigma's, so no mixture is needed."""
        sigma, *shape = parameters
        return self.family(mu, sigma if variance is None else np.sqrt(sigma**2 + variance), *shape)
