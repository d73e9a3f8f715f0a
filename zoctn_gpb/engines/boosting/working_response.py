"""The likelihood near the current fit, as weighted least squares on a working response."""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import _compiled
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.gp.vecchia import Factor, condition

_FLOOR = 0.1  # of the typical curvature: keeps the working response near where rows sit beyond a boundary
# The GP's factor is kept while the logs of the cells' precisions have moved less than this: on average, and at most.
_USUAL_MOVE, _LARGEST_MOVE = 0.05, 0.6
_WORTH_KEEPING = 1000  # cells


class WorkingResponse:
    """A row's weight is its `curvature`. Its `response` is where a Newton step would take it, less the level.

    `unit` is its weight for the trees, with a mean of 1. `before` is the run's last quadratic.
    """

    factor: Factor
    kriging: tuple[Array, Array, Array] | None = None  # the held-out cells' neighbours and weights, and each row's cell

    def __init__(
        self, context: BoostingContext, offset: Array, x: Array, mode: Mode | None, before: "WorkingResponse | None"
    ) -> None:
        objective = context.objective.with_offsets(offset)
        rows, theta, eta = objective.rows, x[objective.layout.theta], objective.linear_predictor(x, mode)
        floor = _FLOOR * rows.typical_curvature(eta, theta)
        _, gradient, self.curvature = rows.gradient_and_curvature(eta, theta, None, floor)
        for_trees = self.curvature
        if context.task.splits_weights:
            for_trees = for_trees * context.task.data.weight / rows.weight
        self.field, self.held_variance = objective.field, 0.0
        if self.field is not None and mode is not None:
            precision = self.field.sum_by_cell(self.curvature)
            if before is not None and before.serves(mode, precision):
                self.factor, self.kriging, self.held_variance = before.factor, before.kriging, before.held_variance
                stale = (self.factor.precision / precision)[self.field.cell]  # which changes the steps, not their end
                self.curvature, for_trees = self.curvature * stale, for_trees * stale
            else:
                self._factorise(context, mode, precision)
        self.response = eta + gradient / self.curvature - x[INTERCEPT]
        self.unit = (for_trees / for_trees.mean()).astype(np.float32)

    def _factorise(self, context: BoostingContext, mode: Mode, precision: Array) -> None:
        assert self.field is not None
        self.factor = Factor(mode.kernel, self.field.cells, precision, mode.near)
        if context.held_cells is not None:
            (cells, cell), near = context.held_cells, context.held_out_neighbours(mode)
            known, new = mode.kernel.scaled(self.field.cells), mode.kernel.scaled(cells)
            weights, variance = condition(mode.kernel, known, 1 / precision, new, np.zeros(len(new)), near)
            self.kriging, self.held_variance = (near, weights, cell), float(variance[cell].mean())

    def serves(self, mode: Mode, precision: Array) -> bool:
        """Whether its factor is near enough to the one for this kernel and these precisions."""
        if len(precision) < _WORTH_KEEPING or mode.kernel != self.factor.kernel:
            return False
        moves = np.abs(np.log(precision / self.factor.precision))
        return bool(moves.mean() < _USUAL_MOVE and moves.max() < _LARGEST_MOVE)

    def pseudo(self, offset: Array) -> Array:
        """Each cell's pseudo-observation: the weighted mean of its rows' residuals from the trees."""
        assert self.field is not None
        pooled = _compiled.pooled_residuals(
            self.response, offset, self.curvature, self.field.cell, len(self.field.cells)
        )
        return pooled / self.factor.precision

    def fill_residuals(self, offset: Array, gp: Array, out: Array) -> None:
        assert self.field is not None
        _compiled.residuals(self.response, offset, gp, self.field.cell, out)

    def on_held_out(self, pseudo: Array) -> Array:
        """The GP's mean at the held-out rows."""
        assert self.kriging is not None
        near, weights, cell = self.kriging
        return np.einsum("ij,ij->i", weights, pseudo[near])[cell]
