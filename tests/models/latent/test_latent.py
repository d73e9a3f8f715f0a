"""Models of one latent mean: their draws, explanations, descriptions and inference."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.helpers import field_data
from zoctn_gpb import FractionalBoost, FractionalLinear, compare_models, downturn_lgd, tobit_tests
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.contract import SystematicDraws
from zoctn_gpb.models.latent.records import LinearRecord
from zoctn_gpb.models.linear.terms import standardise

X, y, coords, _ = field_data(300, sites=6, periods=5)
BATCH = Batch(X[:8].to_numpy())


@pytest.fixture(scope="module")
def tobit():
    return FractionalLinear("tobit").fit(X, y)


@pytest.fixture(scope="module")
def zoctn():
    return FractionalLinear().fit(X, y)


@pytest.fixture(scope="module")
def with_gp():
    kernel = {"variance": 0.03, "space_range": 2.0, "time_range": 4.0}
    model = FractionalLinear("tobit", engine="custom", kernel_params=kernel, period_effect=True, period_features=["w"])
    return model.fit(X, y, coords)


@pytest.fixture(scope="module")
def boosted():
    return FractionalBoost("tobit", n_estimators=6, scale="covariates", engine="custom").fit(X, y)


@pytest.mark.parametrize("seed", [1, 5])
def test_in_a_weak_cycle_downturn_lgd_rises_to_the_upper_end_of_the_next_periods_band(seed):
    """The losses lie far from 0 and 1, so a point on the latent scale is a point of LGD."""
    rng = np.random.default_rng(seed)
    losses = rng.normal(0.5, 0.04, 64)
    features = pd.DataFrame({"noise": rng.standard_normal(64)})
    model = FractionalLinear("tobit", period_effect=True).fit(features, losses, time=np.repeat(range(2000, 2008), 8))
    loans = downturn_lgd(model, features, np.ones(64), quantile=0.99, time=2008).loans
    next_period = model.period_levels(1, 0.98).iloc[-1]
    assert_allclose(loans["downturn"] - loans["expected"], next_period["upper"] - next_period["level"], rtol=1e-6)


def noiseless_forecast(model):
    """Forecast next year's loans with next to no noise of their own, so that draws show only what they share."""
    return replace(model.forecast(X[:8], coords[:8] * [0, 1, 1] + [2005, 0, 0]), parameters=[1e-9])


def conditional_sampler(forecast, n_draws, shift=0.0, joint=True):
    """Draw the systematic part with a fixed seed, and return the sampler of loans given that."""
    rng = np.random.default_rng(0)
    return forecast.sampler(joint)(rng, SystematicDraws(np.full((n_draws, 1), shift), rng.standard_normal(n_draws)))


def test_loans_that_are_drawn_by_position_meet_the_same_gp_and_period(with_gp):
    draw_loans = conditional_sampler(noiseless_forecast(with_gp), 50)
    positions = np.random.default_rng(1).integers(8, size=(50, 5))
    assert_allclose(draw_loans(positions), np.take_along_axis(draw_loans(slice(None)), positions, 1), atol=1e-7)


def test_a_shock_adds_to_every_draw(with_gp):
    forecast = noiseless_forecast(with_gp)
    plain = conditional_sampler(forecast, 50)(slice(None))
    shocked = conditional_sampler(forecast, 50, 0.05)(slice(None))
    assert_allclose(shocked[plain > 0], np.minimum(plain[plain > 0] + 0.05, 1), atol=1e-7)


@pytest.mark.parametrize("joint", [True, False])
def test_each_loans_draws_have_its_forecast_mean_and_spread(with_gp, joint):
    forecast = noiseless_forecast(with_gp)
    draws = conditional_sampler(forecast, 8000, joint=joint)(slice(None))
    reference = np.clip(np.random.default_rng(1).normal(forecast.mu, np.sqrt(forecast.variance), (40_000, 8)), 0, 1)
    assert_allclose(draws.mean(axis=0), reference.mean(axis=0), atol=0.008)
    assert_allclose(draws.std(axis=0), reference.std(axis=0), rtol=0.05)


def test_the_predictive_variance_is_sigma_squared_plus_that_of_the_latent_mean(with_gp):
    conditional, variance = with_gp.predict_conditional(X[:8], coords[:8])
    assert_allclose(conditional.sigma, with_gp.likelihood_params_["sigma"])
    assert_allclose(with_gp.predict_distribution(X[:8], coords[:8]).sigma ** 2, conditional.sigma**2 + variance)


def test_predict_gp_far_from_all_loans_gives_the_prior(with_gp, tobit):
    assert_allclose(with_gp.predict_gp(np.array([[2002.0, 80.0, 80.0]])), [[0, np.sqrt(0.03)]], atol=1e-6)
    with pytest.raises(InputError, match="no GP"):
        tobit.predict_gp(coords)


def test_a_linear_contribution_is_the_coefficient_times_the_distance_from_the_training_mean(tobit):
    contributions = tobit.fitted_.contributions(BATCH, "latent")
    assert_allclose(contributions.values, (X[:8] - X.mean()) * tobit.coef_)
    assert_allclose(contributions.base, tobit.intercept_ + X.mean() @ tobit.coef_)


def test_contributions_in_lgd_are_the_latent_ones_scaled_to_add_up_to_the_forecast(tobit):
    latent = tobit.fitted_.contributions(BATCH, "latent")
    in_lgd = tobit.fitted_.contributions(BATCH, "lgd")
    average_loan = tobit.predict(X.mean().to_frame().T)[0]
    factor = (tobit.predict(X[:8]) - average_loan) / latent.values.sum(axis=1)
    assert_allclose(in_lgd.base, average_loan)
    assert_allclose(in_lgd.values, latent.values * factor[:, None])


def test_contributions_that_cancel_are_scaled_by_the_slope_of_the_mean(tobit):
    """The slope of a Tobit mean is the chance of the interior."""
    loan = X.mean().to_frame().T + np.array([0.1, -0.1, 0]) / tobit.coef_
    forecast = tobit.predict_distribution(loan)
    slope = 1 - forecast.prob_zero() - forecast.prob_one()
    values = tobit.fitted_.contributions(Batch(loan.to_numpy()), "lgd").values
    assert_allclose(values[0], slope * [0.1, -0.1, 0], atol=1e-6)


@pytest.mark.parametrize(
    "estimator", [FractionalLinear, partial(FractionalBoost, n_estimators=3)], ids=["linear", "boosted"]
)
def test_contributions_to_log_sigma_add_up_to_each_loans_sigma(estimator):
    rng = np.random.default_rng(0)
    features = pd.DataFrame({"risky": np.tile([0.0, 0.0, 1.0], 200), "ltv": rng.standard_normal(600)})
    losses = np.clip(rng.normal(0.5 + 0.05 * features["ltv"], 0.06 + 0.14 * features["risky"]), 0, 1)
    fitted = estimator("tobit", scale="covariates").fit(features, losses)
    sigma = fitted.predict_distribution(features[:3]).sigma
    contributions = fitted.fitted_.contributions(Batch(features[:3].to_numpy()), "log_sigma")
    assert_allclose(contributions.values.sum(axis=1) + contributions.base, np.log(sigma), atol=1e-6)
    assert_allclose(sigma, [0.06, 0.06, 0.2], rtol=0.3)


@pytest.mark.parametrize(
    ("name", "is_systematic", "extrapolates", "may_absorb_time_effects"),
    [("tobit", False, True, False), ("with_gp", True, True, False), ("boosted", False, False, True)],
)
def test_the_description_says_what_kind_of_model_it_is(
    request, name, is_systematic, extrapolates, may_absorb_time_effects
):
    description = request.getfixturevalue(name).fitted_.describe()
    assert description.is_systematic == is_systematic
    assert description.extrapolates == extrapolates
    assert description.may_absorb_time_effects == may_absorb_time_effects
    assert description.converged
    assert ("log_sigma" in description.units) == (name == "boosted")


def test_a_fit_with_an_estimate_that_diverged_is_described_as_unconverged(tobit):
    model = replace(tobit.fitted_, fit=replace(tobit.fitted_.fit, diverged={"u": "it separates the cures"}))
    assert model.describe().facts["Converged"] == "NO"


def linear_record(kernel_bias=()):
    """Return a record of three estimates, whose standard errors are 0.25, 0.1 and 0.5."""
    estimates = [("intercept", -0.5), ("ltv", 0.3), ("gp_variance", 2.0)]
    covariances = {"observed": np.diag([0.25, 0.1, 0.5]) ** 2}
    return LinearRecord(100, estimates, 2, covariances, [False] * 3, 3, 80.0, "", list(kernel_bias))


def test_the_summary_has_two_sided_normal_tests_and_intervals():
    table = linear_record().summary("observed", 0.9)
    assert_allclose(table["z"], [-2, 3, 4])
    assert_allclose(table["p_value"], stats.chi2.sf([4, 9, 16], 1))
    assert_allclose(table[["ci_lower", "ci_upper"]].T, stats.norm.interval(0.9, [-0.5, 0.3, 2], [0.25, 0.1, 0.5]))


def test_only_the_kernels_intervals_are_lognormal_and_corrected_for_bias():
    intervals = linear_record([np.log(0.8)]).summary("observed", 0.9)[["ci_lower", "ci_upper"]]
    assert_allclose(intervals.loc["gp_variance"], stats.lognorm.interval(0.9, 0.25, scale=2.5))
    assert_allclose(intervals.loc["ltv"], stats.norm.interval(0.9, 0.3, 0.1))


def test_the_comparison_counts_from_the_best_aic(tobit, zoctn):
    table = compare_models({"tobit": tobit, "zoctn": zoctn})
    assert_allclose(table["nll"], [-zoctn.log_likelihood_, -tobit.log_likelihood_])
    assert_allclose(table["delta_aic"], [0, tobit.aic_ - zoctn.aic_])
    assert list(table["n_parameters"]) == [7, 5]


def test_the_tobit_tests_are_the_likelihood_ratio_and_walds_test_of_a_and_log_b(tobit, zoctn):
    a, b = zoctn.summary()["estimate"][["a", "b"]]
    jacobian = np.diag([1, 1 / b])
    covariance = jacobian @ zoctn.covariance().loc[["a", "b"], ["a", "b"]].to_numpy() @ jacobian
    wald = [a, np.log(b)] @ np.linalg.inv(covariance) @ [a, np.log(b)]
    statistics = [tobit.aic_ - zoctn.aic_ + 4, wald]
    table = tobit_tests(zoctn, tobit)
    assert_allclose(table["statistic"], statistics)
    assert_allclose(table["p_value"], stats.chi2.sf(statistics, 2))
    with pytest.raises(InputError, match="'tobit' model second"):
        tobit_tests(tobit, zoctn)


def test_terms_are_standardised_by_their_weighted_moments_and_a_blank_is_the_mean():
    schema, matrix = Schema.learn(pd.DataFrame({"ltv": [1.0, 5.0, np.nan, 1.0, 5.0, np.nan]}))
    design, columns, _, sds = standardise(schema, matrix, np.array([3.0, 1, 4, 3, 1, 4]))
    assert design.names == ["ltv", "ltv[missing]"]
    assert_allclose(design.means, [2, 0.5])
    assert_allclose(sds, [np.sqrt(1.5), 0.5])
    assert_allclose(columns[:3], np.c_[np.ones(3), np.array([-1, 3, 0]) / np.sqrt(1.5), [-1, -1, 1]], atol=1e-12)


def test_a_feature_that_varies_only_by_rounding_is_constant_but_a_small_one_is_not():
    steps = np.arange(8.0)
    schema, matrix = Schema.learn(pd.DataFrame({"large": 1e6 + 1e-8 * steps, "small": 1e-13 * steps**2}))
    with pytest.warns(DataWarning, match="'large' is constant"):
        kept = standardise(schema, matrix, np.ones(8))[2]
    assert list(kept) == [1]


def test_a_linear_model_of_log_sigma_does_not_depend_on_the_features_units():
    tables = [FractionalLinear("tobit", scale="covariates").fit(scale * X[["u"]], y).summary() for scale in (1, 10)]
    ratio = (tables[0] / tables[1])[["estimate", "std_error"]]
    assert list(ratio.index) == ["intercept", "u", "sigma", "log_sigma:u"]
    assert_allclose(ratio.T, [[1, 10, 1, 10]] * 2, rtol=1e-5)


def test_clusters_must_be_at_least_two_and_warn_under_twenty(recwarn):
    model = FractionalLinear("tobit")
    model.fit(X, y, groups=np.arange(300) % 20)
    assert not recwarn
    with pytest.warns(DataWarning, match="only 19 clusters"):
        model.fit(X, y, groups=np.arange(300) % 19)
    with pytest.raises(InputError, match="at least two clusters"):
        model.fit(X, y, groups=np.zeros(300))
    with pytest.raises(InputError, match="groups is missing"):
        model.fit(X, y, groups=np.r_[np.nan, np.arange(299)])
