"""Whole boosted fits: of a given size, or of the size that held-out rows choose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout, trees
from zoctn_gpb.engines.boosting import Boosting, Groundwork, Round
from zoctn_gpb.engines.custom import CustomBoosting
from zoctn_gpb.engines.native import NativeBoosting
from zoctn_gpb.engines.scale import grow_scale_trees
from zoctn_gpb.engines.task import Data, Fit, Task, TreeOptions
from zoctn_gpb.gp.kernel import find_cells

ENGINES: dict[str, type[CustomBoosting | NativeBoosting]] = {"custom": CustomBoosting, "native": NativeBoosting}
MOST_ROUNDS, PATIENCE = 800, 20


@dataclass(frozen=True)
class Size:
    """What held-out rows decide: the rounds, and the factor by which the in-sample spread is too small."""

    rounds: int
    widening: float = 1.0


def _finish(run: Boosting, at: Round, widening: float = 1.0) -> Fit:
    scale_trees, spread = "", None
    if run.groundwork.task.scale_columns:
        scale_trees, spread = grow_scale_trees(run.groundwork, run.options, at)
    objective, point, converged = run.conclude(at, spread)
    fit = replace(run.describe(at, objective, point, converged), scale_trees=scale_trees)
    if widening == 1:
        return fit
    likelihood, theta = objective.rows.likelihood, point.x[objective.theta].copy()
    theta[0] += np.log(widening)
    return replace(fit, parameters=dict(zip(likelihood.names, map(float, likelihood.natural(theta)))))


def _ticking(bar: Any) -> Callable[[list[float]], bool]:
    def go_on(scores: list[float]) -> bool:
        bar.update()
        return True

    return go_on


def fit_of_size(task: Task, options: TreeOptions, engine: str, size: Size, verbose: bool) -> Fit:
    with progress(size.rounds, "Fitting", "tree", verbose) as bar:
        run = ENGINES[engine](Groundwork(task), options)
        for _ in range(size.rounds):
            run.step()
            bar.update()
        return _finish(run, run.now, size.widening)


def fit_with_eval_set(
    task: Task, options: TreeOptions, engine: str, held_out: Data, most: int, patience: int, verbose: bool
) -> tuple[Fit, list[float]]:
    """The model of the round that scores best on `held_out`, and every round's score."""
    with progress(most, "Fitting", "tree", verbose) as bar:
        run = ENGINES[engine](Groundwork(task, held_out), options)
        best, scores = run.stop_early(holdout.LogScore(task.likelihood, held_out, False), most, patience, _ticking(bar))
        return _finish(run, best), scores


def assess(run: Boosting, at: Round) -> tuple[Size, Array, Array | None, Array]:
    """A round's size, and its forecast of the held-out rows: mu at their level, the GP's variance, and theta."""
    held_out, likelihood = run.groundwork.held_out, run.groundwork.task.likelihood
    assert held_out is not None
    objective, point, converged = run.conclude(at)
    fit, theta = run.describe(at, objective, point, converged), point.x[objective.theta].copy()
    mu, variance = fit.level + trees.predict(fit.trees, held_out.X), None
    if fit.posterior is not None and held_out.points is not None:
        cells, cell = find_cells(held_out.points)
        mean, variance = (part[cell] for part in fit.posterior.predict(cells))
        mu = mu + mean
    offset, slope = likelihood.link(theta)
    measure, widening = holdout.LogScore(likelihood, held_out, True), 1.0
    measure((mu - offset) / slope, theta)
    if len(theta) and measure.log_spread is not None:
        left = np.exp(2 * measure.log_spread[0]) - (0.0 if variance is None else variance.mean() / slope**2)
        excess = np.sqrt(max(left, 0.0)) / np.exp(theta[0]) - 1
        # With few held-out rows, an excess within their noise is mostly noise.
        trust = excess**2 / (excess**2 + 0.5 / len(mu))
        widening = 1 + float(np.clip(excess * trust, 0, 4))
        theta[0] += np.log(widening)
    return Size(at.number, widening), mu + slope * measure.shift, variance, theta


def choose_size(
    task: Task, options: TreeOptions, engine: str, patience: int, verbose: bool
) -> tuple[Size, list[float]]:
    """Hold out the latest rows, or a random share, and stop early on them."""
    held = holdout.choose(task.data, task.seed)
    held_out = task.data.take(held)
    with progress(None, "Choosing the number of trees", "tree", verbose) as bar:
        run = ENGINES[engine](Groundwork(task.take(~held), held_out), options)
        measure = holdout.LogScore(task.likelihood, held_out, True)
        best, scores = run.stop_early(measure, MOST_ROUNDS, patience, _ticking(bar))
        return assess(run, best)[0], scores
