"""What boosting needs before its first tree."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import cell_merging
from zoctn_gpb.engines.boosting.subsampled_objective import SubsampledObjective
from zoctn_gpb.engines.boosting.warm_start import WarmStart
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.estimation.period_fitter import PeriodFitter
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.neighbours import nearest
from zoctn_gpb.trees.growing import binned_dataset

FIRST_STEPS = 12  # of Newton's method
_LOOSE_SD = 0.5  # of the prior on the parameters that y leaves loose


class BoostingContext:
    """What every choice of tree options can share: the fit before any tree, neighbours and binned data."""

    def __init__(self, task: Task, held_out: TaskData | None = None, warm_start: WarmStart | None = None) -> None:
        self.task = task = cell_merging.merged(task)
        self.held_out, self.warm_start = held_out, warm_start
        self.weakly_identified = task.likelihood.weakly_identified(task.data.y)
        constant = np.ones((len(task.data.y), 1))
        self.period_fitter = None if task.data.period is None else PeriodFitter(task)
        known = None if warm_start is None else warm_start.at(0)[: 1 + len(task.likelihood.bounds)]
        start = maximum_likelihood.initial_values(task, constant, None, self.period_fitter, self.with_weak_prior, known)
        self.objective, self.effect, self.subsampled = (
            start.objective,
            start.effect,
            SubsampledObjective(start.objective),
        )
        if warm_start is None:
            self.x, self.mode = self.subsampled.begin(self.objective, start.x, FIRST_STEPS)
        else:
            self.x, self.mode = self._begin_from(warm_start)
        self.held_cells = None if held_out is None or held_out.points is None else find_cells(held_out.points)
        self._binned: dict[str, tuple[Any, Any]] = {}
        self._held_near: tuple[float, Array] | None = None

    def _begin_from(self, warm_start: WarmStart) -> tuple[Array, Mode | None]:
        """The neighbours are chosen once, for the kernel that the earlier run ended with."""
        objective, field, mode = self.objective, self.objective.field, None
        if field is not None:
            kernel = objective.layout.kernel
            objective.prior_mean[kernel] = warm_start.prior_mean[kernel]
            mode = field.new_mode(field.kernel(warm_start.last[kernel], float(np.median(field.options.smoothnesses))))
        return self.adopted(warm_start.at(0), mode)

    def adopted(self, x: Array, mode: Mode | None) -> tuple[Array, Mode | None]:
        """Another run's parameters within this one's bounds, and the mode with their kernel."""
        x = np.clip(x, self.objective.lower, self.objective.upper)
        return x, mode and replace(mode, kernel=self.objective.kernel(x, mode.kernel.smoothness))

    def with_weak_prior(self, objective: Objective) -> Objective:
        """Keep the latent scale from drifting away under the trees that have been grown on it."""
        return objective.with_prior(self.weakly_identified, np.zeros(len(self.task.likelihood.bounds)), _LOOSE_SD)

    def binned(self, extra: dict[str, Any]) -> tuple[Any, Any]:
        if (key := repr(extra)) not in self._binned:
            train = binned_dataset(self.task.data.X, self.task.categorical, extra)
            held = (
                None if self.held_out is None else binned_dataset(self.held_out.X, self.task.categorical, extra, train)
            )
            self._binned[key] = train, held
        return self._binned[key]

    def held_out_neighbours(self, mode: Mode) -> Array:
        """The training cells that are nearest to each held-out cell. They are chosen when the mode's own are."""
        field = self.objective.field
        assert field is not None and self.held_cells is not None
        if self._held_near is None or self._held_near[0] != mode.near_ratio:
            kernel = mode.kernel.with_ratio(mode.near_ratio)
            tree, new = cKDTree(kernel.scaled(field.cells)), kernel.scaled(self.held_cells[0])
            self._held_near = mode.near_ratio, nearest(tree, new, field.options.n_neighbors)
        return self._held_near[1]
