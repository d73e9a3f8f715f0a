"""Boosting under a likelihood and a GP: all of it that the two engines share.

A round is one tree, then the GP's mode given the trees. Between rounds the likelihood is replaced by
a quadratic with a fixed working response, which makes the mode two sparse products. The quadratic
and the parameters are renewed on thinning schedules, counted in the sum of the learning rates.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import estimate, trees
from zoctn_gpb.engines.holdout import LogScore, Measure
from zoctn_gpb.engines.laplace import Mode
from zoctn_gpb.engines.objective import Objective, Point
from zoctn_gpb.engines.task import Data, Fit, Task, TreeOptions
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.neighbours import nearest
from zoctn_gpb.gp.vecchia import Factor, condition

_FLOOR = 0.1  # of the typical curvature: keeps the working response near where rows sit beyond a boundary
# Priors on the parameters that y leaves loose. The last fit gets a tight one around the estimate before it: it would
# otherwise shrink the latent scale, which stretches the trees by more than held-out rows have approved.
_LOOSE_SD, _TIGHT_SD = 0.5, 0.05
_YOUNG = 2.0  # progress until which residuals show the trees' coarse steps, and say nothing of the interior's shape


@dataclass(frozen=True)
class Round:
    """All that is needed to go back to a round."""

    number: int
    n_trees: int
    sums: Array  # of the trees, on the training rows
    x: Array
    mode: Mode | None


class Groundwork:
    """What every choice of tree options can share: the fit before any tree, neighbours and binned data."""

    def __init__(self, task: Task, held_out: Data | None = None) -> None:
        self.task, self.held_out = task, held_out
        self.loose = task.likelihood.loose(task.data.y)
        self.objective, point = estimate.begin(task, np.ones((len(task.data.y), 1)), tether=self.tether)
        self.point = estimate.improve(self.objective, point, 1.0 + len(task.data.y) / 1e4, 12)[0]
        self.held_cells = None if held_out is None or held_out.points is None else find_cells(held_out.points)
        self._binned: dict[str, tuple[Any, Any]] = {}

    def tether(self, objective: Objective) -> Objective:
        """Keep the latent scale from drifting away under the trees that have been grown on it."""
        return objective.tethered(self.loose, np.zeros(len(self.task.likelihood.bounds)), _LOOSE_SD)

    def binned(self, extra: dict[str, Any]) -> tuple[Any, Any]:
        if (key := repr(extra)) not in self._binned:
            train = trees.binned(self.task.data.X, self.task.categorical, extra)
            held = None if self.held_out is None else trees.binned(self.held_out.X, self.task.categorical, extra, train)
            self._binned[key] = train, held
        return self._binned[key]


class Quadratic:
    """The likelihood near the current fit, as weighted least squares on a working response."""

    def __init__(self, groundwork: Groundwork, now: Round) -> None:
        objective = groundwork.objective.given(now.sums)
        rows, theta, eta = objective.rows, now.x[objective.theta], objective.eta(now.x, now.mode)
        floor = _FLOOR * rows.typical_curvature(eta, theta)
        _, gradient, self.curvature = rows.local(eta, theta, None, floor)
        self.response = eta + gradient / self.curvature - now.x[0]
        for_trees = self.curvature
        if groundwork.task.splits_weights:
            for_trees = for_trees * groundwork.task.data.weight / rows.weight
        self.unit = (for_trees / for_trees.mean()).astype(np.float32)
        self.field, self.held_variance = objective.field, 0.0
        if self.field is None or now.mode is None:
            return
        kernel, precision = now.mode.kernel, self.field.pool(self.curvature)
        self.factor = Factor(kernel, self.field.cells, precision, now.mode.near)
        if groundwork.held_cells is not None:
            cells, self._held_cell = groundwork.held_cells
            known, new = kernel.scaled(self.field.cells), kernel.scaled(cells)
            self._near = nearest(cKDTree(known), new, self.field.options.n_neighbors)
            self._weights, variance = condition(kernel, known, 1 / precision, new, np.zeros(len(new)), self._near)
            self.held_variance = float(variance[self._held_cell].mean())

    def pseudo(self, residual: Array) -> Array:
        assert self.field is not None
        return self.field.pool(self.curvature * residual) / self.factor.precision

    def on_held_out(self, pseudo: Array) -> Array:
        return np.einsum("ij,ij->i", self._weights, pseudo[self._near])[self._held_cell]


class Boosting(ABC):
    """One run. An engine supplies the next tree, and the estimation of the other parameters."""

    name: ClassVar[str]

    def __init__(self, groundwork: Groundwork, options: TreeOptions) -> None:
        self.groundwork, self.options, start = groundwork, options, groundwork.point
        self.now = Round(0, 0, np.zeros(len(groundwork.task.data.y)), start.x, start.mode)
        self.held_sums = np.zeros(0 if groundwork.held_out is None else len(groundwork.held_out.y))
        self._next_refit, self._next_quadratic = 0.6, 0.0
        self._renew()

    @abstractmethod
    def _grow(self) -> None:
        """Add a tree to `now` and to `held_sums`."""

    @abstractmethod
    def _settle(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        """The final estimate of the parameters given the trees, and whether it converged."""

    @abstractmethod
    def _trees(self, n_trees: int, factor: float) -> str:
        """The first trees as text, multiplied by `factor`."""

    def _refit(self) -> None:
        """Estimate the parameters as if the trees could be stretched, though they are not.

        Young trees explain only part of their signal. Taken as they are, `b` would squeeze the latent scale to
        fit them, and where few rows lie at a boundary it would never come back.
        """
        now, plain = self.now, self.groundwork.objective
        centred = now.sums - now.sums.mean()
        objective = Objective(plain.rows, np.column_stack([plain.design, centred]), None, plain.field)
        objective = self.groundwork.tether(objective).given(now.sums)
        if now.number * self.options.learning_rate < _YOUNG:
            objective = objective.tethered(self.groundwork.loose, now.x[plain.theta], _TIGHT_SD)
        start = estimate.restart(objective, np.insert(now.x, 1, 0.0), now.mode)
        point = estimate.improve(objective, start, 1.0 + len(now.sums) / 1e4, 4)[0]
        x, unexplained = np.delete(point.x, 1), np.mean((point.x[1] * centred) ** 2)
        theta = x[plain.theta]
        theta[:1] += np.log1p(unexplained * plain.rows.typical_curvature(x[0] + now.sums, theta)) / 2
        self.now = replace(now, x=np.clip(x, plain.lower, plain.upper), mode=point.mode)

    def _renew(self) -> None:
        progress = self.now.number * self.options.learning_rate + 1e-9
        if progress >= self._next_refit:
            self._refit()
            self._next_refit, self._next_quadratic = 3 * progress + 0.6, 0.0
        if progress >= self._next_quadratic:
            self.quadratic = Quadratic(self.groundwork, self.now)
            self._next_quadratic = progress + min(max(progress / 2, 0.09), 4.0)
            self._update_mode()

    def _update_mode(self) -> None:
        quadratic = self.quadratic
        self.residual = quadratic.response - self.now.sums
        if quadratic.field is not None and self.now.mode is not None:
            self._pseudo = quadratic.pseudo(self.residual)
            values = quadratic.factor.mode(self._pseudo)
            self.residual -= values[quadratic.field.cell]
            self.now = replace(self.now, mode=replace(self.now.mode, values=values))

    def step(self) -> None:
        self._renew()
        self._grow()
        self.now = replace(self.now, number=self.now.number + 1)
        self._update_mode()

    def held_out_score(self, measure: Measure) -> float:
        eta, theta = self.now.x[0] + self.held_sums, self.now.x[self.groundwork.objective.theta]
        if self.now.mode is not None:
            eta += self.quadratic.on_held_out(self._pseudo)
        if isinstance(measure, LogScore):
            return measure(eta, theta)
        return measure(eta, theta, self.quadratic.held_variance)

    def conclude(self, at: Round, spread: Array | None = None, *, final: bool = True) -> tuple[Objective, Point, bool]:
        """The parameters given the trees of a round and any offsets to log sigma, and whether they converged.

        The engine has its own say only on the `final` ones, which the user gets.
        """
        objective = self.groundwork.objective.given(at.sums, spread)
        objective = objective.tethered(self.groundwork.loose, at.x[objective.theta], _TIGHT_SD)
        settle = self._settle if final else estimate.settle
        return objective, *settle(objective, estimate.restart(objective, at.x, at.mode))

    def describe(self, at: Round, objective: Objective, point: Point, converged: bool) -> Fit:
        lost = estimate.run_off(objective, point.x)
        fit = estimate.describe(self.groundwork.task, objective, point, self.name, converged, lost)
        slope = objective.rows.likelihood.link(point.x[objective.theta])[1]
        return replace(fit, trees=self._trees(at.n_trees, slope))
