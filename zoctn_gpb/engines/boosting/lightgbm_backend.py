"""The custom engine: LightGBM grows each tree from the gradient and the weights of the IRLS working response."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import _compiled
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.loop import Boosting
from zoctn_gpb.engines.estimation import maximum_likelihood, tolerances
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import TreeOptions
from zoctn_gpb.trees.growing import TreeGrower
from zoctn_gpb.trees.text import count_trees, joined_trees, multiplied_trees

_MAX_GP_STEP_RATIO = 10  # Allowing for the GP makes the line search's step at most this many times as long.


class CustomBoosting(Boosting):
    """A run of boosting whose trees LightGBM grows, and whose parameters this package estimates."""

    name = "custom"

    def __init__(self, context: BoostingContext, options: TreeOptions) -> None:
        """Start a run, and set up LightGBM to grow its trees on the context's binned rows, after any reused trees."""
        super().__init__(context, options)
        training, held_out = context.binned_datasets(options.extra)
        params = {"learning_rate": options.learning_rate, **options.params, **options.extra}
        self._grower = TreeGrower(training, params, held_out)
        self._tree_factors: list[float] = []  # What each of LightGBM's trees is multiplied by: 1 without a line search.
        self._gradient = np.empty(len(self.residual), np.float32)
        self._reused_trees = None if context.warm_start is None else context.warm_start.reused_trees

    def _grow_tree(self) -> None:
        """Fit a tree to the residuals by weighted least squares, and add it to `current` and to `held_out_sums`.

        The weights, which are LightGBM's Hessians, have a mean of 1, so that `lambda_l2` counts rows whatever sigma is.
        """
        weight = self.working.tree_weight
        centre = 0.0
        if self.context.task.splits_weights:  # Otherwise the trees and the GP would pull the intercept different ways.
            centre = np.average(self.residual, weights=weight)
        _compiled.fill_gradients(self.residual, centre, weight, self._gradient)
        grower_sums_before = self._grower.sums
        if not self._grower.grow(self._gradient, weight):
            return

        sums = self._grower.sums  # The first are on the training rows, and any second on the held-out rows.
        factor = 1.0
        if self.options.line_search:
            new_tree = [after - before for after, before in zip(sums, grower_sums_before)]
            factor = self._line_search(new_tree[0]) * self.options.learning_rate
            previous_sums = (self.current.tree_sums, self.held_out_sums)
            sums = [previous + factor * values for previous, values in zip(previous_sums, new_tree)]
        elif self._reused_trees is not None:
            sums = [sums[0] + self._reused_trees.sums]
        # Two trees can be new here: LightGBM keeps an empty first tree if its first round finds no split.
        self._tree_factors += [factor] * (len(self._grower) - len(self._tree_factors))
        self.current = replace(self.current, n_trees=len(self._tree_factors), tree_sums=sums[0])
        if len(sums) > 1:
            self.held_out_sums = sums[1]

    def _line_search(self, tree_values: Array) -> float:
        """Return the multiple of a tree, at least 0, that minimises the weighted least squares of the residuals.

        `tree_values` has shape (rows,). The GP's mode will move to offset part of the tree. That lowers the curvature
        along the tree, and so makes the best step longer.
        """
        working = self.working
        weighted_tree = working.curvature * tree_values
        curvature = weighted_tree @ tree_values
        if working.field is not None:
            cell_sums = working.field.sum_by_cell(weighted_tree)
            absorbed_by_gp = cell_sums @ working.factor.covariance_times(cell_sums)
            curvature = max(curvature - absorbed_by_gp, curvature / _MAX_GP_STEP_RATIO)
        if not curvature > 0:
            return 0.0
        return max(float(weighted_tree @ self.residual / curvature), 0.0)

    def _final_estimate(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        """Return the maximum likelihood estimate of the parameters given the trees, and whether it converged."""
        slack = tolerances.final_slack(len(self.residual))
        return maximum_likelihood.final_estimate(objective, start, slack)

    def trees_as_text(self, n_trees: int, factor: float) -> str:
        """Return any reused trees and the first `n_trees` grown here, times `factor`, in LightGBM's text format."""
        factors = [factor * tree_factor for tree_factor in self._tree_factors[:n_trees]]
        grown = multiplied_trees(self._grower.text(), factors)
        if self._reused_trees is None:
            return grown
        reused = self._reused_trees.trees
        return joined_trees(multiplied_trees(reused, [factor] * count_trees(reused)), grown)
