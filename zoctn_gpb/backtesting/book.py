"""A backtest's loans, checked once, and which of them each fold may see."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.settings import Window
from zoctn_gpb.backtesting.windows import Calendar
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs import dates, target, workouts
from zoctn_gpb.inputs.dates import DAY_NUMBERS
from zoctn_gpb.inputs.loans import Loans

FEWEST_TO_HINDCAST = 50  # loans before a period, for its error to say anything about the model
_OLDEST = 0.25  # of the loans, which show how long workouts take
_LAST_YEAR = 2300


def _amounts(column: pd.Series | None) -> Array | None:
    return None if column is None else _columns.amounts(column, f"The column {column.name!r}")


class Book:
    """The parts of `loans` are pandas', named for errors, and its `coords` are (x, y).

    `y` is NaN for a loan with no loss yet, which only `loans.resolved` allows.
    """

    def __init__(self, loans: Loans, window: Window, first_test: Any = None) -> None:
        if not len(loans.y):
            raise InputError("The data have no rows.")
        self.calendar, self.period = Calendar.read(loans.time, window.freq, first_test)
        self.window, self.places, self._X = replace(window, freq=self.calendar.freq), loans.coords, loans.X
        self.waits_for_workouts, what = loans.resolved is not None, f"The target {loans.y.name!r}"
        if not self.waits_for_workouts and (missing := loans.y.isna().to_numpy()).any():
            raise InputError(
                f"{what} is missing (NaN) in {_columns.rows(loans.y, missing)}. Drop those rows, "
                "or, if their workouts are still open, name the column of end dates as `resolved`."
            )
        self.y = _columns.shares(loans.y, what, allow_missing=True)
        target.enough(self.y)
        self.known_from = self.period.astype(float)
        self._start = self._end = self.months = np.empty(0)
        if self.waits_for_workouts:
            self._read_ends(loans)
        self.exposure, self.weight = _amounts(loans.exposure), _amounts(loans.weight)
        for name, column in () if self.places is None else self.places.items():
            _columns.complete(column, _columns.numbers(column, f"The coordinate {name!r}"), f"The coordinate {name!r}")

    def _read_ends(self, loans: Loans) -> None:
        """Find the period from which each loss is known, and each workout's length if the models are to use it."""
        ends = dates.read_ends(loans.resolved, loans.time)
        self.known_from = self.calendar.resolved(ends, self.period)
        self.known_from[np.isnan(self.y)] = np.inf
        for mismatch in dates.mismatches(ends, loans.y):
            warn(f"{mismatch} As they stand, no model trains on them as closed loans. Any loss is still scored.")
        if self.models_workouts:
            self._start = workouts.in_months(_dates.as_dates(loans.time))
            self._end = workouts.in_months(ends)
            self.months = workouts.closed_after(self._start, self._end, ends)

    @property
    def models_workouts(self) -> bool:
        return self.waits_for_workouts and self.window.open_workouts == "model"

    def open_share(self, period: int) -> float:
        """Return the share of a period's loans that have no loss yet."""
        return float(np.isnan(self.y[self.testing(period)]).mean())

    def has_open_loans(self, periods: Sequence[int]) -> bool:
        return any(self.open_share(period) for period in periods)

    def _absent_share(self, period: int) -> float:
        """Return the share of the oldest workouts that took longer than this period's have had."""
        closed = np.isfinite(self.known_from)
        oldest = closed & (self.period <= np.quantile(self.period[closed], _OLDEST))
        return float(np.mean((self.known_from - self.period)[oldest] > self.known_from[closed].max() - period))

    def unscored_shares(self, periods: Sequence[int]) -> Array:
        """Return the share of each period's defaults that cannot be scored, because they have not ended.

        If none of the periods has an open loan, the file may hold closed loans only. The shares are then estimates of
        the loans that are missing from it, from how long the oldest workouts took.
        """
        if self.has_open_loans(periods) or not self.waits_for_workouts:
            return np.array([self.open_share(period) for period in periods])
        return np.array([self._absent_share(period) for period in periods])

    def in_window(self, period: int) -> Array:
        end = period - self.window.gap
        return (self.period < end) & (self.period >= end - (self.window.length or np.inf))

    def training(self, period: int) -> Array:
        return np.flatnonzero(self.in_window(period) & (self.known_from < period))

    def testing(self, period: int) -> Array:
        return np.flatnonzero(self.period == period)

    def loans(self, rows: Array) -> Loans:
        """Some rows as a model is offered them. Their time is that of their period, and leads their coordinates."""
        time = self.calendar.time(self.period)
        some = Loans(self._X, self.y, self.places, self.weight, time, self.exposure).take(rows)
        if some.coords is None:
            return some
        coords = some.coords.copy()
        coords.insert(0, "period" if "time" in coords else "time", some.time)
        return replace(some, coords=coords)

    def history(self, period: int, with_open: bool) -> Loans:
        """The loans that a fold trains on: the closed ones, and if asked the open ones, as they stood at the cutoff."""
        if not (with_open and self.models_workouts):
            return self.loans(self.training(period))
        cutoff = 12 * float(self.calendar.time(np.array(period)))
        lacks_its_end = np.isnan(self._end) & ~np.isnan(self.y)  # Such a loan has closed, but nobody knows when.
        is_open = ~(self._end < cutoff) & ~lacks_its_end
        rows = np.flatnonzero(self.in_window(period) & (is_open | (self.known_from < period)))
        is_open, loans = is_open[rows], self.loans(rows)
        if not is_open.any():
            return loans
        so_far = workouts.open_since(self._start[rows], cutoff, workouts.resolution(self._end[rows][~is_open]))
        return replace(
            loans, y=np.where(is_open, np.nan, loans.y), workout=np.where(is_open, so_far, self.months[rows])
        )

    def test_periods(self, first_test: Any, last_test: Any) -> list[int]:
        present, label = np.unique(self.period), self.calendar.label
        first = self.calendar.period(first_test, "first_test")
        last = present[-1] if last_test is None else self.calendar.period(last_test, "last_test", end=True)
        span = f"The data run from {label(present[0])} to {label(present[-1])}."
        if self.calendar.freq is None and first < _LAST_YEAR and DAY_NUMBERS[0] < present[0] < DAY_NUMBERS[1]:
            raise InputError(f"{span} Those look like a spreadsheet's day numbers. Format the time column as dates.")
        periods = [int(period) for period in present if first <= period <= last]
        if not periods:
            raise InputError(f"No rows lie from first_test ({label(first)}) to last_test ({label(last)}). {span}")
        for period in periods:
            if not len(self.training(period)):
                known = " that was resolved by then" if self.waits_for_workouts else ""
                or_else = "" if self.window.length is None else ", or a longer window"
                raise InputError(
                    f"The test period {label(period)} has nothing before it to train on{known}. {span} "
                    f"Choose a later first_test{or_else}."
                )
        return periods
