"""The models that `LGDBlend` tries."""

from typing import Any

from zoctn_gpb.models.boost import FractionalBoost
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


def candidates(first: Prepared, options: dict[str, Any]) -> dict[str, LatentEstimator]:
    """`first` holds the loans as the plainest part takes them, and `options` what all parts share."""
    n, columns = len(first.task.data.y), first.schema.columns
    has_free_features = not first.signs or not all(first.signs)
    flexible = {"scale": "covariates" if has_free_features and n >= _FEWEST_FOR_ALL else "constant"}
    terms = sum(max(len(column.levels) - 1, 1) + bool(column.missing) for column in columns)
    terms += 0 if first.workouts is None else len(first.workouts.spans)
    found: dict[str, LatentEstimator] = {}
    for gp in dict.fromkeys((None, first.geometry.kind)):
        own, suffix = options | {"gp": gp, "engine": "custom"}, f"_{gp}" if gp else ""
        found[f"boost{suffix}"] = FractionalBoost(interior="spline", **flexible, **_trees(n), **own)
        if n >= _FEWEST_FOR_ALL:
            found[f"boost_hurdle{suffix}"] = FractionalBoost("hurdle", **flexible, **_trees(n), **own)
        if not any(first.signs) and terms <= min(_MOST_TERMS, n / _ROWS_A_TERM):
            del own["monotone_constraints"]
            found[f"linear{suffix}"] = FractionalLinear(interior="spline", **own)
    return found
