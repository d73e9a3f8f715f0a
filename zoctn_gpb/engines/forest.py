"""Grow a random forest (Breiman, 2001) whose leaves hold histograms of y, and make its out-of-bag forecasts.

It forecasts a whole distribution, as a quantile regression forest does (Meinshausen, 2006), but keeps no training row.
A histogram's bins are the value 0, the intervals between the edges, and the value 1.
"""

from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import Task
from zoctn_gpb.trees import pruning
from zoctn_gpb.trees.forest import Forest, cdf_normal_scores, sum_over_leaves
from zoctn_gpb.trees.growing import TreeGrower, binned_dataset
from zoctn_gpb.trees.text import multiplied_trees, with_leaf_values

_N_TREES = 60
_MAX_LEAVES = 256
_MIN_ROWS_PER_LEAF = 14
_MAX_BINS_PER_FEATURE = 127
_IN_BAG_SHARE = 0.6  # Each row's chance of being among those that a tree is grown on.
_FEATURE_SHARE_PER_SPLIT = 0.55

# The interior of y is cut both at its quantiles and at even steps.
_N_QUANTILE_BINS = 24
_N_EVEN_BINS = 8
_EDGE_DECIMALS = 4

_HISTOGRAM_TOTAL = 255  # A leaf's shares are stored in one byte each.
_POOLED_PRIOR_WEIGHT = 0.5  # It is added to each bin of the whole book's histogram, so that none is empty.
_NEGLIGIBLE_WEIGHT = 1e-9  # A leaf with no more weight than this, apart from one row, says nothing about that row.
_EMPTY_LEAF_WEIGHT = 1e-300  # It avoids 0 / 0 where a tree has fewer leaves than the largest.
_MAX_NORMAL_SCORE = 9.0  # It stands in for infinity at the two ends of a distribution.


def _bin_edges(y: Array) -> Array:
    """Return the increasing edges, from 0 to 1, that cut the interior of y into bins."""
    interior = y[(y > 0) & (y < 1)]
    probabilities = np.arange(1, _N_QUANTILE_BINS) / _N_QUANTILE_BINS
    quantiles = np.quantile(interior, probabilities) if len(interior) else interior
    even_steps = np.linspace(0, 1, _N_EVEN_BINS + 1)
    return np.unique(np.r_[quantiles, even_steps].round(_EDGE_DECIMALS))


def _grow_bagged_trees(task: Task, category_params: dict[str, Any]) -> tuple[str, list[Array]]:
    """Grow independent least-squares trees for y, each on a random share of the rows.

    Return the trees as text, and for each tree the mask of the rows in its bag.
    """
    data = task.data
    n_rows = len(data.y)
    rng = np.random.default_rng(task.seed)
    params = category_params | {
        "learning_rate": 1.0,
        "num_leaves": int(np.clip(n_rows // _MIN_ROWS_PER_LEAF, 2, _MAX_LEAVES)),
        "min_data_in_leaf": _MIN_ROWS_PER_LEAF,
        "feature_fraction_bynode": _FEATURE_SHARE_PER_SPLIT,
        "seed": task.seed,
    }
    grower = TreeGrower(binned_dataset(data.X, task.categorical, {"max_bin": _MAX_BINS_PER_FEATURE}), params)
    centred_y = data.y - np.average(data.y, weights=data.weight)
    bags: list[Array] = []
    for _ in range(_N_TREES):
        is_in_bag = rng.random(n_rows) < _IN_BAG_SHARE
        weight = (data.weight * is_in_bag).astype(np.float32)
        grower.grow((-centred_y * weight).astype(np.float32), weight)
        bags += [is_in_bag] * (len(grower) - len(bags))  # A round that finds no split may add no tree.
    return multiplied_trees(grower.text(), [1.0] * len(bags)), bags


def _out_of_bag_shares(
    leaves: Array, bags: list[Array], bin_weights: Array, leaf_weights: Array, bin_of_row: Array, weight: Array
) -> Array:
    """Return the histogram that the forest forecasts for each training row without that row, of shape (rows, bins).

    Only the trees that were not grown on a row count, and the row's weight is taken out of their leaves. Each such
    tree adds shares that sum to 1.

    `leaves` is each row's leaf, of shape (rows, trees). `bin_weights` is the training weight by (tree, leaf, bin), and
    `leaf_weights` its sum over the bins. `bin_of_row` and `weight` have shape (rows,).
    """
    n_rows = len(leaves)
    is_out_of_bag = ~np.array(bags).T if bags else np.ones((n_rows, 1), bool)
    weight_of_others = np.take_along_axis(leaf_weights.T, leaves, 0) - weight[:, None]
    tree_counts = is_out_of_bag * (weight_of_others > _NEGLIGIBLE_WEIGHT)
    tree_factors = tree_counts / np.maximum(weight_of_others, _NEGLIGIBLE_WEIGHT)
    shares = sum_over_leaves(leaves, tree_factors, bin_weights)
    rows = np.arange(n_rows)
    shares[rows, bin_of_row] = np.maximum(shares[rows, bin_of_row] - weight * tree_factors.sum(axis=1), 0)
    return shares


def _normal_scores_of_bin(shares: Array, pooled: Array, bin_of_row: Array) -> tuple[Array, Array]:
    """Return the normal scores of each row's forecast CDF at the lower and at the upper end of that row's bin.

    A row's bin is the one that its loss fell in, so the two scores enclose its forecast error on the normal scale.
    """
    ends = (-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
    scores = np.pad(cdf_normal_scores(shares, pooled), ((0, 0), (1, 1)), constant_values=ends)
    rows = np.arange(len(shares))
    return scores[rows, bin_of_row], scores[rows, bin_of_row + 1]


def grow(task: Task, category_params: dict[str, Any]) -> tuple[Forest, Array, Array]:
    """Grow the forest, and return it with each training row's out-of-bag error.

    An error is an interval of normal scores: those of the row's out-of-bag CDF at the two ends of the bin that its y
    fell in. The lower and the upper ends are returned as two arrays of shape (rows,). The trees' splits come from
    their bags, but the leaves' histograms and means come from all rows.

    `category_params` holds LightGBM's parameters for splits on categories.
    """
    data = task.data
    trees, bags = _grow_bagged_trees(task, category_params)
    trees, leaves = pruning.without_small_leaves(trees, data.X, _MIN_ROWS_PER_LEAF)
    n_leaves = leaves.max() + 1

    edges = _bin_edges(data.y)
    n_bins = len(edges) + 1
    bin_of_row = np.where(data.y >= 1, n_bins - 1, np.searchsorted(edges, data.y))
    flat_weights = [np.bincount(leaf * n_bins + bin_of_row, data.weight, n_leaves * n_bins) for leaf in leaves.T]
    bin_weights = np.array(flat_weights).reshape(-1, n_leaves, n_bins)
    leaf_weights = np.maximum(bin_weights.sum(axis=2), _EMPTY_LEAF_WEIGHT)
    pooled_weights = np.bincount(bin_of_row, data.weight, n_bins) + _POOLED_PRIOR_WEIGHT
    pooled = pooled_weights / pooled_weights.sum()

    shares = _out_of_bag_shares(leaves, bags, bin_weights, leaf_weights, bin_of_row, data.weight)
    lower_scores, upper_scores = _normal_scores_of_bin(shares, pooled, bin_of_row)

    leaf_means = np.array([np.bincount(leaf, data.weight * data.y, n_leaves) for leaf in leaves.T]) / leaf_weights
    trees = with_leaf_values(trees, leaf_means / len(leaf_means))
    histograms = np.round(_HISTOGRAM_TOTAL * bin_weights / leaf_weights[..., None]).astype(np.uint8)
    return Forest(trees, edges, histograms, pooled), lower_scores, upper_scores
