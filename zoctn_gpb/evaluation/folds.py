"""One model in one test period: fit on what was known, forecast, and score."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zoctn_gpb import scores
from zoctn_gpb._archive import plain
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.evaluation.book import Book
from zoctn_gpb.evaluation.portfolio import simulate_sums
from zoctn_gpb.evaluation.search import PAPER_GRID, RandomSearch
from zoctn_gpb.evaluation.shock import PeriodError, Shock
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import catalogue, tree_options
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.boost import FractionalBoost
from zoctn_gpb.models.design import standardise
from zoctn_gpb.models.predictor import Forecast

_FORECAST = ("fixed", "cells", "cell", "gp_mean", "gp_variance")


@dataclass(frozen=True)
class Fold:
    """What a job found, as plain data. Arrays by loan cover all of the period's rows."""

    facts: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    @property
    def error(self) -> str:
        return str(self.facts.get("error", ""))

    @property
    def has_distribution(self) -> bool:
        return "slope" in self.facts

    def model(self) -> Any:
        return catalogue.from_bytes(self.arrays["model"].tobytes(), "A fold's model")

    def forecast(self) -> Forecast:
        predictor = self.model()._predictor
        parameters = list(predictor.fit.parameters.values())
        if "spread" in self.arrays:
            parameters[0] = self.arrays["spread"]
        return Forecast(predictor.likelihood, parameters, **{k: self.arrays[k] for k in _FORECAST if k in self.arrays})


@dataclass(frozen=True)
class Fitting:
    """A job: one model, or with None the climatology, in one period."""

    model: Any
    period: int
    seed: int
    search: RandomSearch | None = None
    prefer_native: bool = False

    def __call__(self, book: Book, tick: Callable[[], Any] = lambda: None) -> Fold:
        train, test = book.training(self.period), book.testing(self.period)
        rng = np.random.default_rng([self.seed, self.period % 2**32])
        with collect_warnings() as messages:
            if self.model is None:
                fold = _climatology(book.y[train], book.y[test], rng)
            elif isinstance(self.model, Estimator):
                fold = self._ours(book, train, test, rng, tick)
            else:
                fold = _challenger(self.model, book, train, test, self.seed)
        return replace(fold, facts=plain(fold.facts | {"warnings": list(dict.fromkeys(messages))}))

    def _ours(self, book: Book, train: Array, test: Array, rng: np.random.Generator, tick: Callable[[], Any]) -> Fold:
        start, model, facts = time.perf_counter(), clone(self.model), dict[str, Any]()
        if model.random_state is None:
            model.set_params(random_state=self.seed)
        coords = book.coords if model.coord_columns is None else lambda rows: None
        weight = None if book.weight is None else book.weight[train]
        prepared = model._prepare(book.X(train), book.y[train], coords(train), weight, book.time(train))
        if self.search is None:
            model._fit(prepared, self.prefer_native)
        else:
            found = self.search._run(model, prepared, self.prefer_native, tick)
            model, facts["trials"] = found.model, found.trials.to_dict("records")
        facts |= {"fit_seconds": time.perf_counter() - start, "engine": model.engine_, "converged": model.converged_}
        facts["parameters"] = model.likelihood_params_ | {f"gp_{k}": value for k, value in model.gp_params_.items()}
        if isinstance(model, FractionalBoost):
            used = vars(model) | tree_options.build(model, prepared.schema, prepared.task).params
            facts["parameters"] |= {name: used[name] for name in PAPER_GRID}
            facts["parameters"] |= {"n_estimators": model.n_estimators_, "sigma_correction": model.sigma_correction_}
        elif prepared.task.likelihood.is_density:
            facts["parameters"] |= {"aic": model.aic_, "bic": model.bic_}
        forecast = model._forecast(book.X(test), coords(test))
        distribution = forecast.distribution()
        arrays = {name: getattr(forecast, name) for name in _FORECAST if getattr(forecast, name) is not None}
        arrays |= {"model": np.frombuffer(model._to_bytes(), np.uint8), "mean": distribution.mean()}
        if forecast.likelihood.is_density:
            y = np.nan_to_num(book.y[test])  # every row draws its PIT, so none depends on which others are open
            arrays |= {"log_score": scores.log_score(y, distribution), "crps": scores.crps(y, distribution)}
            arrays |= {"pit": scores.pit(y, distribution, random_state=rng)}
            arrays |= {"prob_zero": distribution.prob_zero(), "prob_one": distribution.prob_one()}
            if isinstance(forecast.parameters[0], np.ndarray):
                arrays["spread"] = forecast.parameters[0]
            facts |= _sensitivity(model, forecast, _weights(book, test))
        return Fold(facts, arrays)


def _weights(book: Book, rows: Array) -> Array:
    return np.ones(len(rows)) if book.exposure is None or not book.exposure[rows].any() else book.exposure[rows]


def _sensitivity(model: Estimator, forecast: Forecast, weight: Array) -> dict[str, float]:
    """What turns the period's error into a `PeriodError`."""
    some = np.random.default_rng(0).choice(len(weight), 400, p=weight / weight.sum())
    sample, posterior, variance = forecast.distribution()[some], model._predictor.fit.posterior, 0.0
    slope = (sample.shifted(0.005).mean() - sample.shifted(-0.005).mean()).mean() / 0.01
    if posterior is not None and forecast.cells is not None and forecast.cell is not None:
        variance = posterior.joint_error(forecast.cells).variance_of_sum(
            np.bincount(forecast.cell, weight) / weight.sum()
        )
    return {"slope": max(float(slope), 1e-6), "gp_variance": variance}


def _climatology(past: Array, y: Array, rng: np.random.Generator) -> Fold:
    """The empirical distribution of the training rows."""
    past, n = np.sort(past), len(past)
    below, through, sums = np.searchsorted(past, y), np.searchsorted(past, y, "right"), np.r_[0, np.cumsum(past)]
    distance = (y * (2 * below - n) + sums[-1] - 2 * sums[below]) / n
    arrays = {"crps": distance - (2 * np.arange(n) - n + 1) @ past / n**2}
    arrays["pit"] = (below + (through - below) * rng.random(len(y))) / n
    shares = {"mean": past.mean(), "prob_zero": np.mean(past == 0), "prob_one": np.mean(past == 1)}
    return Fold({"fit_seconds": 0.0}, arrays | {name: np.full(len(y), value) for name, value in shares.items()})


def _encoded(train: pd.DataFrame, test: pd.DataFrame) -> list[pd.DataFrame]:
    """Both as a linear model's terms: levels as indicators, and missing values imputed from the training rows."""
    schema, matrix = Schema.learn(train)
    design = standardise(schema, matrix, np.ones(len(matrix)))[0]
    return [
        pd.DataFrame({f"x{k}": design.centred(part, k) + mean for k, mean in enumerate(design.means)})
        for part in (matrix, schema.encode(schema.select(test)))
    ]


def _challenger(model: Any, book: Book, train: Array, test: Array, seed: int) -> Fold:
    """Any scikit-learn regressor. It gets the columns as they are, or encoded if it refuses text or missing values."""
    unseeded = [key for key, value in model.get_params().items() if key.endswith("random_state") and value is None]
    weights = {} if book.weight is None else {"sample_weight": book.weight[train]}

    def attempt(past: pd.DataFrame, now: pd.DataFrame) -> Fold:
        start, own = time.perf_counter(), clone(model).set_params(**dict.fromkeys(unseeded, seed))
        own.fit(past, book.y[train], **weights)
        seconds, mean = time.perf_counter() - start, np.asarray(own.predict(now), dtype=float).reshape(len(now))
        if not np.isfinite(mean).all():
            raise InputError(
                f"{type(model).__name__} predicted {np.sum(~np.isfinite(mean)):,} missing or infinite values."
            )
        return Fold({"fit_seconds": seconds}, {"mean": mean})

    past, now = book.X(train), book.X(test)
    try:
        return attempt(past, now)
    except (ValueError, TypeError):
        if all(
            part.dtypes.map(pd.api.types.is_numeric_dtype).all() and part.notna().all(axis=None) for part in (past, now)
        ):
            raise
        return attempt(*_encoded(past, now))


def earlier_errors(book: Book, folds: dict[int, Fold], before: float) -> list[PeriodError]:
    """A model's errors in the periods before one, on those loans whose losses were known by then."""
    errors = []
    for period, fold in sorted(folds.items()):
        if period + book.setup.gap < before and fold.has_distribution:
            rows = book.testing(period)
            known, weight = book.known_from[rows] < before, _weights(book, rows)
            if np.count_nonzero(weight[known]) >= 5:
                residuals = (book.y[rows] - fold.arrays["mean"])[known]
                errors.append(PeriodError.of(residuals, weight[known], fold.facts["slope"], fold.facts["gp_variance"]))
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

    def sums(self, loadings: Any) -> Array:
        posterior = self.fold.model()._predictor.fit.posterior if self.joint else None
        shock, seed = Shock.from_errors(self.errors) if self.errors else None, [self.seed, self.period % 2**32, 1]
        return simulate_sums(self.fold.forecast(), posterior, loadings, self.n_sims, seed, shock)

    def __call__(self, book: Book, tick: Callable[[], Any] = lambda: None) -> Fold:
        rows = book.testing(self.period)
        assert book.exposure is not None
        losses = self.sums(np.where(np.isnan(book.y[rows]), 0.0, book.exposure[rows])[None])[:, 0]
        return Fold({"shock_errors": len(self.errors)}, {"losses": losses})
