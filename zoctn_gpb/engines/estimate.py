"""Maximum likelihood for everything but the trees: where to start, how to go on, and what is found."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.laplace import Field, Mode
from zoctn_gpb.engines.newton import maximise
from zoctn_gpb.engines.objective import Objective, Point
from zoctn_gpb.engines.rows import Rows
from zoctn_gpb.engines.task import Fit, Task
from zoctn_gpb.errors import EngineError

_SAMPLE = 4000  # rows on which the starting values compete


def _best_start(task: Task, design: Array) -> Array:
    """Coefficients and theta: the best optimum that the likelihood's starts reach on a sample, without a GP.

    They compete on one index, that of least squares, so that their cost does not grow with the columns.
    """
    size, rows = max(_SAMPLE, 500 * design.shape[1]), np.arange(len(design))
    if len(design) > size:
        rows = np.sort(np.random.default_rng(0).choice(len(design), size, replace=False))
    y, weight, slopes = task.data.y[rows], task.data.weight[rows] / task.data.weight.mean(), design[rows, 1:]
    centred = y - np.average(y, weights=weight)
    index = np.linalg.solve((slopes.T * weight) @ slopes + np.eye(slopes.shape[1]), (slopes.T * weight) @ centred)
    narrow = np.column_stack([design[rows, 0], slopes @ index])[:, : design.shape[1]]
    few = slice(None, None, max(1, len(y) // _SAMPLE))
    objective, found = Objective(Rows(task.likelihood, y[few], weight[few]), narrow[few]), []
    for level, theta in task.likelihood.starts(y[few], weight[few]):
        x = np.clip(np.r_[level, np.zeros(narrow.shape[1] - 1), theta], objective.lower, objective.upper)
        point = objective.evaluate(x)
        if np.isfinite(point.value):
            found.append(maximise(objective, point, 1e-2, 40)[0])
    if not found:
        raise EngineError("The likelihood is not finite at any starting value. Check y and the weights.")
    best = max(found, key=lambda point: point.value).x
    return np.r_[best[0], best[objective.beta][1:] * index, best[objective.theta]]


def begin(task: Task, design: Array, scale_design: Array | None = None) -> tuple[Objective, Point]:
    """The objective of a task, and a good point to start from."""
    data, x = task.data, _best_start(task, design)
    field = None
    if data.points is not None:
        field = Field(data.points, task.gp, float(np.exp(x[design.shape[1]])), task.seed)
    objective = Objective(Rows(task.likelihood, data.y, data.weight), design, scale_design, field)
    x = np.r_[x, objective.centre[len(x) :]]
    mode = None if field is None else field.renewed(field.kernel(field.start, np.median(task.gp.smoothnesses)))
    return objective, restart(objective, x, mode)


def restart(objective: Objective, x: Array, mode: Mode | None) -> Point:
    point = objective.evaluate(x, mode)
    if not np.isfinite(point.value):
        raise EngineError("The fit diverged: the likelihood is no longer finite. Try a lower learning_rate.")
    return point


def improve(objective: Objective, point: Point, tolerance: float, most_steps: int) -> tuple[Point, bool]:
    """Maximise, choosing the GP's neighbours again whenever the ratio of its ranges has moved."""
    for _ in range(3):
        point, converged = maximise(objective, point, tolerance, most_steps)
        field, mode = objective.field, point.mode
        if field is None or mode is None or field.neighbours_hold(mode):
            break
        point = restart(objective, point.x, field.renewed(mode.kernel, mode.values))
    return point, converged


def settle(objective: Objective, point: Point) -> tuple[Point, bool]:
    """Maximise to the end, at each smoothness that is open, and keep the best."""
    if objective.field is None or point.mode is None:
        large = len(objective.design) > 50_000  # then rounding in the sum hides smaller gains
        return maximise(objective, point, (1e-6 if large else 1e-12) * objective.rows.weight.mean(), 200)
    found, mode = [], point.mode
    for smoothness in objective.field.options.smoothnesses:
        start = point
        if smoothness != mode.kernel.smoothness:
            start = restart(objective, point.x, replace(mode, kernel=replace(mode.kernel, smoothness=smoothness)))
        found.append(improve(objective, start, 0.01, 60))
    return max(found, key=lambda result: result[0].value)


def run_off(objective: Objective, x: Array) -> dict[int, str]:
    """The entries of theta that have ended at a bound, and what that means."""
    theta, reasons = objective.theta, objective.rows.likelihood.run_off
    gaps = np.minimum(x[theta] - objective.lower[theta], objective.upper[theta] - x[theta])
    return {j: reason for j, reason in reasons.items() if gaps[j] < 1e-3}


def describe(objective: Objective, point: Point, engine: str, converged: bool, lost: dict[int, str]) -> Fit:
    """A point as plain data, on the latent scale. `lost` holds the entries of theta that have run off."""
    likelihood, x = objective.rows.likelihood, point.x
    theta, posterior, log_likelihood = x[objective.theta], None, point.log_likelihood
    offset, slope = likelihood.link(theta)
    if objective.field is not None and point.mode is not None:
        found = objective.approximate(x, point.mode, 1e-12)
        posterior, log_likelihood = objective.field.posterior(found).times(slope), found.log_likelihood
    moved = likelihood.jacobian(theta)[:, :-2] != 0
    return Fit(
        engine=engine,
        parameters={name: float(value) for name, value in zip(likelihood.names, likelihood.natural(theta))},
        level=float(offset + slope * x[0]),
        log_likelihood=float(log_likelihood),
        converged=converged and bool(np.isfinite(log_likelihood)),
        run_off={name: reason for j, reason in lost.items() for name, hit in zip(likelihood.names, moved[j]) if hit},
        posterior=posterior,
        coef=slope * x[objective.beta][1:],
        scale_coef=x[objective.gamma],
    )
