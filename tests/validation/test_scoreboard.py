"""The tables of scores agree with sums by hand and with SciPy's tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoctn_gpb.validation import scoreboard


@pytest.fixture
def scored_loans():
    """Return four loans' scores under one model. A second model has no loans, and nor has the last period."""
    crps = np.array([0.1, 0.3, 0.4, 0.6])
    loans = pd.DataFrame({"crps": crps, "mse": 2 * crps, "log_score": np.nan, "weight": [3.0, 1.0, 2.0, 2.0]})
    loans["model"] = pd.Categorical(["fitted"] * 4, ["fitted", "failed"])
    loans["period"] = pd.Categorical([2010, 2010, 2011, 2011], [2010, 2011, 2012])
    return loans


def test_mean_scores_are_weighted_and_keep_an_empty_period(scored_loans):
    table = scoreboard.mean_scores(scored_loans, ["model", "period"]).loc["fitted"]
    np.testing.assert_allclose(table["crps"], [0.15, 0.5, np.nan])
    assert table["log_score"].isna().all()
    assert list(table["n_loans"]) == [2, 2, 0]
    assert list(table["weight"]) == [4, 4, 0]


def test_overall_scores_have_their_standard_deviation_across_periods(scored_loans):
    table = scoreboard.overall(scored_loans)
    assert list(table.loc["fitted", ["crps", "mse", "crps_sd"]]) == pytest.approx([0.325, 0.65, 0.35 / np.sqrt(2)])
    assert list(table["n_periods"]) == [2, 0]
    assert list(table["n_loans"]) == [4, 0]


def test_a_difference_is_a_paired_t_test_on_the_common_periods():
    model = np.array([0.10, 0.16, 0.11, 0.18, 0.12, np.nan])
    baseline = np.array([0.15, 0.17, 0.17, 0.18, 0.16, 0.9])
    periods = range(2010, 2016)
    rows = pd.DataFrame({"crps": np.r_[model, baseline], "period": [*periods] * 2, "weight": 50.0}, [*range(6)] * 2)
    rows["model"] = ["model"] * 6 + ["baseline"] * 6
    row = scoreboard.difference(rows, "model", "baseline", "crps", 0.9, pd.Series(periods, periods, float))
    t_test = stats.ttest_rel(model[:5], baseline[:5])
    assert row["difference"] == pytest.approx(-0.032)
    assert row["p_value"] == pytest.approx(t_test.pvalue)
    assert [row["ci_lower"], row["ci_upper"]] == pytest.approx(list(t_test.confidence_interval(0.9)))
    assert row["n_periods"] == 5


def test_portfolio_scores_agree_with_a_hand_calculation():
    portfolio = pd.DataFrame({"model": ["breached"] * 5 + ["safe"], "realised": [70.0, 65.0, 50.0, 45.0, 30.0, 55.0]})
    table = scoreboard.portfolio_scores(portfolio.assign(mean=50.0, q01=40.0, q99=60.0))
    assert list(table["portfolio_mae"]) == pytest.approx([(20 + 15 + 0 + 5 + 20) / 5, 5])
    assert list(table["quantile_loss"]) == pytest.approx([0.99 * (10 + 5) + 0.01 * (10 + 15 + 30), 0.01 * 5])
    assert list(table["breaches"]) == [2, 0]
    assert list(table["outside_band"]) == [3, 0]
    assert list(table["breach_p_value"]) == pytest.approx([stats.binom.sf(1, 5, 0.01), 1])
