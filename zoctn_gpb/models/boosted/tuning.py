"""Run the trials of a search: fit a boosted model under other tree options, and score it on the latest loans."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from zoctn_gpb import scores
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice, held_out_scores, holdout
from zoctn_gpb.engines.boosting import ensemble, spread_correction
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.early_stopping import EarlyStopping, stop_early
from zoctn_gpb.engines.boosting.loop import Boosting, Round
from zoctn_gpb.engines.task import Task
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.boosted.fitting import tree_options_for
from zoctn_gpb.models.boosted.options import BoostOptions
from zoctn_gpb.models.training.data import TrainingData

_MIN_INFORMATIVE_ROWS_TO_WIN = 50  # With fewer, no trial replaces the model as it was given.
_MIN_RIVALS = 4  # Even a single rival must win by the margin that this many would need.


@dataclass(frozen=True)
class Outcome:
    """A trial at its best round: its weighted mean score, what early stopping chose, and each held-out row's score."""

    score: float
    stopping: EarlyStopping
    row_scores: Array


def _as_spatial(task: Task) -> Task:
    """Turn a task's spatio-temporal GP into a spatial one.

    Time is dropped from its points, and any fixed time range from its kernel, for a search's spatial trials.
    """
    assert task.data.points is not None
    fixed = {name: value for name, value in task.gp.fixed.items() if name != "time_range"}
    rows = replace(task.data, points=task.data.points[:, 1:])
    return replace(task, data=rows, gp=replace(task.gp, fixed=fixed))


class Trials:
    """Runs trials of one model on one split of the loans.

    The trials share the binned features, the GP's neighbours and the fit before any tree. With `spatial`, time is left
    out of the GP.
    """

    def __init__(self, model: FractionalBoost, training: TrainingData, spatial: bool = False) -> None:
        """Hold out the loans that score the trials, and prepare the binned rows and the treeless fit that all share."""
        self.model = model
        self._problem = model.problem_for(training)
        task = _as_spatial(self._problem.task) if spatial else self._problem.task
        is_held_out = holdout.for_tuning(task.data, task.seed)
        self._held_out = task.data.take(is_held_out)
        self._context = BoostingContext(task.take(~is_held_out), self._held_out)

    def run(
        self,
        settings: dict[str, Any],
        metric: str,
        max_rounds: int,
        patience: int,
        keep_going: Callable[[list[float]], bool],
    ) -> tuple[list[float], Callable[[], Outcome]]:
        """Boost under the `settings`, for at most `max_rounds` rounds, until early stopping or `keep_going` ends it.

        Returns each round's stopping score, and a function that scores the best round by the `metric`. That is costly,
        and so is left to the caller, who skips it for a pruned trial.
        """
        candidate = clone(self.model).set_params(**settings)
        candidate.check_options()
        tree_options = tree_options_for(BoostOptions.of(candidate), self._problem)
        context = self._context

        def start_on(engine: str) -> Boosting:
            """Start a run of boosting under the trial's options, with the engine of this name."""
            return ensemble.ENGINES[engine](context, tree_options)

        boosting = engine_choice.run(candidate.engine, context.task, tree_options, False, start_on)
        likelihood = context.task.likelihood
        measure = (
            held_out_scores.SquaredError(likelihood, self._held_out)
            if metric == "mse"
            else held_out_scores.LogScore(likelihood, self._held_out, True)
        )
        (best_round,), history = stop_early([(boosting, measure)], max_rounds, patience, keep_going)
        return history, lambda: self._outcome(boosting, best_round, metric)

    def _outcome(self, boosting: Boosting, best_round: Round, metric: str) -> Outcome:
        """Score a round's forecast of the held-out rows, with its spread corrected as the final model's would be."""
        held_out = self._held_out
        likelihood = self._context.task.likelihood
        assessment = spread_correction.assess(boosting, best_round)
        stopping = EarlyStopping(best_round.number, spread_correction.widening([assessment]))
        forecast = assessment.forecast(likelihood, stopping.widening)
        if metric == "mse" or not likelihood.is_density:
            row_scores = (held_out.y - forecast.mean()) ** 2
        else:
            row_scores = getattr(scores, metric)(held_out.y, forecast)
        return Outcome(float(np.average(row_scores, weights=held_out.weight)), stopping, row_scores)

    def is_clearly_better(self, outcome: Outcome, than: Outcome, rivals: int) -> bool:
        """Tell whether a trial wins by more than the luckiest of so many equally good rivals would.

        The largest of n standard normal variables is about ``sqrt(2 log n)``, so that many standard errors are needed.
        """
        share = self._held_out.weight / self._held_out.weight.sum()
        gain = than.score - outcome.score
        standard_error = np.sqrt(share**2 @ (than.row_scores - outcome.row_scores - gain) ** 2)
        has_enough_rows = holdout.informative_rows(self._held_out) >= _MIN_INFORMATIVE_ROWS_TO_WIN
        return bool(has_enough_rows and gain > standard_error * np.sqrt(2 * np.log(max(rivals, _MIN_RIVALS))))
