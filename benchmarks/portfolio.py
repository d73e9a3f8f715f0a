"""The time of simulating a portfolio's loss, and how often its 98% band holds.

python benchmarks/portfolio.py [speed coverage]
"""

import numpy as np
import pandas as pd
from common import BACKTEST_SETUP, COORDS, PAPER_LOANS, in_fresh_process, run_parts, seconds_of, show

from zoctn_gpb import ZOCTNGPBoost, backtest, simulate_portfolio
from zoctn_gpb.data import FEATURES, simulate_book

_EXPOSURE = "upb_at_default"
_FIRST_SEED = 100


def _time_simulation():
    """Return a portfolio's size, the seconds of 10,000 simulations, and those of as many normal draws by NumPy."""
    book = simulate_book(PAPER_LOANS)
    train = book[book["default_year"] < 2010][::4]
    test = book[book["default_year"] >= 2010][:60_000].assign(default_year=2010)
    model = ZOCTNGPBoost(n_estimators=100).fit(train[FEATURES], train["lgd"], train[COORDS])
    seconds = seconds_of(simulate_portfolio, model, test[FEATURES], test[_EXPOSURE], test[COORDS], shock=0.05)
    rng = np.random.default_rng(0)
    seconds_for_a_tenth = seconds_of(lambda: [rng.standard_normal(len(test)).sum() for _ in range(1000)])
    return len(test), seconds, 10 * seconds_for_a_tenth


def speed():
    """Print the time and memory of simulating a large portfolio."""
    (n_loans, seconds, numpy_seconds), gb = in_fresh_process(_time_simulation)
    show(f"10,000 simulations of {n_loans:,} loans", f"{seconds:.1f} s, {gb:.2f} GB")
    show("that / NumPy drawing as many normal numbers", f"{seconds / numpy_seconds:.1f}")


def _yearly_bands(book):
    """Backtest a book, and yield (method, realised loss, mean, sd, 1% and 99% quantile) for each year and method.

    The backtest's own method adds a shock to the joint simulation. The other two reuse its fits.
    """
    result = backtest(["boost_spatiotemporal"], book, **BACKTEST_SETUP, exposure=_EXPOSURE, n_jobs=2)
    for year in result.portfolio.itertuples():
        yield "joint, with a shock", year.realised, year.mean, year.sd, year.q01, year.q99
        model = result.model(year.model, year.period)
        test = book[book["default_year"] == year.period]
        for method, dependence in (("joint", "joint"), ("independent (the paper's)", "independent")):
            losses = simulate_portfolio(
                model, test[FEATURES], test[_EXPOSURE], test[COORDS], n_sims=2000, dependence=dependence
            ).losses
            low, high = np.quantile(losses, [0.01, 0.99])
            yield method, year.realised, losses.mean(), losses.std(), low, high


def coverage(n_books=8, n_loans=10_000):
    """Print how many test years fall outside each method's band, over 15 years of each book with default settings."""
    for name, options in (("a national cycle", {}), ("no cycle", {"cycle": 0})):
        rows = []
        for seed in range(_FIRST_SEED, _FIRST_SEED + n_books):
            rows.extend(_yearly_bands(simulate_book(n_loans, random_state=seed, **options)))
        bands = pd.DataFrame(rows, columns=["method", "realised", "mean", "sd", "q01", "q99"])
        for method, years in bands.groupby("method", sort=False):
            n_outside = (~years["realised"].between(years["q01"], years["q99"])).sum()
            z_scores = (years["realised"] - years["mean"]) / years["sd"]
            rms_z_score = np.sqrt(np.mean(z_scores**2))
            show(f"{name}: {method}", f"{n_outside} of {len(years)} years outside, errors of {rms_z_score:.2f} sd")


if __name__ == "__main__":
    run_parts(speed, coverage)
