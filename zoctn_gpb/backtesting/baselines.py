"""The folds of what is not one of our models: the past distribution, and any scikit-learn regressor."""

import time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.records import Fold
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.linear.terms import standardise


def climatology(loans: Loans, y: Array, rng: np.random.Generator) -> Fold:
    """The empirical distribution of the training rows, with the weights that the models get."""
    order = np.argsort(loans.y)
    past, weight = loans.y[order], np.ones(len(order)) if loans.weight is None else loans.weight[order]
    if not weight.any():
        raise InputError("Every training row has a weight of 0.")
    share = weight / weight.sum()
    reached, sums = np.r_[0, np.cumsum(share)], np.r_[0, np.cumsum(share * past)]
    below, through = np.searchsorted(past, y), np.searchsorted(past, y, "right")
    distance = y * (2 * reached[below] - 1) + sums[-1] - 2 * sums[below]
    arrays = {"crps": distance - (share * past) @ (reached[:-1] + reached[1:] - 1)}
    arrays["pit"] = reached[below] + (reached[through] - reached[below]) * rng.random(len(y))
    shares = {"mean": sums[-1], "prob_zero": share @ (past == 0), "prob_one": share @ (past == 1)}
    return Fold(arrays | {name: np.full(len(y), value) for name, value in shares.items()}, fit_seconds=0.0)


def _encoded(train: pd.DataFrame, test: pd.DataFrame) -> list[pd.DataFrame]:
    """Both as a linear model's terms: levels as indicators, and missing values imputed from the training rows."""
    schema, matrix = Schema.learn(train)
    design = standardise(schema, matrix, np.ones(len(matrix)))[0]
    return [
        pd.DataFrame({f"x{k}": design.centred(part, k) + mean for k, mean in enumerate(design.means)})
        for part in (matrix, schema.encode(schema.select(test)))
    ]


def challenger(model: Any, loans: Loans, new: pd.DataFrame, seed: int) -> Fold:
    """Any scikit-learn regressor. It gets the columns as they are, or encoded if it refuses text or missing values."""
    unseeded = [key for key, value in model.get_params().items() if key.endswith("random_state") and value is None]
    weights = {} if loans.weight is None else {"sample_weight": loans.weight}

    def attempt(past: pd.DataFrame, now: pd.DataFrame) -> Fold:
        start, own = time.perf_counter(), clone(model).set_params(**dict.fromkeys(unseeded, seed))
        own.fit(past, loans.y, **weights)
        seconds, mean = time.perf_counter() - start, np.asarray(own.predict(now), dtype=float).reshape(len(now))
        if not np.isfinite(mean).all():
            raise InputError(
                f"{type(model).__name__} predicted {np.sum(~np.isfinite(mean)):,} missing or infinite values."
            )
        return Fold({"mean": mean}, fit_seconds=seconds)

    past, now = loans.X, new
    try:
        return attempt(past, now)
    except (ValueError, TypeError):
        if all(
            part.dtypes.map(pd.api.types.is_numeric_dtype).all() and part.notna().all(axis=None) for part in (past, now)
        ):
            raise
        return attempt(*_encoded(past, now))
