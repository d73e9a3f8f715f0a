"""The validators' tables agree with worked examples and SciPy, and tell a true forecast from a false one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import SETUP
from zoctn_gpb import ZOCTN, backtest
from zoctn_gpb.distributions import QuasiBernoulli
from zoctn_gpb.errors import InputError
from zoctn_gpb.evaluation import validation

forecast = ZOCTN(np.random.default_rng(0).normal(0.6, 0.25, 40_000), 0.35, -0.4, 1.3)
y = forecast.sample(1, 1)[0]
mean = forecast.mean()


def test_the_worked_generalised_auc():
    counts = np.array([[30, 8, 2], [20, 25, 15], [2, 6, 12]])
    values = np.array([0.02, 0.3, 1.0])
    predicted, realised = (values[axis.ravel().repeat(counts.ravel())] for axis in np.indices((3, 3)))
    row = validation.generalised_auc(realised, predicted, initial=0.8).iloc[0]
    assert (row["gauc"], row["std_error"]) == pytest.approx((0.745909, 0.032730), abs=1e-6)
    assert row["gauc"] == pytest.approx((stats.somersd(counts).statistic + 1) / 2)
    assert row["p_value"] == pytest.approx(stats.norm.sf((0.8 - 0.745909) / 0.032730), abs=1e-4)
    assert validation.generalised_auc(predicted, realised)["gauc"][0] == pytest.approx(0.731841, abs=1e-6)


def test_the_ecb_backtest_is_scipys_t_test_on_left_closed_segments():
    table = validation.ecb_backtest(y, mean)
    in_segment = (mean >= 0.3) & (mean < 0.4)
    for name, rows in (("portfolio", slice(None)), ("30-40%", in_segment)):
        expected = stats.ttest_rel(y[rows], mean[rows], alternative="greater")
        assert list(table.loc[name, ["t", "p_value"]]) == pytest.approx([expected.statistic, expected.pvalue])
    assert table.loc["100%", "loans"] == 0 and table.loc["100%"][1:].isna().all()
    edges = [0, 0.05, *np.arange(1, 11) / 10]
    assert list(validation.ecb_backtest(edges, edges)["loans"]) == [12] + [1] * 12


def test_loss_measures_by_hand():
    row = validation.loss_measures([1.0, 0.5, 0.0], [0.3, 0.6, 0.1], [1, 2, 1]).iloc[0]
    # The capture curve passes (1/2, 1/2) and (3/4, 1), for an area of 9/16.
    # The ideal curve passes (1/4, 1/2) and (3/4, 1), for an area of 11/16.
    assert (row["loss_capture_ratio"], row["loss_shortfall"]) == pytest.approx((1 / 3, 1 - 1.6 / 2))
    assert validation.loss_measures(y, y)["loss_capture_ratio"][0] == 1
    assert validation.loss_measures(y, np.full(len(y), 0.5))["loss_capture_ratio"][0] == pytest.approx(0)


def test_a_true_forecast_passes_and_a_shifted_one_fails():
    assert np.mean(y == 1) > 0.15  # so that counting ones whole would over-cover
    for distribution, is_true in ((forecast, True), (forecast.shifted(-0.15), False)):
        coverage = validation.interval_coverage(y, distribution)
        deciles = validation.calibration_by_decile(y, distribution.mean())
        shares = validation.boundary_shares(y, distribution)
        counts = validation.rootogram_counts(y, distribution)
        passed = [
            np.allclose(coverage["coverage"], coverage.index, atol=0.007),
            validation.pit_reliability(y, distribution)["residual"].abs().max() < 0.007,
            np.allclose(shares["predicted"], shares["observed"], atol=0.005),
            counts["residual"].abs().max() < 1.6,
            ((deciles["predicted"] - deciles["realised"]).abs() < 3 * deciles["std_error"]).all(),
        ]
        assert passed == [is_true] * 5
        assert list(counts[["observed", "expected"]].sum()) == pytest.approx([40_000] * 2)
        assert set(deciles["loans"]) == {4000}
    with pytest.raises(InputError, match="needs a predictive distribution"):
        validation.interval_coverage(y, QuasiBernoulli(mean))


def test_a_backtests_tables_are_those_of_its_predictions(book):
    result = backtest(["linear", "linear_quasi_bernoulli"], book, **SETUP)
    rows = result.predictions.query("model == 'linear'")
    tables = result.validation("linear", n_sims=200)
    pd.testing.assert_frame_equal(
        tables["ecb_backtest"].drop(columns="p_simulated"), validation.ecb_backtest(rows["y"], rows["mean"])
    )
    assert tables["boundary_shares"].loc["ones", "predicted"] == pytest.approx(rows["prob_one"].mean())
    assert tables["interval_coverage"].loc[0.9, "coverage"] == pytest.approx(
        rows["pit"].between(0.05, 0.95).mean(), abs=0.01
    )
    assert "interval_coverage" not in result.validation("linear_quasi_bernoulli", 2012)


def test_the_ecb_tables_take_a_banks_pools_and_losses_above_one():
    predicted = np.repeat([0.6, 0.2], 3)
    pools = np.repeat(["a", "b"], 3)
    realised = np.array([1.3, 0.5, 0.6, 0.0, 0.2, 0.7])
    table = validation.ecb_backtest(realised, predicted, pools=pools)
    assert list(table.index) == ["portfolio", "b", "a"] and table.loc["a", "realised"] == pytest.approx(0.8)
    assert table.loc["portfolio", "variance"] == pytest.approx(np.var(realised - predicted, ddof=1))
    counts = validation.ecb_counts(realised, predicted, pools=pools).to_numpy()
    assert counts.tolist() == [[2, 0, 1], [0, 2, 1]]
    assert validation.ecb_counts(realised, predicted).loc["60-70%", "100%"] == 1
    auc = validation.generalised_auc(realised, predicted, pools=pools)["gauc"][0]
    assert auc == pytest.approx((stats.somersd(counts).statistic + 1) / 2)
    with pytest.raises(InputError, match="percent"):
        validation.ecb_backtest(100 * realised, predicted)
