"""A bank's defaults and flows, checked row by row, and which default each flow belongs to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing
from zoctn_gpb.inputs.dates import read_defaults, read_ends

ENDINGS, KINDS = ("closed", "cured", "open"), ("recovery", "cost", "drawing")
CLOSED, CURED, OPEN = range(3)
_APART = pd.DateOffset(months=9)  # from a cure to a new default, for the two to be separate (EBA/GL/2017/16, 101)
_DAYS_A_LOAN = 2**20  # more than any date spans, so that a loan and a day make one sortable number


def refuse(bad: Array, column: pd.Series, table: str, fault: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"In {table}, {column.name!r} {fault} in {_columns.rows(column, bad)}. {remedy}")


def days(column: pd.Series, table: str) -> Array:
    """Since 1970; NaN for missing."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    if not _dates.is_date(dates := _dates.as_dates(column)):
        parsed = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce")
        bad = (parsed.isna() & column.notna()).to_numpy()
        refuse(bad if bad.any() else column.notna().to_numpy(), column, table, "is no date", "Write it as 2010-07-15.")
    stamps = _dates.timestamps(dates).to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64))


def as_dates(day_numbers: Array) -> Array:
    return pd.to_datetime(day_numbers, unit="D").to_numpy()


def _codes(column: pd.Series, table: str, words: tuple[str, ...], hint: str = "") -> Array:
    position, distinct = pd.factorize(column)
    found = np.r_[pd.Index(words).get_indexer([str(word).strip().lower() for word in distinct]), -1][position]
    refuse(found < 0, column, table, "is unknown", f"Use one of {listing(words)}.{hint}")
    return np.asarray(found, np.int8)


def _loans(column: pd.Series, table: str) -> tuple[Array, pd.Index]:
    """Each row's position among the distinct ids, which are text so that 7, 7.0 and "7" are one."""
    position, distinct = pd.factorize(column)
    refuse(position < 0, column, table, "is missing", "Give every row its loan.")
    return position, pd.Index([_columns.label(value).strip() for value in np.asarray(distinct)], dtype=object)


def _optional(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame[name] if name in frame.columns else pd.Series(np.nan, frame.index, name=name)


@dataclass(frozen=True)
class Defaults:
    """After merging, in order of loan and date. `first` and `last` are rows of the user's table. Dates are days."""

    ids: pd.Index
    loan: Array
    first: Array
    last: Array
    count: Array
    start: Array
    end: Array  # NaN while open
    ending: Array
    balance: Array
    cure_balance: Array  # 0 without a cure

    @classmethod
    def read(cls, frame: pd.DataFrame) -> "Defaults":
        names, table = ("loan_id", "default_date", "balance", "end_date", "ending"), "the defaults"
        ids, starts, balances, ends, endings = (_columns.require(frame, name, "defaults'") for name in names)
        position, labels = _loans(ids, table)
        code, distinct = pd.factorize(labels)
        loan = code[position]
        start = days(read_defaults(starts, starts_workouts=True), table)
        end = days(read_ends(ends, starts), table)
        ending, owings = _codes(endings, table, ENDINGS), _optional(frame, "cure_balance")
        balance, owing = (_columns.numbers(own, f"In {table}, {own.name!r}") for own in (balances, owings))
        refuse(np.isnan(start), starts, table, "is missing", "Give every default its date.")
        refuse(~(balance > 0) | np.isinf(balance), balances, table, "is not above 0", "Give what was owed at default.")
        refuse(np.isnan(end) & (ending != OPEN), ends, table, "is missing", "Give it, or make the ending 'open'.")
        refuse(~np.isnan(end) & (ending == OPEN), ends, table, "ends an open workout", "Leave it blank.")
        refuse(end < start, ends, table, "is before the default", "Give the workout's end.")

        order = np.lexsort((start, loan))
        before, after = order[:-1], order[1:]
        again, overlaps = loan[before] == loan[after], np.zeros(len(frame), bool)
        overlaps[after] = again & (~(end[before] <= start[after]) | (start[before] == start[after]))
        refuse(overlaps, starts, table, "falls within another default of its loan", "Drop the copy, or correct it.")
        is_soon = as_dates(start[after]) < pd.DatetimeIndex(as_dates(end[before])) + _APART
        begins = np.flatnonzero(np.r_[True, ~(again & (ending[before] == CURED) & is_soon)])
        count = np.diff(np.r_[begins, len(order)])
        first, last = order[begins], order[begins + count - 1]

        is_cure = np.zeros(len(frame), bool)
        is_cure[last] = ending[last] == CURED
        is_bad = is_cure & ~(np.isfinite(owing) & (owing >= 0))
        refuse(is_bad, owings, table, "is missing or negative for a cure", "Give what was owed on the day of the cure.")
        cure_balance = np.where(is_cure, owing, 0.0)[last]
        return cls(
            pd.Index(distinct),
            loan[first],
            first,
            last,
            count,
            start[first],
            end[last],
            ending[last],
            balance[first],
            cure_balance,
        )


@dataclass(frozen=True)
class Flows:
    default: Array  # the position among `Defaults`
    day: Array
    amount: Array
    kind: Array

    @classmethod
    def read(cls, frame: pd.DataFrame, defaults: Defaults) -> "Flows":
        names, table = ("loan_id", "date", "amount", "kind"), "the flows"
        ids, dates, amounts, kinds = (_columns.require(frame, name, "flows'") for name in names)
        kind = _codes(kinds, table, KINDS, " A write-off is no flow: leave it out.")
        amount, day = _columns.numbers(amounts, f"In {table}, 'amount'"), days(dates, table)
        refuse(~np.isfinite(amount), amounts, table, "is missing or infinite", "Correct or drop those rows.")
        remedy = (
            "The kind gives the direction, so write every amount without a sign, and net a reversal against its flow."
        )
        refuse(amount < 0, amounts, table, "is negative", remedy)
        refuse(np.isnan(day), dates, table, "is missing", "Give every flow its date.")
        position, labels = _loans(ids, table)
        loan = defaults.ids.get_indexer(labels)[position]
        refuse(loan < 0, ids, table, "has no default", "Add the default, or drop its flows.")
        default = np.searchsorted(defaults.loan * _DAYS_A_LOAN + defaults.start, loan * _DAYS_A_LOAN + day, "right") - 1
        outside = (default < 0) | (defaults.loan[default] != loan) | (day > defaults.end[default])
        refuse(outside, dates, table, "is outside every default of its loan", "Correct the dates, or drop those flows.")
        return cls(default, day, amount, kind)
