"""The time of the demo and of a large report, against those of an earlier release.

Set ZOCTN_GPB_EARLIER to a folder with that release's source, and run: python benchmarks/releases.py [demo report]
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import BACKTEST_SETUP, FIXED_TREES, PAPER_LOANS, compare_times, run_parts, show

_THIS_RELEASE = Path(__file__).parents[1]


def _earlier_release():
    if not os.environ.get("ZOCTN_GPB_EARLIER"):
        sys.exit("Set ZOCTN_GPB_EARLIER to a folder with the source of the release to compare with.")
    return Path(os.environ["ZOCTN_GPB_EARLIER"]).resolve()


def _run_python(release, *arguments):
    """Run Python in an empty folder, with the package of this `release`."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(release)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)


def _compare(label, *arguments):
    runs = (partial(_run_python, release, *arguments) for release in (_THIS_RELEASE, _earlier_release()))
    show(f"{label} / the earlier release's", compare_times(*runs, repeats=3))


def demo():
    """Time the whole command. The median leaves out a first run that compiles."""
    _compare("zoctn-gpb demo", "-m", "zoctn_gpb", "demo", "--quiet")


def report():
    """Time a process that writes the report on 15 folds of the paper's size, which the earlier release has fitted."""
    with tempfile.TemporaryDirectory() as folder:
        imports = "from zoctn_gpb import *; from zoctn_gpb.data import simulate_book"
        arguments = f"{{'boost': ZOCTNGPBoost(**{FIXED_TREES})}}, simulate_book({PAPER_LOANS}), **{BACKTEST_SETUP}"
        _run_python(_earlier_release(), "-c", f"{imports}; backtest({arguments}, out={folder!r}, report=False)")
        _compare("a report at the paper's size", "-c", f"{imports}; write_report(load_backtest({folder!r}), 'r.html')")


if __name__ == "__main__":
    run_parts(demo, report)
