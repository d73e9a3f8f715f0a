"""What the boosted and the linear estimators share: their options, and turning loans into an engine's task."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _columns, _dates
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import table
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, Distribution
from zoctn_gpb.distributions.spline import place_knots
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.engines import choice
from zoctn_gpb.engines.task import Data, Fit, GPOptions, Task
from zoctn_gpb.errors import FitWarning, InputError, check_choice, check_integer, listing, warn
from zoctn_gpb.gp.kernel import SMOOTHNESSES, find_cells
from zoctn_gpb.inputs import national, target
from zoctn_gpb.inputs.clock import Clock, time_column
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.intake import with_time
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.design import Design
from zoctn_gpb.models.latent import LatentModel
from zoctn_gpb.models.latent_forecast import GPForecast, LatentForecast
from zoctn_gpb.models.period_effect import PeriodEffect, Series
from zoctn_gpb.models.records import BoostRecord, LinearRecord

_FEW_PERIODS = 4


@dataclass(frozen=True)
class Prepared:
    """Checked inputs. `kept` is a mask of the rows whose weight is above zero, which are the task's."""

    schema: Schema
    geometry: Geometry
    task: Task
    kept: Array
    clock: Clock | None = None  # with a period effect
    series: Series | None = None
    national: tuple[int, ...] = ()  # without one: the features that move notably between periods

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.task.data.weight)) or not self.kept.all()

    def within_reach(self) -> bool:
        """Whether GPBoost would fit this in reasonable time."""
        data = self.task.data
        return choice.within_reach(len(data.y), 0 if data.points is None else len(find_cells(data.points)[0]))


class LatentEstimator(Estimator):
    fitted_: LatentModel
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

    def offered(self, loans: Loans) -> Loans:
        """What it takes of the loans that a backtest offers."""
        return loans if self.coord_columns is None else replace(loans, coords=None)

    def check(self, loans: Loans) -> None:
        self.prepare(self.offered(loans))

    def prefers_native(self, loans: Loans) -> bool:
        n_cells = 0
        if self.gp is not None and loans.coords is not None:
            points = table(loans.coords)
            n_cells = len((points.iloc[:, -2:] if self.gp == "spatial" else points).drop_duplicates())
        return choice.within_reach(len(loans.y), n_cells)

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        return self.fit_prepared(self.prepare(self.offered(loans)), prefer_native)

    def for_refitting(self) -> Self:
        return super().for_refitting().set_params(gp=self.gp_, coord_columns=None)

    def fit_prepared(self, prepared: Prepared, prefer_native: bool) -> Self:
        raise NotImplementedError

    def check_options(self) -> None:
        """All that can be checked without data."""
        check_choice("likelihood", self.likelihood, LIKELIHOODS)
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

    def prepare(self, loans: Loans) -> Prepared:
        self.check_options()
        X, y, coords, sample_weight, time = loans.X, loans.y, loans.coords, loans.weight, loans.time
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        n = len(table(X))
        _columns.check_aligned(X=X, y=y, sample_weight=sample_weight)
        weight = np.ones(n) if sample_weight is None else _columns.amounts(sample_weight, "sample_weight")
        kept, likelihood = weight > 0, LIKELIHOODS[self.likelihood]
        shares = target.unsqueezed(_columns.shares(y)[kept])
        target.enough(shares)
        schema, matrix = Schema.learn(X, None if kept.all() else kept)
        frame, in_features = self._training_coordinates(X, coords, schema)
        column = None if time is None else time_column(time, X)[kept]
        frame = None if frame is None else frame[kept]
        if self.gp == "spatiotemporal":
            frame = with_time(frame, column)
        geometry, points, when = Geometry.learn(frame, self.gp, self.projection, in_features)
        if column is not None:
            when = _columns.complete(column, _columns.times(_dates.as_dates(column), "time"), "time")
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
        prepared = Prepared(schema, geometry, task, kept)
        if self.period_effect:
            return self._with_periods(prepared, geometry.time_in(frame) if column is None else column)
        if when is None:
            return prepared
        return replace(prepared, national=national.between_periods(schema, matrix, np.floor(when), national.NOTABLY))

    def _with_periods(self, prepared: Prepared, time: pd.Series | None) -> Prepared:
        if time is None:
            raise InputError("period_effect needs each loan's time: as the first of three coords, or as time=.")
        task, clock = (
            prepared.task,
            Clock.learn(time, self.period_effect if isinstance(self.period_effect, str) else None),
        )
        period, named = clock.read(time), None if self.period_features is None else checks.names(self.period_features)
        if (count := len(np.unique(period))) < _FEW_PERIODS:
            warn(f"With only {count} period(s), the uncertainty of the next is mostly our prior assumption.")
        found = Series.learn(prepared.schema, task.data.X, period, named)
        data = replace(task.data, X=found.hidden_in(task.data.X), period=period, series=found.of(task.data.X))
        scaled = tuple(j for j in task.scale_columns if j not in found.features)
        task = replace(task, data=data, scale_columns=scaled, series_signs=(0,) * len(found.features))
        return replace(prepared, task=task, clock=clock, series=found)

    def _finish(
        self, prepared: Prepared, fit: Fit, record: BoostRecord | LinearRecord, design: Design | None = None
    ) -> Self:
        knots, varies = getattr(prepared.task.likelihood, "knots", None), self.scale == "covariates"
        periods = None
        if prepared.clock is not None and prepared.series is not None and fit.periods is not None:
            periods = PeriodEffect(prepared.clock, prepared.series, fit.periods)
        record = replace(record, is_weighted=prepared.is_weighted)
        inputs = prepared.schema, prepared.geometry
        self.adopt(
            LatentModel(*inputs, self.likelihood, knots, fit, record, design, varies, periods, prepared.national)
        )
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

    def adopt(self, fitted: FittedModel) -> Self:
        assert isinstance(fitted, LatentModel)
        fit = fitted.fit
        self.engine_, self.gp_ = fit.engine, fitted.geometry.kind
        self.likelihood_params_, self.gp_params_ = dict(fit.parameters), fitted.kernel_params
        self.log_likelihood_, self.converged_ = fit.log_likelihood, fit.converged and not fit.run_off
        return super().adopt(fitted)

    def predict_conditional(self, X: Any, coords: Any = None, *, time: Any = None) -> tuple[Distribution, Array]:
        """The distributions with the GP and any period effect held at their means, and the variance of those."""
        forecast = self.forecast(X, coords, time=time)
        assert isinstance(forecast, LatentForecast)
        return forecast.conditional(), forecast.variance

    def predict_gp(self, coords: Any) -> pd.DataFrame:
        """The GP's posterior `mean` and `sd` on the latent scale, at any coordinates."""
        check_is_fitted(self)
        posterior = self.fitted_.fit.posterior
        rows = np.empty((len(coords[0] if isinstance(coords, tuple) else coords), 0))
        frame = coordinate_table(coords, coords if isinstance(coords, pd.DataFrame) else rows)
        points = self.fitted_.geometry.points(frame)
        if posterior is None or frame is None or points is None:
            raise InputError("The model has no GP. Fit it with coords.")
        with limit_threads(self.n_jobs):
            found = GPForecast.at(posterior, points)
        return pd.DataFrame({"mean": found.mean, "sd": np.sqrt(found.variance)}, index=frame.index)
