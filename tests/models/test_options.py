"""What options and defaults become, and what every estimator does with its loans."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from zoctn_gpb import FractionalBoost, FractionalLinear, LGDBlend, ZOCTNGPBoost, make_model
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import base, option_checks
from zoctn_gpb.models.boosted.fitting import tree_options_for
from zoctn_gpb.models.boosted.options import BoostOptions
from zoctn_gpb.models.loading import from_bytes
from zoctn_gpb.models.training import tree_defaults

X = pd.DataFrame(np.random.default_rng(0).standard_normal((120, 2)), columns=["ltv", "age"])
y = np.clip(np.random.default_rng(1).normal(0.5 + 0.2 * X["ltv"], 0.2), 0, 1)


def default_params(matrix, categorical=()):
    data = TaskData(matrix, np.zeros(len(matrix)), np.ones(len(matrix)))
    return tree_defaults.internal_tree_options(Task(data, LIKELIHOODS["tobit"], categorical=categorical), 0.1).params


@pytest.mark.parametrize(
    ("n_loans", "n_leaves", "leaf_size"),
    [(100, 4, 5), (2000, 4, 40), (2001, 8, 40), (20_001, 16, 100), (100_001, 32, 100)],
)
def test_trees_and_their_leaves_grow_with_the_book(n_loans, n_leaves, leaf_size):
    params = default_params(np.zeros((n_loans, 1)))
    assert (params["num_leaves"], params["min_data_in_leaf"]) == (n_leaves, leaf_size)


def test_the_settings_for_categories_follow_the_feature_with_the_most_and_smallest_categories():
    rows = np.arange(2400.0)
    params = default_params(np.c_[rows % 120, rows, np.where(rows < 9, np.nan, rows % 3)], (0, 2))
    assert params["feature_contri"] == [0.1, 1.0, 1.0]
    assert params["cat_smooth"] == 5
    assert params["max_cat_threshold"] == 60
    assert params["min_data_per_group"] == 48


def test_a_few_large_categories_get_lightgbms_defaults():
    params = default_params(np.arange(6000.0)[:, None] % 3, (0,))
    assert (params["cat_smooth"], params["max_cat_threshold"], params["min_data_per_group"]) == (10, 32, 100)


def tree_options(workout=None, **options):
    model = FractionalBoost("tobit", **options)
    return tree_options_for(BoostOptions.of(model), model.problem_for(model.prepare(Loans(X, y, workout=workout))))


def test_given_tree_options_replace_the_defaults():
    params = tree_options(num_leaves=7, min_data_in_leaf=9, max_depth=3).params
    assert (params["num_leaves"], params["min_data_in_leaf"], params["max_depth"]) == (7, 9, 3)
    assert tree_options().params["max_depth"] == -1
    assert "monotone_constraints" not in tree_options().params


def test_the_duration_bin_of_a_workout_is_unconstrained_and_may_interact_with_every_feature():
    params = {"interaction_constraints": [["ltv"], ["age"]], "feature_contri": {"age": 0.5}}
    options = tree_options(np.repeat([6.0, 30.0], 60), monotone_constraints={"age": -1}, tree_params=params)
    assert options.params["monotone_constraints"] == [0, -1, 0]
    assert options.extra == {"interaction_constraints": [[0, 2], [1, 2]], "feature_contri": [1.0, 0.5, 1.0]}


def test_max_bin_fills_in_for_the_features_that_a_dict_leaves_out():
    assert tree_options(tree_params={"max_bin": 15, "max_bin_by_feature": {"age": 4}}).extra["max_bin_by_feature"] == [
        15,
        4,
    ]


@pytest.mark.parametrize(
    "params",
    [
        {"zero_as_missing": True},
        {"use_missing": False},
        {"bagging_fraction": 1.0, "bagging_freq": 0},
        {"max_bin_by_feature": [4, 4]},
        {"interaction_constraints": []},
    ],
)
def test_tree_params_that_contradict_nothing_pass_unchanged_and_without_a_warning(params):
    with warnings.catch_warnings(action="error"):
        assert tree_options(tree_params=params).extra == params


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree_params": {"zero_as_missing": True, "use_missing": "false"}}, "needs use_missing"),
        ({"tree_params": {"max_bin": 15, "max_bin_by_feature": [4, 4]}}, "max_bin has no effect"),
        ({"tree_params": {"monotone_constraints_method": "advanced"}, "feature_fraction": 0.5}, "only be 'basic'"),
        ({"tree_params": {"feature_contri": [1, "high"]}}, "a number for each"),
        ({"tree_params": {"interaction_constraints": [["ltv"], 1]}}, "list of lists"),
        ({"tree_params": [("max_bin", 15)]}, "must be a dict"),
        ({"monotone_constraints": {"ltv": 2}}, "must be 1"),
        ({"kernel_params": {"variance": 0.1}}, "has no GP"),
        ({"period_features": ["ltv"]}, "needs period_effect"),
        ({"scale": "covariates", "scale_features": []}, "at least one feature"),
        ({"scale": "covariates", "monotone_constraints": {"ltv": 1, "age": 1}}, "stay monotone"),
        ({"scale": "covariates", "scale_features": ["ltv", "age"], "monotone_constraints": {"ltv": 1}}, "monotone"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        tree_options(**options)


@pytest.mark.parametrize(
    ("weights", "weight_type", "are_amounts"),
    [
        ([1, 2], "auto", False),
        ([1, 2.5], "auto", True),
        ([10, 10], "auto", False),
        ([1000, 1000], "auto", True),
        ([1, 2], "amounts", True),
        ([99.5, 20], "counts", False),
    ],
)
def test_clear_weights_are_classed_without_a_warning(weights, weight_type, are_amounts):
    with warnings.catch_warnings(action="error"):
        assert option_checks.are_amounts(np.array(weights, float), weight_type) == are_amounts


@pytest.mark.parametrize(("mean", "taken_for"), [(11, "counts"), (50, "counts"), (51, "amounts"), (999, "amounts")])
def test_whole_weights_are_counts_up_to_a_mean_of_fifty(mean, taken_for):
    with pytest.warns(DataWarning, match=f"taken for {taken_for}"):
        assert option_checks.are_amounts(np.array([mean - 1.0, mean + 1.0]), "auto") == (taken_for == "amounts")


def test_every_seed_fits_a_signed_32_bit_integer():
    assert [option_checks.seed(seed) for seed in (7, 2**31 - 2, 2**31 - 1, 2**31 + 4)] == [7, 2**31 - 2, 0, 5]
    assert option_checks.seed(np.random.RandomState(0)) == np.random.RandomState(0).randint(2**31 - 1)
    assert option_checks.seed(np.random.default_rng(0)) == np.random.default_rng(0).integers(2**31 - 1)


@pytest.mark.parametrize(("option", "names"), [("ltv", ["ltv"]), (3, [3]), (("ltv", 3), ["ltv", 3])])
def test_one_feature_may_be_named_without_a_list(option, names):
    assert option_checks.names(option) == names


@pytest.mark.parametrize(
    ("name", "estimator_class", "likelihood", "has_distribution"),
    [
        ("boost", ZOCTNGPBoost, "zoctn", True),
        ("boost_hurdle", FractionalBoost, "hurdle", True),
        ("linear_quasi_bernoulli", FractionalLinear, "quasi_bernoulli", False),
    ],
)
def test_a_name_gives_its_estimator(name, estimator_class, likelihood, has_distribution):
    model = make_model(name)
    assert (type(model), model.likelihood, model.has_distribution) == (estimator_class, likelihood, has_distribution)
    assert type(make_model("blend")) is LGDBlend


@pytest.fixture(scope="module")
def tobit():
    return FractionalLinear("tobit").fit(X, y)


@pytest.mark.parametrize("form", [np.asarray, list, pd.Series])
def test_score_takes_a_third_argument_of_one_column_for_the_weights(tobit, form):
    weights = np.linspace(1, 9, 120)
    assert tobit.score(X, y, form(weights)) == pytest.approx(r2_score(y, tobit.predict(X), sample_weight=weights))
    with pytest.raises(InputError, match="is one column"):
        tobit.score(X, y, form(weights), weights)


def test_what_needs_a_fitted_distribution_refuses_anything_else(tobit):
    assert base.fitted_model(tobit, distribution=True) is tobit.fitted_
    mean_only = FractionalLinear("quasi_bernoulli").fit(X, y)
    assert base.fitted_model(mean_only) is mean_only.fitted_
    with pytest.raises(InputError, match="has no distribution"):
        base.fitted_model(mean_only, distribution=True)
    with pytest.raises(InputError, match="not str"):
        base.fitted_model("linear")


def test_a_notebook_shows_the_facts_of_a_fitted_model_only(tobit):
    assert "120 rows, 2 features" in tobit._repr_mimebundle_()["text/html"]
    assert "120 rows" not in FractionalLinear()._repr_mimebundle_()["text/html"]


def test_a_file_keeps_a_seed_but_no_generator():
    seeds = []
    for random_state in (7, np.random.default_rng(0)):
        model = FractionalLinear("tobit", random_state=random_state).fit(X, y)
        seeds.append(from_bytes(model.to_bytes(), "The file").random_state)
    assert seeds == [7, None]


def test_the_forecasts_that_are_kept_for_monitoring_are_those_of_the_latest_600_loans():
    time = np.repeat([2000, 2001], 600)
    features = pd.DataFrame({"ltv": np.r_[np.linspace(0, 1, 600), np.linspace(0.2, 0.8, 600)]})
    model = FractionalLinear("tobit").fit(
        features, np.random.default_rng(0).normal(0.3 + 0.4 * features["ltv"], 0.03), time=time
    )
    latest = model.predict(features[600:])
    assert_allclose([model.latest_forecasts_.low, model.latest_forecasts_.high], [latest.min(), latest.max()])


def test_only_the_places_count_towards_the_size_of_a_spatial_gp():
    rows = np.arange(1200)
    loans = Loans(None, rows, np.c_[2000 + rows // 100, rows % 100, rows % 100])
    assert FractionalLinear(gp="spatial").prefers_native(loans)
    assert not FractionalLinear(gp="spatiotemporal").prefers_native(loans)
    assert FractionalLinear(gp=None).prefers_native(loans)


def test_a_boosted_model_takes_weights_relative_to_their_mean_and_drops_zeros():
    training = FractionalBoost().prepare(Loans(X, y, weight=np.tile([0.0, 1.0, 3.0], 40)))
    assert_allclose(training.task_data.weight, np.tile([0.5, 1.5], 40))
    assert_allclose(training.task_data.y, y[np.arange(120) % 3 > 0])


def test_an_eval_set_chooses_the_round_with_the_best_score_and_ignores_loans_without_weight():
    def fit(eval_set):
        model = FractionalBoost("tobit", n_estimators=25, learning_rate=0.5, early_stopping_rounds=5)
        return model.fit(X[:60], y[:60], eval_set=eval_set)

    model = fit((X[60:100], y[60:100]))
    assert 0 < model.n_estimators_ == np.argmin(model.validation_scores_) < len(model.validation_scores_) - 1
    padded = fit([(X[60:], y[60:], None, np.repeat([1.0, 0.0], [40, 20]))])
    assert_allclose(padded.validation_scores_, model.validation_scores_)


@pytest.mark.parametrize("eval_set", [X, (X,), [(X, y), (X, y)]], ids=["a table", "no losses", "two sets"])
def test_an_eval_set_must_be_one_tuple(eval_set):
    with pytest.raises(InputError, match="must be one tuple"):
        FractionalBoost().fit(X, y, eval_set=eval_set)
