"""A blend's weights, and the options of its parts."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.models.stubs import stub_model
from zoctn_gpb import FractionalBoost, scores
from zoctn_gpb.distributions import LIKELIHOODS, Tobit
from zoctn_gpb.distributions.composite import Mixture
from zoctn_gpb.engines import holdout
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.blend import parts, stacking, stacking_weights
from zoctn_gpb.models.latent.forecast import LatentForecast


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


def weights_for(products, loan_weights, period=None):
    """Return the weights, less the 5% that each part keeps, where all loans have the same products."""
    weights = stacking_weights.stacking_weights(np.tile(products, (len(loan_weights), 1, 1)), loan_weights, period)
    return (weights - 0.05) / (1 - 0.05 * len(weights))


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


@pytest.mark.parametrize(("loans_by_period", "effective_periods"), [([1500], 1), ([500] * 3, 3), ([375, 1125], 1.6)])
def test_few_periods_draw_the_weights_further_towards_equal_ones(loans_by_period, effective_periods):
    period = np.repeat(2000.0 + np.arange(len(loans_by_period)), loans_by_period)
    precisions = 1 / (np.array([0.1, 0.3]) + 0.1 * (0.1 + 1 / effective_periods))
    assert_allclose(weights_for(np.diag([0.1, 0.3]), np.ones(1500), period), precisions / precisions.sum())


def test_a_part_that_only_adds_error_keeps_five_percent():
    products = np.tile([[1.0, 2.0], [2.0, 9.0]], (5000, 1, 1))
    assert_allclose(stacking_weights.stacking_weights(products, np.ones(5000), None), [0.95, 0.05])


def test_the_part_that_suits_the_large_loans_gets_more_weight():
    products = np.tile([np.diag([0.1, 0.3]), np.diag([0.3, 0.1])], (3000, 1, 1))
    weights = stacking_weights.stacking_weights(products, np.tile([3.0, 1.0], 3000), None)
    assert_allclose(weights, 0.05 + 0.9 * np.array([0.25 + 0.003125, 0.15 + 0.003125]) / 0.40625)


def test_stacking_reports_the_crps_of_the_held_out_loans():
    y = 0.4 + 0.1 * np.random.default_rng(0).permutation(normal_scores(1000))
    loans = training_data(y)

    def part_at(mean):
        def forecast(batch):
            return LatentForecast(LIKELIHOODS["tobit"], [0.1], np.full(len(batch), mean))

        return [*[SimpleNamespace(forecast=forecast)] * 5, stub_model()]

    models = {"right": part_at(0.4), "near": part_at(0.45)}
    blend = stacking.stack(models, loans, holdout.random_folds(1000, 5, 0))
    assert blend.parts["near"] is models["near"][-1]
    assert blend.n_held_out == 1000
    parts = [Tobit(np.full(1000, mean), 0.1) for mean in (0.4, 0.45)]
    assert_allclose([score.crps for score in blend.part_scores], [scores.crps(y, p).mean() for p in parts], rtol=2e-3)
    weights = [score.weight for score in blend.part_scores]
    assert blend.crps == pytest.approx(scores.crps(y, Mixture(parts, weights)).mean(), rel=2e-3)


def boosted_job(loans):
    """Return the estimator and the loans of a blend's boosted part."""
    (job,) = parts.parts_for(loans, [])["boost"]
    return job.func.__self__, job.args[0]


@pytest.mark.parametrize(
    ("n_loans", "constraints", "scale_columns"),
    [(100, {}, (0, 1)), (99, {}, ()), (100, {"ltv": 1}, (1,)), (100, {"ltv": 1, "age": -1}, ())],
)
def test_sigma_depends_on_the_features_without_a_constraint_that_are_no_series(n_loans, constraints, scale_columns):
    rng = np.random.default_rng(0)
    year = 2000 + np.arange(n_loans) % 5
    X = pd.DataFrame({"ltv": rng.random(n_loans), "age": rng.random(n_loans), "unemployment": year % 3})
    model = FractionalBoost(monotone_constraints=constraints, period_effect=True)
    estimator, loans = boosted_job(model.prepare(Loans(X, rng.random(n_loans), time=year)))
    assert loans.scale_columns == scale_columns
    assert estimator.scale == ("covariates" if scale_columns else "constant")


@pytest.mark.parametrize(("n_loans", "learning_rate"), [(50_000, 0.1), (50_001, 0.2)])
def test_the_trees_of_a_large_book_take_longer_steps(n_loans, learning_rate):
    assert boosted_job(training_data(np.linspace(0, 1, n_loans)))[0].learning_rate == learning_rate
