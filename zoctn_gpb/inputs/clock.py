"""Turn each loan's time into its period, for the period effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs.dates import read_times
from zoctn_gpb.inputs.geometry import PERIOD_TOLERANCE, frequency, like_years

MAX_PERIODS = 600  # This is fifty years of months.
# A time that lies more than this many lengths of the training history outside it is probably in other units.
_MAX_HISTORIES_AWAY = 3
_MIN_HISTORY_LENGTH = 5  # For that purpose, a shorter history counts as this long.


def time_column(time: Any, X: Any) -> pd.Series:
    """Return the argument `time` as a column named "time", with the index of X. A single value serves for all rows."""
    index = table(X).index
    if pd.api.types.is_scalar(time):
        return pd.Series([time] * len(index), index, name="time")
    _columns.check_aligned(X=X, time=time)
    return series(time, "time").set_axis(index).rename("time")


def _period_starts(column: pd.Series, times: Array, freq: str) -> Array:
    """Round each time down to the start of its period. `column` and `times` are the two results of `read_times`."""
    per_year = _dates.PER_YEAR[freq]
    if _dates.is_date(column):
        return _dates.periods(column, freq) / per_year
    return np.floor(times * per_year + PERIOD_TOLERANCE) / per_year


@dataclass(frozen=True)
class Clock:
    """How a model with a period effect cuts time into periods.

    A period is known by its start. That is a decimal year if time has a calendar, so that 2010Q3 is 2010.5, and
    otherwise a whole number in the user's units.

    Attributes
    ----------
    freq
        The length of a period: "year", "quarter" or "month". Without a calendar it is "year", which means one unit.
    in_years
        Whether the training times were dates or calendar years.
    first, last
        The starts of the first and the last period in training.
    """

    freq: str
    in_years: bool
    first: float
    last: float

    @classmethod
    def learn(cls, column: pd.Series, freq: str | None) -> "Clock":
        """Return the clock for the training loans' times.

        If `freq` is None, the periods are those in which time is given. Times finer than months are pooled into years.
        """
        column, times = read_times(column, f"The time {column.name!r}")
        in_years = like_years(times)
        if freq not in (None, "year") and not in_years:
            raise InputError(f"Periods of a {freq} need dates, but the time {column.name!r} holds other numbers.")
        freq = freq or frequency(column, times) or "year"
        periods = np.unique(_period_starts(column, times, freq))
        if len(periods) > MAX_PERIODS:
            raise InputError(
                f"The time {column.name!r} has {len(periods):,} periods, and a period effect takes at most "
                f"{MAX_PERIODS}. Give it as dates, or as years."
            )
        return cls(freq, in_years, first=float(periods[0]), last=float(periods[-1]))

    @property
    def step(self) -> float:
        """The length of one period, in years or in the user's units."""
        return 1 / _dates.PER_YEAR[self.freq]

    def read(self, column: pd.Series) -> Array:
        """Return the start of each loan's period, of shape (n,). Time in other units than in training is refused."""
        column, times = read_times(column, f"The time {column.name!r}")
        units_differ = len(times) > 0 and self.in_years != like_years(times)
        # A model without a calendar may meet numbers that merely look like years, so there only dates are refused.
        if units_differ and (self.in_years or _dates.is_date(column)):
            raise InputError(
                f"The time {column.name!r} runs from {times.min():g} to {times.max():g}, but the model was fitted on "
                f"{'years or dates' if self.in_years else 'other units'}. Give time as in training."
            )
        periods = _period_starts(column, times, self.freq)
        if not self.in_years:
            self._warn_if_far_from_training(column, periods)
        if len(np.unique(periods)) > MAX_PERIODS:
            raise InputError(f"The time {column.name!r} has more than {MAX_PERIODS} periods. Check its units.")
        return periods

    def _warn_if_far_from_training(self, column: pd.Series, periods: Array) -> None:
        """Warn of periods that lie so far outside the training history that they are probably in other units."""
        margin = _MAX_HISTORIES_AWAY * max(self.last - self.first, _MIN_HISTORY_LENGTH)
        is_far = (periods > self.last + margin) | (periods < self.first - margin)
        if is_far.any():
            warn(
                f"The time {column.name!r} is far from that of training ({self.first:g} to {self.last:g}) in "
                f"{_columns.rows(column, is_far)}. Check its units."
            )

    def label(self, start: float) -> int | float | str:
        """Return what users call the period with this start: 2010, "2010Q3", "2010-07", or else its number."""
        if not self.in_years:
            return int(start) if self.freq == "year" else float(start)
        return _dates.period_label(round(start / self.step), self.freq)
