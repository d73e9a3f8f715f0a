"""Hindcasts: forecasts of past periods that are made only for their errors, which size a portfolio's shock."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads, progress, thread_map, threads
from zoctn_gpb._tables import series
from zoctn_gpb.backtesting.book import MIN_LOANS_TO_HINDCAST, Book
from zoctn_gpb.backtesting.folds import FitJob, earlier_errors
from zoctn_gpb.backtesting.plan import warm_up_periods
from zoctn_gpb.backtesting.records import Fold, Manifest
from zoctn_gpb.backtesting.settings import Window
from zoctn_gpb.backtesting.table import storable
from zoctn_gpb.errors import EngineError, InputError, check_integer, warn
from zoctn_gpb.inputs import dates
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.shock import Shock
from zoctn_gpb.trees.threads import lightgbm_threads


def fit_warm_up_folds(book: Book, manifest: Manifest, name: str, folds: dict[int, Fold]) -> dict[int, Fold]:
    """Fit and return, by period, the folds before the first test period that a backtest with exposures would have had.

    `folds` are the test periods' folds of the model `name`. The estimator is taken from the first that needs a shock:
    one with a distribution and no period effect. If there is none, the result is empty.
    """
    template = next((fold for fold in folds.values() if fold.has_distribution and not fold.follows_periods), None)
    if template is None:
        return {}
    model = template.model()
    if template.trials:  # Warm-up folds are not tuned, so put back the options that the search may have changed.
        untuned_options = manifest.models[name]
        model.set_params(**{key: untuned_options[key] for key in template.trials[0] if key in untuned_options})
    prefer_native = template.engine == "native"

    def fit(period: int) -> Fold | None:
        with suppress(InputError, EngineError):  # A period that cannot be fitted gives no forecast error.
            return FitJob(model, period, manifest.draws.seed, prefer_native=prefer_native)(book)
        return None

    periods = list(warm_up_periods(book, manifest.periods[0]))
    # These fits are small, so they gain more from running side by side than from threads of their own. GPBoost is not
    # safe on threads. LightGBM's limit is shared by all threads, so it is set here, where it is lifted last.
    with limit_threads(1 if prefer_native else model.n_jobs), lightgbm_threads(threads()):
        warm_up_folds = thread_map(fit, periods)
    return {period: fold for period, fold in zip(periods, warm_up_folds) if fold is not None}


def _read_loans(
    encoder: Any,
    X: Any,
    y: Any,
    coords: Any,
    *,
    time: Any,
    exposure: Any,
    sample_weight: Any,
    resolved: Any,
    groups: Any,
) -> Loans:
    """Return the arguments of `estimate_shock` as the named pandas columns that a `Book` takes.

    The fitted model's `encoder` picks out the features, the coordinates and the time. If it finds no time, the first of
    three coordinates serves.
    """
    features = encoder.schema.select(X)
    places = encoder.coordinates(X, coords)
    time = encoder.time(X, time)
    if time is None:
        if places is None or places.shape[1] < 3:
            raise InputError("A shock is sized from yearly errors, so it needs time: in coords, or as time=.")
        time = places.iloc[:, 0]

    def as_column(values: Any, name: str) -> pd.Series | None:
        return None if values is None else storable(series(values, name).set_axis(features.index).rename(name))

    if resolved is None:
        losses = series(y, "y")
        is_missing = losses.isna().to_numpy()
        if is_missing.any():
            raise InputError(
                f"y is missing (NaN) in {_columns.rows(losses, is_missing)}. If those workouts are still open, give "
                "every workout's end as resolved=, blank while it is open. Otherwise drop those rows."
            )
    default_times = dates.read_defaults(as_column(time, "time"), starts_workouts=resolved is not None)
    features = encoder.schema.with_time_column(features, default_times)
    return Loans(
        X=pd.DataFrame({name: storable(column) for name, column in features.items()}),
        y=as_column(y, "y"),
        coords=None if places is None else places.iloc[:, -2:].set_axis(["east", "north"], axis=1),
        weight=as_column(sample_weight, "sample_weight"),
        time=default_times,
        exposure=as_column(exposure, "exposure"),
        resolved=as_column(resolved, "resolved"),
        groups=as_column(groups, "groups"),
    )


def estimate_shock(
    model: Estimator,
    X: Any,
    y: Any,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
    sample_weight: Any = None,
    resolved: Any = None,
    groups: Any = None,
    freq: str | None = None,
    n_periods: int = 8,
    verbose: bool = False,
) -> Shock:
    """Size a shock from a fitted model's one-period-ahead errors on its own training data.

    For each of the last `n_periods`, a copy of the model is fitted on the periods before. Give the result to
    `simulate_portfolio` or `downturn_lgd` as `shock=`.

    Parameters
    ----------
    model : estimator
        A fitted model of this package that has a predictive distribution. It is left as it is.
    X, y, coords : array_like
        The features, the losses and any coordinates that the model was fitted on.
    time : array_like, optional
        Each row's period or date, where `coords` has none.
    exposure : array_like, optional
        Weights each loan in its period's error. By default loans count equally.
    sample_weight : array_like, optional
        The weights that the model was fitted with. The model does not keep them.
    resolved : array_like, optional
        The end of each workout, blank while it is open, as in `backtest`. `y` may then be missing, and each copy knows
        only what was known when its period began.
    groups : array_like, optional
        The groups that the model was fitted with.
    freq : {"year", "quarter", "month"}, optional
        The periods, for dates. By default years.
    n_periods : int
        How many of the latest periods to forecast. A period counts only if it has 50 loans to train on.
    verbose : bool
        Show a progress bar.
    """
    fitted = fitted_model(model, distribution=True)
    check_integer("n_periods", n_periods, 1)
    _columns.check_aligned(
        X=X, y=y, time=time, exposure=exposure, sample_weight=sample_weight, resolved=resolved, groups=groups
    )
    if fitted.describe().is_weighted and sample_weight is None:
        warn("The model was fitted with weights, and its copies are not. Pass them as sample_weight=.")
    loans = _read_loans(
        fitted.encoder,
        X,
        y,
        coords,
        time=time,
        exposure=exposure,
        sample_weight=sample_weight,
        resolved=resolved,
        groups=groups,
    )
    open_workouts = "drop" if fitted.encoder.duration_bins is None else "model"
    book = Book(loans, Window(freq, open_workouts=open_workouts))

    eligible = [int(period) for period in np.unique(book.period) if len(book.training(period)) >= MIN_LOANS_TO_HINDCAST]
    periods = eligible[-n_periods:]
    unfitted = model.for_refitting()
    prefer_native = fitted.describe().engine == "native"
    folds = {}
    with limit_threads(model.n_jobs), progress(len(periods), "Sizing the shock", "period", verbose) as bar:
        for period in periods:
            folds[period] = FitJob(unfitted, period, seed=0, prefer_native=prefer_native)(book)
            bar.update()
    errors = earlier_errors(book, folds, before=np.inf)
    if not errors:
        raise InputError("A shock needs at least one period with 50 rows before it. Give more periods, or a number.")
    return Shock.from_errors(errors)
