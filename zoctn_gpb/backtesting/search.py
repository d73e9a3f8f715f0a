"""Randomised search over a boosted model's tree options, validated on the latest training rows."""

import math
import time as clock
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import ParameterSampler

from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import EngineError, InputError, check_choice, check_integer, reason
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.boosted.tuning import Outcome, Trials
from zoctn_gpb.models.training.data import TrainingData

PAPER_GRID: dict[str, Sequence[Any]] = {
    "learning_rate": [0.001, 0.01, 0.1, 1.0, 10.0],
    "min_data_in_leaf": [1, 10, 100, 1000],
    "num_leaves": [4, 8, 16, 32, 64, 128, 256, 512],
    "lambda_l2": [0.0, 0.1, 1.0, 10.0],
    "feature_fraction": [0.7, 0.8, 0.9],
    "line_search": [False, True],
}
_PACE_ROUNDS = 8  # the latest, over which a trial's pace is measured
_GENEROSITY = 1.1  # a trial may gain this much more than the leader did, and is pruned only if it still loses


def can_tune(model: Any) -> bool:
    return isinstance(model, Estimator) and model.is_tunable


@dataclass(frozen=True, eq=False)
class SearchResult:
    """`model` has the `params` that were chosen and is fitted on all rows. `trials` has a row for every trial."""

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
    outcome: Outcome | None = None
    error: str = ""

    @property
    def score(self) -> float:
        return math.nan if self.outcome is None else self.outcome.score


def _hopeless(curve: Array, rate: float, most: int, leader: _Trial) -> bool:
    """Whether a trial would lose both at its own pace, and if it went on as the leader did from the same progress.

    Progress is rounds times the learning rate. A pruner that compares equal rounds, such as Optuna's median
    rule, would cut every slow learner.
    """
    done, target = len(curve) - 1, leader.curve[-1]
    horizon = 2 * done + 0.5 / rate  # rounds over which the pace dies away: slower for old and for cautious trials
    by_frailty = (curve[-1 - _PACE_ROUNDS] - curve[-1]) / _PACE_ROUNDS * horizon * -math.expm1((done - most) / horizon)
    now, end = np.interp([done * rate, most * rate], np.arange(len(leader.curve)) * leader.learning_rate, leader.curve)
    return bool(curve[-1] - max(by_frailty, _GENEROSITY * (now - end)) > target)


@dataclass(frozen=True)
class RandomSearch:
    """The paper's tuning. Use `run`, or give it to a backtest as `search=`.

    The first trial is the model as given, and the others are drawn from `grid`. They share the binned data, the
    neighbours and the fit before any tree, and use the custom engine unless the model says "native". The model is kept
    as it was given unless a trial is clearly better.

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
        workout: Any = None,
        verbose: bool = False,
    ) -> SearchResult:
        """Tune a copy of `model`, and fit it on all rows. Without time, a random fifth of the rows validates."""
        if not can_tune(model):
            raise InputError(f"Only boosted models other than the hurdle have options to search, not {model!r}.")
        prepared = model.prepare(Loans(X, y, coords, sample_weight, time, workout=workout))
        with progress(self.n_trials, "Searching", "trial", verbose) as bar:
            return self._search(model, prepared, prepared.within_reach(), bar.update)

    def learn(self, model: FractionalBoost, loans: Loans, prefer_native: bool, tick: Callable[[], Any]) -> SearchResult:
        """As `run`, for a backtest's fold. `tick` is called after each trial."""
        return self._search(model, model.prepare(model.offered(loans)), prefer_native, tick)

    def candidates(self) -> list[dict[str, Any]]:
        """Each trial's settings. The first are the model's own."""
        grid = dict(self.grid or PAPER_GRID)
        size = math.prod(math.inf if hasattr(values, "rvs") else len(values) for values in grid.values())
        count = int(min(self.n_trials - 1, size))
        return [{}, *(ParameterSampler(grid, count, random_state=self.random_state) if count else ())]

    def _trial(self, trials: Trials, settings: dict[str, Any], leader: _Trial | None) -> _Trial:
        most = min(self.max_rounds, trials.model.n_estimators or self.max_rounds)
        rate, pruned = settings.get("learning_rate", trials.model.learning_rate), False

        def go_on(history: list[float]) -> bool:
            nonlocal pruned
            if self.prune and leader is not None and len(history) > _PACE_ROUNDS:
                pruned = _hopeless(np.fmin.accumulate(history), rate, most, leader)
            return not pruned

        history, assess = trials.run(settings, self.metric, most, self.patience, go_on)
        trial = _Trial(settings, "pruned", rate, np.fmin.accumulate(history).tolist())
        if pruned:
            return trial
        return replace(trial, status="complete", outcome=assess())

    def _race(
        self, trials: Trials, candidates: list[Any], tick: Callable[[], Any]
    ) -> tuple[_Trial, list[dict[str, Any]]]:
        """The first trial, unless another is clearly better; and the rows of the table."""
        first, leader, rows = None, None, list[dict[str, Any]]()
        for settings in candidates:
            start = clock.perf_counter()
            try:
                trial = self._trial(trials, settings, leader)
            except Exception as error:
                trial = _Trial(settings, "failed", error=reason(error))
            first = first or trial
            if trial.score < (math.inf if leader is None else leader.score):
                leader = trial
            shown = {name: getattr(trials.model, name) for name in self.grid or PAPER_GRID} | settings
            outcome = {
                "status": trial.status,
                "score": trial.score,
                "n_estimators": trial.outcome and trial.outcome.size.rounds,
            }
            cost = {"rounds_run": len(trial.curve) - 1, "seconds": clock.perf_counter() - start, "error": trial.error}
            rows.append({"trial": len(rows), **shown, **outcome, **cost, "chosen": False})
            tick()
        if first is None or leader is None or leader.outcome is None:
            raise EngineError(f"Every trial of the search failed. The first: {rows[0]['error']}")
        if first.outcome and not trials.is_clearly_better(leader.outcome, first.outcome, len(candidates) - 1):
            leader = first
        rows[candidates.index(leader.settings)]["chosen"] = True
        return leader, rows

    def _search(
        self, model: FractionalBoost, prepared: TrainingData, prefer_native: bool, tick: Callable[[], Any]
    ) -> SearchResult:
        spatial = self.copy_spatial and prepared.geometry.kind == "spatiotemporal"
        with limit_threads(model.n_jobs):
            best, rows = self._race(Trials(model, prepared, spatial), self.candidates(), tick)
            if spatial and best.settings:  # the number of trees and sigma's correction are the model's own
                best = self._race(Trials(model, prepared), [best.settings], lambda: None)[0]
        assert best.outcome is not None
        if not best.settings:
            kept = clone(model).fit_prepared(prepared, prefer_native)
            return SearchResult(kept, {"n_estimators": kept.n_estimators_}, pd.DataFrame(rows))
        size = best.outcome.size
        params = {**best.settings, "n_estimators": size.rounds}
        tuned = clone(model).set_params(**params).fit_prepared(prepared, prefer_native, widening=size.widening)
        return SearchResult(tuned, params, pd.DataFrame(rows))
