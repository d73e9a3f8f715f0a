"""Regress the recovery rate on the inputs, over all reference dates at once: by ridge, and then by boosted trees.

One regression for all dates lets the late ones, which few loans reach, borrow from the early ones. The linear part
keeps smooth effects at their full size, which trees alone would shrink at every pass of the recursion.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.regulatory.recoveries.model import RateRegression, Standardiser
from zoctn_gpb.trees.growing import TreeGrower, binned_dataset
from zoctn_gpb.trees.text import joined_trees, multiplied_trees

N_FOLDS = 3  # Folds of loans choose the ridge penalty and the number of trees.
_PENALTIES = (3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 1e5)
_PRIOR_ROWS_FOR_SD = 10  # A date's standard deviation is shrunk towards that of all dates, as by so many rows.
_MIN_SD = 1e-6  # This keeps a division finite where an input or the rate does not vary.
_MAX_TREES = 300
_PATIENCE = 15  # Boosting stops after so many trees without a gain on the held-out loans.
# The trees are small and cautious, since one loan gives many rows.
_TREE_PARAMS = {
    "num_leaves": 8,
    "learning_rate": 0.1,
    "min_data_in_leaf": 100,
    "lambda_l2": 30,
    "extra_trees": True,
    "feature_fraction": 0.6,
}


@dataclass(frozen=True)
class Snapshots:
    """The training rows: one for each loan at each reference date at which it was open. Each date has some.

    Attributes
    ----------
    reference_months : ndarray of shape (dates,)
        The reference dates in months since default. The last is the horizon, and has no rows.
    date : ndarray of shape (rows,)
        The position of each row's reference date.
    inputs : ndarray of shape (rows, inputs)
        The loan's features, and its state on that date.
    weight, fold : ndarray of shape (rows,)
        The row's weight, and its loan's fold.
    """

    reference_months: Array
    date: Array
    inputs: Array
    weight: Array
    fold: Array

    @property
    def months(self) -> Array:
        return np.asarray(self.reference_months[self.date])

    def mean_by_date(self, values: Array) -> Array:
        """Return the weighted mean of the rows' `values` at each date but the horizon."""
        return np.bincount(self.date, self.weight * values) / np.bincount(self.date, self.weight)

    @cached_property
    def standardiser(self) -> Standardiser:
        means = np.column_stack([self.mean_by_date(values) for values in self.inputs.T])
        return Standardiser(self.reference_months[:-1], means, np.maximum(self.inputs.std(axis=0), _MIN_SD))

    @cached_property
    def design(self) -> Array:
        return self.standardiser.design(self.inputs, self.months)


def _cross_validated_ridge(design: Array, target: Array, weight: Array, fold: Array) -> Array:
    """Return the coefficients of the weighted ridge regression whose penalty forecasts the held-out folds best."""
    grams = []
    moments = []
    for held_out in range(N_FOLDS):
        rows = fold == held_out
        weighted = design[rows].T * weight[rows]
        grams.append(weighted @ design[rows])
        moments.append(weighted @ target[rows])
    total_gram = np.sum(grams, axis=0)
    total_moment = np.sum(moments, axis=0)
    identity = np.eye(design.shape[1])

    def held_out_loss(penalty: float) -> float:
        """Return the sum of squared errors, less the sum of squared targets, which no penalty changes."""
        loss = 0.0
        for gram, moment in zip(grams, moments):
            coefficients = np.linalg.solve(total_gram - gram + penalty * identity, total_moment - moment)
            loss += coefficients @ gram @ coefficients - 2 * coefficients @ moment
        return loss

    return np.linalg.solve(total_gram + min(_PENALTIES, key=held_out_loss) * identity, total_moment)


def _boost_one_fold(X: Array, target: Array, weight: Array, is_held_out: Array, seed: int) -> str:
    """Return the trees that are best on the held-out rows, each divided by the number of folds."""
    train = ~is_held_out
    dataset = binned_dataset(X[train], (), {})
    grower = TreeGrower(dataset, _TREE_PARAMS | {"seed": seed}, binned_dataset(X[is_held_out], (), {}, dataset))
    hessian = weight[train].astype(np.float32)
    losses = [weight[is_held_out] @ target[is_held_out] ** 2]
    while len(losses) <= min(_MAX_TREES, int(np.argmin(losses)) + _PATIENCE):
        gradient = weight[train] * (grower.sums[0] - target[train])
        if not grower.grow(gradient.astype(np.float32), hessian):
            break
        losses.append(weight[is_held_out] @ (target[is_held_out] - grower.sums[1]) ** 2)
    return multiplied_trees(grower.text(), [1 / N_FOLDS] * int(np.argmin(losses)))


def _boost(rows: Snapshots, target: Array, weight: Array, seed: int) -> str:
    """Return the mean of one ensemble for each fold as a single text, or no trees if the rows are too few."""
    if len(target) < regimes.MIN_ROWS_FOR_RECOVERY_TREES or len(np.unique(rows.fold)) < N_FOLDS:
        return ""
    X = np.column_stack([rows.inputs, rows.months])
    trees = ""
    for text in thread_map(lambda fold: _boost_one_fold(X, target, weight, rows.fold == fold, seed), range(N_FOLDS)):
        trees = joined_trees(trees, text)
    return trees


def fit_rate(rows: Snapshots, rate: Array, *, with_trees: bool, seed: int) -> RateRegression:
    """Fit a `RateRegression` to each row's `rate`.

    The target is standardised within each date. The weights undo that, so the loss is still the rate's squared error.
    """
    means = rows.mean_by_date(rate)
    deviation = rate - means[rows.date]
    sds = np.sqrt(rows.mean_by_date(deviation**2))
    n_rows = np.bincount(rows.date)
    sds = np.maximum((n_rows * sds + _PRIOR_ROWS_FOR_SD * sds.mean()) / (n_rows + _PRIOR_ROWS_FOR_SD), _MIN_SD)
    score = deviation / sds[rows.date]
    weight = rows.weight * sds[rows.date] ** 2
    weight /= weight.mean()

    coefficients = _cross_validated_ridge(rows.design, score, weight, rows.fold)
    trees = _boost(rows, score - rows.design @ coefficients, weight, seed) if with_trees else ""
    return RateRegression(
        months=rows.reference_months,
        means=np.r_[means, 0.0],
        sds=np.r_[sds, 0.0],
        standardiser=rows.standardiser,
        coefficients=coefficients,
        trees=trees,
        lowest=float(rate.min()),
        highest=float(rate.max()),
    )
