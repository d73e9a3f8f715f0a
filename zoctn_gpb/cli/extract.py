"""Count the months in default of the loans in a file that was extracted at some date."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs import dates, workouts

_MAX_MONTHS_WITHOUT_AN_END = 6  # Ends may be booked a quarter or two late. A longer gap suggests a wrong --as-of.
_MIN_EXPECTED_ENDS = 10  # A gap in which fewer ends were to be expected may be chance.
_MIN_OVERDUE_SHARE = 0.25  # Few open loans outlast every known workout, and the fit warns above a tenth.
_MIN_OVERDUE_LOANS = 20  # A handful of very old loans may all be open.


@dataclass(frozen=True)
class Extract:
    """`now` is the end of the extract's last day, in months since the year 0."""

    now: float

    @classmethod
    def at(cls, as_of: str, date_order: str | None) -> "Extract":
        next_day = dates.read_extract_date(as_of, "--as-of", date_order) + pd.Timedelta(days=1)
        return cls(float(workouts.in_months(pd.Series([next_day]))[0]))

    def _months_before_now(self, column: pd.Series, role: str) -> Array:
        """Return the column in months since the year 0, and refuse any date after the extract's."""
        months = workouts.in_months(column)
        if (is_late := months >= self.now).any():
            raise InputError(
                f"The {role} {column.name!r} is after --as-of in {_columns.rows(column, is_late)}. Give the date of "
                "the extract."
            )
        return months

    def _starts(self, defaults: pd.Series) -> Array:
        dates.require_calendar(defaults)
        return self._months_before_now(dates.read_defaults(defaults, starts_workouts=True), "default")

    def _warn_if_too_late(self, end: Array, resolution: float) -> None:
        """Warn of a date that is later than the extract's, which makes every open workout seem slower than it is."""
        ended = end[~np.isnan(end)]
        if not 0 < len(ended) < len(end):
            return
        silence = self.now - ended.max() - resolution
        ends_a_month = np.sum(ended > ended.max() - 12) / 12
        if silence > _MAX_MONTHS_WITHOUT_AN_END and ends_a_month * silence > _MIN_EXPECTED_ENDS:
            warn(
                f"No workout ended in the last {silence:.0f} months before --as-of. If the file was extracted earlier, "
                "give that date, or the workouts will seem slower than they are."
            )

    def months_in_default(self, defaults: pd.Series, ends: pd.Series, losses: pd.Series) -> tuple[Array, float]:
        """Return each loan's months up to its end or up to now, and the months to which the ends are rounded."""
        start = self._starts(defaults)
        ends = dates.read_ends(ends, defaults)
        if mismatches := dates.mismatches(ends, losses):
            raise InputError(mismatches[0])
        end = self._months_before_now(ends, "end")
        resolution = workouts.resolution(end)
        self._warn_if_too_late(end, resolution)
        so_far = workouts.open_since(start, self.now, resolution)
        return np.where(np.isnan(end), so_far, workouts.closed_after(start, end, ends)), resolution

    def months_open(
        self, defaults: pd.Series, ends: pd.Series | None, losses: pd.Series | None, resolution: float
    ) -> Array:
        """Return the months that each loan has been open, or NaN if it has ended. Without `ends`, all are open."""
        start = self._starts(defaults)
        so_far = workouts.open_since(start, self.now, resolution)
        if ends is None:
            return so_far
        ends = dates.read_ends(ends, defaults)
        end = workouts.in_months(ends)
        workouts.check_ends(start, end, ends)
        if losses is not None and (lacks_end := dates.loss_without_end(ends, losses)):
            warn(f"{lacks_end} As they stand, they are forecast as open, which is too high for a closed loan.")
        return np.where(end < self.now, np.nan, so_far)


def warn_or_refuse_without_ends(
    months_open: Array, longest_workout: float, losses: pd.Series | None, resolved: str | None
) -> None:
    """Refuse a file without a column of ends if it seems to hold closed loans, and otherwise say what is assumed."""
    lacking = "The file has no column of end dates" if resolved is None else f"The file has no column {resolved!r}"
    remedy = "Name the column of ends with --resolved. If all loans are open, leave that column blank."
    if losses is not None and losses.notna().any():
        raise InputError(f"{lacking}, but {losses.count():,} of its loans have a loss in {losses.name!r}. {remedy}")
    n_overdue = int(np.sum(months_open > longest_workout))
    if n_overdue >= max(_MIN_OVERDUE_LOANS, _MIN_OVERDUE_SHARE * len(months_open)):
        raise InputError(
            f"{lacking}, but {n_overdue:,} of its loans defaulted longer ago than any workout in training took, so "
            f"some must have ended. {remedy}"
        )
    warn(f"{lacking}, so every loan is taken as open. If some have ended, name the column of ends with --resolved.")
