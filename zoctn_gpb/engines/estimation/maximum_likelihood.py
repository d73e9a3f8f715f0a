"""Maximum likelihood for everything but the trees.

A fit goes through `initial_values`, `first_point`, `improve` any number of times, `final_estimate` and `to_fit`.
`improve` is Newton's method with safeguards against the ways in which a GP's estimate goes wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.engines.estimation import censored_ep, kernel_search, starting_values, weighting
from zoctn_gpb.engines.estimation.effects import EffectFitter, WorkingEffects, with_df_correction
from zoctn_gpb.engines.likelihood.laplace import Approximation, LatentField, Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.likelihood.row_terms import RowTerms
from zoctn_gpb.engines.task import Task
from zoctn_gpb.errors import EngineError
from zoctn_gpb.latent_fit import Fit, InSample

_MAX_SPREAD_DOUBLINGS = 20  # Enough to cross the spread's whole range.
_MAX_NEIGHBOUR_RENEWALS = 3
_AIC_PENALTY = 1.0  # The log-likelihood that one parameter must earn.
_TOLERATED_LAPLACE_ERROR = 3.0  # In log-likelihood.
MAX_GAP_AT_BOUND = 1e-3  # An entry of x that is closer than this to a bound has ended at it.

# The fit that tests whether the GP's variance is needed.
_MAX_RECOVERABLE_LOSS_PER_ROW = 0.1  # The log-likelihood that a few steps might win back.
_MAX_STEPS_WITHOUT_VARIANCE = 10

# The final estimate. A tolerance is the log-likelihood that it may leave ungained.
_FINAL_TOLERANCE_WITH_GP = 0.01
_MAX_FINAL_STEPS_WITH_GP = 60
_FINAL_TOLERANCE = 1e-12
_MAX_FINAL_STEPS = 200
_FINAL_TOLERANCE_OF_LARGE_BOOK = 1e-6

_POLISHED_MODE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class InitialValues:
    """A task's objective, and the values from which its fit starts."""

    objective: Objective  # Its offset is the sum of any period effect and any baseline.
    x: Array  # The coefficients and theta. `first_point` adds the scale coefficients and the kernel.
    effect: WorkingEffects | None  # The first estimate of any period effect and random intercepts.


def _without_prior(objective: Objective) -> Objective:
    """Return the objective as it is, for a fit that puts no weak prior on theta."""
    return objective


def initial_values(
    task: Task,
    design: Array,
    scale_design: Array | None = None,
    effect_fitter: EffectFitter | None = None,
    with_weak_prior: Callable[[Objective], Objective] = _without_prior,
    known: Array | None = None,
) -> InitialValues:
    """Build a task's objective, and find starting values for the coefficients, theta and any period effect.

    `design` holds the linear terms of eta, the constant first, and `scale_design` those of log sigma. `with_weak_prior`
    adds any prior on theta to an objective. `known` coefficients and theta, from a warm start, save the search for
    them. The period effect is fitted before the GP, which would otherwise start by taking up the cycle.
    """
    data = task.data
    x = starting_values.best_start(task, design, with_weak_prior) if known is None else known

    effect = None
    if effect_fitter is not None:
        effect = effect_fitter.initial_effects(Objective(RowTerms(task.likelihood, data.y, data.weight), design), x)

    field = None
    weight = data.weight
    if data.points is not None:
        spread = float(np.exp(x[design.shape[1]]))
        field = LatentField(data.points, task.gp, spread, task.seed)
        if task.weights_are_amounts:
            weight = weighting.as_evidence(weight, field.cell)

    objective = with_weak_prior(Objective(RowTerms(task.likelihood, data.y, weight), design, scale_design, field))
    effect_offset = 0.0 if effect is None else effect.by_row
    baseline = 0.0 if data.baseline is None else data.baseline
    return InitialValues(with_df_correction(objective.with_offsets(effect_offset + baseline), effect), x, effect)


def first_point(objective: Objective, x: Array) -> Point:
    """Complete the starting coefficients and theta in `x`, and return the objective's point there.

    Scale coefficients start at zero, and the kernel comes from a grid search. The objective is changed in place: its
    prior on the kernel is centred on that start.
    """
    x = np.r_[x, objective.prior_mean[len(x) :]]
    field = objective.field
    if field is None:
        return restart(objective, x, mode=None)
    default_kernel = field.kernel(field.start, np.median(field.options.smoothnesses))
    x, mode = kernel_search.grid_search(objective, x, field.new_mode(default_kernel))
    objective.prior_mean[objective.layout.kernel] = x[objective.layout.kernel]
    return restart(objective, x, mode)


def begin(task: Task, design: Array, scale_design: Array | None = None) -> tuple[Objective, Point]:
    """Return a task's objective and its first point, without a period effect, a weak prior or a warm start.

    No fit calls this. It joins `initial_values` and `first_point` for tests, which check the objective and its
    optimiser against exact results.
    """
    start = initial_values(task, design, scale_design)
    return start.objective, first_point(start.objective, start.x)


def _at_zero(mode: Mode) -> Mode:
    """Return a mode with the same kernel and neighbours, in which the GP is zero everywhere."""
    return replace(mode, values=np.zeros(len(mode.values)))


def restart(objective: Objective, x: Array, mode: Mode | None) -> Point:
    """Evaluate the objective at `x`, and make sure that an optimiser can start there.

    While the likelihood is not finite, the spread is doubled and the GP is set back to zero. If that never helps, an
    `EngineError` is raised.
    """
    x = x.copy()
    log_spread = slice(objective.layout.log_spread, objective.layout.log_spread + 1)  # Empty if there is no theta.
    for _ in range(_MAX_SPREAD_DOUBLINGS):
        point = objective.evaluate(x, mode)
        if np.isfinite(point.value):
            return point
        x[log_spread] = np.minimum(x + np.log(2), objective.upper)[log_spread]
        mode = None if mode is None else _at_zero(mode)
    raise EngineError("The likelihood is not finite at any spread. Check y, the features and the weights.")


def _revive_collapsed_gp(objective: Objective, point: Point) -> Point:
    """If the GP's variance has collapsed, search the grid of kernels again. Return the better of the two points.

    A GP without variance has no gradient to come back by, though new trees may have laid its signal bare.
    """
    if point.mode is None or not kernel_search.has_collapsed(objective, point.x):
        return point
    x, mode = kernel_search.grid_search(objective, point.x, point.mode)
    if x is point.x:
        return point
    revived = objective.evaluate(x, mode)
    return revived if revived.value > point.value else point


def _drop_unneeded_gp_variance(objective: Objective, point: Point) -> Point:
    """Return a point with the least GP variance if that fits as well by AIC, and otherwise `point`.

    Only an estimated variance of at least sigma squared is tested. Where the trees separate the zeros from the ones,
    any variance fits, and a large one would blur the forecasts.
    """
    layout = objective.layout
    if point.mode is None or objective.field is None or "variance" not in objective.field.free:
        return point
    log_variance = layout.kernel.start
    if point.x[log_variance] < 2 * point.x[layout.log_spread]:
        return point

    x = point.x.copy()
    x[INTERCEPT] += point.mode.values[objective.field.cell].mean()
    x[log_variance] = objective.lower[log_variance]
    without_variance = objective.evaluate(x, _at_zero(point.mode))
    if without_variance.value > point.value - _MAX_RECOVERABLE_LOSS_PER_ROW * objective.total_weight:
        fixed_kernel = objective.with_fixed(layout.kernel, x)
        without_variance, _ = maximise(fixed_kernel, without_variance, _AIC_PENALTY / 10, _MAX_STEPS_WITHOUT_VARIANCE)
    return without_variance if without_variance.value > point.value - _AIC_PENALTY else point


def _corrected_value(objective: Objective, point: Point) -> float:
    """Return a point's value, less what the Laplace approximation overstates in wholly censored cells.

    Two fits are compared by this, so that neither wins through the approximation's error alone.
    """
    return point.value - censored_ep.laplace_error(objective, point)


def is_clearly_better(objective: Objective, point: Point, than: Point) -> bool:
    """Return whether `point` beats `than` by more than a flat likelihood or the Laplace error could account for.

    The native engine decides by this whether GPBoost's refinement is kept in place of our own estimate. `point` must
    gain over one unit of penalised log-likelihood, and must still lead once both values are corrected for the Laplace
    approximation's error in wholly censored cells.
    """
    if not point.value > than.value + _AIC_PENALTY:
        return False
    return _corrected_value(objective, point) > _corrected_value(objective, than)


def _maximise_renewing_neighbours(
    objective: Objective, point: Point, tolerance: float, max_steps: int
) -> tuple[Point, bool]:
    """Maximise, and do so again with new Vecchia neighbours if the ratio of the GP's ranges has moved.

    Return the last point, and whether the last maximisation converged.
    """
    field = objective.field
    for _ in range(_MAX_NEIGHBOUR_RENEWALS):
        point, converged = maximise(objective, point, tolerance, max_steps)
        mode = point.mode
        if field is None or mode is None or field.neighbours_hold(mode):
            break
        point = restart(objective, point.x, field.new_mode(mode.kernel, mode.values))
    return point, converged


def improve(objective: Objective, point: Point, tolerance: float, max_steps: int) -> tuple[Point, bool]:
    """Maximise from `point` by Newton's method. Return the new point, and whether it has converged.

    `tolerance` is the log-likelihood that may be left ungained. A GP has three safeguards. One whose variance has
    collapsed gets a new start. A large variance that the data do not need is dropped. And if the gain may be due only
    to the error of the Laplace approximation, the fit is repeated with the kernel fixed at its start, and that fit is
    kept if it is clearly better once the error is taken out of both.
    """
    start = _revive_collapsed_gp(objective, point)
    optimum, converged = _maximise_renewing_neighbours(objective, start, tolerance, max_steps)
    optimum = _drop_unneeded_gp_variance(objective, optimum)

    laplace_error = censored_ep.laplace_error(objective, optimum)
    corrected_value = optimum.value - laplace_error
    if laplace_error < _TOLERATED_LAPLACE_ERROR or corrected_value > start.value + _TOLERATED_LAPLACE_ERROR:
        return optimum, converged

    fixed_kernel = objective.with_fixed(objective.layout.kernel, start.x)
    fallback, fallback_converged = _maximise_renewing_neighbours(fixed_kernel, start, tolerance, max_steps)
    if _corrected_value(objective, fallback) > corrected_value + _TOLERATED_LAPLACE_ERROR:
        return fallback, fallback_converged
    return optimum, converged


def final_estimate(objective: Objective, point: Point, slack: float = 0.0) -> tuple[Point, bool]:
    """Maximise to full precision from `point`. Return the estimate, and whether it has converged.

    A GP is fitted at each smoothness that its options allow, and the best is kept. `slack` is extra log-likelihood that
    may be left ungained.
    """
    mode = point.mode
    if objective.field is None or mode is None:
        is_large = len(objective.design) > regimes.MAX_ROWS_FOR_FULL_PRECISION
        tolerance = _FINAL_TOLERANCE_OF_LARGE_BOOK if is_large else _FINAL_TOLERANCE
        return maximise(objective, point, slack + tolerance * objective.row_terms.weight.mean(), _MAX_FINAL_STEPS)

    results = []
    for smoothness in objective.field.options.smoothnesses:
        start = point
        if smoothness != mode.kernel.smoothness:
            kernel = replace(mode.kernel, smoothness=smoothness)
            start = restart(objective, point.x, replace(mode, kernel=kernel))
        results.append(improve(objective, start, slack + _FINAL_TOLERANCE_WITH_GP, _MAX_FINAL_STEPS_WITH_GP))
    return max(results, key=lambda result: result[0].value)


def diverged(objective: Objective, x: Array) -> dict[int, str]:
    """Return the positions in theta that have ended at a bound, each with the likelihood's account of what it means."""
    theta = objective.layout.theta
    gaps = np.minimum(x[theta] - objective.lower[theta], objective.upper[theta] - x[theta])
    return {j: reason for j, reason in objective.row_terms.likelihood.diverged.items() if gaps[j] < MAX_GAP_AT_BOUND}


def _diverged_by_name(likelihood: Likelihood, theta: Array, reasons: dict[int, str]) -> dict[str, str]:
    """Pass the reason for each diverged entry of theta on to the reported parameters that depend on that entry."""
    depends = likelihood.jacobian(theta)[:, :-2] != 0  # The shape is (len(theta), reported parameters).
    return {
        name: reason
        for j, reason in reasons.items()
        for name, is_affected in zip(likelihood.names, depends[j])
        if is_affected
    }


def _polished(objective: Objective, x: Array, laplace: Approximation) -> Approximation:
    """Return the Laplace approximation with its mode found to full precision, if the book is small and that works.

    The GP's posterior that the model keeps is built from the result.
    """
    if len(objective.design) >= regimes.POLISH_MODE_BELOW_ROWS:
        return laplace
    polished = objective.approximate(x, laplace.mode, _POLISHED_MODE_TOLERANCE)
    return polished if np.isfinite(polished.log_likelihood) else laplace


def to_fit(
    task: Task, objective: Objective, point: Point, engine: str, converged: bool, divergence_reasons: dict[int, str]
) -> Fit:
    """Turn an estimate into a `Fit`: plain data on the scale of the latent mean, still without trees or period effect.

    `divergence_reasons` holds the positions in theta that have diverged, each with its reason. Where the GP was given
    other weights than the task's amounts, the coefficients and the spread are shifted to those amounts. The GP's
    posterior is corrected in wholly censored cells.
    """
    likelihood = objective.row_terms.likelihood
    layout = objective.layout
    x = point.x
    if task.splits_weights:
        x = x + weighting.shift_to_amounts(objective, point, task.data.weight)
    theta = x[layout.theta]
    link_offset, link_slope = likelihood.link(theta)

    mode = point.mode
    log_likelihood = point.log_likelihood
    posterior = None
    if objective.field is not None and point.laplace is not None:
        laplace = _polished(objective, point.x, point.laplace)
        mode = laplace.mode
        log_likelihood = laplace.log_likelihood
        posterior = censored_ep.posterior(objective, point.x, laplace).times(link_slope)

    latent_means = link_offset + link_slope * objective.linear_predictor(x, mode)
    return Fit(
        engine=engine,
        parameters={name: float(value) for name, value in zip(likelihood.names, likelihood.natural(theta))},
        intercept=float(link_offset + link_slope * x[INTERCEPT]),
        log_likelihood=float(log_likelihood),
        converged=converged and bool(np.isfinite(log_likelihood)),
        diverged=_diverged_by_name(likelihood, theta, divergence_reasons),
        posterior=posterior,
        coef=link_slope * x[layout.slopes],
        scale_coef=x[layout.scale],
        in_sample=InSample(latent_means, objective.log_sigma_offsets(x)),
    )
