"""Exposure weights say how much a loan matters, and not how precisely it was measured."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import field_data
from zoctn_gpb import ZOCTN, FractionalLinear, ZOCTNGPBoost, tobit_tests
from zoctn_gpb.errors import DataWarning

ESTIMATORS = [lambda **options: ZOCTNGPBoost(n_estimators=25, **options), FractionalLinear]


def test_significance_tests_hold_their_size(bare_fits):
    rng = np.random.default_rng(0)
    rejected = []
    for _ in range(300):
        X, weight = rng.normal(size=(400, 3)), rng.lognormal(0, 1, 400)
        y = ZOCTN(0.45 + 0.1 * X[:, 0], 0.3, 0, 1).sample(1, rng)[0]
        model, tobit = (FractionalLinear(name).fit(X, y, sample_weight=weight) for name in ("zoctn", "tobit"))
        slopes = [model.summary(method)["p_value"][2:4] < 0.05 for method in ("observed", "fisher", "sandwich")]
        rejected.append([*np.mean(slopes, axis=1), *(tobit_tests(model, tobit)["p_value"] < 0.05)])
    assert (np.abs(np.mean(rejected, axis=0) - 0.055) < 0.025).all()


@pytest.mark.parametrize("sites", [20, 400])
def test_standard_errors_beside_a_gp(sites, bare_fits):
    z_scores = []
    for seed in range(30):
        X, y, coords, _ = field_data(400, sites=sites, periods=1, seed=seed)
        weight = np.random.default_rng([seed, 1]).lognormal(0, 1, 400)
        model = FractionalLinear(engine="custom").fit(X.assign(v=np.tanh(2 * X["v"])), y, coords[:, 1:], weight)
        z_scores.append((model.summary()["estimate"][1:5] - [0.15, 0.1, 0, 0.2]) / model.summary()["std_error"][1:5])
    assert np.std(z_scores) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("make_estimator", ESTIMATORS)
@pytest.mark.parametrize(("sites", "engine"), [(200, "auto"), (200, "custom"), (1500, "custom")])
def test_the_gp_does_not_fit_the_luck_of_large_loans(make_estimator, sites, engine):
    X, y, coords, _ = field_data(1500, sites=sites, periods=1, variance=1e-12)
    exposure = np.random.default_rng(1).lognormal(12, 1, 1500).round()
    model = make_estimator(engine=engine).fit(X, y, coords[:, 1:], exposure)
    assert model.gp_params_["variance"] < 0.03 * 0.2**2


@pytest.mark.parametrize("make_estimator", ESTIMATORS)
@pytest.mark.parametrize("sites", [30, 1500])
def test_large_loans_still_set_the_mean_beside_a_gp(make_estimator, sites):
    X, _, coords, mu = field_data(1500, sites=sites, periods=1, level=0.35)
    rng = np.random.default_rng(2)
    size = rng.normal(size=1500)
    y = ZOCTN(mu + 0.12 * size, 0.15, 0, 1).sample(1, rng)[0]
    exposure = np.exp(0.8 * size)
    forecast = make_estimator(engine="custom").fit(X, y, coords[:, 1:], exposure).predict(X, coords[:, 1:])
    assert np.average(y, weights=exposure) - y.mean() > 0.06
    assert np.average(forecast - y, weights=exposure) == pytest.approx(0, abs=0.015)


@pytest.mark.parametrize("make_estimator", ESTIMATORS)
def test_the_unit_of_amounts_does_not_matter(make_estimator):
    X, y, coords, _ = field_data(500, sites=10, periods=3)  # all cells are neighbours, so no tie is broken by rounding
    dollars = np.random.default_rng(0).lognormal(11, 1, 500).round()
    in_dollars, in_shares = (
        make_estimator(engine="custom").fit(X, y, coords, weight) for weight in (dollars, dollars / dollars.sum())
    )
    np.testing.assert_allclose(in_dollars.predict(X, coords), in_shares.predict(X, coords), atol=1e-5)
    assert in_dollars.log_likelihood_ == pytest.approx(in_shares.log_likelihood_)


def test_doubtful_whole_numbers_are_pointed_out_and_can_be_settled():
    X, y, _, _ = field_data(300)
    weight = np.full(300, 100)
    unweighted_errors = FractionalLinear().fit(X, y).summary()["std_error"]
    with pytest.warns(DataWarning, match="average 100.*amounts.*weight_type"):
        amounts = FractionalLinear().fit(X, y, sample_weight=weight)
    counts = FractionalLinear(weight_type="counts").fit(X, y, sample_weight=weight)
    pd.testing.assert_series_equal(10 * counts.summary()["std_error"], unweighted_errors, rtol=1e-4)
    pd.testing.assert_series_equal(amounts.summary()["std_error"], unweighted_errors, rtol=0.1)
