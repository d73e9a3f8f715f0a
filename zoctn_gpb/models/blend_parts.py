"""The models that `LGDBlend` tries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import forest
from zoctn_gpb.models.boost import FractionalBoost
from zoctn_gpb.models.growing import Rehearsal
from zoctn_gpb.models.latent_estimator import LatentEstimator
from zoctn_gpb.models.linear import FractionalLinear
from zoctn_gpb.models.preparation import Prepared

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
    """How a part takes the loans, and how it is tried on them."""

    prepare: Callable[[Loans], Prepared]
    rehearse: Callable[[Prepared, Sequence[Array]], Rehearsal]

    @classmethod
    def of(cls, estimator: LatentEstimator) -> "Part":
        return cls(estimator.prepare, estimator.rehearse)


def candidates(first: Prepared, options: dict[str, Any]) -> dict[str, Part]:
    """`first` holds the loans as the plainest part takes them, and `options` what all parts share."""
    n, is_free = len(first.task.data.y), not any(first.signs)
    boosted = _trees(n)
    if n >= _FEWEST_FOR_ALL and (is_free or not all(first.signs)):
        boosted["scale"] = "covariates"
    terms = sum(max(len(column.levels) - 1, 1) + bool(column.missing) for column in first.schema.columns)
    terms += 0 if first.workouts is None else len(first.workouts.spans)
    found: dict[str, Part] = {}
    for gp in dict.fromkeys((None, first.geometry.kind)):
        own: dict[str, Any] = options | {"gp": gp, "engine": "custom"}
        suffix = f"_{gp}" if gp else ""
        found[f"boost{suffix}"] = Part.of(FractionalBoost(interior="spline", **boosted, **own))
        if n >= _FEWEST_FOR_ALL:
            found[f"boost_hurdle{suffix}"] = Part.of(FractionalBoost("hurdle", **boosted, **own))
        if n >= _FEWEST_FOR_ALL and is_free:
            found[f"forest{suffix}"] = Part(FractionalBoost("tobit", **own).prepare, forest.rehearse)
        if is_free and terms <= min(_MOST_TERMS, n / _ROWS_A_TERM):
            del own["monotone_constraints"]
            found[f"linear{suffix}"] = Part.of(FractionalLinear(interior="spline", **own))
    return found
