"""Newton's method in a box, for objectives that supply an information matrix.

SciPy's L-BFGS-B would need several times the evaluations, each of which is a pass over all rows.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import lsq_linear

from zoctn_gpb._typing import Array

if TYPE_CHECKING:
    from zoctn_gpb.engines.likelihood.objective import Objective, Point

_SHORTENING = 0.3  # of a step that failed
_ENOUGH_GAIN = 1e-4  # Armijo's rule: the share of the gain that the slope promised
_NOISE, _NOISE_WITH_GP = 1e-5, 0.5  # gains in log-likelihood too small to tell from rounding, or from approximation
_SAMPLED_STEPS = 6  # after these, the information comes from all rows
# The information is computed afresh after a step that gained this much for each row, or went this share of its reach.
_FAR_GAIN, _FAR_MOVE = 0.01, 0.4
_LEAST_CURVATURE = 0.1  # as a share of what was expected
_MOST_DIRECTIONS = 8  # that are tried without the gradient


def _root(information: Array) -> tuple[Array, Array, Array]:
    """(scale, vectors, values) of the nearest positive definite matrix, after scaling to a unit diagonal."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return scale, vectors, np.maximum(np.abs(values), 1e-11)


def _positive(information: Array) -> Array:
    scale, vectors, values = _root(information)
    return (vectors * values) @ vectors.T * np.outer(scale, scale)


def _step(information: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The maximum of the quadratic model within the box."""
    scale, vectors, values = _root(information)
    turned = vectors.T @ (gradient / scale)
    step = vectors @ (turned / values) / scale
    if ((step < low) | (step > high)).any():
        root, bounds = np.sqrt(values), (low * scale, high * scale)
        step = lsq_linear(root[:, None] * vectors.T, turned / root, bounds, method="bvls").x / scale
    return np.clip(step, low, high)


def _line_search(objective: "Objective", point: "Point", step: Array, tries: int) -> "Point | None":
    """The first of ever shorter steps that gains enough, if any does."""
    slope = point.gradient @ step
    for size in _SHORTENING ** np.arange(tries):
        trial = objective.evaluate(point.x + size * step, point.mode)
        if trial.value >= point.value + _ENOUGH_GAIN * size * slope:
            return trial
    return None


def _feel_around(objective: "Objective", point: "Point", information: Array) -> "Point | None":
    """A clearly better point one standard error away, found without the gradient, if there is one."""
    scale, vectors, values = _root(information)
    steps = (vectors / np.sqrt(values)).T / scale
    promise = steps @ point.gradient
    order = np.argsort(-np.abs(promise))[:_MOST_DIRECTIONS]
    uphill = steps[order] * np.sign(promise[order])[:, None]
    for step in (*uphill, *-uphill):
        x = np.clip(point.x + np.clip(step, -objective.reach, objective.reach), objective.lower, objective.upper)
        trial = objective.evaluate(x, point.mode)
        if trial.value > point.value + _NOISE_WITH_GP:
            return trial
    return None


def _corrected(information: Array, moved: Array, change: Array) -> Array:
    """The BFGS update, unless the gradient's `change` shows too little curvature to be believed."""
    pushed = information @ moved
    if not moved @ change > _LEAST_CURVATURE * (moved @ pushed):
        return information
    return information + np.outer(change, change) / (moved @ change) - np.outer(pushed, pushed) / (moved @ pushed)


def maximise(objective: "Objective", point: "Point", tolerance: float, most_steps: int) -> tuple["Point", bool]:
    """Climb until less than `tolerance` of log-likelihood is left to gain. Also says whether that happened.

    With a GP, or from a sample, the information is approximate, and BFGS corrects it. With a GP the gradient is off
    too: slightly as a rule, and badly where a strong field is heavily censored. So a search that stalls there has
    converged if little was left to gain, or if no point nearby is clearly better.
    """
    exact, guide = objective.field is None, objective.sampled()
    noise = _NOISE if exact else _NOISE_WITH_GP
    information, fresh = _positive(guide.information(point)), guide is objective
    for number in range(most_steps):
        low = np.maximum(objective.lower - point.x, -objective.reach)
        high = np.minimum(objective.upper - point.x, objective.reach)
        step = _step(information, point.gradient, low, high)
        gain = point.gradient @ step - step @ information @ step / 2
        if gain < tolerance:
            return point, True
        if gain < noise:
            trial = _line_search(objective, point, step, tries=2)
            if trial is None:
                return point, True
        elif not fresh:
            trial = _line_search(objective, point, step, tries=3)
            if trial is None:
                information, fresh, guide = _positive(objective.information(point)), True, objective
                continue
        else:
            trial = _line_search(objective, point, step, tries=12 if exact else 4)
            if trial is None and not exact and tolerance < noise:
                trial = _feel_around(objective, point, information)
            if trial is None:
                return point, not exact
        moved, change, point = trial.x - point.x, point.gradient - trial.gradient, trial
        if number >= _SAMPLED_STEPS:
            guide = objective
        far = gain > _FAR_GAIN * objective.total_weight or np.abs(moved / objective.reach).max() > _FAR_MOVE
        fresh = guide is objective and (exact or far)
        information = _positive(guide.information(point)) if fresh or far else _corrected(information, moved, change)
    return point, False
