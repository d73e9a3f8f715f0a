"""Recognise and convert dates and durations, in every type that holds them and in the spellings that leave no doubt.

This module knows types and spellings only. The rules for a book's dates, such as placeholders, are in `inputs.dates`.
"""

import calendar
import datetime
import math
import re

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array

PER_YEAR = {"year": 1, "quarter": 4, "month": 12}  # The periods in a year, by frequency, from the coarsest.
_DAY = np.timedelta64(1, "D")
_MIN_DATE_NUMBER = 190_001  # January 1900, written as yyyymm.
_MAX_DATE_NUMBER = 23_001_231  # The last day of 2300, written as yyyymmdd.
_MAX_ARROW_VALUES_INSPECTED = 1000  # An Arrow column has one type, so its first values show what it holds.
_TIME_OF_DAY = r"[T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)?$"
_YEAR_FIRST_OR_BLANK = r"\d{4}([-/]\d\d?){1,2}|\d{8}|"
ISO_DATE = rf"\d{{4}}-\d\d-\d\d(?:$|{_TIME_OF_DAY})"
DURATION = r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?$"  # This is how pandas and Python write a duration.


def content(column: pd.Series) -> str:
    """Return what a column's values are, in the words of pandas' `infer_dtype`: "string", "floating", "date" ..."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return str(pd.api.types.infer_dtype(column.cat.categories))
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.dropna().iloc[:_MAX_ARROW_VALUES_INSPECTED].astype(object)
    inferred = pd.api.types.infer_dtype(column)
    if column.dtype == object and inferred.startswith(("mixed", "date", "time")):
        inferred = pd.api.types.infer_dtype(column.dropna())  # NaT and NA may have blurred the first answer.
    return str(inferred)


def is_date(column: pd.Series) -> bool:
    """Tell whether a column holds dates, timestamps or periods, in any of pandas' dtypes. Text does not count."""
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind == "M":
        return True
    return column.dtype == object and content(column) in ("date", "datetime", "datetime64", "period")


def is_duration(column: pd.Series) -> bool:
    """Tell whether a column holds timedeltas, by its dtype or as Python objects. Text does not count."""
    if column.dtype.kind == "m":
        return True
    return column.dtype == object and content(column) in ("timedelta", "timedelta64")


def timestamps(column: pd.Series) -> pd.DatetimeIndex:
    """Return a column of dates as timestamps without a zone, each in its local time. A period gives its first day."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if column.dtype != object and not isinstance(column.dtype, pd.ArrowDtype):
        return pd.DatetimeIndex(column).tz_localize(None)
    # Equal instants in two zones are equal, and yet may fall on two days. So they are told apart by their text.
    position, distinct = pd.factorize(column.astype(object).map(_local_text, na_action="ignore"))
    stamps = np.array([*distinct, "NaT"], "datetime64[us]")  # A blank has position -1, and so gets NaT.
    return pd.DatetimeIndex(stamps[position])


def _local_text(value: object) -> str:
    """Write a date, a timestamp or a period's start as text, in local time and without its zone."""
    if isinstance(value, pd.Period):
        value = value.start_time
    if hasattr(value, "tzinfo") and hasattr(value, "replace"):
        value = value.replace(tzinfo=None)
    return str(value)


def years(column: pd.Series) -> Array:
    """Return dates as decimal years, in which 2010-01-01 is 2010.0. A blank gives NaN."""
    stamps = timestamps(column)
    days_in_year = 365 + stamps.is_leap_year
    return np.asarray(stamps.year + (stamps.day_of_year - 1) / days_in_year, dtype=float)


def first_day_from(year: float) -> datetime.date:
    """Return the first day whose decimal year, as `years` gives it, is at least `year`."""
    whole = math.floor(year)
    days_in_year = 365 + calendar.isleap(whole)
    days_before = np.searchsorted(whole + np.arange(days_in_year) / days_in_year, year)
    return datetime.date(whole, 1, 1) + datetime.timedelta(int(days_before))


def periods(column: pd.Series, freq: str) -> Array:
    """Return for each date the count of whole years, quarters or months (`freq`) since the year 0, or NaN if blank."""
    stamps = timestamps(column)
    per_year = PER_YEAR[freq]
    period_in_year = (stamps.month - 1) * per_year // 12
    return np.asarray(stamps.year * per_year + period_in_year, dtype=float)


def period_label(period: int, freq: str) -> int | str:
    """Write a count of periods since the year 0, as `periods` gives it, in the form 2010, "2010Q3" or "2010-07"."""
    year, period_in_year = divmod(period, PER_YEAR[freq])
    if freq == "quarter":
        return f"{year}Q{period_in_year + 1}"
    if freq == "month":
        return f"{year}-{period_in_year + 1:02}"
    return year


def durations(column: pd.Series) -> pd.Series:
    """Return durations of any dtype, or text such as "30 days", as pandas' timedeltas."""
    if not isinstance(column.dtype, np.dtype) or column.dtype == object:
        column = column.astype(object).where(column.notna(), None)
    return pd.to_timedelta(column)


def days(column: pd.Series) -> Array:
    """Return durations as numbers of days. A blank gives NaN."""
    return np.asarray(durations(column).to_numpy() / _DAY)


def spelt(column: pd.Series, pattern: str) -> bool:
    """Tell whether a column is text in which every value that is not blank starts with a match of `pattern`."""
    known = column.dropna()
    if not len(known) or not isinstance(known.iloc[0], str):
        return False
    if not known.iloc[:1].astype(str).str.match(pattern).all():  # The first value settles most columns cheaply.
        return False
    return bool(pd.Series(known.unique()).astype(str).str.match(pattern).all())


def _may_spell_dates(column: pd.Series) -> bool:
    """Rule out cheaply the columns that `as_dates` need not parse, including those that hold dates already."""
    known = column.dropna()
    if is_date(column) or is_duration(column) or not len(known):
        return False
    if pd.api.types.is_numeric_dtype(column.dtype):
        is_complex = column.dtype.kind == "c"
        return not is_complex and bool(_MIN_DATE_NUMBER <= known.min() <= known.max() <= _MAX_DATE_NUMBER)
    holds_containers = content(column).startswith(("mixed", "unknown")) and not pd.api.types.is_hashable(known.iloc[0])
    return not holds_containers


def _first_month_of_quarter(quarter: re.Match[str]) -> str:
    return f"-{3 * int(quarter[1]) - 2:02}"


def _as_iso_text(values: pd.Index) -> pd.Series:
    """Write values as text without any time of day, and with 201007 and 2010Q3 both spelt 2010-07."""
    text = pd.Series([str(value).strip().removesuffix(".0") for value in values], dtype=object)
    text = text.str.replace(_TIME_OF_DAY, "", regex=True)
    text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    return text.str.replace(r"-?[Qq]([1-4])$", _first_month_of_quarter, regex=True)


def as_dates(column: pd.Series) -> pd.Series:
    """Convert whole numbers such as 201007 or 20100715, and text such as 2010-07-15 or 2010Q3, to dates.

    The column is returned as it is unless every value is such a date or blank. So plain years stay numbers.
    """
    if not _may_spell_dates(column):
        return column
    position, distinct = pd.factorize(column)
    text = _as_iso_text(distinct)
    if not text.str.fullmatch(_YEAR_FIRST_OR_BLANK).all():
        return column
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    is_invalid = dates.isna() & (text != "")
    if is_invalid.any():
        return column
    return pd.Series(dates.reindex(position).to_numpy(), column.index, name=column.name)
