"""Estimate a pool's downturn LGD in the three ways of EBA/GL/2019/03: observed, estimated, or by an add-on.

A named year is observed only as far as its workouts have ended. For the rest of it, the next way takes over.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.errors import InputError, listing, warn
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.portfolio.scenarios import scenario_losses
from zoctn_gpb.regulatory.history import History
from zoctn_gpb.regulatory.sample import Sample

# Paragraph 36 sets these two.
_ADD_ON = 0.15
_MAX_LGD_WITH_ADD_ON = 1.05
# A year with fewer closed loans is not observed, and a pool with fewer loans in that year takes the book's rise.
_MIN_LOANS_IN_DOWNTURN = 20
_MIN_RISE_UNDER_STRESS = 0.005  # A stress that raises the book's LGD by no more has estimated nothing.
_ADD_ON_IN_WORDS = "the long-run average plus 15 points, at most 105%, margins included"


@dataclass(frozen=True)
class PoolDownturn:
    """One pool's downturn LGD.

    Attributes
    ----------
    lgd : float
        It is never below the long-run average.
    base : float
        The figure to which margins are added. It is `lgd` without the fixed add-on, since that includes the margins.
    std_error, margin : float
        The standard error of an observed downturn, and its margin C. Both are 0 if none was observed.
    """

    lgd: float
    base: float
    std_error: float = 0.0
    margin: float = 0.0


@dataclass(frozen=True)
class Downturn:
    """The evidence of a downturn's impact on a `book`.

    Attributes
    ----------
    book : Sample
    stressed : list or None
        The features of a stress that raises the book's LGD. Without one, the fixed add-on stands in for it.
    year : int or None
        The named year that was worst for the book.
    """

    book: Sample
    stressed: list[Any] | None
    year: int | None = None

    def _observed_share(self, year: int) -> float:
        """Return the share of a year's workouts that have ended, or 0 if those are too few to show anything."""
        loans = self.book.in_year(year)
        n_closed = loans.closed().n_loans
        return n_closed / loans.n_loans if n_closed >= _MIN_LOANS_IN_DOWNTURN else 0.0

    def _rise_of_open_loans(self, year: int) -> float:
        """Return how much more a year's closed loans lost than those of other years did, or 0 if they lost less."""
        closed = self.book.closed()
        this_year = closed.in_year(year)
        others = closed.take(closed.year != year)
        if not self._observed_share(year) or not others.n_loans:
            return 0.0
        return max(this_year.mean(this_year.surprise) - others.mean(others.surprise), 0.0)

    def _mean_in_year(self, pool: Sample, year: int) -> float:
        """Return a pool's mean LGD in a year, with its open loans raised to that year's level, up to their ceilings."""
        loans = pool.in_year(year)
        raised = np.minimum(loans.lgd + self._rise_of_open_loans(year), loans.ceiling)
        return loans.mean(np.where(loans.is_open, np.maximum(raised, loans.lgd), loans.lgd))

    def _without_observation(self, pool: Sample) -> PoolDownturn:
        """Return a pool's downturn LGD under the stress, or else with the fixed add-on."""
        long_run = pool.mean_lgd
        if self.stressed is None:
            return PoolDownturn(max(long_run, min(long_run + _ADD_ON, _MAX_LGD_WITH_ADD_ON)), base=long_run)
        lgd = long_run + max(pool.mean(pool.rise), 0.0)
        return PoolDownturn(lgd, base=lgd)

    def of_pool(self, pool: Sample, confidence: float) -> PoolDownturn:
        """Return the downturn LGD of a pool, or of the book itself."""
        unobserved = self._without_observation(pool)
        if self.year is None:
            return unobserved
        loans = pool.in_year(self.year)
        if loans.n_loans >= _MIN_LOANS_IN_DOWNTURN:
            in_year = self._mean_in_year(pool, self.year)
        else:
            in_year = pool.mean_lgd + self._mean_in_year(self.book, self.year) - self.book.mean_lgd
        observed = max(in_year, pool.mean_lgd)
        share = self._observed_share(self.year)
        lgd, base = (observed + (1 - share) * max(other - observed, 0) for other in (unobserved.lgd, unobserved.base))
        if not share:
            return PoolDownturn(lgd, base)

        n_closed = loans.closed().n_loans
        sd = loans.closed_sd if n_closed >= _MIN_LOANS_IN_DOWNTURN else pool.closed_sd
        n_closed = max(n_closed, _MIN_LOANS_IN_DOWNTURN)
        std_error = sd / np.sqrt(n_closed)
        margin = stdtrit(n_closed - 1, confidence) * std_error
        margin = self.book.in_year(self.year).with_allowance_for_open_loans(margin, confidence)
        return PoolDownturn(lgd, base, std_error, margin)

    def note(self, years: Sequence[int]) -> str:
        """Say which way was taken, where the `years` were candidates."""
        otherwise = _ADD_ON_IN_WORDS
        if self.stressed is not None:
            otherwise = f"the model's estimate, with {listing(self.stressed)} at their worst"
        if self.year is None and self.stressed is None:
            return f"Neither observed nor estimated: {otherwise}."
        if self.year is None:
            return f"Estimated by the model, with {listing(self.stressed or ())} at their worst."
        share = self._observed_share(self.year)
        if not share:
            return f"Not observed, since too few workouts of {self.year} have ended. It is at least {otherwise}."
        observed = f"Observed in {self.year}, the worst of {', '.join(map(str, years))}"
        if share == 1:
            return f"{observed}."
        return (
            f"{observed}, where {np.floor(1000 * share) / 1000:.1%} of the workouts have ended. The open ones are "
            f"raised by {100 * self._rise_of_open_loans(self.year):.1f} points to the level of those, and their share "
            f"of the figure is at least {otherwise}."
        )


def check_years(downturn_years: Sequence[int], history: History) -> None:
    """Refuse named years in which the history has no default."""
    if lacking := sorted({int(year) for year in downturn_years} - set(history.year.tolist())):
        raise InputError(
            f"downturn_years names {listing(lacking)}, in which the history has no default. It runs from "
            f"{history.year.min()} to {history.year.max()}. Leave such years out, and give a stress if none is left."
        )


def rise_under_stress(model: Estimator, history: History, stress: Any) -> Array:
    """Return how much each loan's forecast LGD rises under the scenario `stress`, which may be None."""
    if stress is None:
        return np.zeros(len(history.lgd))
    loans = history.loans
    scenarios = {"as they were": {}, "stress": stress}
    by_loan = scenario_losses(
        model, loans.X, history.exposure, coords_for(model, loans), scenarios=scenarios, time=loans.time
    ).loans
    return (by_loan["stress"] - by_loan["as they were"]).to_numpy()


def find_downturn(book: Sample, downturn_years: Sequence[int], stress: Any, confidence: float) -> tuple[Downturn, str]:
    """Return the best evidence of a downturn, and a note on it: the worst named year, the stress, or the add-on."""
    rise = book.mean(book.rise)
    has_stress = rise > _MIN_RISE_UNDER_STRESS
    if stress is not None and not has_stress:
        warn(f"The stress moves the book's LGD by {100 * rise:+.1f} points, so it estimates no downturn and is unused.")
    unobserved = Downturn(book, list(stress) if has_stress else None)

    named = sorted({int(year) for year in downturn_years})
    candidates = [year for year in named if book.in_year(year).n_loans >= _MIN_LOANS_IN_DOWNTURN]
    if thin := [year for year in named if book.in_year(year).closed().n_loans < _MIN_LOANS_IN_DOWNTURN]:
        warn(f"The downturn is not observed in {listing(thin)}, for want of {_MIN_LOANS_IN_DOWNTURN} closed workouts.")
    by_year = [replace(unobserved, year=year) for year in candidates]
    worst = max(by_year, key=lambda downturn: downturn.of_pool(book, confidence).lgd, default=unobserved)
    return worst, worst.note(candidates)
