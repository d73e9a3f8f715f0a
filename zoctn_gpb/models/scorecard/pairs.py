"""Find tables of two features that forecast better than the features do apart.

A pair's table is a small tree on its two features, grown on what the additive fit leaves. As in the FAST search of Lou,
Caruana, Gehrke and Hooker (2013), it is grown on a grid of the sums of the gradients and the curvatures. A grid has the
shape (sums, bins of the first feature, bins of the second). Its sums are the three stages' gradients, their three
curvatures, and the loans.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.models.scorecard.outcomes import Outcomes
from zoctn_gpb.models.scorecard.regression import StageFit
from zoctn_gpb.models.scorecard.terms import Binning, Term

MAX_ROWS_OF_A_PAIR = 10
_MIN_LOANS_PER_CELL = 40
_PRIOR_PRECISION = 10.0  # That of a cell's effect on the logit, while the tree is grown.
_MIN_GAIN_OF_A_SPLIT = 16.0  # All gains are in deviance.
_MIN_GAIN_OF_A_PAIR = 25.0
_MIN_STANDARD_ERRORS = 2.0  # The gain on held-out loans must be so many.
_N_CANDIDATES = 6  # So many of the most promising pairs are tried on held-out loans.
_N_FOLDS = 4

_GRADIENTS = slice(0, 3)
_CURVATURES = slice(3, 6)
_LOANS = 6

Rectangle = tuple[slice, slice]


def _gain(sums: Array) -> Array:
    """Return the fall in deviance that a Newton step gives in each cell, or minus infinity if it has too few loans."""
    gain = np.sum(sums[_GRADIENTS] ** 2 / (sums[_CURVATURES] + _PRIOR_PRECISION), axis=0)
    return np.where(sums[_LOANS] >= _MIN_LOANS_PER_CELL, gain, -np.inf)


def _best_cut(grid: Array) -> tuple[float, int, int]:
    """Return the gain, the axis and the position of the best cut, given that each side may be cut across once more.

    An interaction shows only in the second cut, since the additive fit has taken what one cut can gain.
    """
    best = (0.0, 0, 0)
    for axis, oriented in enumerate((grid, grid.swapaxes(1, 2))):
        if oriented.shape[1] < 2 or oriented[_LOANS].sum() < 2 * _MIN_LOANS_PER_CELL:
            continue
        up_to = oriented.cumsum(axis=1).cumsum(axis=2)
        gains = -_gain(up_to[:, -1, -1])
        for side in (up_to[:, :-1], up_to[:, -1:] - up_to[:, :-1]):
            when_cut = _gain(side) + _gain(side[:, :, -1:] - side) - _MIN_GAIN_OF_A_SPLIT
            gains = gains + np.maximum(when_cut.max(axis=1), _gain(side[:, :, -1]))
        best = max(best, (float(gains.max()), axis, int(gains.argmax()) + 1))
    return best


def _grow(grid: Array) -> Array:
    """Return the row of each pair of bins, under a tree that always makes the best cut of any of its leaves."""

    def with_best_cut(leaf: Rectangle) -> tuple[tuple[float, int, int], Rectangle]:
        return _best_cut(grid[:, leaf[0], leaf[1]]), leaf

    leaves = [with_best_cut((slice(0, grid.shape[1]), slice(0, grid.shape[2])))]
    while len(leaves) < MAX_ROWS_OF_A_PAIR:
        position = max(range(len(leaves)), key=lambda position: leaves[position][0])
        (gain, axis, offset), leaf = leaves[position]
        if gain < _MIN_GAIN_OF_A_SPLIT:
            break
        cut = leaf[axis].start + offset
        halves = (slice(leaf[axis].start, cut), slice(cut, leaf[axis].stop))
        children = [(half, leaf[1]) if axis == 0 else (leaf[0], half) for half in halves]
        leaves[position : position + 1] = map(with_best_cut, children)
    rows = np.zeros(grid.shape[1:], int)
    for row, leaf in enumerate(sorted((leaf for _, leaf in leaves), key=lambda leaf: (leaf[0].start, leaf[1].start))):
        rows[leaf] = row
    return rows


def _typical_bin(binning: Binning, bins: Array, count: Array) -> int:
    """Return the bin of the commonest label, or of the median value."""
    loans = np.bincount(bins, count, binning.n_ordinary)[: binning.n_ordinary]
    return int(loans.argmax() if binning.levels else np.searchsorted(loans.cumsum(), loans.sum() / 2))


class PairFinder:
    """The search for pairs among some features. Its folds stay the same from one search to the next."""

    def __init__(self, binnings: Sequence[Binning], inputs: Array, outcomes: Outcomes, seed: int) -> None:
        self._typical_bin = {}
        self._bins = {}
        for binning in binnings:
            bins = binning.of(inputs)
            self._typical_bin[binning] = _typical_bin(binning, bins, outcomes.count)
            self._bins[binning] = np.where(bins < binning.n_ordinary, bins, self._typical_bin[binning])
        self._outcomes = outcomes
        self._folds = holdout.random_folds(len(inputs), _N_FOLDS, seed, outcomes.group)
        self._untried = list(combinations(binnings, 2))

    def _grid(self, pair: tuple[Binning, Binning], by_loan: Array, loans: Array | slice = slice(None)) -> Array:
        """Return the sums of `by_loan`, of shape (sums, loans), over these loans in each pair of ordinary bins."""
        first, second = pair
        shape = (first.n_ordinary, second.n_ordinary)
        cell = self._bins[first][loans] * shape[1] + self._bins[second][loans]
        sums = np.array([np.bincount(cell, values[loans], shape[0] * shape[1]) for values in by_loan])
        return sums.reshape(-1, *shape)

    def _held_out_gain(self, pair: tuple[Binning, Binning], by_loan: Array) -> float:
        """Return what the pair's table gains on loans that it was not grown on, or 0 unless that is clear."""
        gains = np.zeros(by_loan.shape[1])
        whole = self._grid(pair, by_loan)
        for is_held_out in self._folds:
            grid = whole - self._grid(pair, by_loan, is_held_out)
            rows = _grow(grid)
            sums = np.array([np.bincount(rows.ravel(), by_cell.ravel()) for by_cell in grid])
            row = rows[self._bins[pair[0]][is_held_out], self._bins[pair[1]][is_held_out]]
            steps = (sums[_GRADIENTS] / (sums[_CURVATURES] + _PRIOR_PRECISION))[:, row]
            held_out = by_loan[:, is_held_out]
            gains[is_held_out] = np.sum(2 * held_out[_GRADIENTS] * steps - held_out[_CURVATURES] * steps**2, axis=0)
        count = self._outcomes.count
        std_error = np.sqrt(self._outcomes.variance_of_sum(gains - count * gains.sum() / count.sum()))
        return float(gains.sum()) if gains.sum() > _MIN_STANDARD_ERRORS * std_error else 0.0

    def next_pairs(self, fits: Sequence[StageFit], min_gain: float) -> list[Term]:
        """Return the tables that clearly improve these fits by `min_gain`, the best first. No two share a feature."""
        by_loan = np.array([*(fit.gradient for fit in fits), *(fit.curvature for fit in fits), self._outcomes.count])
        promise = {pair: _best_cut(self._grid(pair, by_loan))[0] for pair in self._untried}
        self._untried = sorted(
            (pair for pair in promise if promise[pair] > _MIN_GAIN_OF_A_PAIR), key=promise.__getitem__
        )
        gains = {pair: self._held_out_gain(pair, by_loan) for pair in self._untried[-_N_CANDIDATES:]}
        terms: list[Term] = []
        for pair in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[pair] <= min_gain:
                self._untried.remove(pair)
            elif not any(set(pair) & set(term.binnings) for term in terms):
                self._untried.remove(pair)
                typical_bins = [self._typical_bin[binning] for binning in pair]
                terms.append(Term.of_pair(pair, _grow(self._grid(pair, by_loan)), typical_bins))
        return terms
