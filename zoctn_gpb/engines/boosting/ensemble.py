"""Whole boosted fits: of a given size, or of the size that held-out rows choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.boosting import warm_start
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.gpboost_backend import NativeBoosting
from zoctn_gpb.engines.boosting.lightgbm_backend import CustomBoosting
from zoctn_gpb.engines.boosting.loop import Boosting, Round
from zoctn_gpb.engines.boosting.scale_trees import grow_scale_trees
from zoctn_gpb.engines.boosting.warm_start import ReusedTrees, WarmStart
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import Task, TaskData, TreeOptions
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.scores import crps
from zoctn_gpb.trees.evaluation import sum_of_trees

ENGINES: dict[str, type[CustomBoosting | NativeBoosting]] = {"custom": CustomBoosting, "native": NativeBoosting}
MOST_ROUNDS, PATIENCE = 800, 20
_SAMPLE = 1000  # rows that are enough to compare two spreads on
_MOST_SHIFT = 3.0  # of the level, in spreads
_CHECKPOINT_EVERY = 5  # rounds
_LARGE_EXCESS = 0.25
_MOST_EXCESS = 4.0  # of the held-out spread over the in-sample one


@dataclass(frozen=True)
class EarlyStopping:
    """What held-out rows decide: the rounds, and the factor by which the in-sample spread is too small."""

    rounds: int
    widening: float = 1.0
    warm_start: WarmStart | None = None


def _finish(run: Boosting, at: Round, widening: float = 1.0, final: bool = True) -> Fit:
    scale_trees, spread = "", None
    if run.context.task.scale_columns:
        scale_trees, spread = grow_scale_trees(run.context, run.options, at)
    objective, point, converged = run.conclude(at, spread, final=final)
    periods = None
    if run.context.period_fitter is not None and at.effect is not None:
        conclusion = run.context.period_fitter.conclude(at.effect, objective, point)
        periods, objective = conclusion.posterior, conclusion.objective
    fit = replace(run.describe(at, objective, point, converged), scale_trees=scale_trees, periods=periods)
    return fit if widening == 1 else _widened(fit, objective, point, widening)


def _widened(fit: Fit, objective: Objective, point: Point, factor: float) -> Fit:
    """With a wider spread, and the same mean forecast. Near a boundary, widening alone would move the mean."""
    likelihood, some = objective.rows.likelihood, slice(None, None, 1 + len(objective.design) // _SAMPLE)
    names, theta = likelihood.names, point.x[objective.layout.theta].copy()
    offset, slope = likelihood.link(theta)
    mu, weight = offset + slope * objective.linear_predictor(point.x, point.mode)[some], objective.rows.weight[some]
    before = list(fit.parameters.values())
    theta[0] += np.log(factor)
    after = list(likelihood.natural(theta))
    if names[0] == "sigma":  # which weights may have moved since `point`
        after[0] = factor * before[0]

    def mean(parameters: list[float], shift: float = 0.0) -> float:
        own: list[Any] = list(parameters)
        if objective.spread is not None:
            own[0] = own[0] * np.exp(objective.spread[some])
        return float(np.average(likelihood.distribution(mu + shift, own).mean(), weights=weight))

    target, reach = mean(before), _MOST_SHIFT * slope * max(np.exp(theta[0]), 1.0)
    gap = cache(lambda shift: mean(after, shift) - target)
    shift = brentq(gap, -reach, reach, xtol=1e-4) if gap(-reach) < 0 < gap(reach) else 0.0
    rows = fit.in_sample and replace(fit.in_sample, mu=fit.in_sample.mu + shift)
    return replace(fit, intercept=fit.intercept + shift, parameters=dict(zip(names, map(float, after))), in_sample=rows)


def _ticking(bar: Any) -> Callable[[list[float]], bool]:
    def go_on(scores: list[float]) -> bool:
        bar.update()
        return True

    return go_on


def stop_early(
    runs: Sequence[tuple[Boosting, holdout.Measure]],
    most: int,
    patience: int,
    go_on: Callable[[list[float]], bool],
    margin: float = 0.0,
) -> tuple[list[Round], list[float]]:
    """Grow the runs side by side. Gives each at the best round, and every round's score from round 0 on.

    The score is that of all their held-out rows together. A round must beat the best so far by `margin`. `go_on` sees
    the scores after each round.
    """
    shares = np.array([measure.total_weight for _, measure in runs])

    def score() -> float:
        return float(shares @ [run.held_out_score(measure) for run, measure in runs] / shares.sum())

    scores, best = [score()], [run.now for run, _ in runs]
    while len(scores) <= min(most, best[0].number + patience):
        for run, _ in runs:
            run.step()
        scores.append(score())
        if scores[-1] < scores[best[0].number] - margin:
            best = [run.now for run, _ in runs]
        if not go_on(scores):
            break
    return best, scores


def fit_rounds(task: Task, options: TreeOptions, engine: str, size: EarlyStopping, verbose: bool) -> Fit:
    with progress(size.rounds, "Fitting", "tree", verbose) as bar:
        earlier = size.warm_start
        if earlier is not None and engine != "custom":
            earlier = replace(earlier, head=None)
        run = ENGINES[engine](BoostingContext(task, None, earlier), options)
        bar.update(run.now.number)
        while run.now.number < size.rounds:
            run.step()
            bar.update()
        return _finish(run, run.now, size.widening)


def fit_with_eval_set(
    task: Task, options: TreeOptions, engine: str, held_out: TaskData, most: int, patience: int, verbose: bool
) -> tuple[Fit, list[float]]:
    """The model of the round that scores best on `held_out`, and every round's score."""
    with progress(most, "Fitting", "tree", verbose) as bar:
        run = ENGINES[engine](BoostingContext(task, held_out), options)
        measure = holdout.LogScore(task.likelihood, held_out, False)
        (best,), scores = stop_early([(run, measure)], most, patience, _ticking(bar))
        return _finish(run, best), scores


@dataclass(frozen=True)
class Assessment:
    """A round's forecast of the held-out rows, at their own level, and how much wider they are than it says."""

    mu: Array
    gp_variance: Array | None
    theta: Array
    excess: float  # of their spread over the in-sample one, as a share of that
    rows: float  # the number of equally weighted rows that they amount to
    x: Array  # all the parameters

    def forecast(self, likelihood: Likelihood, widening: float) -> Distribution:
        theta = self.theta.copy()
        theta[:1] += np.log(widening)
        return likelihood.distribution(self.mu, list(likelihood.natural(theta)), self.gp_variance)


def assess(run: Boosting, at: Round) -> Assessment:
    held_out, likelihood = run.context.held_out, run.context.task.likelihood
    assert held_out is not None
    objective, point, converged = run.conclude(at, final=False)
    fit, theta = run.describe(at, objective, point, converged), point.x[objective.layout.theta]
    mu, variance = fit.intercept + sum_of_trees(fit.trees, held_out.X), None
    if fit.posterior is not None and held_out.points is not None:
        cells, cell = find_cells(held_out.points)
        mean, variance = (part[cell] for part in fit.posterior.predict(cells))
        mu = mu + mean
    offset, slope = likelihood.link(theta)
    if run.context.period_fitter is not None and at.effect is not None:
        mu = mu + slope * run.context.period_fitter.on(held_out, at.effect)
    measure, excess = holdout.LogScore(likelihood, held_out, True), 0.0
    measure((mu - offset) / slope, theta)
    if len(theta) and measure.log_spread is not None:
        of_the_gp = 0.0 if variance is None else variance.mean() / slope**2
        left = np.exp(2 * measure.log_spread[0]) - of_the_gp
        excess = np.sqrt(max(left, 0.0)) / np.exp(theta[0]) - 1
    found = Assessment(mu + slope * measure.shift, variance, theta, excess, effective_size(held_out.weight), point.x)
    return found if excess < _LARGE_EXCESS else _tempered(found, likelihood, held_out)


def _tempered(found: Assessment, likelihood: Likelihood, held_out: TaskData) -> Assessment:
    """Go halfway to the spread that CRPS prefers.

    A large excess comes from the trees' own errors, which have heavy tails. The log score would widen every forecast
    for the sake of a few loans.
    """
    some, logs = slice(None, None, 1 + len(held_out.y) // _SAMPLE), np.linspace(0, np.log1p(found.excess), 6)

    def score(log_factor: float) -> float:
        forecast = found.forecast(likelihood, np.exp(log_factor))[some]
        return float(crps(held_out.y[some], forecast) @ held_out.weight[some])

    return replace(found, excess=float(np.expm1((min(logs, key=score) + logs[-1]) / 2)))


def widening(assessments: Sequence[Assessment]) -> float:
    """The factor for the spread. With few held-out rows, an excess within their noise is mostly noise."""
    rows = sum(own.rows for own in assessments)
    excess = float(np.median([own.excess for own in assessments]))
    noise = 0.5 / rows  # the variance of an estimated log spread
    return 1 + float(np.clip(excess * excess**2 / (excess**2 + noise), 0, _MOST_EXCESS))


class _Checkpoints:
    """Some rounds of a run, each with its trees' sums on the held-out rows. Those that cannot be needed are let go."""

    def __init__(self, run: Boosting, held: Array) -> None:
        self._run, self._held = run, held
        self._kept: list[tuple[Round, Array]] = []

    def _latest(self, best: int) -> int:
        """The position of the last one that the run on all rows may start from, or -1."""
        return sum(at.number <= warm_start.rounds_to_keep(best) for at, _ in self._kept) - 1

    def note(self, scores: list[float]) -> None:
        if self._run.now.number % _CHECKPOINT_EVERY == 0:
            del self._kept[: max(self._latest(int(np.argmin(scores))), 0)]
            self._kept.append((self._run.now, self._run.held_sums))

    def head(self, best: int) -> ReusedTrees | None:
        if (position := self._latest(best)) < 0:
            return None
        (at, held_sums), sums = self._kept[position], np.empty(len(self._held))
        sums[~self._held], sums[self._held] = at.sums, held_sums
        return ReusedTrees(at.number, self._run.text(at.n_trees, 1.0), sums)


@dataclass(frozen=True)
class _Contest:
    """A run without each fold's rows, with the round that is best for all of them; and every round's score."""

    runs: list[tuple[Boosting, Round]]
    scores: list[float]
    folds: Sequence[Array]
    checkpoints: _Checkpoints | None

    def size(self, widening: float, last: Array) -> EarlyStopping:
        """`last` is the first run's estimate of the parameters at the best round."""
        (run, best), earlier = self.runs[0], None
        if len(self.folds) == 1 and warm_start.can_reuse_parameters(self.folds[0]):
            head = None if self.checkpoints is None else self.checkpoints.head(best.number)
            earlier = WarmStart(run.estimates, last, run.context.objective.prior_mean, head)
        return EarlyStopping(best.number, widening, earlier)


def _contest(task: Task, options: TreeOptions, folds: Sequence[Array], most: int, patience: int, bar: Any) -> _Contest:
    contestants, checkpoints = [], None
    for held in folds:
        held_out = task.data.take(held)
        run = CustomBoosting(BoostingContext(task.take(~held), held_out), options)
        contestants.append((run, holdout.LogScore(task.likelihood, held_out, True)))
    if len(folds) == 1 and warm_start.can_reuse_trees(task.data, folds[0]):
        checkpoints = _Checkpoints(contestants[0][0], folds[0])

    def go_on(scores: list[float]) -> bool:
        bar.update()
        if checkpoints is not None:
            checkpoints.note(scores)
        return True

    margin = 0.0 if len(folds) == 1 else holdout.luck(task.data.take(np.any(folds, axis=0)))
    best, scores = stop_early(contestants, most, patience, go_on, margin)
    return _Contest([(run, at) for (run, _), at in zip(contestants, best)], scores, folds, checkpoints)


def choose_rounds(task: Task, options: TreeOptions, patience: int, verbose: bool) -> tuple[EarlyStopping, list[float]]:
    """Hold out the latest rows, or a random share, and stop early on them. A small book holds out several in turn.

    This runs on the custom engine, whose trees take the same steps as GPBoost's in a fraction of the time.
    """
    with progress(None, "Choosing the number of trees", "tree", verbose) as bar:
        contest = _contest(task, options, holdout.folds(task.data, task.seed), MOST_ROUNDS, patience, bar)
        assessments = [assess(run, at) for run, at in contest.runs]
        return contest.size(widening(assessments), assessments[0].x), contest.scores


def fit_without(task: Task, options: TreeOptions, held: Array, most: int, patience: int) -> Fit:
    """Of the other rows, at the round that is best for the `held` ones. It saves a second fit."""
    with progress(None, "", "", False) as bar:
        ((run, best),) = _contest(task, options, [held], most, patience, bar).runs
    return _finish(run, best)


def cross_fit(
    task: Task, options: TreeOptions, patience: int, folds: Sequence[Array]
) -> tuple[EarlyStopping, list[Fit]]:
    """The size that these folds choose, and the fit of that size without each of them.

    The spread is not widened: these are parts of a mixture, which is wider than they are.
    """
    chosen_by = folds if all(held.any() for held in folds) else holdout.folds(task.data, task.seed)
    with progress(None, "", "", False) as bar:
        contest = _contest(task, options, chosen_by, MOST_ROUNDS, patience, bar)
    size = contest.size(1.0, contest.runs[0][1].x)
    if chosen_by is not folds:
        return size, [
            fit_rounds(task.take(~held), options, "custom", EarlyStopping(size.rounds), False) for held in folds
        ]
    return size, [_finish(run, at, final=False) for run, at in contest.runs]
