"""Forecasts, quantiles and draws of a fitted period effect, against hand calculations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.periods.cases import YEARS_WITH_GAPS, fit_posterior, simulate_loans
from zoctn_gpb.periods.averaging import Average
from zoctn_gpb.periods.evidence import Evidence
from zoctn_gpb.periods.posterior import History, Joint, PeriodPosterior

TIMES = np.array([2000.0, 2001])
WEIGHTS = np.array([0.8, 0.2])
MEANS = np.array([[1.0, 0.5], [3.0, -2.0]])
COVARIANCES = np.array([[[0.25, 0.1], [0.1, 0.5]], [[4.0, -1.5], [-1.5, 2.0]]])
MIXTURE = Joint(TIMES, WEIGHTS, MEANS, COVARIANCES)
NORMAL = Joint(TIMES, np.ones(1), MEANS[1:], COVARIANCES[1:])
# By hand: the mean of the covariances, plus 0.8 * 0.2 times the outer product of the difference (2, -2.5) in means.
MIXTURE_COVARIANCE = np.array([[1.64, -1.02], [-1.02, 1.8]])
# Under this loading the two components have the means 2 and -1, and the variances 2.65 and 6.
LOADING = np.array([1.0, 2.0])


def mixture_cdf(x, added_variance=0.0):
    """Return the CDF of the combination `LOADING` under `MIXTURE`, plus independent normal noise."""
    return WEIGHTS @ stats.norm.cdf(x, [2, -1], np.sqrt(np.array([2.65, 6]) + added_variance))


def test_a_forecast_keeps_part_of_the_last_level_and_its_variance_grows_to_the_stationary_one():
    """The intercept is known to be 1, and the level of 2000 to be 3. The step size is 0.3 and the persistence 0.8."""
    evidence = Evidence(np.array([2000.0]), np.array([[1e10]]), np.array([3e10]))
    average = Average(np.array([[0.3, 0.8, 0.0]]), np.ones(1), np.ones((1, 1)), np.zeros((1, 1, 1)), np.empty(0))
    joint = PeriodPosterior(evidence, average, History(*np.empty((4, 0)))).at(np.array([2001.0, 2002, 3000]))
    assert_allclose(joint.mean, [3, 1 + 2 * 0.8, 1 + 2 * 0.64, 1], atol=1e-8)
    assert_allclose(np.diag(joint.covariance), [0, 0.09, 0.09 * 1.64, 0.09 / 0.36], atol=1e-8)
    assert joint.covariance[1, 2] == pytest.approx(0.09 * 0.8)


def test_a_periods_forecast_does_not_depend_on_which_others_are_asked_for():
    posterior = fit_posterior(simulate_loans(YEARS_WITH_GAPS))
    alone = posterior.at(np.array([2013.0]))
    together = posterior.at(np.array([2013.0, 2011, 2013, 2003]))
    assert together.times.tolist() == sorted([*YEARS_WITH_GAPS, 2003, 2011, 2013])
    assert together.mean[-1] == pytest.approx(alone.mean[-1])
    assert together.covariance[-1, -1] == pytest.approx(alone.covariance[-1, -1])


def test_a_time_within_rounding_of_a_training_period_is_that_period():
    times = np.array([2005 - 1e-9, 2005 + 1e-9, 2000, 2010])
    joint = fit_posterior(simulate_loans(YEARS_WITH_GAPS)).at(times)
    assert joint.times.tolist() == YEARS_WITH_GAPS.tolist()
    assert joint.position(times).tolist() == [3, 3, 0, 7]


def test_only_the_latest_forecast_is_kept_for_reuse():
    posterior = fit_posterior(simulate_loans(YEARS_WITH_GAPS))
    first = posterior.at(np.array([2011.0]))
    assert posterior.at(np.array([2011.0, 2010])) is first
    assert posterior.at(np.array([2012.0])).times[-1] == 2012
    assert posterior.at(np.array([2011.0])) is not first


def test_the_mixtures_covariance_includes_the_spread_of_its_means():
    assert_allclose(MIXTURE.mean, [1.4, 0], atol=1e-12)
    assert_allclose(MIXTURE.covariance, MIXTURE_COVARIANCE)


@pytest.mark.parametrize("probability", [1e-6, 0.025, 0.5, 0.99, 1 - 1e-6])
@pytest.mark.parametrize("added_variance", [0.0, 1.5])
def test_a_quantile_inverts_the_mixtures_cdf(probability, added_variance):
    quantile = MIXTURE.quantile(LOADING, probability, added_variance)
    assert mixture_cdf(quantile, added_variance) == pytest.approx(probability, abs=1e-11)


@pytest.mark.parametrize("probability", [1e-6, 0.3, 1 - 1e-6])
def test_quantiles_are_found_when_the_components_lie_far_apart(probability):
    joint = Joint(TIMES[:1], np.array([0.5, 0.5]), np.array([[-100.0], [100.0]]), np.ones((2, 1, 1)))
    expected = stats.norm.ppf(2 * probability, -100) if probability < 0.5 else stats.norm.isf(2 - 2 * probability, 100)
    assert joint.quantile(np.ones(1), probability) == pytest.approx(expected)


def test_a_combination_without_variance_has_its_mean_as_quantile_and_a_tail_factor_of_one():
    assert MIXTURE.quantile(np.zeros(2), 0.99) == pytest.approx(0, abs=1e-8)
    assert MIXTURE.tail_factor(np.zeros(2), 0.99) == 1


@pytest.mark.parametrize("probability", [0.001, 0.1, 0.9, 0.999])
def test_the_tail_factor_turns_a_normal_quantile_into_the_mixtures(probability):
    """The combination has a mean of 1.4 and a variance of 4.76."""
    quantile = 1.4 + MIXTURE.tail_factor(LOADING, probability) * stats.norm.ppf(probability) * np.sqrt(4.76)
    assert mixture_cdf(quantile) == pytest.approx(probability, abs=1e-10)
    assert NORMAL.tail_factor(LOADING, probability) == pytest.approx(1)


@pytest.mark.parametrize("probability", [0.2, 0.5, 0.8])
def test_the_tail_factor_is_one_within_a_standard_deviation_of_the_centre(probability):
    assert MIXTURE.tail_factor(LOADING, probability) == 1


@pytest.mark.parametrize("loading", [LOADING, np.zeros(2)], ids=["conditioned on scores", "unconditioned"])
def test_drawn_errors_have_a_mean_of_zero_and_the_mixtures_covariance_and_tail(loading):
    rng = np.random.default_rng(0)
    errors = MIXTURE.errors(rng, loading, rng.standard_normal(200_000))
    assert_allclose(errors.mean(axis=0), 0, atol=0.01)
    assert_allclose(np.cov(errors.T), MIXTURE_COVARIANCE, rtol=0.02)
    assert np.mean(1.4 + errors @ LOADING < -5) == pytest.approx(mixture_cdf(-5), rel=0.07)


def test_given_the_cycle_a_drawn_error_has_the_normal_score_that_was_asked_for():
    scores = np.array([-2.0, 0.0, 0.5, 3.0])
    errors = NORMAL.errors(np.random.default_rng(0), LOADING, scores)
    assert_allclose(errors @ LOADING, np.sqrt(6) * scores, atol=1e-12)


def test_a_singular_covariance_gives_draws_within_its_range():
    direction = np.array([1.0, 2.0, -3.0])
    joint = Joint(TIMES, np.ones(1), np.zeros((1, 3)), np.outer(direction, direction)[None])
    scores = np.array([-1.0, 2.0])
    errors = joint.errors(np.random.default_rng(0), np.eye(3)[0], scores)
    assert_allclose(errors, np.outer(scores, direction), atol=1e-6)
