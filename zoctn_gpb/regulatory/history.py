"""A history of defaults, and a model's forecasts of it from fits that have not seen the loan."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.backtesting.windows import period_starts
from zoctn_gpb.errors import InputError, collect_warnings, warn
from zoctn_gpb.inputs.dates import read_defaults
from zoctn_gpb.inputs.encoder import Batch, with_time
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.workouts import months
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.contract import FittedModel

_FOLDS = 5
_YEARS = (1900, 2200)


def moving_with_time(fitted: FittedModel) -> tuple[int, ...]:
    about = fitted.describe()
    return about.time_varying_features if about.periods is None else tuple(about.periods.series.features)


def steady_forecast(fitted: FittedModel, batch: Batch, held: tuple[int, ...]) -> Array:
    """As of the last training period, with the `held` features as usual. So a loan's pool is the same in any year."""
    encoder, matrix, points, period = fitted.encoder, batch.matrix.copy(), batch.points, batch.period
    for j in held:
        column = encoder.schema.columns[j]
        matrix[:, j] = np.argmax(column.counts) if column.is_categorical else np.mean(column.quantiles)
    if points is not None and encoder.cells is not None and points.shape[1] == 3:
        points = np.column_stack([np.full(len(points), encoder.cells[:, 0].max()), points[:, 1:]])
    if encoder.clock is not None:
        period = np.full(len(matrix), encoder.clock.last)
    return fitted.forecast(Batch(matrix, points, period)).distribution().mean()


@dataclass(frozen=True)
class History:
    """`lgd` is floored at 0 (EBA/GL/2017/16, 160), not capped, and NaN while open. `loans` are for fitting."""

    loans: Loans
    lgd: Array
    year: Array
    exposure: Array
    fold: Array

    @classmethod
    def read(cls, model: Estimator, frame: pd.DataFrame, roles: dict[str, Any], seed: int) -> "History":
        def column(role: str) -> Any:
            return None if roles[role] is None else _columns.require(frame, roles[role], role)

        encoder, stored, what = model.fitted_.encoder, model.file_columns_, f"The target {roles['target']!r}"
        lgd = np.maximum(_columns.numbers(column("target"), what), 0)
        _columns.complete(column("target"), np.where(np.isnan(lgd), 0, lgd), what)
        if remedy := _columns.other_scale(lgd):
            raise InputError(f"{what} is far above 1 for many loans. {remedy}")
        if np.isnan(lgd).all():
            raise InputError("No workout in the history has ended.")
        if np.isnan(lgd).any() and (encoder.duration_bins is None or roles["workout"] is None):
            raise InputError(
                f"{what} is missing in {_columns.rows(column('target'), np.isnan(lgd))}. To complete open workouts, "
                "the model must be fitted with workout= (or --resolved), and the history must have each loan's months."
            )
        time = read_defaults(column("time"), starts_workouts=True)
        year = np.floor(_columns.complete(time, _columns.times(time, "time"), f"The time {roles['time']!r}"))
        if not _YEARS[0] < year.min() <= year.max() < _YEARS[1]:
            raise InputError(f"The time {roles['time']!r} must hold dates or calendar years.")
        time, places = period_starts(time, stored.freq if stored else None), None
        if encoder.geometry.kind:
            names = roles["coords"] or (stored.coords if stored else encoder.geometry.names[-2:])
            if len(names) < 2:
                raise InputError("The model has a GP. Name the columns of its two coordinates as coords=.")
            places = pd.concat([_columns.require(frame, name, "coordinate") for name in names[-2:]], axis=1)
        if encoder.geometry.kind == "spatiotemporal":
            places = with_time(places, period_starts(time, encoder.geometry.freq).rename("time"))
        X = encoder.schema.with_time_column(encoder.schema.select(frame), time)
        workout = (
            None
            if encoder.duration_bins is None or roles["workout"] is None
            else months(column("workout"), X, "workout")
        )
        exposure = np.ones(len(X)) if roles["exposure"] is None else _columns.amounts(column("exposure"), "exposure")
        loan = (
            pd.factorize(frame["loan_id"])[0] if "loan_id" in frame else np.arange(len(X))
        )  # its defaults stay together
        fold = np.random.default_rng(seed).permutation(len(X))[loan] % _FOLDS
        loans = Loans(X, np.minimum(lgd, 1), places, column("sample_weight"), time, workout=workout)
        return cls(loans, lgd, year.astype(int), exposure, fold)

    @property
    def excess(self) -> float:
        """The mean loss beyond 1, among the loans that lost everything."""
        total = self.lgd[self.lgd >= 1]
        return float(total.mean() - 1) if len(total) else 0.0


@dataclass(frozen=True)
class Forecasts:
    """For each loan. The first two allow for losses above 1."""

    at_default: Array
    completed: Array  # the realised LGD, or for an open loan the forecast given its months so far
    steady: Array  # by which pools are cut


def _of_rows(model: Estimator, history: History, rows: Array, held: tuple[int, ...]) -> Array:
    fitted, loans = model.fitted_, history.loans.take(rows)
    batch = fitted.encoder.read(loans.X, coords_for(model, loans), time=loans.time)

    def uncapped(some: Batch) -> Array:
        forecast = fitted.forecast(some).distribution()
        return forecast.mean() + (history.excess * forecast.prob_one() if model.has_distribution else 0.0)

    completed, is_open = history.lgd[rows], np.isnan(loans.y)
    if is_open.any():
        completed[is_open] = uncapped(replace(batch, open_for=loans.workout).take(is_open))
    return np.array([uncapped(batch), completed, steady_forecast(fitted, batch, held)])


def _on_the_scale_of(wanted: Array, steady: Array) -> Array:
    """A copy's order of its loans, in the model's own forecasts.

    New loans are pooled by the model itself, and each copy has a level and a spread of its own.
    """
    return np.quantile(wanted, (rankdata(steady) - 0.5) / len(steady), method="inverted_cdf")


def forecasts(model: Estimator, history: History, seen: bool, verbose: bool) -> Forecasts:
    held, loans, n = moving_with_time(model.fitted_), history.loans, len(history.lgd)
    with limit_threads(model.n_jobs):
        if not seen:
            return Forecasts(*_of_rows(model, history, np.arange(n), held))
        batch = model.fitted_.encoder.read(loans.X, coords_for(model, loans), time=loans.time)
        own_steady = steady_forecast(model.fitted_, batch, held)
        if model.fitted_.describe().is_weighted and loans.weight is None:
            warn("The model was fitted with weights, and its copies are not. Name their column as sample_weight=.")
        found = np.empty((3, n))
        with progress(_FOLDS, "Forecasting out of sample", "fit", verbose) as bar, collect_warnings():
            for fold in np.unique(history.fold):
                rows = np.flatnonzero(history.fold == fold)
                copy = model.for_refitting().learn(loans.take(history.fold != fold))
                at_default, completed, steady = _of_rows(copy, history, rows, held)
                found[:, rows] = at_default, completed, _on_the_scale_of(own_steady, steady)
                bar.update()
    return Forecasts(*found)
