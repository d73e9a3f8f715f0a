"""List the parts of a blend, each as the jobs that fit it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.histogram.fitting import fit_histograms
from zoctn_gpb.models.training.data import TrainingData

# A job returns some fitted models, and depends on no other job. A part's jobs together return, in this order, a model
# without each fold and then the model of all loans.
Job = Callable[[], Sequence[FittedModel]]

_SHARE_SEEN_BY_A_TREE = 0.7  # This is of the loans, and of the features. Such trees have a smoother sum.
# A leaf holds a two-hundredth of the loans, within limits. With the usual fiftieth, a small segment that always cures
# could not be split off from a tree's sample, and would get the book's LGD.
_LOANS_PER_LOAN_IN_A_LEAF = 200
_MIN_DATA_IN_LEAF_LIMITS = (5, 100)


def _with_varying_sigma(training: TrainingData) -> TrainingData:
    """Let sigma depend on each feature that has no constraint and is no economic series, unless the book is tiny."""
    if len(training.task_data.y) < regimes.MIN_LOANS_FOR_A_VARYING_SIGMA:
        return training
    series = () if training.series is None else training.series.features
    free = (position for position, sign in enumerate(training.monotone_signs) if not sign and position not in series)
    return replace(training, scale_columns=tuple(free))


def _boosted_job(training: TrainingData, folds: Sequence[Array], likelihood: str, interior: str) -> Job:
    """Return the one job of a boosted part. Its folds choose the number of trees together, and so cannot be parted."""
    training = _with_varying_sigma(training)
    n_loans = len(training.task_data.y)
    estimator = FractionalBoost(
        likelihood,
        interior=interior,
        learning_rate=0.2 if n_loans > regimes.MAX_LOANS_FOR_SHORT_STEPS else 0.1,
        min_data_in_leaf=int(np.clip(n_loans // _LOANS_PER_LOAN_IN_A_LEAF, *_MIN_DATA_IN_LEAF_LIMITS)),
        feature_fraction=_SHARE_SEEN_BY_A_TREE,
        tree_params={"bagging_fraction": _SHARE_SEEN_BY_A_TREE},
        scale="covariates" if training.scale_columns else "constant",
        engine="custom",
    )
    return partial(estimator.cross_fit, training, folds)


def _histogram_job(training: TrainingData, rows: Array | None) -> Sequence[FittedModel]:
    """Fit the histogram model to the mask `rows`, or to all loans."""
    return [fit_histograms(training if rows is None else training.take(rows))]


def parts_for(training: TrainingData, folds: Sequence[Array]) -> dict[str, list[Job]]:
    """Return the jobs of each part that suits the loans, by the part's name. `folds` are masks of rows to hold out.

    Histograms cannot be made monotone, so under constraints the hurdle takes their place. Only the first part has a GP,
    since GPs take most of the time.
    """
    gp = training.geometry.kind
    parts = {f"boost_{gp}" if gp else "boost": [_boosted_job(training, folds, "zoctn", "spline")]}
    if len(training.task_data.y) < regimes.MIN_LOANS_FOR_A_SECOND_PART:
        return parts
    if any(training.monotone_signs):
        parts["boost_hurdle"] = [_boosted_job(training.without_gp(), folds, "hurdle", "affine")]
    else:
        row_sets = [*(~is_held_out for is_held_out in folds), None]
        parts["histogram"] = [partial(_histogram_job, training, rows) for rows in row_sets]
    return parts
