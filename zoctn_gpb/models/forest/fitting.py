"""Fit a blend's random forest, and then a GP and a period effect to its out-of-bag errors.

A loan's error is the normal score of its loss under its out-of-bag forecast. If the forest is right, those errors are
standard normal. So their mean by place and period shifts its distributions, and their spread widens or narrows them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, ndtr

from zoctn_gpb import regimes
from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.distributions.severity import SeverityLikelihood
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.engines import forest
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.boosting.early_stopping import EarlyStopping
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.models.forest.model import ForestModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import LatentProblem, TrainingData
from zoctn_gpb.models.training.tree_defaults import internal_tree_options
from zoctn_gpb.scores import crps

_HALF_LIFE_AS_SHARE_OF_HISTORY = 0.2
_MIN_OBSERVED_INFORMATION = 0.05  # This limits the shift of a book in which nearly all losses are 0 or 1.
_OUT_OF_BAG_SPREAD_LIMITS = (0.7, 1.3)
_LOG_SPREAD_FACTORS = np.linspace(-0.2, 0.2, 5)  # The held-out loans choose one of these.
_MAX_HELD_OUT_LOANS_PER_FOLD = 1000  # These are enough to choose on.
_HELD_OUT_LOANS_FOR_HALF_TRUST = 500  # The choice of so many loans is followed halfway.


def _truncated_normal_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the mean square of a standard normal variable that lies between `low` and `high`."""
    density_at_low, density_at_high = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (low, high))
    probability = ndtr(high) - ndtr(low)
    mean = (density_at_low - density_at_high) / probability
    mean_square = 1 + (low * density_at_low - high * density_at_high) / probability
    return mean, mean_square


def _recency_weights(period: Array | None) -> Array | float:
    """Return weights that favour the latest periods, since the shape of losses drifts as well as their level."""
    if period is None or not np.ptp(period):
        return 1.0
    return np.asarray(0.5 ** ((period.max() - period) / (_HALF_LIFE_AS_SHARE_OF_HISTORY * np.ptp(period))))


def _as_normal_problem(training: TrainingData) -> LatentProblem:
    """Return the problem in which the logit of `y` is normal with a constant sigma, as the out-of-bag errors are.

    Under it, the ordinary engine can fit a GP and a period effect to the forest's errors.
    """
    identity = Spline(np.array([-1.0, 1.0]), np.zeros(2))
    return LatentProblem(replace(training, workouts=None, scale_columns=()), "severity", SeverityLikelihood(identity))


def fit_forest(training: TrainingData) -> ForestModel:
    """Grow the forest, and fit the shift and the spread of its out-of-bag errors."""
    n_loans = len(training.task_data.y)
    if n_loans > regimes.MAX_FOREST_LOANS:
        training = training.take(
            np.sort(np.random.default_rng(training.seed).permutation(n_loans)[: regimes.MAX_FOREST_LOANS])
        )
    rows = training.task_data
    task = _as_normal_problem(training).task
    options = internal_tree_options(task, learning_rate=1.0)
    recent_weight = rows.weight * _recency_weights(rows.period)
    recent_rows = replace(rows, weight=recent_weight / recent_weight.mean())
    trees, score_low, score_high = forest.grow(replace(task, data=recent_rows), options.params)

    # An error is known only to lie within its loss's histogram bin, which is wide at 0 and 1. Dividing its mean by the
    # information that is left makes it a Newton step for a shift.
    mean_error, mean_square_error = _truncated_normal_moments(score_low, score_high)
    information = np.average(1 - mean_square_error + mean_error**2, weights=rows.weight)
    information = max(information, _MIN_OBSERVED_INFORMATION)
    error_rows = replace(rows, y=expit(LATENT_PER_NORMAL_SCORE * (mean_error / information)))
    problem = _as_normal_problem(replace(training, task_data=error_rows))
    fit = ensemble.fit_rounds(problem.task, options, "custom", EarlyStopping(0), False)

    assert fit.in_sample is not None
    shift = fit.in_sample.mu / LATENT_PER_NORMAL_SCORE
    squares_after_shift = mean_square_error - shift * (2 * mean_error - shift * information)
    variance = np.average(squares_after_shift, weights=recent_weight)
    spread = np.clip(np.sqrt(max(variance, 0.0)), *_OUT_OF_BAG_SPREAD_LIMITS)
    return ForestModel(
        trees, assemble(problem, fit, BoostRecord(n_loans, 1.0, [])), float(LATENT_PER_NORMAL_SCORE * spread)
    )


def _held_out_widening(models: Sequence[ForestModel], held_out: Sequence[TrainingData]) -> float:
    """Return the factor for the spread that gives later loans the best CRPS, shrunk towards 1 if they are few.

    Out-of-bag errors come from the forest's own periods, and so cannot show that the spread drifts.
    """
    total_crps = np.zeros(len(_LOG_SPREAD_FACTORS))
    for model, loans in zip(models, held_out):
        forecast = model.forecast(loans.batch())
        for candidate, factor in enumerate(np.exp(_LOG_SPREAD_FACTORS)):
            distribution = replace(forecast, parameters=[factor * model.sigma]).distribution()
            total_crps[candidate] += crps(loans.task_data.y, distribution) @ loans.task_data.weight
    n_loans = sum(effective_size(loans.task_data.weight) for loans in held_out)
    best_log_factor = _LOG_SPREAD_FACTORS[np.argmin(total_crps)]
    return float(np.exp(best_log_factor * n_loans / (n_loans + _HELD_OUT_LOANS_FOR_HALF_TRUST)))


def cross_fit_forest(training: TrainingData, folds: Sequence[Array]) -> CrossFit:
    """Fit the forest without each fold in turn. With a period effect, the folds also correct the final spread."""
    models = [fit_forest(training.take(~is_held_out)) for is_held_out in folds]
    factor = 1.0
    if training.task_data.period is not None and all(is_held_out.any() for is_held_out in folds):
        samples = [np.flatnonzero(fold)[thinning(fold.sum(), _MAX_HELD_OUT_LOANS_PER_FOLD)] for fold in folds]
        factor = _held_out_widening(models, [training.take(rows) for rows in samples])

    def fit_all(loans: TrainingData) -> ForestModel:
        """Fit the final forest to all the `loans`, and correct its spread by the factor that the folds chose."""
        model = fit_forest(loans)
        return replace(model, sigma=factor * model.sigma)

    return CrossFit(models, fit_all)
