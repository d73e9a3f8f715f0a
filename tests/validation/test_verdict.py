"""Each check passes a right model, and fails the fault that it is for."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

from zoctn_gpb import ZOCTN, backtest
from zoctn_gpb.validation import checks, noise, verdict

N, SETUP = 6000, {"target": "y", "time": "t", "features": ["x"], "first_test": 2006}
rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"t": rng.integers(2000, 2012, N), "x": rng.normal(size=N), "z": rng.normal(size=N), "ead": 1.0})
BOOK["kind"], later, luck = np.where(BOOK["z"] > 1, "rare", "usual"), BOOK["t"] >= 2006, rng.random(N)


def judged(shift=0.0, sigma=0.22, model="linear", **changes):
    y = ZOCTN(0.4 + 0.12 * BOOK["x"] + shift, sigma, 0, 1).ppf(luck)
    frame = BOOK.assign(y=y, **changes)
    return backtest({"m": model}, frame, **SETUP, exposure="ead", segments=["kind"], n_sims=1000).verdict("m")


def test_a_right_model_passes_all_that_can_be_told():
    table = judged()
    assert table.index[table["status"] != "pass"].tolist() == ["open_workouts"]
    assert verdict.headline(table, "m") == "m fails no check, but the data cannot tell on open_workouts."
    assert set(judged(model=Ridge()).query("status == 'unknown'").index) == {
        "spread",
        "boundaries",
        "band",
        "open_workouts",
    }


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("level", {"shift": 0.03 * (BOOK["t"] - 2006)}),
        ("money", {"shift": 0.1 * BOOK["z"], "ead": np.exp(0.8 * BOOK["z"])}),
        ("deciles", {"shift": 0.1 * BOOK["x"] * later}),
        ("segments", {"shift": 0.1 * (BOOK["kind"] == "rare")}),
        ("spread", {"sigma": np.where(later, 0.3, 0.15)}),
        ("boundaries", {"sigma": np.where(later, 0.4, 0.15)}),
        ("ranking", {"model": DummyRegressor(strategy="constant", constant=0.5)}),
    ],
)
def test_each_fault_fails_its_check(bare_fits, check, fault):
    table = judged(**fault)
    assert table.loc[check, "status"] == "fail" and check in verdict.headline(table, "m").split("FAILS on")[1]


def test_a_band_that_is_left_too_often_fails():
    made = pd.DataFrame({"exposure": 10.0, "mean": 5.0, "q01": 4.0, "q99": 6.0}, range(8))
    found = [verdict.band(made.assign(realised=[7] * k + [5] * (8 - k)), 1).status for k in range(4)]
    assert found == ["pass", "warn", "warn", "fail"]


def test_open_loans_and_their_absence_from_the_file_are_both_seen():
    end = BOOK["t"] + np.floor(4 * luck)
    frame = BOOK.assign(y=luck.round(1), end=end)
    cut = frame.assign(y=frame["y"].where(end < 2012), end=end.where(end < 2012))
    found = [
        backtest({"m": Ridge()}, own, **SETUP, resolved="end").verdict("m").loc["open_workouts"]
        for own in (frame, cut, cut.dropna())
    ]
    assert [own["status"] for own in found] == ["pass", "warn", "warn"] and "missing from" in found[2]["sentence"]
    assert all("2009, 2010, 2011" in own["sentence"] for own in found[1:])


def cycles(count, periods, step=1.0):
    years = step * np.arange(periods)
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(years, years)))
    return np.random.default_rng(1).standard_normal((count, periods)) @ root.T, years


@pytest.mark.parametrize(("periods", "step"), [(8, 1), (32, 1 / 4), (60, 1 / 12)])
def test_a_comparison_rejects_a_true_null_seldom_with_or_without_persistence(periods, step):
    persistent, years = cycles(300, periods, step)
    independent = np.random.default_rng(2).standard_normal((1200, periods))
    rates = [
        np.mean([noise.as_it_seems(gaps, np.ones(periods), years).p_value < 0.05 for gaps in own])
        for own in (independent, persistent)
    ]
    assert 0.03 <= rates[0] <= 0.08 and rates[1] <= 0.2


def test_a_steady_bias_is_caught_under_a_mild_cycle():
    (cycle, years), mean = cycles(200, 8), np.full(8, 0.4)
    found = [checks.level(checks.Scored(years, mean + 0.05 + 0.02 * own, mean)).status for own in cycle]
    assert np.mean(np.array(found) == "fail") >= 0.8


def test_the_baseline_gets_the_weights():
    frame = BOOK[:900].assign(y=luck[:900].round(1), w=np.where(luck[:900] > 0.5, 3, 1))
    rows = backtest({"m": Ridge()}, frame, **SETUP, last_test=2006, sample_weight="w").predictions
    rows, past = rows.query("model == 'climatology'"), frame.query("t < 2006")
    repeated = past["y"].repeat(past["w"]).to_numpy()
    crps = np.abs(repeated - rows[["y"]].to_numpy()).mean(axis=1) - np.abs(repeated - repeated[:, None]).mean() / 2
    np.testing.assert_allclose(rows[["mean", "crps"]], np.c_[np.full(len(rows), repeated.mean()), crps])
