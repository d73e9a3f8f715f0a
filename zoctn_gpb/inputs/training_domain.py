"""Where and when the training loans were, and whether new ones are there too."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from zoctn_gpb._typing import Array
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.geometry import Geometry

_FAR = 2.0  # times the widest gap between training sites, leaving out the loneliest hundredth of them
_MUCH_NEARER = 0.05  # the share of the distance that a guess at a mistake must leave, to be believed
_FAR_IN_TIME, _DECADES = 5.0, 30.0  # spans of the training data; and at least this many years, where time is in years
_MISTAKES: dict[str, Callable[[Array], Array]] = {
    "seem to be swapped": lambda places: places[:, ::-1],
    "seem to be 1,000 times too large, as metres are for kilometres": lambda places: places / 1000,
    "seem to be 1,000 times too small, as kilometres are for metres": lambda places: places * 1000,
    "seem to be a million times too large": lambda places: places / 1e6,
    "seem to be in radians": np.degrees,
    "seem to have lost or gained the first one's sign": lambda places: places * [-1, 1],
    "seem to count longitude from another meridian": lambda places: places - [360, 0] * np.sign(places),
}


class TrainingDomain:
    """Places are on the user's scale, before any projection."""

    def __init__(self, geometry: Geometry, cells: Array) -> None:
        self.geometry = geometry
        self._tree = cKDTree(geometry.unprojected(find_cells(cells[:, -2:])[0]))
        gaps = self._tree.query(self._tree.data[:: 1 + self._tree.n // 20_000], 2)[0][:, 1]
        self._reach = _FAR * float(np.quantile(gaps, 0.99, method="lower"))
        self.times = (float(cells[:, 0].min()), float(cells[:, 0].max())) if cells.shape[1] == 3 else None

    def _distances(self, places: Array) -> Array:
        sites, site = find_cells(places)
        return np.asarray(self._tree.query(sites)[0][site])

    def is_far(self, places: Array) -> Array:
        """Whether each place is further from every training place than those lie from one another."""
        return self._distances(places) > self._reach

    def mistake(self, places: Array) -> str:
        """What seems to have happened to the coordinates, if undoing that brings them to the training places."""
        now = np.median(self._distances(places))
        if now <= 1e-6 * self._reach:
            return ""
        mostly_far = now > self._reach
        for what, undo in _MISTAKES.items():
            undone = np.median(self._distances(undo(places)))
            if undone < (min(_MUCH_NEARER * now, self._reach) if mostly_far else 1e-6 * now):
                return what
        return ""

    def is_far_in_time(self, times: Array) -> Array:
        assert self.times is not None
        first, last = self.times
        reach = max(_FAR_IN_TIME * (last - first), _DECADES if self.geometry.in_years else 0.0)
        return (times < first - reach) | (times > last + reach)

    def is_coarser(self, time: pd.Series) -> bool:
        """Whether time is in whole years, where training had months or days."""
        if not self.geometry.in_years or self.times is None or time.dtype.kind not in "iu":
            return False
        is_finer = self.geometry.freq in ("quarter", "month") or any(own % 1 for own in self.times)
        return is_finer and bool(time.max() < 3000)
