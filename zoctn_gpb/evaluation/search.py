"""Randomised search over a boosted model's tree options, validated on the last training period."""

import math
import time as clock
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import ParameterSampler

from zoctn_gpb import scores
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import choice, ensemble, holdout
from zoctn_gpb.engines.boosting import Groundwork
from zoctn_gpb.engines.task import Task
from zoctn_gpb.errors import EngineError, InputError, check_choice, check_integer, reason
from zoctn_gpb.models import tree_options
from zoctn_gpb.models.base import Prepared
from zoctn_gpb.models.boost import FractionalBoost

PAPER_GRID: dict[str, Sequence[Any]] = {
    "learning_rate": [0.001, 0.01, 0.1, 1.0, 10.0],
    "min_data_in_leaf": [1, 10, 100, 1000],
    "num_leaves": [4, 8, 16, 32, 64, 128, 256, 512],
    "lambda_l2": [0.0, 0.1, 1.0, 10.0],
    "feature_fraction": [0.7, 0.8, 0.9],
    "line_search": [False, True],
}


@dataclass(frozen=True, eq=False)
class SearchResult:
    """`model` has the best `params` and is fitted on all rows. `trials` has a row for every trial."""

    model: FractionalBoost
    params: dict[str, Any]
    trials: pd.DataFrame

    def __repr__(self) -> str:
        return f"SearchResult(best of {len(self.trials)} trials: {self.params})"


@dataclass(frozen=True)
class _Trial:
    settings: dict[str, Any]
    status: str  # "complete", "pruned" or "failed"
    learning_rate: float = math.nan
    curve: Sequence[float] = (math.nan,)  # the best stopping score so far, after each round
    score: float = math.nan
    size: ensemble.Size | None = None
    error: str = ""


def _hopeless(curve: Array, rate: float, most: int, leader: _Trial) -> bool:
    """Whether a trial would lose both at its own pace, and if it went on as the leader did from the same progress.

    Progress is rounds times the learning rate. A pruner that compares equal rounds, such as Optuna's median
    rule, would cut every slow learner.
    """
    done, target = len(curve) - 1, leader.curve[-1]
    horizon = 2 * done + 0.5 / rate
    by_pace = (curve[-9] - curve[-1]) / 8 * horizon * -math.expm1((done - most) / horizon)
    now, end = np.interp([done * rate, most * rate], np.arange(len(leader.curve)) * leader.learning_rate, leader.curve)
    return bool(curve[-1] - max(by_pace, 1.1 * (now - end)) > target)


@dataclass(frozen=True)
class RandomSearch:
    """The paper's tuning. Use `run`, or give it to a backtest as `search=`.

    The first trial is the model as given, and the others are drawn from `grid`. They share the binned data, the
    neighbours and the fit before any tree, and use the custom engine unless the model says "native".

    Parameters
    ----------
    metric : {"mse", "log_score", "crps"}
        Chooses among trials. Rounds are chosen by it too, except that the log score stands in for CRPS. It is
        taken after moving the forecasts to the validation period's level: a period lies high or low as a whole,
        and would otherwise reward the trial that happened to lean its way.
    grid : dict, optional
        Lists of values, or SciPy distributions, by option. The default is the paper's. A learning rate here is a
        share of the Newton step, so its trials with a rate of 10 are refused at no cost, and kept as failed.
    max_rounds, patience : int
        A model's own `n_estimators` lowers `max_rounds`.
    prune : bool
        Stop trials that cannot catch up with the best so far.
    copy_spatial : bool
        Tune a spatio-temporal model as a spatial one and copy the settings, as the paper does.
    """

    n_trials: int = 100
    metric: str = "mse"
    grid: Mapping[str, Any] | None = None
    max_rounds: int = 800
    patience: int = 20
    prune: bool = True
    copy_spatial: bool = False
    random_state: int = 0

    def __post_init__(self) -> None:
        for name, least in (("n_trials", 1), ("max_rounds", 1), ("patience", 1), ("random_state", 0)):
            check_integer(name, getattr(self, name), least)
        for name in ("prune", "copy_spatial"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("metric", self.metric, ("mse", "log_score", "crps"))
        if self.grid is not None and not (isinstance(self.grid, Mapping) and self.grid):
            raise InputError("grid must be a dict of option: values, such as {'num_leaves': [8, 32]}.")
        for name, values in (self.grid or {}).items():
            check_choice("option in the grid:", name, (*PAPER_GRID, "max_depth", "tree_params"))
            if not hasattr(values, "rvs") and not (
                isinstance(values, list | tuple | range | np.ndarray) and len(values)
            ):
                raise InputError(f"The grid's {name} must be a list of values, not {values!r}.")

    def run(
        self,
        model: FractionalBoost,
        X: Any,
        y: Any,
        coords: Any = None,
        sample_weight: Any = None,
        *,
        time: Any = None,
        verbose: bool = False,
    ) -> SearchResult:
        """Tune a copy of `model`, and fit it on all rows. Without time, a random fifth of the rows validates."""
        if not isinstance(model, FractionalBoost):
            raise InputError(f"Only boosted models have options to search, not {type(model).__name__}.")
        prepared = model._prepare(X, y, coords, sample_weight, time)
        with progress(self.n_trials, "Searching", "trial", verbose) as bar:
            return self._run(model, prepared, prepared.within_reach(), bar.update)

    def _candidates(self) -> list[dict[str, Any]]:
        grid = dict(self.grid or PAPER_GRID)
        size = math.prod(math.inf if hasattr(values, "rvs") else len(values) for values in grid.values())
        count = int(min(self.n_trials - 1, size))
        return [{}, *(ParameterSampler(grid, count, random_state=self.random_state) if count else ())]

    def _trial(
        self, model: FractionalBoost, prepared: Prepared, base: Groundwork, settings: Any, leader: _Trial | None
    ) -> _Trial:
        candidate, held, likelihood = clone(model).set_params(**settings), base.held_out, base.task.likelihood
        candidate._check_options()
        options = tree_options.build(candidate, prepared.schema, prepared.task)
        most, rate, pruned = min(self.max_rounds, model.n_estimators or self.max_rounds), options.learning_rate, False
        assert held is not None

        def go_on(history: list[float]) -> bool:
            nonlocal pruned
            if self.prune and leader is not None and len(history) > 8:
                pruned = _hopeless(np.fmin.accumulate(history), rate, most, leader)
            return not pruned

        run = choice.run(model.engine, base.task, options, False, lambda name: ensemble.ENGINES[name](base, options))
        measure = (
            holdout.SquaredError(likelihood, held) if self.metric == "mse" else holdout.LogScore(likelihood, held, True)
        )
        (best,), history = ensemble.stop_early([(run, measure)], most, self.patience, go_on)
        trial = _Trial(settings, "pruned", rate, np.fmin.accumulate(history).tolist())
        if pruned:
            return trial
        found = ensemble.assess(run, best)
        size = ensemble.Size(best.number, ensemble.widening([found]))
        forecast = found.forecast(likelihood, size.widening)
        by_mean = self.metric == "mse" or not likelihood.is_density
        values = (held.y - forecast.mean()) ** 2 if by_mean else getattr(scores, self.metric)(held.y, forecast)
        return replace(trial, status="complete", score=float(np.average(values, weights=held.weight)), size=size)

    def _race(
        self, model: FractionalBoost, prepared: Prepared, task: Task, candidates: list[Any], tick: Callable[[], Any]
    ) -> tuple[_Trial, list[dict[str, Any]]]:
        when = task.data.time
        held = when == when.max() if when is not None else np.zeros(len(task.data.y), bool)
        if not 5 <= held.sum() <= len(held) - 20:  # no periods, or too few rows on one side
            held = holdout.choose(task.data, task.seed)
        base, leader = Groundwork(task.take(~held), task.data.take(held)), None
        rows: list[dict[str, Any]] = []
        for settings in candidates:
            start = clock.perf_counter()
            try:
                trial = self._trial(model, prepared, base, settings, leader)
            except Exception as error:
                trial = _Trial(settings, "failed", error=reason(error))
            if trial.score < (math.inf if leader is None else leader.score):
                leader = trial
            shown = {name: getattr(model, name) for name in self.grid or PAPER_GRID} | settings
            outcome = {"status": trial.status, "score": trial.score, "n_estimators": trial.size and trial.size.rounds}
            cost = {"rounds_run": len(trial.curve) - 1, "seconds": clock.perf_counter() - start, "error": trial.error}
            rows.append({"trial": len(rows), **shown, **outcome, **cost})
            tick()
        if leader is None:
            raise EngineError(f"Every trial of the search failed. The first: {rows[0]['error']}")
        return leader, rows

    def _run(
        self, model: FractionalBoost, prepared: Prepared, prefer_native: bool, tick: Callable[[], Any]
    ) -> SearchResult:
        task = tuned_on = prepared.task
        if self.copy_spatial and prepared.geometry.kind == "spatiotemporal" and task.data.points is not None:
            fixed = {name: value for name, value in task.gp.fixed.items() if name != "time_range"}
            data = replace(task.data, points=task.data.points[:, 1:])
            tuned_on = replace(task, data=data, gp=replace(task.gp, fixed=fixed))
        with limit_threads(model.n_jobs):
            best, rows = self._race(model, prepared, tuned_on, self._candidates(), tick)
            if tuned_on is not task:  # the number of trees and sigma's correction are the model's own
                best = self._race(model, prepared, task, [best.settings], lambda: None)[0]
        assert best.size is not None
        params = {**best.settings, "n_estimators": best.size.rounds}
        tuned = clone(model).set_params(**params)._fit(prepared, prefer_native, widening=best.size.widening)
        return SearchResult(tuned, params, pd.DataFrame(rows))
