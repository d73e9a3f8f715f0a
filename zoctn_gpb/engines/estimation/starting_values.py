"""Find starting values for the coefficients and theta, by short fits from several starts on a sample of the rows."""

from collections.abc import Callable

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.likelihood.row_terms import RowTerms
from zoctn_gpb.engines.task import Task
from zoctn_gpb.errors import EngineError

# The least-squares index is fitted on a sample whose size is the larger of these two.
_MIN_SAMPLED_ROWS = 4000
_SAMPLED_ROWS_PER_COLUMN = 500
_MIN_ROWS_PER_START = 1000  # The starts compete on evenly spaced rows of that sample: this many, or up to twice that.
_START_TOLERANCE = 0.2  # The log-likelihood that the fit from a start may leave ungained.
_MAX_STEPS_PER_START = 40


def _least_squares_slopes(features: Array, y: Array, weight: Array) -> Array:
    """Return the slopes of a weighted regression of `y` on centred features, with a ridge penalty of 1."""
    centred_y = y - np.average(y, weights=weight)
    weighted = features.T * weight
    return np.linalg.solve(weighted @ features + np.eye(features.shape[1]), weighted @ centred_y)


def _best_local_optimum(objective: Objective, starts: list[Array]) -> Array:
    """Maximise roughly from each start that has a finite likelihood, and return the best x that is reached."""
    points = (objective.evaluate(np.clip(x, objective.lower, objective.upper)) for x in starts)
    optima = [
        maximise(objective, point, _START_TOLERANCE, _MAX_STEPS_PER_START)[0]
        for point in points
        if np.isfinite(point.value)
    ]
    if not optima:
        raise EngineError("The likelihood is not finite at any starting value. Check y and the weights.")
    return max(optima, key=lambda point: point.value).x


def best_start(task: Task, design: Array, with_weak_prior: Callable[[Objective], Objective]) -> Array:
    """Return the coefficients and theta from which to start a fit, as one vector.

    They are the best optimum that the likelihood's suggested starts reach on a sample of the rows, without a GP. The
    columns of `design` after the constant are first collapsed into one index, their least-squares fit, so that the cost
    of the starts does not grow with their number. `with_weak_prior` adds any prior on theta to an objective.
    """
    n_rows, n_columns = design.shape
    sample_size = max(_MIN_SAMPLED_ROWS, _SAMPLED_ROWS_PER_COLUMN * n_columns)
    sample = np.arange(n_rows)
    if n_rows > sample_size:
        sample = np.sort(np.random.default_rng(0).choice(n_rows, sample_size, replace=False))
    y = task.data.y[sample]
    weight = task.data.weight[sample] / task.data.weight.mean()
    features = design[sample, 1:]

    slopes = _least_squares_slopes(features, y, weight)
    # The constant and the index, or the constant alone if the design has nothing else.
    index_design = np.column_stack([design[sample, 0], features @ slopes])[:, :n_columns]
    width = index_design.shape[1]
    thinned = slice(None, None, max(1, len(y) // _MIN_ROWS_PER_START))

    def objective_under(likelihood: Likelihood) -> Objective:
        """Return the objective of this likelihood on the few rows on which the starts compete."""
        return with_weak_prior(Objective(RowTerms(likelihood, y[thinned], weight[thinned]), index_design[thinned]))

    # A flexible likelihood starts from the optimum of the simpler one that it equals where its extra parameters are 0.
    simpler = task.likelihood.plain
    suggestions = simpler.starts(y[thinned], weight[thinned])
    starts = [np.r_[intercept, np.zeros(width - 1), theta] for intercept, theta in suggestions]
    best = _best_local_optimum(objective_under(simpler), starts)
    n_extra = len(task.likelihood.bounds) - len(simpler.bounds)
    if n_extra:
        best = _best_local_optimum(objective_under(task.likelihood), [np.r_[best, np.zeros(n_extra)]])

    intercept, index_coefficient, theta = best[0], best[1:width], best[width:]
    return np.r_[intercept, index_coefficient * slopes, theta]
