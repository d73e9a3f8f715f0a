"""The forecast of a model whose latent mean is a fixed part, and perhaps a GP and a period effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.distributions.binned import CutPoints
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.models.contract import ConditionalSampler, Forecast, GroupScores, Sampler, SystematicDraws
from zoctn_gpb.models.latent.random_effects import LevelForecast
from zoctn_gpb.models.period_effect import PeriodForecast


@dataclass(frozen=True)
class GPForecast:
    """The GP's posterior at some loans.

    Attributes
    ----------
    posterior : Posterior
    cells : ndarray of shape (cells, coordinates)
        The loans' distinct points.
    cell : ndarray of shape (loans,)
        Each loan's row in `cells`.
    mean, variance : ndarray of shape (loans,)
    kriged : sparse array of shape (cells, columns), or None
        Further columns of values at the training cells, interpolated to `cells` with the same weights as the mean.
    """

    posterior: Posterior
    cells: Array
    cell: Array
    mean: Array
    variance: Array
    kriged: sparse.csr_array | None = None

    @classmethod
    def at(cls, posterior: Posterior, points: Array, to_krige: sparse.csr_array | None = None) -> "GPForecast":
        """Predict the GP at the loans' points. `to_krige` has a row for each training cell, and gives `kriged`."""
        cells, cell = find_cells(points)
        mean, variance, kriged = posterior.predict_with(cells, to_krige)
        return cls(posterior, cells, cell, mean[cell], variance[cell], kriged)

    def repeated(self, n_copies: int) -> "GPForecast":
        """Return the forecast of so many copies of the loans, one copy after another."""
        cell, mean, variance = (np.tile(by_loan, n_copies) for by_loan in (self.cell, self.mean, self.variance))
        return replace(self, cell=cell, mean=mean, variance=variance)


def _at_loans(by_unit: Array, unit: Array, rows: slice | Array) -> Array:
    """Return draws by cell or by level, of shape (draws, units), at the loans in `rows`. `unit` has each loan's."""
    return by_unit.take(unit[rows], axis=1) if isinstance(rows, slice) else np.take_along_axis(by_unit, unit[rows], 1)


class _LatentSampler:
    """A `Sampler` that draws the errors of the GP and the other effects, and then loans given those errors.

    `distribution` is each loan's, given that all errors are 0. An effect that is not given is not drawn.
    """

    def __init__(
        self,
        distribution: Distribution,
        gp: GPForecast | None,
        period: PeriodForecast | None,
        levels: tuple[LevelForecast, ...] = (),
    ) -> None:
        """Prepare what a simulation's draws share: the GP's joint error, and the book's period loading."""
        self._distribution = distribution
        self._gp = gp
        self._period = period
        self._levels = levels
        self._gp_error = None if gp is None else gp.posterior.joint_error(gp.cells)
        # The shared cycle sets the period effect's error in this direction, which is its mean over the book.
        self._book_loading = None if period is None else period.mean_loading(np.ones(len(distribution)))

    def __call__(self, rng: np.random.Generator, shared: SystematicDraws) -> ConditionalSampler:
        """Draw the errors of the GP and the period effect for the whole book, and return a sampler given them."""
        cell_shifts = shared.shift
        if self._gp_error is not None:
            cell_shifts = self._gp_error.draw(rng, len(shared)) + shared.shift
        period_errors = None
        if self._period is not None and self._book_loading is not None:
            period_errors = self._period.joint.errors(rng, self._book_loading, shared.cycle)
            if self._period.gp_loadings is not None:  # The GP offsets part of the period effect's error.
                cell_shifts -= (self._period.gp_loadings @ period_errors.T).T
        level_errors = [effect.draw_errors(rng, len(shared)) for effect in self._levels]
        return partial(self._draw_loans, rng, cell_shifts, period_errors, level_errors, shared.group_scores(rng))

    def _draw_loans(
        self,
        rng: np.random.Generator,
        cell_shifts: Array,
        period_errors: Array | None,
        level_errors: list[Array],
        group_scores: GroupScores | None,
        rows: slice | Array,
    ) -> Array:
        """Draw the LGDs of the loans in `rows`, of shape (draws, loans), with their latent means moved by the errors.

        `cell_shifts` is the shock plus the GP's error, of shape (draws, cells), or (draws, 1) without a GP.
        `period_errors` has draws of the error in the period effect's joint vector, and `level_errors` those of each
        random effect.
        """
        distribution = self._distribution[rows]
        shift = cell_shifts if self._gp is None else _at_loans(cell_shifts, self._gp.cell, rows)
        if self._period is not None and period_errors is not None:
            shift = shift + self._period.errors_at_loans(period_errors, rows)
        for effect, errors in zip(self._levels, level_errors):
            shift = shift + _at_loans(errors, effect.level, rows) * effect.loading[rows]
        if group_scores is not None:
            return distribution.at_scores(distribution.mu + shift, group_scores(rows))
        return distribution.draw_at(rng, distribution.mu + shift)


@dataclass(frozen=True)
class LatentForecast(Forecast):
    """A forecast in which each loan's LGD follows a likelihood around an uncertain latent mean.

    Attributes
    ----------
    likelihood : Likelihood or CutPoints
        What turns latent means and `parameters` into distributions.
    parameters : list
        The likelihood's parameters. The first may be an array with a value for each loan.
    fixed : ndarray of shape (loans,)
        The part of the latent mean that is taken as known: the intercept, and the trees or the linear terms.
    gp, period : optional
        The posteriors of the GP and the period effect at the loans.
    levels : tuple of LevelForecast
        Those of the random effects.
    """

    likelihood: Likelihood | CutPoints
    parameters: list[float | Array]
    fixed: Array
    gp: GPForecast | None = None
    period: PeriodForecast | None = None
    levels: tuple[LevelForecast, ...] = ()

    @cached_property
    def mu(self) -> Array:
        """Each loan's latent mean, with the GP and the other effects at their posterior means."""
        return sum((effect.mean for effect in (self.gp, self.period, *self.levels) if effect is not None), self.fixed)

    @cached_property
    def _period_variance(self) -> Array:
        """The variance that any period effect adds to each loan's latent mean."""
        return np.zeros(len(self.fixed)) if self.period is None else self.period.variance()

    @property
    def variance(self) -> Array:
        """The posterior variance of each loan's latent mean."""
        return sum((effect.variance for effect in (self.gp, *self.levels) if effect is not None), self._period_variance)

    def conditional(self) -> Distribution:
        """Return each loan's distribution given that the GP and the period effect are at their posterior means."""
        return self.likelihood.distribution(self.mu, self.parameters)

    def distribution(self) -> Distribution:
        """Return each loan's distribution, averaged over a normal posterior of its latent mean."""
        is_mean_known = self.gp is None and self.period is None and not self.levels
        return self.likelihood.distribution(self.mu, self.parameters, None if is_mean_known else self.variance)

    def sampler(self, joint: bool) -> Sampler:
        """Return a sampler. If `joint`, all loans share each draw of the GP and the period effect."""
        if joint:
            return _LatentSampler(self.conditional(), self.gp, self.period, self.levels)
        return _LatentSampler(self.distribution(), gp=None, period=None)

    def shared_variance(self, weight: Array) -> float:
        """Return the variance that the GP and the period effect give to the weighted mean of the latent means."""
        variance = sum((effect.variance_of_mean(weight) for effect in self.levels), 0.0)
        if self.gp is not None:
            cell_weights = np.bincount(self.gp.cell, weight) / weight.sum()
            variance += self.gp.posterior.joint_error(self.gp.cells).variance_of_sum(cell_weights)
        if self.period is not None:
            loading = self.period.mean_loading(weight)
            variance += float(loading @ self.period.joint.covariance @ loading)
        return variance

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        """Return each loan's expected LGD with its latent mean moved by `shift` of its standard deviation.

        The period effect's posterior is not normal. So its variance is first scaled to that of a normal variable with
        the same `probability` quantile.
        """
        variance = self.variance
        if self.period is not None:
            variance = variance + self._period_variance * (self.period.tail_factors(probability) ** 2 - 1)
        return self.conditional().shifted(shift(np.sqrt(variance))).mean()


@dataclass(frozen=True)
class IndependentForecast(Forecast):
    """A forecast without a systematic part, in which each loan has its `marginal` distribution."""

    marginal: Distribution

    def distribution(self) -> Distribution:
        return self.marginal

    def sampler(self, joint: bool) -> Sampler:
        return _LatentSampler(self.marginal, gp=None, period=None)

    def shared_variance(self, weight: Array) -> float:
        return 0.0

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        return self.marginal.shifted(shift(np.zeros(len(self.marginal)))).mean()
