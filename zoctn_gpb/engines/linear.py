"""Fit a linear model by maximum likelihood, with any GP and period effect. `estimation.inference` gives its errors."""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import gpboost_backend
from zoctn_gpb.engines.estimation import maximum_likelihood, tolerances
from zoctn_gpb.engines.estimation.effects import (
    EffectFitter,
    WorkingEffects,
    with_df_correction,
    without_cached_information,
)
from zoctn_gpb.engines.estimation.inference import Inference, infer
from zoctn_gpb.engines.estimation.period_fitter import LocalExpansion
from zoctn_gpb.engines.likelihood.objective import FIXED_ENTRY_ROOM, Objective, Point
from zoctn_gpb.engines.task import Task
from zoctn_gpb.latent_fit import Fit

# Where sigma varies, a rough fit with a constant sigma comes first.
_CONSTANT_SIGMA_TOLERANCE = 1.0
_MAX_CONSTANT_SIGMA_STEPS = 20
_MAX_FALL_OF_LOG_SIGMA = 0.5  # The average row's log sigma may then fall this far below that fit's.

# The effects and the other parameters are fitted in turns. Random intercepts need more, and must settle further, since
# their variance and sigma move each other.
_MAX_TURNS = 8
_MAX_TURNS_WITH_INTERCEPTS = 25
_SETTLED_INTERCEPTS_CHANGE = 0.001
_MAX_NEWTON_STEPS_PER_TURN = 12
_SETTLED_EFFECT_CHANGE = 0.01  # The turns end once the effect moves by less than this many spreads.


def _bound_sigma_by_constant_fit(objective: Objective, point: Point) -> Point:
    """Fit with a constant sigma, bound the average row's sigma from below near it, and return that fit's point.

    The objective's bounds are changed in place. The rows' offsets to log sigma are limited around the average row's, so
    a group of tied values could otherwise collapse its sigma by dragging the average down.
    """
    scale = objective.layout.scale
    log_sigma = objective.layout.log_spread
    objective.lower[scale], objective.upper[scale] = -FIXED_ENTRY_ROOM, FIXED_ENTRY_ROOM
    point, _ = maximum_likelihood.improve(objective, point, _CONSTANT_SIGMA_TOLERANCE, _MAX_CONSTANT_SIGMA_STEPS)
    objective.lower[scale], objective.upper[scale] = -np.inf, np.inf
    objective.lower[log_sigma] = max(objective.lower[log_sigma], point.x[log_sigma] - _MAX_FALL_OF_LOG_SIGMA)
    return point


def _alternate_with_effects(
    fitter: EffectFitter, effect: WorkingEffects, objective: Objective, point: Point
) -> tuple[WorkingEffects, Objective, Point]:
    """Fit the other parameters and the effects in turns, until the effects stand still.

    Return the last effects, the objective that has them as its offset, and that objective's point.
    """
    tolerance = tolerances.rough_tolerance(len(effect.by_row))
    max_turns = _MAX_TURNS_WITH_INTERCEPTS if fitter.has_intercepts else _MAX_TURNS
    settled_change = _SETTLED_INTERCEPTS_CHANGE if fitter.has_intercepts else _SETTLED_EFFECT_CHANGE
    for _ in range(max_turns):
        point, _converged = maximum_likelihood.improve(objective, point, tolerance, _MAX_NEWTON_STEPS_PER_TURN)
        previous = effect
        effect = fitter.step(effect, LocalExpansion.at(objective, point), in_full=True)
        effect = without_cached_information(effect) or effect
        objective = with_df_correction(objective.with_offsets(effect.by_row), effect)
        point = maximum_likelihood.restart(objective, point.x, point.mode)
        if np.std(effect.by_row - previous.by_row) < settled_change * objective.layout.spread_or_one(point.x):
            break
    return effect, objective, point


def fit_linear(task: Task, engine: str, clusters: Array | None, origin: Array) -> tuple[Fit, Inference]:
    """Fit a linear model by maximum likelihood. Return the fit, and the uncertainty of its estimates.

    Parameters
    ----------
    task : Task
        Its `data.X` is the design: standardised, of full rank, and with the constant in its first column.
    engine : str
        With "native", GPBoost takes part in the final estimate. Otherwise Newton's method makes it alone.
    clusters : array of shape (rows,) or None
        Each row's cluster, numbered from 0, for clustered standard errors.
    origin : array of shape (columns - 1,)
        Where the columns after the constant stand when the user's terms are zero.
    """
    design = task.data.X
    scale_design = design[:, task.scale_columns] if task.scale_columns else None
    effect_fitter = EffectFitter.of(task, design)

    start = maximum_likelihood.initial_values(task, design, scale_design, effect_fitter)
    objective = start.objective
    effect = start.effect
    if task.ridge is not None:
        objective.ridge[objective.layout.coefficients] = task.ridge
    point = maximum_likelihood.first_point(objective, start.x)
    if task.scale_columns:
        point = _bound_sigma_by_constant_fit(objective, point)
    if effect_fitter is not None and effect is not None:
        effect, objective, point = _alternate_with_effects(effect_fitter, effect, objective, point)

    if engine == "native":
        point, converged = gpboost_backend.refined_estimate(task, objective, point)
    else:
        point, converged = maximum_likelihood.final_estimate(objective, point)

    effects = None
    if effect_fitter is not None and effect is not None:
        effects = effect_fitter.conclude(effect, objective, point)
    inference, diverged = infer(task, objective, point, clusters, origin, effects)
    if effects is None:
        return maximum_likelihood.to_fit(task, objective, point, engine, converged, diverged), inference
    fit = maximum_likelihood.to_fit(task, effects.objective, point, engine, converged, diverged)
    return effects.added_to(fit), inference
