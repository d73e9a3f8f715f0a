"""Fit the forest and the networks, and then a period effect to their out-of-fold errors.

Time is one of their inputs, since the shape of losses and the features' effects drift. A later period counts as the
latest. The period effect is fitted to the errors of forecasting every loan as if it were one of the latest. Those show
each period's whole level, so it learns the cycle and the effect of the economic series as it does in any other model.
A forecast for an earlier period then takes off the part of that level which the histograms hold themselves.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.models.histogram.bins import LossBins
from zoctn_gpb.models.histogram.error_fitting import fit_errors, levels_in_histograms
from zoctn_gpb.models.histogram.examples import Examples
from zoctn_gpb.models.histogram.forest_fitting import fit_forest
from zoctn_gpb.models.histogram.model import HistogramModel, joined_inputs
from zoctn_gpb.models.histogram.network_fitting import fit_networks
from zoctn_gpb.models.histogram.rank_fitting import learn_ranks
from zoctn_gpb.models.training.data import TrainingData

_HALF_LIFE_AS_SHARE_OF_HISTORY = 0.2


def _recency(period: Array) -> Array:
    """Return a weight for each loan that is 1 in the latest period, and halves with each fifth of the history."""
    half_life = _HALF_LIFE_AS_SHARE_OF_HISTORY * np.ptp(period)
    return np.asarray(0.5 ** ((period.max() - period) / half_life))


def _time_input(training: TrainingData) -> Array | None:
    """Return each loan's period if that is to be an input, and otherwise None.

    With workouts it is not. The latest closed loans are all quick ones, and so say nothing of the slow ones.
    """
    period = training.task_data.period
    return period if period is not None and np.ptp(period) and training.workouts is None else None


def _examples(rows: TaskData, ranks: Array, period: Array | None) -> Examples:
    """Return the loans with these ranks as examples. With a `period`, the recent ones weigh more."""
    recent_weight = rows.weight if period is None else rows.weight * _recency(period)
    n_distinct = np.array([len(np.unique(column)) for column in ranks.T])
    return Examples(
        ranks, n_distinct, rows.y, rows.weight, recent_weight, LossBins.learn(rows.y, rows.weight), rows.group
    )


def fit_histograms(training: TrainingData) -> HistogramModel:
    """Fit the histogram model to the loans, or to a random sample of a very large book."""
    n_loans = len(training.task_data.y)
    if n_loans > regimes.MAX_HISTOGRAM_LOANS:
        group = training.task_data.group
        training = training.take(holdout.random_sample(n_loans, regimes.MAX_HISTOGRAM_LOANS, training.seed, group))
    training = training.with_relative_weights()
    rows = training.task_data
    period = _time_input(training)
    # The economic series of a period effect are constant in `rows.X`, so the histograms do not use them.
    rank_table, ranks = learn_ranks(joined_inputs(rows.X, rows.points, period), rows, training.schema, training.seed)
    examples = _examples(rows, ranks, period)

    # Each takes another seed, so that their folds differ from each other's and from those of the ranks.
    forest, by_other_trees = fit_forest(examples, training.seed + 1)
    networks, by_other_network = fit_networks(examples, training.seed + 2)
    histograms = (by_other_trees(ranks) + by_other_network(ranks)) / 2
    levels = None
    if period is not None:
        latest_ranks = np.column_stack([ranks[:, :-1], np.ones(len(ranks))])
        at_own_time = histograms
        histograms = (by_other_trees(latest_ranks) + by_other_network(latest_ranks)) / 2
        levels = levels_in_histograms(examples, period, at_own_time, at_latest_time=histograms)

    error_model = fit_errors(training, examples, histograms)
    error_model = replace(error_model, record=replace(error_model.record, n_rows=n_loans))  # Reports show the book's.
    sigma = LATENT_PER_NORMAL_SCORE  # This leaves the histograms' spread as it is.
    return HistogramModel(training.geometry, rank_table, examples.bins, forest, networks, error_model, sigma, levels)
