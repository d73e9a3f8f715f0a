"""Each check of loans changes its status where a hand calculation says that it should.

A true model may fail `level` or `money` 7% of the time, and each other check 0.4% of the time. Those other checks warn
below a p-value of 0.3, and allow for one point of drift.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoctn_gpb import ZOCTN, scores
from zoctn_gpb.validation import checks, noise
from zoctn_gpb.validation.checks import Scored

DRIFT = 0.01
# Each case has a p-value, a factor on the error that has just this p-value, and the status that follows.
AROUND_THE_CRITICAL_VALUES = [(0.004, 1.01, "fail"), (0.004, 0.99, "warn"), (0.3, 1.01, "warn"), (0.3, 0.99, "unknown")]


def alternating(n_loans):
    """Return 1, -1, 1, ..., which has a mean of 0 and a standard deviation of 1."""
    return np.resize([1.0, -1.0], n_loans)


def loans_with_errors(period_errors, forecast=0.4, loan_sd=0.0, loans_a_period=100):
    """Return loans whose realised less forecast LGD has exactly the given mean in each year."""
    errors = np.repeat(period_errors, loans_a_period)
    years = 2000.0 + np.repeat(np.arange(len(period_errors)), loans_a_period)
    losses = forecast + errors + loan_sd * alternating(len(errors))
    return Scored(years, losses, np.full(len(errors), forecast))


def steady(error):
    """Return eight periods' errors, which differ from `error` by next to nothing."""
    return error + 1e-5 * alternating(8)


# Level.


@pytest.mark.parametrize(("forecast", "limit"), [(0.4, 0.02), (0.1, 0.01)])
@pytest.mark.parametrize(("factor", "status"), [(0.95, "pass"), (-0.95, "pass"), (1.05, "fail"), (-1.05, "fail")])
def test_the_levels_limit_is_two_points_or_a_tenth_of_the_forecast(forecast, limit, factor, status):
    check = checks.level(loans_with_errors(steady(factor * limit), forecast))
    assert check.status == status
    assert check.figure == pytest.approx(factor * limit)
    assert check.limit == pytest.approx(limit)


@pytest.mark.parametrize(("factor", "status"), [(1.01, "fail"), (0.99, "warn")])
def test_the_level_fails_beyond_what_a_cycle_explains(factor, status):
    cycle = np.array([0.03, 0.02, 0.01, -0.01, -0.03, -0.02])
    standard_error = noise.persistent(cycle, np.ones(6), np.arange(6.0)).std_error
    bias = factor * stats.t.isf(0.07 / 2, 5) * standard_error
    assert checks.level(loans_with_errors(cycle + bias)).status == status


@pytest.mark.parametrize(("factor", "status"), [(1.01, "fail"), (0.99, "warn")])
def test_periods_that_agree_by_chance_do_not_hide_the_noise_of_their_loans(factor, status):
    bias = factor * stats.t.isf(0.07 / 2, 7) * 0.3 / np.sqrt(80)
    assert checks.level(loans_with_errors(steady(bias), loan_sd=0.3, loans_a_period=10)).status == status


def test_a_level_within_its_limit_is_unknown_if_the_periods_are_too_unsteady():
    assert checks.level(loans_with_errors([0.2, 0.1, -0.1, -0.2])).status == "unknown"
    assert checks.level(loans_with_errors([0.02, 0.01, -0.01, -0.02])).status == "pass"


def test_the_level_says_on_which_side_the_losses_fell_and_how_often():
    above = checks.level(loans_with_errors([0.06, 0.08, -0.02, 0.04])).sentence
    below = checks.level(loans_with_errors([-0.06, -0.08, 0.02, -0.04])).sentence
    assert "was 44.0%, 4.0 points above the forecast of 40.0%, and above it in 3 of 4 periods" in above
    assert "was 36.0%, 4.0 points below the forecast of 40.0%, and below it in 3 of 4 periods" in below


@pytest.mark.parametrize(("error", "status"), [(0.0, "unknown"), (0.03, "warn"), (0.5, "warn"), (-0.39, "warn")])
def test_one_period_neither_passes_nor_fails_the_level_if_the_size_of_the_cycle_is_unknown(error, status):
    check = checks.level(loans_with_errors([error], loan_sd=0.01))
    assert check.status == status
    assert "of 1 periods" not in check.sentence


@pytest.mark.parametrize(("factor", "status"), [(1.01, "fail"), (-1.01, "fail"), (0.99, "warn")])
def test_one_period_can_fail_level_and_money_if_the_size_of_the_cycle_is_given(factor, status):
    """A cycle of 4 points and the loans' noise of 3 points make a standard error of 5 points."""
    loans = loans_with_errors([factor * stats.norm.isf(0.07 / 2) * 0.05], loan_sd=0.3)
    loans = replace(loans, level_sd=0.04, exposure=np.full(100, 7.0))
    assert checks.level(loans).status == status
    assert checks.money(loans).status == status


# Money.


def small_and_large_loans(size_effect, period_errors):
    """Return loans whose error by exposure is `size_effect` above their error by number.

    Every other loan is nine times as large. So errors of d and -d have a mean of 0.8 d by exposure.
    """
    loans = loans_with_errors(period_errors, loan_sd=size_effect / 0.8, loans_a_period=1000)
    return replace(loans, exposure=np.resize([9.0, 1.0], len(loans.y)))


def test_money_weights_the_error_and_the_forecast_by_exposure():
    loans = Scored(np.zeros(2), np.array([0.3, 0.1]), np.array([0.1, 0.3]), exposure=np.array([3.0, 1.0]))
    check = checks.money(loans)
    assert check.figure == pytest.approx((3 * 0.2 - 0.2) / 4)
    assert check.limit == pytest.approx(0.1 * (3 * 0.1 + 0.3) / 4)


@pytest.mark.parametrize("exposure", [None, np.zeros(800)])
def test_money_is_unknown_without_exposure(exposure):
    check = checks.money(replace(loans_with_errors(steady(0.1)), exposure=exposure))
    assert check.status == "unknown"
    assert np.isnan(check.figure)


def test_a_period_without_exposure_does_not_count_for_money():
    loans = replace(loans_with_errors([0.05, -0.3, 0.07]), exposure=np.repeat([1.0, 0.0, 3.0], 100))
    check = checks.money(loans)
    assert check.figure == pytest.approx(0.065)
    assert "in 2 of 2 periods" in check.sentence


@pytest.mark.parametrize(
    ("size_effect", "period_error", "status"),
    [
        pytest.param(0.030, 0.0, "fail", id="large loans lose more"),
        pytest.param(-0.030, 0.0, "fail", id="large loans lose less"),
        pytest.param(0.028, 0.0, "warn", id="drift could explain it"),
        pytest.param(0.0, 0.3, "warn", id="all sizes lose more alike"),
        pytest.param(0.05, -0.2, "warn", id="the overall error has the other sign"),
        pytest.param(0.05, -0.04, "unknown", id="the overall error is within its limit"),
    ],
)
def test_one_period_fails_money_only_for_an_error_that_goes_with_size(size_effect, period_error, status):
    """The critical value is 2.88 standard errors, and with this many loans the standard error is the drift alone."""
    check = checks.money(small_and_large_loans(size_effect, [period_error]))
    assert check.figure == pytest.approx(size_effect + period_error)
    assert check.status == status


def test_no_cycle_excuses_an_error_that_goes_with_size():
    cycle = np.array([0.2, 0.1, -0.1, -0.2])
    assert checks.money(small_and_large_loans(0.04, cycle)).status == "fail"
    assert checks.money(small_and_large_loans(0.0, cycle + 0.04)).status == "warn"


# Deciles and segments.


def check_two_segments(period_gaps, loan_sd=0.0, loans_a_segment=40, period_errors=0.0):
    """Check a segment that loses `period_gaps` more than forecast in each year, and one that loses as much less."""
    n_periods = len(period_gaps)
    loans = loans_with_errors(np.zeros(n_periods) + period_errors, loan_sd=loan_sd, loans_a_period=2 * loans_a_segment)
    side = np.tile(np.repeat([1, -1], loans_a_segment), n_periods)
    losses = loans.y + side * np.repeat(period_gaps, 2 * loans_a_segment)
    return checks.segments(replace(loans, y=losses), {"region": pd.Categorical(np.where(side > 0, "north", "south"))})


@pytest.mark.parametrize(("gap", "status"), [(0.039, "pass"), (0.041, "fail")])
def test_a_segments_limit_is_four_points_beyond_each_periods_error(gap, status):
    check = check_two_segments([gap] * 3, period_errors=np.array([0.2, -0.1, 0.15]))
    assert check.status == status
    assert abs(check.figure) == pytest.approx(gap)
    assert check.limit == 0.04


@pytest.mark.parametrize(("p_value", "factor", "status"), AROUND_THE_CRITICAL_VALUES)
def test_one_periods_segments_get_a_z_test_with_drift_and_bonferronis_correction(p_value, factor, status):
    standard_error = np.hypot(0.2 / np.sqrt(40), DRIFT)
    gap = factor * stats.norm.isf(p_value / 2 / 2) * standard_error
    assert check_two_segments([gap], loan_sd=0.2).status == status


@pytest.mark.parametrize(("p_value", "factor", "status"), AROUND_THE_CRITICAL_VALUES)
def test_a_segments_variance_between_periods_counts_three_times(p_value, factor, status):
    swings = np.array([0.06, -0.06, 0.03, -0.03])
    loan_variance = (0.2**2 + swings.var()) / 160
    period_variance = stats.sem(swings) ** 2 - loan_variance
    gap = factor * stats.norm.isf(p_value / 2 / 2) * np.sqrt(loan_variance + 3 * period_variance + DRIFT**2)
    assert check_two_segments(gap + swings, loan_sd=0.2).status == status


@pytest.mark.parametrize(("n_loans", "status"), [(29, "unknown"), (30, "fail")])
def test_a_segment_needs_thirty_loans(n_loans, status):
    assert check_two_segments([0.2], loans_a_segment=n_loans).status == status


def test_segments_are_unknown_if_none_is_named():
    check = checks.segments(loans_with_errors([0.0]), {})
    assert check.status == "unknown"
    assert "No segments were named" in check.sentence


def test_a_segment_that_fails_is_worse_than_a_larger_error_that_may_be_noise():
    region = np.repeat(["noisy", "biased", "rest"], [30, 200, 2000])
    errors = np.r_[0.1 + 0.4 * alternating(30), np.full(200, -0.06), np.full(2000, 0.0045)]
    loans = Scored(np.zeros(2230), 0.4 + errors, np.full(2230, 0.4))
    check = checks.segments(loans, {"region": pd.Categorical(region)})
    assert check.status == "fail"
    assert check.figure == pytest.approx(-0.06)
    assert "region = biased, whose 200 loans lost 6.0 points less" in check.sentence


@pytest.mark.parametrize("decile", [1, 3, 10])
@pytest.mark.parametrize(("extra_loss", "status"), [(0.04, "pass"), (0.05, "fail")])
def test_deciles_are_cut_within_each_period(decile, extra_loss, status):
    """A tenth of one decile's extra loss belongs to the period's own error, so nine tenths are left."""
    forecasts = np.r_[np.linspace(0.1, 0.3, 200), np.linspace(0.5, 0.7, 200)]
    is_in_decile = np.tile(np.repeat(np.arange(1, 11), 20), 2) == decile
    losses = forecasts + extra_loss * is_in_decile + np.repeat([0.1, -0.05], 200)
    check = checks.deciles(Scored(np.repeat([2000.0, 2001.0], 200), losses, forecasts))
    assert check.status == status
    assert check.figure == pytest.approx(0.9 * extra_loss)
    assert f"decile {decile} of the forecasts, whose 40 loans lost" in check.sentence


# Spread.


def check_coverage(share_in_50, share_in_90, n_loans):
    """Check one period's loans, of which the given shares lie inside their 50% and their 90% intervals."""
    counts = np.round(n_loans * np.diff([0, share_in_50, share_in_90, 1])).astype(int)
    pit = 0.5 + np.repeat([0.24, 0.44, 0.46], counts) * alternating(n_loans)
    return checks.spread(replace(loans_with_errors([0.0], loans_a_period=n_loans), pit=pit))


@pytest.mark.parametrize(
    ("share_in_50", "share_in_90", "status", "figure", "limit"),
    [
        (0.5, 0.861, "pass", -0.039, 0.04),
        (0.5, 0.859, "fail", -0.041, 0.04),
        (0.5, 0.941, "fail", 0.041, 0.04),
        (0.559, 0.9, "pass", 0.059, 0.06),
        (0.561, 0.9, "fail", 0.061, 0.06),
        (0.439, 0.9, "fail", -0.061, 0.06),
        pytest.param(0.54, 0.93, "pass", 0.03, 0.04, id="the worst is the nearest to its limit"),
    ],
)
def test_the_spreads_limits_are_four_and_six_points(share_in_50, share_in_90, status, figure, limit):
    check = check_coverage(share_in_50, share_in_90, 10_000)
    assert check.status == status
    assert (check.figure, check.limit) == pytest.approx((figure, limit))


@pytest.mark.parametrize(("covered", "status"), [(76, "fail"), (77, "warn"), (84, "warn"), (85, "unknown")])
def test_the_spread_allows_for_binomial_noise_in_two_intervals(covered, status):
    """Twice the two-sided p-values of these counts in 100 loans are 0.0028, 0.0053, 0.23 and 0.36."""
    assert check_coverage(0.5, covered / 100, 100).status == status


@pytest.mark.parametrize("check", [checks.spread, checks.boundaries])
def test_a_forecast_of_means_has_no_spread_or_boundaries_to_check(check):
    assert check(loans_with_errors([0.0])).status == "unknown"


# Boundaries.


def check_boundary(boundary, excess, n_loans):
    """Check loans of which half lie at the boundary, which is `excess` more than forecast.

    The PIT is constant, so that no part of the excess is put down to the level.
    """
    losses = np.resize([boundary, 0.5], n_loans)
    chances = [np.zeros(n_loans), np.zeros(n_loans)]
    chances[boundary] += 0.5 - excess
    halves = np.full(n_loans, 0.5)
    loans = Scored(np.zeros(n_loans), losses, halves, pit=halves, prob_zero=chances[0], prob_one=chances[1])
    return checks.boundaries(loans)


@pytest.mark.parametrize(("boundary", "word"), [(0, "nothing"), (1, "everything")])
@pytest.mark.parametrize(("excess", "status"), [(0.029, "pass"), (0.033, "fail"), (-0.033, "fail")])
def test_the_limit_on_zeros_and_on_ones_is_three_points(boundary, word, excess, status):
    check = check_boundary(boundary, excess, 40_000)
    assert check.status == status
    assert (check.figure, check.limit) == pytest.approx((excess, 0.03))
    assert f"50.0% of the loans lost {word}" in check.sentence


@pytest.mark.parametrize(("p_value", "factor", "status"), AROUND_THE_CRITICAL_VALUES)
def test_the_boundaries_allow_for_binomial_noise_at_both_ends(p_value, factor, status):
    standard_error = np.hypot(0.5 / np.sqrt(400), DRIFT)
    assert check_boundary(0, factor * stats.norm.isf(p_value / 2 / 2) * standard_error, 400).status == status


def check_simulated_boundaries(forecast_parameters, true_parameters):
    """Check one period of 4,000 Tobit losses. Both arguments hold a latent mean and a standard deviation."""
    forecast, truth = (ZOCTN(np.full(4000, mu), sigma, 0, 1) for mu, sigma in (forecast_parameters, true_parameters))
    losses = truth.sample(1, 0)[0]
    loans = Scored(np.zeros(4000), losses, forecast.mean(), pit=scores.pit(losses, forecast, random_state=1))
    return checks.boundaries(replace(loans, prob_zero=forecast.prob_zero(), prob_one=forecast.prob_one()))


@pytest.mark.parametrize(
    ("forecast_parameters", "true_parameters", "status"),
    [
        pytest.param((0.3, 0.4), (0.3, 0.4), "pass", id="a true forecast"),
        pytest.param((0.3, 0.4), (0.2, 0.4), "warn", id="a good year"),
        pytest.param((0.3, 0.4), (0.4, 0.4), "warn", id="a bad year"),
        pytest.param((0.7, 0.4), (0.8, 0.4), "warn", id="a bad year with many total losses"),
        pytest.param((0.15, 0.15), (0.03, 0.04), "warn", id="more zeros, but fewer than the level explains"),
        pytest.param((0.3, 0.4), (0.3, 0.25), "fail", id="too wide a forecast"),
        pytest.param((0.5, 0.25), (0.5, 0.4), "fail", id="too narrow a forecast"),
    ],
)
def test_one_period_fails_the_boundaries_for_its_shape_but_not_its_level(forecast_parameters, true_parameters, status):
    assert check_simulated_boundaries(forecast_parameters, true_parameters).status == status
