"""No leaf of a forest stores the losses of fewer than 14 loans."""

import lightgbm
import numpy as np
import pytest

from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines import forest
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.trees import pruning
from zoctn_gpb.trees.evaluation import sum_of_trees
from zoctn_gpb.trees.text import multiplied_trees


@pytest.mark.parametrize("weight_spread", [0.0, 2.0])
def test_every_leaf_holds_fourteen_loans_and_stores_their_mean(weight_spread):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((800, 2)), rng.integers(12, size=800)])
    X[::9, 0] = np.nan
    y = np.clip(0.5 + 0.3 * np.sign(X[:, 1]) * (X[:, 2] % 2) + 0.2 * rng.standard_normal(800), 0, 1)
    weight = rng.lognormal(0, weight_spread, 800)
    task = Task(TaskData(X, y, weight / weight.mean()), LIKELIHOODS["tobit"], categorical=(2,))
    grown, _, _ = forest.grow(task, category_params={})
    booster = lightgbm.Booster(model_str=grown.trees)
    leaves = booster.predict(X, pred_leaf=True).T
    sizes = np.concatenate([np.bincount(leaf) for leaf in leaves])
    assert sizes.min() >= 14
    assert np.median(sizes) < 40
    means = [(np.bincount(leaf, weight * y) / np.bincount(leaf, weight))[leaf] for leaf in leaves]
    np.testing.assert_allclose(booster.predict(X), np.mean(means, axis=0), atol=1e-6)
    np.testing.assert_allclose(booster.predict(X, pred_contrib=True)[:, -1], np.mean(means), atol=1e-6)


@pytest.mark.parametrize(
    ("min_rows", "leaf_sizes"), [(2, [2, 8, 10, 10]), (3, [10, 10, 10]), (10, [10, 10, 10]), (11, [30]), (99, [30])]
)
def test_a_small_leaf_is_merged_into_the_other_side(min_rows, leaf_sizes):
    X = np.arange(30.0)[:, None]
    y = np.repeat([0.0, 1, 10, 100], [2, 8, 10, 10])
    options = {"num_leaves": 4, "min_data_in_leaf": 1, "min_data_in_bin": 1, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(options, lightgbm.Dataset(X, y, params=options), num_boost_round=1)
    text = multiplied_trees(booster.model_to_string(), [1.0])
    text, leaves = pruning.without_small_leaves(text, X, min_rows)
    np.testing.assert_array_equal(leaves[:, 0], np.repeat(np.arange(len(leaf_sizes)), leaf_sizes))
    assert f"leaf_count={' '.join(map(str, leaf_sizes))}\n" in text
    assert not sum_of_trees(text, X).any()
