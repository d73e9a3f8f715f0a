"""The custom engine: the likelihood's gradient and Hessian as a LightGBM objective."""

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


class CustomBoosting(Boosting):
    name = "custom"

    def __init__(self, context: BoostingContext, options: TreeOptions) -> None:
        super().__init__(context, options)
        train, held_out = context.binned(options.extra)
        params = {"learning_rate": options.learning_rate, **options.params, **options.extra}
        self._grower = TreeGrower(train, params, held_out)
        self._factors: list[float] = []
        self._gradient = np.empty(len(self.residual), np.float32)
        self._head = None if context.warm_start is None else context.warm_start.head

    def _grow(self) -> None:
        """Hessians are scaled to a mean of 1, so that `lambda_l2` counts rows whatever sigma is."""
        unit, before = self.quadratic.unit, self._grower.sums
        centre = 0.0
        if self.context.task.splits_weights:  # else the trees and the GP would each pull the level their own way
            centre = np.average(self.residual, weights=unit)
        _compiled.gradients(self.residual, centre, unit, self._gradient)
        if not self._grower.grow(self._gradient, unit):
            return
        sums, factor = self._grower.sums, 1.0
        if self.options.line_search:
            factor = self._best_multiple(sums[0] - before[0]) * self.options.learning_rate
            sums = [own + factor * (new - old) for own, new, old in zip((self.now.sums, self.held_sums), sums, before)]
        elif self._head is not None:
            sums = [sums[0] + self._head.sums]
        # LightGBM keeps an empty first tree where its first round finds no split.
        self._factors += [factor] * (len(self._grower) - len(self._factors))
        self.now = replace(self.now, n_trees=len(self._factors), sums=sums[0])
        if len(sums) > 1:
            self.held_sums = sums[1]

    def _best_multiple(self, tree: Array) -> float:
        """The exact line search, allowing for the part of the tree that the GP would give back."""
        quadratic = self.quadratic
        weighted = quadratic.curvature * tree
        bend = full = weighted @ tree
        if quadratic.field is not None:
            pooled = quadratic.field.sum_by_cell(weighted)
            bend = max(full - pooled @ quadratic.factor.covariance_times(pooled), full / 10)
        return max(float(weighted @ self.residual / bend), 0.0) if bend > 0 else 0.0

    def _settle(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        return maximum_likelihood.final_estimate(objective, start, tolerances.final_slack(len(self.residual)))

    def text(self, n_trees: int, factor: float) -> str:
        own = multiplied_trees(self._grower.text(), [factor * own for own in self._factors[:n_trees]])
        if self._head is None:
            return own
        return joined_trees(multiplied_trees(self._head.trees, [factor] * count_trees(self._head.trees)), own)
