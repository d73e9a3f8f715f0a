"""Check a boosted estimator's options for its trees."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.boosted import lightgbm_params


def check_monotone_constraints(constraints: Any) -> None:
    """Refuse constraints that are no dict, or whose values are not 1, -1 or 0."""
    for name, sign in option_checks.as_dict("monotone_constraints", constraints, "{'ltv': 1}").items():
        if sign not in (-1, 0, 1):
            raise InputError(
                f"The monotone constraint on {name!r} must be 1 (rising), -1 (falling) or 0, not {sign!r}."
            )


@dataclass(frozen=True)
class BoostOptions:
    """The checked options that boosting needs, under their names in `FractionalBoost`.

    `tree_params` has LightGBM's main name for each parameter, and still refers to features as the user did.
    """

    n_estimators: int | None
    learning_rate: float
    num_leaves: int | None
    min_data_in_leaf: int | None
    max_depth: int | None
    lambda_l2: float
    feature_fraction: float
    line_search: bool
    early_stopping_rounds: int
    scale: str
    engine: str
    n_jobs: int | None
    verbose: bool
    tree_params: Mapping[str, Any]

    @classmethod
    def of(cls, estimator: Any) -> Self:
        """Check a boosted estimator's tree options, as far as that is possible without data, and return them."""
        check_integer("n_estimators", estimator.n_estimators, 0, 1_000_000, optional=True)
        check_number("learning_rate (a share of the Newton step, so 2 or more diverges)", estimator.learning_rate, 0, 2)
        check_integer("num_leaves", estimator.num_leaves, 2, 131_072, optional=True)
        check_integer("min_data_in_leaf", estimator.min_data_in_leaf, 1, optional=True)
        check_integer("max_depth", estimator.max_depth, -1, optional=True)
        check_number("lambda_l2", estimator.lambda_l2, 0, ends="[)")
        check_number("feature_fraction", estimator.feature_fraction, 0, 1, ends="(]")
        check_choice("line_search", estimator.line_search, (True, False, np.True_, np.False_))
        check_integer("early_stopping_rounds", estimator.early_stopping_rounds, 1)
        check_monotone_constraints(estimator.monotone_constraints)
        options = {field.name: getattr(estimator, field.name) for field in fields(cls)}
        options["tree_params"] = lightgbm_params.checked(
            estimator.tree_params, estimator.feature_fraction, estimator_options=estimator.get_params()
        )
        return cls(**options)
