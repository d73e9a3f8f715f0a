"""Users' coordinates as the points of a GP."""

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
from zoctn_gpb.inputs.dates import DAY_NUMBERS, read_defaults
from zoctn_gpb.inputs.schema import find_column

_EARTH_KM = 6371.0088
# A place is stray at this many times the radius that holds the bulk of the sites. Honolulu, among mainland places,
# is at about 3. The point (0, 0), which geocoders give when they fail, is suspected sooner.
_BULK, _STRAY, _STRAY_ORIGIN, _FEWEST_SITES = 0.95, 5.0, 2.0, 10
_TIME_WORDS = re.compile(r"(^|[^a-z])(time|year|yr|date|period|month|quarter|t)($|[^a-z])", re.IGNORECASE)


def coordinate_table(coords: Any, X: Any) -> pd.DataFrame | None:
    """`coords` as a table: from a table, an array, a tuple of columns, or names of columns of X.

    Columns without names are numbered. Rows without an index take that of X.
    """
    if coords is None:
        return None
    if isinstance(coords, list | tuple) and len(coords) in (2, 3):
        if all(isinstance(name, str | int | np.integer) for name in coords):
            frame = table(X).rename(columns=str)
            names = [frame.columns[find_column(name, list(frame.columns), "coords")] for name in coords]
            return pd.concat([_columns.require(frame, name, "coordinate") for name in names], axis=1)
        if isinstance(coords, tuple) or len(coords[0]) > 3:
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


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Coordinates whose time is dates, if it is written as 201007, 20100715 or 2010-07-15."""
    if frame.shape[1] < 3:
        return frame
    return pd.concat([read_defaults(frame.iloc[:, 0]), frame.iloc[:, 1:]], axis=1).set_axis(frame.columns, axis=1)


def frequency(time: pd.Series, values: Array) -> str | None:
    """The longest period of the calendar in which no two different times fall, if there is one."""
    distinct = time.iloc[np.unique(values, return_index=True)[1]]
    for freq, per_year in _dates.PER_YEAR.items():
        if _dates.is_date(time):
            if len(np.unique(_dates.periods(distinct, freq))) == len(distinct):
                return freq
        elif np.allclose(counts := np.unique(values) * per_year, np.round(counts), rtol=0, atol=1e-6):
            return freq
    return None


def _values(frame: pd.DataFrame, freq: str | None = None) -> Array:
    columns = [(frame.iloc[:, j], f"The coordinate {name!r}") for j, name in enumerate(frame.columns)]
    values = np.column_stack([_columns.complete(c, _columns.times(c, what), what) for c, what in columns])
    if freq is not None and frame.shape[1] == 3 and _dates.is_date(frame.iloc[:, 0]):
        values[:, 0] = _dates.periods(frame.iloc[:, 0], freq) / _dates.PER_YEAR[freq]
    return values


def like_years(values: Array) -> bool:
    return bool(((values >= 1800) & (values <= 2300)).all())


def _check_time_is_first(frame: pd.DataFrame, values: Array) -> None:
    whole = (values == np.round(values)).all(axis=0)

    def evidence(j: int) -> int:
        """How surely a column is time: a date, a name, years, or the one column of whole numbers."""
        signs = (
            _dates.is_date(frame.iloc[:, j]),
            bool(_TIME_WORDS.search(str(frame.columns[j]))),
            len(whole) == 3 and like_years(values[:, j]) and (whole[j] or j == 0),
            len(whole) == 3 and whole[j] and whole.sum() == 1 and np.ptp(values[:, j]) > 0,
        )
        return next((4 - rank for rank, sign in enumerate(signs) if sign), 0)

    for j in range(len(whole) - 2, len(whole)):
        if evidence(j) > (evidence(0) if len(whole) == 3 else 0):
            raise InputError(
                f"The coordinate {frame.columns[j]!r} looks like time, which must come first: coords is (x, y) or "
                "(time, x, y). If it is not time, pass a DataFrame whose time column is named 'time'."
            )


def _point_out_strays(frame: pd.DataFrame, places: Array) -> None:
    """Warn of the few places that lie far from the rest, as failed or swapped geocodes do."""
    sites, site = find_cells(places)
    distance = np.hypot(*(sites - np.median(sites, axis=0)).T)
    radius = np.quantile(distance, _BULK, method="lower")
    at_origin = ~sites.any(axis=1)
    stray = (distance > np.where(at_origin, _STRAY_ORIGIN, _STRAY) * radius)[site]
    if len(sites) >= _FEWEST_SITES and stray.any():
        shown = pd.Series(list(map(tuple, places[stray].tolist())), frame.index[stray])
        warn(
            f"The coordinates {listing(frame.columns[-2:])} lie far from all other places in "
            f"{_columns.rows(shown, np.ones(len(shown), bool))}. If those are failed or swapped geocodes, correct "
            "them: the GP can tell such loans nothing."
        )


def _project(lon_lat: Array, centre: tuple[float, float]) -> Array:
    """Azimuthal equidistant: true distances from the centre, and within 2% across the mainland US."""
    if (np.abs(lon_lat) > [360, 90]).any():
        raise InputError("projection='km' needs (longitude, latitude) in degrees, in that order. Check coords.")
    lon, lat, middle = np.radians(lon_lat[:, 0] - centre[0]), np.radians(lon_lat[:, 1]), np.radians(centre[1])
    east = np.cos(lat) * np.sin(lon)
    north = np.cos(middle) * np.sin(lat) - np.sin(middle) * np.cos(lat) * np.cos(lon)
    angle = np.arctan2(np.hypot(east, north), np.sin(middle) * np.sin(lat) + np.cos(middle) * np.cos(lat) * np.cos(lon))
    return _EARTH_KM * np.column_stack([east, north]) / np.sinc(angle / np.pi)[:, None]


@dataclass(frozen=True)
class Geometry:
    """Which GP a model has, and how coordinates become its points."""

    kind: str | None = None
    names: tuple[str, ...] = ()  # of the training coordinates, where they had names
    centre: tuple[float, float] | None = None  # of the projection
    in_years: bool = False  # whether training time was dates, or could have been
    freq: str | None = None  # the period that training time stood for. A date then counts as its period's start
    in_features: tuple[int, ...] = ()  # the positions of the features that are the coordinates, if any are

    @classmethod
    def learn(
        cls, frame: pd.DataFrame | None, gp: str | None, projection: str | None, in_features: tuple[int, ...] = ()
    ) -> tuple["Geometry", Array | None, Array | None]:
        """The geometry, the points, and the time if `frame` has it."""
        if frame is None:
            if gp not in ("auto", None):
                raise InputError(
                    f"gp={gp!r} needs coords: (x, y) for a spatial GP, (time, x, y) for a spatio-temporal."
                )
            return cls(), None, None
        frame = _with_dates(frame)
        values = _values(frame)
        _check_time_is_first(frame, values)
        in_years = values.shape[1] == 3 and like_years(values[:, 0])
        if values.shape[1] == 3 and DAY_NUMBERS[0] < values[:, 0].min() <= values[:, 0].max() < DAY_NUMBERS[1]:
            warn(f"The time {frame.columns[0]!r} looks like a spreadsheet's day numbers. If so, format it as dates.")
        freq = frequency(frame.iloc[:, 0], values[:, 0]) if in_years else None
        values = _values(frame, freq)
        time = values[:, 0] if values.shape[1] == 3 else None
        kind = gp
        if gp == "auto":
            kind = "spatial" if time is None else "spatiotemporal"
        if kind == "spatiotemporal" and time is None:
            raise InputError("gp='spatiotemporal' needs coords with three columns: (time, x, y).")
        if kind is not None and not np.ptp(values[:, -2:], axis=0).any():
            warn("All rows are at one site, so the model has no GP.", FitWarning)
            kind = None
        if kind == "spatiotemporal" and not np.ptp(values[:, 0]):
            warn("All rows are from one period, so the GP is spatial, not spatio-temporal.", FitWarning)
            kind = "spatial"
        if kind is not None:
            _point_out_strays(frame, values[:, -2:])
        centre = None
        if projection is not None:
            east = np.exp(1j * np.radians(values[:, -2])).mean()  # a mean that holds across the date line
            centre = float(np.degrees(np.angle(east))), float(values[:, -1].mean())
        names = tuple(frame.columns) if all(isinstance(name, str) for name in frame.columns) else ()
        geometry = cls(kind, names, centre, in_years, freq, in_features)
        return geometry, None if kind is None else geometry.projected(values), time

    @property
    def width(self) -> int:
        return {None: 0, "spatial": 2, "spatiotemporal": 3}[self.kind]

    def projected(self, values: Array) -> Array:
        points = values[:, -self.width :].copy()
        if self.centre is not None:
            points[:, -2:] = _project(points[:, -2:], self.centre)
        return points

    def unprojected(self, places: Array) -> Array:
        """The GP's (x, y) on the user's scale."""
        if self.centre is None:
            return places
        (east, north), middle = places.T / _EARTH_KM, np.radians(self.centre[1])
        angle = np.hypot(east, north)
        east, north = np.sinc(angle / np.pi) * [east, north]
        lon = np.arctan2(east, np.cos(middle) * np.cos(angle) - np.sin(middle) * north)
        lat = np.arcsin(np.sin(middle) * np.cos(angle) + np.cos(middle) * north)
        return np.column_stack([self.centre[0] + np.degrees(lon), np.degrees(lat)])

    def ordered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The coordinates that the GP needs: by name, in any letter case, where all match, and else by position."""
        given = [str(name).strip().casefold() for name in frame.columns]
        wanted = [name.strip().casefold() for name in self.names[-self.width :]]
        if wanted and all(given.count(name) == 1 for name in wanted):
            return frame.iloc[:, [given.index(name) for name in wanted]]
        return frame

    def time_in(self, frame: pd.DataFrame | None) -> pd.Series | None:
        """The time among coordinates, if they have it: by name where that matches, and else the first of three."""
        if frame is None or frame.shape[1] < 3:
            return None
        given = [str(name).strip().casefold() for name in frame.columns]
        wanted = self.names[0].strip().casefold() if len(self.names) == 3 else None
        return frame.iloc[:, given.index(wanted) if wanted in given else 0]

    def points(self, frame: pd.DataFrame | None) -> Array | None:
        """The points of new rows. Columns match by name where they can."""
        if self.kind is None:
            return None
        wanted = list(self.names[-self.width :])
        shape = listing(wanted) or ("(x, y)" if self.width == 2 else "(time, x, y)")
        if frame is None or frame.shape[1] < self.width:
            raise InputError(f"The model has a {self.kind} GP, so it needs coords with the columns {shape}.")
        ordered = self.ordered(frame)
        by_position, frame = ordered is frame, ordered
        if self.in_years or self.width == 2:
            frame = _with_dates(frame)
        values = _values(frame, self.freq)
        if by_position and len(values) > 20:  # fewer rows are too little evidence
            _check_time_is_first(frame, values)
        if self.width == 3 and self.in_years != like_years(values[:, 0]) and len(values):
            dated = _dates.is_date(frame.iloc[:, 0])
            if dated != self.in_years and (dated or not ((values[:, 0] > 1000) & (values[:, 0] < 3000)).any()):
                raise InputError(
                    f"The time {frame.columns[0]!r} is {values[0, 0]:g} in the first row, but the model was fitted on "
                    f"{'years or dates' if self.in_years else 'other units'}. Give time as in training."
                )
        return self.projected(values)
