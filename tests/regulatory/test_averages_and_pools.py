"""The reference value, margin C and the cutting of pools agree with hand calculations and with SciPy."""

import numpy as np
import pytest
from scipy import stats

from zoctn_gpb.regulatory import averages, pools
from zoctn_gpb.validation import noise


def alternating(n_loans):
    """Return 1, -1, 1, ..., which has a mean of 0."""
    return np.resize([1.0, -1.0], n_loans)


def test_the_reference_value_picks_years_by_loss_over_exposure_and_averages_them_by_loan():
    """By exposure the years lost 0.81, 0.6, 0.5 and 0.46. Their plain means are 0.45, 0.6, 0.5 and 0.7."""
    lgd = np.array([0.9, 0.0, 0.6, 0.6, 0.5, 0.5, 0.4, 1.0])
    exposure = np.array([9.0, 1.0, 1.0, 1.0, 50.0, 50.0, 90.0, 10.0])
    years = np.repeat([2001, 2002, 2003, 2004], 2)
    assert averages.reference_value(lgd, years, exposure) == pytest.approx((0.45 + 0.6) / 2)


@pytest.mark.parametrize("confidence", [0.75, 0.9])
def test_margin_c_is_a_one_sided_t_bound_over_years_that_may_be_alike(confidence):
    years = np.array([2001, 2002, 2003, 2005, 2006])
    yearly_means = np.array([0.3, 0.35, 0.5, 0.45, 0.25])
    loans = np.array([40, 60, 100, 80, 20])
    margin = averages.sampling_margin(yearly_means.repeat(loans), years.repeat(loans), confidence)
    standard_error = noise.persistent(yearly_means, loans, years, (0.7, 0.85)).std_error
    assert margin == pytest.approx(stats.t.ppf(confidence, 4) * standard_error)


def test_margin_c_exceeds_the_jackknife_under_a_cycle():
    yearly_means = np.array([0.3, 0.35, 0.45, 0.5, 0.4, 0.3])
    margin = averages.sampling_margin(yearly_means.repeat(50), np.arange(6).repeat(50), 0.9)
    assert margin > 1.2 * stats.t.ppf(0.9, 5) * stats.sem(yearly_means)


def test_margin_c_is_at_least_the_noise_of_independent_loans():
    lgd = 0.5 + 0.25 * alternating(60)
    margin = averages.sampling_margin(lgd, np.arange(3).repeat(20), 0.9, 0.2)
    assert margin == pytest.approx(stats.norm.ppf(0.9) * stats.sem(lgd))


def test_margin_c_is_above_zero_even_if_every_loss_was_the_same():
    assert averages.sampling_margin(np.full(60, 0.5), np.arange(3).repeat(20), 0.9) == pytest.approx(1e-4)


def test_a_pool_of_two_years_adds_its_loans_noise_to_the_books_margin():
    lgd = np.array([0.1, 0.3, 0.6, 0.8])
    margin = averages.sampling_margin(lgd, np.array([2001, 2001, 2002, 2002]), 0.9, 0.05)
    assert margin == pytest.approx(np.hypot(0.05, stats.norm.ppf(0.9) * stats.sem(lgd)))


def test_a_pool_of_one_loan_gets_the_largest_standard_deviation_that_a_share_can_have():
    margin = averages.sampling_margin(np.array([0.3]), np.array([2001]), 0.9, 0.05)
    assert margin == pytest.approx(np.hypot(0.05, stats.norm.ppf(0.9) * 0.5))


def pool_sizes(forecasts, lgd, most):
    return list(np.bincount(np.digitize(forecasts, pools.cuts(forecasts, lgd, most))))


def test_pools_that_differ_clearly_stay_equal_in_size():
    forecasts = np.linspace(0, 1, 400) ** 2
    assert pool_sizes(forecasts, forecasts, 4) == [100] * 4


@pytest.mark.parametrize(("n_loans", "sizes"), [(30, [30]), (99, [99]), (100, [50, 50]), (150, [50, 50, 50])])
def test_each_pool_starts_with_at_least_fifty_loans(n_loans, sizes):
    forecasts = np.linspace(0, 1, n_loans)
    assert pool_sizes(forecasts, forecasts, 8) == sizes


@pytest.mark.parametrize(("t_statistic", "sizes"), [(2.51, [50, 50]), (2.49, [100]), (-5.0, [100])])
def test_neighbours_merge_unless_welchs_t_is_at_least_two_and_a_half(t_statistic, sizes):
    lower = 0.4 + 0.1 * alternating(50)
    upper = 0.4 + 0.3 * alternating(50)
    upper += t_statistic * np.hypot(stats.sem(lower), stats.sem(upper))
    assert stats.ttest_ind(upper, lower, equal_var=False).statistic == pytest.approx(t_statistic)
    assert pool_sizes(np.linspace(0, 1, 100), np.r_[lower, upper], 2) == sizes


def test_the_least_distinct_neighbours_merge_first():
    """The steps are 1.8 and 1.1 standard errors. Once the last two pools are one, the first step is 2.6."""
    lgd = np.repeat([0.3, 0.35, 0.38], 100) + 0.2 * alternating(300)
    assert pool_sizes(np.linspace(0, 1, 300), lgd, 3) == [100, 200]


@pytest.mark.parametrize(("n_lowest", "sizes"), [(24, [200]), (25, [25, 175])])
def test_a_pool_that_ties_leave_with_under_25_loans_is_merged(n_lowest, sizes):
    forecasts = np.repeat([0.1, 0.6], [n_lowest, 200 - n_lowest])
    assert pool_sizes(forecasts, forecasts + 0.01 * alternating(200), 2) == sizes


def test_equal_forecasts_make_one_pool():
    assert pool_sizes(np.full(400, 0.3), np.linspace(0, 1, 400), 8) == [400]
