"""The models that `LGDBlend` tries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.forest import fitting as forest_fitting
from zoctn_gpb.models.latent_estimator import LatentEstimator
from zoctn_gpb.models.linear.estimator import FractionalLinear
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData

_FEWEST_FOR_ALL = 100  # loans. A smaller book gets plain trees and a line
_ROWS_A_TERM, _MOST_TERMS = 10, 120  # for a linear part to be stable, and quick
_LARGE = 50_000  # loans, from which trees take longer steps


def plainest(options: dict[str, Any]) -> FractionalBoost:
    return FractionalBoost(engine="custom", **options)


def _trees(n: int) -> dict[str, Any]:
    """Randomised trees: each sees some of the loans and features. Their sum is smoother, which small books need."""
    return {
        "learning_rate": 0.2 if n > _LARGE else 0.1,
        "feature_fraction": 0.7,
        "tree_params": {"bagging_fraction": 0.7},
    }


@dataclass(frozen=True)
class Part:
    """One model of a blend: how it encodes the blend's loans, and how it is fitted on folds of them."""

    prepare: Callable[[], TrainingData]
    cross_fit: Callable[[TrainingData, Sequence[Array]], CrossFit]


def _n_linear_terms(shared: TrainingData) -> int:
    terms = sum(max(len(column.levels) - 1, 1) + bool(column.missing) for column in shared.schema.columns)
    return terms + (0 if shared.workouts is None else len(shared.workouts.duration_bins))


def candidates(loans: Loans, shared: TrainingData, options: dict[str, Any]) -> dict[str, Part]:
    """Return the parts that suit the loans, by name.

    `shared` holds the loans as the plainest part takes them. Every part trains on its rows, and has the `options`.
    """
    n_loans = len(shared.task.data.y)
    is_unconstrained = not any(shared.signs)
    sample = None if shared.workouts is None else shared.workouts.sample
    tree_options = _trees(n_loans)
    if n_loans >= _FEWEST_FOR_ALL and (is_unconstrained or not all(shared.signs)):
        tree_options["scale"] = "covariates"

    def part(estimator: LatentEstimator) -> Part:
        return Part(partial(estimator.prepare, loans, sample), estimator.cross_fit)

    parts: dict[str, Part] = {}
    for gp in dict.fromkeys((None, shared.geometry.kind)):
        part_options: dict[str, Any] = options | {"gp": gp, "engine": "custom"}
        suffix = f"_{gp}" if gp else ""
        parts[f"boost{suffix}"] = part(FractionalBoost(interior="spline", **tree_options, **part_options))
        if n_loans >= _FEWEST_FOR_ALL:
            parts[f"boost_hurdle{suffix}"] = part(FractionalBoost("hurdle", **tree_options, **part_options))
        if n_loans >= _FEWEST_FOR_ALL and is_unconstrained:
            parts[f"forest{suffix}"] = replace(
                part(FractionalBoost("tobit", **part_options)), cross_fit=forest_fitting.cross_fit
            )
        if is_unconstrained and _n_linear_terms(shared) <= min(_MOST_TERMS, n_loans / _ROWS_A_TERM):
            del part_options["monotone_constraints"]
            parts[f"linear{suffix}"] = part(FractionalLinear(interior="spline", **part_options))
    return parts
