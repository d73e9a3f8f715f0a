"""Open and closed workouts in a file that was extracted at some date."""

import re

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs import workouts

_LONG_SILENCE, _MANY_ENDS = 6, 10  # months without an end, and the ends that the year before would lead one to expect


def moment(as_of: str) -> float:
    """The end of that day, month or year, in months."""
    try:
        if not re.fullmatch(r"\d{4}(-\d\d){0,2}", as_of):
            raise ValueError
        return float(workouts.in_months(pd.Series([(pd.Period(as_of) + 1).start_time]), "--as-of")[0])
    except ValueError:
        raise InputError(f"--as-of must be a date such as 2024-12-31, not {as_of!r}.") from None


def _up_to(column: pd.Series, now: float, what: str) -> Array:
    months = workouts.in_months(column, f"The column {column.name!r}")
    if (late := months >= now).any():
        raise InputError(
            f"The {what} {column.name!r} is after --as-of in {_columns.rows(column, late)}. Give the date of the "
            "extract."
        )
    return months


def _check_not_too_late(end: Array, now: float, step: float) -> None:
    """Today's date, given for an older extract, makes every open workout seem slower than it is."""
    ended = end[~np.isnan(end)]
    if not 0 < len(ended) < len(end):
        return
    silence = now - ended.max() - step
    a_month = np.sum(ended > ended.max() - 12) / 12
    if silence > _LONG_SILENCE and a_month * silence > _MANY_ENDS:
        warn(
            f"No workout ended in the last {silence:.0f} months before --as-of. If the file was extracted earlier, "
            "give that date, or the workouts will seem slower than they are."
        )


def for_fitting(frame: pd.DataFrame, time: str, resolved: str, target: str, as_of: str) -> tuple[Array, float]:
    """Each loan's months in default, and the months to which the ends are rounded."""
    now, has_end, has_loss = moment(as_of), frame[resolved].notna().to_numpy(), frame[target].notna().to_numpy()
    if (bad := has_loss & ~has_end).any():
        raise InputError(
            f"{target!r} has a loss, but {resolved!r} no end, in {_columns.rows(frame[target], bad)}. Give the end, or "
            "leave the loss blank while the workout is open."
        )
    if (bad := has_end & ~has_loss).any():
        raise InputError(
            f"{resolved!r} has an end, but {target!r} no loss, in {_columns.rows(frame[resolved], bad)}. Give the "
            "loss, or leave the end blank until it is known."
        )
    start, end = _up_to(frame[time], now, "default"), _up_to(frame[resolved], now, "end")
    step = workouts.resolution(end)
    _check_not_too_late(end, now, step)
    closed = workouts.closed_after(start, end, frame[resolved])
    return np.where(has_end, closed, workouts.open_since(start, now, step)), step


def months_open(default: pd.Series, end: pd.Series | None, as_of: str, step: float) -> Array:
    """NaN for a loan that had ended by then."""
    now = moment(as_of)
    age = workouts.open_since(_up_to(default, now, "default"), now, step)
    return age if end is None else np.where(workouts.in_months(end, f"The column {end.name!r}") < now, np.nan, age)
