"""Choose between the native engine (GPBoost) and the custom one, and fall back to the custom one."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb.distributions import ZOCTNLikelihood
from zoctn_gpb.engines.boosting import gpboost_backend
from zoctn_gpb.engines.task import Task, TreeOptions
from zoctn_gpb.errors import EngineError, FitWarning, InputError, warn

T = TypeVar("T")


_MAX_NATIVE_WEIGHT_RATIO = 10  # The largest weight over the mean weight. GPBoost's boosting steps ignore the weights.
_N_ZOCTN_PARAMETERS = 3  # Sigma, a and b. A spline interior has more.


def is_small_enough_for_native(n_rows: int, n_cells: int) -> bool:
    """Return whether a book is small enough for the native engine to fit quickly. `n_cells` is 0 without a GP."""
    return n_rows <= regimes.MAX_NATIVE_ROWS and n_cells <= regimes.MAX_NATIVE_CELLS


def _native_obstacle(task: Task, options: TreeOptions | None) -> str:
    """Return the first thing in a task that the native engine cannot do, or "" if there is none.

    The text completes the sentence "The native engine cannot ...". `options` is None for a linear model.
    """
    obstacles = {
        f"fit the {task.likelihood.title} likelihood": not isinstance(task.likelihood, ZOCTNLikelihood),
        "fit interior='spline'": len(task.likelihood.names) > _N_ZOCTN_PARAMETERS,
        # With open workouts, sigma depends on the duration bin, which is then a scale column.
        "fit scale='covariates', or open workouts": bool(task.scale_columns),
        "fit a period effect": task.data.period is not None,
        "fit random effects": task.data.levels is not None,
        "choose the smoothness by likelihood": len(task.gp.smoothnesses) > 1,
    }
    if options is not None:
        weight = task.data.weight
        has_uneven_weights = weight.max() > _MAX_NATIVE_WEIGHT_RATIO * weight.mean()
        feature_varies = np.fmax.reduce(task.data.X) > np.fmin.reduce(task.data.X)
        obstacles |= {
            f"honour tree_params ({', '.join(options.extra)})": bool(options.extra),
            "boost with weights so uneven, since its steps ignore them": has_uneven_weights,
            "boost when every feature is constant": not feature_varies.any(),
        }
    return next((obstacle for obstacle, applies in obstacles.items() if applies), "")


def check(engine: str, task: Task, options: TreeOptions | None) -> None:
    """Raise an `InputError` if the user asked for the native engine and it cannot do this task."""
    if engine != "native":
        return
    obstacle = _native_obstacle(task, options)
    if obstacle:
        raise InputError(f"The native engine cannot {obstacle}. Use engine='custom' or 'auto'.")


def run(engine: str, task: Task, options: TreeOptions | None, prefer_native: bool, job: Callable[[str], T]) -> T:
    """Call `job` with the name of the engine to use, "native" or "custom", and return its result.

    `engine` is the user's option, and `options` is None for a linear model. "auto" means the native engine if
    `prefer_native` is set and that engine can do the task. If it then fails, `job` is called again with "custom",
    after a warning. An explicit "native" never falls back, and raises an `EngineError` instead.
    """
    if engine == "custom" or (engine == "auto" and not prefer_native):
        return job("custom")
    check(engine, task, options)
    if not _native_obstacle(task, options):
        try:
            gpboost_backend.load()
            return job("native")
        except EngineError as error:
            if engine == "native":
                raise EngineError(f"{error} engine='native' never falls back; use 'custom' or 'auto'.") from error
            warn(f"The native engine could not be used, so the custom engine was. {error}", FitWarning)
    return job("custom")
