"""The native engine: GPBoost's `zoctn` likelihood and its Vecchia-Laplace GP. No other module imports GPBoost.

GPBoost is given starting values and the Cholesky solver, and its parameters are frozen between refits.
Its models never forecast, and are never saved or copied: only trees and parameters are taken from them.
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

_MIN_VERSION = (1, 6, 5)  # The first release with `zoctn`.
_MAX_OPTIMISER_STEPS = 10  # GPBoost's optimiser starts at an optimum.

# Where the GP's standard deviation is over this many sigmas, rounding can break GPBoost's search for the mode.
_MAX_GP_SD_IN_SIGMAS = 10.0
# When that search fails in boosting, the sigma that GPBoost is given grows by this factor, until it passes the limit.
_SIGMA_INFLATION_STEP = 3.0
_MAX_SIGMA_INFLATION = 100.0

# GPBoost approximates the GP itself, and not its noisy pseudo-observations, which takes fewer neighbours. Its time
# grows steeply with them, so it gets a third as many.
_NEIGHBOUR_DIVISOR = 3
_MIN_NEIGHBOURS = 10  # This floor does not apply if the user asks for fewer.

_KERNEL_PARAMETER_ORDER = ("variance", "time_range", "space_range")  # The order in which GPBoost holds them.

_SILENT_LOGGER = logging.getLogger(__name__)
_SILENT_LOGGER.addHandler(logging.NullHandler())
_SILENT_LOGGER.propagate = False


def load() -> Any:
    """Import and return GPBoost, or raise an `EngineError` that says why it cannot be used."""
    gpboost = import_compiled("gpboost")
    version = tuple(int(number) for number in gpboost.__version__.split(".")[:3] if number.isdigit())
    if version < _MIN_VERSION:
        raise EngineError(f"GPBoost {gpboost.__version__} has no zoctn likelihood. Upgrade: pip install -U gpboost")
    return gpboost


@contextmanager
def _guarded_gpboost() -> Iterator[Any]:
    """Yield GPBoost, silenced and on one thread, and turn any error in the block into an `EngineError`.

    Ctrl-C is deferred to the end of the block, since GPBoost's logging callback would swallow it.
    """
    gpboost = load()
    previous_logger = gpboost.basic._LOGGER  # noqa: SLF001  (it has a public setter, but no getter)
    previous_handler = signal.getsignal(signal.SIGINT)
    defers_interrupts = threading.current_thread() is threading.main_thread() and callable(previous_handler)
    interrupts = []
    if defers_interrupts:
        signal.signal(signal.SIGINT, lambda *arguments: interrupts.append(arguments))
    gpboost.register_logger(_SILENT_LOGGER)
    try:
        with one_openmp_thread():
            yield gpboost
    except EngineError:
        raise
    except Exception as error:
        raise EngineError(f"GPBoost failed: {str(error).strip()}") from error
    finally:
        gpboost.basic._LOGGER = previous_logger  # noqa: SLF001  (the setter refuses the default, which is no `Logger`)
        if defers_interrupts and callable(previous_handler):
            signal.signal(signal.SIGINT, previous_handler)
            if interrupts:
                previous_handler(*interrupts[0])


def _new_gp_model(gpboost: Any, task: Task, weight: Array) -> Any:
    """Return a `gpboost.GPModel` with the ZOC-TN likelihood, these row weights, and the task's GP if it has one.

    It runs on one thread, because its sums, and so its results, depend on how many it has.
    """
    data = task.data
    options: dict[str, Any] = {"num_data": len(data.y)}
    if data.points is not None:
        min_neighbours = min(task.gp.n_neighbors, _MIN_NEIGHBOURS)
        options = {
            "gp_coords": data.points,
            "cov_function": "matern" if data.points.shape[1] == 2 else "matern_space_time",
            "cov_fct_shape": task.gp.smoothnesses[0],
            "gp_approx": "vecchia",
            "num_neighbors": max(task.gp.n_neighbors // _NEIGHBOUR_DIVISOR, min_neighbours),
            "matrix_inversion_method": "cholesky",
            "seed": task.seed,
        }
    weights = None if (weight == 1).all() else weight
    return gpboost.GPModel(likelihood="zoctn", weights=weights, num_parallel_threads=1, **options)


def _set_parameters(gp_model: Any, objective: Objective, x: Array, mode: Mode | None, **settings: Any) -> list[str]:
    """Give GPBoost's model the likelihood's and the kernel's parameters in `x`, and any settings for its optimiser.

    Return the names of the kernel's parameters in GPBoost's order, which is an empty list without a GP.
    """
    likelihood_parameters = objective.row_terms.likelihood.natural(x[objective.layout.theta])
    params = {"init_aux_pars": np.array(likelihood_parameters), **settings}
    kernel_names = []
    if objective.field is not None and mode is not None:
        kernel = objective.field.kernel(x[objective.layout.kernel], mode.kernel.smoothness).params()
        kernel_names = [name for name in _KERNEL_PARAMETER_ORDER if name in kernel]
        params["init_cov_pars"] = np.array([kernel[name] for name in kernel_names])
        params["estimate_cov_par_index"] = [int(name in objective.field.free) for name in kernel_names]
    gp_model.set_optim_params(params)
    return kernel_names


def _read_parameters(gp_model: Any, objective: Objective, x: Array, kernel_names: list[str]) -> Array:
    """Return a copy of `x` with GPBoost's estimates of theta and the kernel, clipped to the objective's bounds.

    They are read by position, since GPBoost's names for them differ by release. `kernel_names` comes from
    `_set_parameters`.
    """
    x = x.copy()
    sigma, a, b = np.ravel(gp_model.get_aux_pars(format_pandas=False))[:3]
    x[objective.layout.theta] = np.log(sigma), a, np.log(b)
    if objective.field is not None:
        kernel = dict(zip(kernel_names, np.ravel(gp_model.get_cov_pars(format_pandas=False))))
        x[objective.layout.kernel] = np.log([kernel[name] for name in objective.field.free])
    if not np.isfinite(x).all():
        raise EngineError("GPBoost failed: its parameters are not finite.")
    return np.clip(x, objective.lower, objective.upper)


def _gp_dwarfs_sigma(objective: Objective, point: Point) -> bool:
    """Return whether the GP's standard deviation is so many sigmas that GPBoost's search for the mode may break."""
    sigma = np.exp(point.x[objective.layout.log_spread])
    return point.mode is not None and bool(np.sqrt(point.mode.kernel.variance) > _MAX_GP_SD_IN_SIGMAS * sigma)


def _refined_by_gpboost(task: Task, objective: Objective, start: Point) -> Array:
    """Return all parameters after a few steps of GPBoost's optimiser from `start`, or raise an `EngineError`.

    It serves linear and boosted models alike. Any trees are a fixed offset.
    """
    offset = np.broadcast_to(objective.offset, len(task.data.y)).copy()
    coefficients = objective.layout.coefficients
    with _guarded_gpboost() as gpboost:
        gp_model = _new_gp_model(gpboost, task, objective.row_terms.weight)
        kernel_names = _set_parameters(
            gp_model, objective, start.x, start.mode, init_coef=start.x[coefficients], maxit=_MAX_OPTIMISER_STEPS
        )
        gp_model.fit(task.data.y, X=objective.design, offset=offset)
        x = _read_parameters(gp_model, objective, start.x, kernel_names)
        x[coefficients] = np.ravel(gp_model.get_coef(format_pandas=False))[: coefficients.stop]
    return x


def refined_estimate(task: Task, objective: Objective, start: Point) -> tuple[Point, bool]:
    """Return the native engine's final estimate of the coefficients and parameters, and whether it converged.

    The custom engine's estimate is made first, and GPBoost refines it. The refinement is kept only if it is clearly
    better by this package's objective. It is skipped where the GP dwarfs sigma, and a failure in it is only a warning.
    """
    estimate, converged = maximum_likelihood.final_estimate(objective, start)
    if _gp_dwarfs_sigma(objective, estimate):
        return estimate, converged
    try:
        refined_x = _refined_by_gpboost(task, objective, estimate)
    except EngineError as error:
        warn(f"The estimate that GPBoost was to refine is kept as it was, and can be used. {error}", FitWarning)
        return estimate, converged
    refined = objective.evaluate(refined_x, estimate.mode)
    if maximum_likelihood.is_clearly_better(objective, refined, estimate):
        return refined, converged
    return estimate, converged


class NativeBoosting(Boosting):
    """A run of boosting whose trees GPBoost grows, under parameters that this package estimates between trees."""

    name = "native"

    def __init__(self, context: BoostingContext, options: TreeOptions) -> None:
        """Start a run at round 0, and create GPBoost's model and booster with the starting parameters.

        GPBoost is told not to estimate those parameters, since this package does so between trees.
        """
        super().__init__(context, options)
        task = context.task
        self._booster_rate = 0.0  # The learning rate that GPBoost was last given.
        self._sigma_inflation = 1.0  # The factor by which GPBoost's sigma exceeds the estimate.
        params = {
            **options.params,
            "verbose": -1,
            "num_threads": 1,
            "feature_pre_filter": False,
            "force_col_wise": True,
            "train_gp_model_cov_pars": False,
            "line_search_step_length": options.line_search,
        }
        with _guarded_gpboost() as gpboost:
            self._gp_model = _new_gp_model(gpboost, task, task.data.weight)
            self._send_parameters()
            dataset = gpboost.Dataset(
                task.data.X, task.data.y, categorical_feature=list(task.categorical), free_raw_data=False, params=params
            )
            self._booster = gpboost.Booster(params=params, train_set=dataset, gp_model=self._gp_model)

    def _send_parameters(self) -> None:
        """Give GPBoost's model the current parameters, with sigma multiplied by any inflation."""
        objective = self.context.objective
        x = self.current.x.copy()
        x[objective.layout.log_spread] += np.log(self._sigma_inflation)
        _set_parameters(self._gp_model, objective, x, self.current.mode)

    def _update_parameters(self) -> None:
        """Update the parameters as every engine does, and pass them on to GPBoost."""
        super()._update_parameters()
        with _guarded_gpboost():
            self._send_parameters()

    def _gradient_step_rate(self) -> float:
        """Return the learning rate for GPBoost that takes the user's share of a Newton step.

        GPBoost's step is the gradient itself, so the rate is divided by the mean curvature under GPBoost's sigma. A
        line search finds the scale by itself.
        """
        rate = self.options.learning_rate
        if not self.options.line_search:
            rate *= self._sigma_inflation**2 / self.working.curvature.mean()
        return rate

    def _update_booster(self) -> None:
        """Have GPBoost add a tree to its booster, and retry with a wider sigma if it fails under a GP.

        Its search for the GP's mode can break down where sigma is tiny beside the GP. The wider sigma stays for later
        rounds. It changes the trees a little, and none of this package's estimates.
        """
        while True:
            rate = self._gradient_step_rate()
            try:
                with _guarded_gpboost():
                    if rate != self._booster_rate:
                        self._booster_rate = rate
                        self._booster.reset_parameter({"learning_rate": rate})
                    self._booster.update()
                return
            except EngineError:
                if self.current.mode is None or self._sigma_inflation >= _MAX_SIGMA_INFLATION:
                    raise
            self._sigma_inflation *= _SIGMA_INFLATION_STEP
            with _guarded_gpboost():
                self._send_parameters()

    def _tree_values(self, position: int, X: Array) -> Array:
        """Return the values on the rows of X of the booster's tree at `position`, without the GP."""
        return self._booster.predict(
            X, start_iteration=position, num_iteration=1, ignore_gp_model=True, pred_latent=True
        )

    def _grow_tree(self) -> None:
        """Have GPBoost grow a tree, and add it to `current` and to `held_out_sums` unless it found no split."""
        held_out = self.context.held_out
        n_trees = self.current.n_trees
        self._update_booster()
        with _guarded_gpboost():
            if self._booster.current_iteration() == n_trees:
                return
            training_values = self._tree_values(n_trees, self.context.task.data.X)
            held_out_values = np.zeros(0) if held_out is None else self._tree_values(n_trees, held_out.X)
        if not np.isfinite(training_values).all():
            raise EngineError("GPBoost failed: a tree's values are not finite.")
        # GPBoost's first tree holds the intercept too, which `x` has already.
        intercept = self.context.initial_x[INTERCEPT] if n_trees == 0 else 0.0
        tree_sums = self.current.tree_sums + training_values - intercept
        self.current = replace(self.current, n_trees=n_trees + 1, tree_sums=tree_sums)
        self.held_out_sums = self.held_out_sums + held_out_values - intercept

    def _final_estimate(self, objective: Objective, start: Point) -> tuple[Point, bool]:
        """Return the estimate of the parameters that GPBoost has had a chance to refine, and whether it converged."""
        return refined_estimate(self.context.task, objective, start)

    def trees_as_text(self, n_trees: int, factor: float) -> str:
        """Return the first `n_trees` of GPBoost's trees, times `factor`, in LightGBM's text format."""
        with _guarded_gpboost():
            text = json.loads(self._booster.model_to_string())["booster_str"]
        return multiplied_trees(text, [factor] * n_trees)

    def to_fit(self, state: Round, objective: Objective, point: Point, converged: bool) -> Fit:
        """Return a round as a `Fit`, whose intercept leaves out the part that GPBoost's first tree holds."""
        fit = super().to_fit(state, objective, point, converged)
        if not fit.trees:
            return fit
        return replace(fit, intercept=fit.intercept - self.context.initial_x[INTERCEPT])
