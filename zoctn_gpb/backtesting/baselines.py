"""Compute the folds of forecasters that are not our models: the climatology, the incumbent and other regressors."""

import hashlib
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.records import Fold
from zoctn_gpb.backtesting.settings import Roles
from zoctn_gpb.errors import InputError, check_choice, warn
from zoctn_gpb.inputs.incumbent import read_forecasts
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.linear.terms import standardise


@dataclass(frozen=True)
class Incumbent:
    """The bank's own `forecasts` of every loan in the book, with NaN for blanks, from the user's `column`."""

    column: str
    forecasts: Array
    is_conservative: bool

    @classmethod
    def read(cls, frame: pd.DataFrame, column: Any, conservative: Any, roles: Roles) -> "Incumbent | None":
        """Check these two arguments of `backtest`, and return the incumbent if there is one."""
        check_choice("conservative", conservative, (True, False))
        if column is None:
            if conservative:
                raise InputError("conservative says how to judge the incumbent. Name its column, or leave that out.")
            return None
        if not pd.api.types.is_hashable(column):
            raise InputError("incumbent must be the name of a column of the data, not its values.")
        if str(column) == str(roles.target):
            raise InputError(f"{column!r} is the target. The incumbent is the column of the bank's own forecasts.")
        forecasts, changes = read_forecasts(_columns.require(frame, str(column), "incumbent"))
        if changes:
            warn(" ".join(changes))
        return cls(str(column), forecasts, bool(conservative))

    def describe(self) -> dict[str, Any]:
        """Return its entry among a manifest's models."""
        digest = hashlib.sha256(np.nan_to_num(self.forecasts, nan=-1).tobytes()).hexdigest()
        return {"column": self.column, "conservative": self.is_conservative, "hash": digest}


def climatology_fold(train: Loans, test_y: Array, rng: np.random.Generator) -> Fold:
    """Forecast every test loan by the empirical distribution of the training losses, and score that forecast.

    The training loans have the same weights as in the models' fits. The CRPS is E|X - y| - E|X - X'| / 2 for
    independent draws X and X' of the forecast (Gneiting and Raftery, 2007). Cumulative sums over the sorted losses give
    it exactly. The PIT is randomised where a test loss equals a training loss. There is no density, so no log score.
    """
    order = np.argsort(train.y)
    losses = train.y[order]
    weight = np.ones(len(order)) if train.weight is None else train.weight[order]
    if not weight.any():
        raise InputError("Every training row has a weight of 0.")
    probability = weight / weight.sum()
    # Entry k of these two sums over the k smallest losses.
    cdf = np.r_[0, np.cumsum(probability)]
    partial_mean = np.r_[0, np.cumsum(probability * losses)]
    mean = partial_mean[-1]

    n_below = np.searchsorted(losses, test_y)
    n_at_or_below = np.searchsorted(losses, test_y, side="right")
    distance_to_outcome = test_y * (2 * cdf[n_below] - 1) + mean - 2 * partial_mean[n_below]
    half_distance_between_draws = (probability * losses) @ (cdf[:-1] + cdf[1:] - 1)
    mass_at_outcome = cdf[n_at_or_below] - cdf[n_below]
    n_test = len(test_y)
    arrays = {
        "crps": distance_to_outcome - half_distance_between_draws,
        "pit": cdf[n_below] + mass_at_outcome * rng.random(n_test),
        "mean": np.full(n_test, mean),
        "prob_zero": np.full(n_test, probability @ (losses == 0)),
        "prob_one": np.full(n_test, probability @ (losses == 1)),
    }
    return Fold(arrays, fit_seconds=0.0)


def _is_numeric_and_complete(X: pd.DataFrame) -> bool:
    return bool(X.dtypes.map(pd.api.types.is_numeric_dtype).all() and X.notna().all(axis=None))


def _encode_as_numbers(train_X: pd.DataFrame, test_X: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return both tables as a linear model's terms: categories become indicators, and missing values are imputed.

    The encoding is learnt from the training rows alone.
    """
    schema, train_matrix = Schema.learn(train_X)
    design = standardise(schema, train_matrix, np.ones(len(train_matrix)))[0]
    test_matrix = schema.encode(schema.select(test_X))

    def terms(matrix: Array) -> pd.DataFrame:
        return pd.DataFrame({f"x{term}": design.centred(matrix, term) + mean for term, mean in enumerate(design.means)})

    return terms(train_matrix), terms(test_matrix)


def _fit_and_predict(model: Any, train: Loans, train_X: pd.DataFrame, test_X: pd.DataFrame, seed: int) -> Fold:
    """Fit a copy of a regressor to `train_X` and `train`'s losses and weights, and return its predictions as a fold.

    Every `random_state` that is None, also in a pipeline's steps, is set to `seed`, so that the fold can be repeated.
    """
    seeds = {key: seed for key, value in model.get_params().items() if key.endswith("random_state") and value is None}
    fit_options = {} if train.weight is None else {"sample_weight": train.weight}
    start = time.perf_counter()
    regressor = clone(model).set_params(**seeds)
    regressor.fit(train_X, train.y, **fit_options)
    fit_seconds = time.perf_counter() - start
    mean = np.asarray(regressor.predict(test_X), dtype=float).reshape(len(test_X))
    if not np.isfinite(mean).all():
        raise InputError(f"{type(model).__name__} predicted {np.sum(~np.isfinite(mean)):,} missing or infinite values.")
    return Fold({"mean": mean}, fit_seconds=fit_seconds)


def regressor_fold(model: Any, train: Loans, test_X: pd.DataFrame, seed: int) -> Fold:
    """Fit any scikit-learn regressor, and return a fold that holds its mean forecasts of the test loans.

    The regressor first gets the columns as they are. If it refuses them, and they hold text or missing values, it gets
    a second try with the columns encoded as numbers.
    """
    try:
        return _fit_and_predict(model, train, train.X, test_X, seed)
    except (ValueError, TypeError):
        if _is_numeric_and_complete(train.X) and _is_numeric_and_complete(test_X):
            raise
        encoded_train, encoded_test = _encode_as_numbers(train.X, test_X)
        return _fit_and_predict(model, train, encoded_train, encoded_test, seed)
