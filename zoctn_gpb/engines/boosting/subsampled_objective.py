"""Estimate the parameters roughly on a subsample, which is enough between trees.

With a GP, the subsample has fewer neighbours for each cell, and in a large book only some of the cells, with all their
rows. The Vecchia approximation puts the cells in a random order and conditions each on earlier ones, so the first few
are a random sample that is complete in itself. Without a GP, the subsample is a random share of the rows.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation import maximum_likelihood, tolerances
from zoctn_gpb.engines.likelihood.laplace import LatentField, Mode
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.likelihood.row_terms import RowTerms

_MAX_NEIGHBOURS = 12  # A cell costs about the cube of its neighbours.


def _subsampled_field(field: LatentField, n_rows: int) -> LatentField:
    """Return the GP on as many of its first cells as hold a sample's worth of rows, and with fewer neighbours."""
    n_cells = len(field.cells)
    n_neighbours = field.options.n_neighbors
    if n_cells >= regimes.MIN_CELLS_TO_LIMIT_NEIGHBOURS:
        n_neighbours = min(n_neighbours, _MAX_NEIGHBOURS)
    n_wanted = int(
        np.clip(
            n_cells * regimes.ROWS_FOR_ESTIMATES_BETWEEN_TREES / n_rows,
            regimes.MIN_CELLS_FOR_ESTIMATES_BETWEEN_TREES,
            regimes.MAX_CELLS_FOR_ESTIMATES_BETWEEN_TREES,
        )
    )
    return field.first(min(n_cells, n_wanted), n_neighbours)


class SubsampledObjective:
    """A fixed subsample of an objective's rows and cells, on which the parameters are cheap to estimate.

    Its methods take the objective that it was made for, or a variant with other offsets, priors or columns. The modes
    that they take and return cover all cells.
    """

    def __init__(self, objective: Objective) -> None:
        """Choose the subsample on which the parameters are estimated between trees, once for all rounds.

        With a GP it is all rows of a random sample of the cells. Without one it is a random share of the rows.
        """
        row_terms = objective.row_terms
        n_rows = len(row_terms.y)
        self._whole_field = objective.field
        self._field: LatentField | None = None
        if self._whole_field is None:
            is_kept = np.random.default_rng(0).random(n_rows) < regimes.ROWS_FOR_ESTIMATES_BETWEEN_TREES / n_rows
        else:
            self._field = _subsampled_field(self._whole_field, n_rows)
            is_kept = self._whole_field.cell < len(self._field.cells)
        self._kept_rows = np.flatnonzero(is_kept)
        self._row_terms = (
            row_terms
            if is_kept.all()
            else RowTerms(row_terms.likelihood, row_terms.y[is_kept], row_terms.weight[is_kept])
        )
        self._tolerance = tolerances.rough_tolerance(len(self._kept_rows))

    def _on_subsample(self, objective: Objective) -> Objective:
        """Return the objective restricted to the subsample's rows and cells."""
        return objective.restricted(self._kept_rows, self._row_terms, self._field)

    def _mode_on_subsample(self, mode: Mode | None) -> Mode | None:
        """Return a mode of all cells, cut down to the subsample's cells and its number of neighbours."""
        if mode is None or self._field is None:
            return None
        n_cells = len(self._field.cells)
        neighbours = np.ascontiguousarray(mode.near[:n_cells, : self._field.options.n_neighbors])
        return replace(mode, values=mode.values[:n_cells], near=neighbours)

    def _mode_on_all_cells(self, subsample_mode: Mode | None, previous: Mode | None) -> Mode | None:
        """Return a mode of all cells that has the kernel and the values which were found on the subsample.

        The other cells keep their values in the `previous` mode, or get 0 if there is none. The previous neighbours
        are kept if they still suit the kernel.
        """
        if subsample_mode is None or self._whole_field is None:
            return None
        values = np.zeros(len(self._whole_field.cells)) if previous is None else previous.values.copy()
        values[: len(subsample_mode.values)] = subsample_mode.values
        if previous is not None:
            updated = replace(previous, kernel=subsample_mode.kernel, values=values)
            if self._whole_field.neighbours_hold(updated):
                return updated
        return self._whole_field.new_mode(subsample_mode.kernel, values)

    def first_estimate(self, objective: Objective, x: Array, max_steps: int) -> tuple[Array, Mode | None]:
        """Return a rough estimate of all parameters and the GP's mode, after at most `max_steps` Newton steps.

        `x` holds starting values for the coefficients and theta alone. Those of the kernel are searched for.
        """
        subsampled = self._on_subsample(objective)
        start = maximum_likelihood.first_point(subsampled, x)
        point, _ = maximum_likelihood.improve(subsampled, start, self._tolerance, max_steps)
        return point.x, self._mode_on_all_cells(point.mode, previous=None)

    def improve(self, objective: Objective, x: Array, mode: Mode | None, max_steps: int) -> tuple[Array, Mode | None]:
        """Return the parameters and the GP's mode after at most `max_steps` Newton steps from `x` and `mode`."""
        subsampled = self._on_subsample(objective)
        start = maximum_likelihood.restart(subsampled, x, self._mode_on_subsample(mode))
        point, _ = maximum_likelihood.improve(subsampled, start, self._tolerance, max_steps)
        return point.x, self._mode_on_all_cells(point.mode, previous=mode)
