"""A sigma that varies, and a spline interior."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from tests.helpers import SBA, field_data
from zoctn_gpb import ZOCTN, FractionalLinear, ZOCTNGPBoost
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.errors import DataWarning
from zoctn_gpb.scores import crps, log_score

FLEXIBLE = {"scale": "covariates", "interior": "spline"}
for_both_estimators = pytest.mark.parametrize("estimator_class", [FractionalLinear, ZOCTNGPBoost])
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(-1.7, 1.7, (16_000, 3)), columns=["u", "v", "w"])
mu = 0.5 + 0.12 * X["u"].to_numpy()
is_training = np.arange(16_000) < 6000


def held_out_score(model, y):
    return log_score(
        y[~is_training], model.fit(X[is_training], y[is_training]).predict_distribution(X[~is_training])
    ).mean()


@for_both_estimators
def test_both_options_cost_little_where_the_papers_model_is_true(estimator_class):
    y = ZOCTN(mu, 0.25, -0.4, 1.3).sample(1, 0)[0]
    assert held_out_score(estimator_class(**FLEXIBLE), y) < held_out_score(estimator_class(engine="custom"), y) + 0.005


@for_both_estimators
def test_a_varying_sigma_is_recovered(estimator_class):
    truth = ZOCTN(mu, 0.22 * np.exp(0.35 * X["v"]), -0.4, 1.3)
    y = truth.sample(1, 0)[0]
    model = estimator_class(scale="covariates")
    assert held_out_score(model, y) < log_score(y, truth)[~is_training].mean() + 0.02
    assert np.corrcoef(model.predict_distribution(X).sigma, truth.sigma)[0, 1] > 0.95
    if estimator_class is FractionalLinear:
        table = model.summary().filter(like="log_sigma", axis=0)
        assert (np.abs(table["estimate"] - [0, 0.35, 0]) < 3 * table["std_error"]).all()
    scaled_by_w = estimator_class(scale="covariates", scale_features=["w"]).fit(X, y)
    assert np.ptp(scaled_by_w.predict_distribution(X.assign(w=0.0)).sigma) == 0


@for_both_estimators
def test_two_humps_are_recovered(estimator_class):
    bend = Spline(np.array([-3.0, -1.3, 0.0, 1.3, 3.0]), np.array([-0.5, 0.6, -1.0, 0.6, -0.5]))
    truth = ZOCTN(mu, 0.25, 0.0, 1.0, spline=bend)
    y = truth.sample(1, 0)[0]
    model = estimator_class(interior="spline")
    with_spline = held_out_score(model, y)
    plain = held_out_score(estimator_class(engine="custom"), y)
    best = log_score(y, truth)[~is_training].mean()
    assert with_spline - best < 0.25 * (plain - best)
    left, middle, right = model.predict_distribution(X[:1] * 0).logpdf([0.23, 0.5, 0.77])
    assert middle < min(left, right) - 0.3


@for_both_estimators
def test_ties_neither_collapse_sigma_nor_spike_the_spline(estimator_class):
    y = ZOCTN(mu, 0.25, -0.4, 1.3).sample(1, 0)[0]
    tied = X.assign(group=X["w"] > 1.2)
    y[tied["group"]] = 0.45
    with pytest.warns(DataWarning, match="exactly 0.45.*log score misleads"):
        model = estimator_class(**FLEXIBLE).fit(tied[is_training], y[is_training])
    forecast = model.predict_distribution(tied)
    assert (
        forecast.sigma.min() > estimator_class().fit(tied[is_training], y[is_training]).likelihood_params_["sigma"] / 10
    )
    slopes = forecast.spline(logit(np.linspace(0.01, 0.99, 500)))[1]
    assert slopes.max() < 3.5


def test_a_small_sample_gets_the_papers_interior_back():
    y = ZOCTN(mu[:150], 0.3, -0.4, 1.3).sample(1, 0)[0]
    flexible, plain = (FractionalLinear(interior=interior).fit(X[:150], y) for interior in ("spline", "affine"))
    grid = np.linspace(0.02, 0.98, 30)[:, None]
    gaps = flexible.predict_distribution(X[:50]).cdf(grid) - plain.predict_distribution(X[:50]).cdf(grid)
    assert np.abs(gaps).max() < 0.03


@for_both_estimators
def test_both_options_work_with_a_gp(estimator_class):
    X, _, coords, mu = field_data(5000)
    y = ZOCTN(mu, 0.2 * np.exp(0.3 * X["w"]), -0.4, 1.3).sample(1, 0)[0]
    models = [
        estimator_class(engine="custom", **options).fit(X[:4000], y[:4000], coords[:4000]) for options in ({}, FLEXIBLE)
    ]
    plain, flexible = (
        log_score(y[4000:], model.predict_distribution(X[4000:], coords[4000:])).mean() for model in models
    )
    assert flexible < plain - 0.03 and models[1].converged_


@pytest.mark.parametrize(("estimator_class", "gain"), [(FractionalLinear, 0.03), (ZOCTNGPBoost, 0.02)])
def test_both_options_improve_the_sba_forecasts(sba, estimator_class, gain):
    age = sba["age_months"]
    linear = {"amount": np.log(sba["approved_amount"]), "age": age, "age2": age**2, "short": sba["term_months"] <= 120}
    X = pd.DataFrame(linear) if estimator_class is FractionalLinear else sba[SBA]
    y = sba["lgd"]
    means = []
    for options in ({}, FLEXIBLE):
        scores = []
        for year in range(2010, 2014):
            is_past = sba["year"] < year
            is_test = sba["year"] == year
            timing = {} if estimator_class is FractionalLinear else {"time": sba["year"][is_past]}
            forecast = estimator_class(**options).fit(X[is_past], y[is_past], **timing).predict_distribution(X[is_test])
            scores.append([log_score(y[is_test], forecast), crps(y[is_test], forecast)])
        means.append(np.hstack(scores).mean(axis=1))
    assert means[1][0] <= means[0][0] - gain and means[1][1] <= means[0][1]
