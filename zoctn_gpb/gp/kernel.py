"""The Matern kernel, and the cells that it acts on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array

SMOOTHNESSES = (0.5, 1.5, 2.5)


@dataclass(frozen=True)
class Kernel:
    """One Matern covariance on the distance in which time and space are each divided by their range.

    For smoothness 1.5 it is ``variance (1 + u) exp(-u)``, with u = sqrt(3) times that distance.
    Without `time_range`, points are (x, y); with it, (time, x, y).
    """

    variance: float
    space_range: float
    time_range: float | None = None
    smoothness: float = 1.5

    @property
    def ratio(self) -> float:
        """Of the two ranges. It alone decides which cells are one another's nearest."""
        return self.space_range / (self.time_range or self.space_range)

    def with_ratio(self, ratio: float) -> "Kernel":
        return self if self.time_range is None else replace(self, space_range=ratio, time_range=1.0)

    def scaled(self, points: Array) -> Array:
        """Points as (time, x, y), in units in which their Euclidean distance is u."""
        out = np.zeros((len(points), 3))
        out[:, 1:] = points[:, -2:] / self.space_range
        if self.time_range is not None:
            out[:, 0] = points[:, 0] / self.time_range
        return out * np.sqrt(2 * self.smoothness)

    def params(self) -> dict[str, float]:
        return {name: float(value) for name, value in vars(self).items() if value is not None}


def find_cells(points: Array) -> tuple[Array, Array]:
    """The distinct points, sorted, and the position of each row's point among them."""
    cell = np.zeros(len(points), dtype=np.int64)
    for column in points.T:  # hashing is several times faster than sorting the rows
        codes, distinct = pd.factorize(column, sort=True)
        cell = pd.factorize(cell * len(distinct) + codes, sort=True)[0]
    cells = np.empty((cell.max(initial=-1) + 1, points.shape[1]))
    cells[cell] = points
    return cells, cell
