"""A shock for a model that was fitted outside a backtest."""

from typing import Any

import numpy as np
from sklearn.base import clone

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._tables import series
from zoctn_gpb.errors import InputError, check_integer
from zoctn_gpb.evaluation.book import Book, Setup
from zoctn_gpb.evaluation.folds import Fitting, earlier_errors
from zoctn_gpb.evaluation.shock import Shock
from zoctn_gpb.models.base import Estimator, require_ours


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
    require_ours(model, distribution=True)
    check_integer("n_periods", n_periods, 1)
    _columns.check_aligned(X=X, y=y, time=time, exposure=exposure)
    features, places = model._predictor.schema.select(X), model._predictor.intake.coordinates(X, coords)
    if time is None and (places is None or places.shape[1] < 3):
        raise InputError("A shock is sized from yearly errors, so it needs time: in coords, or as time=.")
    # Our names start with a character that no feature's does.
    given = {"\0y": y, "\0time": places.iloc[:, 0] if time is None and places is not None else time, "\0w": exposure}
    if places is not None:
        given |= {"\0east": places.iloc[:, -2], "\0north": places.iloc[:, -1]}
    frame = features.assign(**{k: series(v, k[1:]).array for k, v in given.items() if v is not None})
    where = [] if places is None else ["\0east", "\0north"]
    book = Book(frame, Setup("\0y", "\0time", list(features), where, None if exposure is None else "\0w", freq=freq))
    periods = [int(period) for period in np.unique(book.period) if len(book.training(period)) >= 50][-n_periods:]
    copy, folds = clone(model).set_params(gp=model.gp_, coord_columns=None), {}
    with limit_threads(model.n_jobs), progress(len(periods), "Sizing the shock", "period", verbose) as bar:
        for period in periods:
            folds[period] = Fitting(copy, period, 0, None, model.engine_ == "native")(book)
            bar.update()
    if not (errors := earlier_errors(book, folds, np.inf)):
        raise InputError("A shock needs at least one period with 50 rows before it. Give more periods, or a number.")
    return Shock.from_errors(errors)
