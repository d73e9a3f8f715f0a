"""The forecast of a model whose latent mean is a fixed part plus a GP."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.models.contract import LOANS_AT_ONCE, Forecast, Sampler


@dataclass(frozen=True)
class GPForecast:
    """The GP at some rows. `mean` and `variance` are by row."""

    posterior: Posterior
    cells: Array
    cell: Array  # of each row
    mean: Array
    variance: Array

    @classmethod
    def at(cls, posterior: Posterior, points: Array) -> "GPForecast":
        cells, cell = find_cells(points)
        mean, variance = posterior.predict(cells)
        return cls(posterior, cells, cell, mean[cell], variance[cell])


@dataclass(frozen=True)
class LatentForecast(Forecast):
    likelihood: Likelihood
    parameters: list[float | Array]  # the first may differ by row
    fixed: Array
    gp: GPForecast | None = None

    @property
    def mu(self) -> Array:
        return self.fixed if self.gp is None else self.fixed + self.gp.mean

    @property
    def variance(self) -> Array:
        """Of the latent mean."""
        return np.zeros(len(self.fixed)) if self.gp is None else self.gp.variance

    def conditional(self) -> Distribution:
        """With the GP at its mean."""
        return self.likelihood.distribution(self.mu, self.parameters)

    def distribution(self) -> Distribution:
        return self.likelihood.distribution(self.mu, self.parameters, None if self.gp is None else self.gp.variance)

    def sampler(self, joint: bool) -> Sampler:
        gp = self.gp if joint else None
        error = None if gp is None else gp.posterior.joint_error(gp.cells)
        given = self.distribution() if gp is None else self.conditional()
        pieces = [(part, given[part]) for part in blocks(len(given), LOANS_AT_ONCE)]

        def draw(rng: np.random.Generator, common: Array) -> Iterator[Array]:
            by_cell = common if error is None else error.draw(rng, len(common)) + common
            for part, own in pieces:
                shift = common if gp is None else by_cell.take(gp.cell[part], axis=1)
                yield own.draw_at(rng, own.mu + shift)

        return draw

    def shared_variance(self, weight: Array) -> float:
        if self.gp is None:
            return 0.0
        shares = np.bincount(self.gp.cell, weight) / weight.sum()
        return self.gp.posterior.joint_error(self.gp.cells).variance_of_sum(shares)

    def mean_given(self, shift: Callable[[Array], Array]) -> Array:
        return self.conditional().shifted(shift(np.sqrt(self.variance))).mean()
