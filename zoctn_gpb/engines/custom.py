"""The custom engine: the likelihood's gradient and Hessian as a LightGBM objective."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import estimate, trees
from zoctn_gpb.engines.boosting import Boosting, Groundwork
from zoctn_gpb.engines.objective import Objective, Point
from zoctn_gpb.engines.task import TreeOptions


class CustomBoosting(Boosting):
    name = "custom"

    def __init__(self, groundwork: Groundwork, options: TreeOptions) -> None:
        super().__init__(groundwork, options)
        train, held_out = groundwork.binned(options.extra)
        params = {"learning_rate": options.learning_rate, **options.params, **options.extra}
        self._grower = trees.Grower(train, params, held_out)
        self._factors: list[float] = []

    def _grow(self) -> None:
        """Hessians are scaled to a mean of 1, so that `lambda_l2` counts rows whatever sigma is."""
        unit, before = self.quadratic.unit, self._grower.sums
        residual = self.residual
        if self.groundwork.task.splits_weights:  # else the trees and the GP would each pull the level their own way
            residual = residual - np.average(residual, weights=unit)
        gradient = np.multiply(residual, unit, dtype=np.float32, casting="same_kind")
        if not self._grower.grow(np.negative(gradient, out=gradient), unit):
            return
        sums, factor = self._grower.sums, 1.0
        if self.options.line_search:
            factor = self._best_multiple(sums[0] - before[0]) * self.options.learning_rate
            sums = [own + factor * (new - old) for own, new, old in zip((self.now.sums, self.held_sums), sums, before)]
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
            pooled = quadratic.field.pool(weighted)
            bend = max(full - pooled @ quadratic.factor.covariance_times(pooled), full / 10)
        return max(float(weighted @ self.residual / bend), 0.0) if bend > 0 else 0.0

    def _settle(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        return estimate.settle(objective, start)

    def _trees(self, n_trees: int, factor: float) -> str:
        return trees.scaled(self._grower.text(), [factor * own for own in self._factors[:n_trees]])
