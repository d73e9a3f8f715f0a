"""What the estimators share: checking inputs and options, predicting, and saving."""

import inspect
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _archive, _columns, _dates
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.distributions import LIKELIHOODS, Distribution
from zoctn_gpb.distributions.spline import place_knots
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.engines import choice
from zoctn_gpb.engines.task import Data, Fit, GPOptions, Task
from zoctn_gpb.errors import FitWarning, InputError, InputTypeError, check_choice, check_integer, listing, suggest, warn
from zoctn_gpb.gp.kernel import SMOOTHNESSES, find_cells
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.intake import Batch
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import checks, storage
from zoctn_gpb.models.design import Design
from zoctn_gpb.models.predictor import Forecast, Predictor


@dataclass(frozen=True)
class Prepared:
    """Checked inputs. `kept` is a mask of the rows whose weight is above zero, which are the task's."""

    schema: Schema
    geometry: Geometry
    task: Task
    kept: Array

    def within_reach(self) -> bool:
        """Whether GPBoost would fit this in reasonable time."""
        data = self.task.data
        return choice.within_reach(len(data.y), 0 if data.points is None else len(find_cells(data.points)[0]))


def _is_one_column(values: Any, n: int) -> bool:
    """Whether `values` is a number for each of `n` rows, and so cannot be coordinates."""
    if values is None or not hasattr(values, "__len__") or len(values) != n:
        return False
    if isinstance(values, list | tuple):
        return all(isinstance(value, numbers.Real) for value in values)
    return np.shape(values)[1:] in ((), (1,))


class Estimator(RegressorMixin, BaseEstimator):
    likelihood: str
    gp: str | None
    engine: str
    smoothness: float | str
    n_neighbors: int
    kernel_params: Mapping[str, float] | None
    projection: str | None
    coord_columns: Any
    scale: str
    scale_features: Any
    interior: str
    weight_type: str
    n_jobs: int | None
    random_state: Any

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(cls.__init__).parameters.values()):
            cls._check_names(options)
        return super().__new__(cls)

    @classmethod
    def _check_names(cls, options: Mapping[str, Any]) -> None:
        known = cls._get_param_names()
        for name in options:
            if name not in known:
                more = " LightGBM's other parameters go in tree_params." * ("tree_params" in known)
                raise InputTypeError(f"{cls.__name__} has no option {name!r}. {suggest(name, known)}{more}")

    def set_params(self, **params: Any) -> Self:
        self._check_names(params)
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_predictor")

    # Fitting.

    def _check_options(self) -> None:
        """All that can be checked without data."""
        check_choice("likelihood", self.likelihood, LIKELIHOODS)
        check_choice("gp", self.gp, ("auto", None, "spatial", "spatiotemporal"))
        check_choice("engine", self.engine, ("auto", "native", "custom"))
        check_choice("smoothness", self.smoothness, (*SMOOTHNESSES, "auto"))
        check_choice("projection", self.projection, (None, "km"))
        check_choice("scale", self.scale, ("constant", "covariates"))
        check_choice("interior", self.interior, ("affine", "spline"))
        check_choice("weight_type", self.weight_type, ("auto", "amounts", "counts"))
        check_integer("n_neighbors", self.n_neighbors, 1, 1000)
        check_integer("n_jobs", self.n_jobs, -1024, 1024, optional=True)
        if not isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            check_integer("random_state", self.random_state, 0, optional=True)
        checks.kernel_params(self.kernel_params)
        if self.interior == "spline" and self.likelihood != "zoctn":
            raise InputError(f"interior='spline' needs likelihood='zoctn', not {self.likelihood!r}.")
        if self.scale == "covariates" and self.likelihood not in ("zoctn", "tobit"):
            raise InputError(
                f"scale='covariates' needs a sigma: likelihood 'zoctn' or 'tobit', not {self.likelihood!r}."
            )
        if self.scale_features is not None and (self.scale != "covariates" or not len(self.scale_features)):
            raise InputError("scale_features needs scale='covariates', and at least one feature.")
        if self.gp not in ("auto", None):
            checks.gp_is_sound(LIKELIHOODS[self.likelihood])

    def _training_coordinates(self, X: Any, coords: Any, schema: Schema) -> tuple[pd.DataFrame | None, tuple[int, ...]]:
        """The coordinates as a table, and their positions among the features if they come from there."""
        if self.coord_columns is None:
            return coordinate_table(coords, X), ()
        if coords is not None:
            raise InputError("coord_columns is set, so the coordinates come from X. Do not pass coords as well.")
        positions = [schema.position(name, "coord_columns") for name in checks.names(self.coord_columns)]
        return coordinate_table(table(X).iloc[:, positions], X), tuple(positions)

    def _prepare(self, X: Any, y: Any, coords: Any, sample_weight: Any, time: Any = None) -> Prepared:
        self._check_options()
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        n = len(table(X))
        _columns.check_aligned(X=X, y=y, sample_weight=sample_weight, time=time)
        weight = np.ones(n) if sample_weight is None else _columns.amounts(sample_weight, "sample_weight")
        kept, likelihood = weight > 0, LIKELIHOODS[self.likelihood]
        shares = target.unsqueezed(_columns.shares(y)[kept])
        target.enough(shares)
        schema, matrix = Schema.learn(X, None if kept.all() else kept)
        frame, in_features = self._training_coordinates(X, coords, schema)
        frame = None if frame is None else frame[kept]
        geometry, points, when = Geometry.learn(frame, self.gp, self.projection, in_features)
        if time is not None:
            column = _dates.as_dates(series(time, "time"))
            when = _columns.complete(column, _columns.times(column, "time"), "time")[kept]
        if points is not None:
            checks.gp_is_sound(likelihood)
        if self.interior == "spline":
            likelihood = SplineLikelihood(place_knots(shares))
        fixed = checks.fixed_kernel(self.kernel_params, geometry.kind)
        smoothnesses = SMOOTHNESSES if self.smoothness == "auto" else (float(self.smoothness),)
        amounts = checks.are_amounts(weight[kept], self.weight_type)
        scaled = schema.names if self.scale_features is None else checks.names(self.scale_features)
        task = Task(
            Data(matrix, shares, weight[kept], points, when),
            likelihood,
            GPOptions(self.n_neighbors, smoothnesses, fixed),
            checks.seed(self.random_state),
            schema.categorical,
            tuple(sorted({schema.position(name, "scale_features") for name in scaled if self.scale == "covariates"})),
            amounts,
        )
        target.point_out(shares, likelihood)
        return Prepared(schema, geometry, task, kept)

    def _finish(self, prepared: Prepared, fit: Fit, record: dict[str, Any], design: Design | None = None) -> Self:
        knots = getattr(prepared.task.likelihood, "knots", None)
        record = {"n_rows": len(prepared.task.data.y), **record}
        self._adopt(Predictor(prepared.schema, prepared.geometry, self.likelihood, knots, fit, design), record)
        for reason in dict.fromkeys(fit.run_off.values()):
            names = listing((name for name, own in fit.run_off.items() if own == reason), 6)
            warn(f"The estimate of {names} ran off, and has no standard error: {reason}.", FitWarning)
        if not fit.converged:
            warn(
                "The fit has not converged, so its parameters are not to be trusted. Look for features that "
                "separate the zeros or ones from the rest, or try a simpler model.",
                FitWarning,
            )
        return self

    def _adopt(self, predictor: Predictor, record: dict[str, Any]) -> None:
        """Become a fitted model, after a fit or on loading."""
        fit, schema = predictor.fit, predictor.schema
        self._predictor, self._record = predictor, record
        self.engine_, self.gp_ = fit.engine, predictor.geometry.kind
        self.likelihood_params_ = dict(fit.parameters)
        self.gp_params_ = {} if fit.posterior is None else fit.posterior.kernel.params()
        self.log_likelihood_, self.converged_ = fit.log_likelihood, fit.converged and not fit.run_off
        self.n_features_in_ = len(schema.names)
        self.__dict__.pop("feature_names_in_", None)
        if schema.named:
            self.feature_names_in_ = np.array(schema.names, dtype=object)

    # Prediction.

    def _read(self, X: Any, coords: Any) -> Batch:
        check_is_fitted(self)
        return self._predictor.intake.read(X, coords, owner=type(self).__name__)

    def _forecast(self, X: Any, coords: Any) -> Forecast:
        batch = self._read(X, coords)
        with limit_threads(self.n_jobs):
            return self._predictor.forecast(batch)

    def predict(self, X: Any, coords: Any = None) -> Array:
        """E[Y] for each row. Columns match by name, and a batch that looks unlike the training data warns."""
        with limit_threads(self.n_jobs):
            return self.predict_distribution(X, coords).mean()

    def predict_distribution(self, X: Any, coords: Any = None) -> Distribution:
        """Each row's predictive distribution, which includes the GP's variance."""
        return self._forecast(X, coords).distribution()

    def predict_conditional(self, X: Any, coords: Any = None) -> tuple[Distribution, Array]:
        """The distributions with the GP held at its posterior mean, and the GP's posterior variance."""
        forecast = self._forecast(X, coords)
        variance = np.zeros(len(forecast.fixed)) if forecast.gp_variance is None else forecast.gp_variance
        return forecast.conditional(), variance

    def predict_gp(self, coords: Any) -> pd.DataFrame:
        """The GP's posterior `mean` and `sd` on the latent scale, at any coordinates."""
        check_is_fitted(self)
        posterior = self._predictor.fit.posterior
        rows = np.empty((len(coords[0] if isinstance(coords, tuple) else coords), 0))
        frame = coordinate_table(coords, coords if isinstance(coords, pd.DataFrame) else rows)
        points = self._predictor.geometry.points(frame)
        if posterior is None or frame is None or points is None:
            raise InputError("The model has no GP. Fit it with coords.")
        cells, cell = find_cells(points)
        with limit_threads(self.n_jobs):
            mean, variance = posterior.predict(cells)
        return pd.DataFrame({"mean": mean[cell], "sd": np.sqrt(variance[cell])}, index=frame.index)

    def score(self, X: Any, y: Any, coords: Any = None, sample_weight: Any = None) -> float:
        """R squared of the predicted mean. One column in the third place is the weights, as in scikit-learn."""
        if _is_one_column(coords, len(table(X))):
            if sample_weight is not None:
                raise InputError("coords must have the columns (x, y) or (time, x, y), but is one column.")
            coords, sample_weight = None, coords
        _columns.check_aligned(X=X, y=y, sample_weight=sample_weight)
        column = series(y, "y")
        observed = _columns.complete(column, _columns.numbers(column, "y"), "y")
        weight = None if sample_weight is None else _columns.amounts(sample_weight, "sample_weight")
        return float(r2_score(observed, self.predict(X, coords), sample_weight=weight))

    # Keeping and showing.

    def _to_bytes(self) -> bytes:
        check_is_fitted(self)
        options = self.get_params()
        if not isinstance(self.random_state, int | np.integer):
            options["random_state"] = None
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__))
        options = {name: value for name, value in options.items() if name in ours._get_param_names()}  # type: ignore[attr-defined]
        return storage.encode(ours.__name__, options, self._predictor, self._record)

    def save(self, path: PathArg) -> None:
        """Write the model to one file, atomically. `zoctn_gpb.load` reads it."""
        _archive.write(path, self._to_bytes())

    def _facts(self) -> dict[str, str]:
        """A few lines that describe the fitted model."""

        def listed(values: dict[str, float]) -> str:
            return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())

        return {
            "Likelihood": f"{self._predictor.likelihood.title}: {listed(self.likelihood_params_)}".rstrip(": "),
            "Gaussian process": f"{self.gp_}: {listed(self.gp_params_)}" if self.gp_ else "none",
            "Data": f"{self._record['n_rows']:,} rows, {self.n_features_in_} features",
            "Engine": self.engine_,
            "Converged": "yes" if self.converged_ else "NO",
        }

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return dict(super()._repr_mimebundle_(**options))
        facts = pd.DataFrame({type(self).__name__: self._facts()})
        with pd.option_context("display.max_colwidth", None):
            return {"text/plain": repr(self), "text/html": facts.to_html()}


def require_ours(model: Any, *, distribution: bool = False) -> None:
    """Refuse anything but a fitted estimator of this package, and if asked one without a predictive distribution."""
    if not isinstance(model, Estimator):
        raise InputError(
            f"Pass a fitted ZOCTNGPBoost, FractionalBoost or FractionalLinear, not {type(model).__name__}."
        )
    check_is_fitted(model)
    if distribution and not model._predictor.likelihood.is_density:
        raise InputError("A quasi-likelihood models the mean alone, and has no distribution. Use another likelihood.")
