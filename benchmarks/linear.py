"""Linear fits against least squares, and the simulation study: python benchmarks/linear.py [speed study]"""

import numpy as np
from common import PAPER_LOANS, fastest, numeric, run, show, timed

from zoctn_gpb import FractionalLinear, simulation_study
from zoctn_gpb.data import simulate_book


def speed():
    book = simulate_book(PAPER_LOANS)
    X, y = numeric(book).fillna(38).to_numpy(), book["lgd"].to_numpy()
    design = np.column_stack([np.ones(len(X)), X])
    peer = fastest(lambda: np.linalg.lstsq(design, y), 5)
    for name in ("zoctn", "censored_beta", "censored_gamma"):
        own = fastest(lambda name=name: FractionalLinear(name).fit(X, y))
        show(f"{name} / lstsq, {design.shape}", f"{own:.2f} s / {peer:.2f} s = {own / peer:.1f}")


def study():
    seconds, found = timed(simulation_study, n_jobs=-1)
    show("the whole simulation study", f"{seconds:.0f} s")
    print(found.summary().drop(columns="note").to_csv(float_format="%.5g"))


if __name__ == "__main__":
    run(speed, study)
