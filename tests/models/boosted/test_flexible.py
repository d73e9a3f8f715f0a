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

BOTH = {"scale": "covariates", "interior": "spline"}
kinds = pytest.mark.parametrize("kind", [FractionalLinear, ZOCTNGPBoost])
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(-1.7, 1.7, (16_000, 3)), columns=["u", "v", "w"])
mu, train = 0.5 + 0.12 * X["u"].to_numpy(), np.arange(16_000) < 6000


def score(model, y):
    return log_score(y[~train], model.fit(X[train], y[train]).predict_distribution(X[~train])).mean()


@kinds
def test_they_cost_little_where_the_papers_model_is_true(kind):
    y = ZOCTN(mu, 0.25, -0.4, 1.3).sample(1, 0)[0]
    assert score(kind(**BOTH), y) < score(kind(engine="custom"), y) + 0.005


@kinds
def test_a_varying_sigma_is_recovered(kind):
    truth = ZOCTN(mu, 0.22 * np.exp(0.35 * X["v"]), -0.4, 1.3)
    y, model = truth.sample(1, 0)[0], kind(scale="covariates")
    assert score(model, y) < log_score(y, truth)[~train].mean() + 0.02
    assert np.corrcoef(model.predict_distribution(X).sigma, truth.sigma)[0, 1] > 0.95
    if kind is FractionalLinear:
        table = model.summary().filter(like="log_sigma", axis=0)
        assert (np.abs(table["estimate"] - [0, 0.35, 0]) < 3 * table["std_error"]).all()
    other = kind(scale="covariates", scale_features=["w"]).fit(X, y)
    assert np.ptp(other.predict_distribution(X.assign(w=0.0)).sigma) == 0


@kinds
def test_two_humps_are_recovered(kind):
    bend = Spline(np.array([-3.0, -1.3, 0.0, 1.3, 3.0]), np.array([-0.5, 0.6, -1.0, 0.6, -0.5]))
    truth = ZOCTN(mu, 0.25, 0.0, 1.0, spline=bend)
    y, model = truth.sample(1, 0)[0], kind(interior="spline")
    ours, plain, best = score(model, y), score(kind(engine="custom"), y), log_score(y, truth)[~train].mean()
    assert ours - best < 0.25 * (plain - best)
    left, middle, right = model.predict_distribution(X[:1] * 0).logpdf([0.23, 0.5, 0.77])
    assert middle < min(left, right) - 0.3


@kinds
def test_ties_neither_collapse_sigma_nor_spike_the_spline(kind):
    y = ZOCTN(mu, 0.25, -0.4, 1.3).sample(1, 0)[0]
    tied = X.assign(group=X["w"] > 1.2)
    y[tied["group"]] = 0.45
    with pytest.warns(DataWarning, match="exactly 0.45.*log score misleads"):
        model = kind(**BOTH).fit(tied[train], y[train])
    forecast = model.predict_distribution(tied)
    assert forecast.sigma.min() > kind().fit(tied[train], y[train]).likelihood_params_["sigma"] / 10
    slopes = forecast.spline(logit(np.linspace(0.01, 0.99, 500)))[1]
    assert slopes.max() < 3.5


def test_a_small_sample_gets_the_papers_interior_back():
    y = ZOCTN(mu[:150], 0.3, -0.4, 1.3).sample(1, 0)[0]
    flexible, plain = (FractionalLinear(interior=v).fit(X[:150], y) for v in ("spline", "affine"))
    grid = np.linspace(0.02, 0.98, 30)[:, None]
    assert (
        np.abs(flexible.predict_distribution(X[:50]).cdf(grid) - plain.predict_distribution(X[:50]).cdf(grid)).max()
        < 0.03
    )


@kinds
def test_both_work_with_a_gp(kind):
    X, _, coords, mu = field_data(5000)
    y = ZOCTN(mu, 0.2 * np.exp(0.3 * X["w"]), -0.4, 1.3).sample(1, 0)[0]
    models = [kind(engine="custom", **options).fit(X[:4000], y[:4000], coords[:4000]) for options in ({}, BOTH)]
    plain, flexible = (log_score(y[4000:], m.predict_distribution(X[4000:], coords[4000:])).mean() for m in models)
    assert flexible < plain - 0.03 and models[1].converged_


@pytest.mark.parametrize(("kind", "gain"), [(FractionalLinear, 0.03), (ZOCTNGPBoost, 0.02)])
def test_they_improve_the_sba_forecasts(sba, kind, gain):
    age = sba["age_months"]
    linear = {"amount": np.log(sba["approved_amount"]), "age": age, "age2": age**2, "short": sba["term_months"] <= 120}
    X, y, means = pd.DataFrame(linear) if kind is FractionalLinear else sba[SBA], sba["lgd"], []
    for options in ({}, BOTH):
        scores = []
        for year in range(2010, 2014):
            past, now = sba["year"] < year, sba["year"] == year
            when = {} if kind is FractionalLinear else {"time": sba["year"][past]}
            forecast = kind(**options).fit(X[past], y[past], **when).predict_distribution(X[now])
            scores.append([log_score(y[now], forecast), crps(y[now], forecast)])
        means.append(np.hstack(scores).mean(axis=1))
    assert means[1][0] <= means[0][0] - gain and means[1][1] <= means[0][1]
