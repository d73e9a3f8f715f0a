"""Categories of any size, features by name or position, and LightGBM's own parameters."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from zoctn_gpb import ZOCTNGPBoost, load
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.models.boosted.lightgbm_params import PASSED_THROUGH

rng = np.random.default_rng(0)
X = pd.DataFrame({"a": rng.normal(size=1200), "b": rng.normal(size=1200) * (rng.random(1200) < 0.7)})
X = X.assign(c=rng.choice(list("abcdefghijkl"), 1200), d=pd.Series(rng.normal(size=1200)).where(X["a"] < 0.8))
signal = X["a"] * X["b"] + np.sin(2 * X["a"]) + X["d"].fillna(2) + 0.3 * (X["c"].map(ord) - 102)
y = np.clip(0.5 + 0.1 * signal + rng.normal(0, 0.15, 1200), 0, 1)


def small_model(**options):
    return ZOCTNGPBoost(n_estimators=14, num_leaves=12, engine="custom", **options)


@pytest.mark.parametrize("engine", ["native", "custom"])
@pytest.mark.parametrize(("n", "n_categories"), [(150, 6), (1500, 250)])
def test_small_categories_are_used(n, n_categories, engine):
    rng = np.random.default_rng(0)
    category = rng.integers(n_categories, size=2 * n)
    X = pd.DataFrame({"kind": category.astype(str), "noise": rng.normal(size=2 * n)})
    y = np.clip(np.linspace(0.15, 0.85, n_categories)[category] + rng.normal(0, 0.1, 2 * n), 0, 1)
    by_category = pd.Series(y[:n]).groupby(category[:n]).mean().reindex(category[n:]).fillna(0.5)
    forecast = ZOCTNGPBoost(engine=engine).fit(X[:n], y[:n]).predict(X[n:])
    assert np.std(forecast - y[n:]) < 1.2 * np.std(by_category - y[n:])


def test_many_irrelevant_categories_do_not_crowd_out_a_real_feature():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=4000), "branch": rng.integers(300, size=4000).astype(str)})
    y = np.clip(0.5 + 0.12 * X["x"] + rng.normal(0, 0.15, 4000), 0, 1)
    errors = [
        np.std(ZOCTNGPBoost(engine="custom").fit(features[:2000], y[:2000]).predict(features[2000:]) - y[2000:])
        for features in (X, X[["x"]])
    ]
    assert errors[0] < 1.02 * errors[1]


@pytest.mark.parametrize(
    "options",
    [
        lambda a, b, c, d: {"monotone_constraints": {b: -1}},
        lambda a, b, c, d: {"scale": "covariates", "scale_features": [d]},
        lambda a, b, c, d: {"coord_columns": [b, a]},
        lambda a, b, c, d: {"tree_params": {"interaction_constraints": [{a}, (b, c, d)]}},
        lambda a, b, c, d: {"tree_params": {"feature_contri": {d: 0.1}, "max_bin_by_feature": {a: 4}}},
    ],
)
def test_names_and_positions_mean_the_same_also_after_loading(options, tmp_path):
    expected = small_model(**options(*X.columns)).fit(X, y).predict(X)
    model = small_model(**options(0, 1, 2, 3)).fit(X, y)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.monotone_constraints == model.monotone_constraints
    for same in (model, loaded, clone(loaded).fit(X, y)):
        np.testing.assert_array_equal(same.predict(X[X.columns[::-1]]), expected)


BAGGED = {"bagging_fraction": 0.5}
GOSS = {"data_sample_strategy": "goss"}
# By parameter: a value, and the others that it needs.
HONOURED = {
    "bagging_fraction": (0.5, {}),
    "bagging_freq": (3, BAGGED),
    "bagging_seed": (9, BAGGED),
    "bin_construct_sample_cnt": (100, {}),
    "cat_l2": (500, {}),
    "cat_smooth": (200, {}),
    "cegb_penalty_feature_coupled": ({"a": 50}, {}),
    "cegb_penalty_feature_lazy": ([0.01, 0, 0, 0], {}),
    "cegb_penalty_split": (0.001, {}),
    "cegb_tradeoff": (3, {"cegb_penalty_split": 0.001}),
    "data_random_seed": (5, {"bin_construct_sample_cnt": 100}),
    "data_sample_strategy": ("goss", {}),
    "extra_seed": (3, {"extra_trees": True}),
    "extra_trees": (True, {}),
    "feature_contri": ("0.1,1,1,1", {}),
    "feature_fraction_bynode": (0.5, {}),
    "feature_fraction_seed": (3, {"feature_fraction_bynode": 0.5}),
    "interaction_constraints": ("[0],[1,2,3]", {}),
    "lambda_l1": (3, {}),
    "max_bin": (7, {}),
    "max_bin_by_feature": ({"a": 4}, {}),
    "max_cat_threshold": (1, {}),
    "max_cat_to_onehot": (30, {}),
    "max_delta_step": (0.02, {}),
    "min_data_in_bin": (200, {}),
    "min_data_per_group": (600, {}),
    "min_gain_to_split": (1, {}),
    "min_sum_hessian_in_leaf": (300, {}),
    "monotone_constraints_method": ("advanced", {}),
    "monotone_penalty": (3, {}),
    "other_rate": (0.4, GOSS),
    "path_smooth": (100, {}),
    "top_rate": (0.4, GOSS),
    "use_missing": (False, {}),
    "zero_as_missing": (True, {}),
}
SPEED_ONLY = {"enable_bundle", "histogram_pool_size"}


@pytest.mark.parametrize("name", sorted(PASSED_THROUGH - SPEED_ONLY))
def test_every_parameter_that_is_passed_on_takes_effect(name):
    value, prerequisites = HONOURED[name]
    models = (
        small_model(tree_params=params, monotone_constraints={"a": 1})
        for params in (prerequisites, prerequisites | {name: value})
    )
    without, with_it = (model.fit(X, y).predict(X) for model in models)
    assert np.abs(with_it - without).max() > 1e-3


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"bagging_freq": 2}, "needs a bagging_fraction"),
        ({"bagging_fraction": 0.5, "bagging_freq": 0}, "above 0"),
        ({"top_rate": 0.3}, "goss"),
        ({"data_sample_strategy": "gos"}, "Did you mean 'goss'"),
        ({"monotone_constraints_method": "advanced", "feature_fraction_bynode": 0.5}, "only be 'basic'"),
        ({"subsample": 0.5, "bagging_fraction": 0.7}, "twice"),
        ({"max_bin": [3, 4]}, "one value"),
        ({"feature_contri": [1, 1]}, "each of the 4 features"),
        ({"feature_contri": {"a": 1, 0: 2}}, "'a' twice"),
        ({"interaction_constraints": ["a", "b"]}, "list of lists"),
        ({"interaction_constraints": [["a"], [4]]}, "names 4, which is not a feature"),
    ],
)
def test_what_lightgbm_would_ignore_is_refused(params, message):
    with pytest.raises(InputError, match=message):
        small_model(tree_params=params).fit(X, y)


def test_a_feature_in_no_group_is_pointed_out():
    with pytest.warns(DataWarning, match="No group.*'c', 'd'"):
        small_model(tree_params={"interaction_constraints": [["a", "b"]]}).fit(X, y)
