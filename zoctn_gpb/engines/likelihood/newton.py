"""Maximise an objective within its bounds, by Newton's method with a backtracking line search.

SciPy's L-BFGS-B would need several times the evaluations, each of which is a pass over all rows. For Armijo's rule and
the BFGS update, see Nocedal and Wright (2006, chapters 3 and 6).
"""

import numpy as np
from scipy.optimize import lsq_linear

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood.objective import Objective, Point

_MIN_DIAGONAL = 1e-12  # The least diagonal entry by which the information is scaled.
_MIN_EIGENVALUE = 1e-11  # The least eigenvalue of the information, once that has a unit diagonal.

_BACKTRACKING_FACTOR = 0.3  # A step that failed is shortened to this share of its length.
_ARMIJO_SHARE = 1e-4  # A step must gain this share of what the gradient promised.
# The lengths that a line search tries.
_TRIES_WITHIN_NOISE = 2
_TRIES_WITH_STALE_INFORMATION = 3
_TRIES_WITH_GP = 4
_TRIES_WITHOUT_GP = 12

_ROUNDING_NOISE = 1e-5  # A smaller gain in log-likelihood cannot be told from rounding.
_APPROXIMATION_NOISE = 0.5  # With a GP, a smaller gain cannot be told from the error of the approximation.

_STEPS_WITH_SAMPLED_INFORMATION = 6  # After these, the information comes from all rows.
# After a long step the information is computed afresh. A step is long if it passes either of these limits.
_LONG_STEP_GAIN_PER_ROW = 0.01
_LONG_STEP_SHARE_OF_MAX = 0.4
_MIN_BFGS_CURVATURE_SHARE = 0.1  # The curvature along a step must be this share of the expected one to be believed.
_MAX_PROBED_DIRECTIONS = 8


def _scaled_eigensystem(information: Array) -> tuple[Array, Array, Array]:
    """Scale a symmetric matrix to a unit diagonal, and return the scales, the eigenvectors and the eigenvalues.

    The eigenvalues are replaced by their absolute values and kept above zero. So the three describe a positive
    definite matrix, with which a Newton step always points uphill.
    """
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), _MIN_DIAGONAL))
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    return scale, eigenvectors, np.maximum(np.abs(eigenvalues), _MIN_EIGENVALUE)


def _positive_information(objective: Objective, point: Point) -> Array:
    """Return the objective's information at a point, with its eigenvalues made positive."""
    scale, eigenvectors, eigenvalues = _scaled_eigensystem(objective.information(point))
    return (eigenvectors * eigenvalues) @ eigenvectors.T * np.outer(scale, scale)


def _bounded_newton_step(information: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Return the step between `low` and `high` that maximises ``gradient . step - step' information step / 2``.

    If the plain Newton step leaves that box, the problem is solved as one of bounded least squares.
    """
    scale, eigenvectors, eigenvalues = _scaled_eigensystem(information)
    rotated_gradient = eigenvectors.T @ (gradient / scale)
    step = eigenvectors @ (rotated_gradient / eigenvalues) / scale
    if ((step < low) | (step > high)).any():
        roots = np.sqrt(eigenvalues)
        scaled_bounds = (low * scale, high * scale)
        solution = lsq_linear(roots[:, None] * eigenvectors.T, rotated_gradient / roots, scaled_bounds, method="bvls")
        step = solution.x / scale
    return np.clip(step, low, high)


def _line_search(objective: Objective, point: Point, step: Array, tries: int) -> Point | None:
    """Return the first point, along ever shorter steps, that gains enough by Armijo's rule, or None if none does."""
    promised_gain = point.gradient @ step
    for length in _BACKTRACKING_FACTOR ** np.arange(tries):
        trial = objective.evaluate(point.x + length * step, point.mode)
        if trial.value >= point.value + _ARMIJO_SHARE * length * promised_gain:
            return trial
    return None


def _probe_principal_axes(objective: Objective, point: Point, information: Array) -> Point | None:
    """Look one standard error away along the information's principal axes, and return a clearly better point or None.

    This is for where a GP's approximate gradient has misled the line search. The gradient decides only which axes are
    tried and in what order: each is tried uphill first, and then downhill too.
    """
    scale, eigenvectors, eigenvalues = _scaled_eigensystem(information)
    axis_steps = (eigenvectors / np.sqrt(eigenvalues)).T / scale
    promised_gains = axis_steps @ point.gradient
    steepest = np.argsort(-np.abs(promised_gains))[:_MAX_PROBED_DIRECTIONS]
    uphill_steps = axis_steps[steepest] * np.sign(promised_gains[steepest])[:, None]
    for step in (*uphill_steps, *-uphill_steps):
        limited_step = np.clip(step, -objective.max_step, objective.max_step)
        trial = objective.evaluate(np.clip(point.x + limited_step, objective.lower, objective.upper), point.mode)
        if trial.value > point.value + _APPROXIMATION_NOISE:
            return trial
    return None


def _bfgs_update(information: Array, step: Array, gradient_fall: Array) -> Array:
    """Return the information after the BFGS update for a `step` over which the gradient fell by `gradient_fall`.

    It is returned unchanged if the fall shows too little curvature to be believed.
    """
    expected_fall = information @ step
    curvature = step @ gradient_fall
    expected_curvature = step @ expected_fall
    if not curvature > _MIN_BFGS_CURVATURE_SHARE * expected_curvature:
        return information
    added = np.outer(gradient_fall, gradient_fall) / curvature
    removed = np.outer(expected_fall, expected_fall) / expected_curvature
    return information + added - removed


def maximise(objective: Objective, point: Point, tolerance: float, max_steps: int) -> tuple[Point, bool]:
    """Take up to `max_steps` bounded Newton steps from `point`. Return the last point, and whether it has converged.

    It has converged once a step would gain less than `tolerance` of log-likelihood.

    With a GP, or from a sample of a large book, the information is approximate, and BFGS updates correct it. It is
    computed afresh after a long step or a failed one. With a GP the gradient is approximate too: slightly as a rule,
    and badly where a strong field is heavily censored. So a search that stalls there has converged if little was left
    to gain, or if no point nearby is clearly better.
    """
    has_gp = objective.field is not None
    noise = _APPROXIMATION_NOISE if has_gp else _ROUNDING_NOISE
    information_source = objective.sampled()
    information = _positive_information(information_source, point)
    is_fresh = information_source is objective  # Whether the information is that of all rows, at this very point.

    for number in range(max_steps):
        low = np.maximum(objective.lower - point.x, -objective.max_step)
        high = np.minimum(objective.upper - point.x, objective.max_step)
        step = _bounded_newton_step(information, point.gradient, low, high)
        expected_gain = point.gradient @ step - step @ information @ step / 2
        if expected_gain < tolerance:
            return point, True

        if expected_gain < noise:
            trial = _line_search(objective, point, step, _TRIES_WITHIN_NOISE)
            if trial is None:
                return point, True
        elif not is_fresh:
            trial = _line_search(objective, point, step, _TRIES_WITH_STALE_INFORMATION)
            if trial is None:
                information_source = objective
                information = _positive_information(objective, point)
                is_fresh = True
                continue
        else:
            trial = _line_search(objective, point, step, _TRIES_WITH_GP if has_gp else _TRIES_WITHOUT_GP)
            if trial is None and has_gp and tolerance < noise:
                trial = _probe_principal_axes(objective, point, information)
            if trial is None:
                return point, has_gp  # Where the gradient is exact, a stall is a failure.

        step_taken = trial.x - point.x
        gradient_fall = point.gradient - trial.gradient
        point = trial

        if number >= _STEPS_WITH_SAMPLED_INFORMATION:
            information_source = objective
        was_long = (
            expected_gain > _LONG_STEP_GAIN_PER_ROW * objective.total_weight
            or np.abs(step_taken / objective.max_step).max() > _LONG_STEP_SHARE_OF_MAX
        )
        is_fresh = information_source is objective and (was_long or not has_gp)
        if is_fresh or was_long:
            information = _positive_information(information_source, point)
        else:
            information = _bfgs_update(information, step_taken, gradient_fall)
    return point, False
