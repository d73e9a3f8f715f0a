"""Newton's method in a box, for objectives that supply an information matrix.

SciPy's L-BFGS-B would need several times the evaluations, each of which is a pass over all rows.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import lsq_linear

from zoctn_gpb._typing import Array

if TYPE_CHECKING:
    from zoctn_gpb.engines.objective import Objective, Point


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


def maximise(objective: "Objective", point: "Point", tolerance: float, most_steps: int) -> tuple["Point", bool]:
    """Climb until less than `tolerance` of log-likelihood is left to gain. Also says whether that happened.

    With a GP, or from a sample, the information is approximate, and BFGS corrects it. With a GP the gradient is
    slightly off too, so a search that stalls with under half a unit left to gain counts as converged.
    """
    exact, guide = objective.field is None, objective.sampled()
    information, fresh = _positive(guide.information(point)), guide is objective
    for number in range(most_steps):
        low = np.maximum(objective.lower - point.x, -objective.reach)
        high = np.minimum(objective.upper - point.x, objective.reach)
        step = _step(information, point.gradient, low, high)
        slope = point.gradient @ step
        gain = slope - step @ information @ step / 2
        if gain < tolerance:
            return point, True
        small = gain < (1e-5 if exact else 0.5)
        for size in 0.3 ** np.arange(2 if small else 12 if fresh else 3):
            trial = objective.evaluate(point.x + size * step, point.mode)
            if trial.value >= point.value + 1e-4 * size * slope:
                break
        else:
            if small or fresh:
                return point, bool(small)
            information, fresh, guide = _positive(objective.information(point)), True, objective
            continue
        moved, change, point = trial.x - point.x, point.gradient - trial.gradient, trial
        guide = guide if number < 6 else objective
        far = gain > 0.01 * objective.total_weight or np.abs(moved / objective.reach).max() > 0.4
        fresh = guide is objective and (exact or far)
        if fresh or far:
            information = _positive(guide.information(point))
        elif moved @ change > 0.1 * (expected := moved @ information @ moved):
            pushed = information @ moved
            information = (
                information + np.outer(change, change) / (moved @ change) - np.outer(pushed, pushed) / expected
            )
    return point, False
