"""Grow the forest with scikit-learn's trees, and make its out-of-fold forecasts.

A tree splits on whether LGD lies below each of its octiles, and so on the whole distribution. Half of the trees are
extremely randomised (Geurts, Ernst and Wehenkel, 2006), which suits smooth effects. The others find sharp effects:
they take the best split among a random half of the inputs, as in a random forest (Breiman, 2001) without its bootstrap.
"""

from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.models.histogram._compiled import LEAF
from zoctn_gpb.models.histogram.bins import MIN_LOANS_PER_GROUP
from zoctn_gpb.models.histogram.examples import Examples
from zoctn_gpb.models.histogram.forest import HISTOGRAM_TOTAL, HistogramForest
from zoctn_gpb.models.histogram.ranks import N_RANK_STEPS, NO_VARIANTS

_N_FOLDS = 8
_TREE_KINDS: tuple[dict[str, Any], ...] = (
    {"splitter": "random", "max_features": 1.0},
    {"splitter": "best", "max_features": 0.5},
)
_TREES_OF_A_KIND_PER_FOLD = 3  # That makes 48 trees. Three times as many score no better on the real books.
_N_SPLIT_QUANTILES = 8


def _split_targets(y: Array) -> Array:
    """Return the indicators of y at its octiles, of shape (loans, cuts).

    Each is scaled by the root of the stretch of LGD that its cut stands for. Their squared error is then about CRPS.
    """
    octiles = np.quantile(y, np.arange(1, _N_SPLIT_QUANTILES) / _N_SPLIT_QUANTILES)
    # No loss lies above the highest, so a cut there would tell nothing. It is moved down to the second highest.
    second_highest = np.unique(y)[-2:][0]
    cuts = np.unique(np.minimum(octiles, second_highest))
    stretches = np.diff(np.r_[0, (cuts[1:] + cuts[:-1]) / 2, 1])
    return np.asarray((y[:, None] <= cuts) * np.sqrt(stretches))


def _nodes_of_the_latest_loans(tree: Any, time_input: int | None) -> tuple[Array, Array]:
    """Return the nodes of a scikit-learn tree that the latest loans can reach, leaving out the splits on time.

    The first array lists them, with a split before its children. The second has the shape (all nodes, 2), and gives
    each split's two children among them. The latest loans take the right side of every split on time.
    """
    is_split_on_time = np.isin(tree.feature, [] if time_input is None else [time_input])
    # A node's stand-in is the first node at or below it, going right, that is no split on time.
    stand_in = np.where(is_split_on_time, tree.children_right, np.arange(tree.node_count))
    while is_split_on_time[stand_in].any():
        stand_in = stand_in[stand_in]
    children = stand_in[np.column_stack([tree.children_left, tree.children_right])]
    layers = [stand_in[:1]]
    while len(layers[-1]):
        splits = layers[-1][tree.feature[layers[-1]] >= 0]
        layers.append(children[splits].ravel())
    return np.sort(np.concatenate(layers)), children


def _as_forest(grown: DecisionTreeRegressor, examples: Examples, used_inputs: Array) -> HistogramForest:
    """Return a tree without its splits on time, and with the histograms of its training `examples` in the leaves.

    `used_inputs` has the positions of the inputs that the tree was grown on.
    """
    tree = grown.tree_
    nodes, children = _nodes_of_the_latest_loans(tree, len(used_inputs) - 1 if examples.has_time else None)
    is_leaf = tree.feature[nodes] < 0
    leaves = nodes[is_leaf]
    children = np.searchsorted(nodes, children[nodes])
    children[is_leaf] = np.arange(len(leaves))[:, None]

    n_bins = len(examples.bins)
    node_and_bin = grown.apply(examples.ranks[:, used_inputs]) * n_bins + examples.bins.of(examples.y)
    weights = np.bincount(node_and_bin, examples.recent_weight, tree.node_count * n_bins).reshape(-1, n_bins)[leaves]
    return HistogramForest(
        roots=np.zeros(1, np.int64),
        inputs=np.where(is_leaf, LEAF, used_inputs[np.maximum(tree.feature[nodes], 0)]).astype(np.int32),
        thresholds=(np.floor(tree.threshold[nodes] * N_RANK_STEPS) / N_RANK_STEPS).astype(np.float32),
        blank_goes_right=tree.missing_go_to_left[nodes] == 0,
        children=children,
        histograms=np.round(HISTOGRAM_TOTAL * weights / weights.sum(axis=1, keepdims=True)).astype(np.uint8),
        leaf_loans=tree.n_node_samples[leaves].astype(np.int32),
    )


def _grow_trees(examples: Examples, used_inputs: Array, rng: np.random.Generator) -> HistogramForest:
    """Grow one fold's trees of both kinds on the `examples`."""
    ranks = examples.ranks[:, used_inputs].astype(np.float32)
    targets = _split_targets(examples.y)
    trees = []
    for kind in _TREE_KINDS * _TREES_OF_A_KIND_PER_FOLD:
        tree = DecisionTreeRegressor(min_samples_leaf=MIN_LOANS_PER_GROUP, random_state=rng.integers(2**31), **kind)
        tree.fit(ranks, targets, examples.recent_weight)
        trees.append(_as_forest(tree, examples, used_inputs))
    return HistogramForest.joined(trees)


def fit_forest(examples: Examples, seed: int) -> tuple[HistogramForest, Array]:
    """Return the forest, and its out-of-fold histogram of each example, of shape (loans, bins).

    Each tree leaves out one fold. A loan's out-of-fold histogram is that of the trees which never saw it, and is made
    as if it were one of the latest loans.
    """
    rng = np.random.default_rng(seed)
    is_used = examples.n_distinct > 1
    is_used[0] |= not is_used.any()  # scikit-learn needs one input, though it cannot split on a constant.
    forests = []
    out_of_fold = np.empty((len(examples.y), len(examples.bins)))
    for is_held in holdout.random_folds(len(examples.y), _N_FOLDS, seed):
        forest = _grow_trees(examples.take(~is_held), np.flatnonzero(is_used), rng)
        out_of_fold[is_held] = forest.shares(examples.ranks[is_held], NO_VARIANTS)[:, 0]
        forests.append(forest)
    return HistogramForest.joined(forests), out_of_fold
