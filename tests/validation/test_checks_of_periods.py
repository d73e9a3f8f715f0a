"""The checks of ranking, of the band and of open workouts, and the headline, follow their rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoctn_gpb.validation import verdict
from zoctn_gpb.validation.checks import Check
from zoctn_gpb.validation.noise import Estimate


@pytest.mark.parametrize(
    ("skill", "p_value", "status"),
    [
        (0.2, 0.09, "pass"),
        (0.2, 0.11, "unknown"),
        (-0.2, 0.04, "fail"),
        (-0.2, 0.06, "warn"),
        (-0.011, 0.001, "fail"),
        (-0.009, 0.001, "warn"),
    ],
)
def test_ranking_is_the_share_of_the_baselines_score_that_the_model_saves(skill, p_value, status):
    difference = -0.15 * skill
    estimate = Estimate(difference, abs(difference) / stats.t.isf(p_value / 2, 7), 7)
    check = verdict.ranking(estimate, 0.15, "CRPS")
    assert check.status == status
    assert (check.figure, check.limit) == pytest.approx((skill, 0))
    assert f"CRPS is {abs(skill):.1%} {'better' if skill > 0 else 'worse'}" in check.sentence


@pytest.mark.parametrize(("difference", "baseline"), [(0.0, 0.15), (np.nan, 0.15), (0.1, 0.0)])
def test_ranking_is_unknown_without_a_difference_or_a_baseline(difference, baseline):
    assert verdict.ranking(Estimate(difference, 0.001, 7), baseline, "CRPS").status == "unknown"


@pytest.mark.parametrize(("difference", "status"), [(-0.1, "unknown"), (0.1, "warn")])
def test_one_period_neither_passes_nor_fails_the_ranking(difference, status):
    assert verdict.ranking(Estimate(difference, np.nan, 1), 0.15, "CRPS").status == status


def portfolio(n_periods, n_above=0, n_below=0, low=40.0, high=60.0):
    """Return periods with a forecast loss of 50, of which some lost more or less than their band allows."""
    realised = np.repeat([high + 1, low - 1, 50], [n_above, n_below, n_periods - n_above - n_below])
    return pd.DataFrame({"realised": realised, "exposure": 200.0, "mean": 50.0, "q01": low, "q99": high})


def test_the_band_counts_periods_on_either_side_of_it():
    check = verdict.band(portfolio(8, n_above=2, n_below=1), 1)
    assert check.status == "fail"
    assert (check.figure, check.limit) == (3 / 8, 0.02)
    assert "in 3 of 8 periods; the band ran from 20% to 30% of exposure" in check.sentence


@pytest.mark.parametrize(("n_years", "n_outside"), [(1, 1), (2, 2), (4, 2), (5, 2), (10, 1), (12, 3), (14, 3)])
@pytest.mark.parametrize("per_year", [1, 4])
def test_the_band_gets_a_binomial_test_in_which_a_year_counts_once(n_years, n_outside, per_year):
    p_value = stats.binomtest(n_outside, n_years, 0.02, alternative="greater").pvalue
    check = verdict.band(portfolio(per_year * n_years, n_above=per_year * n_outside), per_year)
    assert check.status == ("fail" if p_value < 0.002 else "warn")
    assert check.figure == pytest.approx(n_outside / n_years)


def test_a_band_that_is_left_once_in_fifty_years_passes():
    assert verdict.band(portfolio(50, n_above=1), 1).status == "pass"


def test_one_month_outside_its_band_only_warns():
    assert verdict.band(portfolio(1, n_above=1), 12).status == "warn"


@pytest.mark.parametrize(("high", "status"), [(79.0, "pass"), (81.0, "warn")])
def test_a_band_wider_than_the_forecast_loss_warns(high, status):
    check = verdict.band(portfolio(8, low=30.0, high=high), 1)
    assert check.status == status
    assert check.figure == 0


def test_the_band_is_unknown_without_a_portfolio():
    assert verdict.band(portfolio(0), 1).status == "unknown"


@pytest.mark.parametrize(
    ("share", "immature", "status"),
    [
        (0.05, [], "pass"),
        (0.05, ["2012"], "warn"),
        (0.33, ["2011", "2012"], "warn"),
        (0.34, ["2011", "2012"], "fail"),
        (0.15, ["2010", "2011", "2012"], "fail"),
    ],
)
def test_open_workouts_fail_above_a_third_or_if_no_period_is_mature(share, immature, status):
    check = verdict.open_workouts(share, immature, 3)
    assert (check.status, check.figure, check.limit) == (status, share, 0.1)


def test_checks_of_quick_workouts_become_unknown_and_keep_their_figures():
    unchecked = Check("unknown", np.nan, np.nan, "It was not checked.")
    checks = verdict.mark_as_unfair_sample({"level": Check("fail", -0.2, 0.02, "It is low."), "money": unchecked})
    assert (checks["level"].status, checks["level"].figure) == ("unknown", -0.2)
    assert "quick workouts" in checks["level"].sentence
    assert checks["money"].sentence == "It was not checked."


@pytest.mark.parametrize(
    ("statuses", "headline"),
    [
        (["pass", "pass", "pass"], "It passes every check."),
        (["pass", "unknown", "pass"], "It fails no check, but the data cannot tell on money."),
        (["warn", "unknown", "warn"], "It has warnings on level, band."),
        (["pass", "unknown", "fail"], "It FAILS on band."),
        (["fail", "warn", "fail"], "It FAILS on level, band, and has warnings on money."),
    ],
)
def test_the_headline_is_never_better_than_the_worst_check(statuses, headline):
    checks = {name: Check(status, 0.0, 0.0, "") for name, status in zip(["level", "money", "band"], statuses)}
    assert verdict.headline(verdict.as_table(checks), "It") == headline
