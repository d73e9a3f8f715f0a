"""The options that decide how training loans are encoded, whatever model is then fitted to them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True)
class TrainingOptions:
    """All fields but the first two are the estimators' options of the same names. See `FractionalBoost`."""

    estimator_name: str  # Errors mention it.
    # Trees take a workout's duration bin as an ordered number, and weights with a mean of 1. A linear model takes the
    # bin as a category, and the weights as they are.
    for_trees: bool = True
    gp: str | None = "auto"
    smoothness: float | str = 1.5
    n_neighbors: int = 30
    kernel_params: Mapping[str, float] | None = None
    projection: str | None = None
    coord_columns: Any = None
    time_column: Any = None
    monotone_constraints: Mapping[Any, int] | None = None
    scale: str = "constant"
    scale_features: Any = None
    weight_type: str = "auto"
    period_effect: bool | str = False
    period_features: Any = None
    random_effects: Any = None
    random_state: Any = 0

    @classmethod
    def of(cls, estimator: Any, *, for_trees: bool) -> Self:
        """Take those options that an estimator has, and leave the others at their defaults."""
        names = [field.name for field in fields(cls) if hasattr(estimator, field.name)]
        return cls(type(estimator).__name__, for_trees, **{name: getattr(estimator, name) for name in names})
