"""A distribution of any shape, given by its CDF at the edges of some bins of y.

The CDF is held as in an ordered probit model, by cut points of a normal latent variable. So a GP or a period effect can
shift and widen it like any other forecast.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, logit, ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions._compiled import fill_normal_partial_means
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.tobit import widened_sigma

# The rows whose means are computed at once, which bounds the memory.
_ROWS_PER_MEAN_BLOCK = 2048


@dataclass(frozen=True)
class CutPoints:
    """The shape of each row's distribution, as the latent values at which Y passes the bins' edges.

    Attributes
    ----------
    edges : array of shape (edges,)
        Values of y, which rise from 0 to 1.
    cuts : array of shape (rows, edges)
        The latent value at each edge. They rise strictly along a row.
    """

    edges: Array
    cuts: Array

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> "Binned":
        """Return the forecast of every row, as `Likelihood.distribution` does. `parameters` is [sigma]."""
        return Binned(mu, widened_sigma(parameters[0], variance), np.arange(len(self.cuts)), self)


class Binned(Distribution):
    """A normal latent variable, mapped to Y by straight lines between a row's cut points. Beyond them Y is 0 or 1.

    Parameters
    ----------
    mu, sigma : array_like
        The mean and the standard deviation of the latent variable.
    row : array_like
        For each distribution, its row in ``shapes.cuts``. Slicing and broadcasting act on this, and share the table.
    shapes : CutPoints
        The edges and the table of cut points.
    """

    parameter_names = ("sigma", "row")
    positive = ("sigma",)
    sigma: Array
    row: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, row: ArrayLike, shapes: CutPoints) -> None:
        super().__init__(mu, sigma, row)
        self.shapes = shapes

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        raise TypeError("A histogram has no derivatives to fit by.")

    def _cut(self, edge: Array | int) -> Array:
        """Return each row's cut point at the edge with this position, which may differ by row."""
        return self.shapes.cuts[self.row.astype(int), edge]

    def _z_score(self, y: Array) -> tuple[Array, Array]:
        """Return the standardised latent value behind `y`, and its derivative in y."""
        edges = self.shapes.edges
        lower_edge = np.searchsorted(edges[1:-1], y)
        lower_cut = self._cut(lower_edge)
        slope = (self._cut(lower_edge + 1) - lower_cut) / np.diff(edges)[lower_edge]
        return (lower_cut + slope * (y - edges[lower_edge]) - self.mu) / self.sigma, slope / self.sigma

    def _y_from_latent(self, latent: Array) -> Array:
        """Return y for values of the latent variable, by a binary search of each row's cut points and interpolation."""
        edges = self.shapes.edges
        lower_edge = np.zeros(latent.shape, int)
        upper_edge = np.full(latent.shape, len(edges) - 1)
        for _ in range(int(np.ceil(np.log2(len(edges))))):
            middle = (lower_edge + upper_edge) // 2
            is_above = self._cut(middle) < latent
            lower_edge = np.where(is_above, middle, lower_edge)
            upper_edge = np.where(is_above, upper_edge, middle)
        lower_cut = self._cut(lower_edge)
        fraction = np.clip((latent - lower_cut) / (self._cut(lower_edge + 1) - lower_cut), 0, 1)
        return (1 - fraction) * edges[lower_edge] + fraction * edges[lower_edge + 1]

    def log_density(self, y: Array) -> Array:
        """Return the log of the normal tail at 0 and at 1, and between them of the normal density times dz / dy."""
        z, dz_dy = self._z_score(y)
        interior_log_density = np.log(dz_dy / np.sqrt(2 * np.pi)) - z**2 / 2
        return np.select([y <= 0, y >= 1], [log_ndtr(z), log_ndtr(-z)], interior_log_density)

    def prob_zero(self) -> Array:
        return ndtr((self._cut(0) - self.mu) / self.sigma)

    def prob_one(self) -> Array:
        return ndtr((self.mu - self._cut(-1)) / self.sigma)

    def interior_cdf(self, y: Array) -> Array:
        return ndtr(self._z_score(y)[0])

    def quantile_at(self, q: Array) -> Array:
        return self._y_from_latent(self.mu + self.sigma * ndtri(q))

    def breakpoints(self) -> Array:
        """Return the logits of the inner edges for every row, since the CDF has its kinks there."""
        inner_edges = self.shapes.edges[1:-1]
        return np.broadcast_to(logit(inner_edges), (len(self), len(inner_edges)))

    def mean(self) -> Array:
        """Return E[Y] in closed form, as the sum over the bins of the width times the average of P(Y > y).

        Within a bin, P(Y > y) is the normal CDF of a z that is linear in y, and its integral is ``z CDF(z) + pdf(z)``.
        """

        def mean_of_block(block: "Binned", _: Array) -> Array:
            z = (block.mu[:, None] - self.shapes.cuts[block.row.astype(int)]) / block.sigma[:, None]
            integral = np.empty(z.shape)
            fill_normal_partial_means(z.ravel(), integral.ravel())
            average_survival = np.diff(integral) / np.diff(z)
            return np.clip(average_survival @ np.diff(self.shapes.edges), 0, 1)

        return self._by_block(mean_of_block, block_size=_ROWS_PER_MEAN_BLOCK)

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self.at_scores(mu, rng.standard_normal(mu.shape))

    def at_scores(self, mu: Array, scores: Array) -> Array:
        return self._y_from_latent(mu + self.sigma * scores)
