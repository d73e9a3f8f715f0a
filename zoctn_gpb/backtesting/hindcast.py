"""Forecasts of past periods that are made only for their errors, to size a shock."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._tables import series
from zoctn_gpb.backtesting.book import FEWEST_TO_HINDCAST, Book
from zoctn_gpb.backtesting.folds import Fitting, earlier_errors
from zoctn_gpb.backtesting.plan import warm_up_periods
from zoctn_gpb.backtesting.records import Fold, Manifest
from zoctn_gpb.backtesting.settings import Window
from zoctn_gpb.backtesting.table import storable
from zoctn_gpb.errors import EngineError, InputError, check_integer, warn
from zoctn_gpb.inputs import dates
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.shock import Shock


def warm_up(book: Book, manifest: Manifest, name: str, folds: dict[int, Fold]) -> dict[int, Fold]:
    """The folds before the first test period that a backtest with exposures would have had."""
    first = next((fold for fold in folds.values() if fold.has_distribution and not fold.follows_periods), None)
    if first is None:
        return {}
    model, found = first.model(), {}
    if first.trials:  # they are not tuned
        options = manifest.models[name]
        model.set_params(**{key: options[key] for key in first.trials[0] if key in options})
    with limit_threads(model.n_jobs):
        for period in warm_up_periods(book, manifest.periods[0]):
            with suppress(InputError, EngineError):  # a period that cannot be fitted has no error
                found[period] = Fitting(model, period, manifest.draws.seed, None, first.engine == "native")(book)
    return found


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
    freq: str | None = None,
    n_periods: int = 8,
    verbose: bool = False,
) -> Shock:
    """Size a shock from a fitted model's one-period-ahead errors on its own training data.

    For each of the last `n_periods`, a copy of the model is fitted on the periods before. Give the result to
    `simulate_portfolio` or `downturn_lgd` as `shock=`.

    Parameters
    ----------
    time : array_like, optional
        Each row's period or date, where `coords` has none.
    sample_weight : array_like, optional
        The weights that the model was fitted with. The model does not keep them.
    resolved : array_like, optional
        The end of each workout, blank while it is open, as in `backtest`. `y` may then be missing, and each copy knows
        only what was known when its period began.
    freq : {"year", "quarter", "month"}, optional
        The periods, for dates. By default years.
    """
    fitted = fitted_model(model, distribution=True)
    check_integer("n_periods", n_periods, 1)
    _columns.check_aligned(X=X, y=y, time=time, exposure=exposure, sample_weight=sample_weight, resolved=resolved)
    if fitted.describe().is_weighted and sample_weight is None:
        warn("The model was fitted with weights, and its copies are not. Pass them as sample_weight=.")
    features, places = fitted.encoder.schema.select(X), fitted.encoder.coordinates(X, coords)
    time = fitted.encoder.time(X, time)
    if time is None:
        if places is None or places.shape[1] < 3:
            raise InputError("A shock is sized from yearly errors, so it needs time: in coords, or as time=.")
        time = places.iloc[:, 0]

    def named(values: Any, name: str) -> pd.Series | None:
        return None if values is None else storable(series(values, name).set_axis(features.index).rename(name))

    if resolved is None and (is_open := series(y, "y").isna().to_numpy()).any():
        raise InputError(
            f"y is missing (NaN) in {_columns.rows(series(y, 'y'), is_open)}. If those workouts are still open, give "
            "every workout's end as resolved=, blank while it is open. Otherwise drop those rows."
        )
    defaults = dates.read_defaults(named(time, "time"), starts_workouts=resolved is not None)
    features = fitted.encoder.schema.with_time_column(features, defaults)
    loans = Loans(
        pd.DataFrame({name: storable(column) for name, column in features.items()}),
        named(y, "y"),
        None if places is None else places.iloc[:, -2:].set_axis(["east", "north"], axis=1),
        weight=named(sample_weight, "sample_weight"),
        time=defaults,
        exposure=named(exposure, "exposure"),
        resolved=named(resolved, "resolved"),
    )
    open_workouts = "drop" if fitted.encoder.duration_bins is None else "model"
    book = Book(loans, Window(freq, open_workouts=open_workouts))
    folds = {}
    periods = [int(own) for own in np.unique(book.period) if len(book.training(own)) >= FEWEST_TO_HINDCAST][-n_periods:]
    copy, native = model.for_refitting(), fitted.describe().engine == "native"
    with limit_threads(model.n_jobs), progress(len(periods), "Sizing the shock", "period", verbose) as bar:
        for period in periods:
            folds[period] = Fitting(copy, period, 0, None, native)(book)
            bar.update()
    if not (errors := earlier_errors(book, folds, np.inf)):
        raise InputError("A shock needs at least one period with 50 rows before it. Give more periods, or a number.")
    return Shock.from_errors(errors)
