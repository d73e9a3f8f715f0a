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
_MIN_RISE = 0.005  # A stress or a year that raises the book's LGD by no more shows no downturn.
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
    years : tuple of int
        The named year that shows the most, and then any other that demands more because it is less observed.
    """

    book: Sample
    stressed: list[Any] | None
    years: tuple[int, ...] = ()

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

    def in_year(self, pool: Sample, year: int, confidence: float) -> PoolDownturn:
        """Return the downturn LGD that one named year gives a pool."""
        loans = pool.in_year(year)
        is_observed = self._observed_share(year) > 0
        if loans.n_loans >= _MIN_LOANS_IN_DOWNTURN:
            mean_in_year = self._mean_in_year(pool, year)
            evidence = loans
        else:
            mean_in_year = pool.mean_lgd + self._mean_in_year(self.book, year) - self.book.mean_lgd
            evidence = self.book.in_year(year)
        observed = max(mean_in_year, pool.mean_lgd)
        open_share = evidence.mean(evidence.is_open) if is_observed else 1.0
        unobserved = self._without_observation(pool)
        lgd = observed + open_share * max(unobserved.lgd - observed, 0)
        base = observed + open_share * max(unobserved.base - observed, 0)
        if not is_observed:
            return PoolDownturn(lgd, base)

        # With few closed loans of its own, a pool's figure rests mostly on the book or on forecasts. It is then taken
        # to be as noisy as the smallest pool that stands alone.
        n_closed = loans.closed().n_loans
        sd = loans.design_adjusted_sd if n_closed >= _MIN_LOANS_IN_DOWNTURN else pool.design_adjusted_sd
        n_closed = max(n_closed, _MIN_LOANS_IN_DOWNTURN)
        std_error = sd / np.sqrt(n_closed)
        margin = stdtrit(n_closed - 1, confidence) * std_error
        return PoolDownturn(lgd, base, std_error, evidence.with_allowance_for_open_loans(margin, confidence))

    def of_pool(self, pool: Sample, confidence: float) -> PoolDownturn:
        """Return the downturn LGD of a pool, or of the book itself."""
        if not self.years:
            return self._without_observation(pool)
        by_year = [self.in_year(pool, year, confidence) for year in self.years]
        return replace(by_year[0], lgd=max(downturn.lgd for downturn in by_year))

    def _note_on_year(self, year: int, candidates: Sequence[int], otherwise: str) -> str:
        share = self._observed_share(year)
        if not share:
            return f"Not observed in {year}, since too few of its workouts have ended. That takes at least {otherwise}."
        observed = f"Observed in {year}, among {', '.join(map(str, candidates))}"
        if share == 1:
            return f"{observed}."
        return (
            f"{observed}, where {np.floor(1000 * share) / 1000:.1%} of the workouts have ended. The open ones are "
            f"raised by {100 * self._rise_of_open_loans(year):.1f} points to the level of those, and their share "
            f"of the figure is at least {otherwise}."
        )

    def note(self, candidates: Sequence[int]) -> str:
        """Say which way was taken. `candidates` are the named years that have enough loans."""
        otherwise = _ADD_ON_IN_WORDS
        if self.stressed is not None:
            otherwise = f"the model's estimate, with {listing(self.stressed)} at their worst"
        if self.years:
            return " ".join(self._note_on_year(year, candidates, otherwise) for year in self.years)
        if self.stressed is None:
            return f"Neither observed nor estimated: {otherwise}."
        return f"Estimated by the model, with {listing(self.stressed)} at their worst."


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
    has_stress = rise > _MIN_RISE
    if stress is not None and not has_stress:
        warn(f"The stress moves the book's LGD by {100 * rise:+.1f} points, so it estimates no downturn and is unused.")
    unobserved = Downturn(book, list(stress) if has_stress else None)

    named = sorted({int(year) for year in downturn_years})
    candidates = [year for year in named if book.in_year(year).n_loans >= _MIN_LOANS_IN_DOWNTURN]
    if thin := [year for year in named if book.in_year(year).closed().n_loans < _MIN_LOANS_IN_DOWNTURN]:
        warn(f"The downturn is not observed in {listing(thin)}, for want of {_MIN_LOANS_IN_DOWNTURN} closed workouts.")
    if not candidates:
        return unobserved, unobserved.note(candidates)
    by_year = {year: unobserved.in_year(book, year, confidence) for year in candidates}
    shows_most = max(candidates, key=lambda year: by_year[year].base)
    demands_most = max([shows_most, *candidates], key=lambda year: by_year[year].lgd)
    if by_year[demands_most].lgd <= book.mean_lgd + _MIN_RISE:
        warn(
            f"The downturn years {listing(candidates)} lost no more than the long-run average, so the downturn adds "
            "next to nothing. Losses can lag the economy: name the following years too, or leave the years out."
        )
    downturn = replace(unobserved, years=tuple(dict.fromkeys([shows_most, demands_most])))
    return downturn, downturn.note(candidates)
