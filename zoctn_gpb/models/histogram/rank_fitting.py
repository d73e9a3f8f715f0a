"""Learn the ranks of the training loans' features and places."""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.histogram.bins import MIN_LOANS_PER_GROUP
from zoctn_gpb.models.histogram.ranks import RankTable, rounded_ranks

_QUANTILE_PROBABILITIES = np.linspace(0, 1, 41)
_PRIOR_LOANS_PER_LEVEL = 10  # A level's mean LGD is shrunk towards the book's, as by so many loans.
# With more levels than this, a loan's own loss would show in the rank of its level. So a training loan's rank is then
# learnt from the other folds.
_MAX_LEVELS_WITHOUT_FOLDS = 12
_N_FOLDS = 5


def evenly_ranked(values: Array) -> tuple[Array, Array]:
    """Return knots among the `values`, and their ranks from 0 to 1. Blanks are left out.

    A rank is the average of two: one among the quantiles of all values, and one among those of the distinct values.
    The second keeps apart the few values of a feature that is nearly always 0.
    """
    known = values[~np.isnan(values)]
    if not len(known):
        return np.zeros(1), np.zeros(1)
    samples = (known, np.unique(known))
    quantiles = [np.unique(np.quantile(sample, _QUANTILE_PROBABILITIES, method="inverted_cdf")) for sample in samples]
    knots = np.union1d(*quantiles)
    return knots, np.mean([np.interp(knots, points, np.linspace(0, 1, len(points))) for points in quantiles], axis=0)


def _level_effects(codes: Array, y: Array, weight: Array, n_levels: int) -> Array:
    """Return how far each level's shrunk mean LGD lies above the book's (Micci-Barreca, 2001). A rare level gets 0."""
    is_known = ~np.isnan(codes)
    level = codes[is_known].astype(int)
    weighted_excess = weight * (y - np.average(y, weights=weight))
    total_excess = np.bincount(level, weighted_excess[is_known], n_levels)
    total_weight = np.bincount(level, weight[is_known], n_levels)
    is_common = np.bincount(level, minlength=n_levels) >= MIN_LOANS_PER_GROUP
    return is_common * total_excess / (total_weight + _PRIOR_LOANS_PER_LEVEL)


def _rank_category(codes: Array, rows: TaskData, n_levels: int, seed: int) -> tuple[Array, Array]:
    """Return the rank of each level of a category, and the rank of each training loan, whose level is in `codes`."""
    levels = np.arange(n_levels)
    effects = _level_effects(codes, rows.y, rows.weight, n_levels)
    knots, ranks = evenly_ranked(effects)
    effect_of_loan = np.interp(codes, levels, effects)
    if n_levels > _MAX_LEVELS_WITHOUT_FOLDS:
        for is_held in holdout.random_folds(len(codes), _N_FOLDS, seed, rows.group):
            effects_without = _level_effects(codes[~is_held], rows.y[~is_held], rows.weight[~is_held], n_levels)
            effect_of_loan[is_held] = np.interp(codes[is_held], levels, effects_without)
    return rounded_ranks(effects, knots, ranks), rounded_ranks(effect_of_loan, knots, ranks)


def learn_ranks(inputs: Array, rows: TaskData, schema: Schema, seed: int) -> tuple[RankTable, Array]:
    """Return the table of ranks for the `inputs` of the training `rows`, and their ranks, in the inputs' shape."""
    table = RankTable([], [])
    loan_ranks = np.empty(inputs.shape)
    for position, values in enumerate(inputs.T):
        knots, ranks = evenly_ranked(values)
        if position in schema.categorical and len(knots) > 1:
            knots = np.arange(len(schema.columns[position].levels), dtype=float)
            ranks, loan_ranks[:, position] = _rank_category(values, rows, len(knots), seed)
        else:
            loan_ranks[:, position] = rounded_ranks(values, knots, ranks)
        table.knots.append(knots)
        table.ranks.append(ranks)
    return table, loan_ranks
