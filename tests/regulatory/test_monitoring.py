"""A saved model is monitored for drift and for higher losses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import ZOCTN, make_model
from zoctn_gpb.regulatory import monitor


def batch(seed, n=3000, shift=0.0, share=0.5):
    """Return features and losses. `shift` moves the latent mean, and `share` of the loans are of the kind "a"."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"u": rng.standard_normal(n), "kind": np.where(np.arange(n) < share * n, "a", "b")})
    return X, ZOCTN(0.4 + 0.12 * X["u"] + shift, 0.22, 0, 1).sample(1, rng)[0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("monitor") / "model"
    make_model("linear").fit(*batch(0)).save(path)
    return path


def test_a_batch_like_the_training_data_passes(saved):
    monitoring = monitor(saved, *batch(1), exposure=np.ones(3000))
    assert set(monitoring.table["status"]) == {"pass"} and not monitoring.failed and "ecb_backtest" in monitoring.tables


def test_the_psi_is_that_of_the_formula(saved):
    X = batch(1, share=0.8)[0]
    table = monitor(saved, X.assign(u=X["u"] + 0.6)).table
    assert table.loc["feature kind", "figure"] == pytest.approx(0.3 * np.log(0.8 / 0.5) - 0.3 * np.log(0.2 / 0.5))
    assert table.loc["feature u", "figure"] == pytest.approx(0.6**2, rel=0.2)  # of two normals; bins lose a little
    assert set(table["status"][["forecasts", "feature u", "feature kind"]]) == {"fail"}
    assert not monitor(saved, X[-8:]).table["status"][["forecasts", "feature u"]].eq("fail").any()


def test_higher_losses_fail_unless_only_the_quick_workouts_are_known(saved):
    X, y = batch(1, shift=0.15)
    assert monitor(saved, X, y).table.loc["level", "status"] == "fail"
    monitoring = monitor(saved, X, np.where(y > 0.5, np.nan, y))
    assert not monitoring.failed and list(monitoring.table["status"][["level", "open_workouts"]]) == ["unknown", "warn"]


def test_a_model_of_the_first_format_has_nothing_to_compare_with():
    folder = Path(__file__).parents[1] / "stored/v1"
    table = monitor(folder / "linear.zoctn", pd.read_csv(folder / "loans.csv")).table
    assert set(table["status"].drop("inputs")) == {"unknown"}
