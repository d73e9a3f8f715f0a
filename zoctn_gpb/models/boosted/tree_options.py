"""A boosted estimator's options, as the engines take them."""

from typing import Any

import numpy as np

from zoctn_gpb.engines.task import TreeOptions
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.boosted import lightgbm_params
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.training.tree_defaults import params_by_size

RECORDED = ("learning_rate", "min_data_in_leaf", "num_leaves", "lambda_l2", "feature_fraction", "line_search")


def check(model: Any) -> None:
    check_integer("n_estimators", model.n_estimators, 0, 1_000_000, optional=True)
    check_number("learning_rate (a share of the Newton step, so 2 or more diverges)", model.learning_rate, 0, 2)
    check_integer("num_leaves", model.num_leaves, 2, 131_072, optional=True)
    check_integer("min_data_in_leaf", model.min_data_in_leaf, 1, optional=True)
    check_integer("max_depth", model.max_depth, -1, optional=True)
    check_number("lambda_l2", model.lambda_l2, 0, ends="[)")
    check_number("feature_fraction", model.feature_fraction, 0, 1, ends="(]")
    check_choice("line_search", model.line_search, (True, False, np.True_, np.False_))
    check_integer("early_stopping_rounds", model.early_stopping_rounds, 1)
    for name, sign in option_checks.mapping("monotone_constraints", model.monotone_constraints, "{'ltv': 1}").items():
        if sign not in (-1, 0, 1):
            raise InputError(
                f"The monotone constraint on {name!r} must be 1 (rising), -1 (falling) or 0, not {sign!r}."
            )
    lightgbm_params.checked(model)


def signs(model: Any, schema: Schema) -> list[int]:
    """Each feature's monotone constraint."""
    out = [0] * len(schema.names)
    for j, sign in schema.by_position(model.monotone_constraints or {}, "monotone_constraints").items():
        if sign and j in schema.categorical:
            raise InputError(f"{schema.names[j]!r} is categorical, so it cannot be monotone. Give it as a number.")
        out[j] = int(sign)
    return out


def build(model: Any, prepared: TrainingData) -> TreeOptions:
    """The span of a workout's length is not among the user's features. It is free, and may meet any other."""
    params = params_by_size(prepared.task, model.num_leaves, model.min_data_in_leaf) | {
        "max_depth": model.max_depth or -1,
        "lambda_l2": model.lambda_l2,
        "feature_fraction": model.feature_fraction,
    }
    if prepared.workouts is None:
        monotone, extra = list(prepared.signs), lightgbm_params.by_position(model, prepared.schema)
    else:
        monotone = [*prepared.signs, 0]
        extra = lightgbm_params.with_one_more(
            lightgbm_params.by_position(model, prepared.workouts.loans.schema), len(prepared.signs)
        )
    if any(monotone):
        params["monotone_constraints"] = monotone
    return TreeOptions(float(model.learning_rate), bool(model.line_search), params, extra)
