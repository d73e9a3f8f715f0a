"""Check a bank's defaults and flows row by row, merge repeated defaults, and find the default of each flow.

Dates are held as day numbers since 1970. An argument `table` is what an error calls the user's table.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing
from zoctn_gpb.inputs.dates import read_defaults, read_ends

ENDINGS = ("closed", "cured", "open")
CLOSED, CURED, OPEN = range(len(ENDINGS))
KINDS = ("recovery", "cost", "drawing")
_MIN_TIME_BETWEEN_DEFAULTS = pd.DateOffset(months=9)  # From a cure to a separate default (EBA/GL/2017/16, 101).
_DAYS_PER_LOAN_KEY = 2**20  # This is more than any dates span, so that a loan and a day make one sortable number.


def refuse(is_bad: Array, column: pd.Series, table: str, fault: str, remedy: str) -> None:
    """Raise an InputError that names the rows of `column` which the mask `is_bad` marks, if there are any."""
    if is_bad.any():
        raise InputError(f"In {table}, {column.name!r} {fault} in {_columns.rows(column, is_bad)}. {remedy}")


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


def _word_codes(column: pd.Series, table: str, words: tuple[str, ...], hint: str = "") -> Array:
    """Return each value's position among `words`, whatever its case and padding. Others are refused, with `hint`."""
    position, distinct = pd.factorize(column)
    code_of_distinct = pd.Index(words).get_indexer([str(word).strip().lower() for word in distinct])
    codes = np.r_[code_of_distinct, -1][position]  # A blank has the position -1, and so gets the code -1.
    refuse(codes < 0, column, table, "is unknown", f"Use one of {listing(words)}.{hint}")
    return np.asarray(codes, np.int8)


def _factorize_ids(column: pd.Series, table: str) -> tuple[Array, pd.Index]:
    """Return each row's position among the column's distinct values, and those values as text.

    As text, 7, 7.0 and "7" are the same id, so a text can occur more than once.
    """
    position, distinct = pd.factorize(column)
    refuse(position < 0, column, table, "is missing", "Give every row its loan.")
    return position, pd.Index([_columns.label(value).strip() for value in np.asarray(distinct)], dtype=object)


def _column_or_blanks(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame[name] if name in frame.columns else pd.Series(np.nan, frame.index, name=name)


def _merge_redefaults(
    loan: Array, start: Array, end: Array, ending: Array, start_column: pd.Series
) -> tuple[Array, Array, Array]:
    """Merge each default with a cure of the same loan under nine months before, and refuse defaults that overlap.

    The arguments have a value for each of the user's rows. Return each merged default's first row, last row and number
    of rows, in order of loan and date.
    """
    order = np.lexsort((start, loan))
    earlier, later = order[:-1], order[1:]
    is_same_loan = loan[earlier] == loan[later]
    has_ended = end[earlier] <= start[later]  # This is False for an open workout, whose end is NaN.
    overlaps = np.zeros(len(loan), bool)
    overlaps[later] = is_same_loan & (~has_ended | (start[earlier] == start[later]))
    fault = "falls within another default of its loan"
    refuse(overlaps, start_column, "the defaults", fault, "Drop the copy, or correct it.")

    is_soon = as_dates(start[later]) < pd.DatetimeIndex(as_dates(end[earlier])) + _MIN_TIME_BETWEEN_DEFAULTS
    continues_earlier = is_same_loan & (ending[earlier] == CURED) & is_soon
    group_starts = np.flatnonzero(np.r_[True, ~continues_earlier])
    n_rows = np.diff(np.r_[group_starts, len(order)])
    return order[group_starts], order[group_starts + n_rows - 1], n_rows


@dataclass(frozen=True)
class Defaults:
    """A bank's defaults after merging, in order of loan and date. Every array has the shape (defaults,).

    Attributes
    ----------
    ids : Index
        The distinct loan ids, as text.
    loan : ndarray
        The position of each default's loan in `ids`.
    first_row, last_row, n_rows : ndarray
        The first and the last of the user's rows that were merged into the default, and their number.
    start, end : ndarray
        The day numbers of the default and of its workout's end, which is NaN while that is open.
    ending : ndarray
        `CLOSED`, `CURED` or `OPEN`.
    balance, cure_balance : ndarray
        What was owed at default, and on the day of the cure. The latter is 0 without a cure.
    """

    ids: pd.Index
    loan: Array
    first_row: Array
    last_row: Array
    n_rows: Array
    start: Array
    end: Array
    ending: Array
    balance: Array
    cure_balance: Array

    @classmethod
    def read(cls, frame: pd.DataFrame) -> "Defaults":
        """Check and merge the table of defaults that `realised_lgd` describes."""
        table = "the defaults"
        id_column, start_column, balance_column, end_column, ending_column = (
            _columns.require(frame, name, "defaults'")
            for name in ("loan_id", "default_date", "balance", "end_date", "ending")
        )
        cure_column = _column_or_blanks(frame, "cure_balance")
        position, labels = _factorize_ids(id_column, table)
        loan_of_label, ids = pd.factorize(labels)
        loan = loan_of_label[position]
        start = day_numbers(read_defaults(start_column, starts_workouts=True), table)
        end = day_numbers(read_ends(end_column, start_column), table)
        ending = _word_codes(ending_column, table, ENDINGS)
        balance = _columns.numbers(balance_column, f"In {table}, 'balance'")
        cure_balance = _columns.numbers(cure_column, f"In {table}, 'cure_balance'")

        refuse(np.isnan(start), start_column, table, "is missing", "Give every default its date.")
        is_bad_balance = ~(balance > 0) | np.isinf(balance)
        refuse(is_bad_balance, balance_column, table, "is not above 0", "Give what was owed at default.")
        refuse(np.isnan(end) & (ending != OPEN), end_column, table, "is missing", "Give it, or make the ending 'open'.")
        refuse(~np.isnan(end) & (ending == OPEN), end_column, table, "ends an open workout", "Leave it blank.")
        refuse(end < start, end_column, table, "is before the default", "Give the workout's end.")
        first_row, last_row, n_rows = _merge_redefaults(loan, start, end, ending, start_column)

        # Only a cure that ends a merged default needs its balance.
        is_final_cure = np.zeros(len(frame), bool)
        is_final_cure[last_row] = ending[last_row] == CURED
        lacks_balance = is_final_cure & ~(np.isfinite(cure_balance) & (cure_balance >= 0))
        remedy = "Give what was owed on the day of the cure."
        refuse(lacks_balance, cure_column, table, "is missing or negative for a cure", remedy)
        return cls(
            ids=pd.Index(ids),
            loan=loan[first_row],
            first_row=first_row,
            last_row=last_row,
            n_rows=n_rows,
            start=start[first_row],
            end=end[last_row],
            ending=ending[last_row],
            balance=balance[first_row],
            cure_balance=np.where(is_final_cure, cure_balance, 0.0)[last_row],
        )


@dataclass(frozen=True)
class Flows:
    """A bank's cash flows, in the order of its table. Every array has the shape (flows,).

    Attributes
    ----------
    default : ndarray
        The position of each flow's default among the `Defaults`.
    day, amount : ndarray
        The flow's day number, and its amount, which is never negative.
    kind : ndarray
        The position of its kind in `KINDS`.
    """

    default: Array
    day: Array
    amount: Array
    kind: Array

    @classmethod
    def read(cls, frame: pd.DataFrame, defaults: Defaults) -> "Flows":
        """Check the table of flows that `realised_lgd` describes, and find the default in whose workout each falls."""
        table = "the flows"
        id_column, date_column, amount_column, kind_column = (
            _columns.require(frame, name, "flows'") for name in ("loan_id", "date", "amount", "kind")
        )
        kind = _word_codes(kind_column, table, KINDS, hint=" A write-off is no flow: leave it out.")
        amount = _columns.numbers(amount_column, f"In {table}, 'amount'")
        day = day_numbers(date_column, table)
        refuse(~np.isfinite(amount), amount_column, table, "is missing or infinite", "Correct or drop those rows.")
        remedy = (
            "The kind gives the direction, so write every amount without a sign, and net a reversal against its flow."
        )
        refuse(amount < 0, amount_column, table, "is negative", remedy)
        refuse(np.isnan(day), date_column, table, "is missing", "Give every flow its date.")
        position, labels = _factorize_ids(id_column, table)
        loan = defaults.ids.get_indexer(labels)[position]
        refuse(loan < 0, id_column, table, "has no default", "Add the default, or drop its flows.")

        # A flow belongs to its loan's latest default on or before its day.
        default_keys = defaults.loan * _DAYS_PER_LOAN_KEY + defaults.start
        default = np.searchsorted(default_keys, loan * _DAYS_PER_LOAN_KEY + day, "right") - 1
        is_outside = (default < 0) | (defaults.loan[default] != loan) | (day > defaults.end[default])
        remedy = "Correct the dates, or drop those flows."
        refuse(is_outside, date_column, table, "is outside every default of its loan", remedy)
        return cls(default, day, amount, kind)
