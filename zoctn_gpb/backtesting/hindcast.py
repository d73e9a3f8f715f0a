"""A shock for a model that was fitted outside a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._tables import series
from zoctn_gpb.backtesting.book import FEWEST_TO_HINDCAST, Book
from zoctn_gpb.backtesting.folds import Fitting, earlier_errors
from zoctn_gpb.backtesting.settings import Window
from zoctn_gpb.backtesting.table import storable
from zoctn_gpb.errors import InputError, check_integer
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.shock import Shock


def estimate_shock(
    model: Estimator,
    X: Any,
    y: Any,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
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
    freq : {"year", "quarter", "month"}, optional
        The periods, for dates. By default years.
    """
    fitted = fitted_model(model, distribution=True)
    check_integer("n_periods", n_periods, 1)
    _columns.check_aligned(X=X, y=y, time=time, exposure=exposure)
    features, places = fitted.intake.schema.select(X), fitted.intake.coordinates(X, coords)
    if time is None:
        if places is None or places.shape[1] < 3:
            raise InputError("A shock is sized from yearly errors, so it needs time: in coords, or as time=.")
        time = places.iloc[:, 0]

    def named(values: Any, name: str) -> pd.Series | None:
        return None if values is None else storable(series(values, name).set_axis(features.index).rename(name))

    loans = Loans(
        pd.DataFrame({name: storable(column) for name, column in features.items()}),
        named(y, "y"),
        None if places is None else places.iloc[:, -2:].set_axis(["east", "north"], axis=1),
        time=named(time, "time"),
        exposure=named(exposure, "exposure"),
    )
    book, folds = Book(loans, Window(freq)), {}
    periods = [int(own) for own in np.unique(book.period) if len(book.training(own)) >= FEWEST_TO_HINDCAST][-n_periods:]
    copy, native = model.for_refitting(), fitted.describe().engine == "native"
    with limit_threads(model.n_jobs), progress(len(periods), "Sizing the shock", "period", verbose) as bar:
        for period in periods:
            folds[period] = Fitting(copy, period, 0, None, native)(book)
            bar.update()
    if not (errors := earlier_errors(book, folds, np.inf)):
        raise InputError("A shock needs at least one period with 50 rows before it. Give more periods, or a number.")
    return Shock.from_errors(errors)
