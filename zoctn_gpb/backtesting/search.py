"""Random search (Bergstra and Bengio, 2012) over a boosted model's tree options, validated on the latest training rows.

This module draws the trials, prunes them and picks the winner. What it knows of models is all in `can_tune` and
`_TunableModel`.
"""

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
_RECENT_ROUNDS = 8  # A trial's improvement per round is measured over so many of its latest rounds.
# A trial may gain this multiple of what the leader did, and is pruned only if it still loses.
_LEADER_GAIN_MARGIN = 1.1
# A slow trial first runs at the pilot's learning rate, for proportionally fewer rounds. Smaller steps gain little, so
# it is pruned if that pilot trails the leader by more than the allowance, which is a share of the leader's whole gain.
_MAX_SLOW_LEARNING_RATE = 0.02
_PILOT_LEARNING_RATE = 0.1
_PILOT_ALLOWANCE = 0.02


def can_tune(model: Any) -> bool:
    """Tell whether a search can tune `model`, which may be any regressor."""
    return isinstance(model, Estimator) and model.is_tunable


@dataclass(frozen=True, eq=False)
class _TunableModel:
    """A model with its training data. The search prepares data, sets up trials and fits through this class alone."""

    estimator: FractionalBoost  # It is never changed.
    data: TrainingData
    prefer_native: bool  # Whether the final fit is to use GPBoost, if the estimator leaves the engine open.

    @classmethod
    def for_user(cls, estimator: FractionalBoost, loans: Loans) -> "_TunableModel":
        """Prepare loans that are given as to `fit`. Their size decides the engine."""
        data = estimator.prepare(loans)
        return cls(estimator, data, data.is_small_enough_for_native())

    @classmethod
    def for_fold(cls, estimator: FractionalBoost, loans: Loans, prefer_native: bool) -> "_TunableModel":
        """Prepare the loans that a backtest offers. The backtest has decided the engine."""
        return cls(estimator, estimator.prepare(estimator.offered(loans)), prefer_native)

    @property
    def is_spatiotemporal(self) -> bool:
        return self.data.geometry.kind == "spatiotemporal"

    def trials(self, *, as_spatial: bool = False) -> Trials:
        """Hold out the validation rows, and return what runs trials on the rest. `as_spatial` drops the GP's time."""
        return Trials(self.estimator, self.data, as_spatial)

    def fit_winner(self, settings: dict[str, Any], outcome: Outcome) -> tuple[FractionalBoost, dict[str, Any]]:
        """Fit a copy on all rows with the winning trial's settings. Return it, and the options that were chosen.

        The copy takes its number of trees and its correction of the spread from the trial's `outcome`. If the winner
        has no settings, it is the model as given, which is fitted exactly as it would be without a search.
        """
        if not settings:
            untuned = clone(self.estimator).fit_prepared(self.data, self.prefer_native)
            return untuned, {"n_estimators": untuned.n_estimators_}
        params = {**settings, "n_estimators": outcome.stopping.rounds}
        tuned = clone(self.estimator).set_params(**params)
        return tuned.fit_prepared(self.data, self.prefer_native, widening=outcome.stopping.widening), params


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The result of a `RandomSearch`.

    Attributes
    ----------
    model : estimator
        A copy of the model with the chosen options, fitted on all rows.
    params : dict
        The options that were chosen, with the number of trees.
    trials : DataFrame
        A row for every trial.
    """

    model: FractionalBoost
    params: dict[str, Any]
    trials: pd.DataFrame

    def __repr__(self) -> str:
        return f"SearchResult(best of {len(self.trials)} trials: {self.params})"


@dataclass(frozen=True)
class _Trial:
    """One set of options that was tried, and how it fared on the validation rows."""

    settings: dict[str, Any]  # The options that it sets. The first trial sets none.
    status: str  # "complete", "pruned" or "failed".
    learning_rate: float = math.nan
    curve: Sequence[float] = (math.nan,)  # Entry k is the best early-stopping score within the first k rounds.
    outcome: Outcome | None = None  # Only a complete trial has one.
    error: str = ""  # Why it failed.

    @property
    def score(self) -> float:
        """The search's metric at the best round, or NaN unless the trial is complete. Lower is better."""
        return math.nan if self.outcome is None else self.outcome.score


def _cannot_catch_up(curve: Array, learning_rate: float, max_rounds: int, leader: _Trial) -> bool:
    """Tell whether a running trial should be pruned, because it would still lose to the leader after `max_rounds`.

    `curve` is as in `_Trial`, up to the current round. The gain that is still to come is extrapolated in two ways, and
    the larger counts: the trial's recent improvement per round, decaying exponentially; and what the leader gained from
    the same progress on, with a margin.

    Progress is rounds times the learning rate. A pruner that compares equal rounds, such as Optuna's median rule, would
    cut every slow learner.
    """
    rounds_done = len(curve) - 1
    gain_per_round = (curve[-1 - _RECENT_ROUNDS] - curve[-1]) / _RECENT_ROUNDS
    decay_rounds = 2 * rounds_done + 0.5 / learning_rate  # The decay is slower for old and for cautious trials.
    gain_at_recent_rate = gain_per_round * decay_rounds * -math.expm1((rounds_done - max_rounds) / decay_rounds)

    leader_progress = np.arange(len(leader.curve)) * leader.learning_rate
    progress_now_and_at_end = [rounds_done * learning_rate, max_rounds * learning_rate]
    leader_now, leader_at_end = np.interp(progress_now_and_at_end, leader_progress, leader.curve)
    gain_like_leader = _LEADER_GAIN_MARGIN * (leader_now - leader_at_end)
    return bool(curve[-1] - max(gain_at_recent_rate, gain_like_leader) > leader.curve[-1])


def _check_grid(grid: Any) -> None:
    """Refuse a grid unless it maps tree options to SciPy distributions or to lists that are not empty."""
    if not (isinstance(grid, Mapping) and grid):
        raise InputError("grid must be a dict of option: values, such as {'num_leaves': [8, 32]}.")
    for name, values in grid.items():
        check_choice("option in the grid:", name, (*PAPER_GRID, "max_depth", "tree_params"))
        if hasattr(values, "rvs"):
            continue
        if not (isinstance(values, list | tuple | range | np.ndarray) and len(values)):
            raise InputError(f"The grid's {name} must be a list of values, not {values!r}.")


@dataclass(frozen=True)
class RandomSearch:
    """A random search over a boosted model's tree options, as in the paper. Use `run`, or a backtest's `search=`.

    The first trial is the model as given, and the others are drawn from `grid`. They share the binned data, the
    neighbours and the fit before any tree, and use the custom engine unless the model says "native". The model is kept
    as it was given unless a trial is clearly better.

    Parameters
    ----------
    n_trials : int
        The number of trials, with the first. There are fewer if the grid has fewer combinations.
    metric : {"mse", "log_score", "crps"}
        Chooses among trials. Rounds are chosen by it too, except that the log score stands in for CRPS. It is
        taken after moving the forecasts to the validation period's level: a period lies high or low as a whole,
        and would otherwise reward the trial that happened to lean its way.
    grid : dict, optional
        Lists of values, or SciPy distributions, by option. The default is the paper's. A learning rate here is a
        share of the Newton step, so its trials with a rate of 10 are refused at no cost, and kept as failed.
    max_rounds : int
        The most boosting rounds in a trial. A model's own `n_estimators` lowers it.
    patience : int
        A trial stops early after this many rounds without improvement, unless its score is recovering from a jump.
    prune : bool
        Stop trials that cannot catch up with the best so far.
    copy_spatial : bool
        Tune a spatio-temporal model as a spatial one and copy the settings, as the paper does.
    random_state : int
        The seed with which the trials are drawn from the grid.
    """

    # These fields enter the keys of a backtest's stored folds.
    n_trials: int = 100
    metric: str = "mse"
    grid: Mapping[str, Any] | None = None
    max_rounds: int = 800
    patience: int = 20
    prune: bool = True
    copy_spatial: bool = False
    random_state: int = 0

    def __post_init__(self) -> None:
        for name, minimum in (("n_trials", 1), ("max_rounds", 1), ("patience", 1), ("random_state", 0)):
            check_integer(name, getattr(self, name), minimum)
        for name in ("prune", "copy_spatial"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("metric", self.metric, ("mse", "log_score", "crps"))
        if self.grid is not None:
            _check_grid(self.grid)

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
        groups: Any = None,
        verbose: bool = False,
    ) -> SearchResult:
        """Tune a copy of `model`, and fit it on all rows. Without time, a random fifth of the rows validates.

        Parameters
        ----------
        model : estimator
            A boosted model other than the hurdle. It is left as it is.
        X, y, coords, sample_weight, time, workout, groups : array_like
            The training data, as in the model's `fit`.
        verbose : bool
            Show a progress bar.
        """
        if not can_tune(model):
            raise InputError(f"Only boosted models other than the hurdle have options to search, not {model!r}.")
        tunable = _TunableModel.for_user(
            model, Loans(X, y, coords, sample_weight, time, workout=workout, groups=groups)
        )
        with progress(self.n_trials, "Searching", "trial", verbose) as bar:
            return self._search(tunable, bar.update)

    def learn(self, model: FractionalBoost, loans: Loans, prefer_native: bool, tick: Callable[[], Any]) -> SearchResult:
        """Tune and fit a copy of `model` as `run` does, for one fold of a backtest.

        `loans` and `prefer_native` are as in the model's `learn`. `tick` is called after each trial.
        """
        return self._search(_TunableModel.for_fold(model, loans, prefer_native), tick)

    def candidates(self) -> list[dict[str, Any]]:
        """Return the options that each trial sets. The first sets none, and so tries the model as it was given."""
        grid = dict(self.grid or PAPER_GRID)
        n_combinations = math.prod(math.inf if hasattr(values, "rvs") else len(values) for values in grid.values())
        n_drawn = int(min(self.n_trials - 1, n_combinations))
        drawn = ParameterSampler(grid, n_drawn, random_state=self.random_state) if n_drawn else ()
        return [{}, *drawn]

    def _boost(
        self, trials: Trials, settings: dict[str, Any], max_rounds: int, leader: _Trial | None
    ) -> tuple[list[float], Callable[[], Outcome] | None]:
        """Boost until early stopping. Return the curve, and what scores the best round, or None if it was pruned."""
        learning_rate = settings.get("learning_rate", trials.model.learning_rate)
        is_pruned = False

        def should_continue(history: list[float]) -> bool:
            nonlocal is_pruned
            if leader is not None and len(history) > _RECENT_ROUNDS:
                is_pruned = _cannot_catch_up(np.fmin.accumulate(history), learning_rate, max_rounds, leader)
            return not is_pruned

        history, assess_best_round = trials.run(settings, self.metric, max_rounds, self.patience, should_continue)
        return np.fmin.accumulate(history).tolist(), None if is_pruned else assess_best_round

    def _run_trial(self, trials: Trials, settings: dict[str, Any], leader: _Trial | None) -> _Trial:
        """Boost with one set of options until early stopping ends the trial, or it is pruned against the `leader`."""
        max_rounds = min(self.max_rounds, trials.model.n_estimators or self.max_rounds)
        learning_rate = settings.get("learning_rate", trials.model.learning_rate)
        leader = leader if self.prune else None
        if leader is not None and 0 < learning_rate <= _MAX_SLOW_LEARNING_RATE:
            to_beat = leader.curve[-1] + _PILOT_ALLOWANCE * (leader.curve[0] - leader.curve[-1])
            # The pilot is pruned against `to_beat`, and not against the leader's best score.
            lenient_leader = replace(leader, curve=np.maximum(leader.curve, to_beat).tolist())
            pilot_rounds = math.ceil(max_rounds * learning_rate / _PILOT_LEARNING_RATE)
            curve, _ = self._boost(
                trials, settings | {"learning_rate": _PILOT_LEARNING_RATE}, pilot_rounds, lenient_leader
            )
            if curve[-1] > to_beat:
                return _Trial(settings, "pruned", learning_rate, curve)
        curve, assess_best_round = self._boost(trials, settings, max_rounds, leader)
        if assess_best_round is None:
            return _Trial(settings, "pruned", learning_rate, curve)
        return _Trial(settings, "complete", learning_rate, curve, assess_best_round())

    def _table_row(self, trial: _Trial, model: FractionalBoost, seconds: float) -> dict[str, Any]:
        """Return a trial's row of the table. An option of the grid that it does not set shows the model's value."""
        return {
            **{name: getattr(model, name) for name in self.grid or PAPER_GRID},
            **trial.settings,
            "status": trial.status,
            "score": trial.score,
            "n_estimators": None if trial.outcome is None else trial.outcome.stopping.rounds,
            "rounds_run": len(trial.curve) - 1,
            "seconds": seconds,
            "error": trial.error,
            "chosen": False,
        }

    def _choose_trial(
        self, trials: Trials, candidates: list[dict[str, Any]], tick: Callable[[], Any]
    ) -> tuple[_Trial, list[dict[str, Any]]]:
        """Try each candidate in turn, and return the winning trial and the rows of the table of trials.

        The first trial wins, unless it failed or the best is clearly better, beyond the luck of trying so many. A trial
        that raises an error is kept as failed. If all do, raise EngineError.
        """
        first = None
        leader = None
        rows = []
        for number, settings in enumerate(candidates):
            start = clock.perf_counter()
            try:
                trial = self._run_trial(trials, settings, leader)
            except Exception as error:
                trial = _Trial(settings, "failed", error=reason(error))
            if first is None:
                first = trial
            if trial.score < (math.inf if leader is None else leader.score):
                leader = trial
            rows.append({"trial": number, **self._table_row(trial, trials.model, clock.perf_counter() - start)})
            tick()
        if first is None or leader is None or leader.outcome is None:
            raise EngineError(f"Every trial of the search failed. The first: {rows[0]['error']}")
        n_rivals = len(candidates) - 1
        keeps_first = first.outcome is not None and not trials.is_clearly_better(
            leader.outcome, first.outcome, n_rivals
        )
        winner = first if keeps_first else leader
        rows[candidates.index(winner.settings)]["chosen"] = True
        return winner, rows

    def _search(self, model: _TunableModel, tick: Callable[[], Any]) -> SearchResult:
        """Run the trials, and fit the winner on all rows. `tick` is called after each trial."""
        as_spatial = self.copy_spatial and model.is_spatiotemporal
        with limit_threads(model.estimator.n_jobs):
            winner, rows = self._choose_trial(model.trials(as_spatial=as_spatial), self.candidates(), tick)
            if as_spatial and winner.settings:
                # Only the settings are copied. One more trial, with time in the GP, finds the number of trees
                # and the correction of sigma.
                winner = self._choose_trial(model.trials(), [winner.settings], tick=lambda: None)[0]
        assert winner.outcome is not None
        fitted, params = model.fit_winner(winner.settings, winner.outcome)
        return SearchResult(fitted, params, pd.DataFrame(rows))
