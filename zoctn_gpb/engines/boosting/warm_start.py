"""What the run that chose the number of trees hands on to the run on all rows.

The two differ by the held-out rows alone. In a book of some size those hardly move the parameters, so the second run
takes them over and estimates them only at its end. In a large book it takes over most of the trees too.
"""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import TaskData

_ROWS_FOR_PARAMETERS, _HELD_FOR_PARAMETERS = 5000, 0.25  # the fewest rows, and the largest share that was held out
_ROWS_FOR_TREES, _HELD_FOR_TREES = 200_000, 0.11
_TREES_KEPT = 0.85  # at most. The others are grown again, and learn what only the held-out rows show


@dataclass(frozen=True)
class ReusedTrees:
    """The first trees of a run, as text, with their sums on all rows."""

    rounds: int
    trees: str
    sums: Array


@dataclass(frozen=True)
class WarmStart:
    """Parameters are vectors x, as `layout` orders them."""

    estimates: dict[int, Array]  # by the round from which each held
    last: Array  # given the trees of the best round
    prior_mean: Array  # of the prior
    head: ReusedTrees | None = None

    def at(self, number: int) -> Array:
        return self.estimates[max(own for own in self.estimates if own <= number)]


def can_reuse_parameters(held: Array) -> bool:
    return len(held) >= _ROWS_FOR_PARAMETERS and bool(held.mean() <= _HELD_FOR_PARAMETERS)


def can_reuse_trees(data: TaskData, held: Array) -> bool:
    """Not where only held-out rows have a blank in some feature: trees that never met one would take it for 0."""
    if len(held) < _ROWS_FOR_TREES or held.mean() > _HELD_FOR_TREES:
        return False
    blanks = (np.isnan(column) for column in data.X.T)
    return not any(own.any() and not own[~held].any() for own in blanks)


def rounds_to_keep(best: int) -> int:
    return int(_TREES_KEPT * best)
