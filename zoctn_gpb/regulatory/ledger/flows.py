"""Check a bank's table of cash flows row by row, and find the default that each belongs to."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.regulatory.ledger.cells import FLOWS, day_numbers, factorize_ids, match_ids, point_out, refuse, sort_keys
from zoctn_gpb.regulatory.ledger.defaults import Defaults
from zoctn_gpb.regulatory.ledger.names import CLOSED, COLUMNS_OF_FLOWS, DRAWING, IGNORE, KINDS, Names

_ROUNDING_OF_SUMS = 1e-9  # This share of a default's flows may be left when its reversals cancel them.


def _check_reversals(amount: Array, kind: Array, default: Array, column: pd.Series) -> None:
    """Refuse negative amounts that give the flows' direction, and point out reversals that reverse nothing."""
    is_negative = amount < 0
    if not is_negative.any():
        return

    def is_in_a_negative_sum(group: Array) -> Array:
        sums = np.bincount(group, amount + _ROUNDING_OF_SUMS * np.abs(amount))
        return np.asarray(is_negative & (sums < 0)[group])

    remedy = (
        "Their kind adds up to less than 0, so they are no reversals. The kind gives the direction: write those "
        "amounts without a sign."
    )
    refuse(is_in_a_negative_sum(kind), column, FLOWS, "is negative", remedy)
    remedy = "They are taken as they are. If the sign only gives the direction, drop it."
    is_unmatched = is_in_a_negative_sum(len(KINDS) * default + kind)
    point_out(is_unmatched, column, FLOWS, "reverses more than its default has of that kind", remedy)


def _find_defaults(loan: Array, day: Array, kind: Array, defaults: Defaults, date_column: pd.Series) -> Array:
    """Return the position of each flow's default: its loan's latest that began on or before its day.

    A closed default still takes recoveries and costs after its end, as after a write-off. It also takes those on the
    day of its end, if the loan's next default begins on that day.
    """
    default = np.searchsorted(sort_keys(defaults.loan, defaults.start), sort_keys(loan, day), "right") - 1
    is_before = (default < 0) | (defaults.loan[default] != loan)
    may_follow_the_end = (defaults.ending[default] == CLOSED) & (kind != DRAWING)
    is_outside = is_before | ((day > defaults.end[default]) & ~may_follow_the_end)
    remedy = (
        "Correct the dates, or drop those flows. If one reverses a payment from before a cure, drop both, and correct "
        "the cure's balance."
    )
    refuse(is_outside, date_column, FLOWS, "is outside every default of its loan", remedy)

    default = np.maximum(default, 0)
    previous = np.maximum(default - 1, 0)
    ends_previous = (previous < default) & (defaults.loan[previous] == loan) & (defaults.end[previous] == day)
    ends_previous &= kind != DRAWING
    remedy = "Those flows count for the one that ends. Move them by a day if they belong to the next."
    point_out(ends_previous, date_column, FLOWS, "is the day on which one default ends and the next begins", remedy)
    return np.asarray(default - ends_previous)


def _kinds(column: pd.Series, names: Names) -> Array:
    return names.codes(column, FLOWS, KINDS, hint=" A write-off is no flow: leave it out, or have it ignored.")


def without_ignored(frame: pd.DataFrame, names: Names) -> pd.DataFrame:
    """Return the user's table of flows without the bookings whose kind is to be ignored."""
    is_ignored = _kinds(names.column(frame, "kind", FLOWS), names) == IGNORE
    return frame[~is_ignored] if is_ignored.any() else frame


@dataclass(frozen=True)
class Flows:
    """A bank's cash flows. Every array has the shape (flows,).

    Attributes
    ----------
    default : ndarray
        The position of each flow's default among the `Defaults`.
    day, amount : ndarray
        The flow's day number, and its amount, which is negative only for a reversal.
    kind : ndarray
        The position of its kind in `KINDS`.
    """

    default: Array
    day: Array
    amount: Array
    kind: Array

    @classmethod
    def read(cls, frame: pd.DataFrame, defaults: Defaults, names: Names) -> Self:
        """Check a user's table of flows, `without_ignored`, and return them in its order."""
        id_column, date_column, amount_column, kind_column = (
            names.column(frame, role, FLOWS) for role in COLUMNS_OF_FLOWS
        )
        kind = _kinds(kind_column, names)
        amount = _columns.numbers(amount_column, f"In {FLOWS}, {amount_column.name!r}")
        day = day_numbers(date_column, FLOWS)
        refuse(~np.isfinite(amount), amount_column, FLOWS, "is missing or infinite", "Correct or drop those rows.")
        refuse(np.isnan(day), date_column, FLOWS, "is missing", "Give every flow its date.")
        position, ids = factorize_ids(id_column, FLOWS)
        loan = match_ids(ids, defaults.ids)[position]
        remedy = "Write the ids alike in both tables, with the same prefix and leading zeros, or add the default."
        refuse(loan < 0, id_column, FLOWS, "has no default", remedy)
        default = _find_defaults(loan, day, kind, defaults, date_column)
        _check_reversals(amount, kind, default, amount_column)
        return cls(default, day, amount, kind)

    def take(self, rows: Array) -> "Flows":
        """Return some of the flows, by mask or by position."""
        return Flows(self.default[rows], self.day[rows], self.amount[rows], self.kind[rows])

    def joined(self, others: "Flows") -> "Flows":
        """Return these flows and then the others."""
        return Flows(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(others).values())))
