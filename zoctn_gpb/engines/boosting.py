"""Boosting under a likelihood and a GP: all of it that the two engines share.

The paper alternates a tree with a full estimate of everything else. Here a round is one tree, and then only the GP's
mode given the trees. For that, the likelihood is replaced by a `Quadratic`: weighted least squares on a working
response, as in a generalised linear model. The mode is then two sparse products. `schedule` says when the quadratic,
and the parameters under it, are renewed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import estimate, schedule, trees
from zoctn_gpb.engines.holdout import LogScore, Measure
from zoctn_gpb.engines.laplace import Mode
from zoctn_gpb.engines.layout import LEVEL
from zoctn_gpb.engines.levels import Effect, Levels, Local, outdated
from zoctn_gpb.engines.objective import Objective, Point
from zoctn_gpb.engines.sketch import Sketch
from zoctn_gpb.engines.task import Data, Fit, Task, TreeOptions
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.neighbours import nearest
from zoctn_gpb.gp.vecchia import Factor, condition

_FLOOR = 0.1  # of the typical curvature: keeps the working response near where rows sit beyond a boundary
# Priors on the parameters that y leaves loose. The last fit gets a tight one around the estimate before it: it would
# otherwise shrink the latent scale, which stretches the trees by more than held-out rows have approved.
_LOOSE_SD, _TIGHT_SD = 0.5, 0.05
_FIRST_STEPS, _REFIT_STEPS = 12, 4  # of Newton's method: before any tree, and from the last estimate
_STRETCH = LEVEL + 1  # the position in x, during a refit, of the trees' coefficient


@dataclass(frozen=True)
class Round:
    """All that is needed to go back to a round."""

    number: int
    n_trees: int
    sums: Array  # of the trees, on the training rows
    x: Array  # all the other parameters, as `layout` orders them
    mode: Mode | None
    effect: Effect | None = None  # of the periods
    baseline: Array | None = None

    @property
    def offset(self) -> Array:
        offset = self.sums if self.baseline is None else self.sums + self.baseline
        return offset if self.effect is None else offset + self.effect.rows


class Groundwork:
    """What every choice of tree options can share: the fit before any tree, neighbours and binned data."""

    def __init__(self, task: Task, held_out: Data | None = None) -> None:
        self.task, self.held_out = task, held_out
        self.loose = task.likelihood.loose(task.data.y)
        constant = np.ones((len(task.data.y), 1))
        self.levels = None if task.data.period is None else Levels(task)
        start = estimate.outset(task, constant, None, self.levels, self.tether)
        self.objective, self.effect, self.sketch = start.objective, start.effect, Sketch(start.objective)
        self.x, self.mode = self.sketch.begin(self.objective, start.x, _FIRST_STEPS)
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
    """The likelihood near the current fit, as weighted least squares on a working response.

    A row's weight is its `curvature`. Its `response` is where a Newton step would take it, less the level. `unit` is
    its weight for the trees, with a mean of 1.
    """

    def __init__(self, groundwork: Groundwork, now: Round) -> None:
        objective = groundwork.objective.given(now.offset)
        rows, theta = objective.rows, now.x[objective.at.theta]
        eta = objective.eta(now.x, now.mode)
        floor = _FLOOR * rows.typical_curvature(eta, theta)
        _, gradient, self.curvature = rows.local(eta, theta, None, floor)
        self.response = eta + gradient / self.curvature - now.x[LEVEL]
        for_trees = self.curvature
        if groundwork.task.splits_weights:
            for_trees = for_trees * groundwork.task.data.weight / rows.weight
        self.unit = (for_trees / for_trees.mean()).astype(np.float32)
        self.field, self.held_variance = objective.field, 0.0
        if self.field is None or now.mode is None:
            return
        kernel, precision = now.mode.kernel, self.field.pool(self.curvature)
        self.factor = Factor(kernel, self.field.cells, precision, now.mode.near)
        if groundwork.held_cells is not None:  # the kriging weights hold for as long as the quadratic does
            cells, self._held_cell = groundwork.held_cells
            known, new = kernel.scaled(self.field.cells), kernel.scaled(cells)
            self._near = nearest(cKDTree(known), new, self.field.options.n_neighbors)
            self._weights, variance = condition(kernel, known, 1 / precision, new, np.zeros(len(new)), self._near)
            self.held_variance = float(variance[self._held_cell].mean())

    def pseudo(self, residual: Array) -> Array:
        """Each cell's pseudo-observation: the weighted mean of its rows' residuals from the trees."""
        assert self.field is not None
        return self.field.pool(self.curvature * residual) / self.factor.precision

    def on_held_out(self, pseudo: Array) -> Array:
        """The GP's mean at the held-out rows."""
        return np.einsum("ij,ij->i", self._weights, pseudo[self._near])[self._held_cell]


class Boosting(ABC):
    """One run. An engine supplies the next tree, and the estimation of the other parameters."""

    name: ClassVar[str]

    def __init__(self, groundwork: Groundwork, options: TreeOptions) -> None:
        self.groundwork, self.options = groundwork, options
        data = groundwork.task.data
        self.now = Round(0, 0, np.zeros(len(data.y)), groundwork.x, groundwork.mode, groundwork.effect, data.baseline)
        self.held_sums = np.zeros(0 if groundwork.held_out is None else len(groundwork.held_out.y))
        self._held_effect: Array | float = 0.0
        self._schedule = schedule.Schedule(options.learning_rate)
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
        centred_trees = now.sums - now.sums.mean()
        stretchy = Objective(plain.rows, np.column_stack([plain.design, centred_trees]), None, plain.field)
        stretchy = self.groundwork.tether(stretchy).given(now.offset)
        if self._schedule.progress(now.number) < schedule.YOUNG:
            stretchy = stretchy.tethered(self.groundwork.loose, now.x[plain.at.theta], _TIGHT_SD)
        stretched, mode = self.groundwork.sketch.improve(
            stretchy, np.insert(now.x, _STRETCH, 0.0), now.mode, _REFIT_STEPS
        )

        # The stretch is dropped again, so the variance that it explained goes back into the noise.
        x = np.delete(stretched, _STRETCH)
        if plain.rows.likelihood.bounds:  # a quasi-likelihood has no spread
            unexplained = np.mean((stretched[_STRETCH] * centred_trees) ** 2)
            noise_precision = plain.rows.typical_curvature(x[LEVEL] + now.sums, x[plain.at.theta])
            x[plain.at.log_spread] += np.log1p(unexplained * noise_precision) / 2
        self.now = replace(now, x=np.clip(x, plain.lower, plain.upper), mode=mode, effect=outdated(now.effect))

    def _renew(self) -> None:
        if self._schedule.refit_is_due(self.now.number):
            self._refit()
        if self._schedule.quadratic_is_due(self.now.number):
            self.quadratic = Quadratic(self.groundwork, self.now)
            self._update_mode()
            self._update_effect()

    def _update_effect(self) -> None:
        """Fit the period effect to what the trees leave, and then the GP again."""
        levels, held_out, now, quadratic = self.groundwork.levels, self.groundwork.held_out, self.now, self.quadratic
        if levels is None or now.effect is None:
            return
        local = Local(quadratic.curvature * self.residual, quadratic.curvature)
        if quadratic.field is not None and now.mode is not None:
            local = replace(local, cell=quadratic.field.cell, factor=quadratic.factor, gp=now.mode.values)
        effect = levels.step(now.effect, local)
        self.now = replace(now, effect=effect)
        if held_out is not None:
            self._held_effect = levels.on(held_out, effect)
        self._update_mode()

    def _update_mode(self) -> None:
        """Fit the GP to what the trees leave. What both leave is the `residual`, for the next tree."""
        quadratic = self.quadratic
        self.residual = quadratic.response - self.now.offset
        if quadratic.field is not None and self.now.mode is not None:
            self._pseudo = quadratic.pseudo(self.residual)
            values = quadratic.factor.mode(self._pseudo)
            self.residual -= values[quadratic.field.cell]
            self.now = replace(self.now, mode=replace(self.now.mode, values=values))

    def step(self) -> None:
        """One round."""
        self._renew()
        self._grow()
        self.now = replace(self.now, number=self.now.number + 1)
        self._update_mode()

    def held_out_score(self, measure: Measure) -> float:
        eta = self.now.x[LEVEL] + self.held_sums + self._held_effect
        theta = self.now.x[self.groundwork.objective.at.theta]
        if (held_out := self.groundwork.held_out) is not None and held_out.baseline is not None:
            eta += held_out.baseline
        if self.now.mode is not None:
            eta += self.quadratic.on_held_out(self._pseudo)
        if isinstance(measure, LogScore):
            return measure(eta, theta)
        return measure(eta, theta, self.quadratic.held_variance)

    def conclude(self, at: Round, spread: Array | None = None, *, final: bool = True) -> tuple[Objective, Point, bool]:
        """The parameters given the trees of a round and any offsets to log sigma, and whether they converged.

        Only the `final` ones, which the user gets, are settled by the engine and on all rows.
        """
        objective = self.groundwork.objective.given(at.offset, spread)
        objective = objective.tethered(self.groundwork.loose, at.x[objective.at.theta], _TIGHT_SD)
        if final:
            return objective, *self._settle(objective, estimate.restart(objective, at.x, at.mode))
        x, mode = self.groundwork.sketch.improve(objective, at.x, at.mode, _FIRST_STEPS)
        point = objective.value_only(x, mode)
        return objective, point if np.isfinite(point.value) else estimate.restart(objective, x, mode), True

    def describe(self, at: Round, objective: Objective, point: Point, converged: bool) -> Fit:
        lost = estimate.run_off(objective, point.x)
        fit = estimate.describe(self.groundwork.task, objective, point, self.name, converged, lost)
        slope = objective.rows.likelihood.link(point.x[objective.at.theta])[1]
        return replace(fit, trees=self._trees(at.n_trees, slope))
