"""The time of linear fits, and the paper's simulation study.

python benchmarks/linear.py [speed study]
"""

import numpy as np
from common import PAPER_LOANS, fastest, numeric_features, run_parts, show, timed

from zoctn_gpb import FractionalLinear, simulation_study
from zoctn_gpb.data import simulate_book

_FILL_VALUE = 38  # It stands in for missing features, which least squares cannot take.


def speed():
    """Time a linear fit under each of three likelihoods, against least squares on the same paper-size table."""
    book = simulate_book(PAPER_LOANS)
    X = numeric_features(book).fillna(_FILL_VALUE).to_numpy()
    y = book["lgd"].to_numpy()
    design = np.column_stack([np.ones(len(X)), X])
    lstsq_seconds = fastest(lambda: np.linalg.lstsq(design, y), repeats=5)
    for likelihood in ("zoctn", "censored_beta", "censored_gamma"):
        seconds = fastest(lambda likelihood=likelihood: FractionalLinear(likelihood).fit(X, y))
        ratio = seconds / lstsq_seconds
        show(f"{likelihood} / lstsq, {design.shape}", f"{seconds:.2f} s / {lstsq_seconds:.2f} s = {ratio:.1f}")


def study():
    """Time the whole simulation study on all cores, and print its summary as CSV."""
    seconds, result = timed(simulation_study, n_jobs=-1)
    show("the whole simulation study", f"{seconds:.0f} s")
    print(result.summary().drop(columns="note").to_csv(float_format="%.5g"))


if __name__ == "__main__":
    run_parts(speed, study)
