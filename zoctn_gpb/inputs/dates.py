"""Read the three kinds of date in a book: of each default, of each workout's end, and of the extract.

Fitting, forecasting, backtests, calibrations and realised LGD all read them here, so they follow the same rules. A date
may be a timestamp, text or a number such as 2010-07-15 or 20100715, or a year.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, quoted, warn

DAY_NUMBERS = (20_000, 70_000)  # A spreadsheet counts the days from 1954 to 2091 in this range.
# Databases write "no date" as 0001-01-01, 1753-01-01, 1899-12-30 or 1900-01-01, and as 2099-12-31 or 9999-12-31.
_FIRST_REAL_YEAR = 1901
_LAST_REAL_YEAR = 2098
_FIRST_MODERN_YEAR = 1930
_MIN_EARLY_YEARS_IF_HISTORICAL = 5  # With this many different years from 1901 to 1929, earlier ones are real too.
_MAX_DISTINCT_PLACEHOLDERS = 3  # More different values than this are not placeholders, but dates in another form.
_LAST_TWO_DIGIT_YEAR_AFTER_2000 = 68  # As in POSIX, and in our reader of files.
_TIME_OF_DAY = re.compile(r"[T ,]+\d\d?:\d\d.*$")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)")
# These forms leave no doubt: 2024, 2024-12, 2024/12/31, 2024.12.31, 20241231, 2024Q4, and those that name the month.
_UNAMBIGUOUS = re.compile(r"\d{4}([-/]\d\d?){0,2}|\d{4}\.\d\d?\.\d\d?|\d{8}|\d{4}-?[Qq]\d|(?=.*[A-Za-z]{3}).*\d{4}.*")


def _years(column: pd.Series) -> Array:
    """Return the year that each value names, or NaN. Unlike a conversion to dates, it works for the year 9999."""
    if _dates.is_date(column):
        return np.asarray(_dates.timestamps(column).year, float)
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
        return np.select([values >= 1e7, values >= 1e5], [values // 10_000, values // 100], np.floor(values))
    if _dates.content(column) != "string":
        return np.full(len(column), np.nan)
    position, distinct = pd.factorize(column)
    years = pd.Series(distinct, dtype=object).str.extract(r"^\s*(\d{4})(?:[-/]|\d{4}\s*$)")[0].astype(float)
    return np.r_[years, np.nan][position]


def is_calendar(column: pd.Series) -> bool:
    """Tell whether a column holds dates or calendar years, and not periods that are merely numbered."""
    if _dates.is_date(column):
        return True
    years = _years(column)
    years = years[~np.isnan(years)]
    is_real = (years >= _FIRST_MODERN_YEAR) & (years <= _LAST_REAL_YEAR)
    rest_may_be_placeholders = len(np.unique(years[~is_real])) <= _MAX_DISTINCT_PLACEHOLDERS
    return bool(is_real.any() and (rest_may_be_placeholders or is_real.mean() > 0.5))


def _is_placeholder(column: pd.Series) -> Array:
    """Mark the values of a calendar column that cannot be real dates."""
    years = _years(column)
    early_years = np.unique(years[(years >= _FIRST_REAL_YEAR) & (years < _FIRST_MODERN_YEAR)])
    is_historical = len(early_years) >= _MIN_EARLY_YEARS_IF_HISTORICAL
    return (years > _LAST_REAL_YEAR) | ((years < _FIRST_REAL_YEAR) & (not is_historical))


def _refuse_day_numbers(column: pd.Series) -> None:
    """Refuse a column that holds a spreadsheet's counts of days, where dates are needed."""
    years = _years(column)
    if (is_day_number := (years > DAY_NUMBERS[0]) & (years < DAY_NUMBERS[1])).any():
        raise InputError(
            f"The column {column.name!r} seems to hold a spreadsheet's day numbers, as in "
            f"{_columns.rows(column, is_day_number)}. Format it as dates, and save the file again."
        )


def check_defaults(column: pd.Series, *, starts_workouts: bool = False) -> None:
    """Refuse placeholders among the times of default where they would change a result, and otherwise warn of them.

    They change a result if workouts are measured from these times, or if they lie in the future and so would pass for
    the latest period. Otherwise their loans only seem very old. One far horizon for all loans is no placeholder.
    """
    if not is_calendar(column):
        return
    is_placeholder = _is_placeholder(column)
    is_a_far_horizon = is_placeholder.all() and not starts_workouts
    if is_a_far_horizon or not is_placeholder.any():
        return
    message = (
        f"The time {column.name!r} holds a placeholder, and no real date, in {_columns.rows(column, is_placeholder)}. "
        "Give those loans their date of default, or drop them."
    )
    if starts_workouts or np.nanmax(_years(column)) > _LAST_REAL_YEAR:
        raise InputError(message)
    warn(message)


def read_defaults(column: pd.Series, *, starts_workouts: bool = False) -> pd.Series:
    """Check the times of default, and return them as dates, or as numbers if they are no dates."""
    check_defaults(column, starts_workouts=starts_workouts)
    return _dates.as_dates(column)


def read_times(
    column: pd.Series, what: str, *, check: bool = True, starts_workouts: bool = False
) -> tuple[pd.Series, Array]:
    """Return the times of default as `read_defaults` does, and as numbers, in which a date is a decimal year.

    A blank is refused, in an error that calls the column `what`. Without `check`, placeholders pass.
    """
    column = read_defaults(column, starts_workouts=starts_workouts) if check else _dates.as_dates(column)
    return column, _columns.complete(column, _columns.times(column, what), what)


def require_calendar(defaults: pd.Series) -> None:
    """Refuse times of default that cannot be set against the date of an extract."""
    _refuse_day_numbers(defaults)
    if len(defaults) and not is_calendar(defaults):
        raise InputError(f"The time {defaults.name!r} must hold dates or calendar years, to count months from.")


def read_ends(column: pd.Series, defaults: pd.Series) -> pd.Series:
    """Return the workouts' ends as dates, or as numbers if they are no dates. An open workout's end is missing.

    A placeholder such as 9999-12-31 or 1900-01-01 counts as missing, with a warning. `defaults` only tells whether
    time is that of the calendar. The order of the two dates is checked where a length is counted.
    """
    if not is_calendar(defaults):
        return _dates.as_dates(column)
    _refuse_day_numbers(column)
    is_placeholder = _is_placeholder(column)
    if not is_placeholder.any():
        return _dates.as_dates(column)
    placeholders = column[is_placeholder].drop_duplicates()
    if len(placeholders) > _MAX_DISTINCT_PLACEHOLDERS:
        raise InputError(
            f"The end {column.name!r} is no date from {_FIRST_REAL_YEAR} to {_LAST_REAL_YEAR} in "
            f"{_columns.rows(column, is_placeholder)}. Write it as 2010-07-15, or leave it blank while open."
        )
    shown = listing(str(value).removesuffix(" 00:00:00").removesuffix(".0") for value in placeholders)
    warn(f"The end {column.name!r} holds the placeholder {shown}, which is taken as blank.")
    return _dates.as_dates(column.mask(is_placeholder))


def refuse_ends_before_default(ends: pd.Series, is_before: Array) -> None:
    """Raise the one error for ends that lie before their defaults, if the mask `is_before` marks any."""
    if is_before.any():
        raise InputError(
            f"The resolved column {ends.name!r} is before the default in {_columns.rows(ends, is_before)}. Give the "
            "workout's end, or leave it blank while the workout is open."
        )


def loss_without_end(ends: pd.Series, losses: pd.Series) -> str:
    """Describe the loans that have a loss but no end, or return the empty text if there are none."""
    if not (lacks_end := (losses.notna() & ends.isna()).to_numpy()).any():
        return ""
    return (
        f"{losses.name!r} has a loss, but {ends.name!r} no end, in {_columns.rows(losses, lacks_end)}. Give the end, "
        "or leave the loss blank while the workout is open."
    )


def _end_without_loss(ends: pd.Series, losses: pd.Series) -> str:
    """Describe the loans that have an end but no loss, or return the empty text if there are none."""
    if not (lacks_loss := (ends.notna() & losses.isna()).to_numpy()).any():
        return ""
    return (
        f"{ends.name!r} has an end, but {losses.name!r} no loss, in {_columns.rows(ends, lacks_loss)}. Give the loss, "
        "or leave the end blank until it is known."
    )


def mismatches(ends: pd.Series, losses: pd.Series) -> list[str]:
    """Describe the loans that are neither clearly open nor clearly closed: they have a loss or an end, but not both."""
    return [text for text in (loss_without_end(ends, losses), _end_without_loss(ends, losses)) if text]


def _year_first(text: str, what: str, date_order: str | None) -> str:
    """Rewrite a date such as 31/12/2024 as 2024-12-31. Any other text is returned as it is."""
    if (parts := _YEAR_LAST.fullmatch(text)) is None:
        return text
    first, second, year = (int(part) for part in parts.groups())
    if date_order is None and first != second and max(first, second) <= 12:
        raise InputError(
            f"{what} is {text!r}, which could have the day or the month first. Write it as 2024-12-31, or on the "
            "command line say which with --date-order."
        )
    is_day_first = first > 12 if date_order is None else date_order == "dmy"
    day, month = (first, second) if is_day_first else (second, first)
    if year < 100:
        year += 1900 if year > _LAST_TWO_DIGIT_YEAR_AFTER_2000 else 2000
    return f"{year}-{month:02}-{day:02}"


def read_extract_date(value: Any, what: str, date_order: str | None = None) -> pd.Timestamp:
    """Return the last day that an extract covers. A year, a quarter or a month stands for its last day."""
    text = _year_first(_TIME_OF_DAY.sub("", str(value).strip()), what, date_order)
    text = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", text)
    with suppress(ValueError, OverflowError):
        if _UNAMBIGUOUS.fullmatch(text) and _FIRST_REAL_YEAR <= (period := pd.Period(text)).year <= _LAST_REAL_YEAR:
            return period.end_time.normalize()
    raise InputError(f"{what} must be a date such as 2024-12-31, not {quoted(value)}.")
