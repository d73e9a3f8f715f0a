"""Each step of a scorecard's fit agrees with a hand calculation or with a dense one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

from zoctn_gpb import _dates
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.scorecard import pairs, regression
from zoctn_gpb.models.scorecard.binning import fine_binning, roundest
from zoctn_gpb.models.scorecard.merging import Mergers
from zoctn_gpb.models.scorecard.outcomes import Outcomes, shares_of_losses
from zoctn_gpb.models.scorecard.severity import fit_bands, severity_distribution
from zoctn_gpb.models.scorecard.terms import UNSEEN, Binning, Term


def edges_of(values, kind="number"):
    values = np.asarray(values, float)
    return fine_binning(0, Column("x", kind), values, np.ones(len(values)), values).edges


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e12, 1e12), st.floats(1e-6, 1e9))
def test_a_round_number_lies_in_its_range(above, width):
    up_to = max(above + width, np.nextafter(above, np.inf))
    assert above < roundest(above, up_to) <= up_to


def test_edges_are_round_and_leave_every_bin_its_loans():
    assert edges_of(np.linspace(0, 1, 800)) == pytest.approx(np.arange(1, 20) / 20)
    assert edges_of(np.linspace(0, 100, 8000))[:3] == (1, 3, 5)
    assert edges_of(np.linspace(0, 100, 8000))[-2:] == (97, 99)
    assert edges_of(np.linspace(0, 1, 100)) == (0.5,)
    assert edges_of([0] * 50 + [1] * 50 + [2] * 14) == (1,)
    assert edges_of([0] * 14 + [1] * 50 + [7] * 15) == (5,)
    with_heap = edges_of(np.r_[np.linspace(0.5, 1, 500), np.full(500, 0.75), 0.7500001])
    assert 0.75 in with_heap and 0.75 < with_heap[with_heap.index(0.75) + 1] <= 0.76
    assert all(round(edge, 3) == edge for edge in with_heap)


def test_dates_are_cut_at_the_start_of_a_year_or_a_month():
    def first_days(dates):
        return [_dates.first_day_from(edge) for edge in edges_of(_dates.years(pd.Series(dates)), "date")]

    assert [str(day) for day in first_days(pd.date_range("2000", "2004", periods=160))] == [
        "2001-01-01",
        "2002-01-01",
        "2003-01-01",
    ]
    assert {day.day for day in first_days(pd.date_range("2000", "2001", periods=200))} == {1}
    days = pd.Series(pd.date_range("1999-12-25", "2001-01-05"))
    assert [_dates.first_day_from(year) for year in _dates.years(days)] == list(days.dt.date)
    assert Binning(0, (2000.5,)).in_words(np.array([1]), Column("x", "date")) == "2000-07-02 or more"
    assert Binning(0, (1500.0,)).in_words(np.array([0]), Column("x", "duration")) == "under 1,500 days"


def test_a_rare_label_counts_as_an_unseen_one_and_a_blank_does_not():
    codes = np.repeat([0.0, 1, 2, np.nan], [20, 14, 30, 20])
    binning = fine_binning(0, Column("x", "category", ("a", "b", "c")), codes, np.ones(84), 1 - codes / 2)
    assert list(binning.of(np.array([[2], [0], [np.nan], [1], [UNSEEN]]))) == [0, 1, 2, 3, 3]


def test_an_open_loan_reaches_each_stage_with_its_chance():
    outcomes = Outcomes.of(np.array([[0.2], [0.2], [0.5]]), np.array([10.0]), np.ones(1), None)
    np.testing.assert_allclose(np.c_[outcomes.target, outcomes.weight], [[0.2, 10], [0.25, 8], [0.5, 6]])


def test_with_a_vague_prior_the_stages_are_fractional_logits(monkeypatch):
    monkeypatch.setattr(regression, "_VARIANCE_LIMITS", (1e4, 1e4))
    monkeypatch.setattr(regression, "_SETTLED_STEP", 1e-6)
    rng = np.random.default_rng(0)
    levels = rng.integers(3, size=(2, 900))
    y = np.clip(0.3 + 0.2 * levels[0] - 0.1 * levels[1] + rng.normal(0, 0.4, 900), 0, 1)
    outcomes = Outcomes.of(shares_of_losses(y), rng.uniform(1, 3, 900), np.ones(900), None)
    fits = regression.fit_stages([regression.Block(level, np.eye(3)) for level in levels], outcomes)
    design = np.c_[np.eye(3)[levels[0]], np.eye(3)[levels[1]][:, 1:]]
    for fit, target, weight in zip(fits, outcomes.target, outcomes.weight):
        rows = weight > 0
        peer = sm.GLM(target[rows], design[rows], sm.families.Binomial(), var_weights=weight[rows]).fit()
        np.testing.assert_allclose(fit.logits, design @ peer.params, atol=1e-4)
        assert fit.converged
    assert fits[2].curvature.sum() == pytest.approx(np.sum(fits[2].gradient ** 2))


def test_a_blocks_variance_is_that_of_its_true_effects():
    rng = np.random.default_rng(0)
    level = rng.integers(300, size=9000)
    y = 1.0 * (rng.random(9000) < expit(rng.normal(0, 0.5, 300)[level]))
    blocks = [regression.Block(level, np.eye(300)), regression.Block(rng.integers(50, size=9000), np.eye(50))]
    cure, _, severity = regression.fit_stages(blocks, Outcomes.of(shares_of_losses(y), *np.ones((2, 9000)), None))
    assert list(cure.variances) == pytest.approx([0.25, 0], abs=0.04) and not np.any(severity.logits)


def test_the_cheapest_rows_are_merged_first():
    effects, information = np.array([[0.0, 1.0, 0.2, 3.0, 0]]), np.array([[10.0, 10, 10, 1, 0]])
    numbers = Mergers.of(Term.of_feature(Binning(0, (1.0, 2.0))), effects[:, :4], information[:, :4])
    assert list(numbers.costs) == pytest.approx([0, 5 * 0.8**2, 5 * 0.8**2]) and list(numbers.rows[1]) == [0, 1, 1]
    assert numbers.cost_of_dropping == pytest.approx(30 / 31 * 2.6**2 + 10 * (0.4**2 + 0.6**2 + 0.2**2))
    assert numbers.up_to(3).n_rows == 4 and numbers.up_to(4).n_rows == 2 and numbers.up_to(7) is None
    labels = Mergers.of(Term.of_feature(Binning(0, levels=(0, 1, 2))), effects, information)
    assert list(labels.costs) == pytest.approx([0, 5 * 0.2**2, 20 / 3 * 0.9**2]) and list(labels.rows[1]) == [0, 1, 0]


def test_a_pairs_tree_finds_a_chequer_that_no_single_cut_shows():
    grid = np.zeros((7, 6, 4))
    grid[3:] = 50
    grid[1] = 10 * np.outer([2, 2, -1, -1, -1, -1], [1, 1, 1, -3])
    expected = np.repeat(np.repeat([[0, 1], [2, 3]], [2, 4], axis=0), [3, 1], axis=1)
    np.testing.assert_array_equal(pairs._grow(grid), expected)
    np.testing.assert_array_equal(pairs._grow(grid.swapaxes(1, 2)) == 0, expected.T == 0)
    grid[6] = 4
    assert pairs._grow(grid).max() < 3
    grid[1] /= 20
    assert not pairs._grow(grid).any()


def test_each_band_has_its_own_shape_and_no_mean_is_moved():
    rng = np.random.default_rng(0)
    mean = np.repeat([0.2, 0.7], 1000)
    precision = np.repeat([30, 2], 1000)
    bands = fit_bands(rng.beta(mean * precision, (1 - mean) * precision), logit(mean))
    assert [band.centre for band in bands] == pytest.approx(logit([0.2, 0.7]))
    means = np.r_[0.2, 0.7, 1e-5, 0.4, 0.9999]
    forecast = severity_distribution(bands, logit(means))
    np.testing.assert_allclose(forecast.mean(), means, atol=1e-10)
    assert list(forecast.var()[:2]) == pytest.approx([0.16 / 31, 0.21 / 3], rel=0.12)
