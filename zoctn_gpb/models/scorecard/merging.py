"""Merge the bins of a feature whose effects hardly differ, by Ward's method, and drop features that add nothing.

The cost of a merger is the deviance that it loses, if the fitted effects are the true ones. `effects` and `information`
have the shape (stages, rows).
"""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.models.scorecard.terms import Term

_MIN_INFORMATION = 1e-12
_COST_OF_A_FEATURE = 6.0  # The deviance that a feature must explain beyond a row's cost. Noise seldom does.


def _weighted_mean(effects: Array, information: Array) -> Array:
    return np.asarray(np.average(effects, axis=1, weights=information, keepdims=True))


@dataclass(frozen=True)
class Mergers:
    """The ways to merge a single feature's `term`, from none to all.

    `rows[k]` has each ordinary bin's row after k mergers, and `costs[k]` is the dearest of those. `cost_of_dropping` is
    what the whole feature is worth, with its rows for blanks and other labels.
    """

    term: Term
    rows: list[Array]
    costs: Array
    cost_of_dropping: float

    @classmethod
    def of(cls, term: Term, effects: Array, information: Array) -> "Mergers":
        """Merge the cheapest two of a term's table rows again and again: any of a category, neighbours of a number."""
        information = information + _MIN_INFORMATION
        cost_of_dropping = float(np.sum(information * (effects - _weighted_mean(effects, information)) ** 2))
        effects = effects[:, : term.n_ordinary_rows].copy()
        information = information[:, : term.n_ordinary_rows]
        rows = [term.ordinary_rows]
        costs = [0.0]
        for n_rows in range(term.n_ordinary_rows, 1, -1):
            firsts, seconds = np.arange(n_rows - 1), np.arange(1, n_rows)
            if term.binnings[0].levels:
                firsts, seconds = np.triu_indices(n_rows, 1)
            cost = _cost(effects[:, firsts], information[:, firsts], effects[:, seconds], information[:, seconds])
            kept, gone = firsts[cost.argmin()], seconds[cost.argmin()]
            effects[:, [kept]] = _weighted_mean(effects[:, [kept, gone]], information[:, [kept, gone]])
            information[:, kept] += information[:, gone]
            effects = np.delete(effects, gone, axis=1)
            information = np.delete(information, gone, axis=1)
            rows.append(np.where(rows[-1] == gone, kept, rows[-1] - (rows[-1] > gone)))
            costs.append(max(costs[-1], cost.min()))
        return cls(term, rows, np.array(costs), cost_of_dropping)

    def up_to(self, max_cost: float) -> Term | None:
        """Return the term after all mergers that cost at most so much, or None if the feature is not worth a place."""
        if self.cost_of_dropping <= max_cost + _COST_OF_A_FEATURE:
            return None
        rows = self.rows[np.searchsorted(self.costs, max_cost, side="right") - 1]
        return Term.of_feature(self.term.binnings[0], rows)


def _cost(first: Array, first_information: Array, second: Array, second_information: Array) -> Array:
    """Return the cost of merging each of the `first` effects with its `second`."""
    joint_information = first_information * second_information / (first_information + second_information)
    return np.asarray(np.sum(joint_information * (first - second) ** 2, axis=0))


def merged_terms(mergers: list[Mergers], max_cost: float, max_rows: int) -> list[Term]:
    """Return the terms after all mergers up to `max_cost`, and as many more as it takes to leave `max_rows` rows."""
    while True:
        terms = [term for term in (of_feature.up_to(max_cost) for of_feature in mergers) if term is not None]
        if sum(term.n_rows for term in terms) <= max_rows:
            return terms
        max_cost *= 1.1
