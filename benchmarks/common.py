"""What the benchmarks share."""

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
PAPER_LOANS = 366_859
WHERE = ["default_year", "lon", "lat"]
TREES = {"n_estimators": 300, "num_leaves": 32, "min_data_in_leaf": 100}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def fastest(function, repeats=3):
    return min(timed(function)[0] for _ in range(repeats))


def in_turns(own, peer, repeats=5):
    """Time two functions alternately, since a machine's speed drifts. Gives the median pair, and all pairs' range."""
    pairs = sorted(((timed(own)[0], timed(peer)[0]) for _ in range(repeats)), key=lambda pair: pair[0] / pair[1])
    ratios, (first, second) = [a / b for a, b in pairs], pairs[repeats // 2]
    return f"{first:.2f} s / {second:.2f} s = {first / second:.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def peak_gb():
    """Of this process. On Linux, getrusage would count what its parent held when it was started."""
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _measured(function, arguments):
    return function(*arguments), peak_gb()


def apart(function, *arguments):
    """A function's value and peak memory in GB, from a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def numeric(book):
    """The paper's 27 columns, with categories as indicators, so that every peer can take them."""
    return pd.get_dummies(book[FEATURES], drop_first=True).astype(float)


def warm_up():
    """Import and compile, or load what is compiled."""
    book = simulate_book(2000)
    ZOCTNGPBoost(n_estimators=2, engine="custom").fit(book[FEATURES], book["lgd"], book[WHERE])


def show(measure, value):
    print(f"{measure:<66} {value}", flush=True)


def run(*parts):
    """Run the parts that are named on the command line, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose from {list(known)}.")
    for name in sys.argv[1:] or known:
        known[name]()


def on_all_cores(function, jobs):
    """The function's values for each tuple of arguments, from a process on each core."""
    return Parallel(-1)(delayed(function)(*job) for job in jobs)


def real_book(name):
    if not os.environ.get("ZOCTN_GPB_DATA"):
        sys.exit("Set ZOCTN_GPB_DATA to the folder of real books. docs/architecture.md lists them.")
    return pd.read_csv(Path(os.environ["ZOCTN_GPB_DATA"]) / name, dtype={"zip3": str})
