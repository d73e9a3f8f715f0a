"""A time column as periods of a calendar."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._dates import PER_YEAR, as_dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, quoted
from zoctn_gpb.inputs import dates


def _as_written(period: str) -> str:
    """The frequency of a period such as 2010, 2010Q3 or 2010-07."""
    if "Q" in period.upper():
        return "quarter"
    return "month" if re.fullmatch(r"\d{4}-?\d\d", period) else "year"


@dataclass(frozen=True)
class Calendar:
    """Periods are whole numbers: the time itself, or for dates the count of periods since the year 0."""

    freq: str | None  # None where time is a number

    @classmethod
    def read(cls, column: pd.Series, freq: str | None, first_test: Any) -> tuple["Calendar", Array]:
        """The calendar, and each row's period. Without `freq`, dates take that of `first_test`: usually years."""
        check_choice("freq", freq, (None, *PER_YEAR))
        column, what = as_dates(column), f"The time column {column.name!r}"
        values = _columns.complete(column, _columns.times(column, what), what)
        if not _dates.is_date(column):
            if freq not in (None, "year"):
                raise InputError(f"freq={freq!r} needs dates, but the time column {column.name!r} holds numbers.")
            if (bad := values != np.round(values)).any():
                raise InputError(
                    f"{what} is not a whole period in {_columns.rows(column, bad)}. Round it, or give dates."
                )
            return cls(None), values.astype(np.int64)
        freq = freq or _as_written(str(first_test))
        return cls(freq), _dates.periods(column, freq).astype(np.int64)

    @property
    def per_year(self) -> int:
        return PER_YEAR[self.freq or "year"]

    def period(self, value: Any, what: str, *, end: bool = False) -> int:
        """The period that a user names. A year, among quarters or months, is its first one, or with `end` its last."""
        text = _columns.label(value)
        try:
            if self.freq is None:
                return int(text)
            named = value if isinstance(value, pd.Period) else pd.Period(re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", text))
            month = named.asfreq("M", "end" if end else "start")
            return int(month.year * self.per_year + (month.month - 1) * self.per_year // 12)
        except (ValueError, AttributeError):
            example = self.label(2010 * self.per_year)
            raise InputError(
                f"{what} is {quoted(value)}, which is not a period of the time column, such as {example}."
            ) from None

    def label(self, period: int) -> int | str:
        return _dates.period_label(int(period), self.freq or "year")

    def time(self, periods: Array) -> Array:
        """The GP's time. A period's loans share one, so that they pool into cells."""
        return periods / self.per_year

    def resolved(self, column: pd.Series, periods: Array) -> Array:
        """Return the period in which each workout ended, or infinity. `column` comes from `dates.read_ends`."""
        what = f"The resolved column {column.name!r}"
        known, out = column.notna().to_numpy(), np.full(len(column), np.inf)
        if _dates.is_date(column):
            if self.freq is None and not 1800 <= periods.min() <= periods.max() <= 2300:
                raise InputError(
                    f"{what} holds dates, but the time column holds neither dates nor years. Use one kind."
                )
            out[known] = Calendar.read(column[known], self.freq, None)[1]
        elif self.per_year > 1:
            raise InputError(f"{what} must hold dates, since the periods are {self.freq}s.")
        else:
            out[known] = np.floor(_columns.numbers(column, what)[known])
        dates.refuse_ends_before_default(column, out < periods)
        return out


def period_starts(column: pd.Series, freq: str | None) -> pd.Series:
    """Dates as the starts of their periods, in years, so that loans pool into cells. Without `freq`, as they are."""
    if not _dates.is_date(column := dates.read_defaults(column)) or freq is None:
        return column
    calendar, periods = Calendar.read(column, freq, None)
    return pd.Series(calendar.time(periods), column.index, name=column.name)
