"""Whole boosted fits, with a given number of rounds or with the number that early stopping chooses.

By default a model calls `choose_rounds`, which holds rows out, and then `fit_rounds` on all rows. An `engine` is a key
of `ENGINES`, `patience` is the number of rounds without a better score that usually ends early stopping, and `verbose`
shows a progress bar.
"""

from collections.abc import Sequence
from dataclasses import replace

from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import held_out_scores, holdout
from zoctn_gpb.engines.boosting import spread_correction
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.early_stopping import EarlyStopping, stop_early, stop_early_on_folds
from zoctn_gpb.engines.boosting.gpboost_backend import NativeBoosting
from zoctn_gpb.engines.boosting.lightgbm_backend import CustomBoosting
from zoctn_gpb.engines.boosting.loop import Boosting, Round
from zoctn_gpb.engines.boosting.scale_trees import grow_scale_trees
from zoctn_gpb.engines.boosting.spread_correction import assess
from zoctn_gpb.engines.estimation.period_fitter import LocalExpansion
from zoctn_gpb.engines.task import Task, TaskData, TreeOptions
from zoctn_gpb.latent_fit import Fit

ENGINES: dict[str, type[CustomBoosting | NativeBoosting]] = {"custom": CustomBoosting, "native": NativeBoosting}
MAX_ROUNDS = 800  # Early stopping tries no more rounds than this, unless the caller sets another limit.
_FINAL_TURNS_OF_INTERCEPTS = 2


def _with_settled_intercepts(run: Boosting, state: Round, log_sigma_offsets: Array | None) -> Round:
    """Return a round with any random intercepts refitted to its trees. Between renewals they lag behind the trees."""
    fitter = run.context.effect_fitter
    if fitter is None or not fitter.has_intercepts:
        return state
    for _ in range(_FINAL_TURNS_OF_INTERCEPTS):
        assert state.effect is not None
        objective, point, _converged = run.estimate_given_trees(state, log_sigma_offsets, final=False)
        effect = fitter.step(state.effect, LocalExpansion.at(objective, point), in_full=True)
        state = replace(state, effect=effect, x=point.x, mode=point.mode)
    return state


def _finish(run: Boosting, state: Round, widening: float = 1.0, *, final: bool = True) -> Fit:
    """Turn one round of a run into a complete `Fit`.

    This grows any trees for log sigma, estimates the parameters given all trees, computes the posterior of any period
    effect, and multiplies the spread by `widening`. Unless the fit is `final`, its parameters are rough.
    """
    context = run.context
    scale_trees = ""
    log_sigma_offsets = None
    if context.task.scale_columns:
        scale_trees, log_sigma_offsets = grow_scale_trees(context, run.options, state)
    if final:
        state = _with_settled_intercepts(run, state, log_sigma_offsets)
    objective, point, converged = run.estimate_given_trees(state, log_sigma_offsets, final=final)
    effects = None
    if context.effect_fitter is not None and state.effect is not None:
        effects = context.effect_fitter.conclude(state.effect, objective, point)
        objective = effects.objective
    fit = replace(run.to_fit(state, objective, point, converged), scale_trees=scale_trees)
    if effects is not None:
        fit = effects.added_to(fit)
    if widening == 1:
        return fit
    return spread_correction.widened(fit, objective, point, widening)


def fit_rounds(task: Task, options: TreeOptions, engine: str, stopping: EarlyStopping, verbose: bool) -> Fit:
    """Fit all rows of a task, with the number of rounds, the widening and any warm start that `stopping` holds.

    Only the custom engine can go on from a warm start's trees. The native one takes over its parameters alone.
    """
    with progress(stopping.rounds, "Fitting", "tree", verbose) as bar:
        warm_start = stopping.warm_start
        if warm_start is not None and engine != "custom":
            warm_start = replace(warm_start, reused_trees=None)
        run = ENGINES[engine](BoostingContext(task, warm_start=warm_start), options)
        bar.update(run.current.number)
        while run.current.number < stopping.rounds:
            run.step()
            bar.update()
        return _finish(run, run.current, stopping.widening)


def fit_with_eval_set(
    task: Task, options: TreeOptions, engine: str, held_out: TaskData, max_rounds: int, patience: int, verbose: bool
) -> tuple[Fit, list[float]]:
    """Return the fit at the round with the best log score on the user's `held_out` rows, and every round's score.

    The scores start at round 0. The held-out rows are never trained on, and the spread is not widened.
    """
    with progress(max_rounds, "Fitting", "tree", verbose) as bar:

        def advance_bar(scores: list[float]) -> bool:
            """Move the progress bar on by one round, and let the search go on."""
            bar.update()
            return True

        run = ENGINES[engine](BoostingContext(task, held_out), options)
        measure = held_out_scores.LogScore(task.likelihood, held_out, free_level=False)
        (best,), scores = stop_early([(run, measure)], max_rounds, patience, advance_bar)
        return _finish(run, best), scores


def choose_rounds(task: Task, options: TreeOptions, patience: int, verbose: bool) -> tuple[EarlyStopping, list[float]]:
    """Choose the number of rounds and the widening of the spread by early stopping, for a later `fit_rounds`.

    The latest rows are held out, or else a random share. A small book holds out several folds in turn. Return the
    decision, and the held-out log score of every round from round 0 on.
    """
    with progress(None, "Choosing the number of trees", "tree", verbose) as bar:
        folds = holdout.folds(task.data, task.seed)
        stopped = stop_early_on_folds(task, options, folds, MAX_ROUNDS, patience, on_round=bar.update)
        assessments = [assess(run, best) for run, best in stopped.runs]
        return stopped.decision(spread_correction.widening(assessments), assessments[0].x), stopped.scores


def fit_without(task: Task, options: TreeOptions, held: Array, max_rounds: int, patience: int) -> Fit:
    """Fit the rows outside the mask `held`, and stop early on the rows inside it.

    The held-out rows are never trained on, which saves a second fit. The spread is not widened.
    """
    stopped = stop_early_on_folds(task, options, [held], max_rounds, patience)
    ((run, best),) = stopped.runs
    return _finish(run, best)


def cross_fit(
    task: Task, options: TreeOptions, patience: int, folds: Sequence[Array]
) -> tuple[EarlyStopping, list[Fit]]:
    """Choose the number of rounds by early stopping on `folds`, and return it with the fit without each fold.

    `folds` are masks of the rows to hold out. If one of them is empty, the folds of `holdout.folds` choose the rounds
    instead. The spread is not widened, since a blend corrects that later, for all its parts together.
    """
    every_fold_has_rows = all(is_held.any() for is_held in folds)
    stopping_folds = folds if every_fold_has_rows else holdout.folds(task.data, task.seed)
    stopped = stop_early_on_folds(task, options, stopping_folds, MAX_ROUNDS, patience)
    _, first_best = stopped.runs[0]
    stopping = stopped.decision(widening=1.0, final_x=first_best.x)
    if every_fold_has_rows:
        return stopping, [_finish(run, best, final=False) for run, best in stopped.runs]
    cold_start = EarlyStopping(stopping.rounds)
    fits = [fit_rounds(task.take(~is_held), options, "custom", cold_start, verbose=False) for is_held in folds]
    return stopping, fits
