"""Approximate the likelihood near the current fit by weighted least squares on a working response.

This is one step of iteratively reweighted least squares (IRLS), as in a generalised linear model (Nelder and
Wedderburn, 1972). Under it the GP's mode is linear in the residuals, and so is cheap to update after every tree.
"""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import _compiled
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.gp.vecchia import VecchiaFactor, condition

# A row's curvature is at least this share of the typical one. That keeps the working response near the current fit
# where rows sit beyond a boundary.
_MIN_CURVATURE_SHARE = 0.1


@dataclass(frozen=True)
class _Kriging:
    """How the GP's mean at the held-out rows follows from the training cells' pseudo-observations."""

    neighbours: Array  # The nearest training cells, of shape (held-out cells, neighbours).
    weights: Array  # The kriging weights on those, of the same shape.
    cell_of_row: Array  # Each held-out row's cell.


class WorkingResponse:
    """The IRLS working response and weights at one fit, with the GP's Vecchia factor under those weights.

    The fit is given by each row's `offset` (the trees, any baseline and the period effect), the parameters `x` and the
    GP's `mode`.

    Attributes
    ----------
    response : array of shape (rows,)
        Where a Newton step would take each row's linear predictor, less the intercept.
    curvature : array of shape (rows,)
        The IRLS weights: minus the second derivative of each row's weighted log density, with a floor.
    tree_weight : array of shape (rows,)
        The weights that the trees are grown with, in single precision and scaled to a mean of 1.
    field : LatentField or None
        The GP's cells, if there is a GP.
    factor : VecchiaFactor
        The Vecchia factor of the cells' pseudo-observations. It is set only with a GP.
    held_out_variance : float
        The GP's mean predictive variance at the held-out rows, or 0.
    """

    factor: VecchiaFactor

    def __init__(self, context: BoostingContext, offset: Array, x: Array, mode: Mode | None) -> None:
        """Compute the IRLS weights and working response at the current fit, to which the next trees are fitted.

        With a GP, the Vecchia factor is computed for those weights too. `offset` is each row's linear predictor
        without the intercept and the GP.
        """
        objective = context.objective.with_offsets(offset)
        row_terms = objective.row_terms
        theta = x[objective.layout.theta]
        eta = objective.linear_predictor(x, mode)
        min_curvature = _MIN_CURVATURE_SHARE * row_terms.typical_curvature(eta, theta)
        _, gradient, self.curvature = row_terms.gradient_and_curvature(eta, theta, None, min_curvature)
        tree_weight = self.curvature
        if context.task.splits_weights:  # The GP weighs the rows as evidence, and the trees by their amounts.
            tree_weight = tree_weight * context.task.data.weight / row_terms.weight

        self.field = objective.field
        self.held_out_variance = 0.0
        self.kriging: _Kriging | None = None
        if self.field is not None and mode is not None:
            self._factorise(context, mode, self.field.sum_by_cell(self.curvature))
        self.response = eta + gradient / self.curvature - x[INTERCEPT]
        self.tree_weight = (tree_weight / tree_weight.mean()).astype(np.float32)

    def _factorise(self, context: BoostingContext, mode: Mode, precision: Array) -> None:
        """Compute the Vecchia factor for the cells' precisions, and the kriging weights of any held-out cells."""
        assert self.field is not None
        self.factor = VecchiaFactor(mode.kernel, self.field.cells, precision, mode.near)
        if context.held_out_cells is None:
            return
        held_out_cells, cell_of_row = context.held_out_cells
        neighbours = context.held_out_neighbours(mode)
        training_points = mode.kernel.scaled(self.field.cells)
        targets = mode.kernel.scaled(held_out_cells)
        target_noise = np.zeros(len(targets))
        weights, variance = condition(mode.kernel, training_points, 1 / precision, targets, target_noise, neighbours)
        self.kriging = _Kriging(neighbours, weights, cell_of_row)
        self.held_out_variance = float(variance[cell_of_row].mean())

    def pseudo_observations(self, offset: Array) -> Array:
        """Return each cell's weighted mean of ``response - offset``, which is what the GP is fitted to."""
        assert self.field is not None
        n_cells = len(self.field.cells)
        sums = _compiled.residual_sums_by_cell(self.response, offset, self.curvature, self.field.cell, n_cells)
        return sums / self.factor.precision

    def fill_residuals(self, offset: Array, gp_values: Array, out: Array) -> None:
        """Fill `out` with each row's working response less its offset and the GP's value in its cell."""
        assert self.field is not None
        _compiled.fill_residuals(self.response, offset, gp_values, self.field.cell, out)

    def held_out_gp_mean(self, pseudo_observations: Array) -> Array:
        """Return the GP's mean at each held-out row, by kriging from the training cells' pseudo-observations."""
        assert self.kriging is not None
        cell_means = np.einsum("ij,ij->i", self.kriging.weights, pseudo_observations[self.kriging.neighbours])
        return cell_means[self.kriging.cell_of_row]
