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
from zoctn_gpb.models.histogram.examples import Examples, OutOfFold
from zoctn_gpb.models.histogram.forest import HISTOGRAM_TOTAL, HistogramForest
from zoctn_gpb.models.histogram.ranks import N_RANK_STEPS, NO_VARIANTS

_N_FOLDS = 8
_TREE_KINDS: tuple[dict[str, Any], ...] = (
    {"splitter": "random", "max_features": 1.0},
    {"splitter": "best", "max_features": 0.5},
)
_TREES_OF_A_KIND_PER_FOLD = 3  # That makes 48 trees. Three times as many score no better on the real books.
_N_SPLIT_QUANTILES = 8
_MAX_WEIGHT_OVER_OTHERS = 0.5  # A leaf that one heavy loan filled would show that loan's loss.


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


def _leaf_histograms(leaf_of_loan: Array, examples: Examples) -> Array:
    """Return each leaf's weighted shares of the bins, in 255ths. No loan counts for much over a third."""
    weight = examples.recent_weight
    weight_of_others = np.bincount(leaf_of_loan, weight)[leaf_of_loan] - weight
    weight = np.minimum(weight, np.maximum(_MAX_WEIGHT_OVER_OTHERS * weight_of_others, weight.min()))
    totals = np.zeros((leaf_of_loan.max() + 1, len(examples.bins)))
    np.add.at(totals, (leaf_of_loan, examples.bins.of(examples.y)), weight)
    return np.asarray(np.round(HISTOGRAM_TOTAL * totals / totals.sum(axis=1, keepdims=True)), np.uint8)


def _as_forest(grown: DecisionTreeRegressor, examples: Examples, used_inputs: Array) -> HistogramForest:
    """Return a scikit-learn tree with the histograms of its training `examples` in the leaves.

    `used_inputs` has the positions of the inputs that the tree was grown on.
    """
    tree = grown.tree_
    is_leaf = tree.feature < 0
    leaf_of_node = np.cumsum(is_leaf) - 1
    children = np.column_stack([tree.children_left, tree.children_right])
    children[is_leaf] = leaf_of_node[is_leaf, None]
    return HistogramForest(
        roots=np.zeros(1, np.int64),
        inputs=np.where(is_leaf, LEAF, used_inputs[np.maximum(tree.feature, 0)]).astype(np.int32),
        thresholds=(np.floor(tree.threshold * N_RANK_STEPS) / N_RANK_STEPS).astype(np.float32),
        blank_goes_right=tree.missing_go_to_left == 0,
        children=children,
        histograms=_leaf_histograms(leaf_of_node[grown.apply(examples.ranks[:, used_inputs])], examples),
        leaf_loans=tree.n_node_samples[is_leaf].astype(np.int32),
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


def fit_forest(examples: Examples, seed: int) -> tuple[HistogramForest, OutOfFold]:
    """Return the forest, and a function that forecasts each example by the trees that were grown without it."""
    rng = np.random.default_rng(seed)
    is_used = examples.n_distinct > 1
    is_used[0] |= not is_used.any()  # scikit-learn needs one input, though it cannot split on a constant.
    folds = holdout.random_folds(len(examples.y), _N_FOLDS, seed, examples.group)
    forests = [_grow_trees(examples.take(~is_held), np.flatnonzero(is_used), rng) for is_held in folds]

    def out_of_fold(ranks: Array) -> Array:
        histograms = np.empty((len(ranks), len(examples.bins)))
        for forest, is_held in zip(forests, folds):
            histograms[is_held] = forest.shares(ranks[is_held], NO_VARIANTS)[:, 0]
        return histograms

    return HistogramForest.joined(forests), out_of_fold
