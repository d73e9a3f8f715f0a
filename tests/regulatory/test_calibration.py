"""Calibration works from end to end, on simulated cash flows."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import make_model
from zoctn_gpb.cli import main
from zoctn_gpb.data import simulate_cash_flows
from zoctn_gpb.errors import InputError
from zoctn_gpb.regulatory import averages, calibrate, load_calibration, realised_lgd

FEATURES = ["ltv_at_default", "original_upb", "unemployment_rate"]


@pytest.fixture(scope="module")
def history():
    return realised_lgd(*simulate_cash_flows(2500, first_year=2005, last_year=2012), rate=0.01)


@pytest.fixture(scope="module")
def model(history):
    linear = make_model("linear", period_effect=True)
    return linear.fit(
        history[FEATURES], history["lgd"], time=history["default_date"], workout=history["workout_months"]
    )


def test_each_column_follows_its_rule(history, model):
    closed = history.dropna(subset="lgd")
    options = {"pools": "occupancy", "seen": False, "margin_a": 0.01, "margin_b": {"I": 0.03, "P": 0, "S": 0}}
    table = calibrate(model, closed, downturn_years=[2007, 2008], floor=0.2, **options).table
    lgd = closed["lgd"].clip(lower=0)
    year = closed["default_date"].dt.year
    np.testing.assert_allclose(table["long_run"], [*lgd.groupby(closed["occupancy"]).mean(), lgd.mean()])
    means = lgd.groupby(year).mean()
    book = table.loc["book"]
    assert book["downturn"] == pytest.approx(max(means[2007], means[2008], lgd.mean()))
    ratio = (lgd * closed["balance"]).groupby(year).sum() / closed["balance"].groupby(year).sum()
    assert book["reference"] == pytest.approx(means[ratio.nlargest(2).index].mean())
    total = table[["downturn", "margin_a", "margin_b", "margin_c"]].sum(axis=1)
    np.testing.assert_allclose(table["final"], total.clip(lower=0.2))
    assert (table["margin_c"] > 0).all() and (table["downturn"] >= table["long_run"]).all()

    unobserved = calibrate(model, closed, floor="revolving", **options).table
    margins = (table["with_margins"] - table["downturn"]).clip(lower=0.15)
    np.testing.assert_allclose(unobserved["final"], (table["long_run"] + margins).clip(lower=0.5))
    estimated = calibrate(model, closed, stress={"ltv_at_default": 150}, **options).table.loc["book"]
    X = closed[FEATURES]
    time = closed["default_date"]
    rise = model.predict(X.assign(ltv_at_default=150), time=time).mean() - model.predict(X, time=time).mean()
    assert estimated["downturn"] == pytest.approx(lgd.mean() + rise)


def test_open_workouts_are_completed_and_cut_pools_apply_to_new_loans(history, model, tmp_path):
    calibration = calibrate(model, history)
    table = calibration.table
    pools = calibration.table.drop("book")
    assert table.loc["book", "long_run"] > table.loc["book", "observed"] + 0.03
    assert table.loc["book", "long_run"] == pytest.approx(table.loc["book", "forecast"], abs=0.02)
    assert len(pools) > 2 and pools["long_run"].is_monotonic_increasing and pools["loans"].sum() == len(history)
    calibration.save(tmp_path / "file")
    loaded = load_calibration(tmp_path / "file")
    pd.testing.assert_frame_equal(loaded.table, table)
    new = loaded.predict(history)
    np.testing.assert_allclose(new["pool"].value_counts()[pools.index], pools["loans"], rtol=0.2)
    np.testing.assert_array_equal(new["calibrated_lgd"], table["final"][new["pool"]])
    with pytest.raises(InputError, match="must be fitted with workout="):
        calibrate(make_model("linear").fit(history[FEATURES], history["lgd_capped"].fillna(0)), history)


def test_a_model_that_has_learnt_its_loans_by_heart_gets_no_pools_for_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(600), "lgd": rng.random(600), "default_date": rng.integers(2000, 2010, 600)})
    model = make_model("boost_tobit", n_estimators=40, min_data_in_leaf=2, num_leaves=60).fit(
        frame[["x"]], frame["lgd"]
    )
    assert len(calibrate(model, frame).table) == 2 and len(calibrate(model, frame, seen=False).table) > 5


@pytest.mark.parametrize("years", [7, 15])
def test_margin_c_covers_the_true_average_under_a_cycle(years):
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(years), 100)
    covered = []
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(years), range(years))))
    for _ in range(500):
        lgd = 0.4 + 0.05 * (root @ rng.standard_normal(years))[year] + 0.25 * rng.standard_normal(len(year))
        covered.append(lgd.mean() + averages.sampling_margin(lgd, year, 0.9) >= 0.4)
    assert 0.88 <= np.mean(covered) <= 0.97


def test_from_cash_flows_to_monitoring_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("defaults", "flows"), simulate_cash_flows(900, first_year=2006, last_year=2014)):
        table.to_csv(f"{name}.csv", index=False)
    commands = [
        "realised-lgd defaults.csv flows.csv --rate 0.01 --out lgd.csv",
        "fit lgd.csv --target lgd --time default_date --resolved resolved_date --as-of 2014-12-31 --model linear_tobit "
        "--features ltv_at_default,original_upb --out model",
        "calibrate model lgd.csv --downturn-years 2008,2009 --floor mortgage --out calibration",
        "predict calibration/calibration.zoctn lgd.csv --id loan_id --out final.csv",
        "monitor model lgd.csv --target lgd --exposure balance --out monitoring",
    ]
    assert [main(command.split()) for command in commands] == [0] * 5, capsys.readouterr()
    table = pd.read_csv("calibration/calibration.csv")
    assert set(pd.read_csv("final.csv")["calibrated_lgd"]) == set(table["final"][:-1])
    assert f"{table['final'].iloc[-1]:.1%}" in (tmp_path / "calibration/report.html").read_text()
    pd.read_csv("lgd.csv").eval("ltv_at_default = ltv_at_default / 100").to_csv("new.csv", index=False)
    assert main("monitor model new.csv --out monitoring".split()) == 3
    assert "FAILS on forecasts, feature ltv_at_default" in (tmp_path / "monitoring/report.html").read_text()
