"""List the models that a blend tries as its parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.forest.fitting import cross_fit_forest
from zoctn_gpb.models.latent_estimator import LatentEstimator
from zoctn_gpb.models.linear.estimator import FractionalLinear
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.training.reading import read_training_data
from zoctn_gpb.models.training_options import TrainingOptions

_SHARE_SEEN_BY_A_TREE = 0.7  # This is of the loans, and of the features. Such trees have a smoother sum.
# A part has these options of the blend's, under the same names.
_SHARED_OPTIONS = (
    "period_effect",
    "period_features",
    "projection",
    "coord_columns",
    "time_column",
    "weight_type",
    "random_state",
)


@dataclass(frozen=True)
class Part:
    """One model of a blend: how it encodes the blend's loans, and how it is fitted on folds of them."""

    prepare: Callable[[], TrainingData]
    cross_fit: Callable[[TrainingData, Sequence[Array]], CrossFit]


def _boosting_options(shared: TrainingData) -> dict[str, Any]:
    """Return the options of the boosted parts. Sigma varies where the book is large enough and a feature is free."""
    n_loans = len(shared.task_data.y)
    has_varying_sigma = n_loans >= regimes.MIN_LOANS_FOR_ALL_PARTS and not all(shared.monotone_signs)
    return {
        "learning_rate": 0.2 if n_loans > regimes.MAX_LOANS_FOR_SHORT_STEPS else 0.1,
        "feature_fraction": _SHARE_SEEN_BY_A_TREE,
        "tree_params": {"bagging_fraction": _SHARE_SEEN_BY_A_TREE},
        "scale": "covariates" if has_varying_sigma else "constant",
    }


def _suits_a_linear_part(shared: TrainingData) -> bool:
    """Tell whether the features make few enough terms for the number of loans."""
    n_terms = sum(max(len(column.levels) - 1, 1) + bool(column.missing) for column in shared.schema.columns)
    if shared.workouts is not None:
        n_terms += len(shared.workouts.duration_bins)
    return n_terms <= min(
        regimes.MAX_TERMS_OF_A_LINEAR_PART, len(shared.task_data.y) / regimes.MIN_LOANS_PER_LINEAR_TERM
    )


def candidate_parts(
    loans: Loans, shared: TrainingData, options: TrainingOptions, n_jobs: int | None
) -> dict[str, Part]:
    """Return the parts that suit the loans, by name. Each kind is tried without a GP, and with one if there are places.

    `shared` holds the loans as they were read under the blend's `options`, and every part trains on its rows. A forest
    or a linear model cannot be made monotone, so constraints leave those out.
    """
    is_large_enough = len(shared.task_data.y) >= regimes.MIN_LOANS_FOR_ALL_PARTS
    is_unconstrained = not any(shared.monotone_signs)
    sample = None if shared.workouts is None else shared.workouts.sample
    boosting: dict[str, Any] = _boosting_options(shared) | {"monotone_constraints": options.monotone_constraints}

    def part_of(estimator: LatentEstimator) -> Part:
        """Return the part that encodes the blend's loans, and fits its folds, as this estimator does."""
        return Part(partial(estimator.prepare, loans, sample), estimator.cross_fit)

    parts: dict[str, Part] = {}
    for gp in dict.fromkeys((None, shared.geometry.kind)):
        suffix = f"_{gp}" if gp else ""
        common = {name: getattr(options, name) for name in _SHARED_OPTIONS}
        common |= {"gp": gp, "engine": "custom", "n_jobs": n_jobs}
        parts[f"boost{suffix}"] = part_of(FractionalBoost(interior="spline", **boosting, **common))
        if is_large_enough:
            parts[f"boost_hurdle{suffix}"] = part_of(FractionalBoost("hurdle", **boosting, **common))
        if is_large_enough and is_unconstrained:
            read_loans = partial(read_training_data, loans, replace(options, gp=gp), sample)
            parts[f"forest{suffix}"] = Part(read_loans, cross_fit_forest)
        if is_unconstrained and _suits_a_linear_part(shared):
            parts[f"linear{suffix}"] = part_of(FractionalLinear(interior="spline", **common))
    return parts
