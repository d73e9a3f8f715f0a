"""One model in one test period: fit on what was known, forecast, and score."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from zoctn_gpb import scores
from zoctn_gpb._archive import plain
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting import baselines
from zoctn_gpb.backtesting.book import Book
from zoctn_gpb.backtesting.records import Fold
from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.errors import collect_warnings
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.contract import Forecast
from zoctn_gpb.portfolio.sensitivity import Sensitivity
from zoctn_gpb.portfolio.shock import PeriodError, Shock, with_normal_error
from zoctn_gpb.portfolio.simulation import simulate_sums

_FEWEST_KNOWN = 5  # loans, for a period to have an error


def coords_for(model: Estimator, loans: Loans) -> Any:
    """The coordinates to give a fitted model, which may have its own among the features."""
    return None if model.fitted_.encoder.geometry.in_features else loans.coords


def forecast_of(fold: Fold, book: Book, period: int) -> Forecast:
    """A fold's forecast of its period, again. Its warnings are already among the fold's."""
    model, loans = fold.model(), book.loans(book.testing(period))
    with collect_warnings():
        return model.forecast(loans.X, coords_for(model, loans), time=loans.time)


@dataclass(frozen=True)
class Fitting:
    """A job: one model, or with None the climatology, in one period."""

    model: Any
    period: int
    seed: int
    search: RandomSearch | None = None
    prefer_native: bool = False

    def __call__(self, book: Book, tick: Callable[[], Any] = lambda: None) -> Fold:
        past = book.history(self.period, isinstance(self.model, Estimator) and self.model.takes_workouts)
        test = book.testing(self.period)
        new = replace(book.loans(test), workout=None if past.workout is None else np.nan_to_num(book.months[test]))
        rng = np.random.default_rng([self.seed, self.period % 2**32])
        with collect_warnings() as messages:
            if self.model is None:
                fold = baselines.climatology(past, new.y, rng)
            elif isinstance(self.model, Estimator):
                fold = _scored(*self._fit(past, tick), new, rng)
            else:
                fold = baselines.challenger(self.model, past, new.X, self.seed)
        return replace(fold, warnings=list(dict.fromkeys(messages)))

    def _fit(self, loans: Loans, tick: Callable[[], Any]) -> tuple[Estimator, Fold]:
        start, model, trials = time.perf_counter(), clone(self.model), []
        if getattr(model, "random_state", 0) is None:
            model.set_params(random_state=self.seed)
        if self.search is None:
            model.learn(loans, self.prefer_native)
        else:
            found = self.search.learn(model, loans, self.prefer_native, tick)
            model, trials = found.model, plain(found.trials.to_dict("records"))
        seconds, about = time.perf_counter() - start, model.fitted_.describe()
        facts = {"engine": about.engine, "converged": about.converged, "parameters": about.parameters}
        facts["follows_periods"] = about.periods is not None
        arrays = {"model": np.frombuffer(model.to_bytes(), np.uint8)}
        return model, Fold(arrays, fit_seconds=seconds, trials=trials, **plain(facts))


def _scored(model: Estimator, fold: Fold, new: Loans, rng: np.random.Generator) -> Fold:
    """The fold, with its model's forecasts of the new loans and their scores."""
    forecast = model.forecast(new.X, coords_for(model, new), time=new.time)
    distribution = forecast.distribution()
    arrays = fold.arrays | {"mean": distribution.mean()}
    if not model.has_distribution:
        return replace(fold, arrays=arrays)
    y, weight = np.nan_to_num(new.y), _weights(new)  # every row draws its PIT, so none depends on which others are open
    arrays |= {"log_score": scores.log_score(y, distribution), "crps": scores.crps(y, distribution)}
    arrays |= {"pit": scores.pit(y, distribution, random_state=rng)}
    arrays |= {"prob_zero": distribution.prob_zero(), "prob_one": distribution.prob_one()}
    if new.workout is not None:  # for `earlier_errors`
        with collect_warnings():
            batch = model.fitted_.encoder.read(new.X, coords_for(model, new), time=new.time)
        arrays["mean_given_length"] = model.fitted_.forecast(replace(batch, length=new.workout)).distribution().mean()
    sensitivity = Sensitivity.of(distribution, weight)
    arrays["sensitivity"] = np.array([sensitivity.shifts, sensitivity.changes])
    return replace(fold, arrays=arrays, slope=sensitivity.slope, gp_variance=forecast.shared_variance(weight))


def _weights(loans: Loans) -> Array:
    return np.ones(len(loans.y)) if loans.exposure is None or not loans.exposure.any() else loans.exposure


def _sensitivity(fold: Fold, slope: float) -> Sensitivity:
    return Sensitivity(*fold.arrays["sensitivity"]) if "sensitivity" in fold.arrays else Sensitivity.linear(slope)


def earlier_errors(book: Book, folds: dict[int, Fold], before: float) -> list[PeriodError]:
    """A model's errors in the periods before one, on those loans whose losses were known by then.

    Those are the quick workouts. Where the model allows, they are set against its forecast for workouts as quick.
    """
    errors = []
    for period, fold in sorted(folds.items()):
        if period + book.window.gap < before and fold.slope is not None:
            rows = book.testing(period)
            known, weight = book.known_from[rows] < before, _weights(book.loans(rows))
            if np.count_nonzero(weight[known]) >= _FEWEST_KNOWN:
                residuals = (book.y[rows] - fold.arrays["mean"])[known]
                if not known.all() and "mean_given_length" in fold.arrays:
                    residuals = (book.y[rows] - fold.arrays["mean_given_length"])[known]
                errors.append(_sensitivity(fold, fold.slope).error(residuals, weight[known], fold.gp_variance))
    return errors


@dataclass(frozen=True)
class Simulating:
    """A job: the total loss of one fold's loans whose loss is known, so that it can be set against the real one."""

    fold: Fold
    period: int
    seed: int
    n_sims: int
    errors: list[PeriodError]
    joint: bool

    def sums(self, book: Book, loadings: Any, allow_for_immaturity: bool = False) -> Array:
        """Draw sums of the loans' losses. A band allows for an immature history, but a validator's test must not."""
        forecast = forecast_of(self.fold, book, self.period)
        shock = Shock.from_errors(self.errors) if self.errors else None
        if allow_for_immaturity and self.joint:
            shock = with_normal_error(shock, forecast.immaturity_sd)
        return simulate_sums(forecast, self.joint, loadings, self.n_sims, [self.seed, self.period % 2**32, 1], shock)

    def __call__(self, book: Book, tick: Callable[[], Any] = lambda: None) -> Fold:
        rows = book.testing(self.period)
        assert book.exposure is not None
        scored_exposure = np.where(np.isnan(book.y[rows]), 0.0, book.exposure[rows])
        losses = self.sums(book, scored_exposure[None], allow_for_immaturity=True)[:, 0]
        return Fold({"losses": losses}, shock_errors=len(self.errors))
