import os
import warnings
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb.cli import experiments
from zoctn_gpb.data import simulate_book
from zoctn_gpb.distributions import ZOCTNLikelihood
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import DataWarning
from zoctn_gpb.models.base import Estimator

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def one_thread(request):
    """Tests run side by side, and OpenMP's threads crawl when they must share a core."""
    with nullcontext() if request.node.get_closest_marker("threads") else limit_threads(1):
        yield


@pytest.fixture
def no_data_warning():
    """Any DataWarning fails the test. A `filterwarnings` mark would not do, as its module's mark overrules it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield


@pytest.fixture
def one_fold(monkeypatch):
    """A small book holds out one set of loans, and not five in turn."""
    monkeypatch.setattr(holdout, "_MAX_FOLDS", 1)


@pytest.fixture
def no_workers(monkeypatch):
    """The command line runs its folds in this process. A worker takes seconds to start."""
    run_backtest = experiments.run_backtest

    def run_in_this_process(*arguments, n_jobs, **options):
        return run_backtest(*arguments, n_jobs=None if n_jobs in (1, 2, -1) else n_jobs, **options)

    monkeypatch.setattr(experiments, "run_backtest", run_in_this_process)


@pytest.fixture
def bare_fits(monkeypatch):
    """For hundreds of fits to data of the Tobit shape: no other shape is tried, and nothing is kept for monitoring."""
    starts = ZOCTNLikelihood.starts
    monkeypatch.setattr(ZOCTNLikelihood, "starts", lambda *arguments: starts(*arguments)[:1])
    monkeypatch.setattr(Estimator, "remember_forecasts", lambda *_: None)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("ZOCTN_GPB_DATA"):
        pytest.skip("ZOCTN_GPB_DATA does not name the folder of real data sets")
    return Path(os.environ["ZOCTN_GPB_DATA"])


@pytest.fixture(scope="session")
def sba(real_data):
    return pd.read_csv(real_data / "sba504_chargeoffs.csv", dtype={"zip3": str})


@pytest.fixture(scope="session")
def book():
    return simulate_book(4000, first_year=2006, last_year=2012)
