"""Turn a time column into the numbered periods of a calendar, from which a backtest's windows are made."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._dates import PER_YEAR
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, quoted
from zoctn_gpb.inputs import dates

# A whole number between these two can be a calendar year.
FIRST_PLAUSIBLE_YEAR = 1800
LAST_PLAUSIBLE_YEAR = 2300
_EXAMPLE_YEAR = 2010  # An error shows with it how to write a period.


def _frequency_of(period: str) -> str:
    """Return "year", "quarter" or "month", for a period that is written as 2010, 2010Q3 or 2010-07."""
    if "Q" in period.upper():
        return "quarter"
    return "month" if re.fullmatch(r"\d{4}-?\d\d", period) else "year"


def _as_pandas_period(value: Any, text: str) -> pd.Period:
    """Return `value` if it is a pandas Period, and else parse its `text`, in which 201007 means July 2010."""
    return value if isinstance(value, pd.Period) else pd.Period(re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", text))


@dataclass(frozen=True)
class Calendar:
    """A numbering of periods.

    If time is a whole number, that number is the period. For dates it is the count of periods since the year 0.
    """

    freq: str | None  # "year", "quarter" or "month", or None if time is a number.

    @classmethod
    def read(cls, column: pd.Series, freq: str | None, first_test: Any = None) -> tuple["Calendar", Array]:
        """Return the calendar of a time column, and each row's period, of shape (n_rows,).

        Without `freq`, dates take the frequency in which `first_test` is written, and by default years. Placeholder
        dates pass, because a stored run that has one must still open.
        """
        check_choice("freq", freq, (None, *PER_YEAR))
        what = f"The time column {column.name!r}"
        column, times = dates.read_times(column, what, check=False)
        if _dates.is_date(column):
            freq = freq or _frequency_of(str(first_test))
            return cls(freq), _dates.periods(column, freq).astype(np.int64)
        if freq not in (None, "year"):
            raise InputError(f"freq={freq!r} needs dates, but the time column {column.name!r} holds numbers.")
        is_fractional = times != np.round(times)
        if is_fractional.any():
            raise InputError(
                f"{what} is not a whole period in {_columns.rows(column, is_fractional)}. Round it, or give dates."
            )
        return cls(None), times.astype(np.int64)

    @property
    def per_year(self) -> int:
        """The number of periods in a year. Periods that are merely numbered count as years."""
        return PER_YEAR[self.freq or "year"]

    def period(self, value: Any, what: str, *, end: bool = False) -> int:
        """Return the number of the period that a user wrote as `value`. An error calls the value `what`.

        A year, among quarters or months, stands for its first period, or with `end` for its last.
        """
        text = _columns.label(value)
        try:
            if self.freq is None:
                return int(text)
            month = _as_pandas_period(value, text).asfreq("M", "end" if end else "start")
            return int(month.year * self.per_year + (month.month - 1) * self.per_year // 12)
        except (ValueError, AttributeError):
            example = self.label(_EXAMPLE_YEAR * self.per_year)
            raise InputError(
                f"{what} is {quoted(value)}, which is not a period of the time column, such as {example}."
            ) from None

    def label(self, period: int) -> int | str:
        """Return a period as tables show it: 2010, "2010Q3" or "2010-07"."""
        return _dates.period_label(int(period), self.freq or "year")

    def time(self, periods: Array) -> Array:
        """Return the periods' starts in years. As the GP's time, they let a period's loans pool into cells."""
        return periods / self.per_year

    def end_periods(self, ends: pd.Series, default_periods: Array) -> Array:
        """Return the period in which each workout ended, as a float, or infinity if it has no end.

        `ends` comes from `dates.read_ends`. An end in an earlier period than its loan's default is refused.
        """
        what = f"The resolved column {ends.name!r}"
        has_end = ends.notna().to_numpy()
        periods = np.full(len(ends), np.inf)
        if _dates.is_date(ends):
            could_be_years = (
                FIRST_PLAUSIBLE_YEAR <= default_periods.min() <= default_periods.max() <= LAST_PLAUSIBLE_YEAR
            )
            if self.freq is None and not could_be_years:
                raise InputError(
                    f"{what} holds dates, but the time column holds neither dates nor years. Use one kind."
                )
            periods[has_end] = Calendar.read(ends[has_end], self.freq)[1]
        elif self.per_year > 1:
            raise InputError(f"{what} must hold dates, since the periods are {self.freq}s.")
        else:
            periods[has_end] = np.floor(_columns.numbers(ends, what)[has_end])
        dates.refuse_ends_before_default(ends, periods < default_periods)
        return periods


def period_starts(column: pd.Series, freq: str | None) -> pd.Series:
    """Return dates of default as the starts of their periods, in years, so that loans pool into the GP's cells.

    Without `freq`, or if the times are no dates, return them as `dates.read_defaults` reads them.
    """
    column = dates.read_defaults(column)
    if freq is None or not _dates.is_date(column):
        return column
    calendar, periods = Calendar.read(column, freq)
    return pd.Series(calendar.time(periods), column.index, name=column.name)
