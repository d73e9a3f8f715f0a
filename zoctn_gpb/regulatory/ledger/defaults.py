"""Check a bank's table of defaults row by row, and merge the repeated defaults of a loan."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.dates import read_defaults, read_ends
from zoctn_gpb.regulatory.ledger.cells import DEFAULTS, as_dates, day_numbers, factorize_ids, marked, refuse
from zoctn_gpb.regulatory.ledger.names import CURED, ENDINGS, OPEN, Names

_MIN_TIME_BETWEEN_DEFAULTS = pd.DateOffset(months=9)  # From a cure to a separate default (EBA/GL/2017/16, 101).


@dataclass(frozen=True)
class DefaultRows:
    """The rows of the user's table of defaults, in its order. The fields are those of `Defaults`, before merging.

    Here `cure_balance` is NaN where the table has none.
    """

    ids: pd.Index
    loan: Array
    start: Array
    end: Array
    ending: Array
    balance: Array
    cure_balance: Array

    @classmethod
    def read(cls, frame: pd.DataFrame, names: Names) -> Self:
        """Check each row of the table of defaults that `realised_lgd` describes."""
        if not len(frame):
            raise InputError("The defaults have no rows.")
        id_column, start_column, balance_column, end_column, ending_column, cure_column = (
            names.column(frame, role, DEFAULTS)
            for role in ("loan_id", "default_date", "balance", "end_date", "ending", "cure_balance")
        )
        loan, ids = factorize_ids(id_column, DEFAULTS)
        start = day_numbers(read_defaults(start_column, starts_workouts=True), DEFAULTS)
        end = day_numbers(read_ends(end_column, start_column), DEFAULTS)
        ending = names.codes(ending_column, DEFAULTS, ENDINGS)
        balance = _columns.numbers(balance_column, f"In {DEFAULTS}, {balance_column.name!r}")
        cure_balance = _columns.numbers(cure_column, f"In {DEFAULTS}, {cure_column.name!r}")

        refuse(np.isnan(start), start_column, DEFAULTS, "is missing", "Give every default its date.")
        is_bad_balance = ~(balance > 0) | np.isinf(balance)
        refuse(is_bad_balance, balance_column, DEFAULTS, "is not above 0", "Give what was owed at default.")
        lacks_end = np.isnan(end) & (ending != OPEN)
        refuse(lacks_end, end_column, DEFAULTS, "is missing", "Give it, or make the ending 'open'.")
        refuse(~np.isnan(end) & (ending == OPEN), end_column, DEFAULTS, "ends an open workout", "Leave it blank.")
        refuse(end < start, end_column, DEFAULTS, "is before the default", "Give the workout's end.")
        return cls(ids, loan, start, end, ending, balance, cure_balance)

    def take(self, rows: Array) -> Self:
        """Return some of the rows, by mask or by position."""
        return replace(self, **{name: array[rows] for name, array in vars(self).items() if name != "ids"})


def _merge_redefaults(rows: DefaultRows, start_column: pd.Series) -> tuple[Array, Array]:
    """Find each default that follows a cure of its loan by under nine months, and refuse defaults that overlap.

    Return the positions of the rows in order of loan and date, and in that order whether each continues the one before.
    """
    order = np.lexsort((rows.start, rows.loan))
    earlier, later = order[:-1], order[1:]
    is_same_loan = rows.loan[earlier] == rows.loan[later]
    has_ended = rows.end[earlier] <= rows.start[later]  # This is False for an open workout, whose end is NaN.
    overlaps = is_same_loan & (~has_ended | (rows.start[earlier] == rows.start[later]))
    fault = "falls within another default of its loan"
    refuse(marked(later[overlaps], len(order)), start_column, DEFAULTS, fault, "Drop the copy, or correct it.")

    is_soon = as_dates(rows.start[later]) < pd.DatetimeIndex(as_dates(rows.end[earlier])) + _MIN_TIME_BETWEEN_DEFAULTS
    return order, np.r_[False, is_same_loan & (rows.ending[earlier] == CURED) & is_soon]


@dataclass(frozen=True)
class Defaults:
    """A bank's defaults after merging, in order of loan and date. Most arrays have the shape (defaults,).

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
    relapses : ndarray of shape (merged rows, 3)
        For each row that was merged into an earlier one: its default, the row of the cure before it, and itself.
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
    relapses: Array

    @classmethod
    def merged(cls, rows: DefaultRows, frame: pd.DataFrame, names: Names) -> Self:
        """Merge the `rows` of the user's table `frame`."""
        order, continues = _merge_redefaults(rows, names.column(frame, "default_date", DEFAULTS))
        firsts = np.flatnonzero(~continues)
        n_rows = np.diff(np.r_[firsts, len(order)])
        first_row = order[firsts]
        last_row = order[firsts + n_rows - 1]
        later = np.flatnonzero(continues)
        relapses = np.column_stack([np.cumsum(~continues)[later] - 1, order[later - 1], order[later]])

        # Only a cure that ends a merged default needs its balance.
        is_final_cure = marked(last_row, len(frame)) & (rows.ending == CURED)
        lacks_balance = is_final_cure & ~(np.isfinite(rows.cure_balance) & (rows.cure_balance >= 0))
        cure_column = names.column(frame, "cure_balance", DEFAULTS)
        remedy = "Give what was owed on the day of the cure."
        refuse(lacks_balance, cure_column, DEFAULTS, "is missing or negative for a cure", remedy)
        return cls(
            ids=rows.ids,
            loan=rows.loan[first_row],
            first_row=first_row,
            last_row=last_row,
            n_rows=n_rows,
            start=rows.start[first_row],
            end=rows.end[last_row],
            ending=rows.ending[last_row],
            balance=rows.balance[first_row],
            cure_balance=np.where(is_final_cure, rows.cure_balance, 0.0)[last_row],
            relapses=relapses,
        )

    def __len__(self) -> int:
        return len(self.start)
