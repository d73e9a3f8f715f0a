"""A boosted model's trials: other tree options, tried on the last training period."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from zoctn_gpb import scores
from zoctn_gpb.engines import choice, ensemble, holdout
from zoctn_gpb.engines.boosting import Groundwork
from zoctn_gpb.engines.ensemble import Size
from zoctn_gpb.engines.task import Task
from zoctn_gpb.models import tree_options
from zoctn_gpb.models.boost import FractionalBoost
from zoctn_gpb.models.preparation import Prepared

_FEWEST_HELD_OUT, _FEWEST_LEFT = 5, 20  # rows, for the last period to be the one that validates


def _as_spatial(task: Task) -> Task:
    assert task.data.points is not None
    fixed = {name: value for name, value in task.gp.fixed.items() if name != "time_range"}
    return replace(task, data=replace(task.data, points=task.data.points[:, 1:]), gp=replace(task.gp, fixed=fixed))


class Trials:
    """They share the binned data, the neighbours and the fit before any tree. `spatial` leaves time out of the GP."""

    def __init__(self, model: FractionalBoost, prepared: Prepared, spatial: bool = False) -> None:
        self.model, self._prepared = model, prepared
        task = _as_spatial(prepared.task) if spatial else prepared.task
        when = task.data.time
        held = np.zeros(len(task.data.y), bool) if when is None else when == when.max()
        if not _FEWEST_HELD_OUT <= held.sum() <= len(held) - _FEWEST_LEFT:
            held = holdout.choose(task.data, task.seed)
        self._held_out = task.data.take(held)
        self._groundwork = Groundwork(task.take(~held), self._held_out)

    def run(
        self, settings: dict[str, Any], metric: str, most: int, patience: int, go_on: Callable[[list[float]], bool]
    ) -> tuple[list[float], Callable[[], tuple[float, Size]]]:
        """Each round's stopping score, and a function that gives the best round's `metric` and size."""
        candidate = clone(self.model).set_params(**settings)
        candidate.check_options()
        base, held = self._groundwork, self._held_out
        options = tree_options.build(candidate, self._prepared)
        likelihood = base.task.likelihood
        run = choice.run(
            candidate.engine, base.task, options, False, lambda name: ensemble.ENGINES[name](base, options)
        )
        measure = (
            holdout.SquaredError(likelihood, held) if metric == "mse" else holdout.LogScore(likelihood, held, True)
        )
        (best,), history = ensemble.stop_early([(run, measure)], most, patience, go_on)

        def assess() -> tuple[float, Size]:
            found = ensemble.assess(run, best)
            size = Size(best.number, ensemble.widening([found]))
            forecast = found.forecast(likelihood, size.widening)
            if metric == "mse" or not likelihood.is_density:
                values = (held.y - forecast.mean()) ** 2
            else:
                values = getattr(scores, metric)(held.y, forecast)
            return float(np.average(values, weights=held.weight)), size

        return history, assess
