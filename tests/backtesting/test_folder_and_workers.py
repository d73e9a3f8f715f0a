"""Nothing is lost: resuming, changed settings, locks, dying workers and Dask."""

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
    """Kills its process in the last fold: always, or with a `marker`, only once."""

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
    """The last fold alone has over 250 loans."""
    loans = simulate_book(1500, first_year=2009, last_year=2012)
    loans = loans.assign(lon=loans["lon"].round(-1), lat=loans["lat"].round(-1))  # few places make quick fits
    return loans.groupby("default_year").head(100).reset_index(drop=True)


@pytest.fixture(scope="module")
def serial(book):
    return backtest(MODELS, book, **OPTIONS)


def assert_same(found, expected):
    for table in ("predictions", "portfolio"):
        own = getattr(found, table)
        own = own[own["model"].isin(expected.models)].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, getattr(expected, table), check_exact=True)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "folds").glob("*.zoctn")}


def test_a_folder_loads_resumes_and_never_mixes(book, serial, tmp_path):
    backtest(MODELS, book, **OPTIONS, segments=["state"], out=tmp_path)
    loaded, before = load_backtest(tmp_path), stamps(tmp_path)
    assert_same(loaded, serial)
    pd.testing.assert_frame_equal(loaded.summary("state"), serial.summary("state"))
    assert len(loaded.trials) == 4 and loaded.config["versions"]["lightgbm"]
    assert list(pd.read_csv(tmp_path / "summary.csv")["crps"].dropna()) == pytest.approx(
        serial.summary()["crps"].dropna()
    )

    cut = tmp_path / "folds" / f"{loaded.manifest.folds['gp', 2011]}.zoctn"
    cut.write_bytes(cut.read_bytes()[:-100])
    with pytest.warns(DataWarning, match="damaged or cut short"):
        assert len(load_backtest(tmp_path).failures) == 1
    assert_same(backtest(MODELS, book, **OPTIONS, out=tmp_path), serial)
    assert {name for name, stamp in stamps(tmp_path).items() if before[name] != stamp} == {cut.name}

    before = stamps(tmp_path)
    backtest({**MODELS, "quasi": "linear_quasi_bernoulli"}, book, **OPTIONS, out=tmp_path)
    assert before.items() <= stamps(tmp_path).items() and len(stamps(tmp_path)) == len(before) + 2

    edited = book.assign(lgd=book["lgd"].where(book.index != 5, 0.123))
    with pytest.warns(DataWarning, match="other data or settings"):
        assert_same(backtest(MODELS, edited, **OPTIONS, out=tmp_path), backtest(MODELS, edited, **OPTIONS))
    other = {**MODELS, "ridge": Ridge(1e4), "gp": ZOCTNGPBoost(n_estimators=3, engine="custom")}
    assert_same(backtest(other, edited, **OPTIONS, out=tmp_path), backtest(other, edited, **OPTIONS))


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
    run = {"cwd": tmp_path, "env": os.environ | {"LOKY_MAX_CPU_COUNT": "1"}}
    with subprocess.Popen([*command, "killed"], **run) as process:
        while len(stamps(tmp_path / "killed")) < 1 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    done = stamps(tmp_path / "killed")
    assert process.returncode != 0 and 1 <= len(done) < 6
    monkeypatch.chdir(tmp_path)
    assert [main([*command[3:], out]) for out in ("killed", "whole")] == [0, 0]
    assert done.items() <= stamps(tmp_path / "killed").items()
    assert (tmp_path / "killed/predictions.csv").read_bytes() == (tmp_path / "whole/predictions.csv").read_bytes()


def test_processes_give_the_serial_result_and_survive_a_death(book, serial, capsys):
    found = backtest({**MODELS, "fatal": Fatal()}, book, **OPTIONS, n_jobs=2, verbose=True)
    assert_same(found, serial)
    assert found.failures[["model", "period"]].to_numpy().tolist() == [["fatal", 2012]]
    assert "died" in found.failures["error"][0] and "trials 4/4" in capsys.readouterr().err


def test_dask_gives_the_serial_result_though_workers_are_killed(book, serial, tmp_path):
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    limits = {"n_workers": 2, "threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 0}}
    with distributed.LocalCluster(**where, **limits) as cluster:
        models = {"once": Fatal(str(tmp_path / "died")), **MODELS, "always": Fatal()}
        found = backtest(models, book, **OPTIONS, scheduler=cluster.scheduler_address)
        assert_same(found, serial)
        assert (tmp_path / "died").exists() and list(found.failures["model"]) == ["always"]
        with distributed.Client(cluster) as client, distributed.get_task_stream() as stream:
            client.wait_for_workers(2)  # a cluster that is closed while a worker restarts can time out
            backtest(["linear"], book, **SETUP)
        assert stream.data  # the active client did the work


def test_a_worker_that_cannot_load_a_model_fails_that_model_alone(book, tmp_path, monkeypatch):
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(**where, n_workers=1, threads_per_worker=1) as cluster:
        (tmp_path / "late_module.py").write_text("from sklearn.linear_model import Ridge\nclass Late(Ridge): pass\n")
        monkeypatch.syspath_prepend(tmp_path)  # after the worker has started
        models = {"late": importlib.import_module("late_module").Late(), "ridge": Ridge()}
        found = backtest(models, book, **SETUP, scheduler=cluster)
    assert set(found.failures["model"]) == {"late"} and "late_module" in found.failures["error"][0]
    assert found.summary().loc["ridge", "n_periods"] == 2
    with pytest.raises(InputError, match="scheduler must be"):
        backtest(["linear"], book, **SETUP, scheduler=8786)
