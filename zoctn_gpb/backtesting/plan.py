"""Check a backtest's models, and list the fits that it needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoctn_gpb.backtesting.baselines import Incumbent
from zoctn_gpb.backtesting.book import MIN_LOANS_TO_HINDCAST, Book
from zoctn_gpb.backtesting.folds import FitJob
from zoctn_gpb.backtesting.records import CLIMATOLOGY, Job
from zoctn_gpb.backtesting.search import RandomSearch, can_tune
from zoctn_gpb.backtesting.settings import SimulationSettings
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.registry import make_model

_MAX_WARM_UP_PERIODS = 5  # So many periods before the first test period are forecast too, to size its shock.


def named_models(models: Any, incumbent: Incumbent | None) -> dict[str, Any]:
    """Return a user's `models` as checked estimators by name.

    `models` is a name that `make_model` knows, a list of such names, or a dict whose values are names or estimators.
    Any `incumbent` comes last. With one, `models` may be empty, and may list its name.
    """
    if isinstance(models, str):
        models = [models]
    if models is None and incumbent:
        models = []
    if isinstance(models, list | tuple) and all(isinstance(name, str) for name in models):
        models = {name: name for name in models if not (incumbent and name == INCUMBENT)}
    if not isinstance(models, Mapping) or not (models or incumbent):
        raise InputError("models must be a dict of name: estimator, or a list of model names such as ['boost'].")
    estimators = {str(name): make_model(model) if isinstance(model, str) else model for name, model in models.items()}
    for name, model in estimators.items():
        if name == INCUMBENT and incumbent:
            raise InputError(f"The name {name!r} belongs to the column of the bank's own forecasts. Choose another.")
        if name == CLIMATOLOGY:
            raise InputError(f"The name {name!r} belongs to the baseline that every backtest has. Choose another.")
        if isinstance(model, type) or not all(hasattr(model, method) for method in ("fit", "predict", "get_params")):
            raise InputError(
                f"The model {name!r} is not a scikit-learn regressor: it needs fit, predict and get_params."
            )
    return estimators | {INCUMBENT: incumbent} if incumbent else estimators


def warm_up_periods(book: Book, first_test: int) -> list[int]:
    """Return the periods just before `first_test` that are forecast only so that their errors can size its shock.

    Those with too few loans to train on are left out.
    """
    if book.is_cross_validated:
        return []
    earlier = [int(period) for period in np.unique(book.period) if period < first_test]
    return [period for period in earlier[-_MAX_WARM_UP_PERIODS:] if len(book.training(period)) >= MIN_LOANS_TO_HINDCAST]


def _check_model(name: str, model: Estimator, loans: Loans) -> None:
    """Raise, before any work is done and under the model's name, the input errors that fitting `loans` would raise."""
    try:
        with collect_warnings():
            model.check(loans)
    except InputError as error:
        raise InputError(f"Model {name!r}: {error}") from None


@dataclass(frozen=True)
class Plan:
    """The fits of a backtest, and what they need to run."""

    book: Book
    periods: list[int]  # The test periods.
    jobs: dict[Job, FitJob]  # A job before the first test period is a warm-up, which only helps to size the shock.
    simulation: SimulationSettings

    @classmethod
    def make(
        cls,
        models: dict[str, Any],
        book: Book,
        periods: list[int],
        search: RandomSearch | None,
        simulation: SimulationSettings,
    ) -> "Plan":
        """Plan a fit of each model, and of the climatology, in each test period.

        If portfolios are simulated with a shock, a model with a distribution and no period effect also gets warm-up
        fits. `search` applies in the test periods only, to the models that it can tune.

        Each of our models is checked on the largest training set. Its engine is chosen once, for the window with the
        most loans, so that all its folds agree.
        """
        needs_shock = book.exposure is not None and simulation.method == "shock"
        warm_up = warm_up_periods(book, periods[0]) if needs_shock else []
        largest_window = book.loans(max((np.flatnonzero(book.in_window(period)) for period in periods), key=len))
        best_trained_period = max(periods, key=lambda period: len(book.training(period)))
        jobs = {}
        for name, model in {**models, CLIMATOLOGY: None}.items():
            prefer_native = False
            model_periods = periods
            if isinstance(model, Estimator):
                _check_model(name, model, book.training_loans(best_trained_period, with_open=model.takes_workouts))
                prefer_native = model.prefers_native(largest_window)
                if model.has_distribution and not model.follows_periods:
                    model_periods = warm_up + periods
            for period in model_periods:
                is_tuned = can_tune(model) and period in periods
                jobs[name, period] = FitJob(model, period, simulation.seed, search if is_tuned else None, prefer_native)
        if search is not None and not any(job.search for job in jobs.values()):
            raise InputError("search tunes boosted models, and there is none. Add one, or leave the search out.")
        return cls(book, periods, jobs, simulation)
