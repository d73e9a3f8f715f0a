"""Monitoring sees real shifts, spares true models on small batches, and tests the LGD that is in use."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import FractionalLinear
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.regulatory import calibrate, monitor
from zoctn_gpb.validation import stability

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")


def drift(training, new):
    schema, _ = Schema.learn(pd.DataFrame({"x": training}))
    return stability.drift(schema.columns[0], schema.encode(pd.DataFrame({"x": new}))[:, 0])


def psi(before, after):
    return np.subtract(after, before) @ np.log(np.divide(after, before))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([70, 930], [800, 200]),
        ([930, 70], [200, 800]),
        ([450, 40, 510], [100, 390, 510]),
        ([500, 10, 490], [490, 500, 10]),
    ],
)
def test_each_value_of_a_flag_or_a_code_has_its_own_bin(before, after):
    check = drift(*(np.repeat(np.arange(len(counts)), counts) for counts in (before, after)))
    assert (check.status, check.figure) == ("fail", pytest.approx(psi(before, after) / 1000))


def test_a_flag_that_was_nearly_always_set_is_watched_too():
    training = np.repeat([0, 1], [3, 997])
    assert drift(training, training).status == "pass"
    assert drift(training, np.repeat([0, 1], [300, 700])).status == "fail"


def test_many_small_categories_are_watched():
    branches = np.array([f"branch {number}" for number in range(80)]).repeat(50)
    assert drift(branches, branches[::4]).status == "pass"
    assert drift(branches, branches[:100].repeat(10)).status == "fail"
    assert drift(branches, branches[:2000]).status == "fail"
    assert drift(branches, branches.reshape(40, 100)[:, :12].ravel()).status == "fail"  # Every other branch is gone.


def test_a_few_loans_show_no_shift_unless_it_is_gross():
    training = np.linspace(0, 1, 2000)
    assert drift(training, np.full(3, 0.05)).status == "unknown"
    assert drift(training, np.full(12, 0.05)).status == "fail"


def loans(n_loans, rng, level=0.35):
    frame = pd.DataFrame({"x": rng.normal(size=n_loans), "ead": rng.lognormal(size=n_loans)})
    return frame.assign(lgd=np.clip(level + 0.12 * frame["x"] + 0.36 * rng.normal(size=n_loans), 0, 1))


@pytest.mark.parametrize("likelihood", ["tobit", "quasi_bernoulli"])
def test_a_true_model_seldom_fails_a_small_batch(likelihood):
    rng = np.random.default_rng(0)
    training = loans(20_000, rng)
    model = FractionalLinear(likelihood).fit(training[["x"]], training["lgd"])
    batches = [loans(n_loans, rng) for n_loans in (1, 2, 3, 5, 10, 25, 50) * 8]
    assert np.mean([monitor(model, batch, batch["lgd"], exposure=batch["ead"]).failed for batch in batches]) <= 0.05
    assert monitor(model, loans(15, rng), np.linspace(0.9, 1, 15)).table.loc["level", "status"] == "fail"


def test_the_level_of_the_next_period_is_no_drift():
    rng = np.random.default_rng(0)
    years = np.arange(2008, 2020).repeat(300)
    X = pd.DataFrame({"kind": rng.choice(list("abcd"), len(years))})
    y = 0.2 + 0.13 * X["kind"].map("abcd".index) + 0.03 * rng.normal(size=12)[years - 2008]
    model = FractionalLinear("tobit", period_effect=True).fit(X, np.clip(rng.normal(y, 0.25), 0, 1), time=years)
    assert monitor(model, X[-600:], time=2020).table.loc["forecasts", "figure"] < 1e-9
    only_one_kind = X.query("kind == 'a'")
    assert monitor(model, only_one_kind, time=2020).table.loc["forecasts", "status"] == "fail"
    model.latest_forecasts_ = replace(model.latest_forecasts_, name="forecast")  # This is how an older file has them.
    assert monitor(model, only_one_kind, time=2020).table.loc["forecasts", "status"] == "unknown"


@pytest.fixture(scope="module")
def calibration():
    history = loans(3000, np.random.default_rng(0)).assign(default_date=2005 + np.arange(3000) % 10)
    model = FractionalLinear("tobit").fit(history[["x"]], history["lgd"])
    return calibrate(model, history.assign(grade=np.where(history["x"] > 0, "B", "A")), pools="grade", seen=False)


def graded(level, n_loans=1000):
    batch = loans(n_loans, np.random.default_rng(1), level)
    return batch.assign(grade=np.where(batch["x"] > 0, "B", "A"))


def test_a_calibration_fails_only_if_its_lgd_is_too_low(calibration, tmp_path):
    calibration.save(tmp_path / "calibration.zoctn")
    for level, status in ((0.1, "pass"), (0.48, "pass"), (0.65, "fail")):
        batch = graded(level)
        found = monitor(tmp_path / "calibration.zoctn", batch, batch["lgd"], exposure=batch["ead"])
        assert list(found.table.loc[["level", "pools"], "status"]) == [status] * 2
        assert found.failed == (status == "fail")
        gap = batch["lgd"] - calibration.predict(batch)["calibrated_lgd"]
        assert found.table.loc["level", "figure"] == pytest.approx(gap.mean())
        assert found.table.loc["pools", "figure"] == pytest.approx(gap.groupby(batch["grade"]).mean().max())
        assert {"A", "B"} < set(found.tables["ecb_backtest"].index)


def test_one_pool_can_fail_and_so_can_the_pools_shares(calibration):
    batch = graded(0.2)
    batch.loc[batch.index[batch["grade"] == "A"][60:], "grade"] = "B"
    table = monitor(calibration, batch, batch["lgd"].mask(batch["grade"] == "A", batch["lgd"] + 0.5)).table
    assert list(table.loc[["level", "pools", "pool shares"], "status"]) == ["pass", "fail", "fail"]
    assert "worst pool is A, whose 60 loans" in table.loc["pools", "sentence"]


def test_an_incumbent_is_monitored_alone_or_beside_a_model(calibration):
    batch = graded(0.35).assign(in_use=lambda frame: 100 * (0.6 + 0.1 * frame["x"]))
    batch.loc[:9, "in_use"] = np.nan
    alone = monitor(None, batch, batch["lgd"], incumbent="in_use")
    assert alone.failed and alone.table.loc["level", "figure"] == pytest.approx(
        (batch["lgd"] - batch["in_use"] / 100).mean()
    )
    assert "blank in 10 rows" in alone.table.loc["inputs", "sentence"]
    assert not monitor(None, batch, batch["lgd"] / 2, incumbent=1 - batch["lgd"] / 5, conservative=True).failed
    assert "equals the target" in monitor(None, batch, batch["lgd"], incumbent="lgd").table.loc["inputs", "sentence"]
    assert not monitor(None, batch, batch["lgd"], incumbent="in_use", conservative=True).failed
    beside = monitor(calibration.model, batch, batch["lgd"], incumbent=batch["in_use"]).table
    assert list(beside.loc[["level", "incumbent level"], "status"]) == ["pass", "fail"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "no incumbent"), ({"incumbent": "x"}, "Give them as y"), ({"incumbent": "ead", "y": [45.0] * 5}, "percent")],
)
def test_monitoring_without_what_it_needs_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        monitor(None, graded(0.35, 5), **options)


@pytest.mark.parametrize(("open_share", "status"), [(0.12, "fail"), (0.5, "unknown")])
def test_a_calibration_fails_with_open_loans_if_it_would_even_with_those_at_zero(calibration, open_share, status):
    batch = graded(0.9)
    losses = batch["lgd"].mask(batch.index < 1000 * open_share)
    assert monitor(calibration, batch, losses).table.loc["level", "status"] == status


def test_rare_categories_are_packed_into_bins_of_their_own():
    """The common category has a bin. The ten rare ones, of 1% each, fill two."""
    names = np.array(list("abcdefghijk"))
    check = drift(names.repeat([900] + [10] * 10), names.repeat([450] + [7] * 5 + [3] * 5))
    assert check.figure == pytest.approx(psi([0.9, 0.05, 0.05], [0.9, 0.07, 0.03]))


def test_the_noise_of_fine_bins_is_no_shift():
    branches = np.array([f"branch {number}" for number in range(80)])
    rng = np.random.default_rng(0)
    assert drift(branches.repeat(50), rng.choice(branches, 450)).status == "pass"


def test_a_label_that_training_never_saw_fails_a_large_batch_and_not_a_tiny_one():
    training = np.array(["a", "b"]).repeat(100)
    assert drift(training, ["new"]).status == "unknown"
    assert drift(training, ["new"] * 50).status == "fail"


def test_the_pools_shares_are_judged_by_the_size_of_the_history(calibration):
    batch = graded(0.35).assign(grade=["A"] * 700 + ["B"] * 300)
    assert monitor(calibration, batch).table.loc["pool shares", "status"] == "warn"
