import os
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb.data import simulate_book

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def one_thread(request):
    """Tests run side by side, and OpenMP's threads crawl when they must share a core."""
    with nullcontext() if request.node.get_closest_marker("threads") else limit_threads(1):
        yield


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
