"""Check single columns of a ledger. An argument `table` is what a message calls the user's table."""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs import spelling

DEFAULTS = "the defaults"
FLOWS = "the flows"
DAYS_PER_YEAR = 365  # Discounting compounds yearly, over days / 365.
DAYS_PER_MONTH = 365.25 / 12
_DAYS_PER_KEY = 2**20  # This is more than any dates span.
_MAX_EXACT_FLOAT = 2**53


def _message(is_marked: Array, column: pd.Series, table: str, fault: str, remedy: str) -> str:
    return f"In {table}, {column.name!r} {fault} in {_columns.rows(column, is_marked)}. {remedy}"


def refuse(is_bad: Array, column: pd.Series, table: str, fault: str, remedy: str) -> None:
    """Raise an InputError that names the rows of `column` which the mask `is_bad` marks, if there are any."""
    if is_bad.any():
        raise InputError(_message(is_bad, column, table, fault, remedy))


def point_out(is_doubtful: Array, column: pd.Series, table: str, fault: str, remedy: str) -> None:
    """Warn of the rows of `column` which the mask `is_doubtful` marks, if there are any."""
    if is_doubtful.any():
        warn(_message(is_doubtful, column, table, fault, remedy))


def marked(positions: Array, n_rows: int) -> Array:
    """Return a mask of `n_rows` rows that is true at these positions."""
    mask = np.zeros(n_rows, bool)
    mask[positions] = True
    return mask


def sort_keys(owner: Array, day: Array) -> Array:
    """Return one number for each pair of a loan's or a default's position and a day, which sorts as the pairs do."""
    return np.asarray(owner * float(_DAYS_PER_KEY) + day)


def day_numbers(column: pd.Series, table: str) -> Array:
    """Return a column of dates as days since 1970, with NaN for missing ones. Anything but dates is refused."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    dates = _dates.as_dates(column)
    if not _dates.is_date(dates):
        # The error names the rows that do not parse, or else all rows that hold something.
        parsed = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce")
        is_unparsed = (parsed.isna() & column.notna()).to_numpy()
        is_bad = is_unparsed if is_unparsed.any() else column.notna().to_numpy()
        refuse(is_bad, column, table, "is no date", "Write it as 2010-07-15.")
    days = _dates.timestamps(dates).to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


def as_dates(days: Array) -> Array:
    """Turn days since 1970 back into dates."""
    return pd.to_datetime(days, unit="D").to_numpy()


def date_text(day: float) -> str:
    """Write a day number as 2010-07-15."""
    return str(np.datetime64(int(day), "D"))


def factorize_ids(column: pd.Series, table: str) -> tuple[Array, pd.Index]:
    """Return each row's position among the column's distinct ids, and those as text. 7, 7.0 and "7" are the same id."""
    position, distinct = pd.factorize(column)
    refuse(position < 0, column, table, "is missing", "Give every row its loan.")
    if column.dtype.kind == "f":
        remedy = "Such a number has lost its last digits. Export and read the ids as text."
        refuse(np.abs(column.to_numpy(float)) > _MAX_EXACT_FLOAT, column, table, "is too long for a number", remedy)
    position_of_text, texts = pd.factorize(np.array([_columns.label(value).strip() for value in distinct], object))
    return position_of_text[position], pd.Index(texts, dtype=object)


def match_ids(ids: pd.Index, known: pd.Index) -> Array:
    """Return the position of each of the `ids` among the `known` ones, or -1.

    An id without an exact match may be spelt in another way, as 42 or 42.0 is for 0042, if only one known id fits.
    """
    position = known.get_indexer(ids)
    if (position < 0).any():
        by_spelling = pd.Series(np.arange(len(known)), known.map(spelling.key))
        by_spelling = by_spelling[~by_spelling.index.duplicated(keep=False)]
        position[position < 0] = by_spelling.reindex(ids[position < 0].map(spelling.key), fill_value=-1)
    return np.asarray(position)
