"""The average over cycles and series, and its forecasts, against the dense reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from tests.periods import dense
from tests.periods.cases import UNIT, YEARS_WITH_GAPS, evidence_from, fit_posterior, simulate_loans
from zoctn_gpb.periods.averaging import likeliest_prior

NEW_TIMES = np.array([1998.0, 2003, 2011, 2012, 2060])  # before training, in a gap, and near and far ahead
WITH_NOISE = {"noise_ratios": (0.0, 0.3)}
# For each case: the loans, the monotone constraints, and the options of the reference.
CASES = {
    "no series": (simulate_loans(YEARS_WITH_GAPS), None, {}),
    "three series": (simulate_loans(YEARS_WITH_GAPS, [0.06, -0.04, 0.0]), None, {}),
    "one period": (simulate_loans(np.array([2000.0]), [0.1, 0.0]), None, {}),
    "quarters": (simulate_loans(2008 + np.array([0, 1, 2, 3, 5, 6, 9]) / 4, [0.06, 0.0]), None, WITH_NOISE),
    "forty years": (simulate_loans(1960 + np.arange(40.0), loans_per_period=1), None, {}),
    "over forty years": (simulate_loans(1960 + np.arange(41.0), loans_per_period=1), None, WITH_NOISE),
    "rising constraint": (simulate_loans(YEARS_WITH_GAPS, [0.06, -0.04]), [1, 0], {"constraint": (0, 1)}),
    "falling constraint": (simulate_loans(YEARS_WITH_GAPS, [0.06, 0.08]), [0, -1], {"constraint": (1, -1)}),
}


@pytest.fixture(scope="module", params=CASES)
def posterior_and_reference(request):
    loans, signs, options = CASES[request.param]
    return fit_posterior(loans, signs), dense.DenseAverage(loans, UNIT, NEW_TIMES, **options)


def test_the_references_conditioning_agrees_with_scipy_and_with_the_precision_form():
    loans = simulate_loans(YEARS_WITH_GAPS)
    design = loans.design(YEARS_WITH_GAPS)
    prior = dense.ar1_covariance(YEARS_WITH_GAPS, 0.1, 0.7, 0.3)
    log_likelihood, mean, covariance = dense.condition(prior, design, loans.y, loans.error_variance)
    marginal = stats.multivariate_normal(cov=design @ prior @ design.T + np.diag(loans.error_variance))
    evidence = evidence_from(loans)
    assert log_likelihood == pytest.approx(marginal.logpdf(loans.y))
    assert_allclose(covariance, np.linalg.inv(np.linalg.inv(prior) + evidence.information), atol=1e-12)
    assert_allclose(mean, covariance @ evidence.score)


def test_each_cycle_is_weighted_by_its_prior_and_its_marginal_likelihood(posterior_and_reference):
    posterior, reference = posterior_and_reference
    cycles, weights, _, _ = reference.by_cycle()
    assert_allclose(posterior.average.cycles, cycles)
    assert_allclose(posterior.average.weights, weights, rtol=1e-7)


def test_the_chance_that_a_series_matters_is_the_weight_of_the_sets_that_hold_it(posterior_and_reference):
    posterior, reference = posterior_and_reference
    assert_allclose(posterior.average.inclusion, reference.inclusion, rtol=1e-7)


def test_given_each_cycle_periods_and_slopes_have_the_dense_posterior(posterior_and_reference):
    posterior, reference = posterior_and_reference
    _, _, means, covariances = reference.by_cycle()
    joint = posterior.at(NEW_TIMES)
    assert_allclose(joint.times, reference.times, rtol=0)
    assert_allclose(joint.means, means, atol=1e-8)
    assert_allclose(joint.covariances, covariances, atol=1e-8)


def test_the_mean_and_covariance_are_those_of_the_mixture_over_cycles(posterior_and_reference):
    posterior, reference = posterior_and_reference
    mean, covariance = dense.mixture_moments(*reference.by_cycle()[1:])
    joint = posterior.at(NEW_TIMES)
    assert_allclose(joint.mean, mean, atol=1e-8)
    assert_allclose(joint.covariance, covariance, atol=1e-8)
    assert_allclose(posterior.slopes, mean[len(joint.times) :], atol=1e-8)


def test_dropping_unlikely_cycles_moves_no_mean_by_a_hundredth_of_its_sd(posterior_and_reference):
    posterior, reference = posterior_and_reference
    mean, covariance = reference.moments()
    assert_allclose((posterior.at(NEW_TIMES).mean - mean) / np.sqrt(np.diag(covariance)), 0, atol=0.01)


def test_the_search_among_sets_of_series_misses_next_to_no_probability():
    """One series is strong, so that the search abandons the sets without it."""
    loans = simulate_loans(YEARS_WITH_GAPS, [0.0, 0.3, 0.04, -0.1])
    reference = dense.DenseAverage(loans, UNIT)
    assert_allclose(fit_posterior(loans).average.inclusion, reference.inclusion, atol=np.exp(-8))


def test_the_prior_while_trees_grow_has_the_cycle_that_is_likeliest_without_series():
    loans = simulate_loans(YEARS_WITH_GAPS, [0.06, 0.0], step_size=0.15, persistence=0.9, seed=3)
    reference = dense.DenseAverage(loans, UNIT)
    cycle = reference.cycles[np.argmax(reference.weights[:, 0])]
    period_prior = dense.ar1_covariance(YEARS_WITH_GAPS, *cycle) + (UNIT * dense.INTERCEPT_SD) ** 2
    slope_prior = dense.PRIOR_INCLUSION * (UNIT * dense.SLOPE_SD) ** 2 * np.eye(2)
    assert cycle[1] > 0
    assert_allclose(likeliest_prior(evidence_from(loans), UNIT), linalg.block_diag(period_prior, slope_prior))
