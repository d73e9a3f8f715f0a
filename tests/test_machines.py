"""Thread limits, busy cores, forks, read-only installations, and the releases of other packages."""

import multiprocessing
import os

import joblib
import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tests.helpers import field_data
from zoctn_gpb import ZOCTNGPBoost, _runtime
from zoctn_gpb.data import simulate_book
from zoctn_gpb.trees.thread_tuner import ThreadTuner

pytestmark = pytest.mark.threads
several_cores = pytest.mark.skipif(_runtime.threads() < 2, reason="there is one core")


@several_cores
def test_limits_from_outside_are_honoured_and_none_is_left_behind(monkeypatch):
    threadpool_limits(2, "openmp")  # A test that called GPBoost itself will have left the limit at 1.
    ZOCTNGPBoost(n_estimators=2, engine="native").fit(*field_data(200, sites=5)[:3])
    assert _runtime.threads() == 2
    with threadpool_limits(1):
        assert _runtime.threads() == 1
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)([joblib.delayed(_runtime.threads)()]) == [1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with _runtime.limit_threads(2):
        assert _runtime.threads() == 1


@pytest.mark.parametrize(
    ("threaded_seconds", "max_seconds"), [([0.6] * 1000, 610), ([12.0] * 1000, 1070), ([12.0] * 200 + [0.6] * 800, 800)]
)
def test_threads_are_used_only_while_they_pay(threaded_seconds, max_seconds):
    """By the test's clock, a tree takes one second on one thread, and its `threaded_seconds` on two."""
    now = [0.0]
    tuner = ThreadTuner(threads=2, n_values=10**6, clock=lambda: now[0])
    for seconds in threaded_seconds:
        with tuner.timed_tree() as n_threads:
            now[0] += 1.0 if n_threads == 1 else seconds
    assert now[0] < max_seconds
    assert ThreadTuner(threads=2, n_values=5000).max_threads == 1


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_fits_and_predicts():
    X, y, coords, _ = field_data(40_000, sites=10, periods=2)

    def forecasts():
        native = ZOCTNGPBoost(n_estimators=2, engine="native").fit(X[:300], y[:300], coords[:300])
        return np.r_[ZOCTNGPBoost(n_estimators=6).fit(X, y).predict(X[:3000]), native.predict(X[:9], coords[:9])]

    expected = forecasts()
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(int((forecasts() != expected).any())))
    child.start()
    child.join(90)
    child.kill()
    assert child.exitcode == 0


def test_code_is_compiled_where_it_cannot_be_cached():
    scope = {}
    exec("def twice(x): return 2 * x", scope)  # The function has no file, and so no folder for a cache.
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["twice"])
    assert _runtime.compiler()(scope["twice"])(4) == 8


def test_a_seed_gives_the_book_of_the_first_release():
    book = simulate_book(2000, random_state=0)
    assert (book["lgd"].mean(), book["lon"].sum()) == pytest.approx(
        (0.49631659211203877, -181411.42668011744), rel=1e-9
    )
