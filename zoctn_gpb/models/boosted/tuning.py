"""A boosted model's trials: other tree options, tried on the latest training rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from zoctn_gpb import scores
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice, holdout
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.ensemble import EarlyStopping
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.models.boosted import tree_options
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.training.data import TrainingData

_ENOUGH = 200  # informative rows, to tell trials apart by
_STARTS, _PLENTY = (
    np.arange(0.5, 0.91, 0.05),
    1000,
)  # shares of the rows at which to try a cut; rows to be left before it
_FEWEST = 50  # below which no trial can replace the model as it was given


def _held_out(data: TaskData, seed: int) -> Array:
    """The last period, and those before it until there are enough rows. Failing that, a random fifth to third."""
    n = len(data.y)
    if data.time is not None:
        for start in np.unique(np.r_[data.time.max(), np.quantile(data.time, _STARTS, method="higher")])[::-1]:
            held = data.time >= start
            if held.sum() <= max(n / 2, n - _PLENTY) and holdout.informative_rows(data.take(held)) >= _ENOUGH:
                return held
    return np.random.default_rng(seed).permutation(n) < np.clip(_ENOUGH, n // 5, max(n // 3, 1))


@dataclass(frozen=True)
class Outcome:
    """A trial at its best round. `losses` are those of the held-out rows."""

    score: float
    size: EarlyStopping
    losses: Array


def _as_spatial(task: Task) -> Task:
    assert task.data.points is not None
    fixed = {name: value for name, value in task.gp.fixed.items() if name != "time_range"}
    return replace(task, data=replace(task.data, points=task.data.points[:, 1:]), gp=replace(task.gp, fixed=fixed))


class Trials:
    """They share the binned data, the neighbours and the fit before any tree. `spatial` leaves time out of the GP."""

    def __init__(self, model: FractionalBoost, prepared: TrainingData, spatial: bool = False) -> None:
        self.model, self._prepared = model, prepared
        task = _as_spatial(prepared.task) if spatial else prepared.task
        held = _held_out(task.data, task.seed)
        self._held_out = task.data.take(held)
        self._context = BoostingContext(task.take(~held), self._held_out)

    def run(
        self, settings: dict[str, Any], metric: str, most: int, patience: int, go_on: Callable[[list[float]], bool]
    ) -> tuple[list[float], Callable[[], Outcome]]:
        """Each round's stopping score, and a function that gives the best round's `metric` and size."""
        candidate = clone(self.model).set_params(**settings)
        candidate.check_options()
        base, held = self._context, self._held_out
        options = tree_options.build(candidate, self._prepared)
        likelihood = base.task.likelihood
        run = engine_choice.run(
            candidate.engine, base.task, options, False, lambda name: ensemble.ENGINES[name](base, options)
        )
        measure = (
            holdout.SquaredError(likelihood, held) if metric == "mse" else holdout.LogScore(likelihood, held, True)
        )
        (best,), history = ensemble.stop_early([(run, measure)], most, patience, go_on)

        def assess() -> Outcome:
            found = ensemble.assess(run, best)
            size = EarlyStopping(best.number, ensemble.widening([found]))
            forecast = found.forecast(likelihood, size.widening)
            if metric == "mse" or not likelihood.is_density:
                values = (held.y - forecast.mean()) ** 2
            else:
                values = getattr(scores, metric)(held.y, forecast)
            return Outcome(float(np.average(values, weights=held.weight)), size, values)

        return history, assess

    def is_clearly_better(self, outcome: Outcome, than: Outcome, rivals: int) -> bool:
        """Whether it wins by more than the luckiest of so many equally good rivals would."""
        share = self._held_out.weight / self._held_out.weight.sum()
        gain = than.score - outcome.score
        error = np.sqrt(share**2 @ (than.losses - outcome.losses - gain) ** 2)
        enough = holdout.informative_rows(self._held_out) >= _FEWEST
        return bool(enough and gain > error * np.sqrt(2 * np.log(max(rivals, 4))))
