"""The two kinds of job in a backtest, each for one model in one test period.

A `FitJob` fits on what was known, forecasts and scores. A `PortfolioJob` then simulates the period's total loss, with a
shock that is sized from the model's `earlier_errors`.
"""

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
from zoctn_gpb.portfolio.simulation import group_dependence, simulate_sums

_MIN_KNOWN_LOSSES_PER_ERROR = 5  # A period with fewer known losses has no forecast error to size a shock with.
_PORTFOLIO_STREAM = 1  # Appended to a fold's seed, so that its portfolio and its PIT get different draws.


def coords_for(model: Estimator, loans: Loans) -> Any:
    """Return the `coords` to pass to a fitted model: the loans', or None if it reads them from among the features."""
    return None if model.fitted_.encoder.geometry.in_features else loans.coords


def forecast_of(fold: Fold, book: Book, period: int) -> Forecast:
    """Compute a fold's forecast of its test period again, from the model that the fold holds.

    Warnings are suppressed, because the fold has already recorded them.
    """
    model = fold.model()
    loans = book.loans(book.testing(period))
    with collect_warnings():
        return model.forecast(loans.X, coords_for(model, loans), time=loans.time)


def _fold_seed(seed: int, period: int) -> list[int]:
    """Return the seed of one period's draws. A period's number can be negative, and a seed cannot."""
    return [seed, period % 2**32]


def _exposure_weights(loans: Loans) -> Array:
    """Return the loans' exposures, or equal weights if there are none or all are 0."""
    if loans.exposure is None or not loans.exposure.any():
        return np.ones(len(loans.y))
    return loans.exposure


@dataclass(frozen=True)
class FitJob:
    """The job of fitting one model for one test period, and scoring its forecasts of that period's loans."""

    model: Any  # One of our estimators, any scikit-learn regressor, an `Incumbent`, or None for the climatology.
    period: int
    seed: int
    search: RandomSearch | None = None  # Tunes the model on the fold's training loans.
    prefer_native: bool = False  # Whether a model that leaves the engine open is to use GPBoost.

    def __call__(self, book: Book, tick: Callable[[], Any] = lambda: None) -> Fold:
        """Compute the fold. Its warnings are kept in it, not issued. `tick` is called after each trial of a search."""
        if isinstance(self.model, baselines.Incumbent):
            return Fold({"mean": self.model.forecasts[book.testing(self.period)]}, fit_seconds=0.0)
        is_ours = isinstance(self.model, Estimator)
        train = book.training_loans(self.period, with_open=is_ours and self.model.takes_workouts)
        test_rows = book.testing(self.period)
        # The test loans' true lengths serve only `_mean_given_length`. The forecast that is scored never sees them.
        test_months = None if train.workout is None else np.nan_to_num(book.workout_months[test_rows])
        test = replace(book.loans(test_rows), workout=test_months)
        rng = np.random.default_rng(_fold_seed(self.seed, self.period))
        with collect_warnings() as messages:
            if self.model is None:
                fold = baselines.climatology_fold(train, test.y, rng)
            elif is_ours:
                fitted, fold = self._fit(train, tick)
                fold = _with_scores(fold, fitted, test, rng)
            else:
                fold = baselines.regressor_fold(self.model, train, test.X, self.seed)
        return replace(fold, warnings=list(dict.fromkeys(messages)))

    def _fit(self, train: Loans, tick: Callable[[], Any]) -> tuple[Estimator, Fold]:
        """Fit a copy of our estimator, tuned if there is a search. Return it, and a fold that records the fit."""
        start = time.perf_counter()
        model = clone(self.model)
        if getattr(model, "random_state", 0) is None:
            model.set_params(random_state=self.seed)
        trials = []
        if self.search is None:
            model.learn(train, self.prefer_native)
        else:
            search_result = self.search.learn(model, train, self.prefer_native, tick)
            model = search_result.model
            trials = plain(search_result.trials.to_dict("records"))
        fit_seconds = time.perf_counter() - start
        description = model.fitted_.describe()
        return model, Fold(
            {"model": np.frombuffer(model.to_bytes(), np.uint8)},
            fit_seconds=fit_seconds,
            trials=trials,
            engine=plain(description.engine),
            converged=plain(description.converged),
            parameters=plain(description.parameters),
            follows_periods=description.periods is not None,
        )


def _mean_given_length(model: Estimator, test: Loans) -> Array:
    """Return each test loan's mean forecast, given the length that its workout turned out to have."""
    with collect_warnings():
        batch = model.fitted_.encoder.read(test.X, coords_for(model, test), time=test.time)
    return model.fitted_.forecast(replace(batch, length=test.workout)).distribution().mean()


def _with_scores(fold: Fold, model: Estimator, test: Loans, rng: np.random.Generator) -> Fold:
    """Return the fold with its fitted model's forecasts of the test loans added.

    A model without a distribution adds only its means. Any other adds its scores, and what `earlier_errors` needs.
    """
    forecast = model.forecast(test.X, coords_for(model, test), time=test.time)
    distribution = forecast.distribution()
    arrays = fold.arrays | {"mean": distribution.mean()}
    if not model.has_distribution:
        return replace(fold, arrays=arrays)
    # Open loans are scored as if they had lost 0, and the result's tables blank those scores. So every row draws its
    # PIT, and no loan's draw depends on which others are open.
    y = np.nan_to_num(test.y)
    arrays["log_score"] = scores.log_score(y, distribution)
    arrays["crps"] = scores.crps(y, distribution)
    arrays["pit"] = scores.pit(y, distribution, random_state=rng)
    arrays["prob_zero"] = distribution.prob_zero()
    arrays["prob_one"] = distribution.prob_one()
    if test.workout is not None:
        arrays["mean_given_length"] = _mean_given_length(model, test)
    weight = _exposure_weights(test)
    sensitivity = Sensitivity.of(distribution, weight)
    arrays["sensitivity"] = np.array([sensitivity.shifts, sensitivity.changes])
    return replace(fold, arrays=arrays, slope=sensitivity.slope, gp_variance=forecast.shared_variance(weight))


def _stored_sensitivity(fold: Fold, slope: float) -> Sensitivity:
    """Return how the fold's mean LGD follows a latent shift: its stored curve, or else a line with this slope."""
    if "sensitivity" in fold.arrays:
        return Sensitivity(*fold.arrays["sensitivity"])
    return Sensitivity.linear(slope)


def earlier_errors(book: Book, folds: dict[int, Fold], before: float) -> list[PeriodError]:
    """Return a model's forecast errors, on the latent scale, for the periods that precede `before` and the gap.

    `folds` are that model's, by period. An error is of the exposure-weighted mean of the losses that were known when
    the period `before` began. Periods with too few such losses, or without a predictive distribution, are left out.

    While some of a period's loans are open, the known losses are those of the quick workouts. Where the model allows,
    they are set against its forecast for workouts of their length.
    """
    if book.is_cross_validated:  # No fold is earlier than another.
        return []
    errors = []
    for period, fold in sorted(folds.items()):
        if period + book.window.gap >= before or fold.slope is None:
            continue
        rows = book.testing(period)
        is_known = book.known_from[rows] < before
        weight = _exposure_weights(book.loans(rows))[is_known]
        if np.count_nonzero(weight) < _MIN_KNOWN_LOSSES_PER_ERROR:
            continue
        use_lengths = not is_known.all() and "mean_given_length" in fold.arrays
        mean = fold.arrays["mean_given_length" if use_lengths else "mean"]
        residuals = (book.y[rows] - mean)[is_known]
        errors.append(_stored_sensitivity(fold, fold.slope).error(residuals, weight, fold.gp_variance))
    return errors


@dataclass(frozen=True)
class PortfolioJob:
    """The job of simulating a test period's total loss from one fold's forecast.

    The total is over the loans that have a loss, so that it can be set against the realised total.
    """

    fold: Fold  # The result of the period's `FitJob`.
    period: int
    seed: int
    n_sims: int
    errors: list[PeriodError]  # They size the shock. Without any, there is no shock.
    joint: bool  # Whether loans share the model's systematic draws, or are independent.

    def simulate(self, book: Book, forecast: Forecast, loadings: Any, *, allow_for_immaturity: bool = False) -> Array:
        """Return draws of ``loadings @ y``, of shape (n_sims, n_sums), where y are the LGDs of the period's loans.

        `forecast` is the fold's, and `loadings` has shape (n_sums, n_loans of the period). `allow_for_immaturity`
        widens the shock by the error of a fit to a history that is still partly open. A band allows for that, but a
        validator's test must not.
        """
        shock = Shock.from_errors(self.errors) if self.errors else None
        if allow_for_immaturity and self.joint:
            shock = with_normal_error(shock, forecast.immaturity_sd)
        seed = [*_fold_seed(self.seed, self.period), _PORTFOLIO_STREAM]
        groups = (
            None if book.group is None else group_dependence(self.fold.model(), book.group[book.testing(self.period)])
        )
        return simulate_sums(forecast, self.joint, loadings, self.n_sims, seed, shock, groups=groups)

    def __call__(self, book: Book, tick: Callable[[], Any] = lambda: None) -> Fold:
        """Return a fold whose "losses", of shape (n_sims,), are draws of the total loss in money. `tick` is unused."""
        assert book.exposure is not None
        rows = book.testing(self.period)
        scored_exposure = np.where(np.isnan(book.y[rows]), 0.0, book.exposure[rows])
        forecast = forecast_of(self.fold, book, self.period)
        losses = self.simulate(book, forecast, scored_exposure[None], allow_for_immaturity=True)[:, 0]
        return Fold({"losses": losses}, shock_errors=len(self.errors))
