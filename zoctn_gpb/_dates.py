"""Dates and durations, in every type that holds them, and in the spellings that leave no doubt."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array

PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
_DAY = np.timedelta64(1, "D")
_FIRST_MONTH, _LAST_DAY = 190_001, 23_001_231  # as whole numbers
_CLOCK = r"[T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)?$"
ISO_DATE = rf"\d{{4}}-\d\d-\d\d(?:$|{_CLOCK})"
DURATION = r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?$"  # as pandas and Python write one


def content(column: pd.Series) -> str:
    """What a column's values are, in the words of pandas' `infer_dtype`."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return str(pd.api.types.infer_dtype(column.cat.categories))
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.dropna().iloc[:1000].astype(object)
    found = pd.api.types.infer_dtype(column)
    if column.dtype == object and found.startswith(("mixed", "date", "time")):  # NaT and NA blur the answer
        found = pd.api.types.infer_dtype(column.dropna())
    return str(found)


def is_date(column: pd.Series) -> bool:
    """Whether a column holds dates, timestamps or periods, in any of pandas' dtypes."""
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind == "M":
        return True
    return column.dtype == object and content(column) in ("date", "datetime", "datetime64", "period")


def is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (column.dtype == object and content(column) in ("timedelta", "timedelta64"))


def timestamps(column: pd.Series) -> pd.DatetimeIndex:
    """A column of dates, each in its own local time. A period stands for its first day."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if column.dtype != object and not isinstance(column.dtype, pd.ArrowDtype):
        return pd.DatetimeIndex(column).tz_localize(None)
    # Equal instants in two zones are equal, and yet may fall on two days. So they are told apart by their text.
    position, distinct = pd.factorize(column.astype(object).map(_local_text, na_action="ignore"))
    stamps = np.array([*distinct, "NaT"], "datetime64[us]")
    return pd.DatetimeIndex(stamps[position])


def _local_text(value: object) -> str:
    if isinstance(value, pd.Period):
        value = value.start_time
    if hasattr(value, "tzinfo") and hasattr(value, "replace"):
        value = value.replace(tzinfo=None)
    return str(value)


def years(column: pd.Series) -> Array:
    """Dates as decimal years: 2010-01-01 is 2010.0."""
    stamps = timestamps(column)
    return np.asarray(stamps.year + (stamps.day_of_year - 1) / (365 + stamps.is_leap_year), dtype=float)


def periods(column: pd.Series, freq: str) -> Array:
    """Dates as the count of periods since the year 0. NaN for missing."""
    stamps, per_year = timestamps(column), PER_YEAR[freq]
    return np.asarray(stamps.year * per_year + (stamps.month - 1) * per_year // 12, dtype=float)


def durations(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, np.dtype) or column.dtype == object:
        column = column.astype(object).where(column.notna(), None)
    return pd.to_timedelta(column)


def days(column: pd.Series) -> Array:
    return np.asarray(durations(column).to_numpy() / _DAY)


def spelt(column: pd.Series, pattern: str) -> bool:
    """Whether a column is text, with all its values in one form."""
    known = column.dropna()
    if not len(known) or not isinstance(known.iloc[0], str) or not known.iloc[:1].astype(str).str.match(pattern).all():
        return False
    return bool(pd.Series(known.unique()).astype(str).str.match(pattern).all())


def as_dates(column: pd.Series) -> pd.Series:
    """Whole numbers such as 201007 or 20100715, and text such as 2010-07-15 or 2010Q3, as the dates that they are.

    Any other column is returned as it is.
    """
    known = column.dropna()
    if is_date(column) or is_duration(column) or not len(known):
        return column
    if pd.api.types.is_numeric_dtype(column.dtype):
        if column.dtype.kind == "c" or not _FIRST_MONTH <= known.min() <= known.max() <= _LAST_DAY:
            return column
    elif content(column).startswith(("mixed", "unknown")) and not pd.api.types.is_hashable(known.iloc[0]):
        return column
    position, distinct = pd.factorize(column)
    text = pd.Series([str(value).strip().removesuffix(".0") for value in distinct], dtype=object)
    text = text.str.replace(_CLOCK, "", regex=True).str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    text = text.str.replace(r"-?[Qq]([1-4])$", lambda found: f"-{3 * int(found[1]) - 2:02}", regex=True)
    if not text.str.fullmatch(r"\d{4}([-/]\d\d?){1,2}|\d{8}|").all():
        return column
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if (dates.isna() & (text != "")).any():
        return column
    return pd.Series(dates.reindex(position).to_numpy(), column.index, name=column.name)


def period_label(period: int, freq: str) -> int | str:
    """A count of periods since the year 0, as 2010, 2010Q3 or 2010-07."""
    year, part = divmod(period, PER_YEAR[freq])
    if freq == "quarter":
        return f"{year}Q{part + 1}"
    return f"{year}-{part + 1:02}" if freq == "month" else year
