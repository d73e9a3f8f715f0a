"""The forecast of a model whose latent mean is a fixed part, and perhaps a GP and a period effect."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.distributions.binned import Shapes
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.models.contract import ConditionalSampler, Forecast, Sampler, SystematicDraws
from zoctn_gpb.models.period_effect import PeriodForecast


@dataclass(frozen=True)
class GPForecast:
    """The GP at some rows. `mean` and `variance` are by row."""

    posterior: Posterior
    cells: Array
    cell: Array  # of each row
    mean: Array
    variance: Array
    kriged: sparse.csr_array | None = None  # by cell: other columns of the training cells, carried as the mean is

    @classmethod
    def at(cls, posterior: Posterior, points: Array, also: sparse.csr_array | None = None) -> "GPForecast":
        cells, cell = find_cells(points)
        mean, variance, kriged = posterior.predict_with(cells, also)
        return cls(posterior, cells, cell, mean[cell], variance[cell], kriged)


@dataclass(frozen=True)
class LatentForecast(Forecast):
    likelihood: Likelihood | Shapes
    parameters: list[float | Array]  # the first may differ by row
    fixed: Array
    gp: GPForecast | None = None
    period: PeriodForecast | None = None

    @cached_property
    def mu(self) -> Array:
        return sum((part.mean for part in (self.gp, self.period) if part is not None), self.fixed)

    @cached_property
    def _of_period(self) -> Array:
        return np.zeros(len(self.fixed)) if self.period is None else self.period.variance()

    @property
    def variance(self) -> Array:
        """Of the latent mean."""
        return self._of_period if self.gp is None else self._of_period + self.gp.variance

    def conditional(self) -> Distribution:
        """With the GP and the period effect at their means."""
        return self.likelihood.distribution(self.mu, self.parameters)

    def distribution(self) -> Distribution:
        is_known = self.gp is None and self.period is None
        return self.likelihood.distribution(self.mu, self.parameters, None if is_known else self.variance)

    def sampler(self, joint: bool) -> Sampler:
        gp, period = (self.gp, self.period) if joint else (None, None)
        error = None if gp is None else gp.posterior.joint_error(gp.cells)
        given = self.conditional() if joint else self.distribution()
        of_book = None if period is None else period.loading_of_mean(np.ones(len(given)))

        def begin(rng: np.random.Generator, shared: SystematicDraws) -> ConditionalSampler:
            by_cell = shared.shift if error is None else error.draw(rng, len(shared)) + shared.shift
            if period is not None and of_book is not None:
                errors = period.joint.errors(rng, of_book, shared.cycle)
                if period.returned is not None:
                    by_cell -= (period.returned @ errors.T).T

            def draw(rows: slice | Array) -> Array:
                own, shift = given[rows], by_cell
                if gp is not None and isinstance(rows, slice):
                    shift = by_cell.take(gp.cell[rows], axis=1)
                elif gp is not None:
                    shift = np.take_along_axis(by_cell, gp.cell[rows], 1)
                if period is not None:
                    shift = shift + period.at_rows(errors, rows)
                return own.draw_at(rng, own.mu + shift)

            return draw

        return begin

    def shared_variance(self, weight: Array) -> float:
        variance = 0.0
        if self.gp is not None:
            shares = np.bincount(self.gp.cell, weight) / weight.sum()
            variance += self.gp.posterior.joint_error(self.gp.cells).variance_of_sum(shares)
        if self.period is not None:
            loading = self.period.loading_of_mean(weight)
            variance += float(loading @ self.period.joint.covariance @ loading)
        return variance

    def mean_given(self, shift: Callable[[Array], Array], level: float) -> Array:
        variance = self.variance
        if self.period is not None:
            variance = variance + self._of_period * (self.period.tail_factors(level) ** 2 - 1)
        return self.conditional().shifted(shift(np.sqrt(variance))).mean()
