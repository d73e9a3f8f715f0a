"""Turn users' coordinates into the points of a GP.

Coordinates have the columns (x, y) or (time, x, y). A place is the pair (x, y), and a site is a distinct place. Points
are coordinates as the GP takes them: time as a number, and places projected to kilometres if the user asked for that.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._tables import is_named, series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import FitWarning, InputError, listing, warn
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.dates import DAY_NUMBERS, read_times
from zoctn_gpb.inputs.schema import find_column

PERIOD_TOLERANCE = 1e-6  # A time within this share of a period from the period's start is at that start.
_EARTH_RADIUS_KM = 6371.0088  # This is the mean radius.
_YEAR_RANGE = (1800, 2300)  # Times that all lie in this range are taken for calendar years.
_WIDE_YEAR_RANGE = (1000, 3000)  # A model that was fitted on years refuses numbers only if none lies in this range.
_TIME_WORDS = re.compile(r"(^|[^a-z])(time|year|yr|date|period|month|quarter|t)($|[^a-z])", re.IGNORECASE)
_MIN_ROWS_TO_CHECK_ORDER = 21  # Fewer new rows are too little evidence of which column is time.

# A site is stray beyond some multiple of the radius that holds the bulk of the sites.
_BULK_SHARE = 0.95
_MAX_BULK_RADII = 5.0  # Honolulu, among mainland places, is at about 3.
_MAX_BULK_RADII_AT_ORIGIN = 2.0  # The point (0, 0), which geocoders give when they fail, is suspected sooner.
_MIN_SITES_FOR_STRAYS = 10


def coordinate_table(coords: Any, X: Any) -> pd.DataFrame | None:
    """Return the argument `coords` as a table of two or three columns with the index of X, or None if it is None.

    It may be a table, an array, a tuple of columns, or the names or positions of columns of X. Columns without names
    are numbered.
    """
    if coords is None:
        return None
    if isinstance(coords, list | tuple) and len(coords) in (2, 3):
        if all(isinstance(name, str | int | np.integer) for name in coords):
            frame = table(X).rename(columns=str)
            names = [frame.columns[find_column(name, list(frame.columns), "coords")] for name in coords]
            return pd.concat([_columns.require(frame, name, "coordinate") for name in names], axis=1)
        holds_columns = isinstance(coords, tuple) or len(coords[0]) > 3  # A list of short items is a list of rows.
        if holds_columns:
            _columns.check_aligned(X=X, **{f"coords[{j}]": column for j, column in enumerate(coords)})
            columns = [series(column, "A coordinate").reset_index(drop=True) for column in coords]
            return pd.concat(columns, axis=1).set_axis(table(X).index)
    if is_named(coords):
        _columns.check_aligned(X=X, coords=coords)
        coords = table(coords, "coords").set_axis(table(X).index)
    if np.ndim(coords) != 2 or np.shape(coords)[1] not in (2, 3):
        raise InputError(f"coords must have the columns (x, y) or (time, x, y), but has shape {np.shape(coords)}.")
    _columns.check_aligned(X=X, coords=coords)
    return table(coords, "coords").set_axis(table(X).index)


def _read_coordinates(frame: pd.DataFrame, *, parse_dates: bool) -> tuple[pd.DataFrame, Array]:
    """Return the coordinates as a table, and as floats of the same shape in which a date is a decimal year.

    Blanks are refused. With `parse_dates`, the first of three columns is read as times of default. So it is checked
    for placeholders, and the returned table has dates there if they were written as 201007, 20100715 or 2010-07-15.
    """
    columns = []
    for j, name in enumerate(list(frame.columns)):
        what = f"The coordinate {name!r}"
        column = frame.iloc[:, j]
        if j == 0 and parse_dates and frame.shape[1] >= 3:
            column, numbers = read_times(column, what)
            frame = pd.concat([column, frame.iloc[:, 1:]], axis=1).set_axis(frame.columns, axis=1)
        else:
            numbers = _columns.complete(column, _columns.times(column, what), what)
        columns.append(numbers)
    return frame, np.column_stack(columns)


def _round_dates_to_periods(frame: pd.DataFrame, values: Array, freq: str | None) -> None:
    """Set each time in `values` to the start of its period, in place, if `frame` has dates and `freq` is given."""
    if freq is not None and frame.shape[1] == 3 and _dates.is_date(frame.iloc[:, 0]):
        values[:, 0] = _dates.periods(frame.iloc[:, 0], freq) / _dates.PER_YEAR[freq]


def frequency(time: pd.Series, values: Array) -> str | None:
    """Return the period in which time is given: "year", "quarter" or "month", or None if it is finer than those.

    `time` and `values` are the two results of `read_times`. For dates, this is the longest period in which no two
    different dates fall. For numbers, it is the longest of which all are whole multiples.
    """
    distinct_values, first_rows = np.unique(values, return_index=True)
    distinct_times = time.iloc[first_rows]
    for freq, per_year in _dates.PER_YEAR.items():
        if _dates.is_date(time):
            fits = len(np.unique(_dates.periods(distinct_times, freq))) == len(distinct_times)
        else:
            period_counts = distinct_values * per_year
            fits = np.allclose(period_counts, np.round(period_counts), rtol=0, atol=PERIOD_TOLERANCE)
        if fits:
            return freq
    return None


def like_years(values: Array) -> bool:
    """Tell whether all the numbers could be calendar years."""
    return bool(((values >= _YEAR_RANGE[0]) & (values <= _YEAR_RANGE[1])).all())


def _evidence_of_time(frame: pd.DataFrame, values: Array, is_whole: Array, j: int) -> int:
    """Score how surely coordinate `j` is time, from 0 to 4. `is_whole` marks the columns of whole numbers.

    From the strongest down, the signs are dates, a name such as "year", values like years, and being the only column of
    whole numbers. The last two count only among three columns.
    """
    if _dates.is_date(frame.iloc[:, j]):
        return 4
    if _TIME_WORDS.search(str(frame.columns[j])):
        return 3
    if values.shape[1] != 3:
        return 0
    if like_years(values[:, j]) and (is_whole[j] or j == 0):
        return 2
    if is_whole[j] and is_whole.sum() == 1 and np.ptp(values[:, j]) > 0:
        return 1
    return 0


def _check_time_is_first(frame: pd.DataFrame, values: Array) -> None:
    """Refuse coordinates whose x or y looks like time. Of three columns, it must look more so than the first does."""
    n_columns = values.shape[1]
    is_whole = (values == np.round(values)).all(axis=0)
    evidence_for_first = _evidence_of_time(frame, values, is_whole, 0) if n_columns == 3 else 0
    for j in (n_columns - 2, n_columns - 1):
        if _evidence_of_time(frame, values, is_whole, j) > evidence_for_first:
            raise InputError(
                f"The coordinate {frame.columns[j]!r} looks like time, which must come first: coords is (x, y) or "
                "(time, x, y). If it is not time, pass a DataFrame whose time column is named 'time'."
            )


def _warn_of_stray_places(frame: pd.DataFrame, places: Array) -> None:
    """Warn of the few places, of shape (n, 2), that lie far from the rest, as failed or swapped geocodes do."""
    sites, site_of_row = find_cells(places)
    distance_from_centre = np.hypot(*(sites - np.median(sites, axis=0)).T)
    bulk_radius = np.quantile(distance_from_centre, _BULK_SHARE, method="lower")
    is_at_origin = ~sites.any(axis=1)
    max_distance = np.where(is_at_origin, _MAX_BULK_RADII_AT_ORIGIN, _MAX_BULK_RADII) * bulk_radius
    is_stray = (distance_from_centre > max_distance)[site_of_row]
    if len(sites) >= _MIN_SITES_FOR_STRAYS and is_stray.any():
        strays = pd.Series(list(map(tuple, places[is_stray].tolist())), frame.index[is_stray])
        warn(
            f"The coordinates {listing(frame.columns[-2:])} lie far from all other places in "
            f"{_columns.rows(strays, np.ones(len(strays), bool))}. If those are failed or swapped geocodes, correct "
            "them: the GP can tell such loans nothing."
        )


def _choose_gp_kind(gp: str | None, values: Array) -> str | None:
    """Return the kind of GP that the option `gp` asks for, or with a warning a simpler one if the data cannot bear it.

    `values` holds the training coordinates, of shape (n, 2) or (n, 3). "auto" is spatio-temporal if they have a time.
    """
    has_time = values.shape[1] == 3
    kind = gp
    if gp == "auto":
        kind = "spatiotemporal" if has_time else "spatial"
    if kind == "spatiotemporal" and not has_time:
        raise InputError("gp='spatiotemporal' needs coords with three columns: (time, x, y).")
    if kind is not None and not np.ptp(values[:, -2:], axis=0).any():
        warn("All rows are at one site, so the model has no GP.", FitWarning)
        return None
    if kind == "spatiotemporal" and np.ptp(values[:, 0]) == 0:
        warn("All rows are from one period, so the GP is spatial, not spatio-temporal.", FitWarning)
        return "spatial"
    return kind


def _mean_place(lon_lat: Array) -> tuple[float, float]:
    """Return the mean longitude and latitude, in degrees. The first is a circular mean, which spans the date line."""
    mean_direction = np.exp(1j * np.radians(lon_lat[:, 0])).mean()
    return float(np.degrees(np.angle(mean_direction))), float(lon_lat[:, 1].mean())


def _project(lon_lat: Array, centre: tuple[float, float]) -> Array:
    """Project (longitude, latitude) in degrees, of shape (n, 2), to kilometres east and north of `centre`.

    This is the azimuthal equidistant projection of a sphere (Snyder, 1987). Distances from the centre are true, and
    others are within 2% across the mainland US.
    """
    if (np.abs(lon_lat) > [360, 90]).any():
        raise InputError("projection='km' needs (longitude, latitude) in degrees, in that order. Check coords.")
    lon = np.radians(lon_lat[:, 0] - centre[0])
    lat = np.radians(lon_lat[:, 1])
    centre_lat = np.radians(centre[1])
    # These are the components of each place's unit vector, as seen from the centre.
    east = np.cos(lat) * np.sin(lon)
    north = np.cos(centre_lat) * np.sin(lat) - np.sin(centre_lat) * np.cos(lat) * np.cos(lon)
    up = np.sin(centre_lat) * np.sin(lat) + np.cos(centre_lat) * np.cos(lat) * np.cos(lon)
    angle_from_centre = np.arctan2(np.hypot(east, north), up)
    return _EARTH_RADIUS_KM * np.column_stack([east, north]) / np.sinc(angle_from_centre / np.pi)[:, None]


def _unproject(east_north: Array, centre: tuple[float, float]) -> Array:
    """Undo `_project`: turn kilometres east and north of `centre`, of shape (n, 2), into (longitude, latitude)."""
    centre_lat = np.radians(centre[1])
    east_angle, north_angle = east_north.T / _EARTH_RADIUS_KM
    angle_from_centre = np.hypot(east_angle, north_angle)
    east, north = np.sinc(angle_from_centre / np.pi) * [east_angle, north_angle]
    up = np.cos(angle_from_centre)
    lon = np.arctan2(east, np.cos(centre_lat) * up - np.sin(centre_lat) * north)
    lat = np.arcsin(np.sin(centre_lat) * up + np.cos(centre_lat) * north)
    return np.column_stack([centre[0] + np.degrees(lon), np.degrees(lat)])


def _caseless(name: object) -> str:
    return str(name).strip().casefold()


@dataclass(frozen=True)
class Geometry:
    """Which GP a model has, and how coordinates become its points.

    Attributes
    ----------
    kind
        "spatial", "spatiotemporal", or None for a model without a GP.
    names
        The names of the training coordinates, if they had names.
    centre
        The longitude and latitude on which the projection is centred, or None if places are not projected.
    in_years
        Whether the training times were dates, or numbers that could be calendar years.
    freq
        The period that a training time stood for, if any. A date then counts as the start of its period.
    in_features
        The positions of the features that are the coordinates, if any are.
    """

    kind: str | None = None
    names: tuple[str, ...] = ()
    centre: tuple[float, float] | None = None
    in_years: bool = False
    freq: str | None = None
    in_features: tuple[int, ...] = ()

    @classmethod
    def learn(
        cls, frame: pd.DataFrame | None, gp: str | None, projection: str | None, in_features: tuple[int, ...] = ()
    ) -> tuple["Geometry", Array | None, Array | None]:
        """Check the training coordinates, and return their geometry, the GP's points and the times.

        `frame` comes from `coordinate_table`, and `gp` and `projection` are the estimator's options. The points have
        shape (n, `width`), and are None without a GP. The times have shape (n,), and are None unless `frame` has them.
        """
        if frame is None:
            if gp not in ("auto", None):
                raise InputError(
                    f"gp={gp!r} needs coords: (x, y) for a spatial GP, (time, x, y) for a spatio-temporal."
                )
            return cls(), None, None
        frame, values = _read_coordinates(frame, parse_dates=True)
        _check_time_is_first(frame, values)

        has_time = values.shape[1] == 3
        if has_time and DAY_NUMBERS[0] < values[:, 0].min() <= values[:, 0].max() < DAY_NUMBERS[1]:
            warn(f"The time {frame.columns[0]!r} looks like a spreadsheet's day numbers. If so, format it as dates.")
        in_years = has_time and like_years(values[:, 0])
        freq = frequency(frame.iloc[:, 0], values[:, 0]) if in_years else None
        _round_dates_to_periods(frame, values, freq)

        kind = _choose_gp_kind(gp, values)
        places = values[:, -2:]
        if kind is not None:
            _warn_of_stray_places(frame, places)
        centre = None if projection is None else _mean_place(places)
        names = tuple(frame.columns) if all(isinstance(name, str) for name in frame.columns) else ()
        geometry = cls(kind, names, centre, in_years, freq, in_features)
        points = None if kind is None else geometry.projected(values)
        times = values[:, 0] if has_time else None
        return geometry, points, times

    @property
    def width(self) -> int:
        """The number of the GP's input dimensions, which is 0 without a GP."""
        return {None: 0, "spatial": 2, "spatiotemporal": 3}[self.kind]

    def projected(self, values: Array) -> Array:
        """Return the GP's points: a copy of the last `width` columns of numeric coordinates, with any projection."""
        points = values[:, -self.width :].copy()
        if self.centre is not None:
            points[:, -2:] = _project(points[:, -2:], self.centre)
        return points

    def unprojected(self, places: Array) -> Array:
        """Return the GP's (x, y), of shape (n, 2), on the user's scale: in degrees again if they were projected."""
        return places if self.centre is None else _unproject(places, self.centre)

    def _positions_by_name(self, frame: pd.DataFrame) -> list[int] | None:
        """Find the GP's coordinates in `frame` by name, in any letter case. Return None unless each is there once."""
        names = [_caseless(name) for name in frame.columns]
        training_names = [_caseless(name) for name in self.names[-self.width :]]
        if training_names and all(names.count(name) == 1 for name in training_names):
            return [names.index(name) for name in training_names]
        return None

    def ordered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the GP's coordinates in training's order if all their names match, and else `frame` as it is."""
        positions = self._positions_by_name(frame)
        return frame if positions is None else frame.iloc[:, positions]

    def time_in(self, frame: pd.DataFrame | None) -> pd.Series | None:
        """Return the time column of coordinates, by its name in training or else the first, or None without one."""
        if frame is None or frame.shape[1] < 3:
            return None
        names = [_caseless(name) for name in frame.columns]
        time_name = _caseless(self.names[0]) if len(self.names) == 3 else None
        position = names.index(time_name) if time_name in names else 0
        return frame.iloc[:, position]

    def points(self, frame: pd.DataFrame | None) -> Array | None:
        """Check the coordinates of new loans, and return their points, of shape (n, `width`), or None without a GP.

        Columns are matched by name where they can be, and otherwise by position.
        """
        if self.kind is None:
            return None
        if frame is None or frame.shape[1] < self.width:
            needed = listing(self.names[-self.width :]) or ("(x, y)" if self.width == 2 else "(time, x, y)")
            raise InputError(f"The model has a {self.kind} GP, so it needs coords with the columns {needed}.")
        is_matched_by_position = self._positions_by_name(frame) is None
        # If the GP's time has no calendar, a number such as 201007 must stay a number.
        frame, values = _read_coordinates(self.ordered(frame), parse_dates=self.in_years or self.width == 2)
        _round_dates_to_periods(frame, values, self.freq)
        if is_matched_by_position and len(values) >= _MIN_ROWS_TO_CHECK_ORDER:
            _check_time_is_first(frame, values)
        if self.width == 3:
            self._check_time_units(frame, values[:, 0])
        return self.projected(values)

    def _check_time_units(self, frame: pd.DataFrame, times: Array) -> None:
        """Refuse dates if training had no calendar, and numbers that are nothing like years if it had one."""
        if not len(times) or self.in_years == like_years(times):
            return
        holds_dates = _dates.is_date(frame.iloc[:, 0])
        if self.in_years:
            may_be_year = (times > _WIDE_YEAR_RANGE[0]) & (times < _WIDE_YEAR_RANGE[1])
            units_differ = not holds_dates and not may_be_year.any()
        else:
            units_differ = holds_dates
        if units_differ:
            raise InputError(
                f"The time {frame.columns[0]!r} is {times[0]:g} in the first row, but the model was fitted on "
                f"{'years or dates' if self.in_years else 'other units'}. Give time as in training."
            )
