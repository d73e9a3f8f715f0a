"""Read a whole ledger, and cut one at a past date."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from zoctn_gpb import _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_number, warn
from zoctn_gpb.inputs.dates import read_extract_date
from zoctn_gpb.regulatory.ledger import doubts, rates
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_YEAR, DEFAULTS, FLOWS, date_text, day_numbers, point_out, refuse
from zoctn_gpb.regulatory.ledger.defaults import DefaultRows, Defaults
from zoctn_gpb.regulatory.ledger.flows import Flows, without_ignored
from zoctn_gpb.regulatory.ledger.names import COST, CURED, OPEN, RECOVERY, Names

USUAL_SPREAD = 0.05  # This is added to the interbank rate (EBA/GL/2017/16, 143).
# A few dates are stray if they lie so many days after all the others, or before them. A year mistyped by one must
# show at the end, whereas a ledger's first defaults can be sparse.
_MIN_GAP_AT_THE_END = 270
_MIN_GAP_AT_THE_START = 7 * DAYS_PER_YEAR


@dataclass(frozen=True)
class LedgerOptions:
    """The arguments of `realised_lgd` that say how a ledger is read and discounted."""

    rate: Any
    spread: float
    names: Names
    duplicates: str

    def __post_init__(self) -> None:
        check_number("spread", self.spread, 0, rates.MAX_RATE, ends="[)")
        check_choice("duplicates", self.duplicates, ("warn", "drop", "keep"))


def read_day(date: Any, what: str) -> float:
    """Return the day number of an extract's date. A year, a quarter or a month stands for its last day."""
    return float(day_numbers(pd.Series([read_extract_date(date, what)]), what)[0])


@dataclass(frozen=True)
class Ledger:
    """A bank's checked defaults and flows.

    Attributes
    ----------
    options : LedgerOptions
    frame, rows
        The user's table of defaults, and its rows as numbers.
    defaults, flows
        The merged defaults, and the flows that count: the `booked` ones, and those that moved balances imply.
    booked : Flows
        The flows of the user's table, without those that are ignored or dropped.
    extract_day : float
    daily_log_rate : ndarray of shape (defaults,)
        A flow that comes d days after its default is discounted by ``exp(-d * daily_log_rate)``.
    counts : dict
        The numbers of the flows that were given, and of those that needed care.
    """

    options: LedgerOptions
    frame: pd.DataFrame
    rows: DefaultRows
    defaults: Defaults
    flows: Flows
    booked: Flows
    extract_day: float
    daily_log_rate: Array
    counts: dict[str, int]

    @classmethod
    def read(cls, defaults: Any, flows: Any, as_of: Any, options: LedgerOptions, *, may_cut: bool = False) -> Self:
        """Check the user's two tables. A date after `as_of` is refused, unless the caller `may_cut` it away."""
        frame = _tables.table(defaults, "defaults")
        names = options.names
        bookings = _tables.table(flows, "flows")
        rows = DefaultRows.read(frame, names)
        merged = Defaults.merged(rows, frame, names)
        names.column(frame, "current_balance", DEFAULTS)  # This refuses a name that the table lacks.
        flow_frame = without_ignored(bookings, names)
        given = Flows.read(flow_frame, merged, names)

        dates = _Dates(
            (names.column(frame, "default_date", DEFAULTS), DEFAULTS, rows.start),
            (names.column(frame, "end_date", DEFAULTS), DEFAULTS, rows.end),
            (names.column(flow_frame, "date", FLOWS), FLOWS, given.day),
        )
        dates.check_for_strays(sets_extract=as_of is None and bool((merged.ending == OPEN).any()))
        extract_day = dates.latest if as_of is None else read_day(as_of, "as_of")
        if not may_cut:
            dates.refuse_after(extract_day)

        doubts.point_out_missing_flows(merged, given, extract_day)
        is_duplicate, is_alike = doubts.find_duplicates(flow_frame, given, names)
        if options.duplicates == "warn":
            doubts.point_out_duplicates(is_duplicate, is_alike, flow_frame, names)
        is_dropped = is_duplicate & (options.duplicates == "drop")
        booked = given.take(~is_dropped)
        counts = {
            "flows": len(bookings),
            "ignored": len(bookings) - len(flow_frame),
            "dropped": int(is_dropped.sum()),
            "reversals": int(np.sum(booked.amount < 0)),
            "after_end": int(np.sum(booked.day > merged.end[booked.default])),
        }
        return cls._with_implied_flows_and_rates(
            options, frame, rows, merged, booked, max(extract_day, dates.latest), counts
        )

    @classmethod
    def read_as_of(cls, defaults: Any, flows: Any, as_of: Any, options: LedgerOptions) -> Self:
        """Check the user's two tables, and cut them at `as_of` if they go on beyond it, with a warning."""
        whole = cls.read(defaults, flows, as_of, options, may_cut=True)
        day = whole.extract_day if as_of is None else read_day(as_of, "as_of")
        if day == whole.extract_day:
            return whole
        past, _ = whole.cut(day)
        has_current_balance = options.names.name("current_balance") in whole.frame
        warn(
            f"The ledger goes on after as_of, so it is taken as it stood on {date_text(day)}. That leaves out "
            f"{len(whole.frame) - len(past.frame):,} defaults, {len(whole.booked.day) - len(past.booked.day):,} flows "
            f"and {np.sum(whole.rows.end > day):,} ends{', and the current balances' if has_current_balance else ''}."
        )
        return past

    @classmethod
    def _with_implied_flows_and_rates(
        cls,
        options: LedgerOptions,
        frame: pd.DataFrame,
        rows: DefaultRows,
        defaults: Defaults,
        booked: Flows,
        extract_day: float,
        counts: dict[str, int],
    ) -> Self:
        """Add the flows that moved balances imply, and the discount rates."""
        start_column, balance_column, cure_column = (
            options.names.column(frame, role, DEFAULTS) for role in ("default_date", "balance", "cure_balance")
        )
        implied = doubts.implied_flows(rows, defaults, booked, balance_column)
        flows = booked.joined(implied)
        doubts.point_out_short_cures(defaults, flows, cure_column)
        yearly_rate = rates.discount_rates(options.rate, options.spread, frame, defaults, start_column)
        daily_log_rate = np.log1p(yearly_rate) / DAYS_PER_YEAR
        counts = counts | {"implied": len(implied.day)}
        return cls(options, frame, rows, defaults, flows, booked, extract_day, daily_log_rate, counts)

    def cut(self, day: float) -> tuple[Self, Array]:
        """Return the ledger as it stood at the end of a past `day`, and the position here of each of its defaults.

        A loan that had cured by then counts as cured, even if it was to default again.
        """
        has_begun = self.rows.start <= day
        if not has_begun.any():
            raise InputError("No default had begun by that date. Give a later one.")
        rows = self.rows.take(has_begun)
        was_open = ~(rows.end <= day)
        rows = replace(rows, end=np.where(was_open, np.nan, rows.end), ending=np.where(was_open, OPEN, rows.ending))
        frame = self.frame[has_begun].drop(columns=self.options.names.name("current_balance"), errors="ignore")
        # A cure that was merged with a later default need not have a balance. It gets one below.
        defaults = Defaults.merged(
            replace(rows, cure_balance=np.nan_to_num(rows.cure_balance)), frame, self.options.names
        )

        # Both lists of defaults are in order of loan and date.
        was_default = self.defaults.start <= day
        booked = self.booked.take((self.booked.day <= day) & was_default[self.booked.default])
        booked = replace(booked, default=(np.cumsum(was_default) - 1)[booked.default])
        is_after_cure = (defaults.ending[booked.default] == CURED) & (booked.day > defaults.end[booked.default])
        booked = booked.take(~is_after_cure)
        paid = np.select([booked.kind == RECOVERY, booked.kind == COST], [booked.amount, 0], -booked.amount)
        owed = np.maximum(defaults.balance - np.bincount(booked.default, paid, len(defaults)), 0)
        lacks_balance = (defaults.ending == CURED) & np.isnan(rows.cure_balance[defaults.last_row])
        defaults = replace(defaults, cure_balance=np.where(lacks_balance, owed, defaults.cure_balance))
        past = self._with_implied_flows_and_rates(self.options, frame, rows, defaults, booked, day, self.counts)
        return past, np.flatnonzero(was_default)

    @property
    def yearly_rates(self) -> Array:
        """Each default's yearly discount rate."""
        return np.expm1(DAYS_PER_YEAR * self.daily_log_rate)

    def discount_factors(self, default: Array, day: Array) -> Array:
        """Return the factors that discount flows on these days to the dates of the defaults at these positions."""
        return np.exp(-self.daily_log_rate[default] * (day - self.defaults.start[default]))


class _Dates:
    """All the dates of a ledger. Each column comes with what messages call its table, and with its day numbers."""

    def __init__(self, *columns: tuple[pd.Series, str, Array]) -> None:
        self._columns = columns
        days = np.concatenate([days for _, _, days in columns])
        self._days = days[~np.isnan(days)]
        self.latest = float(self._days.max())

    def check_for_strays(self, *, sets_extract: bool) -> None:
        """Point out a few dates that lie far from all others. Refuse them if they would become the extract's date."""
        last_day = doubts.last_sound_day(self._days, _MIN_GAP_AT_THE_END)
        first_day = -doubts.last_sound_day(-self._days, _MIN_GAP_AT_THE_START)
        complain = refuse if sets_extract else point_out
        remedy = "Check the year." + (" If it is right, give the extract's date as as_of." if sets_extract else "")
        for column, table, days in self._columns:
            complain(days > last_day, column, table, "is long after all other dates", remedy)
            point_out(days < first_day, column, table, "is long before all other dates", "Check the year.")

    def refuse_after(self, extract_day: float) -> None:
        """Refuse any date after that of the extract."""
        for column, table, days in self._columns:
            refuse(days > extract_day, column, table, "is after as_of", "Give the date of the extract.")
