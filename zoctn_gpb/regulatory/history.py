"""Read a history of defaults, and forecast each loan by a fit that has not seen it."""

from collections.abc import Sequence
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
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import InputError, collect_warnings, warn
from zoctn_gpb.inputs.dates import read_times
from zoctn_gpb.inputs.encoder import Batch, with_time
from zoctn_gpb.inputs.groups import read_groups
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.workouts import months
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.contract import FittedModel

_N_FOLDS = 5
_MAX_PLAUSIBLE_LGD = 3  # A higher one is pointed out.
# A number outside this range is not taken for a calendar year.
EARLIEST_YEAR = 1900
LATEST_YEAR = 2200


def steady_forecast(fitted: FittedModel, batch: Batch, time_varying: tuple[int, ...]) -> Array:
    """Return each loan's mean LGD as of the last training period, with the `time_varying` features at typical values.

    Pools are cut by this forecast, so that a loan's pool is the same in any year.
    """
    return fitted.forecast(fitted.encoder.at_last_period(batch, time_varying)).distribution().mean()


@dataclass(frozen=True)
class HistoryColumns:
    """The names of the history's columns, as the arguments of `calibrate` give them."""

    target: str
    time: str
    workout: str | None
    exposure: str | None
    coords: Sequence[str] | None
    sample_weight: str | None
    groups: str | None


def _column(frame: pd.DataFrame, name: str | None, role: str) -> Any:
    """Return the column `name`, or None without a name. If the frame lacks it, the error calls it by its `role`."""
    return None if name is None else _columns.require(frame, name, role)


def point_out_absurd(lgd: Array, column: pd.Series, what: str) -> None:
    """Warn of the rows of `column` whose `lgd` is many times the balance."""
    is_absurd = lgd > _MAX_PLAUSIBLE_LGD
    if is_absurd.any():
        warn(
            f"{what} is above {_MAX_PLAUSIBLE_LGD} in {_columns.rows(column, is_absurd)}. Losses are not capped, so "
            f"that adds {100 * np.sum(lgd[is_absurd] - 1) / len(lgd):.1f} points to its mean. Check the balances and "
            "the costs."
        )


def _read_lgd(frame: pd.DataFrame, target: str, *, allow_open: bool) -> Array:
    """Return the realised LGD floored at 0. It is NaN for open workouts, which are refused without `allow_open`."""
    what = f"The target {target!r}"
    column = _column(frame, target, "target")
    lgd = np.maximum(_columns.numbers(column, what), 0)
    is_open = np.isnan(lgd)
    _columns.complete(column, np.where(is_open, 0, lgd), what)  # This refuses infinite losses.
    if remedy := _columns.wrong_scale_advice(lgd):
        raise InputError(f"{what} is far above 1 for many loans. {remedy}")
    if is_open.all():
        raise InputError("No workout in the history has ended.")
    if is_open.any() and not allow_open:
        raise InputError(
            f"{what} is missing in {_columns.rows(column, is_open)}. To complete open workouts, "
            "give the forecasts of a RecoveryModel as completed=. Or else the model must be fitted with workout= (or "
            "--resolved), and the history must have each loan's months."
        )
    point_out_absurd(lgd, column, what)
    return lgd


def _read_times(model: Estimator, frame: pd.DataFrame, name: str) -> tuple[pd.Series, Array]:
    """Return each default's time as the model takes it, which is its period's start, and its calendar year."""
    time, decimal_years = read_times(_column(frame, name, "time"), f"The time {name!r}", starts_workouts=True)
    year = np.floor(decimal_years)
    if not EARLIEST_YEAR < year.min() <= year.max() < LATEST_YEAR:
        raise InputError(f"The time {name!r} must hold dates or calendar years.")
    file_columns = model.file_columns_
    return period_starts(time, file_columns.freq if file_columns else None), year.astype(int)


def _read_coords(model: Estimator, frame: pd.DataFrame, names: Sequence[str] | None, time: pd.Series) -> Any:
    """Return the coordinates that the model's GP takes, or None without a GP. `names` defaults to those of training."""
    geometry = model.fitted_.encoder.geometry
    if not geometry.kind:
        return None
    names = names or (model.file_columns_.coords if model.file_columns_ else geometry.names[-2:])
    if len(names) < 2:
        raise InputError("The model has a GP. Name the columns of its two coordinates as coords=.")
    places = pd.concat([_columns.require(frame, name, "coordinate") for name in names[-2:]], axis=1)
    if geometry.kind == "spatiotemporal":
        return with_time(places, period_starts(time, geometry.freq).rename("time"))
    return places


def loan_counts(model: Estimator, frame: pd.DataFrame, sample_weight: str | None) -> Array:
    """Return the number of equal loans that each row stands for: its weight, if the model takes weights as counts."""
    if sample_weight is None:
        return np.ones(len(frame))
    weight = _columns.amounts(_column(frame, sample_weight, "sample_weight"), "sample_weight")
    are_amounts = option_checks.are_amounts(weight[weight > 0], getattr(model, "weight_type", "auto"))
    return np.ones(len(frame)) if are_amounts else weight


def _random_folds(frame: pd.DataFrame, group: Array | None, seed: int) -> Array:
    """Return a random fold for each row. The rows of a `group` stay together, or else those of one `loan_id`."""
    if group is None:
        group = pd.factorize(frame["loan_id"])[0] if "loan_id" in frame else np.arange(len(frame))
    return holdout.random_folds_of_loans(group, _N_FOLDS, seed)


@dataclass(frozen=True)
class History:
    """The defaults that a model is calibrated on. Every array has the shape (loans,).

    Attributes
    ----------
    loans : Loans
        The defaults as the model is fitted on them, with losses capped at 1.
    lgd : ndarray
        Realised LGD, which is floored at 0 (EBA/GL/2017/16, 160), not capped, and NaN while the workout is open.
    year, exposure : ndarray
        The calendar year of default, and the exposure, which is 1 if there is no column of it.
    count : ndarray
        The number of equal loans that the row stands for, which is above 0.
    months : ndarray or None
        The length of the workout, so far if it is open.
    fold : ndarray
        The fold in which each loan is held out.
    """

    loans: Loans
    lgd: Array
    year: Array
    exposure: Array
    count: Array
    months: Array | None
    fold: Array

    @classmethod
    def read(
        cls,
        model: Estimator,
        frame: pd.DataFrame,
        names: HistoryColumns,
        count: Array,
        seed: int,
        *,
        is_completed: bool,
    ) -> "History":
        """Check a user's table of defaults, and take from it what the fitted model needs.

        `seed` draws the folds. If the history `is_completed` by other forecasts, any model may have open loans in it.
        """
        encoder = model.fitted_.encoder
        has_workouts = encoder.duration_bins is not None and names.workout is not None
        lgd = _read_lgd(frame, names.target, allow_open=has_workouts or is_completed)
        time, year = _read_times(model, frame, names.time)
        coords = _read_coords(model, frame, names.coords, time)
        X = encoder.schema.with_time_column(encoder.schema.select(frame), time)
        needs_months = has_workouts or (names.workout is not None and np.isnan(lgd).any())
        length = months(_column(frame, names.workout, "workout"), X, "workout") if needs_months else None
        exposures = _column(frame, names.exposure, "exposure")
        exposure = np.ones(len(X)) if exposures is None else _columns.amounts(exposures, "exposure")
        weight = _column(frame, names.sample_weight, "sample_weight")
        group = None if names.groups is None else read_groups(_column(frame, names.groups, "groups"))
        if group is None and model.group_correlation_ is not None:
            warn("The model was fitted with groups, and is calibrated without. Name their column as groups=.")
        loans = Loans(
            X, np.minimum(lgd, 1), coords, weight, time, workout=length if has_workouts else None, groups=group
        )
        return cls(loans, lgd, year, exposure, count, length, _random_folds(frame, group, seed))

    @property
    def is_open(self) -> Array:
        return np.isnan(self.lgd)

    @property
    def mean_excess_over_one(self) -> float:
        """Return the mean loss beyond 1 among the loans that lost everything, or 0 if none did."""
        is_total = self.lgd >= 1
        return float(np.average(self.lgd[is_total], weights=self.count[is_total]) - 1) if is_total.any() else 0.0


@dataclass(frozen=True)
class Forecasts:
    """Three mean LGDs for each loan of a history. The first two allow for losses above 1.

    Attributes
    ----------
    at_default : ndarray
        The forecast on the day of default.
    completed : ndarray
        The realised LGD, or for an open loan the forecast given its months so far. It is NaN if the model has no
        workouts.
    steady : ndarray
        The `steady_forecast`, by which pools are cut.
    """

    at_default: Array
    completed: Array
    steady: Array


def _encode(model: Estimator, loans: Loans) -> Batch:
    return model.fitted_.encoder.read(loans.X, coords_for(model, loans), time=loans.time)


def _uncapped_mean(model: Estimator, batch: Batch, history: History) -> Array:
    """Return the mean forecast, plus the chance of a total loss times the history's mean excess over 1.

    A model that forecasts only means has no such chance, and adds nothing.
    """
    forecast = model.fitted_.forecast(batch).distribution()
    return forecast.mean() + (history.mean_excess_over_one * forecast.prob_one() if model.has_distribution else 0.0)


def _forecast_rows(model: Estimator, history: History, rows: Array, time_varying: tuple[int, ...]) -> Forecasts:
    """Forecast the history's loans at the positions `rows`."""
    loans = history.loans.take(rows)
    batch = _encode(model, loans)
    completed = history.lgd[rows]
    is_open = np.isnan(loans.y)
    if is_open.any() and loans.workout is not None:
        open_loans = replace(batch, open_for=loans.workout).take(is_open)
        completed[is_open] = _uncapped_mean(model, open_loans, history)
    at_default = _uncapped_mean(model, batch, history)
    return Forecasts(at_default, completed, steady_forecast(model.fitted_, batch, time_varying))


def _match_quantiles(values: Array, reference: Array) -> Array:
    """Replace each of the `values` by the quantile of `reference` at its rank, which keeps only their order."""
    return np.quantile(reference, (rankdata(values) - 0.5) / len(values), method="inverted_cdf")


def _cross_fit(model: Estimator, history: History, time_varying: tuple[int, ...], verbose: bool) -> Forecasts:
    """Forecast each fold by a copy of the model that is refitted to the other folds.

    New loans are pooled by the model itself, while each copy's forecasts have their own mean and spread. So a copy only
    puts its loans in order, and their steady forecasts are mapped onto those of the model.
    """
    loans = history.loans
    steady_of_model = steady_forecast(model.fitted_, _encode(model, loans), time_varying)
    if model.fitted_.describe().is_weighted and loans.weight is None:
        warn("The model was fitted with weights, and its copies are not. Name their column as sample_weight=.")
    can_train = ~history.is_open | (loans.workout is not None)
    at_default, completed, steady = np.empty((3, len(history.lgd)))
    with progress(_N_FOLDS, "Forecasting out of sample", "fit", verbose) as bar, collect_warnings():
        for fold in np.unique(history.fold):
            rows = np.flatnonzero(history.fold == fold)
            refitted = model.for_refitting().learn(loans.take(can_train & (history.fold != fold)))
            held_out = _forecast_rows(refitted, history, rows, time_varying)
            at_default[rows] = held_out.at_default
            completed[rows] = held_out.completed
            steady[rows] = _match_quantiles(held_out.steady, steady_of_model)
            bar.update()
    return Forecasts(at_default, completed, steady)


def forecast_history(model: Estimator, history: History, *, seen: bool, verbose: bool) -> Forecasts:
    """Forecast every loan out of sample: by cross-fitting if the model has `seen` them, or else by the model itself."""
    time_varying = model.fitted_.describe().time_varying_features
    with limit_threads(model.n_jobs):
        if seen:
            return _cross_fit(model, history, time_varying, verbose)
        return _forecast_rows(model, history, np.arange(len(history.lgd)), time_varying)
