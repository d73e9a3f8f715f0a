"""Each check passes a right model, and fails the fault that it is for."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

from zoctn_gpb import ZOCTN, backtest
from zoctn_gpb.validation import checks, noise, verdict

N_LOANS = 6000
SETUP = {"target": "y", "time": "t", "features": ["x"], "first_test": 2006}
rng = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {"t": rng.integers(2000, 2012, N_LOANS), "x": rng.normal(size=N_LOANS), "z": rng.normal(size=N_LOANS), "ead": 1.0}
)
BOOK["kind"] = np.where(BOOK["z"] > 1, "rare", "usual")
IS_TESTED = BOOK["t"] >= 2006
UNIFORMS = rng.random(N_LOANS)


def verdict_of(shift=0.0, sigma=0.22, model="linear", **changes):
    """Backtest a model on losses with this latent shift and spread, and return its verdict."""
    y = ZOCTN(0.4 + 0.12 * BOOK["x"] + shift, sigma, 0, 1).ppf(UNIFORMS)
    frame = BOOK.assign(y=y, **changes)
    return backtest({"m": model}, frame, **SETUP, exposure="ead", segments=["kind"], n_sims=1000).verdict("m")


def test_a_right_model_passes_every_check_that_the_data_can_decide():
    table = verdict_of()
    assert table.index[table["status"] != "pass"].tolist() == ["open_workouts"]
    assert verdict.headline(table, "m") == "m fails no check, but the data cannot tell on open_workouts."
    assert set(verdict_of(model=Ridge()).query("status == 'unknown'").index) == {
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
        ("deciles", {"shift": 0.1 * BOOK["x"] * IS_TESTED}),
        ("segments", {"shift": 0.1 * (BOOK["kind"] == "rare")}),
        ("spread", {"sigma": np.where(IS_TESTED, 0.3, 0.15)}),
        ("boundaries", {"sigma": np.where(IS_TESTED, 0.4, 0.15)}),
        ("ranking", {"model": DummyRegressor(strategy="constant", constant=0.5)}),
    ],
)
def test_each_fault_fails_its_check(bare_fits, check, fault):
    table = verdict_of(**fault)
    assert table.loc[check, "status"] == "fail" and check in verdict.headline(table, "m").split("FAILS on")[1]


def test_a_band_that_is_left_too_often_fails():
    bands = pd.DataFrame({"exposure": 10.0, "mean": 5.0, "q01": 4.0, "q99": 6.0}, range(8))
    statuses = [verdict.band(bands.assign(realised=[7] * k + [5] * (8 - k)), 1).status for k in range(4)]
    assert statuses == ["pass", "warn", "warn", "fail"]


def test_open_loans_and_their_absence_from_the_file_are_both_seen():
    end = BOOK["t"] + np.floor(4 * UNIFORMS)
    frame = BOOK.assign(y=UNIFORMS.round(1), end=end)
    censored = frame.assign(y=frame["y"].where(end < 2012), end=end.where(end < 2012))
    rows = [
        backtest({"m": Ridge()}, extract, **SETUP, resolved="end").verdict("m").loc["open_workouts"]
        for extract in (frame, censored, censored.dropna())
    ]
    assert [row["status"] for row in rows] == ["pass", "warn", "warn"] and "missing from" in rows[2]["sentence"]
    assert all("2009, 2010, 2011" in row["sentence"] for row in rows[1:])


def cycles(count, periods, step=1.0):
    """Return `count` AR(1) paths with a persistence of 0.7 a year, and the times of their periods."""
    years = step * np.arange(periods)
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(years, years)))
    return np.random.default_rng(1).standard_normal((count, periods)) @ root.T, years


@pytest.mark.parametrize(("periods", "step"), [(8, 1), (32, 1 / 4), (60, 1 / 12)])
def test_a_comparison_rejects_a_true_null_seldom_with_or_without_persistence(periods, step):
    persistent, years = cycles(300, periods, step)
    independent = np.random.default_rng(2).standard_normal((1200, periods))
    rates = [
        np.mean([noise.pretested(gaps, np.ones(periods), years).p_value < 0.05 for gaps in paths])
        for paths in (independent, persistent)
    ]
    assert 0.03 <= rates[0] <= 0.08 and rates[1] <= 0.2


def test_a_steady_bias_is_caught_under_a_mild_cycle():
    (cycle, years) = cycles(200, 8)
    mean = np.full(8, 0.4)
    statuses = [checks.level(checks.Scored(years, mean + 0.05 + 0.02 * path, mean)).status for path in cycle]
    assert np.mean(np.array(statuses) == "fail") >= 0.8


def test_the_baseline_gets_the_weights():
    frame = BOOK[:900].assign(y=UNIFORMS[:900].round(1), w=np.where(UNIFORMS[:900] > 0.5, 3, 1))
    rows = backtest({"m": Ridge()}, frame, **SETUP, last_test=2006, sample_weight="w").predictions
    rows = rows.query("model == 'climatology'")
    past = frame.query("t < 2006")
    repeated = past["y"].repeat(past["w"]).to_numpy()
    crps = np.abs(repeated - rows[["y"]].to_numpy()).mean(axis=1) - np.abs(repeated - repeated[:, None]).mean() / 2
    np.testing.assert_allclose(rows[["mean", "crps"]], np.c_[np.full(len(rows), repeated.mean()), crps])
