"""Boosting under a likelihood and a GP: all of it that the two engines share.

The paper alternates a tree with a full estimate of everything else. Here a round is one tree, and then only the GP's
mode given the trees. For that, the likelihood is replaced by a `WorkingResponse`: weighted least squares on a working
response, as in a generalised linear model. The mode is then two sparse products. `schedule` says when the quadratic,
and the parameters under it, are renewed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import schedule
from zoctn_gpb.engines.boosting.context import FIRST_STEPS, BoostingContext
from zoctn_gpb.engines.boosting.warm_start import WarmStart
from zoctn_gpb.engines.boosting.working_response import WorkingResponse
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.estimation.period_fitter import Effect, Local, outdated
from zoctn_gpb.engines.holdout import LogScore, Measure
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import TreeOptions
from zoctn_gpb.latent_fit import Fit

# The prior on the parameters that y leaves loose, around the estimate before, in the last fit. That would otherwise
# shrink the latent scale, which stretches the trees by more than held-out rows have approved.
_TIGHT_SD = 0.05
_REFIT_STEPS = 4  # of Newton's method, from the last estimate
_STRETCH = INTERCEPT + 1  # the position in x, during a refit, of the trees' coefficient


@dataclass(frozen=True)
class Round:
    """All that is needed to go back to a round."""

    number: int
    n_trees: int
    sums: Array  # of the trees, on the training rows
    x: Array  # all the other parameters, as `layout` orders them
    mode: Mode | None
    effect: Effect | None = None  # of the periods
    baseline: Array | None = None

    @property
    def offset(self) -> Array:
        offset = self.sums if self.baseline is None else self.sums + self.baseline
        return offset if self.effect is None else offset + self.effect.rows


class Boosting(ABC):
    """One run. An engine supplies the next tree, and the estimation of the other parameters."""

    name: ClassVar[str]

    def __init__(self, context: BoostingContext, options: TreeOptions) -> None:
        self.context, self.options = context, options
        data = context.task.data
        self.now = Round(0, 0, np.zeros(len(data.y)), context.x, context.mode, context.effect, data.baseline)
        self.held_sums = np.zeros(0 if context.held_out is None else len(context.held_out.y))
        self._held_effect: Array | float = 0.0
        self._schedule = schedule.Schedule(options.learning_rate)
        self.estimates = {0: context.x}  # by the round from which each held
        self._last_quadratic: WorkingResponse | None = None
        self.residual = np.empty(len(data.y))
        if context.warm_start is not None and context.warm_start.head is not None:
            head = context.warm_start.head
            self.now = replace(self.now, number=head.rounds, sums=head.sums)
            self._follow(context.warm_start)
            self._approximate()  # twice, since the GP starts from nothing
        self._renew()

    @abstractmethod
    def _grow(self) -> None:
        """Add a tree to `now` and to `held_sums`."""

    @abstractmethod
    def _settle(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        """The final estimate of the parameters given the trees, and whether it converged."""

    @abstractmethod
    def text(self, n_trees: int, factor: float) -> str:
        """The first trees as text, multiplied by `factor`."""

    def _refit(self) -> None:
        """Estimate the parameters as if the trees could be stretched, though they are not.

        Young trees explain only part of their signal. Taken as they are, `b` would squeeze the latent scale to
        fit them, and where few rows lie at a boundary it would never come back.
        """
        now, plain = self.now, self.context.objective
        centred_trees = now.sums - now.sums.mean()
        stretchy = Objective(plain.rows, np.column_stack([plain.design, centred_trees]), None, plain.field)
        stretchy = self.context.with_weak_prior(stretchy).with_offsets(now.offset)
        if self._schedule.progress(now.number) < schedule.YOUNG:
            stretchy = stretchy.with_prior(self.context.weakly_identified, now.x[plain.layout.theta], _TIGHT_SD)
        stretched, mode = self.context.subsampled.improve(
            stretchy, np.insert(now.x, _STRETCH, 0.0), now.mode, _REFIT_STEPS
        )

        # The stretch is dropped again, so the variance that it explained goes back into the noise.
        x = np.delete(stretched, _STRETCH)
        if plain.rows.likelihood.bounds:  # a quasi-likelihood has no spread
            unexplained = np.mean((stretched[_STRETCH] * centred_trees) ** 2)
            noise_precision = plain.rows.typical_curvature(x[INTERCEPT] + now.sums, x[plain.layout.theta])
            x[plain.layout.log_spread] += np.log1p(unexplained * noise_precision) / 2
        self.now = replace(now, x=np.clip(x, plain.lower, plain.upper), mode=mode, effect=outdated(now.effect))

    def _follow(self, warm_start: WarmStart) -> None:
        """In place of a refit, take the parameters that the earlier run had at this round."""
        x, mode = self.context.adopted(warm_start.at(self.now.number), self.now.mode)
        self.now = replace(self.now, x=x, mode=mode, effect=outdated(self.now.effect))

    def _approximate(self) -> None:
        self.quadratic = WorkingResponse(self.context, self.now.offset, self.now.x, self.now.mode, self._last_quadratic)
        self._last_quadratic = self.quadratic
        self._update_mode()
        self._update_effect()

    def _renew(self) -> None:
        if self._schedule.refit_is_due(self.now.number):
            self._estimate()
            self.estimates[self.now.number] = self.now.x
        if self._schedule.quadratic_is_due(self.now.number):
            self._approximate()

    def _estimate(self) -> None:
        if self.context.warm_start is None:
            self._refit()
        else:
            self._follow(self.context.warm_start)

    def _update_effect(self) -> None:
        """Fit the period effect to what the trees leave, and then the GP again."""
        levels, held_out, now, quadratic = self.context.period_fitter, self.context.held_out, self.now, self.quadratic
        if levels is None or now.effect is None:
            return
        local = Local(quadratic.curvature * self.residual, quadratic.curvature)
        if quadratic.field is not None and now.mode is not None:
            local = replace(local, cell=quadratic.field.cell, factor=quadratic.factor, gp=now.mode.values)
        effect = levels.step(now.effect, local)
        self.now = replace(now, effect=effect)
        if held_out is not None:
            self._held_effect = levels.on(held_out, effect)
        self._update_mode()

    def _update_mode(self) -> None:
        """Fit the GP to what the trees leave. What both leave is the `residual`, for the next tree."""
        quadratic, offset, mode = self.quadratic, self.now.offset, self.now.mode
        if mode is None:
            np.subtract(quadratic.response, offset, out=self.residual)
            return
        self._pseudo = quadratic.pseudo(offset)
        values = quadratic.factor.mode(self._pseudo)
        quadratic.fill_residuals(offset, values, self.residual)
        self.now = replace(self.now, mode=replace(mode, values=values))

    def step(self) -> None:
        """One round."""
        self._renew()
        self._grow()
        self.now = replace(self.now, number=self.now.number + 1)
        self._update_mode()

    def held_out_score(self, measure: Measure) -> float:
        eta = self.now.x[INTERCEPT] + self.held_sums + self._held_effect
        theta = self.now.x[self.context.objective.layout.theta]
        if (held_out := self.context.held_out) is not None and held_out.baseline is not None:
            eta += held_out.baseline
        if self.now.mode is not None:
            eta += self.quadratic.on_held_out(self._pseudo)
        if isinstance(measure, LogScore):
            return measure(eta, theta)
        return measure(eta, theta, self.quadratic.held_variance)

    def conclude(self, at: Round, spread: Array | None = None, *, final: bool = True) -> tuple[Objective, Point, bool]:
        """The parameters given the trees of a round and any offsets to log sigma, and whether they converged.

        Only the `final` ones, which the user gets, are settled by the engine and on all rows.
        """
        objective = self.context.objective.with_offsets(at.offset, spread)
        objective = objective.with_prior(self.context.weakly_identified, at.x[objective.layout.theta], _TIGHT_SD)
        if final:
            x, mode = at.x, at.mode
            if self.context.warm_start is not None:
                x, mode = self.context.adopted(self.context.warm_start.last, mode)
                x[INTERCEPT] = at.x[INTERCEPT]
            return objective, *self._settle(objective, maximum_likelihood.restart(objective, x, mode))
        x, mode = self.context.subsampled.improve(objective, at.x, at.mode, FIRST_STEPS)
        point = objective.value_only(x, mode)
        return objective, point if np.isfinite(point.value) else maximum_likelihood.restart(objective, x, mode), True

    def describe(self, at: Round, objective: Objective, point: Point, converged: bool) -> Fit:
        lost = maximum_likelihood.diverged(objective, point.x)
        fit = maximum_likelihood.to_fit(self.context.task, objective, point, self.name, converged, lost)
        slope = objective.rows.likelihood.link(point.x[objective.layout.theta])[1]
        return replace(fit, trees=self.text(at.n_trees, slope))
