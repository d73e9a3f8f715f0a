"""The record in which loans travel from a user's table to a model's fit."""

from dataclasses import dataclass, fields
from typing import Any

from zoctn_gpb._typing import Array


@dataclass(frozen=True)
class Loans:
    """Loans' data by role. Each field has a row for every loan, in any form that `fit` takes.

    All fields but `X` and `y` may be None.

    Attributes
    ----------
    X
        The features.
    y
        The loss as a share of the exposure. It is missing while a workout is open.
    coords
        The coordinates of the GP: (x, y) or (time, x, y).
    weight
        The weight in the fit.
    time
        The time of default.
    exposure
        The exposure at default.
    resolved
        The time at which the workout ended.
    workout
        The months that the workout took, or for an open loan the months so far.
    groups
        What loans that share a fate have in common, such as their borrower's id.
    """

    X: Any
    y: Any
    coords: Any = None
    weight: Any = None
    time: Any = None
    exposure: Any = None
    resolved: Any = None
    workout: Any = None
    groups: Any = None

    def take(self, rows: Array) -> "Loans":
        """Return the loans that `rows` selects by position. Every field must be None, or pandas' or NumPy's."""
        return Loans(*(_take_rows(getattr(self, field.name), rows) for field in fields(self)))


def _take_rows(values: Any, rows: Array) -> Any:
    """Select rows by position from a pandas object or an array. None stays None."""
    if values is None:
        return None
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]
