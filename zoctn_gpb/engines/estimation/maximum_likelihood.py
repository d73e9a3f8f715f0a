"""Maximum likelihood for everything but the trees: where to start, how to go on, and what is found."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.engines.estimation import censored_ep, kernel_search, weighting
from zoctn_gpb.engines.estimation.period_fitter import Effect, PeriodFitter
from zoctn_gpb.engines.likelihood.laplace import LatentField, Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.likelihood.row_terms import RowTerms
from zoctn_gpb.engines.task import Task
from zoctn_gpb.errors import EngineError
from zoctn_gpb.latent_fit import Fit, InSample

_SAMPLE, _COMPETING = 4000, 1000  # rows on which the index is fitted, and on which starting values compete
_ROUGH = 0.2  # the log-likelihood that a competing start may leave ungained
_MOST_RETREATS = 20  # doublings of the spread: enough to cross its whole range
_ONE_PARAMETER = 1.0  # the log-likelihood that it must earn, by AIC
_WITHIN_REACH = 0.1  # the log-likelihood a row that a few steps might win back
_POLISHED_BELOW = 5000  # rows. With more, what the search for the mode has left is nothing to any one of them
_SLIGHT_ERROR = 3.0  # in log-likelihood


def _best_start(task: Task, design: Array, with_weak_prior: Callable[[Objective], Objective]) -> Array:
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
    few = slice(None, None, max(1, len(y) // _COMPETING))

    def climbed(likelihood: Likelihood, starts: list[Array]) -> Point:
        objective = with_weak_prior(Objective(RowTerms(likelihood, y[few], weight[few]), narrow[few]))
        points = (objective.evaluate(np.clip(x, objective.lower, objective.upper)) for x in starts)
        found = [maximise(objective, point, _ROUGH, 40)[0] for point in points if np.isfinite(point.value)]
        if not found:
            raise EngineError("The likelihood is not finite at any starting value. Check y and the weights.")
        return max(found, key=lambda point: point.value)

    plain, width = task.likelihood.plain, narrow.shape[1]
    starts = [np.r_[level, np.zeros(width - 1), theta] for level, theta in plain.starts(y[few], weight[few])]
    best = climbed(plain, starts).x
    if more := len(task.likelihood.bounds) - len(plain.bounds):
        best = climbed(task.likelihood, [np.r_[best, np.zeros(more)]]).x
    return np.r_[best[0], best[1:width] * index, best[width:]]


def _untethered(objective: Objective) -> Objective:
    return objective


@dataclass(frozen=True)
class InitialValues:
    """A task's objective, and starting values for its coefficients and theta. Any `effect` is its offset."""

    objective: Objective
    x: Array
    effect: Effect | None


def initial_values(
    task: Task,
    design: Array,
    scale_design: Array | None = None,
    levels: PeriodFitter | None = None,
    with_weak_prior: Callable[[Objective], Objective] = _untethered,
    known: Array | None = None,
) -> InitialValues:
    """`tether` adds any prior, and `known` starting values save their search.

    A period effect is fitted before the GP, which would start by taking up the cycle.
    """
    data, x = task.data, _best_start(task, design, with_weak_prior) if known is None else known
    field, weight, effect = None, data.weight, None
    if levels is not None:
        effect = levels.first(Objective(RowTerms(task.likelihood, data.y, weight), design), x)
    if data.points is not None:
        field = LatentField(data.points, task.gp, float(np.exp(x[design.shape[1]])), task.seed)
        weight = weighting.as_evidence(weight, field.cell) if task.amounts else weight
    objective = with_weak_prior(Objective(RowTerms(task.likelihood, data.y, weight), design, scale_design, field))
    offset = (0.0 if effect is None else effect.rows) + (0.0 if data.baseline is None else data.baseline)
    return InitialValues(objective.with_offsets(offset), x, effect)


def first_point(objective: Objective, x: Array) -> Point:
    """A good point to start from. The prior on the kernel is centred on it."""
    x, field = np.r_[x, objective.prior_mean[len(x) :]], objective.field
    if field is None:
        return restart(objective, x, None)
    mode = field.new_mode(field.kernel(field.start, np.median(field.options.smoothnesses)))
    x, mode = kernel_search.survey(objective, x, mode)
    objective.prior_mean[objective.layout.kernel] = x[objective.layout.kernel]
    return restart(objective, x, mode)


def begin(task: Task, design: Array, scale_design: Array | None = None) -> tuple[Objective, Point]:
    start = initial_values(task, design, scale_design)
    return start.objective, first_point(start.objective, start.x)


def restart(objective: Objective, x: Array, mode: Mode | None) -> Point:
    """The point at `x`. Where that has no finite likelihood, the spread is doubled until it has."""
    x, spread = x.copy(), objective.layout.log_spread
    for _ in range(_MOST_RETREATS):
        point = objective.evaluate(x, mode)
        if np.isfinite(point.value):
            return point
        x[spread : spread + 1] = np.minimum(x + np.log(2), objective.upper)[spread : spread + 1]
        mode = None if mode is None else replace(mode, values=np.zeros(len(mode.values)))
    raise EngineError("The likelihood is not finite at any spread. Check y, the features and the weights.")


def _revived(objective: Objective, point: Point) -> Point:
    """A GP without variance has no gradient to come back by, though new trees may have laid its signal bare."""
    if point.mode is None or not kernel_search.has_collapsed(objective, point.x):
        return point
    x, mode = kernel_search.survey(objective, point.x, point.mode)
    other = point if x is point.x else objective.evaluate(x, mode)
    return other if other.value > point.value else point


def _without_unearned_variance(objective: Objective, point: Point) -> Point:
    """Where the trees separate the zeros from the ones, any variance fits, and a large one would blur the forecasts."""
    at = objective.layout.kernel.start
    if point.mode is None or objective.field is None or "variance" not in objective.field.free:
        return point
    if point.x[at] < 2 * point.x[objective.layout.log_spread]:
        return point
    x = point.x.copy()
    x[INTERCEPT] += point.mode.values[objective.field.cell].mean()
    x[at] = objective.lower[at]
    bare = objective.evaluate(x, replace(point.mode, values=np.zeros(len(point.mode.values))))
    if bare.value > point.value - _WITHIN_REACH * objective.total_weight:
        bare = maximise(objective.with_fixed(objective.layout.kernel, x), bare, _ONE_PARAMETER / 10, 10)[0]
    return bare if bare.value > point.value - _ONE_PARAMETER else point


def is_clearly_better(objective: Objective, point: Point, than: Point) -> bool:
    """Whether a point wins by more than a flat likelihood or the approximation's error could account for."""
    if not point.value > than.value + _ONE_PARAMETER:
        return False
    return point.value - censored_ep.laplace_error(objective, point) > than.value - censored_ep.laplace_error(
        objective, than
    )


def improve(objective: Objective, point: Point, tolerance: float, most_steps: int) -> tuple[Point, bool]:
    """Maximise. A move of the kernel that only the approximation's error has paid for is undone."""
    start = _revived(objective, point)
    free, converged = _climb(objective, start, tolerance, most_steps)
    free = _without_unearned_variance(objective, free)
    approximation_error = censored_ep.laplace_error(objective, free)
    if approximation_error < _SLIGHT_ERROR or free.value - approximation_error > start.value + _SLIGHT_ERROR:
        return free, converged
    held, held_converged = _climb(objective.with_fixed(objective.layout.kernel, start.x), start, tolerance, most_steps)
    if held.value - censored_ep.laplace_error(objective, held) > free.value - approximation_error + _SLIGHT_ERROR:
        return held, held_converged
    return free, converged


def _climb(objective: Objective, point: Point, tolerance: float, most_steps: int) -> tuple[Point, bool]:
    """Maximise, choosing the GP's neighbours again whenever the ratio of its ranges has moved."""
    for _ in range(3):
        point, converged = maximise(objective, point, tolerance, most_steps)
        field, mode = objective.field, point.mode
        if field is None or mode is None or field.neighbours_hold(mode):
            break
        point = restart(objective, point.x, field.new_mode(mode.kernel, mode.values))
    return point, converged


def final_estimate(objective: Objective, point: Point, slack: float = 0.0) -> tuple[Point, bool]:
    """Maximise to the end, at each smoothness that is open, and keep the best. `slack` may be left ungained."""
    if objective.field is None or point.mode is None:
        large = len(objective.design) > 50_000  # then rounding in the sum hides smaller gains
        return maximise(objective, point, slack + (1e-6 if large else 1e-12) * objective.rows.weight.mean(), 200)
    found, mode = [], point.mode
    for smoothness in objective.field.options.smoothnesses:
        start = point
        if smoothness != mode.kernel.smoothness:
            start = restart(objective, point.x, replace(mode, kernel=replace(mode.kernel, smoothness=smoothness)))
        found.append(improve(objective, start, slack + 0.01, 60))
    return max(found, key=lambda result: result[0].value)


def diverged(objective: Objective, x: Array) -> dict[int, str]:
    """The entries of theta that have ended at a bound, and what that means."""
    theta, reasons = objective.layout.theta, objective.rows.likelihood.diverged
    gaps = np.minimum(x[theta] - objective.lower[theta], objective.upper[theta] - x[theta])
    return {j: reason for j, reason in reasons.items() if gaps[j] < 1e-3}


def to_fit(task: Task, objective: Objective, point: Point, engine: str, converged: bool, lost: dict[int, str]) -> Fit:
    """A point as plain data, on the latent scale. `lost` holds the entries of theta that have run off."""
    likelihood, x = objective.rows.likelihood, point.x
    if task.splits_weights:
        x = x + weighting.shift_to(objective, point, task.data.weight)
    theta, posterior, log_likelihood = x[objective.layout.theta], None, point.log_likelihood
    (offset, slope), mode = likelihood.link(theta), point.mode
    if objective.field is not None and point.laplace is not None:
        found = point.laplace
        if len(objective.design) < _POLISHED_BELOW:
            found = objective.approximate(point.x, found.mode, 1e-12)
        if not np.isfinite(found.log_likelihood):
            found = point.laplace
        mode = found.mode
        posterior, log_likelihood = censored_ep.posterior(objective, point.x, found).times(slope), found.log_likelihood
    moved = likelihood.jacobian(theta)[:, :-2] != 0
    return Fit(
        engine=engine,
        parameters={name: float(value) for name, value in zip(likelihood.names, likelihood.natural(theta))},
        intercept=float(offset + slope * x[INTERCEPT]),
        log_likelihood=float(log_likelihood),
        converged=converged and bool(np.isfinite(log_likelihood)),
        diverged={name: reason for j, reason in lost.items() for name, hit in zip(likelihood.names, moved[j]) if hit},
        posterior=posterior,
        coef=slope * x[objective.layout.coefficients][1:],
        scale_coef=x[objective.layout.scale],
        in_sample=InSample(offset + slope * objective.linear_predictor(x, mode), objective.log_sigma_offsets(x)),
    )
