"""A boosted estimator's options, as the engines take them."""

from typing import Any

import numpy as np

from zoctn_gpb.engines.task import Task, TreeOptions
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.boosted import lightgbm_params
from zoctn_gpb.models.training.data import Prepared

RECORDED = ("learning_rate", "min_data_in_leaf", "num_leaves", "lambda_l2", "feature_fraction", "line_search")
# By default a tree has 4 leaves, and twice as many from each of these numbers of rows on.
_MORE_LEAVES_FROM = (2_000, 20_000, 100_000)
_LEAF_SHARE, _LEAF_ROWS = 50, (5, 100)  # by default a leaf holds a fiftieth of the rows, within these limits
# LightGBM's own settings for categories, which suit levels of hundreds of rows. They are our upper limits.
_CAT_SMOOTH, _MIN_DATA_PER_GROUP, _MAX_CAT_THRESHOLD = 10.0, 100, 32
# A split on noise gains in proportion to the feature's levels, and at this many as much as one on a number does.
_LEVELS_LIKE_A_NUMBER = 12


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


def _for_categories(task: Task, min_data_in_leaf: int) -> dict[str, Any]:
    """Settings under which small levels can be split on, without many of them winning by luck."""
    X, handicaps, sizes, most_levels = task.data.X, [1.0] * task.data.X.shape[1], [], 0
    for j in task.categorical:
        counts = np.unique(X[~np.isnan(X[:, j]), j], return_counts=True)[1]
        if len(counts):
            handicaps[j] = min(1.0, _LEVELS_LIKE_A_NUMBER / len(counts))
            sizes.append(np.median(counts))
            most_levels = max(most_levels, len(counts))
    if not sizes:
        return {}
    return {
        # A level with fewer rows than this in a node is never split off, and a node may hold a quarter of them.
        "cat_smooth": float(np.clip(min(sizes) / 4, 1, _CAT_SMOOTH)),
        "min_data_per_group": min(min_data_in_leaf, _MIN_DATA_PER_GROUP),
        "max_cat_threshold": max(most_levels // 2, _MAX_CAT_THRESHOLD),
        "feature_contri": handicaps,
    }


def _by_size(task: Task, num_leaves: int | None = None, min_data_in_leaf: int | None = None) -> dict[str, Any]:
    n = len(task.data.y)
    params = {
        "num_leaves": num_leaves or 4 * 2 ** int(np.searchsorted(_MORE_LEAVES_FROM, n)),
        "min_data_in_leaf": min_data_in_leaf or int(np.clip(n // _LEAF_SHARE, *_LEAF_ROWS)),
        "seed": task.seed,
    }
    return params | _for_categories(task, params["min_data_in_leaf"])


def plain(task: Task, learning_rate: float) -> TreeOptions:
    """For trees that are no concern of the user's."""
    return TreeOptions(learning_rate, False, _by_size(task) | {"lambda_l2": 10.0}, {})


def build(model: Any, prepared: Prepared) -> TreeOptions:
    """The span of a workout's length is not among the user's features. It is free, and may meet any other."""
    params = _by_size(prepared.task, model.num_leaves, model.min_data_in_leaf) | {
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
