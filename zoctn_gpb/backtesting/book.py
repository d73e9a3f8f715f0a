"""Check a backtest's loans once, and say which of them each fold may see.

A fold's cutoff is the start of its test period. Given the workouts' ends, it sees no loss that became known later.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.settings import Window
from zoctn_gpb.backtesting.windows import LAST_PLAUSIBLE_YEAR, Calendar
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs import dates, target, workouts
from zoctn_gpb.inputs.dates import DAY_NUMBERS
from zoctn_gpb.inputs.groups import read_groups
from zoctn_gpb.inputs.loans import Loans

# A period needs this many training loans before it, for its forecast error to say anything about the model.
MIN_LOANS_TO_HINDCAST = 50
# This share of the closed loans, those that defaulted first, shows how long workouts take.
_OLDEST_LOANS_SHARE = 0.25
# Without `first_test`, this share of the closed loans is tested. A cycle's size cannot be told from fewer periods.
_USUAL_TEST_SHARE = 1 / 3
_MIN_TEST_PERIODS = 3
_MIN_TRAINING_SHARE = 1 / 3
_MIN_LOANS_IN_FIRST_FOLD = 50


def _optional_amounts(column: pd.Series | None) -> Array | None:
    """Return a column of exposures or weights as checked numbers, or None if there is no such column."""
    return None if column is None else _columns.amounts(column, f"The column {column.name!r}")


def _check_coordinates(places: pd.DataFrame) -> None:
    """Refuse coordinates that are missing or are not numbers."""
    for name, column in places.items():
        what = f"The coordinate {name!r}"
        _columns.complete(column, _columns.numbers(column, what), what)


class Book:
    """All the loans of a backtest, with the period in which each defaulted and the one in which its loss became known.

    Periods are the whole numbers of `Calendar`. Every array has shape (n_loans,), and a "row" is a position in it.

    Parameters
    ----------
    loans : Loans
        Its fields are pandas objects, whose names appear in errors. Its `coords` are (x, y), without time.
    window : Window
        Which periods a fold trains on.
    first_test : period, optional
        The first test period as the user wrote it. It gives the frequency of the periods if `window` has none.

    Attributes
    ----------
    period : array
        The period of each default.
    y : array
        The losses. NaN means no loss yet, which is allowed only with `loans.resolved`.
    known_from : array
        The period during which each loss became known, or infinity. Without `loans.resolved` it is that of the default.
    waits_for_workouts : bool
        Whether the workouts' ends were given, so that a loss is unknown until its workout has ended.
    workout_months : array
        Each workout's length, or NaN if it has no end. The array is empty unless `models_workouts`.
    places, exposure, weight : optional
        The coordinates, the exposures and the weights for fitting.
    group : array or None
        Each loan's group, as a number. No fold trains on a group that it tests.
    """

    is_cross_validated = False
    period_word = "period"  # A report calls the periods so.

    def __init__(self, loans: Loans, window: Window, first_test: Any = None) -> None:
        if not len(loans.y):
            raise InputError("The data have no rows.")
        self.calendar, self.period = Calendar.read(loans.time, window.freq, first_test)
        self.window = replace(window, freq=self.calendar.freq)
        self.places = loans.coords
        self._X = loans.X
        self.waits_for_workouts = loans.resolved is not None
        self.y = self._read_losses(loans.y)
        self.known_from = self.period.astype(float)
        self._default_month = self._end_month = self.workout_months = np.empty(0)
        if self.waits_for_workouts:
            self._read_ends(loans)
        self.exposure = _optional_amounts(loans.exposure)
        self.weight = _optional_amounts(loans.weight)
        self.group = None if loans.groups is None else read_groups(loans.groups)
        if self.places is not None:
            _check_coordinates(self.places)

    def _read_losses(self, column: pd.Series) -> Array:
        """Return the target as checked shares. A missing loss is refused unless the workouts' ends were given."""
        what = f"The target {column.name!r}"
        is_missing = column.isna().to_numpy()
        if is_missing.any() and not self.waits_for_workouts:
            raise InputError(
                f"{what} is missing (NaN) in {_columns.rows(column, is_missing)}. Drop those rows, "
                "or, if their workouts are still open, name the column of end dates as `resolved`, with a `time`."
            )
        losses = _columns.shares(column, what, allow_missing=True)
        target.check_enough_losses(losses)
        return losses

    def _read_ends(self, loans: Loans) -> None:
        """Find the period in which each loss became known, and each workout's length if the models are to use it."""
        ends = dates.read_ends(loans.resolved, loans.time)
        self.known_from = self.calendar.end_periods(ends, self.period)
        self.known_from[np.isnan(self.y)] = np.inf
        for mismatch in dates.mismatches(ends, loans.y):
            warn(f"{mismatch} As they stand, no model trains on them as closed loans. Any loss is still scored.")
        if self.models_workouts:
            self._default_month = workouts.in_months(_dates.as_dates(loans.time))
            self._end_month = workouts.in_months(ends)
            self.workout_months = workouts.closed_after(self._default_month, self._end_month, ends)

    @property
    def models_workouts(self) -> bool:
        """Whether the models may learn from open loans and from the workouts' lengths."""
        return self.waits_for_workouts and self.window.open_workouts == "model"

    def open_share(self, period: int) -> float:
        """Return the share of a period's loans that have no loss yet."""
        return float(np.isnan(self.y[self.testing(period)]).mean())

    def has_open_loans(self, periods: Sequence[int]) -> bool:
        """Tell whether any loan that defaulted in these periods has no loss yet."""
        return any(self.open_share(period) for period in periods)

    def _estimated_missing_share(self, period: int) -> float:
        """Estimate the share of a period's defaults that a file of closed loans lacks, because they are still open.

        It is the share of the oldest workouts that took longer than the time from this period to the file's last end.
        """
        is_closed = np.isfinite(self.known_from)
        is_old = is_closed & (self.period <= np.quantile(self.period[is_closed], _OLDEST_LOANS_SHARE))
        old_durations = (self.known_from - self.period)[is_old]
        periods_observed = self.known_from[is_closed].max() - period
        return float(np.mean(old_durations > periods_observed))

    def unscored_shares(self, periods: Sequence[int]) -> Array:
        """Return the share of each period's defaults that cannot be scored, because their workouts have not ended.

        If none of the periods has an open loan, the file may hold closed loans only. The shares are then estimates of
        the loans that are missing from it, from how long the oldest workouts took.
        """
        if self.has_open_loans(periods) or not self.waits_for_workouts:
            return np.array([self.open_share(period) for period in periods])
        return np.array([self._estimated_missing_share(period) for period in periods])

    def in_window(self, period: int) -> Array:
        """Return a mask of the loans that defaulted in a test period's training window, whether open or closed.

        The earlier loans of the groups that are tested are left out.
        """
        window_end = period - self.window.gap
        window_start = window_end - (self.window.length or np.inf)
        in_window = (self.period < window_end) & (self.period >= window_start)
        if self.group is None:
            return in_window
        return in_window & ~np.isin(self.group, self.group[self.testing(period)])

    def training(self, period: int) -> Array:
        """Return the rows in a test period's training window whose losses were known before that period began."""
        return np.flatnonzero(self.in_window(period) & (self.known_from < period))

    def testing(self, period: int) -> Array:
        """Return the rows of the loans that defaulted in a period, whether open or closed."""
        return np.flatnonzero(self.period == period)

    def loans(self, rows: Array) -> Loans:
        """Return the loans at `rows` in the form that a model is offered.

        A loan's time is the start of its period, in years. If there are coordinates, they become (time, x, y).
        """
        time = self.calendar.time(self.period)
        selected = Loans(self._X, self.y, self.places, self.weight, time, self.exposure, groups=self.group).take(rows)
        if selected.coords is None:
            return selected
        coords = selected.coords.copy()
        coords.insert(0, "period" if "time" in coords else "time", selected.time)
        return replace(selected, coords=coords)

    def training_loans(self, period: int, *, with_open: bool) -> Loans:
        """Return the loans that a test period's fold trains on, as they stood when that period began.

        These are the closed loans of its window. If `with_open` and `models_workouts`, the loans that were open then
        are added, with their losses hidden as NaN. If there are any, `workout` holds every loan's months in default:
        up to its end, or for an open loan up to the cutoff.
        """
        if not (with_open and self.models_workouts):
            return self.loans(self.training(period))
        cutoff_month = 12 * float(self.calendar.time(np.array(period)))
        closed_at_unknown_time = np.isnan(self._end_month) & ~np.isnan(self.y)
        was_open = ~(self._end_month < cutoff_month) & ~closed_at_unknown_time
        rows = np.flatnonzero(self.in_window(period) & (was_open | (self.known_from < period)))
        was_open = was_open[rows]
        loans = self.loans(rows)
        if not was_open.any():
            return loans
        end_resolution = workouts.resolution(self._end_month[rows][~was_open])
        months_open = workouts.open_since(self._default_month[rows], cutoff_month, end_resolution)
        return replace(
            loans,
            y=np.where(was_open, np.nan, loans.y),
            workout=np.where(was_open, months_open, self.workout_months[rows]),
        )

    def _choose_first_test(self, last: int) -> int:
        """Return a first test period for a user who gave none, and warn of the choice. `last` is the last one."""
        present = np.unique(self.period)
        trainable = [int(period) for period in present if period <= last and len(self.training(period))]
        if not trainable:
            label = self.calendar.label
            raise InputError(
                f"No period up to {label(last)} has an earlier one to train on, in data from {label(present[0])} to "
                f"{label(present[-1])}. Check last_test, or give a finer freq. Leave out time to cross-validate."
            )
        period_of_closed = np.sort(self.period[~np.isnan(self.y) & (self.period <= last)])
        first = period_of_closed[int((1 - _USUAL_TEST_SHARE) * len(period_of_closed))]
        # Go back until there are enough test periods, as far as that leaves enough to train on.
        for period in np.unique(period_of_closed)[-_MIN_TEST_PERIODS:]:
            if np.mean(period_of_closed < period) >= _MIN_TRAINING_SHARE:
                first = min(first, period)
        # Go forward until the first fold has enough loans.
        usable = [p for p in trainable if p >= first and len(self.training(p)) >= _MIN_LOANS_IN_FIRST_FOLD]
        first = usable[0] if usable else trainable[-1]
        warn(
            f"No first_test was given, so the test periods begin with {self.calendar.label(first)}. They hold "
            f"{np.mean(period_of_closed >= first):.0%} of the closed loans."
        )
        return int(first)

    def test_periods(self, first_test: Any, last_test: Any) -> list[int]:
        """Return the periods from `first_test` to `last_test` that have loans. Both are as the user wrote them.

        Either may be None, and without `last_test` they run to the end of the data. A period that has nothing to
        train on is refused.
        """
        label = self.calendar.label
        present = np.unique(self.period)
        last = present[-1] if last_test is None else self.calendar.period(last_test, "last_test", end=True)
        first = self._choose_first_test(last) if first_test is None else self.calendar.period(first_test, "first_test")
        extent = f"The data run from {label(present[0])} to {label(present[-1])}."
        looks_like_day_numbers = self.calendar.freq is None and DAY_NUMBERS[0] < present[0] < DAY_NUMBERS[1]
        if looks_like_day_numbers and (first_test is None or first < LAST_PLAUSIBLE_YEAR):
            raise InputError(f"{extent} Those look like a spreadsheet's day numbers. Format the time column as dates.")
        periods = [int(period) for period in present if first <= period <= last]
        if not periods:
            raise InputError(f"No rows lie from first_test ({label(first)}) to last_test ({label(last)}). {extent}")
        for period in periods:
            if not len(self.training(period)):
                condition = " that was resolved by then" if self.waits_for_workouts else ""
                condition += "" if self.group is None else " outside its own groups"
                other_remedy = "" if self.window.length is None else ", or a longer window"
                raise InputError(
                    f"The test period {label(period)} has nothing before it to train on{condition}. {extent} "
                    f"Choose a later first_test{other_remedy}."
                )
        return periods
