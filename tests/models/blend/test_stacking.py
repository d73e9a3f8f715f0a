"""A blend's weights, the options of its parts, and its forest."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.models.stubs import stub_model
from zoctn_gpb import FractionalBoost, regimes, scores
from zoctn_gpb.distributions import LIKELIHOODS, Tobit
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE, Mixture
from zoctn_gpb.engines import forest as forest_engine
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.blend import candidates, stacking, stacking_weights
from zoctn_gpb.models.forest import fitting as forest_fitting
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.reading import read_training_data
from zoctn_gpb.models.training_options import TrainingOptions


def normal_scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def training_data(y, weight=None, time=None):
    X = pd.DataFrame({"ltv": np.random.default_rng(0).standard_normal(len(y))})
    model = FractionalBoost(engine="custom", period_effect=time is not None)
    return model.prepare(Loans(X, y, weight=weight, time=time))


def test_the_error_products_give_each_loans_crps_under_any_weights():
    y = np.array([0.0, 0.123, 0.51, 0.777, 1.0])
    parts = [Tobit(np.full(5, 0.2), 0.3), Tobit(np.linspace(0.9, 0.4, 5), 0.4)]
    weights = np.array([0.3, 0.7])
    products = stacking_weights.crps_cross_products(y, parts, np.linspace(0, 1, 65))
    assert_allclose(products @ weights @ weights, scores.crps(y, Mixture(parts, weights)), atol=1e-4)


def test_the_crps_is_exact_for_a_forecast_of_only_cures_and_total_losses():
    y = np.array([0.1, 0.45, 0.8])
    forecast = SimpleNamespace(cdf=lambda at: np.full((len(at), 3), 0.3))
    products = stacking_weights.crps_cross_products(y, [forecast], np.array([0.0, 0.25, 1.0]))
    assert_allclose(products[:, 0, 0], 0.3**2 * y + 0.7**2 * (1 - y))


def weights_for(products, loan_weights):
    """Return the weights where all loans have the same products, so that resampling changes nothing."""
    return stacking_weights.stacking_weights(np.tile(products, (len(loan_weights), 1, 1)), loan_weights, 0)


@pytest.mark.parametrize(
    ("loan_weights", "effective_size"), [(np.ones(50), 50), (np.ones(1500), 1500), (np.tile([1.0, 3.0], 100), 160)]
)
def test_weights_are_drawn_towards_equal_ones_as_by_150_loans(loan_weights, effective_size):
    """Uncorrelated errors are weighted by the inverse of their size, and the parts disagree by 0.1."""
    precisions = 1 / (np.array([0.1, 0.3]) + 0.1 * 150 / effective_size)
    assert_allclose(weights_for(np.diag([0.1, 0.3]), loan_weights), precisions / precisions.sum())


def test_an_error_that_all_parts_share_does_not_change_the_weights():
    products = np.diag([0.1, 0.3, 0.2])
    assert_allclose(weights_for(products + 0.4, np.ones(300)), weights_for(products, np.ones(300)))


def test_a_part_under_five_percent_is_dropped_and_the_rest_share_its_weight():
    assert_allclose(weights_for(np.diag([1.0, 1.0, 12.0]), np.ones(20_000)), [0.5, 0.5, 0])
    assert weights_for(np.diag([1.0, 1.0, 8.0]), np.ones(20_000))[2] == pytest.approx(1 / 17, abs=0.002)


def test_the_part_that_suits_the_large_loans_gets_more_weight():
    products = np.tile([np.diag([0.1, 0.3]), np.diag([0.3, 0.1])], (3000, 1, 1))
    weights = stacking_weights.stacking_weights(products, np.tile([3.0, 1.0], 3000), 0)
    assert_allclose(weights, np.array([0.25 + 0.003125, 0.15 + 0.003125]) / 0.40625, atol=0.003)


def test_stacking_reports_the_crps_of_the_held_out_loans():
    y = 0.4 + 0.1 * np.random.default_rng(0).permutation(normal_scores(1000))
    loans = training_data(y)

    def part_at(mean):
        def forecast(batch):
            return LatentForecast(LIKELIHOODS["tobit"], [0.1], np.full(len(batch), mean))

        def cross_fit(_, folds):
            return CrossFit([SimpleNamespace(forecast=forecast)] * len(folds), lambda _: stub_model())

        return candidates.Part(lambda: loans, cross_fit)

    blend = stacking.stack({"right": part_at(0.4), "near": part_at(0.45)}, loans, lambda: None)
    assert blend.n_held_out == 1000
    parts = [Tobit(np.full(1000, mean), 0.1) for mean in (0.4, 0.45)]
    assert_allclose([score.crps for score in blend.part_scores], [scores.crps(y, p).mean() for p in parts], rtol=2e-3)
    weights = [score.weight for score in blend.part_scores]
    assert blend.crps == pytest.approx(scores.crps(y, Mixture(parts, weights)).mean(), rel=2e-3)


def parts_for(X, constraints=None, workout=None):
    loans = Loans(X, np.random.default_rng(0).random(len(X)), workout=workout)
    options = TrainingOptions("LGDBlend", monotone_constraints=constraints)
    return candidates.candidate_parts(loans, read_training_data(loans, options), options, n_jobs=1)


@pytest.mark.parametrize(("n_loans", "has_linear_part"), [(59, False), (60, True)])
def test_the_linear_part_needs_ten_loans_for_each_term(n_loans, has_linear_part):
    """Four categories make three terms, a number one, and a number with blanks two."""
    number = np.arange(float(n_loans))
    X = pd.DataFrame({"kind": np.resize(list("abcd"), n_loans), "ltv": number, "age": np.where(number % 2, 1, np.nan)})
    assert ("linear" in parts_for(X)) == has_linear_part


def test_the_duration_bins_of_workouts_count_as_terms_of_the_linear_part():
    X = pd.DataFrame(np.random.default_rng(0).random((60, 5)))
    assert "linear" in parts_for(X)
    assert "linear" not in parts_for(X, workout=np.repeat([6.0, 30.0], 30))


@pytest.mark.parametrize(("constraints", "scale_columns"), [({"ltv": 1}, (1,)), ({"ltv": 1, "age": -1}, ())])
def test_the_sigma_of_a_blends_trees_depends_only_on_unconstrained_features(constraints, scale_columns):
    X = pd.DataFrame(np.random.default_rng(0).random((100, 2)), columns=["ltv", "age"])
    assert parts_for(X, constraints)["boost"].prepare().scale_columns == scale_columns


@pytest.mark.parametrize(("n_loans", "learning_rate"), [(50_000, 0.1), (50_001, 0.2)])
def test_the_trees_of_a_large_book_take_longer_steps(n_loans, learning_rate):
    assert candidates._boosting_options(training_data(np.linspace(0, 1, n_loans)))["learning_rate"] == learning_rate


def test_the_moments_within_a_bin_are_those_of_a_truncated_normal():
    low = np.array([-9.0, -0.5, 0.3, 1.2])
    high = np.array([-0.4, 0.25, 0.9, 9.0])
    mean, variance = stats.truncnorm.stats(low, high)
    assert_allclose(forest_fitting._truncated_normal_moments(low, high), [mean, variance + mean**2])


@pytest.fixture
def out_of_bag(monkeypatch):
    """Grow no trees, but give these normal scores for the ends of each loan's bin. Keep the weights that were used."""

    def give(low, high):
        weights = []

        def grow(task, _):
            weights.append(task.data.weight)
            return None, low, high

        monkeypatch.setattr(forest_engine, "grow", grow)
        return weights

    return give


@pytest.mark.parametrize(("spread", "corrected"), [(0.4, 0.7), (0.85, 0.85), (1.2, 1.2), (1.6, 1.3)])
def test_the_forest_takes_the_mean_and_within_limits_the_spread_of_its_out_of_bag_errors(out_of_bag, spread, corrected):
    errors = 0.3 + spread * normal_scores(200) / normal_scores(200).std()
    out_of_bag(errors - 0.001, errors + 0.001)
    loans = training_data(np.linspace(0, 1, 200))
    model = forest_fitting.fit_forest(loans)
    assert model.sigma / LATENT_PER_NORMAL_SCORE == pytest.approx(corrected, rel=1e-3)
    assert_allclose(model.error_model.forecast(loans.batch()).mu / LATENT_PER_NORMAL_SCORE, 0.3, rtol=1e-3)


def test_cures_do_not_shrink_the_forests_shift(out_of_bag):
    """A third of the errors are only known to be negative, and the true shift is 0.4."""
    errors = 0.4 + normal_scores(400)
    low = np.where(errors < 0, -9, errors - 0.001)
    high = np.where(errors < 0, 0, errors + 0.001)
    out_of_bag(low, high)
    loans = training_data(np.linspace(0, 1, 400))
    model = forest_fitting.fit_forest(loans)
    shift = model.error_model.forecast(loans.batch()).mu[0] / LATENT_PER_NORMAL_SCORE
    assert shift == pytest.approx(0.4, abs=0.01)
    expected_errors = np.where(errors < 0, -stats.halfnorm.mean(), errors)
    unexplained = np.mean(np.where(errors < 0, 1, errors**2)) - shift * expected_errors.mean()
    assert model.sigma / LATENT_PER_NORMAL_SCORE == pytest.approx(np.sqrt(unexplained), rel=1e-3)


def test_a_large_book_fills_the_forest_from_a_sample(out_of_bag, monkeypatch):
    monkeypatch.setattr(regimes, "MAX_FOREST_LOANS", 50)
    weights = out_of_bag(normal_scores(50) - 0.001, normal_scores(50) + 0.001)
    forest_fitting.fit_forest(training_data(np.linspace(0, 1, 200)))
    assert len(weights[0]) == 50


def test_a_loans_weight_in_the_forest_halves_with_each_fifth_of_the_history(out_of_bag):
    errors = np.tile(normal_scores(20), 11)
    weights = out_of_bag(errors - 0.001, errors + 0.001)
    age = np.repeat(np.arange(11), 20)
    exposure = np.tile([1.0, 2.5], 110)
    forest_fitting.fit_forest(training_data(np.linspace(0, 1, 220), exposure, 2010 - age))
    expected = exposure / np.sqrt(2) ** age
    assert_allclose(weights[0], expected / expected.mean())


@pytest.mark.parametrize(("log_factor", "n_loans", "trust"), [(0.1, 250, 0.5), (-0.2, 750, 0.75), (0.0, 250, 0.5)])
def test_later_loans_correct_the_forests_spread_by_more_the_more_there_are(log_factor, n_loans, trust):
    held_out = training_data(0.5 + 0.1 * np.exp(log_factor) * normal_scores(n_loans))
    model = stub_model(forecast=LatentForecast(LIKELIHOODS["tobit"], [0.1], np.full(n_loans, 0.5)))
    model.sigma = 0.1
    assert forest_fitting._held_out_widening([model, model], [held_out, held_out]) == pytest.approx(
        np.exp(trust * log_factor)
    )


def test_a_forest_is_cross_fitted_without_its_fold_and_explains_its_forecast():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"insured": np.tile([0.0, 1.0], 150), "noise": rng.random(300)})
    y = np.clip(rng.normal(0.7 - 0.4 * X["insured"], 0.1), 0, 1)
    loans = FractionalBoost(engine="custom").prepare(Loans(X, y))
    cross_fit = forest_fitting.cross_fit_forest(loans, [np.arange(300) < 60])
    assert cross_fit.models[0].error_model.record.n_rows == 240
    model = cross_fit.fit_all(loans)
    batch = loans.take(np.arange(20)).batch()
    mean = model.forecast(batch).distribution().mean()
    contributions = model.contributions(batch, "lgd")
    assert_allclose(contributions.values.sum(axis=1) + contributions.base, mean, atol=1e-6)
    assert_allclose(contributions.values[:, 0], np.tile([0.2, -0.2], 10), atol=0.06)
