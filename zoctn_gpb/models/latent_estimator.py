"""What the boosted and the linear estimators share: their options, and turning loans into an engine's task."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, Distribution, Likelihood
from zoctn_gpb.distributions.spline import place_knots
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.task import GPOptions, Task, TaskData
from zoctn_gpb.errors import FitWarning, InputError, check_choice, check_integer, listing, warn
from zoctn_gpb.gp.kernel import SMOOTHNESSES
from zoctn_gpb.inputs import target, time_varying
from zoctn_gpb.inputs.clock import time_column
from zoctn_gpb.inputs.dates import read_defaults
from zoctn_gpb.inputs.encoder import with_time
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import training_months
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.hurdle.model import HurdleModel
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData, with_periods, with_workouts
from zoctn_gpb.models.training.loss_sample import LossSample
from zoctn_gpb.models.workouts.hazard import with_hazard
from zoctn_gpb.models.workouts.model import WorkoutModel

HURDLE = "hurdle"


def core(fitted: FittedModel) -> LatentModel:
    """The latent model that an estimator's attributes describe."""
    if isinstance(fitted, WorkoutModel):
        return core(fitted.loss)
    if isinstance(fitted, HurdleModel):
        return fitted.lead
    assert isinstance(fitted, LatentModel)
    return fitted


class LatentEstimator(Estimator):
    takes_workouts = True
    likelihoods: ClassVar[tuple[str, ...]] = tuple(LIKELIHOODS)
    duration_is_category: ClassVar[bool] = False  # how it takes a workout's length
    likelihood: str
    gp: str | None
    engine: str
    smoothness: float | str
    n_neighbors: int
    kernel_params: Mapping[str, float] | None
    projection: str | None
    scale: str
    scale_features: Any
    interior: str
    weight_type: str
    period_effect: bool | str
    period_features: Any
    n_jobs: int | None
    random_state: Any

    @property
    def has_distribution(self) -> bool:
        return self.likelihood not in LIKELIHOODS or LIKELIHOODS[self.likelihood].is_density

    @property
    def follows_periods(self) -> bool:
        return bool(self.period_effect)

    @property
    def _likelihood(self) -> Likelihood:
        """A hurdle's parts get their own later. Until then Tobit stands in, which allows all that they do."""
        return LIKELIHOODS["tobit" if self.likelihood == HURDLE else self.likelihood]

    def check(self, loans: Loans) -> None:
        self.prepare(self.offered(loans))

    def prefers_native(self, loans: Loans) -> bool:
        n_cells = 0
        if self.gp is not None and loans.coords is not None:
            points = table(loans.coords)
            n_cells = len((points.iloc[:, -2:] if self.gp == "spatial" else points).drop_duplicates())
        return engine_choice.within_reach(len(loans.y), n_cells)

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        return self.fit_prepared(self.prepare(self.offered(loans)), prefer_native)

    def for_refitting(self) -> Self:
        copy = super().for_refitting()
        clock = self.fitted_.encoder.clock
        period_effect = self.period_effect if clock is None else clock.freq
        return copy.set_params(gp=self.gp_, coord_columns=None, period_effect=period_effect)

    def fit_prepared(self, prepared: TrainingData, prefer_native: bool) -> Self:
        raise NotImplementedError

    def cross_fit(self, prepared: TrainingData, folds: Sequence[Array]) -> CrossFit:
        """For a blend. `folds` are masks of the rows to hold out in turn."""
        raise NotImplementedError

    def signs(self, schema: Schema) -> tuple[int, ...]:
        """Each feature's monotone constraint, if the estimator has such."""
        return ()

    def check_options(self) -> None:
        """All that can be checked without data."""
        check_choice("likelihood", self.likelihood, self.likelihoods)
        check_choice("gp", self.gp, ("auto", None, "spatial", "spatiotemporal"))
        check_choice("engine", self.engine, ("auto", "native", "custom"))
        check_choice("smoothness", self.smoothness, (*SMOOTHNESSES, "auto"))
        check_choice("projection", self.projection, (None, "km"))
        check_choice("scale", self.scale, ("constant", "covariates"))
        check_choice("interior", self.interior, ("affine", "spline"))
        check_choice("weight_type", self.weight_type, ("auto", "amounts", "counts"))
        check_choice("period_effect", self.period_effect, (False, True, np.False_, np.True_, *_dates.PER_YEAR))
        if self.period_features is not None and not self.period_effect:
            raise InputError("period_features needs period_effect=True.")
        check_integer("n_neighbors", self.n_neighbors, 1, 1000)
        check_integer("n_jobs", self.n_jobs, -1024, 1024, optional=True)
        if not isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            check_integer("random_state", self.random_state, 0, optional=True)
        option_checks.kernel_params(self.kernel_params)
        if self.interior == "spline" and self.likelihood != "zoctn":
            raise InputError(f"interior='spline' needs likelihood='zoctn', not {self.likelihood!r}.")
        if self.scale == "covariates" and self.likelihood not in ("zoctn", "tobit", HURDLE):
            raise InputError(
                f"scale='covariates' needs a sigma: likelihood 'zoctn' or 'tobit', not {self.likelihood!r}."
            )
        if self.scale_features is not None and (self.scale != "covariates" or not len(self.scale_features)):
            raise InputError("scale_features needs scale='covariates', and at least one feature.")
        if self.gp not in ("auto", None):
            option_checks.gp_is_sound(self._likelihood)

    def _training_time(self, loans: Loans, schema: Schema) -> pd.Series | None:
        """Return each loan's time, from `time=` or from the time column of X."""
        if loans.time is None:
            return schema.time_in(loans.X)
        if self.time_column is not None:
            raise InputError("time_column is set, so the time comes from X. Do not pass time as well.")
        return time_column(loans.time, loans.X)

    def _training_coordinates(self, loans: Loans, schema: Schema) -> tuple[pd.DataFrame | None, tuple[int, ...]]:
        """Return the coordinates as a table, and the positions among the features of those that come from there."""
        X = loans.X
        if self.coord_columns is None:
            return coordinate_table(loans.coords, X), ()
        if loans.coords is not None:
            raise InputError("coord_columns is set, so the coordinates come from X. Do not pass coords as well.")
        names = option_checks.names(self.coord_columns)
        starts_with_time = len(names) == 3 and schema.is_time_column(names[0])
        feature_names = names[1:] if starts_with_time else names
        positions = [schema.position(name, "coord_columns") for name in feature_names]
        frame = schema.select(X).iloc[:, positions]
        if not schema.named:  # The schema calls them x0, x1 and so on, but coordinates without names are numbered.
            frame = frame.set_axis(range(len(positions)), axis=1)
        if starts_with_time:
            frame = with_time(frame, schema.time_in(X))
        return coordinate_table(frame, X), tuple(positions)

    def _training_target(self, loans: Loans) -> tuple[Array, Array]:
        """Return the weights of all loans, and the losses of only those whose weight is above 0, NaN while open."""
        if loans.y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        n_loans = len(table(loans.X))
        _columns.check_aligned(X=loans.X, y=loans.y, sample_weight=loans.weight)
        weight = np.ones(n_loans) if loans.weight is None else _columns.amounts(loans.weight, "sample_weight")
        column = series(loans.y, "y")
        if loans.workout is None and (missing := column.isna().to_numpy()).any():
            raise InputError(
                f"y is missing (NaN) in {_columns.rows(column, missing)}. If those workouts are still open, "
                "give every loan's months in default as workout=. Otherwise fill in or drop those rows."
            )
        shares = target.unsqueezed(_columns.shares(loans.y, allow_missing=True)[weight > 0])
        target.enough(shares)
        return weight, shares

    def prepare(self, loans: Loans, sample: LossSample | None = None) -> TrainingData:
        """Check the loans and turn them into an engine's task.

        With open workouts, the task has only the loans of the loss sample. A blend chooses that `sample` for all its
        parts; otherwise it is chosen here.
        """
        prepared = self.prepare_all_loans(loans)
        if loans.workout is None:
            return prepared
        if sample is None:
            data = prepared.task.data
            sample = LossSample.choose(data, training_months(loans, prepared.kept, data.y, data.time))
        return with_workouts(prepared, sample, self.duration_is_category)

    def prepare_all_loans(self, loans: Loans) -> TrainingData:
        """Check the loans and encode all of them, open ones included, without their workouts' lengths."""
        self.check_options()
        weight, shares = self._training_target(loans)
        kept = weight > 0
        losses = shares[~np.isnan(shares)]
        schema, matrix = Schema.learn(loans.X, None if kept.all() else kept, self.time_column)

        coordinates, in_features = self._training_coordinates(loans, schema)
        coordinates = None if coordinates is None else coordinates[kept]
        time = self._training_time(loans, schema)
        time = None if time is None else time[kept]
        if self.gp == "spatiotemporal":
            coordinates = with_time(coordinates, time)
        geometry, points, times = Geometry.learn(coordinates, self.gp, self.projection, in_features)
        if time is not None:
            times = _columns.complete(time, _columns.times(read_defaults(time), "time"), "time")

        likelihood = self._likelihood
        if points is not None:
            option_checks.gp_is_sound(likelihood)
        if self.interior == "spline":
            likelihood = SplineLikelihood(place_knots(losses))
        target.warn_of_a_heap(losses, likelihood)
        smoothnesses = SMOOTHNESSES if self.smoothness == "auto" else (float(self.smoothness),)
        signs = self.signs(schema)
        task = Task(
            TaskData(matrix, shares, weight[kept], points, times),
            likelihood,
            GPOptions(self.n_neighbors, smoothnesses, option_checks.fixed_kernel(self.kernel_params, geometry.kind)),
            option_checks.seed(self.random_state),
            schema.categorical,
            self._scale_columns(schema, signs),
            option_checks.are_amounts(weight[kept], self.weight_type),
        )
        prepared = TrainingData(schema, geometry, task, kept, matrix, bool(np.ptp(weight)), signs)
        if self.period_effect:
            freq = self.period_effect if isinstance(self.period_effect, str) else None
            named = None if self.period_features is None else option_checks.names(self.period_features)
            return with_periods(prepared, geometry.time_in(coordinates) if time is None else time, freq, named)
        if times is None:
            return prepared
        return replace(
            prepared,
            time_varying_features=time_varying.between_periods(schema, matrix, np.floor(times), time_varying.NOTABLY),
        )

    def _scale_columns(self, schema: Schema, signs: tuple[int, ...]) -> tuple[int, ...]:
        """A sigma that moved with a constrained feature could turn E[Y] the other way."""
        if self.scale != "covariates":
            return ()
        names = schema.names if self.scale_features is None else option_checks.names(self.scale_features)
        wanted = sorted({schema.position(name, "scale_features") for name in names})
        constrained = [j for j in wanted if signs and signs[j]]
        if constrained and (self.scale_features is not None or constrained == wanted):
            both = listing(schema.names[j] for j in constrained)
            raise InputError(f"Sigma cannot depend on {both}: E[Y] would not stay monotone. Change scale_features.")
        return tuple(j for j in wanted if j not in constrained)

    def _finish(self, prepared: TrainingData, model: FittedModel) -> Self:
        with limit_threads(self.n_jobs):
            self.adopt(with_hazard(prepared, model)).remember_forecasts(prepared)
        target.warn_of_an_empty_boundary(prepared.task.data.y, prepared.task.likelihood)
        diverged = core(model).fit.diverged
        for reason in dict.fromkeys(diverged.values()):
            names = listing((name for name, cause in diverged.items() if cause == reason), 6)
            warn(f"The estimate of {names} ran off, and has no standard error: {reason}.", FitWarning)
        if not all(part.fit.converged for part in (model.parts if isinstance(model, HurdleModel) else [core(model)])):
            warn(
                "The fit has not converged, so its parameters are not to be trusted. Look for features that "
                "separate the zeros or ones from the rest, or try a simpler model.",
                FitWarning,
            )
        return self

    def adopt(self, fitted: FittedModel) -> Self:
        model = core(fitted)
        self.engine_, self.gp_ = model.fit.engine, model.geometry.kind
        self.likelihood_params_, self.gp_params_ = dict(model.fit.parameters), model.kernel_params
        self.log_likelihood_, self.converged_ = model.fit.log_likelihood, fitted.describe().converged
        return super().adopt(fitted)

    def predict_conditional(self, X: Any, coords: Any = None, *, time: Any = None) -> tuple[Distribution, Array]:
        """The distributions with the GP and any period effect held at their means, and the variance of those."""
        forecast = self.forecast(X, coords, time=time)
        if not isinstance(forecast, LatentForecast):
            raise InputError("A hurdle, or a model of workouts, has no single latent mean. Use predict_distribution.")
        return forecast.conditional(), forecast.variance
