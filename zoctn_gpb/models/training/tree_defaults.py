"""Choose the tree options that follow from a book's size and from its categorical features."""

from typing import Any

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb.engines.task import Task, TreeOptions

_MIN_LEAVES = 4
_ROWS_PER_ROW_IN_A_LEAF = 50  # By default a leaf holds at least a fiftieth of the rows ...
_MIN_DATA_IN_LEAF_LIMITS = (5, 100)  # ... within these limits.
_INTERNAL_LAMBDA_L2 = 10.0  # This is for trees whose options the user cannot set.
# These three are LightGBM's defaults, which suit categories of hundreds of rows.
_MAX_CAT_SMOOTH = 10.0
_MAX_MIN_DATA_PER_GROUP = 100
_MIN_MAX_CAT_THRESHOLD = 32
# A split on noise gains in proportion to a feature's categories. With this many, it gains as much as one on a number.
_CATEGORIES_LIKE_A_NUMBER = 12


def _categorical_params(task: Task, min_data_in_leaf: int) -> dict[str, Any]:
    """Return LightGBM parameters under which small categories can be split off, without many winning by luck."""
    X = task.data.X
    gain_factors = [1.0] * X.shape[1]
    median_sizes = []
    most_categories = 0
    for feature in task.categorical:
        _, sizes = np.unique(X[~np.isnan(X[:, feature]), feature], return_counts=True)
        if len(sizes):
            gain_factors[feature] = min(1.0, _CATEGORIES_LIKE_A_NUMBER / len(sizes))
            median_sizes.append(np.median(sizes))
            most_categories = max(most_categories, len(sizes))
    if not median_sizes:
        return {}
    return {
        # A category with fewer rows than this in a node is never split off, and a node may hold a quarter of them.
        "cat_smooth": float(np.clip(min(median_sizes) / 4, 1, _MAX_CAT_SMOOTH)),
        "min_data_per_group": min(min_data_in_leaf, _MAX_MIN_DATA_PER_GROUP),
        "max_cat_threshold": max(most_categories // 2, _MIN_MAX_CAT_THRESHOLD),
        "feature_contri": gain_factors,
    }


def params_by_size(task: Task, num_leaves: int | None = None, min_data_in_leaf: int | None = None) -> dict[str, Any]:
    """Return LightGBM's parameters for the size of a tree and for categories. Those not given grow with the rows."""
    n_rows = len(task.data.y)
    n_doublings = int(np.searchsorted(regimes.ROWS_AT_WHICH_LEAVES_DOUBLE, n_rows))
    num_leaves = num_leaves or _MIN_LEAVES * 2**n_doublings
    min_data_in_leaf = min_data_in_leaf or int(np.clip(n_rows // _ROWS_PER_ROW_IN_A_LEAF, *_MIN_DATA_IN_LEAF_LIMITS))
    params = {"num_leaves": num_leaves, "min_data_in_leaf": min_data_in_leaf, "seed": task.seed}
    return params | _categorical_params(task, min_data_in_leaf)


def internal_tree_options(task: Task, learning_rate: float) -> TreeOptions:
    """Return the options of trees that the user does not configure, such as those of the hazard."""
    params = params_by_size(task) | {"lambda_l2": _INTERNAL_LAMBDA_L2}
    return TreeOptions(learning_rate, line_search=False, params=params, extra={})
