"""The random search: its scores, its pruning, and its choice of the winner."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from tests.helpers import field_data
from zoctn_gpb import FractionalBoost, FractionalLinear, RandomSearch, ZOCTNGPBoost, scores
from zoctn_gpb.backtesting.search import _cannot_catch_up, _Trial
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import EngineError, InputError
from zoctn_gpb.inputs.loans import Loans

X, y, coords, _ = field_data(2500, sites=30, periods=4)
past = coords[:, 0] < 2003  # All but the last period.
MODEL = ZOCTNGPBoost(engine="custom")
STUMPS = ZOCTNGPBoost(engine="custom", min_data_in_leaf=900)  # A poor model, which a search can beat.


@pytest.mark.parametrize("metric", ["mse", "log_score", "crps"])
def test_a_trials_score_is_that_of_its_model_on_the_last_period_at_its_level(metric):
    grid = {"num_leaves": [2, 4, 30], "min_data_in_leaf": [50]}
    result = RandomSearch(4, metric, grid, prune=False).run(STUMPS, X, y, coords)
    best = result.trials.loc[result.trials["score"].idxmin()]
    assert result.model.n_estimators_ == result.params["n_estimators"] == best["n_estimators"]
    assert result.model.fitted_.record.n_rows == 2500 and not hasattr(STUMPS, "engine_") and best["chosen"]
    settings = {"num_leaves": 8, "min_data_in_leaf": 50, **result.params}
    by_hand = ZOCTNGPBoost(engine="custom", **settings).fit(X[past], y[past], coords[past])
    forecast = by_hand.predict_distribution(X[~past], coords[~past])
    best_shift = minimize_scalar(lambda shift: -forecast.shifted(shift).logpdf(y[~past]).sum()).x
    forecast = forecast.shifted(best_shift)
    if metric == "mse":
        assert np.mean((y[~past] - forecast.mean()) ** 2) == pytest.approx(best["score"], rel=0.005)
    else:  # The trial's sigma is corrected, and that of the model fitted by hand is not.
        assert getattr(scores, metric)(y[~past], forecast).mean() == pytest.approx(best["score"], abs=0.02)


def test_pruning_saves_rounds_and_loses_little_and_failures_are_kept():
    full, pruned = (
        RandomSearch(25, prune=prune, max_rounds=120).run(MODEL, X, y, coords).trials for prune in (False, True)
    )
    assert len(pruned) == 25 and set(pruned["status"]) == {"complete", "pruned", "failed"}
    assert pruned["rounds_run"].sum() < 0.5 * full["rounds_run"].sum() and full["rounds_run"].max() == 120
    assert pruned["score"].min() < 1.01 * full["score"].min()
    assert pruned.query("status == 'failed'")["error"].str.contains("diverges").all()


def test_copying_the_spatial_settings():
    spatial = RandomSearch(5).run(ZOCTNGPBoost(gp="spatial", engine="custom"), X, y, coords)
    copied = RandomSearch(5, copy_spatial=True).run(MODEL, X, y, coords)
    np.testing.assert_array_equal(copied.trials["score"], spatial.trials["score"])
    assert copied.model.gp_ == "spatiotemporal"
    assert {**copied.params, "n_estimators": 0} == {**spatial.params, "n_estimators": 0}


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "quasi_bernoulli"},
        {"likelihood": "censored_beta"},
        {"engine": "native"},
        {"scale": "covariates", "interior": "spline"},
    ],
)
def test_other_models_and_distributions_in_the_grid(options):
    result = RandomSearch(3, grid={"learning_rate": stats.loguniform(0.1, 0.5)}).run(FractionalBoost(**options), X, y)
    assert "failed" not in set(result.trials["status"]) and result.model.score(X, y) > 0.2


def test_a_last_period_of_a_few_loans_does_not_decide_and_a_lucky_trial_does_not_win():
    rows = past | (np.cumsum(~past) <= 6)
    result = RandomSearch(8, max_rounds=60).run(MODEL, X[rows], y[rows], coords[rows])
    assert list(result.trials["chosen"]) == [True] + [False] * 7
    untuned = ZOCTNGPBoost(engine="custom").fit(X[rows], y[rows], coords[rows])
    np.testing.assert_array_equal(result.model.predict(X, coords), untuned.predict(X, coords))
    assert holdout.for_tuning(MODEL.prepare(Loans(X[rows], y[rows], coords[rows])).task_data, 0).sum() > 200


def test_bad_input():
    with pytest.raises(InputError, match="Did you mean 'num_leaves'"):
        RandomSearch(grid={"num_leafs": [4]})
    with pytest.raises(InputError, match="Only boosted"):
        RandomSearch().run(FractionalLinear(), X, y)
    with pytest.raises(EngineError, match="Every trial.*max_bin"):
        RandomSearch(2).run(ZOCTNGPBoost(tree_params={"max_bin": -1}), X, y)


def test_a_slow_trial_is_dropped_after_its_pilot_unless_that_keeps_up():
    def slow_trial(max_rounds):
        search = RandomSearch(2, grid={"learning_rate": [0.02]}, max_rounds=max_rounds)
        return search.run(MODEL, X, y, coords).trials.iloc[1]

    assert list(slow_trial(20)[["status", "rounds_run"]]) == ["pruned", 4]
    assert slow_trial(800)["rounds_run"] > 50


@pytest.mark.parametrize(("leaders_score", "is_pruned"), [(0.71, True), (0.72, False)])
def test_a_trial_is_credited_with_its_recent_gain_as_it_decays(leaders_score, is_pruned):
    # After 10 rounds it gains 0.01 a round, which decays over 25. Till round 44 it gains 0.25 (1 - e^-1.36) = 0.186.
    curve = 1 - 0.01 * np.arange(11)
    leader = _Trial({}, "complete", 0.1, [leaders_score] * 2)
    assert _cannot_catch_up(curve, 0.1, 44, leader) is is_pruned


@pytest.mark.parametrize(("score", "is_pruned"), [(0.74, False), (0.76, True)])
def test_a_stalled_trial_is_credited_with_what_the_leader_gained_at_the_same_progress(score, is_pruned):
    # Its rounds 10 to 60 are the leader's 20 to 120, in which that gained 0.5. With the margin that is 0.55.
    leader = _Trial({}, "complete", 0.1, 0.8 - 0.005 * np.arange(121))
    assert _cannot_catch_up(np.full(11, score), 0.2, 60, leader) is is_pruned


@pytest.mark.parametrize(("score", "is_pruned"), [(0.30, False), (0.32, True)])
def test_a_slow_trial_is_not_credited_with_what_the_leader_gained_beyond_its_reach(score, is_pruned):
    # Its rounds 10 to 50 are the leader's 5 to 25, in which that gained 0.1. With the margin that is 0.11.
    leader = _Trial({}, "complete", 0.1, 0.8 - 0.005 * np.arange(121))
    assert _cannot_catch_up(np.full(11, score), 0.05, 50, leader) is is_pruned
