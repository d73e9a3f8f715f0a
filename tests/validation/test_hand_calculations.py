"""The validators' tables agree with hand calculations on a few loans."""

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from zoctn_gpb import ZOCTN
from zoctn_gpb.errors import InputError
from zoctn_gpb.evaluation import validation

REALISED = np.array([0.0, 0.1, 0.7, 0.4, 1.2, -0.1])
PREDICTED = np.array([0.15, 0.12, 0.35, 0.38, 0.65, 0.18])


def tobit(n_loans):
    """Return a censored normal forecast that has 20% of its mass at 0, and 10% at 1."""
    sigma = 1 / (stats.norm.ppf(0.9) - stats.norm.ppf(0.2))
    return ZOCTN(np.full(n_loans, -sigma * stats.norm.ppf(0.2)), sigma, 0, 1)


def test_the_measures_of_error_are_those_of_scikit_learn_and_scipy():
    row = validation.loss_measures(REALISED, PREDICTED).iloc[0]
    assert row["mean_error"] == pytest.approx((2.3 - 1.83) / 6)
    assert row["rmse"] == pytest.approx(np.sqrt(metrics.mean_squared_error(REALISED, PREDICTED)))
    assert row["r_squared"] == pytest.approx(metrics.r2_score(REALISED, PREDICTED))
    assert row["correlation"] == pytest.approx(stats.pearsonr(REALISED, PREDICTED).statistic)


def test_the_loss_capture_ratio_of_binary_losses_is_the_gini_coefficient():
    losses = [0, 1, 0, 1, 1, 0]
    ratio = validation.loss_measures(losses, PREDICTED)["loss_capture_ratio"][0]
    assert ratio == pytest.approx(2 * metrics.roc_auc_score(losses, PREDICTED) - 1)


def test_calibration_by_decile_gives_each_bins_means_and_standard_error():
    table = validation.calibration_by_decile(REALISED, PREDICTED, bins=2)
    assert list(table["loans"]) == [3, 3]
    assert list(table["predicted"]) == pytest.approx([0.15, 0.46])
    assert list(table["realised"]) == pytest.approx([0, 2.3 / 3])
    assert list(table["std_error"]) == pytest.approx([stats.sem([0, 0.1, -0.1]), stats.sem([0.7, 0.4, 1.2])])


def test_equal_predictions_share_a_decile():
    table = validation.calibration_by_decile(REALISED, np.full(6, 0.3))
    assert list(table["loans"]) == [0, 0, 0, 0, 0, 6, 0, 0, 0, 0]


def test_the_pit_of_a_zero_or_a_one_is_spread_evenly_over_its_mass():
    forecast = tobit(4)
    losses = np.r_[0, 0, forecast.ppf(0.6)[0], 1]
    levels = np.array([0.05, 0.2, 0.59, 0.61, 0.925, 1.0])
    expected = np.array([0.5, 2, 2, 3, 3.25, 4]) / 4
    table = validation.pit_reliability(losses, forecast, levels)
    np.testing.assert_allclose(table["observed"], expected)
    np.testing.assert_allclose(table["residual"], expected - levels, atol=1e-12)


def test_a_zero_or_a_one_at_an_intervals_end_counts_in_part():
    """The 90% interval leaves out a quarter of the mass at 0, and half of the mass at 1."""
    row = validation.interval_coverage([0, 0.5, 1, 1], tobit(4), [0.9]).iloc[0]
    assert list(row[["below", "coverage", "above"]]) == pytest.approx([0.25 / 4, 2.75 / 4, 1 / 4])


def test_losses_beyond_a_boundary_count_as_at_the_boundary():
    table = validation.boundary_shares(REALISED, tobit(6))
    assert list(table["predicted"]) == pytest.approx([0.2, 0.1])
    assert list(table["observed"]) == pytest.approx([2 / 6, 1 / 6])


def test_a_rounding_error_does_not_take_a_loss_off_its_boundary():
    table = validation.boundary_shares([1e-15, 0.5, 1 - 1e-15, 1 + 1e-15], tobit(4))
    assert list(table["observed"]) == [0.25, 0.5]


def test_the_rootogram_has_a_bin_for_each_boundary():
    lower_half = stats.norm.cdf((stats.norm.ppf(0.2) + stats.norm.ppf(0.9)) / 2) - 0.2
    expected = 6 * np.array([0.2, lower_half, 0.7 - lower_half, 0.1])
    table = validation.rootogram_counts(REALISED, tobit(6), bins=2)
    assert list(table["observed"]) == [2, 2, 1, 1]
    np.testing.assert_allclose(table["expected"], expected)
    np.testing.assert_allclose(table["residual"], np.sqrt([2, 2, 1, 1]) - np.sqrt(expected))


def test_the_ecb_backtest_gives_each_segments_means():
    table = validation.ecb_backtest(REALISED, PREDICTED).loc[["10-20%", "30-40%", "60-70%"]]
    assert list(table["loans"]) == [3, 2, 1]
    assert list(table["predicted"]) == pytest.approx([0.15, 0.365, 0.65])
    assert list(table["realised"]) == pytest.approx([0, 0.55, 1.2])
    assert table.loc["10-20%", "p_value"] == pytest.approx(
        stats.ttest_1samp([-0.15, -0.02, -0.28], 0, alternative="greater").pvalue
    )


def test_the_simulated_p_value_counts_the_draws_that_reach_the_capped_loss():
    """Within [0, 1] the mean loss is 0.367, which two of the four draws exceed. The realised loss counts as a draw."""
    draws = np.outer([0.1, 0.3, 0.375, 0.5], np.ones(6))
    p_values = validation.ecb_backtest(REALISED, PREDICTED, lambda loadings: (loadings @ draws.T).T)["p_simulated"]
    assert list(p_values[["portfolio", "10-20%", "30-40%"]]) == pytest.approx([3 / 5, 5 / 5, 1 / 5])
    assert np.isnan(p_values["0-5%"])


def test_pools_are_ordered_by_their_mean_prediction_and_not_by_their_size():
    pools = ["low"] * 4 + ["high", "middle"]
    counts = validation.ecb_counts([0.1, 0.2, 0.3, 0.9, 0.45, 0.1], [0.25] * 4 + [0.5, 0.4], pools=pools)
    assert list(counts.index) == ["low", "middle", "high"]
    assert counts.to_numpy().tolist() == [[2, 1, 0, 1], [1, 0, 0, 0], [0, 0, 1, 0]]


def test_the_ecb_tables_take_twenty_pools_and_no_more():
    losses = np.linspace(0, 1, 21)
    assert len(validation.ecb_counts(losses[:20], losses[:20], pools=np.arange(20))) == 20
    with pytest.raises(InputError, match="21 pools"):
        validation.ecb_counts(losses, losses, pools=np.arange(21))


def test_a_table_of_no_loans_is_refused():
    with pytest.raises(InputError, match="no rows"):
        validation.loss_measures([], [])
