"""The time of a default fit against one with n_jobs=1, on an idle machine and with other work on every core.

python benchmarks/machines.py [idle busy]
"""

import subprocess
import sys
from contextlib import ExitStack

import joblib
from common import COORDS, run_parts, seconds_of, show, warm_up

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.data import FEATURES, simulate_book

BOOK_SIZES = (2_000, 20_000, 100_000)
# This program keeps one core busy. It ends by itself after 15 minutes, in case the benchmark is killed.
_BUSY_LOOP = "import time\nend = time.time() + 900\nwhile time.time() < end: pass"


def _compare_thread_counts(machine_state):
    """Print, for each size of book, the time of a fit on the default number of threads and on one."""
    warm_up()
    for n_loans in BOOK_SIZES:
        book = simulate_book(n_loans)
        fit_arguments = book[FEATURES], book["lgd"], book[COORDS]
        default_seconds = seconds_of(ZOCTNGPBoost(n_jobs=None).fit, *fit_arguments)
        one_thread_seconds = seconds_of(ZOCTNGPBoost(n_jobs=1).fit, *fit_arguments)
        show(
            f"{machine_state}, {n_loans:,} loans: default / n_jobs=1",
            f"{default_seconds:.1f} s / {one_thread_seconds:.1f} s = {default_seconds / one_thread_seconds:.2f}",
        )


def idle():
    """Compare the two fits with nothing else started."""
    _compare_thread_counts("idle")


def busy():
    """Compare the two fits while a busy process runs for each core."""
    with ExitStack() as stack:
        for _ in range(joblib.cpu_count()):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", _BUSY_LOOP]))
            stack.callback(process.kill)
        _compare_thread_counts("busy")


if __name__ == "__main__":
    run_parts(idle, busy)
