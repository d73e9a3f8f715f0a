"""Estimate a pool's downturn LGD in one of the three ways of EBA/GL/2019/03: observed, estimated, or by an add-on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.errors import listing, warn
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.portfolio.scenarios import scenario_losses
from zoctn_gpb.regulatory.history import History

# Paragraph 36 sets these two.
_ADD_ON = 0.15
_MAX_LGD_WITH_ADD_ON = 1.05
_MIN_LOANS_IN_DOWNTURN = 20  # A year with fewer is not observed, and a pool with fewer takes the book's rise.
_ADD_ON_NOTE = "Neither observed nor estimated: the long-run average plus 15 points, at most 105%, margins included."


@dataclass(frozen=True)
class Downturn:
    """The evidence of a downturn's impact. With neither a `year` nor a `rise`, the fixed add-on applies.

    Attributes
    ----------
    note : str
        Which way was taken, in words for the user.
    year : int or None
        The year in which the impact was observed.
    rise : ndarray of shape (loans,), or None
        The model's estimate of each loan's rise in LGD under stress.
    """

    note: str
    year: int | None = None
    rise: Array | None = None

    @property
    def is_add_on(self) -> bool:
        return self.year is None and self.rise is None

    def lgd_of_pool(self, lgd: Array, year: Array, in_pool: Array) -> float:
        """Return a pool's downturn LGD, which is never below its long-run average.

        `lgd` and `year` are of all the book's loans, and `in_pool` is a mask of them.
        """
        long_run = lgd[in_pool].mean()
        if self.is_add_on:
            return float(max(long_run, min(long_run + _ADD_ON, _MAX_LGD_WITH_ADD_ON)))
        if self.rise is not None:
            return float(long_run + max(self.rise[in_pool].mean(), 0.0))
        in_downturn = year == self.year
        if np.sum(in_pool & in_downturn) >= _MIN_LOANS_IN_DOWNTURN:
            return float(max(long_run, lgd[in_pool & in_downturn].mean()))
        rise_of_book = lgd[in_downturn].mean() - lgd.mean()
        return float(long_run + max(rise_of_book, 0.0))


def _rise_under_stress(model: Estimator, history: History, stress: Any) -> Array:
    """Return how much each loan's forecast LGD rises under the scenario `stress`."""
    loans = history.loans
    scenarios = {"as they were": {}, "stress": stress}
    by_loan = scenario_losses(
        model, loans.X, history.exposure, coords_for(model, loans), scenarios=scenarios, time=loans.time
    ).loans
    return (by_loan["stress"] - by_loan["as they were"]).to_numpy()


def find_downturn(
    model: Estimator, history: History, by_year: pd.DataFrame, downturn_years: Sequence[int], stress: Any
) -> Downturn:
    """Return the best evidence of a downturn: the worst of `downturn_years`, or else `stress`, or else the add-on.

    `by_year` is the table `Calibration.years`. Only years with enough loans count as observed.
    """
    observed = by_year[by_year.index.isin(downturn_years) & (by_year["loans"] >= _MIN_LOANS_IN_DOWNTURN)]
    if len(observed):
        worst = int(observed["completed"].idxmax())
        return Downturn(f"Observed in {worst}, the worst of {', '.join(map(str, observed.index))}.", year=worst)
    if len(downturn_years):
        warn(f"None of the downturn's years has {_MIN_LOANS_IN_DOWNTURN} loans, so its impact is not observed.")
    if stress is None:
        return Downturn(_ADD_ON_NOTE)
    rise = _rise_under_stress(model, history, stress)
    return Downturn(f"Estimated by the model, with {listing(stress)} at their worst.", rise=rise)
