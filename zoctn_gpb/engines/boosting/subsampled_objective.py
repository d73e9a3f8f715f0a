"""A cheap stand-in for an objective, for the estimates between trees, which need only be rough.

It has fewer neighbours for each cell, and in a large book only some of the cells, with all their rows. The cells are
in a random order and each is conditioned on earlier ones, so the first few are a sample that is complete in itself.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation import maximum_likelihood, tolerances
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.likelihood.row_terms import RowTerms

_ROWS = 40_000  # which give sigma to a third of a percent
_FEWEST_CELLS, _MOST_CELLS = 1500, 12_000
_NEIGHBOURS, _FROM_CELLS = 12, 300  # a cell costs about the cube of its neighbours. With few cells that is no matter


class SubsampledObjective:
    """Its methods take the objective that it was made for, or any variant of that."""

    def __init__(self, objective: Objective) -> None:
        self._whole, self._field, rows = objective.field, None, objective.rows
        n = len(rows.y)
        if self._whole is None:
            kept = np.random.default_rng(0).random(n) < _ROWS / n
        else:
            count, neighbours = len(self._whole.cells), self._whole.options.n_neighbors
            if count >= _FROM_CELLS:
                neighbours = min(neighbours, _NEIGHBOURS)
            count = min(count, int(np.clip(count * _ROWS / n, _FEWEST_CELLS, _MOST_CELLS)))
            self._field, kept = self._whole.first(count, neighbours), self._whole.cell < count
        self._some = np.flatnonzero(kept)
        self._rows = rows if kept.all() else RowTerms(rows.likelihood, rows.y[kept], rows.weight[kept])

    def _of(self, objective: Objective) -> Objective:
        return objective.restricted(self._some, self._rows, self._field)

    def _narrowed(self, mode: Mode | None) -> Mode | None:
        if mode is None or self._field is None:
            return None
        count, neighbours = len(self._field.cells), self._field.options.n_neighbors
        return replace(mode, values=mode.values[:count], near=np.ascontiguousarray(mode.near[:count, :neighbours]))

    def _widened(self, own: Mode | None, before: Mode | None) -> Mode | None:
        """A mode of all cells, with the sketch's kernel. The other cells' values stay as they were."""
        if own is None or self._whole is None:
            return None
        values = np.zeros(len(self._whole.cells)) if before is None else before.values.copy()
        values[: len(own.values)] = own.values
        if before is not None and self._whole.neighbours_hold(moved := replace(before, kernel=own.kernel)):
            return replace(moved, values=values)
        return self._whole.new_mode(own.kernel, values)

    def begin(self, objective: Objective, x: Array, most_steps: int) -> tuple[Array, Mode | None]:
        """The first estimate, from coefficients and theta alone."""
        small = self._of(objective)
        start = maximum_likelihood.first_point(small, x)
        point, _ = maximum_likelihood.improve(small, start, tolerances.rough_tolerance(len(self._some)), most_steps)
        return point.x, self._widened(point.mode, None)

    def improve(self, objective: Objective, x: Array, mode: Mode | None, most_steps: int) -> tuple[Array, Mode | None]:
        small = self._of(objective)
        start = maximum_likelihood.restart(small, x, self._narrowed(mode))
        point, _ = maximum_likelihood.improve(small, start, tolerances.rough_tolerance(len(self._some)), most_steps)
        return point.x, self._widened(point.mode, mode)
