"""The effects that an engine fits in turns with everything else: the period effect, and random intercepts.

Together they are one offset, which `EffectFitter` renews by a step of each in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation.period_fitter import LocalExpansion, PeriodFitter, WorkingEffect
from zoctn_gpb.engines.estimation.random_intercepts import InterceptFitter, WorkingIntercepts
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.latent_fit import Fit, LevelEffects
from zoctn_gpb.periods.posterior import PeriodPosterior

# A step updates the random intercepts' variances at most so often. Most steps are soon followed by another.
_VARIANCE_UPDATES_IN_A_STEP = 2
_VARIANCE_UPDATES_IN_A_FULL_STEP = 40


@dataclass(frozen=True)
class WorkingEffects:
    """The effects while they are fitted. One of the two may be None."""

    period: WorkingEffect | None
    intercepts: WorkingIntercepts | None
    by_row: Array  # Their sum in each training row.

    @classmethod
    def of(cls, period: WorkingEffect | None, intercepts: WorkingIntercepts | None) -> "WorkingEffects":
        first, *others = (effect.by_row for effect in (period, intercepts) if effect is not None)
        return cls(period, intercepts, sum(others, first))


def without_cached_information(effects: WorkingEffects | None) -> WorkingEffects | None:
    """Return the effects without the period effect's cached information. Call this once other parameters change."""
    if effects is None or effects.period is None:
        return effects
    return replace(effects, period=replace(effects.period, information=None))


def with_df_correction(objective: Objective, effects: WorkingEffects | None) -> Objective:
    """Correct sigma for the degrees of freedom of any random intercepts, which the offset must already hold."""
    if effects is None or effects.intercepts is None:
        return objective
    return objective.with_spent_degrees_of_freedom(effects.intercepts.degrees_of_freedom)


@dataclass(frozen=True)
class FinalEffects:
    """The finished effects, and what they mean for the rest of the fit."""

    objective: Objective  # The objective whose offset has the effects' posterior means.
    linear_covariance: Array  # What their uncertainty adds to the covariance of the intercept and the coefficients.
    n_parameters: int = 0  # The period effect's degrees of freedom, and the random intercepts' variances.
    periods: PeriodPosterior | None = None
    level_effects: tuple[LevelEffects, ...] = ()
    log_likelihood: float = 0.0  # What integrating out the random intercepts adds to that of the rows.

    def added_to(self, fit: Fit) -> Fit:
        """Return a fit that was made from `objective`, with the effects' posteriors."""
        log_likelihood = fit.log_likelihood + self.log_likelihood
        return replace(fit, periods=self.periods, level_effects=self.level_effects, log_likelihood=log_likelihood)


class EffectFitter:
    """The estimator of a task's effects. `design` has the linear terms of eta, the constant first."""

    def __init__(self, task: Task, design: Array) -> None:
        has_slopes = design.shape[1] > 1
        self._period = None if task.data.period is None else PeriodFitter(task, design[:, 1:] if has_slopes else None)
        self._intercepts = None if task.data.levels is None else InterceptFitter(task, design)

    @classmethod
    def of(cls, task: Task, design: Array) -> "EffectFitter | None":
        """Return the task's fitter, or None if it has no such effects."""
        return None if task.data.period is None and task.data.levels is None else cls(task, design)

    @property
    def has_intercepts(self) -> bool:
        return self._intercepts is not None

    def initial_effects(self, without_gp: Objective, x: Array) -> WorkingEffects:
        """Return a first estimate, by a Newton step from zero. `x` are starting values of an objective without a GP."""
        period = None if self._period is None else self._period.initial_effect(without_gp, x)
        if self._intercepts is None:
            return WorkingEffects.of(period, None)
        local = LocalExpansion.at_start(without_gp if period is None else without_gp.with_offsets(period.by_row), x)
        intercepts = self._intercepts.step(self._intercepts.initial(local), local, _VARIANCE_UPDATES_IN_A_STEP)
        return WorkingEffects.of(period, intercepts)

    def step(self, effects: WorkingEffects, local: LocalExpansion, *, in_full: bool = False) -> WorkingEffects:
        """Return the effects after a Newton step of each, given the likelihood's expansion around the current fit.

        A step `in_full` also takes the random intercepts' variances to their estimate under that expansion.
        """
        period = effects.period
        intercepts = effects.intercepts
        if self._period is not None and effects.period is not None:
            period = self._period.step(effects.period, local)
            if intercepts is not None:
                local = replace(
                    local, gradient=local.gradient - local.curvature * (period.by_row - effects.period.by_row)
                )
        if self._intercepts is not None and intercepts is not None:
            n_updates = _VARIANCE_UPDATES_IN_A_FULL_STEP if in_full else _VARIANCE_UPDATES_IN_A_STEP
            intercepts = self._intercepts.step(intercepts, local, n_updates)
        return WorkingEffects.of(period, intercepts)

    def on(self, data: TaskData, effects: WorkingEffects) -> Array:
        """Return the effects' sum in other rows, such as held-out ones."""
        total = np.zeros(len(data.y))
        if self._period is not None and effects.period is not None:
            total += self._period.on(data, effects.period)
        if self._intercepts is not None and effects.intercepts is not None:
            total += self._intercepts.on(data, effects.intercepts)
        return total

    def variance_on(self, data: TaskData, effects: WorkingEffects, objective: Objective, point: Point) -> Array | None:
        """Return the random intercepts' posterior variance in other rows, on the scale of eta, or None without any."""
        if self._intercepts is None or effects.intercepts is None:
            return None
        return self._intercepts.variance_on(data, effects.intercepts, LocalExpansion.at(objective, point))

    def conclude(self, effects: WorkingEffects, objective: Objective, point: Point) -> FinalEffects:
        """Finish the working `effects`, which the objective has in its offset, at the final `point`."""
        n_coefficients = objective.design.shape[1]
        final = FinalEffects(objective, np.zeros((n_coefficients, n_coefficients)))
        if self._period is not None and effects.period is not None:
            period = self._period.conclude(effects.period, objective, point)
            final.linear_covariance[1:, 1:] += period.linear_covariance
            n_parameters = max(round(period.degrees_of_freedom), 0)
            final = replace(final, objective=period.objective, n_parameters=n_parameters, periods=period.posterior)
        if self._intercepts is not None and effects.intercepts is not None:
            local = LocalExpansion.at(objective, point)
            intercepts = self._intercepts.conclude(effects.intercepts, local, objective.link_slope(point.x))
            final = replace(
                final,
                linear_covariance=final.linear_covariance + intercepts.linear_covariance,
                n_parameters=final.n_parameters + len(intercepts.effects),
                level_effects=intercepts.effects,
                log_likelihood=intercepts.log_likelihood,
            )
        return final
