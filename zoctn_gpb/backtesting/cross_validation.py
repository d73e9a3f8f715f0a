"""Backtest a book without dates by cross-validation. The folds take the place of the test periods.

Each fold is forecast from all the others. Models get no time, and nothing is known of a cycle.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.book import Book
from zoctn_gpb.backtesting.settings import FOLD, Window
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.groups import read_groups
from zoctn_gpb.inputs.loans import Loans

USUAL_FOLDS = 5
NO_FUTURE_YEAR = (
    "This is a cross-validation: any model is fitted to other loans of the same years. It tests no future year, so "
    "it shows nothing of the cycle or of drift, and next year's errors are likely to be larger."
)


def refuse_options_of_time(options: Mapping[str, Any]) -> None:
    """Refuse those of a backtest's `options`, by name, that were given although they need a time."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(
            f"{given[0]} needs time, the column of each loan's date of default. Without it, leave that out."
        )


def with_folds(frame: pd.DataFrame, n_folds: int, seed: int, groups: str | None) -> pd.DataFrame:
    """Return the table with a column of random folds, numbered from 1. The rows of a group stay together.

    Without the column `groups`, those with one `loan_id` do.
    """
    loan = np.arange(len(frame))
    if groups is not None:
        loan = read_groups(frame[groups])
    elif "loan_id" in frame:
        by_id = pd.factorize(_columns.require(frame, "loan_id", "id"))[0]
        loan = pd.factorize(np.where(by_id < 0, -1 - loan, by_id))[0]  # A row without an id is a loan of its own.
    n_loans = len(np.unique(loan))
    if n_loans < 2 * n_folds:
        raise InputError(
            f"{n_folds} folds need at least {2 * n_folds} {'groups' if groups else 'loans'}, and there are {n_loans}. "
            "Use fewer folds."
        )
    fold_of_loan = holdout.random_folds_of_loans(np.arange(n_loans), n_folds, seed)
    return frame.assign(**{FOLD: fold_of_loan[loan] + 1})


class CrossValidatedBook(Book):
    """A book whose "periods" are folds. The `time` of the loans that it is made from holds each one's fold."""

    is_cross_validated = True
    period_word = "fold"

    def in_window(self, period: int) -> Array:
        """Return a mask of the loans of all other folds."""
        return self.period != period

    def training(self, period: int) -> Array:
        """Return the rows of all other folds."""
        return np.flatnonzero(self.in_window(period))

    def loans(self, rows: Array) -> Loans:
        """Return the loans at `rows` without a time. Any coordinates are (x, y)."""
        return replace(super().loans(rows), time=None, coords=None if self.places is None else self.places.iloc[rows])

    def test_periods(self, first_test: Any, last_test: Any) -> list[int]:
        """Return all folds."""
        return [int(fold) for fold in np.unique(self.period)]


def make_book(loans: Loans, window: Window, first_test: Any = None) -> Book:
    """Return the kind of book that the `window` asks for. The arguments are those of `Book`."""
    return Book(loans, window, first_test) if window.folds is None else CrossValidatedBook(loans, window)
