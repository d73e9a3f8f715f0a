"""The native engine: GPBoost's own `zoctn` likelihood and Vecchia-Laplace GP. No other module imports GPBoost.

GPBoost is given starting values and the Cholesky solver, and its parameters are frozen between refits.
Its models never predict, and are never saved or copied: only trees and parameters are taken from them.
"""

import json
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from zoctn_gpb._runtime import import_compiled, one_openmp_thread
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.loop import Boosting, Round
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.likelihood.laplace import Mode
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import Task, TreeOptions
from zoctn_gpb.errors import EngineError, FitWarning, warn
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.trees.text import multiplied_trees

OLDEST = (1, 6, 5)  # the first release with `zoctn`
_MOST_STEPS = 10  # of its optimiser, which starts at an optimum
_EASING, _MOST_EASING = 3.0, 100.0  # factors for the sigma that its trees are grown under: each step, and in all
_SHARP = 10.0  # the GP's standard deviation, in sigmas, from which rounding can break GPBoost's search for the mode
# GPBoost approximates the field itself, and not its noisy pseudo-observations, which takes fewer neighbours. Its time
# grows steeply with them, so it gets a third as many.
_FEWER, _FEWEST = 3, 10
_ORDER = ("variance", "time_range", "space_range")
_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())
_LOG.propagate = False


def load() -> Any:
    """GPBoost, or an error that says why it cannot be used."""
    gpboost = import_compiled("gpboost")
    if tuple(int(part) for part in gpboost.__version__.split(".")[:3] if part.isdigit()) < OLDEST:
        raise EngineError(f"GPBoost {gpboost.__version__} has no zoctn likelihood. Upgrade: pip install -U gpboost")
    return gpboost


@contextmanager
def _guarded() -> Iterator[Any]:
    """Silence GPBoost, name it in its errors, and hold Ctrl-C, which its logging callback would swallow."""
    gpboost, interrupts = load(), []
    logger = gpboost.basic._LOGGER  # noqa: SLF001  (it has a public setter, but no getter)
    handler = signal.getsignal(signal.SIGINT)
    hold = threading.current_thread() is threading.main_thread() and callable(handler)
    if hold:
        signal.signal(signal.SIGINT, lambda *arguments: interrupts.append(arguments))
    gpboost.register_logger(_LOG)
    try:
        with one_openmp_thread():
            yield gpboost
    except EngineError:
        raise
    except Exception as error:
        raise EngineError(f"GPBoost failed: {str(error).strip()}") from error
    finally:
        gpboost.basic._LOGGER = logger  # noqa: SLF001  (its default is no `logging.Logger`, as the setter wants)
        if hold and callable(handler):
            signal.signal(signal.SIGINT, handler)
            for arguments in interrupts[:1]:
                handler(*arguments)


def _model(gpboost: Any, task: Task, weight: Array) -> Any:
    """One thread: its sums, and so its results, depend on how many it has."""
    data = task.data
    options: dict[str, Any] = {"num_data": len(data.y)}
    if data.points is not None:
        options = {
            "gp_coords": data.points,
            "cov_function": "matern" if data.points.shape[1] == 2 else "matern_space_time",
            "cov_fct_shape": task.gp.smoothnesses[0],
            "gp_approx": "vecchia",
            "num_neighbors": max(task.gp.n_neighbors // _FEWER, min(task.gp.n_neighbors, _FEWEST)),
            "matrix_inversion_method": "cholesky",
            "seed": task.seed,
        }
    weights = None if (weight == 1).all() else weight
    return gpboost.GPModel(likelihood="zoctn", weights=weights, num_parallel_threads=1, **options)


def _set(model: Any, objective: Objective, x: Array, mode: Mode | None, **more: Any) -> list[str]:
    """Put our parameters into GPBoost's model, and return the names of its kernel's."""
    params = {"init_aux_pars": np.array(objective.rows.likelihood.natural(x[objective.layout.theta])), **more}
    names = []
    if objective.field is not None and mode is not None:
        kernel = objective.field.kernel(x[objective.layout.kernel], mode.kernel.smoothness).params()
        names = [name for name in _ORDER if name in kernel]
        params["init_cov_pars"] = np.array([kernel[name] for name in names])
        params["estimate_cov_par_index"] = [int(name in objective.field.free) for name in names]
    model.set_optim_params(params)
    return names


def _read(model: Any, objective: Objective, x: Array, names: list[str]) -> Array:
    """`x` with GPBoost's parameters, read by position since their names differ by release, and held in bounds."""
    x = x.copy()
    sigma, a, b = np.ravel(model.get_aux_pars(format_pandas=False))[:3]
    x[objective.layout.theta] = np.log(sigma), a, np.log(b)
    if objective.field is not None:
        kernel = dict(zip(names, np.ravel(model.get_cov_pars(format_pandas=False))))
        x[objective.layout.kernel] = np.log([kernel[name] for name in objective.field.free])
    if not np.isfinite(x).all():
        raise EngineError("GPBoost failed: its parameters are not finite.")
    return np.clip(x, objective.lower, objective.upper)


def _is_sharp(objective: Objective, point: Point) -> bool:
    sigma = np.exp(point.x[objective.layout.log_spread])
    return point.mode is not None and bool(np.sqrt(point.mode.kernel.variance) > _SHARP * sigma)


def settle(task: Task, objective: Objective, start: Point) -> tuple[Point, bool]:
    """The custom engine's estimate of the coefficients and parameters, or GPBoost's if that improves on it."""
    start, converged = maximum_likelihood.final_estimate(objective, start)
    if _is_sharp(objective, start):
        return start, converged
    offset = np.broadcast_to(objective.offset, len(task.data.y)).copy()
    try:
        with _guarded() as gpboost:
            model = _model(gpboost, task, objective.rows.weight)
            names = _set(
                model,
                objective,
                start.x,
                start.mode,
                init_coef=start.x[objective.layout.coefficients],
                maxit=_MOST_STEPS,
            )
            model.fit(task.data.y, X=objective.design, offset=offset)
            x = _read(model, objective, start.x, names)
            x[objective.layout.coefficients] = np.ravel(model.get_coef(format_pandas=False))[
                : objective.layout.coefficients.stop
            ]
    except EngineError as error:
        warn(f"The estimate that GPBoost was to refine is kept as it was, and can be used. {error}", FitWarning)
        return start, converged
    point = objective.evaluate(x, start.mode)
    return (point if maximum_likelihood.is_clearly_better(objective, point, start) else start), converged


class NativeBoosting(Boosting):
    name = "native"

    def __init__(self, context: BoostingContext, options: TreeOptions) -> None:
        super().__init__(context, options)
        task, self._rate, self._easing = context.task, 0.0, 1.0
        params = {
            **options.params,
            "verbose": -1,
            "num_threads": 1,
            "feature_pre_filter": False,
            "force_col_wise": True,
            "train_gp_model_cov_pars": False,
            "line_search_step_length": options.line_search,
        }
        with _guarded() as gpboost:
            self._model = _model(gpboost, task, task.data.weight)
            self._hand_over()
            dataset = gpboost.Dataset(
                task.data.X, task.data.y, categorical_feature=list(task.categorical), free_raw_data=False, params=params
            )
            self._booster = gpboost.Booster(params=params, train_set=dataset, gp_model=self._model)

    def _hand_over(self) -> None:
        """Give GPBoost the current parameters, with sigma eased."""
        objective, x = self.context.objective, self.now.x.copy()
        x[objective.layout.log_spread] += np.log(self._easing)
        _set(self._model, objective, x, self.now.mode)

    def _update(self) -> None:
        """Add a tree. GPBoost's step is the gradient itself, so the rate is divided by the curvature, as in Newton's.

        Its search for the GP's mode can break down where sigma is tiny beside the GP. It then gets a wider sigma,
        which changes the tree a little, and none of our estimates.
        """
        while True:
            rate = self.options.learning_rate
            if not self.options.line_search:
                rate *= self._easing**2 / self.quadratic.curvature.mean()
            try:
                with _guarded():
                    if rate != self._rate:
                        self._rate = rate
                        self._booster.reset_parameter({"learning_rate": rate})
                    self._booster.update()
                return
            except EngineError:
                if self.now.mode is None or self._easing >= _MOST_EASING:
                    raise
            self._easing *= _EASING
            with _guarded():
                self._hand_over()

    def _grow(self) -> None:
        held_out, now = self.context.held_out, self.now
        self._update()
        with _guarded():
            if self._booster.current_iteration() == now.n_trees:
                return
            which = {"start_iteration": now.n_trees, "num_iteration": 1, "ignore_gp_model": True, "pred_latent": True}
            tree = self._booster.predict(self.context.task.data.X, **which)
            held = np.zeros(0) if held_out is None else self._booster.predict(held_out.X, **which)
        if not np.isfinite(tree).all():
            raise EngineError("GPBoost failed: a tree's values are not finite.")
        level = self.context.x[INTERCEPT] if now.n_trees == 0 else 0.0  # its first tree holds the level too
        self.now = replace(now, n_trees=now.n_trees + 1, sums=now.sums + tree - level)
        self.held_sums = self.held_sums + held - level

    def _settle(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        return settle(self.context.task, objective, start)

    def _estimate(self) -> None:
        super()._estimate()
        with _guarded():
            self._hand_over()

    def text(self, n_trees: int, factor: float) -> str:
        with _guarded():
            text = json.loads(self._booster.model_to_string())["booster_str"]
        return multiplied_trees(text, [factor] * n_trees)

    def describe(self, at: Round, objective: Objective, point: Point, converged: bool) -> Fit:
        fit = super().describe(at, objective, point, converged)
        return replace(fit, intercept=fit.intercept - self.context.x[INTERCEPT]) if fit.trees else fit
