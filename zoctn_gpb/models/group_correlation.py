"""Learn how alike the errors of one group's loans are, as the correlation of a Gaussian copula."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri
from scipy.stats import norm

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import EngineError, FitWarning, InputError, collect_warnings, reason, warn
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.workouts.model import WorkoutModel

_MAX_LOANS = 10_000  # A larger book is sampled, by whole groups.
_MIN_SIMULATED_LOANS = 50_000
_MIN_PROBABILITY = 1e-6
_MIN_SUM_OF_SQUARES = 1e-6
MAX_CORRELATION = 0.999
_FROM_TRAINING_ERRORS = "The correlation within groups is partly from training errors, and may be too low."


def _censored(scores: Array, lower: Array, upper: Array) -> Array:
    """Return normal scores as far as a loss shows them. Those beyond `lower` or `upper` become their expected value."""
    below = -norm.pdf(lower) / norm.cdf(lower)
    above = norm.pdf(upper) / norm.sf(upper)
    return np.where(scores <= lower, below, np.where(scores >= upper, above, scores))


def _normal_scores(y: Array, forecast: Distribution) -> Array:
    """Return each loss's normal score, and the scores up to which its loss is 0, and from which it is 1: (3, loans)."""
    probabilities = (forecast.cdf(y), forecast.prob_zero(), 1 - forecast.prob_one())
    scores, lower, upper = ndtri(np.clip(probabilities, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY))
    return np.array([np.where(y == 0, lower, scores), lower, upper])


def _intraclass_correlation(values: Array, group: Array) -> float:
    """Return the mean product of a loan's value with another's of its group, over their mean square.

    Each loan counts once, and each group must have at least two. The last axis of `values` runs over the loans.
    """
    values = np.atleast_2d(values)
    group_sums = np.array([np.bincount(group, row) for row in values])
    mean_of_others = (group_sums[:, group] - values) / (np.bincount(group)[group] - 1)
    return float(np.sum(values * mean_of_others) / max(np.sum(values**2), _MIN_SUM_OF_SQUARES))


def copula_correlation(scores: Array, lower: Array, upper: Array, group: Array, period: Array) -> float:
    """Return the correlation under which simulated normal scores are as alike within groups as these are.

    Losses of 0 and 1 hide part of a score, and so weaken the correlation that is seen. The simulation hides the same.
    Each period's mean is taken out first, since the cycle is no trait of a group.
    """
    seen = pd.Series(_censored(scores, lower, upper))
    seen = (seen - seen.groupby(period).transform("mean")).to_numpy()
    has_company = np.bincount(group)[group] > 1
    if not has_company.any():
        return 0.0
    group = pd.factorize(group[has_company])[0]
    observed = _intraclass_correlation(seen[has_company], group)
    rng = np.random.default_rng(0)
    n_copies = -(-_MIN_SIMULATED_LOANS // len(group))
    shared = rng.standard_normal((n_copies, group.max() + 1))[:, group]
    own = rng.standard_normal(shared.shape)

    def excess(correlation: float) -> float:
        simulated = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
        return _intraclass_correlation(_censored(simulated, lower[has_company], upper[has_company]), group) - observed

    if excess(0) >= 0:
        return 0.0
    return MAX_CORRELATION if excess(MAX_CORRELATION) <= 0 else float(brentq(excess, 0, MAX_CORRELATION, xtol=1e-3))


def _groups_have_random_effects(training: TrainingData) -> bool:
    """Tell whether a feature with random effects has the groups as its levels, and so already ties their loans."""
    rows = training.task_data
    assert rows.group is not None
    n_groups = len(np.unique(rows.group))
    for level in () if rows.levels is None else rows.levels.T:
        if len(np.unique(level)) == n_groups == len(np.unique(np.c_[level, rows.group], axis=0)):
            return True
    return False


def learn_group_correlation(
    fitted: FittedModel, training: TrainingData, fit_loss: Callable[[TrainingData], FittedModel]
) -> float:
    """Return the correlation of the errors within groups. Each half of the groups is forecast by a fit to the other.

    `fitted` is the finished model. It forecasts a half itself if the other is too small to be fitted.
    """
    rows = training.task_data
    assert rows.group is not None
    if np.bincount(rows.group).max() == 1 or _groups_have_random_effects(training):
        return 0.0
    sample = training.take(holdout.random_sample(len(rows.y), _MAX_LOANS, training.seed, rows.group))
    rows = sample.task_data
    assert rows.group is not None
    scores = np.empty((3, len(rows.y)))
    half = holdout.random_folds_of_loans(pd.factorize(rows.group)[0], 2, training.seed)
    for is_held_out in (half == number for number in np.unique(half)):
        try:
            if is_held_out.all():
                raise InputError("One group has nearly all the loans.")
            with collect_warnings():
                model = fit_loss(sample.take(~is_held_out))
            if isinstance(fitted, WorkoutModel):
                model = replace(fitted, loss=model)
        except (InputError, EngineError) as error:
            warn(f"{_FROM_TRAINING_ERRORS} Half of the groups could not be fitted alone. {reason(error)}", FitWarning)
            model = fitted
        batch = sample.take(is_held_out).batch()
        if isinstance(fitted, WorkoutModel):  # A forecast at default does not know the workout's length.
            batch = replace(batch, matrix=batch.matrix[:, :-1])
        scores[:, is_held_out] = _normal_scores(rows.y[is_held_out], model.forecast(batch).distribution())
    period = np.zeros(len(rows.y)) if rows.period is None else rows.period
    if rows.period is None and rows.time is not None and training.workouts is None:
        period = np.floor(rows.time)
    return copula_correlation(scores[0], scores[1], scores[2], rows.group, period)
