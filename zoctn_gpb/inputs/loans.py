"""Loans with their roles: what travels between a table and a model."""

from dataclasses import dataclass, fields
from typing import Any

from zoctn_gpb._typing import Array


@dataclass(frozen=True)
class Loans:
    """Each part has a row for every loan, in any form that `fit` takes. All but `X` and `y` may be None."""

    X: Any
    y: Any
    coords: Any = None
    weight: Any = None
    time: Any = None
    exposure: Any = None
    resolved: Any = None  # when each workout ended
    workout: Any = None  # its months. Where `y` is missing, the loan is open, and they are those so far

    def take(self, rows: Array) -> "Loans":
        """Some of the loans, by position. The parts must be pandas' or NumPy's."""
        parts = (getattr(self, own.name) for own in fields(self))
        return Loans(*(None if part is None else getattr(part, "iloc", part)[rows] for part in parts))
