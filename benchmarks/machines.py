"""A default fit against one with n_jobs=1, on an idle machine and with other work on every core."""

import subprocess
import sys
from contextlib import ExitStack

import joblib
from common import WHERE, fastest, run, show, warm_up

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.data import FEATURES, simulate_book

SIZES = (2_000, 20_000, 100_000)
OTHER_WORK = "import time\nend = time.time() + 900\nwhile time.time() < end: pass"


def _ratios(state):
    warm_up()
    for n in SIZES:
        book = simulate_book(n)
        data = book[FEATURES], book["lgd"], book[WHERE]
        default, single = (fastest(lambda j=jobs, d=data: ZOCTNGPBoost(n_jobs=j).fit(*d), 1) for jobs in (None, 1))
        show(f"{state}, {n:,} loans: default / n_jobs=1", f"{default:.1f} s / {single:.1f} s = {default / single:.2f}")


def idle():
    _ratios("idle")


def busy():
    with ExitStack() as stack:
        for _ in range(joblib.cpu_count()):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", OTHER_WORK])).kill)
        _ratios("busy")


if __name__ == "__main__":
    run(idle, busy)
