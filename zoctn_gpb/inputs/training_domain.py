"""Where and when the training loans were, and whether new ones are there too."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.geometry import Geometry

# A place is far at more than this many times the widest gap between a training site and its nearest neighbour.
_MAX_GAPS_AWAY = 2.0
_WIDEST_GAP_PROBABILITY = 0.99  # The widest gap is this quantile, which leaves out the loneliest sites.
_MAX_SITES_FOR_GAPS = 20_000
_MAX_DISTANCE_SHARE_IF_UNDONE = 0.05  # A mistake is believed if undoing it leaves less than this share of the distance.
_NEGLIGIBLE_DISTANCE_SHARE = 1e-6  # A distance this small beside another counts as none.

_MAX_PLACES_FOR_THE_MEDIAN = 500  # So many show whether all places share one mistake.
_MAX_HISTORIES_AWAY = 5.0  # A time is far at more than this many lengths of the training history outside it.
_YEARS_ALWAYS_NEAR = 30.0  # On a calendar, it must also be more than this many years outside.
_YEAR_NUMBER_LIMIT = 3000  # A whole number below this is a year, and not a date such as 201007.

# The usual mistakes in coordinates: the words for each in a message, and the function that undoes it.
_UNDO_BY_MISTAKE: dict[str, Callable[[Array], Array]] = {
    "seem to be swapped": lambda places: places[:, ::-1],
    "seem to be 1,000 times too large, as metres are for kilometres": lambda places: places / 1000,
    "seem to be 1,000 times too small, as kilometres are for metres": lambda places: places * 1000,
    "seem to be a million times too large": lambda places: places / 1e6,
    "seem to be in radians": np.degrees,
    "seem to have lost or gained the first one's sign": lambda places: places * [-1, 1],
    "seem to count longitude from another meridian": lambda places: places - [360, 0] * np.sign(places),
}


class TrainingDomain:
    """The sites and the range of times on which a GP was trained.

    It is built from the GP's points in training, `cells`, of shape (m, 2) or (m, 3). Its methods take places of shape
    (n, 2) on the user's scale, before any projection.

    Attributes
    ----------
    geometry
        How the user's coordinates become the GP's points.
    time_range
        The first and the last time in training, or None for a spatial GP.
    """

    def __init__(self, geometry: Geometry, cells: Array) -> None:
        self.geometry = geometry
        self.time_range = (float(cells[:, 0].min()), float(cells[:, 0].max())) if cells.shape[1] == 3 else None
        sites, _ = find_cells(cells[:, -2:])
        self._tree = cKDTree(geometry.unprojected(sites))
        sample = self._tree.data[thinning(self._tree.n, _MAX_SITES_FOR_GAPS)]
        distances, _ = self._tree.query(sample, k=2)
        gaps = distances[:, 1]  # Each site's nearest is itself.
        self._far_distance = _MAX_GAPS_AWAY * float(np.quantile(gaps, _WIDEST_GAP_PROBABILITY, method="lower"))

    def _distances_to_training(self, places: Array) -> Array:
        """Return the distance from each place to the nearest training site, of shape (n,)."""
        sites, site_of_row = find_cells(places)
        distances, _ = self._tree.query(sites)
        return np.asarray(distances[site_of_row])

    def is_far(self, places: Array) -> Array:
        """Mark the places that lie much further from every training site than those lie from their neighbours."""
        return self._distances_to_training(places) > self._far_distance

    def describe_mistake(self, places: Array) -> str:
        """Return words such as "seem to be swapped" if undoing a usual mistake brings places to the training sites.

        Otherwise return the empty text. Places are judged by their median distance. If that is not far to begin with,
        undoing the mistake must put them exactly on training sites.
        """
        places = places[thinning(len(places), _MAX_PLACES_FOR_THE_MEDIAN)]
        distance = np.median(self._distances_to_training(places))
        if distance <= _NEGLIGIBLE_DISTANCE_SHARE * self._far_distance:
            return ""
        if distance > self._far_distance:
            convincing_distance = min(_MAX_DISTANCE_SHARE_IF_UNDONE * distance, self._far_distance)
        else:
            convincing_distance = _NEGLIGIBLE_DISTANCE_SHARE * distance
        for description, undo in _UNDO_BY_MISTAKE.items():
            if np.median(self._distances_to_training(undo(places))) < convincing_distance:
                return description
        return ""

    def is_far_in_time(self, times: Array) -> Array:
        """Mark the times that lie many lengths of the training history outside it. The GP must be spatio-temporal."""
        assert self.time_range is not None
        first, last = self.time_range
        min_margin = _YEARS_ALWAYS_NEAR if self.geometry.in_years else 0.0
        margin = max(_MAX_HISTORIES_AWAY * (last - first), min_margin)
        return (times < first - margin) | (times > last + margin)

    def is_coarser(self, time: pd.Series) -> bool:
        """Tell whether new times are years of an integer type, where training had quarters, months or days."""
        if not self.geometry.in_years or self.time_range is None or time.dtype.kind not in "iu":
            return False
        training_was_finer = self.geometry.freq in ("quarter", "month") or any(end % 1 for end in self.time_range)
        return training_was_finer and bool(time.max() < _YEAR_NUMBER_LIMIT)
