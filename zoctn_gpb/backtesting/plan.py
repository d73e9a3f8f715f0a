"""Which jobs a backtest has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoctn_gpb.backtesting.book import FEWEST_TO_HINDCAST, Book
from zoctn_gpb.backtesting.folds import Fitting
from zoctn_gpb.backtesting.records import CLIMATOLOGY, Job
from zoctn_gpb.backtesting.search import RandomSearch, can_tune
from zoctn_gpb.backtesting.settings import Draws
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.registry import make_model

WARM_UP = 5  # periods before the first test period, whose errors size its shock


def named_models(models: Any) -> dict[str, Any]:
    """Estimators by name, from a dict of estimators or model names, or from a list of model names."""
    if isinstance(models, str | list | tuple):
        names = [models] if isinstance(models, str) else models
        models = {name: name for name in names} if all(isinstance(name, str) for name in names) else None
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict of name: estimator, or a list of model names such as ['boost'].")
    found = {str(name): make_model(model) if isinstance(model, str) else model for name, model in models.items()}
    for name, model in found.items():
        if name == CLIMATOLOGY:
            raise InputError(f"The name {name!r} belongs to the baseline that every backtest has. Choose another.")
        if isinstance(model, type) or not all(hasattr(model, method) for method in ("fit", "predict", "get_params")):
            raise InputError(
                f"The model {name!r} is not a scikit-learn regressor: it needs fit, predict and get_params."
            )
    return found


def warm_up_periods(book: Book, first_test: int) -> list[int]:
    earlier = [int(period) for period in np.unique(book.period) if period < first_test]
    return [period for period in earlier[-WARM_UP:] if len(book.training(period)) >= FEWEST_TO_HINDCAST]


def _check(name: str, model: Estimator, loans: Loans) -> None:
    """Meet now the errors that every fold would."""
    try:
        with collect_warnings():
            model.check(loans)
    except InputError as error:
        raise InputError(f"Model {name!r}: {error}") from None


@dataclass(frozen=True)
class Plan:
    """A backtest's jobs. Those before its `periods` are forecast only for their errors, to size the shock."""

    book: Book
    periods: list[int]
    jobs: dict[Job, Fitting]
    draws: Draws

    @classmethod
    def make(
        cls, models: dict[str, Any], book: Book, periods: list[int], search: RandomSearch | None, draws: Draws
    ) -> "Plan":
        warm_up = warm_up_periods(book, periods[0]) if book.exposure is not None and draws.method == "shock" else []
        widest = book.loans(max((np.flatnonzero(book.in_window(period)) for period in periods), key=len))
        largest, jobs = max(periods, key=lambda period: len(book.training(period))), {}
        for name, model in {**models, CLIMATOLOGY: None}.items():
            native, own = False, periods
            if isinstance(model, Estimator):
                _check(name, model, book.history(largest, model.takes_workouts))
                native = model.prefers_native(widest)
                if model.has_distribution and not model.follows_periods:
                    own = warm_up + periods
            for period in own:
                tuned = can_tune(model) and period in periods
                jobs[name, period] = Fitting(model, period, draws.seed, search if tuned else None, native)
        if search is not None and not any(job.search for job in jobs.values()):
            raise InputError("search tunes boosted models, and there is none. Add one, or leave the search out.")
        return cls(book, periods, jobs, draws)
