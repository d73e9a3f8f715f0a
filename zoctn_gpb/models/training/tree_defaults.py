"""The tree options that follow from a book's size and its categories."""

from typing import Any

import numpy as np

from zoctn_gpb.engines.task import Task, TreeOptions

# By default a tree has 4 leaves, and twice as many from each of these numbers of rows on.
_MORE_LEAVES_FROM = (2_000, 20_000, 100_000)
_LEAF_SHARE, _LEAF_ROWS = 50, (5, 100)  # by default a leaf holds a fiftieth of the rows, within these limits
# LightGBM's own settings for categories, which suit levels of hundreds of rows. They are our upper limits.
_CAT_SMOOTH, _MIN_DATA_PER_GROUP, _MAX_CAT_THRESHOLD = 10.0, 100, 32
# A split on noise gains in proportion to the feature's levels, and at this many as much as one on a number does.
_LEVELS_LIKE_A_NUMBER = 12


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


def params_by_size(task: Task, num_leaves: int | None = None, min_data_in_leaf: int | None = None) -> dict[str, Any]:
    n = len(task.data.y)
    params = {
        "num_leaves": num_leaves or 4 * 2 ** int(np.searchsorted(_MORE_LEAVES_FROM, n)),
        "min_data_in_leaf": min_data_in_leaf or int(np.clip(n // _LEAF_SHARE, *_LEAF_ROWS)),
        "seed": task.seed,
    }
    return params | _for_categories(task, params["min_data_in_leaf"])


def plain(task: Task, learning_rate: float) -> TreeOptions:
    """For trees that are no concern of the user's."""
    return TreeOptions(learning_rate, False, params_by_size(task) | {"lambda_l2": 10.0}, {})
