"""A backtest loses no work: resuming, changed settings, locks, dying workers and Dask."""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from tests.helpers import SETUP, SOME
from zoctn_gpb import RandomSearch, ZOCTNGPBoost, _files, backtest, load_backtest
from zoctn_gpb.cli import main
from zoctn_gpb.data import simulate_book
from zoctn_gpb.errors import DataWarning, InputError

MODELS = {"gp": ZOCTNGPBoost(n_estimators=10, engine="custom"), "linear": "linear", "ridge": Ridge()}
OPTIONS = {
    **SETUP,
    "exposure": "upb_at_default",
    "n_sims": 1000,
    "report": False,
    "search": RandomSearch(2, max_rounds=10),
}


class Fatal(Ridge):
    """A regressor that kills its process in the last fold: always, or only once if it has a `marker` file to leave."""

    def __init__(self, marker=None):
        super().__init__()
        self.marker = marker

    def fit(self, X, y):
        if len(X) > 250 and not (self.marker and os.path.exists(self.marker)):
            if self.marker:
                Path(self.marker).touch()
            os._exit(1)
        return super().fit(X, y)


@pytest.fixture(scope="module")
def book():
    """Return a small book in which only the last fold trains on over 250 loans."""
    loans = simulate_book(1500, first_year=2009, last_year=2012)
    loans = loans.assign(lon=loans["lon"].round(-1), lat=loans["lat"].round(-1))  # Few places make quick fits.
    return loans.groupby("default_year").head(100).reset_index(drop=True)


@pytest.fixture(scope="module")
def serial(book):
    return backtest(MODELS, book, **OPTIONS)


def assert_same(result, expected):
    """Assert that the models of `expected` have exactly the same predictions and portfolios in `result`."""
    for table in ("predictions", "portfolio"):
        rows = getattr(result, table)
        rows = rows[rows["model"].isin(expected.models)].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, getattr(expected, table), check_exact=True)


def write_times(folder):
    """Return the time at which each fold's file was last written, by its name."""
    return {path.name: path.stat().st_mtime_ns for path in (folder / "folds").glob("*.zoctn")}


def test_a_folder_loads_resumes_and_never_reuses_folds_of_other_data_or_models(book, serial, tmp_path):
    backtest(MODELS, book, **OPTIONS, segments=["state"], out=tmp_path)
    loaded = load_backtest(tmp_path)
    before = write_times(tmp_path)
    assert_same(loaded, serial)
    pd.testing.assert_frame_equal(loaded.summary("state"), serial.summary("state"))
    assert len(loaded.trials) == 4 and loaded.config["versions"]["lightgbm"]
    assert list(pd.read_csv(tmp_path / "summary.csv")["crps"].dropna()) == pytest.approx(
        serial.summary()["crps"].dropna()
    )

    truncated = tmp_path / "folds" / f"{loaded.manifest.folds['gp', 2011]}.zoctn"
    truncated.write_bytes(truncated.read_bytes()[:-100])
    with pytest.warns(DataWarning, match="damaged or cut short"):
        assert len(load_backtest(tmp_path).failures) == 1
    assert_same(backtest(MODELS, book, **OPTIONS, out=tmp_path), serial)
    rewritten = {name for name, written_at in write_times(tmp_path).items() if before[name] != written_at}
    assert rewritten == {truncated.name}

    before = write_times(tmp_path)
    backtest({**MODELS, "quasi": "linear_quasi_bernoulli"}, book, **OPTIONS, out=tmp_path)
    assert before.items() <= write_times(tmp_path).items() and len(write_times(tmp_path)) == len(before) + 2

    edited = book.assign(lgd=book["lgd"].where(book.index != 5, 0.123))
    with pytest.warns(DataWarning, match="other data or settings"):
        assert_same(backtest(MODELS, edited, **OPTIONS, out=tmp_path), backtest(MODELS, edited, **OPTIONS))
    changed_models = {**MODELS, "ridge": Ridge(1e4), "gp": ZOCTNGPBoost(n_estimators=3, engine="custom")}
    assert_same(backtest(changed_models, edited, **OPTIONS, out=tmp_path), backtest(changed_models, edited, **OPTIONS))


def test_two_runs_cannot_write_one_folder(book, tmp_path):
    with _files.locked(tmp_path), pytest.raises(InputError, match="Another run is writing"):
        backtest(["linear"], book, **SETUP, out=tmp_path)


def test_a_killed_run_resumes_to_the_same_result(book, tmp_path, monkeypatch, no_workers):
    book.to_parquet(tmp_path / "book.parquet")
    flags = (
        f"--target lgd --time default_year --coords lon,lat --first-test 2010 --features {','.join(SOME)} --no-report"
    )
    command = [sys.executable, "-m", "zoctn_gpb", "backtest", "book.parquet", *flags.split(), "--quiet"]
    command += ["--models", "boost_spatiotemporal", "--set", "n_estimators=40", "--set", "engine=custom", "--out"]
    process_options = {"cwd": tmp_path, "env": os.environ | {"LOKY_MAX_CPU_COUNT": "1"}}
    with subprocess.Popen([*command, "killed"], **process_options) as process:
        while len(write_times(tmp_path / "killed")) < 1 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    done_before_kill = write_times(tmp_path / "killed")
    assert process.returncode != 0 and 1 <= len(done_before_kill) < 6
    monkeypatch.chdir(tmp_path)
    assert [main([*command[3:], out]) for out in ("killed", "whole")] == [0, 0]
    assert done_before_kill.items() <= write_times(tmp_path / "killed").items()
    assert (tmp_path / "killed/predictions.csv").read_bytes() == (tmp_path / "whole/predictions.csv").read_bytes()


def test_processes_give_the_serial_result_and_survive_a_death(book, serial, capsys):
    result = backtest({**MODELS, "fatal": Fatal()}, book, **OPTIONS, n_jobs=2, verbose=True)
    assert_same(result, serial)
    assert result.failures[["model", "period"]].to_numpy().tolist() == [["fatal", 2012]]
    assert "died" in result.failures["error"][0] and "trials 4/4" in capsys.readouterr().err


def test_dask_gives_the_serial_result_though_workers_are_killed(book, serial, tmp_path):
    local_only = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    limits = {"n_workers": 2, "threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 0}}
    with distributed.LocalCluster(**local_only, **limits) as cluster:
        models = {"once": Fatal(str(tmp_path / "died")), **MODELS, "always": Fatal()}
        result = backtest(models, book, **OPTIONS, scheduler=cluster.scheduler_address)
        assert_same(result, serial)
        assert (tmp_path / "died").exists() and list(result.failures["model"]) == ["always"]
        with distributed.Client(cluster) as client, distributed.get_task_stream() as stream:
            client.wait_for_workers(2)  # A cluster that is closed while a worker restarts can time out.
            backtest(["linear"], book, **SETUP)
        assert stream.data  # The active client did the work.


def test_a_worker_that_cannot_load_a_model_fails_that_model_alone(book, tmp_path, monkeypatch):
    local_only = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(**local_only, n_workers=1, threads_per_worker=1) as cluster:
        (tmp_path / "late_module.py").write_text("from sklearn.linear_model import Ridge\nclass Late(Ridge): pass\n")
        monkeypatch.syspath_prepend(tmp_path)  # The worker has started, so it does not get this path.
        models = {"late": importlib.import_module("late_module").Late(), "ridge": Ridge()}
        result = backtest(models, book, **SETUP, scheduler=cluster)
    assert set(result.failures["model"]) == {"late"} and "late_module" in result.failures["error"][0]
    assert result.summary().loc["ridge", "n_periods"] == 2
    with pytest.raises(InputError, match="scheduler must be"):
        backtest(["linear"], book, **SETUP, scheduler=8786)
