"""Fit the forest and the networks, and then a period effect to their out-of-fold errors.

Time is one of their inputs, since the shape of losses and the features' effects drift. But they forecast every loan as
if it were one of the latest, also out of fold. So their errors still show the whole level of each period. From those
the period effect learns the cycle and the effect of the economic series, as it does in any other model.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.models.histogram.bins import LossBins
from zoctn_gpb.models.histogram.error_fitting import fit_errors
from zoctn_gpb.models.histogram.examples import Examples
from zoctn_gpb.models.histogram.forest_fitting import fit_forest
from zoctn_gpb.models.histogram.model import HistogramModel
from zoctn_gpb.models.histogram.network_fitting import fit_networks
from zoctn_gpb.models.histogram.rank_fitting import evenly_ranked, learn_ranks
from zoctn_gpb.models.histogram.ranks import rounded_ranks
from zoctn_gpb.models.training.data import TrainingData

_HALF_LIFE_AS_SHARE_OF_HISTORY = 0.2


def _recency(period: Array) -> Array:
    """Return a weight for each loan that is 1 in the latest period, and halves with each fifth of the history."""
    half_life = _HALF_LIFE_AS_SHARE_OF_HISTORY * np.ptp(period)
    return np.asarray(0.5 ** ((period.max() - period) / half_life))


def _examples(training: TrainingData, ranks: Array) -> Examples:
    """Return the ranked loans as examples, with time as a last input where they span several periods.

    With workouts, time is left out. The latest closed loans are all quick ones, and so say nothing of the slow ones.
    """
    rows = training.task_data
    has_time = rows.period is not None and bool(np.ptp(rows.period)) and training.workouts is None
    recent_weight = rows.weight
    if has_time:
        assert rows.period is not None
        ranks = np.column_stack([ranks, rounded_ranks(rows.period, *evenly_ranked(rows.period))])
        recent_weight = rows.weight * _recency(rows.period)
    n_distinct = np.array([len(np.unique(column)) for column in ranks.T])
    bins = LossBins.learn(rows.y, rows.weight)
    return Examples(ranks, n_distinct, has_time, rows.y, rows.weight, recent_weight, bins)


def fit_histograms(training: TrainingData) -> HistogramModel:
    """Fit the histogram model to the loans, or to a random sample of a very large book."""
    n_loans = len(training.task_data.y)
    if n_loans > regimes.MAX_HISTOGRAM_LOANS:
        training = training.take(holdout.random_sample(n_loans, regimes.MAX_HISTOGRAM_LOANS, training.seed))
    training = training.with_relative_weights()
    rank_table, ranks = learn_ranks(training.task_data, training.schema, training.seed)
    examples = _examples(training, ranks)
    # Each takes another seed, so that their folds differ from each other's and from those of the ranks.
    forest, forest_histograms = fit_forest(examples, training.seed + 1)
    networks, network_histograms = fit_networks(examples, training.seed + 2)
    error_model, sigma = fit_errors(training, examples, (forest_histograms + network_histograms) / 2)
    error_model = replace(error_model, record=replace(error_model.record, n_rows=n_loans))
    return HistogramModel(training.geometry, rank_table, examples.bins, forest, networks, error_model, sigma)
