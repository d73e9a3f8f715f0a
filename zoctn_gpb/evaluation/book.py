"""A backtest's data, checked once, and which rows each fold may see."""

import hashlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_integer, listing, warn
from zoctn_gpb.evaluation.windows import Calendar
from zoctn_gpb.inputs import target as targets
from zoctn_gpb.inputs.column import checked, kind_of
from zoctn_gpb.inputs.defaults import usable_features
from zoctn_gpb.models import checks


@dataclass(frozen=True)
class Setup:
    """The columns, and the rule for the training window."""

    target: str
    time: str
    features: list[str]
    coords: list[str]
    exposure: str | None = None
    resolved: str | None = None
    sample_weight: str | None = None
    freq: str | None = None
    window: int | None = None
    gap: int = 0

    @property
    def columns(self) -> list[str]:
        named = (self.target, self.time, *self.features, *self.coords, self.exposure, self.resolved, self.sample_weight)
        return list(dict.fromkeys(name for name in named if name is not None))


def storable(column: pd.Series) -> pd.Series:
    """A column in a dtype that Parquet keeps, with the meaning that it has for a model."""
    kind = kind_of(checked(column, f"The column {column.name!r}"))
    if kind == "date":
        return pd.Series(_dates.timestamps(_dates.as_dates(column)).as_unit("us"), column.index, name=column.name)
    if kind == "duration":
        return _dates.durations(column)
    if kind == "category":
        return pd.Series(_columns.categories(column), column.index, name=column.name)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iubf":
        return column
    return pd.Series(_columns.numbers(column, f"The column {column.name!r}"), column.index, name=column.name)


def with_true_boundaries(frame: pd.DataFrame, target: str) -> pd.DataFrame:
    """The table, with any squeezed zeros and ones put back, so that they are scored as they are fitted."""
    what = f"The target {target!r}"
    given = _columns.shares(frame[target], what, allow_missing=True)
    restored = targets.unsqueezed(given, what)
    return frame if restored is given else frame.assign(**{target: restored})


def make_setup(frame: pd.DataFrame, features: Any, coords: Any, **named: Any) -> Setup:
    """Check a user's names for the columns. `frame`'s column names are text."""
    check_integer("window", named["window"], 1, optional=True)
    check_integer("gap", named["gap"], 0)
    for role in ("target", "time", "exposure", "resolved", "sample_weight"):
        if named[role] is not None or role in ("target", "time"):
            if not pd.api.types.is_hashable(named[role]):
                raise InputError(f"{role} must be the name of a column of the data, not its values.")
            named[role] = str(_columns.require(frame, str(named[role]), role).name)
    places = [] if coords is None else [str(name) for name in checks.names(coords)]
    places = places[1:] if places[:1] == [named["time"]] else places
    if len(places) not in (0, 2) or named["time"] in places:
        raise InputError(f"coords must name two columns, (x, y), not {listing(places)}. Time comes from `time`.")
    if features is None:
        features = usable_features(frame, [named[role] for role in ("target", "time", "resolved", "sample_weight")])
    features = list(dict.fromkeys(str(name) for name in checks.names(features)))
    if not features:
        raise InputError("There are no features. Name at least one.")
    for role, names in (("feature", features), ("coordinate", places)):
        for name in names:
            _columns.require(frame, name, role)
            if name in (named["target"], named["resolved"]):
                raise InputError(f"{name!r} is not known when the forecast is made, so it cannot be a {role}.")
    return Setup(features=features, coords=places, **named)


class Book:
    """`y` is NaN for a loan with no loss yet, which only `resolved` allows."""

    def __init__(self, frame: pd.DataFrame, setup: Setup, first_test: Any = None) -> None:
        if not len(frame):
            raise InputError("The data have no rows.")
        self.frame = frame = pd.DataFrame({name: storable(frame[name]) for name in setup.columns})
        self.calendar, self.period = Calendar.read(frame[setup.time], setup.freq, first_test)
        self.setup, target = replace(setup, freq=self.calendar.freq), frame[setup.target]
        if setup.resolved is None and (missing := target.isna().to_numpy()).any():
            raise InputError(
                f"The target {setup.target!r} is missing (NaN) in {_columns.rows(target, missing)}. Drop those rows, "
                "or, if their workouts are still open, name the column of end dates as `resolved`."
            )
        self.y = _columns.shares(target, f"The target {setup.target!r}", allow_missing=True)
        targets.enough(self.y[~np.isnan(self.y)])
        self.known_from = self.period.astype(float)
        if setup.resolved is not None:
            self.known_from = self.calendar.resolved(frame[setup.resolved], self.period)
            if undated := np.sum(np.isinf(self.known_from) & ~np.isnan(self.y)):
                warn(f"{undated:,} rows have a loss but no {setup.resolved!r}. They are scored, but never trained on.")
            self.known_from[np.isnan(self.y)] = np.inf
        self.exposure, self.weight = self._amounts(setup.exposure), self._amounts(setup.sample_weight)
        for name in setup.coords:
            what = f"The coordinate {name!r}"
            _columns.complete(frame[name], _columns.numbers(frame[name], what), what)

    def _amounts(self, name: str | None) -> Array | None:
        return None if name is None else _columns.amounts(self.frame[name], f"The column {name!r}")

    def fingerprint(self) -> str:
        """Of the values that are used, in their order, and of the setup."""
        digest = hashlib.sha256(repr(asdict(self.setup)).encode())
        for _, column in self.frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                digest.update(repr(list(column.cat.categories)).encode())
                column = column.cat.codes
            elif _dates.is_duration(column):
                column = pd.Series(_dates.days(column))
            digest.update(np.nan_to_num(_columns.times(column, "A column"), nan=-np.pi).tobytes())
        return digest.hexdigest()

    def in_window(self, period: int) -> Array:
        end = period - self.setup.gap
        return (self.period < end) & (self.period >= end - (self.setup.window or np.inf))

    def training(self, period: int) -> Array:
        return np.flatnonzero(self.in_window(period) & (self.known_from < period))

    def testing(self, period: int) -> Array:
        return np.flatnonzero(self.period == period)

    def X(self, rows: Array) -> pd.DataFrame:
        return self.frame[self.setup.features].iloc[rows]

    def time(self, rows: Array) -> Array:
        return self.calendar.time(self.period[rows])

    def coords(self, rows: Array) -> pd.DataFrame | None:
        if not self.setup.coords:
            return None
        coords = self.frame[self.setup.coords].iloc[rows]
        coords.insert(0, "time" if "time" not in coords else "period", self.time(rows))
        return coords

    def test_periods(self, first_test: Any, last_test: Any) -> list[int]:
        present, label = np.unique(self.period), self.calendar.label
        first = self.calendar.period(first_test, "first_test")
        last = present[-1] if last_test is None else self.calendar.period(last_test, "last_test", end=True)
        span = f"The data run from {label(present[0])} to {label(present[-1])}."
        if self.calendar.freq is None and first < 2300 and 20_000 < present[0] < 70_000:
            raise InputError(f"{span} Those look like a spreadsheet's day numbers. Format the time column as dates.")
        periods = [int(period) for period in present if first <= period <= last]
        if not periods:
            raise InputError(f"No rows lie from first_test ({label(first)}) to last_test ({label(last)}). {span}")
        for period in periods:
            if not len(self.training(period)):
                raise InputError(
                    f"The test period {label(period)} has nothing before it to train on"
                    f"{' that was resolved by then' * (self.setup.resolved is not None)}. {span} Choose a later "
                    f"first_test{', or a longer window' * (self.setup.window is not None)}."
                )
        return periods
