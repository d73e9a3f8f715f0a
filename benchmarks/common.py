"""Timing, memory, printing and the command line, which all benchmarks share."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.data import FEATURES, simulate_book

warnings.simplefilter("ignore")

PAPER_LOANS = 366_859  # The number of loans in the paper's table.
PLACE = ["lon", "lat"]  # The columns of a simulated book that a spatial GP takes.
COORDS = ["default_year", *PLACE]  # Those that a spatio-temporal GP takes.
FIXED_TREES = {"n_estimators": 300, "num_leaves": 32, "min_data_in_leaf": 100}  # For fits without early stopping.
# Backtest a simulated book on its 15 years from 2008 on.
BACKTEST_SETUP = {"target": "lgd", "time": "default_year", "coords": PLACE, "features": FEATURES, "first_test": 2008}


def timed(function, *arguments, **options):
    """Call the function, and return the seconds of wall-clock time that it took and its value."""
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def seconds_of(function, *arguments, **options):
    """Call the function, and return only the seconds that it took."""
    return timed(function, *arguments, **options)[0]


def fastest(function, repeats=3):
    """Return the seconds of the fastest of several calls."""
    return min(seconds_of(function) for _ in range(repeats))


def compare_times(function, reference, repeats=5):
    """Return a text with two functions' times and their ratio: the median ratio, and in brackets its range.

    The two are called alternately, since a machine's speed drifts.
    """
    pairs = [(seconds_of(function), seconds_of(reference)) for _ in range(repeats)]
    pairs.sort(key=lambda pair: pair[0] / pair[1])
    ratios = [seconds / reference_seconds for seconds, reference_seconds in pairs]
    median = repeats // 2
    seconds, reference_seconds = pairs[median]
    return f"{seconds:.2f} s / {reference_seconds:.2f} s = {ratios[median]:.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def peak_gb():
    """Return the peak resident memory of this process, in GB.

    On Linux it is read from /proc, since getrusage would count what the parent held when this process was started.
    """
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            kibibytes = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
        return kibibytes * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _value_and_peak_gb(function, arguments):
    return function(*arguments), peak_gb()


def in_fresh_process(function, *arguments):
    """Call the function in a new process, and return its value and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_value_and_peak_gb, function, arguments).result()


def on_all_cores(function, jobs):
    """Return the function's value for each tuple of arguments in `jobs`, computed by one process on each core."""
    return Parallel(n_jobs=-1)(delayed(function)(*job) for job in jobs)


def numeric_features(book):
    """Return a simulated book's features as the paper's 27 columns. Categories become indicators, for the peers."""
    return pd.get_dummies(book[FEATURES], drop_first=True).astype(float)


def warm_up():
    """Run a tiny fit, so that imports and numba's compilation are not counted in the timings that follow."""
    book = simulate_book(2000)
    ZOCTNGPBoost(n_estimators=2, engine="custom").fit(book[FEATURES], book["lgd"], book[COORDS])


def show(label, value):
    """Print one measurement, aligned with the others."""
    print(f"{label:<66} {value}", flush=True)


def run_parts(*parts):
    """Call those of the functions `parts` that are named on the command line, or all if none is."""
    by_name = {part.__name__: part for part in parts}
    requested = sys.argv[1:]
    unknown = set(requested) - set(by_name)
    if unknown:
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose from {list(by_name)}.")
    for name in requested or by_name:
        by_name[name]()


def read_real_book(file_name):
    """Read a CSV file from the folder that the environment variable ZOCTN_GPB_DATA names, or exit if it is not set."""
    if not os.environ.get("ZOCTN_GPB_DATA"):
        sys.exit("Set ZOCTN_GPB_DATA to the folder of real books. docs/architecture.md lists them.")
    return pd.read_csv(Path(os.environ["ZOCTN_GPB_DATA"]) / file_name, dtype={"zip3": str})
