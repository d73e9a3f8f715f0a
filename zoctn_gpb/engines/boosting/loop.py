"""The rounds of boosting under a likelihood and a GP, which both engines have in common.

GPBoost's algorithm (Sigrist, 2022), which Qiang and Sigrist (2026) use, alternates a tree with a full estimate of
everything else. Here a round is one tree, and then only the GP's mode given the trees. For that, the likelihood is
replaced by weighted least squares on an IRLS `WorkingResponse`, under which the mode takes two sparse products.
`schedule` says when the working response, and the parameters under it, are renewed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import schedule
from zoctn_gpb.engines.boosting.context import MAX_ROUGH_NEWTON_STEPS, BoostingContext
from zoctn_gpb.engines.boosting.warm_start import WarmStart
from zoctn_gpb.engines.boosting.working_response import WorkingResponse
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.estimation.effects import WorkingEffects, with_df_correction, without_cached_information
from zoctn_gpb.engines.estimation.period_fitter import LocalExpansion
from zoctn_gpb.engines.held_out_scores import LogScore, Measure
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import TreeOptions
from zoctn_gpb.latent_fit import Fit

# The width of the prior that holds weakly identified parameters near their previous estimate. Without it the last fit
# would shrink the latent scale, which stretches the trees by more than held-out rows have approved.
_TIGHT_PRIOR_SD = 0.05
_MAX_REFIT_NEWTON_STEPS = 4  # A refit starts from the previous estimate.
_TREE_COEFFICIENT = INTERCEPT + 1  # The position in x, during a refit, of the coefficient on the trees' sum.


@dataclass(frozen=True)
class Round:
    """The state of a run after one round. It holds all that is needed to go back to that round."""

    number: int  # The rounds so far.
    n_trees: int  # The trees that the engine's booster holds. Reused trees and rounds without a split add none.
    tree_sums: Array  # The sum of all trees on each training row.
    x: Array  # The intercept, theta and the kernel's parameters.
    mode: Mode | None  # The GP's mode.
    effect: WorkingEffects | None = None  # The period effect and any random intercepts.
    baseline: Array | None = None  # A known part of each row's linear predictor.

    @property
    def offset(self) -> Array:
        """Return each training row's linear predictor without the intercept and the GP."""
        offset = self.tree_sums if self.baseline is None else self.tree_sums + self.baseline
        return offset if self.effect is None else offset + self.effect.by_row


class Boosting(ABC):
    """One run of boosting. An engine's subclass supplies the trees and the final estimate of the parameters.

    Call `step` for each round. Then `estimate_given_trees` and `to_fit` turn any round so far into a `Fit`.

    Attributes
    ----------
    current : Round
        The state after the latest round.
    working : WorkingResponse
        The IRLS approximation that is in use.
    residual : array of shape (rows,)
        What the trees, the GP and the period effect leave of the working response. The next tree is fitted to it.
    held_out_sums : array of shape (held-out rows,)
        The sum of the trees on the context's held-out rows.
    x_by_round : dict
        Each estimate of the parameters, by the round from which it held. A warm start is made from it.
    """

    name: ClassVar[str]  # The engine's name, as a `Fit` records it.

    def __init__(self, context: BoostingContext, options: TreeOptions) -> None:
        """Start a run from the context's fit without trees, and compute the residuals for the first tree.

        If a warm start has trees to reuse, the run starts after those, with the parameters that went with them.
        """
        self.context = context
        self.options = options
        data = context.task.data
        self.current = Round(
            number=0,
            n_trees=0,
            tree_sums=np.zeros(len(data.y)),
            x=context.initial_x,
            mode=context.initial_mode,
            effect=context.initial_effect,
            baseline=data.baseline,
        )
        self.residual = np.empty(len(data.y))
        self.held_out_sums = np.zeros(0 if context.held_out is None else len(context.held_out.y))
        self.x_by_round = {0: context.initial_x}
        self._held_out_effect: Array | float = 0.0
        self._schedule = schedule.Schedule(options.learning_rate)

        if context.warm_start is not None and context.warm_start.reused_trees is not None:
            reused = context.warm_start.reused_trees
            self.current = replace(self.current, number=reused.rounds, tree_sums=reused.sums)
            self._copy_parameters(context.warm_start)
            self._renew_working_response()  # The GP starts from zero, so it needs this IRLS step before the one below.
        self._renew_what_is_due()

    @abstractmethod
    def _grow_tree(self) -> None:
        """Grow one tree, and add it to `current` and to `held_out_sums`. Add nothing if no split is found."""

    @abstractmethod
    def _final_estimate(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        """Return the final estimate of the parameters given the trees, and whether it converged."""

    @abstractmethod
    def trees_as_text(self, n_trees: int, factor: float) -> str:
        """Return any reused trees and the first `n_trees` grown here, times `factor`, in LightGBM's text format."""

    def step(self) -> None:
        """Run one round: renew whatever the schedule asks for, grow a tree, and update the GP's mode."""
        self._renew_what_is_due()
        self._grow_tree()
        self.current = replace(self.current, number=self.current.number + 1)
        self._update_gp_and_residual()

    def _renew_what_is_due(self) -> None:
        """Update the parameters and the working response, each only if the schedule asks for it in this round."""
        if self._schedule.claim_refit(self.current.number):
            self._update_parameters()
            self.x_by_round[self.current.number] = self.current.x
        if self._schedule.claim_response_renewal(self.current.number):
            self._renew_working_response()

    def _update_parameters(self) -> None:
        """Refit the parameters given the trees so far, or copy them from the warm start if there is one."""
        if self.context.warm_start is None:
            self._refit_parameters()
        else:
            self._copy_parameters(self.context.warm_start)

    def _refit_parameters(self) -> None:
        """Estimate the parameters roughly, given the trees so far and a free coefficient on their sum.

        Early trees explain only part of their signal. If they were taken as they are, `b` would squeeze the latent
        scale to fit them, and where few rows lie at a boundary it would never come back. The coefficient takes up that
        shortfall. It is dropped afterwards, so the trees themselves are not rescaled.
        """
        current = self.current
        objective = self.context.objective
        layout = objective.layout
        centred_trees = current.tree_sums - current.tree_sums.mean()
        extended_design = np.column_stack([objective.design, centred_trees])
        extended = Objective(objective.row_terms, extended_design, field=objective.field)
        extended = with_df_correction(
            self.context.with_weak_prior(extended).with_offsets(current.offset), current.effect
        )
        if self._schedule.progress(current.number) < schedule.MIN_PROGRESS_TO_FIT_SHAPE:
            extended = extended.with_prior(self.context.weakly_identified, current.x[layout.theta], _TIGHT_PRIOR_SD)
        start = np.insert(current.x, _TREE_COEFFICIENT, 0.0)
        extended_x, mode = self.context.subsampled.improve(extended, start, current.mode, _MAX_REFIT_NEWTON_STEPS)

        # Without the coefficient, the variance that it explained goes back into the noise.
        x = np.delete(extended_x, _TREE_COEFFICIENT)
        if objective.row_terms.likelihood.bounds:  # A quasi-likelihood has no spread.
            unexplained_variance = np.mean((extended_x[_TREE_COEFFICIENT] * centred_trees) ** 2)
            noise_precision = objective.row_terms.typical_curvature(x[INTERCEPT] + current.tree_sums, x[layout.theta])
            x[layout.log_spread] += np.log1p(unexplained_variance * noise_precision) / 2
        x = np.clip(x, objective.lower, objective.upper)
        self.current = replace(current, x=x, mode=mode, effect=without_cached_information(current.effect))

    def _copy_parameters(self, warm_start: WarmStart) -> None:
        """Take the parameters that the early stopping run had at this round, in place of a refit."""
        x, mode = self.context.adopt_parameters(warm_start.x_at(self.current.number), self.current.mode)
        self.current = replace(self.current, x=x, mode=mode, effect=without_cached_information(self.current.effect))

    def _renew_working_response(self) -> None:
        """Take an IRLS step: approximate the likelihood at the current fit, and refit the GP and the period effect."""
        current = self.current
        self.working = WorkingResponse(self.context, current.offset, current.x, current.mode)
        self._update_gp_and_residual()
        self._update_effects()

    def _update_effects(self) -> None:
        """Fit any period effect and random intercepts to what the trees leave, and then update the GP's mode."""
        fitter = self.context.effect_fitter
        current = self.current
        working = self.working
        if fitter is None or current.effect is None:
            return
        gradient = working.curvature * self.residual
        derivatives = LocalExpansion(gradient, working.curvature)
        if working.field is not None and current.mode is not None:
            derivatives = replace(derivatives, cell=working.field.cell, factor=working.factor, gp=current.mode.values)
        effect = fitter.step(current.effect, derivatives)
        self.current = replace(current, effect=effect)
        if self.context.held_out is not None:
            self._held_out_effect = fitter.on(self.context.held_out, effect)
        self._update_gp_and_residual()

    def _update_gp_and_residual(self) -> None:
        """Fit any GP to what the trees leave of the working response, and store what both leave in `residual`."""
        offset = self.current.offset
        mode = self.current.mode
        if mode is None:
            np.subtract(self.working.response, offset, out=self.residual)
            return
        self._pseudo_observations = self.working.pseudo_observations(offset)
        gp_values = self.working.factor.mode(self._pseudo_observations)
        self.working.fill_residuals(offset, gp_values, self.residual)
        self.current = replace(self.current, mode=replace(mode, values=gp_values))

    def held_out_score(self, measure: Measure) -> float:
        """Return the score of the current round's forecast for the context's held-out rows. Lower is better."""
        held_out = self.context.held_out
        theta = self.current.x[self.context.objective.layout.theta]
        eta = self.current.x[INTERCEPT] + self.held_out_sums + self._held_out_effect
        if held_out is not None and held_out.baseline is not None:
            eta += held_out.baseline
        if self.current.mode is not None:
            eta += self.working.held_out_gp_mean(self._pseudo_observations)
        if isinstance(measure, LogScore):
            return measure(eta, theta)
        return measure(eta, theta, self.working.held_out_variance)

    def estimate_given_trees(
        self, state: Round, log_sigma_offsets: Array | None = None, *, final: bool = True
    ) -> tuple[Objective, Point, bool]:
        """Estimate the parameters with the trees of a round, and any rows' offsets to log sigma, held fixed.

        Return the objective, the estimate, and whether it converged. A `final` estimate, which is one that the user
        gets, is made by the engine on all rows. Any other is a rough one on the subsample, and counts as converged.
        """
        context = self.context
        objective = with_df_correction(context.objective.with_offsets(state.offset, log_sigma_offsets), state.effect)
        objective = objective.with_prior(context.weakly_identified, state.x[objective.layout.theta], _TIGHT_PRIOR_SD)
        if final:
            x, mode = state.x, state.mode
            if context.warm_start is not None:
                x, mode = context.adopt_parameters(context.warm_start.final_x, mode)
                x[INTERCEPT] = state.x[INTERCEPT]
            point, converged = self._final_estimate(objective, maximum_likelihood.restart(objective, x, mode))
            return objective, point, converged
        x, mode = context.subsampled.improve(objective, state.x, state.mode, MAX_ROUGH_NEWTON_STEPS)
        point = objective.value_only(x, mode)
        if not np.isfinite(point.value):
            point = maximum_likelihood.restart(objective, x, mode)
        return objective, point, True

    def to_fit(self, state: Round, objective: Objective, point: Point, converged: bool) -> Fit:
        """Return a round's trees and the results of `estimate_given_trees` as a `Fit`, on the latent mean's scale."""
        diverged = maximum_likelihood.diverged(objective, point.x)
        fit = maximum_likelihood.to_fit(self.context.task, objective, point, self.name, converged, diverged)
        _, link_slope = objective.row_terms.likelihood.link(point.x[objective.layout.theta])
        return replace(fit, trees=self.trees_as_text(state.n_trees, link_slope))
