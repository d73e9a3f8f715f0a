"""The Matern kernel, and the cells that it acts on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array

# At these, the Matern kernel is a polynomial times an exponential.
SMOOTHNESSES = (0.5, 1.5, 2.5)


@dataclass(frozen=True)
class Kernel:
    """One Matern covariance on the distance in which time and space are each divided by their range.

    For smoothness 1.5 it is ``variance (1 + u) exp(-u)``, with u = sqrt(3) times that distance.

    Attributes
    ----------
    variance : float
        The GP's prior variance at any point.
    space_range : float
        The length scale in space, in the unit of the coordinates.
    time_range : float or None
        The length scale in time. Without it, points are (x, y). With it, they are (time, x, y).
    smoothness : float
        Matern's nu, which is one of `SMOOTHNESSES`.
    """

    variance: float
    space_range: float
    time_range: float | None = None
    smoothness: float = 1.5

    @property
    def ratio(self) -> float:
        """The space range over the time range, or 1 without time. It alone decides which cells are nearest."""
        return self.space_range / (self.time_range or self.space_range)

    def with_ratio(self, ratio: float) -> "Kernel":
        """Return a kernel whose ranges have this ratio, for finding neighbours. A spatial kernel returns itself."""
        return self if self.time_range is None else replace(self, space_range=ratio, time_range=1.0)

    def scaled(self, points: Array) -> Array:
        """Return the points as (time, x, y), of shape (points, 3), in units in which their Euclidean distance is u.

        A spatial kernel sets the time to 0.
        """
        in_ranges = np.zeros((len(points), 3))
        for axis in (-2, -1):  # One column at a time is several times quicker than both at once.
            np.divide(points[:, axis], self.space_range, out=in_ranges[:, axis])
        if self.time_range is not None:
            np.divide(points[:, 0], self.time_range, out=in_ranges[:, 0])
        in_ranges *= np.sqrt(2 * self.smoothness)
        return in_ranges

    def scaled_for_neighbours(self, points: Array) -> Array:
        """Return the points as `scaled` does, but under ranges that are rounded to four significant digits.

        The periods before and after a cell are equally far from it, so rounding errors choose which is its neighbour.
        Under rounded ranges that choice is the same on every machine, though the estimates differ in their last digits.
        """
        time_range = self.time_range and float(f"{self.time_range:.4g}")
        return replace(self, space_range=float(f"{self.space_range:.4g}"), time_range=time_range).scaled(points)

    def params(self) -> dict[str, float]:
        """Return the parameters by name. A spatial kernel has no time range among them."""
        return {name: float(value) for name, value in vars(self).items() if value is not None}


def find_cells(points: Array) -> tuple[Array, Array]:
    """Return the distinct rows of `points`, sorted, and the position of each row among them.

    This is ``np.unique(points, axis=0, return_inverse=True)``. It hashes one column at a time, which is several times
    faster than sorting the rows.
    """
    cell_of_row = np.zeros(len(points), dtype=np.int64)
    for column in points.T:
        codes, distinct = pd.factorize(column, sort=True)
        cell_of_row = pd.factorize(cell_of_row * len(distinct) + codes, sort=True)[0]
    n_cells = cell_of_row.max(initial=-1) + 1
    cells = np.empty((n_cells, points.shape[1]))
    cells[cell_of_row] = points
    return cells, cell_of_row
