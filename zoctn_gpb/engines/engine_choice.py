"""Which engine takes a job."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from zoctn_gpb.distributions import ZOCTNLikelihood
from zoctn_gpb.engines.boosting import gpboost_backend
from zoctn_gpb.engines.task import Task, TreeOptions
from zoctn_gpb.errors import EngineError, FitWarning, InputError, warn

T = TypeVar("T")
MOST_CELLS, MOST_ROWS = 1000, 20_000  # GPBoost's reach: beyond it, a fit takes minutes


def within_reach(n_rows: int, n_cells: int) -> bool:
    return n_rows <= MOST_ROWS and n_cells <= MOST_CELLS


def native_obstacle(task: Task, options: TreeOptions | None = None) -> str:
    """What the native engine cannot do in this task, or nothing."""
    weight, X = task.data.weight, task.data.X
    obstacles = {
        f"fit the {task.likelihood.title} likelihood": not isinstance(task.likelihood, ZOCTNLikelihood),
        "fit interior='spline'": len(task.likelihood.names) > 3,
        "fit scale='covariates', or open workouts": bool(task.scale_columns),
        "fit a period effect": task.data.period is not None,
        "choose the smoothness by likelihood": len(task.gp.smoothnesses) > 1,
    }
    if options is not None:
        obstacles |= {
            f"honour tree_params ({', '.join(options.extra)})": bool(options.extra),
            "boost with weights so uneven, since its steps ignore them": weight.max() > 10 * weight.mean(),
            "boost when every feature is constant": not (np.fmax.reduce(X) > np.fmin.reduce(X)).any(),
        }
    return next((what for what, applies in obstacles.items() if applies), "")


def check(engine: str, task: Task, options: TreeOptions | None) -> None:
    """Refuse a task that the engine which was asked for cannot do."""
    if engine == "native" and (obstacle := native_obstacle(task, options)):
        raise InputError(f"The native engine cannot {obstacle}. Use engine='custom' or 'auto'.")


def run(engine: str, task: Task, options: TreeOptions | None, prefer_native: bool, job: Callable[[str], T]) -> T:
    """Call `job` with the name of the engine to use, and again if the native one fails under "auto"."""
    if engine == "custom" or (engine == "auto" and not prefer_native):
        return job("custom")
    check(engine, task, options)
    if not native_obstacle(task, options):
        try:
            gpboost_backend.load()
            return job("native")
        except EngineError as error:
            if engine == "native":
                raise EngineError(f"{error} engine='native' never falls back; use 'custom' or 'auto'.") from error
            warn(f"The native engine could not be used, so the custom engine was. {error}", FitWarning)
    return job("custom")
