"""Score an unfinished model on held-out rows, for early stopping."""

from functools import partial

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms
from zoctn_gpb.engines.task import TaskData

# `LogScore` fits the intercepts and the log spread by Newton's method, within these limits.
_MAX_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-4  # The search ends with a step that gains no more than this in mean log score.
_MAX_LEVEL_STEP = 0.5
_MAX_LOG_SPREAD_STEP = 0.3
_LOG_SPREAD_BOUNDS = (-9, 4)
_MIN_LEVEL_CURVATURE = 1e-3
_MIN_INTERIOR_SHARE = 0.1  # It bounds the curvature in the log spread from below.
# `SquaredError` interpolates E[Y] on a grid of the linear predictor.
_GRID_POINTS = 400
_GRID_MARGIN = 0.5  # The grid reaches this far beyond the rows, so that it serves for later rounds too.


def level_groups(data: TaskData) -> Array:
    """Return each row's group, numbered from 0, where the rows of a group share an intercept.

    Under a period effect each year is a group, if the years are large enough. Otherwise all rows are one group.
    """
    if data.period is not None:
        years, year_of_row = np.unique(np.floor(data.period), return_inverse=True)
        if len(year_of_row) >= regimes.MIN_ROWS_PER_YEARLY_INTERCEPT * len(years):
            return year_of_row
    return np.zeros(len(data.y), int)


class LogScore:
    """The mean negative log density of held-out rows, at the spread that suits them best. Lower is better.

    With `free_level`, an intercept is fitted to them as well: one for each year under a period effect, if the years
    are large enough, and otherwise one for all. The in-sample spread shrinks as trees overfit, and a period can lie
    high or low as a whole. Neither says anything about the next tree, so neither should decide when to stop.

    Attributes
    ----------
    total_weight : float
        The sum of the rows' weights, by which the scores of several folds are averaged.
    log_spread : array or None
        The log spread that the last call fitted, shaped like ``theta[:1]``. The next call starts from it.
    """

    def __init__(self, likelihood: Likelihood, data: TaskData, free_level: bool) -> None:
        """Prepare to score the held-out rows in `data` after each round, with their weights scaled to sum to 1.

        With `free_level`, each call fits a shift of the intercept to them: one for each year under a period effect, if
        the years are large enough, and otherwise one for all.
        """
        self._row_terms = RowTerms(likelihood, data.y, data.weight / data.weight.sum())
        is_interior = (data.y > 0) & (data.y < 1)
        self._interior_share = max(float(self._row_terms.weight @ is_interior), _MIN_INTERIOR_SHARE)
        self._free_level = free_level
        self._group = level_groups(data)
        self._group_shifts = np.zeros(self._group.max() + 1)
        self.total_weight = float(data.weight.sum())
        self.log_spread: Array | None = None

    @property
    def row_shifts(self) -> Array:
        """Return the shift of each row's linear predictor that the last call fitted. It is 0 without `free_level`."""
        return self._group_shifts[self._group]

    def _sums_by_group(self, eta: Array, theta: Array, block: slice, terms: Terms) -> Array:
        """Return the weighted sums of one block's terms, of shape (terms, groups).

        The terms are the log density, its first two derivatives in eta, and its derivative in the log spread if the
        likelihood has one.
        """
        group = self._group[block]
        derivatives = terms(eta[block] + self._group_shifts[group], theta)
        by_row = np.vstack([derivatives.logpdf, derivatives.d_mu, derivatives.d2_mu, derivatives.d_params[:1]])
        weighted = by_row * self._row_terms.weight[block]
        return np.array([np.bincount(group, term, len(self._group_shifts)) for term in weighted])

    def __call__(self, eta: Array, theta: Array) -> float:
        """Fit the spread and any intercepts by Newton's method, and return the score there.

        `eta` is the rows' linear predictor, of shape (rows,). `theta` holds the likelihood's unconstrained parameters,
        of which all but the first, the log spread, are held fixed.
        """
        log_spread = theta[:1] if self.log_spread is None else self.log_spread
        for _ in range(_MAX_NEWTON_STEPS):
            block_sums = self._row_terms.map(partial(self._sums_by_group, eta, np.r_[log_spread, theta[1:]]))
            sums = np.sum(block_sums, axis=0)
            log_density = sums[0].sum()

            level_gradient = sums[1]
            level_curvature = np.maximum(-sums[2], _MIN_LEVEL_CURVATURE)
            level_step = np.clip(level_gradient / level_curvature, -_MAX_LEVEL_STEP, _MAX_LEVEL_STEP) * self._free_level

            spread_gradient = sums[3:].sum(axis=1)
            spread_curvature = 2 * self._interior_share  # A normal observation's Fisher information on log sigma is 2.
            spread_step = np.clip(spread_gradient / spread_curvature, -_MAX_LOG_SPREAD_STEP, _MAX_LOG_SPREAD_STEP)

            expected_gain = (level_step @ level_gradient + spread_step @ spread_gradient) / 2
            self._group_shifts = self._group_shifts + level_step
            log_spread = np.clip(log_spread + spread_step, *_LOG_SPREAD_BOUNDS)
            if not expected_gain > _NEWTON_TOLERANCE:
                break
        self.log_spread = log_spread
        return -float(log_density + expected_gain)


class SquaredError:
    """The mean squared error of E[Y] on held-out rows, without the mean error that they all share.

    The score is needed after every tree, so E[Y] is interpolated in a table. `total_weight` is as in `LogScore`.
    """

    def __init__(self, likelihood: Likelihood, data: TaskData) -> None:
        """Keep the held-out rows to score after each round. The table of E[Y] is left for the first call to fill."""
        self._likelihood = likelihood
        self._data = data
        self.total_weight = float(data.weight.sum())
        self._tabulated_theta = b""
        self._grid = np.zeros(1)
        self._means = np.zeros(1)

    def _tabulate_means(self, eta: Array, theta: Array, gp_variance: float) -> None:
        """Compute E[Y] on a grid of the linear predictor that covers `eta`."""
        self._tabulated_theta = theta.tobytes()
        self._grid = np.linspace(eta.min() - _GRID_MARGIN, eta.max() + _GRID_MARGIN, _GRID_POINTS)
        offset, slope = self._likelihood.link(theta)
        latent_variance = np.full(_GRID_POINTS, gp_variance * slope**2) if gp_variance else None
        parameters = list(self._likelihood.natural(theta))
        self._means = self._likelihood.distribution(offset + slope * self._grid, parameters, latent_variance).mean()

    def __call__(self, eta: Array, theta: Array, gp_variance: float) -> float:
        """Return the score at the linear predictor `eta`, of shape (rows,), and the likelihood's parameters `theta`.

        `gp_variance` is the GP's mean predictive variance at the rows. It is read only when the table is rebuilt,
        which is when `theta` changes or `eta` leaves the grid.
        """
        if theta.tobytes() != self._tabulated_theta or eta.min() < self._grid[0] or eta.max() > self._grid[-1]:
            self._tabulate_means(eta, theta, gp_variance)
        errors = self._data.y - np.interp(eta, self._grid, self._means)
        errors -= np.average(errors, weights=self._data.weight)
        return float(np.average(errors**2, weights=self._data.weight))


Measure = LogScore | SquaredError  # A score on held-out rows that early stopping can minimise.
