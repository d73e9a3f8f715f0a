"""What a scorecard's three stages are fitted to. Each is a logit of a share, which may lie between 0 and 1."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array

_MIN_WEIGHT = 1e-12


@dataclass(frozen=True)
class Outcomes:
    """Each stage's outcomes. The first two arrays have the shape (stages, loans), and the others (loans,).

    Attributes
    ----------
    target
        Whether the loan cured; whether it was wholly lost; and its loss. For an open loan these are expectations.
    weight
        The loan's weight, times its chance of reaching the stage.
    lgd
        Its loss, or its expected loss.
    count
        The number of loans that the row stands for.
    group
        Rows with the same number share a fate. It is None if all are independent.
    """

    target: Array
    weight: Array
    lgd: Array
    count: Array
    group: Array | None

    @classmethod
    def of(cls, shares: Array, weight: Array, count: Array, group: Array | None) -> "Outcomes":
        """Return the outcomes of loans whose `shares` are P(Y = 0), P(Y = 1) and E[Y], of shape (3, loans)."""
        cure, total_loss, lgd = shares
        any_loss = 1 - cure
        partial_loss = np.maximum(any_loss - total_loss, 0)
        reaches_stage = np.array([np.ones(len(lgd)), any_loss, partial_loss])
        target = np.array([cure, total_loss, lgd - total_loss]) / np.maximum(reaches_stage, _MIN_WEIGHT)
        return cls(np.clip(target, 0, 1), weight * reaches_stage, lgd, count, group)

    def take(self, rows: Array | slice) -> "Outcomes":
        group = None if self.group is None else self.group[rows]
        return Outcomes(self.target[:, rows], self.weight[:, rows], self.lgd[rows], self.count[rows], group)

    def variance_of_sum(self, values: Array) -> float:
        """Estimate the variance of the sum of `values` with mean 0, one for each row, allowing for groups or counts."""
        if self.group is not None:
            return float(np.sum(np.bincount(self.group, values) ** 2))
        return float(np.sum(values**2 / self.count))


def shares_of_losses(y: Array) -> Array:
    """Return the `shares` of known losses, as `Outcomes.of` takes them."""
    return np.array([y == 0, y == 1, y], float)
