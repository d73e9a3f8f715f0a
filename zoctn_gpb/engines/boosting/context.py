"""Prepare what boosting needs before its first tree."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import cell_merging
from zoctn_gpb.engines.boosting.subsampled_objective import SubsampledObjective
from zoctn_gpb.engines.boosting.warm_start import WarmStart
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.estimation.effects import EffectFitter
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.gp.neighbours import nearest
from zoctn_gpb.trees.growing import binned_dataset

MAX_ROUGH_NEWTON_STEPS = 12  # For a rough estimate of the parameters, before the first tree or after the last.
_WEAK_PRIOR_SD = 0.5  # The width of the prior on the entries of theta that y identifies only weakly.


class BoostingContext:
    """What all runs on the same rows share, whatever their tree options.

    Creating it fits the model without trees, or takes that fit from `warm_start`. The binned data and the neighbours
    of the held-out cells are computed on demand and kept.

    Attributes
    ----------
    task : Task
        The training rows. In a book with very many places, those that lie close together are merged.
    held_out : TaskData or None
        The rows on which a run can be scored after each round.
    held_out_cells : tuple or None
        With a GP, the distinct points of the held-out rows, and each row's position among them.
    weakly_identified : tuple of int
        The entries of theta that this y identifies only weakly.
    effect_fitter : EffectFitter or None
        The fitter of any period effect and random intercepts.
    objective, subsampled : Objective, SubsampledObjective
        The log-likelihood of everything but the trees, and its cheap stand-in.
    initial_x, initial_mode, initial_effect
        The parameters, the GP's mode and the period effect before the first tree.
    """

    def __init__(self, task: Task, held_out: TaskData | None = None, warm_start: WarmStart | None = None) -> None:
        """Merge nearby places, build the objective, and fit the model without trees, from which every run starts.

        With a `warm_start`, that fit is taken from the early stopping run and not estimated again.
        """
        task = cell_merging.merged(task)
        self.task = task
        self.held_out = held_out
        self.warm_start = warm_start
        self.weakly_identified = task.likelihood.weakly_identified(task.data.y)
        design = np.ones((len(task.data.y), 1))
        self.effect_fitter = EffectFitter.of(task, design)

        intercept_and_theta = None
        if warm_start is not None:
            intercept_and_theta = warm_start.x_at(0)[: 1 + len(task.likelihood.bounds)]
        scale_design = None
        start = maximum_likelihood.initial_values(
            task, design, scale_design, self.effect_fitter, self.with_weak_prior, intercept_and_theta
        )
        self.objective = start.objective
        self.initial_effect = start.effect
        self.subsampled = SubsampledObjective(start.objective)
        if warm_start is None:
            x, mode = self.subsampled.first_estimate(self.objective, start.x, MAX_ROUGH_NEWTON_STEPS)
        else:
            x, mode = self._start_from(warm_start)
        self.initial_x = x
        self.initial_mode = mode

        self.held_out_cells = None if held_out is None or held_out.points is None else find_cells(held_out.points)
        self._datasets: dict[str, tuple[Any, Any]] = {}
        self._neighbours_by_ratio: dict[float, Array] = {}  # It holds the latest choice alone.

    def _start_from(self, warm_start: WarmStart) -> tuple[Array, Mode | None]:
        """Return a warm start's first parameters and a GP mode of zeros, and take over its prior on the kernel.

        The Vecchia neighbours are chosen once, for the kernel that the earlier run ended with.
        """
        field = self.objective.field
        mode = None
        if field is not None:
            kernel_entries = self.objective.layout.kernel
            self.objective.prior_mean[kernel_entries] = warm_start.prior_mean[kernel_entries]
            smoothness = float(np.median(field.options.smoothnesses))
            mode = field.new_mode(field.kernel(warm_start.final_x[kernel_entries], smoothness))
        return self.adopt_parameters(warm_start.x_at(0), mode)

    def adopt_parameters(self, x: Array, mode: Mode | None) -> tuple[Array, Mode | None]:
        """Return another run's parameters `x` clipped to this objective's bounds, and `mode` with their kernel.

        This lets the fit on all rows use the early stopping run's estimates, though its own bounds differ a little.
        """
        x = np.clip(x, self.objective.lower, self.objective.upper)
        if mode is None:
            return x, None
        return x, replace(mode, kernel=self.objective.kernel(x, mode.kernel.smoothness))

    def with_weak_prior(self, objective: Objective) -> Objective:
        """Return the objective with a normal prior around 0 on the weakly identified entries of theta.

        The prior keeps the latent scale from drifting away under the trees that have been grown on it.
        """
        prior_mean = np.zeros(len(self.task.likelihood.bounds))
        return objective.with_prior(self.weakly_identified, prior_mean, _WEAK_PRIOR_SD)

    def binned_datasets(self, extra_params: dict[str, Any]) -> tuple[Any, Any]:
        """Return LightGBM's datasets of the training rows and of the held-out rows, or None in place of the second.

        They are built once for each set of the user's LightGBM parameters, since those can change the bins.
        """
        key = repr(extra_params)
        if key not in self._datasets:
            training = binned_dataset(self.task.data.X, self.task.categorical, extra_params)
            held_out = None
            if self.held_out is not None:
                held_out = binned_dataset(self.held_out.X, self.task.categorical, extra_params, reference=training)
            self._datasets[key] = training, held_out
        return self._datasets[key]

    def held_out_neighbours(self, mode: Mode) -> Array:
        """Return the training cells that are nearest to each held-out cell, of shape (held-out cells, neighbours).

        Distance depends on the ratio of the kernel's ranges. The ratio is the one for which the neighbours in `mode`
        were chosen, so the search is repeated only when those change.

        The GP is kriged from these neighbours to score the held-out rows after each round.
        """
        field = self.objective.field
        assert field is not None and self.held_out_cells is not None
        ratio = mode.near_ratio
        if ratio not in self._neighbours_by_ratio:
            kernel = mode.kernel.with_ratio(ratio)
            search_tree = cKDTree(kernel.scaled(field.cells))
            targets = kernel.scaled(self.held_out_cells[0])
            self._neighbours_by_ratio = {ratio: nearest(search_tree, targets, field.options.n_neighbors)}
        return self._neighbours_by_ratio[ratio]
