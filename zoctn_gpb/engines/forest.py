"""A random forest whose leaves hold histograms of y. Unlike a quantile forest, it keeps no training row."""

from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import Task
from zoctn_gpb.trees import pruning
from zoctn_gpb.trees.forest import Forest, cdf_normal_scores, sum_over_leaves
from zoctn_gpb.trees.growing import TreeGrower, binned_dataset
from zoctn_gpb.trees.text import multiplied_trees, with_leaf_values

_TREES, _MOST_LEAVES, _LEAF_ROWS, _IN_BAG, _FEATURES_A_SPLIT = 60, 256, 14, 0.6, 0.55
_QUANTILES, _EVEN_STEPS = 24, 8  # the interior is cut at both
_FULL = 255  # a leaf's shares are kept in one byte each


def _edges(y: Array) -> Array:
    inside = y[(y > 0) & (y < 1)]
    quantiles = np.quantile(inside, np.arange(1, _QUANTILES) / _QUANTILES) if len(inside) else inside
    return np.unique(np.r_[quantiles, np.linspace(0, 1, _EVEN_STEPS + 1)].round(4))


def grow(task: Task, for_categories: dict[str, Any]) -> tuple[Forest, Array, Array]:
    """The forest; and for each row the normal scores of its bin's two ends, as forecast without that row."""
    data, rng, n = task.data, np.random.default_rng(task.seed), len(task.data.y)
    params = for_categories | {
        "learning_rate": 1.0,
        "num_leaves": int(np.clip(n // _LEAF_ROWS, 2, _MOST_LEAVES)),
        "min_data_in_leaf": _LEAF_ROWS,
        "feature_fraction_bynode": _FEATURES_A_SPLIT,
        "seed": task.seed,
    }
    grower = TreeGrower(binned_dataset(data.X, task.categorical, {"max_bin": 127}), params)
    bags: list[Array] = []
    centred = data.y - np.average(data.y, weights=data.weight)
    for _ in range(_TREES):
        bag = rng.random(n) < _IN_BAG
        weight = (data.weight * bag).astype(np.float32)
        grower.grow((-centred * weight).astype(np.float32), weight)
        bags += [bag] * (len(grower) - len(bags))
    text, leaves = pruning.without_small_leaves(multiplied_trees(grower.text(), [1.0] * len(bags)), data.X, _LEAF_ROWS)
    edges = _edges(data.y)
    bins = len(edges) + 1
    own_bin = np.where(data.y >= 1, bins - 1, np.searchsorted(edges, data.y))
    width = leaves.max() + 1
    sums = np.array([np.bincount(own * bins + own_bin, data.weight, width * bins) for own in leaves.T])
    sums = sums.reshape(-1, width, bins)
    totals = np.maximum(sums.sum(axis=2), 1e-300)
    pooled = np.bincount(own_bin, data.weight, bins) + 0.5

    # Without a row: only the trees that were not grown on it, and those less its own weight.
    left_out = ~np.array(bags).T if bags else np.ones((n, 1), bool)
    others = np.take_along_axis(totals.T, leaves, 0) - data.weight[:, None]
    votes = left_out * (others > 1e-9) / np.maximum(others, 1e-9)
    shares, rows = sum_over_leaves(leaves, votes, sums), np.arange(n)
    shares[rows, own_bin] = np.maximum(shares[rows, own_bin] - data.weight * votes.sum(axis=1), 0)
    scores = np.pad(cdf_normal_scores(shares, pooled / pooled.sum()), ((0, 0), (1, 1)), constant_values=(-9.0, 9.0))

    means = np.array([np.bincount(own, data.weight * data.y, width) for own in leaves.T]) / totals
    histograms = np.round(_FULL * sums / totals[..., None]).astype(np.uint8)
    forest = Forest(with_leaf_values(text, means / len(means)), edges, histograms, pooled / pooled.sum())
    return forest, scores[rows, own_bin], scores[rows, own_bin + 1]
