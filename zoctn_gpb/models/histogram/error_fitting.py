"""Fit a period effect to the errors of out-of-fold histograms.

A loan's error is the normal score of its loss under its histogram. If the histograms are right, those errors are
standard normal. So their mean in a period shows how far that period's distributions are to be shifted.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, ndtr

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.distributions.severity import SeverityLikelihood
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.boosting.early_stopping import EarlyStopping
from zoctn_gpb.models.histogram.examples import Examples
from zoctn_gpb.models.histogram.model import PeriodLevels
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import LatentProblem, TrainingData
from zoctn_gpb.models.training.tree_defaults import internal_tree_options

MAX_NORMAL_SCORE = 9.0  # It stands in for infinity at the two ends of a distribution.
_MIN_OBSERVED_INFORMATION = 0.05  # This limits the shift of a book in which nearly all losses are 0 or 1.


def _error_moments(examples: Examples, histograms: Array) -> tuple[Array, Array]:
    """Return the mean and the mean square of each loan's error, which is known only to lie within its loss's bin.

    They are those of a standard normal variable, truncated to the normal scores at the two ends of that bin.
    """
    ends = (-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE)
    scores = np.pad(examples.bins.normal_scores(histograms), ((0, 0), (1, 1)), constant_values=ends)
    loans = np.arange(len(histograms))
    bin_of_loan = examples.bins.of(examples.y)
    return truncated_normal_moments(scores[loans, bin_of_loan], scores[loans, bin_of_loan + 1])


def truncated_normal_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the mean square of a standard normal variable, given that it lies between finite limits."""
    density_at_low, density_at_high = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (low, high))
    probability = ndtr(high) - ndtr(low)
    mean = (density_at_low - density_at_high) / probability
    mean_square = 1 + (low * density_at_low - high * density_at_high) / probability
    return mean, mean_square


def _as_normal_problem(training: TrainingData, response: Array) -> LatentProblem:
    """Return the problem of a normal `response`, on the latent scale, around an intercept and any period effect.

    The engine has no normal likelihood, so the logit-normal one of a hurdle's severity gets the response's expit. There
    is no GP, since the place is an input of the histograms.
    """
    rows = replace(training.task_data, y=expit(LATENT_PER_NORMAL_SCORE * response))
    loans = replace(training, task_data=rows, workouts=None, scale_columns=()).without_gp()
    identity = Spline(np.array([-1.0, 1.0]), np.zeros(2))
    return LatentProblem(loans, "severity", SeverityLikelihood(identity))


def _shrunk_means_by_duration(training: TrainingData, residuals: Array, n_bins: int) -> Array:
    """Return the mean residual in each duration bin, shrunk by the positive-part James-Stein rule.

    A mean that is smaller than its standard error becomes 0. The forest and the networks understate the differences
    between duration bins, which would bias the forecasts of open loans.
    """
    offsets = np.zeros(n_bins)
    for duration_bin in range(n_bins):
        is_in_bin = training.matrix[:, -1] == duration_bin
        share = training.task_data.weight[is_in_bin]
        share = share / share.sum() if len(share) else share
        bias = share @ residuals[is_in_bin]
        sampling_variance = share @ share * residuals.var()
        if bias**2 > sampling_variance:
            offsets[duration_bin] = bias - sampling_variance / bias
    return offsets


def _information(mean_error: Array, mean_square_error: Array, weight: Array) -> float:
    """Return the share of the information on a shift that the bins leave. Wide ones, as at 0 and 1, hide the rest."""
    return float(max(np.average(1 - mean_square_error + mean_error**2, weights=weight), _MIN_OBSERVED_INFORMATION))


def levels_in_histograms(examples: Examples, period: Array, at_own_time: Array, at_latest_time: Array) -> PeriodLevels:
    """Return how much of each period's level, above that of the latest, the histograms of that period already hold.

    Both arguments are out-of-fold histograms of the `examples`: with each loan's own period as the input, and with the
    latest. The level is the mean by which the errors fall from the second to the first. A forecast takes it off the
    period effect, so that it does not count twice.
    """
    mean_error, mean_square_error = _error_moments(examples, at_latest_time)
    fall = mean_error - _error_moments(examples, at_own_time)[0]
    fall *= LATENT_PER_NORMAL_SCORE / _information(mean_error, mean_square_error, examples.weight)
    periods, position = np.unique(period, return_inverse=True)
    return PeriodLevels(periods, np.bincount(position, examples.weight * fall) / np.bincount(position, examples.weight))


def fit_errors(training: TrainingData, examples: Examples, histograms: Array) -> LatentModel:
    """Return the model of the errors' mean, on the latent scale.

    `histograms` are the out-of-fold forecasts of the `examples`, which are the loans of `training`.
    """
    mean_error, mean_square_error = _error_moments(examples, histograms)
    information = _information(mean_error, mean_square_error, examples.weight)
    working_response = mean_error / information  # Its mean is a Newton step for a shift.

    problem = _as_normal_problem(training, working_response)
    no_trees = EarlyStopping(rounds=0)
    options = internal_tree_options(problem.task, learning_rate=1.0)
    fit = ensemble.fit_rounds(problem.task, options, "custom", no_trees, verbose=False)
    assert fit.in_sample is not None
    model = assemble(problem, fit, BoostRecord(n_rows=len(mean_error), widening=1.0, validation_scores=[]))
    if training.workouts is None:
        return model
    residuals = working_response - fit.in_sample.mu / LATENT_PER_NORMAL_SCORE
    offsets = _shrunk_means_by_duration(training, residuals, len(training.workouts.duration_bins))
    return replace(model, duration_offsets=LATENT_PER_NORMAL_SCORE * offsets)
