"""The hurdle, the blend and models of workouts do all that a plain model does."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import field_data
from zoctn_gpb import LGDBlend, ZOCTNGPBoost, downturn_lgd, explain, load, make_model, scores, simulate_portfolio
from zoctn_gpb.distributions import Tobit
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import FitWarning
from zoctn_gpb.models.blend import stacking_weights

X, y, coords, _ = field_data(700, sites=8, periods=4, sigma=0.35)
months = np.random.default_rng(0).gamma(3, 3 + 4 * y)
new_loans = X[:150]
next_year = coords[:150] * [0, 1, 1] + [2004, 0, 0]
exposure = np.linspace(1, 3, 150)
MODELS = {
    "hurdle": lambda: make_model("boost_hurdle_spatiotemporal", period_effect=True, n_estimators=15).fit(X, y, coords),
    "blend": lambda: LGDBlend().fit(X, y, coords),
    "workouts": lambda: ZOCTNGPBoost(n_estimators=15, period_effect=True).fit(X, y, coords, workout=months),
    "blend of workouts": lambda: LGDBlend().fit(X, y, time=coords[:, 0], workout=months),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(holdout, "_MAX_FOLDS", 2)  # for speed
        return MODELS[request.param]()


def test_scores_and_quantiles_are_those_of_its_own_draws(model):
    forecast = model.predict_distribution(new_loans[:6], next_year[:6])
    draws = forecast.sample(120_000, 0)
    crps_of_draws = np.abs(draws - y[:6]).mean(axis=0) - np.abs(draws - draws[::-1]).mean(axis=0) / 2
    np.testing.assert_allclose(scores.crps(y[:6], forecast), crps_of_draws, atol=0.005)
    np.testing.assert_allclose(forecast.mean(), draws.mean(axis=0), atol=0.006)
    np.testing.assert_allclose(forecast.prob_zero(), np.mean(draws == 0, axis=0), atol=0.008)
    np.testing.assert_allclose(forecast.ppf(0.6), np.quantile(draws, 0.6, axis=0), atol=0.015)
    density = (forecast.cdf(0.4321 + 1e-6) - forecast.cdf(0.4321 - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(-scores.log_score(np.full(6, 0.4321), forecast)), density, rtol=1e-3)


def test_joint_draws_have_its_mean_and_more_spread_than_independent_ones(model):
    joint = simulate_portfolio(model, new_loans, exposure, next_year, 2000, dependence="joint")
    independent = simulate_portfolio(model, new_loans, exposure, next_year, 2000, dependence="independent")
    mean = joint.summary().loc["mean"]
    assert abs(mean["estimate"] - model.predict(new_loans, next_year) @ exposure) < 3.5 * mean["mc_error"]
    assert joint.losses.std() > 1.1 * independent.losses.std()
    outlook = downturn_lgd(model, new_loans, exposure, next_year).loans
    assert (outlook["downturn"] > outlook["expected"]).all()


def test_an_explanation_adds_up_and_a_loaded_model_is_the_same(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(new_loans, next_year), model.predict(new_loans, next_year))
    explanation = explain(loaded, new_loans, next_year, units="lgd")
    np.testing.assert_allclose(
        explanation.values.sum(axis=1) + explanation.base_values, model.predict(new_loans, next_year), atol=1e-6
    )
    assert np.abs(explanation.values[:, :3]).mean(axis=0).argmin() == 2  # w has no effect


def test_a_hurdle_tells_the_cure_rate_from_the_severity():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((3000, 2)), columns=["cure_driver", "severity_driver"])
    cure = stats.norm.cdf(X["cure_driver"] - 0.5)
    is_cured = rng.random(3000) < cure
    severity = stats.norm.cdf(0.5 * X["severity_driver"] + 0.4 * rng.standard_normal(3000))
    y = np.where(is_cured, 0, severity)
    model = make_model("boost_hurdle").fit(X, y)
    forecast = model.predict_distribution(X)
    assert np.abs(forecast.prob_zero() - cure).mean() < 0.04
    assert forecast.prob_one().max() < 0.001
    for units, driver in (("cure", 0), ("severity", 1)):
        sizes = np.abs(explain(model, X[:200], units=units).values).mean(axis=0)
        assert sizes[driver] > 5 * sizes[1 - driver]


def test_the_blends_weights_find_a_true_mixture():
    rng = np.random.default_rng(0)
    parts = [Tobit(np.full(6000, mu), 0.15) for mu in (0.2, 0.8, 1.4)]
    y = np.where(rng.random(6000) < 0.7, *(part.sample(1, rng)[0] for part in parts[:2]))
    products = stacking_weights.crps_cross_products(y, parts, stacking_weights.integration_edges(y))
    assert products[:, 0, 0].mean() == pytest.approx(scores.crps(y, parts[0]).mean(), rel=1e-3)
    above_the_floor = (stacking_weights.stacking_weights(products, np.ones(6000), None) - 0.05) / 0.85
    np.testing.assert_allclose(above_the_floor, [0.7, 0.3, 0], atol=0.03)


def test_the_blend_honours_a_monotone_constraint():
    model = LGDBlend(monotone_constraints={"w": 1}).fit(X, y)
    means = [model.predict(new_loans.assign(w=value)) for value in np.linspace(-3, 3, 13)]
    assert np.diff(means, axis=0).min() >= -1e-9


def test_where_one_sigma_misses_a_segment_the_papers_model_says_so_and_the_blend_is_right():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"insured": rng.random(2000) < 0.25})
    y = np.where(X["insured"], rng.beta(20, 3, 2000), np.clip(rng.normal(0.5, 2, 2000), 0, 1))
    with pytest.warns(FitWarning, match="Where insured is .*Use LGDBlend"):
        ZOCTNGPBoost(engine="custom").fit(X, y)
    assert LGDBlend().fit(X, y).predict(X[X["insured"]]).mean() == pytest.approx(y[X["insured"]].mean(), abs=0.02)
