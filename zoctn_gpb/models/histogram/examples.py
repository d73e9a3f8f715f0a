"""The training loans as the forest and the networks learn from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from zoctn_gpb._typing import Array
from zoctn_gpb.models.histogram.bins import LossBins

# It takes ranks for all the examples, which need not be their own, and returns histograms of shape (loans, bins).
OutOfFold = Callable[[Array], Array]


@dataclass(frozen=True)
class Examples:
    """Ranked loans and their losses.

    Attributes
    ----------
    ranks : ndarray of shape (loans, inputs)
    n_distinct : ndarray of shape (inputs,)
        The number of distinct values in each column of `ranks`, among all training loans. A blank counts as one.
    y, weight : ndarray of shape (loans,)
    recent_weight : ndarray of shape (loans,)
        The weights, lowered for the loans of earlier periods. The forest uses these. The networks scored
        no better with them, and use `weight`, as the period effect does.
    bins : LossBins
    group : ndarray of shape (loans,), or None
        Loans with the same number stay in one fold.
    """

    ranks: Array
    n_distinct: Array
    y: Array
    weight: Array
    recent_weight: Array
    bins: LossBins
    group: Array | None = None

    def take(self, rows: Array) -> Self:
        """Return some of the loans, by mask or by position."""
        by_loan = ("ranks", "y", "weight", "recent_weight")
        group = None if self.group is None else self.group[rows]
        return replace(self, group=group, **{name: getattr(self, name)[rows] for name in by_loan})
