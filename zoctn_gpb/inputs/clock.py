"""Users' time as the periods of a period effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs.dates import read_defaults
from zoctn_gpb.inputs.geometry import frequency, like_years

MOST_PERIODS = 600  # fifty years of months
_ROUNDING = 1e-6
_FAR = 3  # lengths of the history. A time further off than that is probably in other units


def time_column(time: Any, X: Any) -> pd.Series:
    """`time=` as a column: one value for each row, or one for all."""
    index = table(X).index
    if pd.api.types.is_scalar(time):
        return pd.Series([time] * len(index), index, name="time")
    _columns.check_aligned(X=X, time=time)
    return series(time, "time").set_axis(index).rename("time")


def _values(column: pd.Series) -> tuple[pd.Series, Array]:
    column, what = read_defaults(column), f"The time {column.name!r}"
    return column, _columns.complete(column, _columns.times(column, what), what)


@dataclass(frozen=True)
class Clock:
    """A period is known by its start: in years where time has a calendar, and else in time's own units."""

    freq: str
    in_years: bool
    first: float
    last: float

    @classmethod
    def learn(cls, column: pd.Series, freq: str | None) -> "Clock":
        """Without `freq`, the periods are those in which time is given. Days are pooled into years."""
        column, values = _values(column)
        in_years = like_years(values)
        if freq not in (None, "year") and not in_years:
            raise InputError(f"Periods of a {freq} need dates, but the time {column.name!r} holds other numbers.")
        freq = freq or frequency(column, values) or "year"
        periods = np.unique(_starts(column, values, freq))
        if len(periods) > MOST_PERIODS:
            raise InputError(
                f"The time {column.name!r} has {len(periods):,} periods, and a period effect takes at most "
                f"{MOST_PERIODS}. Give it as dates, or as years."
            )
        return cls(freq, in_years, float(periods[0]), float(periods[-1]))

    @property
    def step(self) -> float:
        return 1 / _dates.PER_YEAR[self.freq]

    def read(self, column: pd.Series) -> Array:
        column, values = _values(column)
        if len(values) and self.in_years != like_years(values) and (self.in_years or _dates.is_date(column)):
            raise InputError(
                f"The time {column.name!r} runs from {values.min():g} to {values.max():g}, but the model was fitted on "
                f"{'years or dates' if self.in_years else 'other units'}. Give time as in training."
            )
        periods, reach = _starts(column, values, self.freq), _FAR * max(self.last - self.first, 5)
        if not self.in_years and (far := (periods > self.last + reach) | (periods < self.first - reach)).any():
            warn(
                f"The time {column.name!r} is far from that of training ({self.first:g} to {self.last:g}) in "
                f"{_columns.rows(column, far)}. Check its units."
            )
        if len(np.unique(periods)) > MOST_PERIODS:
            raise InputError(f"The time {column.name!r} has more than {MOST_PERIODS} periods. Check its units.")
        return periods

    def label(self, start: float) -> int | float | str:
        if not self.in_years:
            return int(start) if self.freq == "year" else float(start)
        return _dates.period_label(round(start / self.step), self.freq)


def _starts(column: pd.Series, values: Array, freq: str) -> Array:
    per_year = _dates.PER_YEAR[freq]
    if _dates.is_date(column):
        return _dates.periods(column, freq) / per_year
    return np.floor(values * per_year + _ROUNDING) / per_year
