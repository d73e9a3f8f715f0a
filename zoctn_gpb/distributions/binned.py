"""A distribution of any shape, given by its CDF at some edges. It is a forest's forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, logit, ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response


@dataclass(frozen=True)
class Shapes:
    """For each row, the latent values at which Y passes the `edges`. Those rise from 0 to 1."""

    edges: Array
    cuts: Array  # of shape (rows, edges), strictly rising along a row

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> "Binned":
        sigma = parameters[0] if variance is None else np.sqrt(parameters[0] ** 2 + variance)
        return Binned(mu, sigma, np.arange(len(self.cuts)), self)


class Binned(Distribution):
    """A normal latent variable, mapped to Y by straight lines between a row's cuts. Beyond them Y is 0 or 1."""

    parameter_names = ("sigma", "row")
    positive = ("sigma",)
    sigma: Array
    row: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, row: ArrayLike, shapes: Shapes) -> None:
        super().__init__(mu, sigma, row)
        self.shapes = shapes

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        raise TypeError("A forest's forecast has no derivatives to fit by.")

    def _cut(self, k: Array | int) -> Array:
        return self.shapes.cuts[self.row.astype(int), k]

    def _score(self, y: Array) -> tuple[Array, Array]:
        """The normal score of y, and its slope in y."""
        edges = self.shapes.edges
        k = np.searchsorted(edges[1:-1], y)
        low = self._cut(k)
        slope = (self._cut(k + 1) - low) / np.diff(edges)[k]
        return (low + slope * (y - edges[k]) - self.mu) / self.sigma, slope / self.sigma

    def _share_at(self, latent: Array) -> Array:
        edges = self.shapes.edges
        low, high = np.zeros(latent.shape, int), np.full(latent.shape, len(edges) - 1)
        for _ in range(int(np.ceil(np.log2(len(edges))))):
            middle = (low + high) // 2
            above = self._cut(middle) < latent
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        start = self._cut(low)
        within = np.clip((latent - start) / (self._cut(low + 1) - start), 0, 1)
        return (1 - within) * edges[low] + within * edges[low + 1]

    def log_density(self, y: Array) -> Array:
        z, slope = self._score(y)
        return np.select([y <= 0, y >= 1], [log_ndtr(z), log_ndtr(-z)], np.log(slope / np.sqrt(2 * np.pi)) - z**2 / 2)

    def prob_zero(self) -> Array:
        return ndtr((self._cut(0) - self.mu) / self.sigma)

    def prob_one(self) -> Array:
        return ndtr((self.mu - self._cut(-1)) / self.sigma)

    def interior_cdf(self, y: Array) -> Array:
        return ndtr(self._score(y)[0])

    def quantile_at(self, q: Array) -> Array:
        return self._share_at(self.mu + self.sigma * ndtri(q))

    def breakpoints(self) -> Array:
        return np.broadcast_to(logit(self.shapes.edges[1:-1]), (len(self), len(self.shapes.edges) - 2))

    def mean(self) -> Array:
        """In closed form: the integral of the normal CDF is ``z CDF(z) + pdf(z)``."""

        def mean(part: "Binned", _: Array) -> Array:
            z = (part.mu[:, None] - self.shapes.cuts[part.row.astype(int)]) / part.sigma[:, None]
            integral = z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            return np.clip(np.diff(integral) / np.diff(z) @ np.diff(self.shapes.edges), 0, 1)

        return self._by_block(mean, size=4096)

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self._share_at(mu + self.sigma * rng.standard_normal(mu.shape))
