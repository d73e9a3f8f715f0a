"""The warm start: what the early stopping run hands on to the final run on all rows.

The two runs differ by the held-out rows alone. In a book of some size those hardly move the parameters, so the final
run takes the parameters over and estimates them only at its end. In a large book it takes over most of the trees too.
"""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import TaskData

_MAX_HELD_SHARE_TO_REUSE_PARAMETERS = 0.25
_MAX_HELD_SHARE_TO_REUSE_TREES = 0.11
_MAX_REUSED_TREE_SHARE = 0.85  # The other trees are grown again, and learn what only the held-out rows show.


@dataclass(frozen=True)
class ReusedTrees:
    """The first trees of the early stopping run, from which the final run goes on."""

    rounds: int  # The number of rounds that grew them.
    trees: str  # They are in LightGBM's text format.
    sums: Array  # Their sum on each row of the whole book, held out or not.


@dataclass(frozen=True)
class WarmStart:
    """The parameters of the early stopping run, and perhaps its first trees. Each array is laid out like `x`."""

    x_by_round: dict[int, Array]  # Each estimate of the parameters, by the round from which it held.
    final_x: Array  # The estimate given the trees of the best round.
    prior_mean: Array  # The mean of that run's prior on the parameters.
    reused_trees: ReusedTrees | None = None

    def x_at(self, round_number: int) -> Array:
        """Return the parameters that the early stopping run was using in a given round."""
        last_refit = max(refit for refit in self.x_by_round if refit <= round_number)
        return self.x_by_round[last_refit]


def can_reuse_parameters(is_held: Array) -> bool:
    """Return whether the book is large enough, and the held-out rows few enough, to take the parameters over."""
    is_large = len(is_held) >= regimes.MIN_ROWS_TO_REUSE_PARAMETERS
    return is_large and bool(is_held.mean() <= _MAX_HELD_SHARE_TO_REUSE_PARAMETERS)


def can_reuse_trees(data: TaskData, is_held: Array) -> bool:
    """Return whether the final run may take over trees that were grown without the rows that `is_held` marks.

    The book must be large and those rows few. And no feature may be missing in held-out rows alone, since trees that
    never met a missing value would take it for 0.
    """
    if len(is_held) < regimes.MIN_ROWS_TO_REUSE_TREES or is_held.mean() > _MAX_HELD_SHARE_TO_REUSE_TREES:
        return False
    missing_by_feature = (np.isnan(column) for column in data.X.T)
    return not any(is_missing.any() and not is_missing[~is_held].any() for is_missing in missing_by_feature)


def max_reused_rounds(best_round: int) -> int:
    """Return the most rounds that the final run may take over, if it is to end at `best_round`."""
    return int(_MAX_REUSED_TREE_SHARE * best_round)
