"""Portfolio loss: python benchmarks/portfolio.py [speed coverage]"""

import numpy as np
import pandas as pd
from common import PAPER_LOANS, WHERE, apart, run, show, timed

from zoctn_gpb import ZOCTNGPBoost, backtest, simulate_portfolio
from zoctn_gpb.data import FEATURES, simulate_book


def _simulate():
    book = simulate_book(PAPER_LOANS)
    train, test = book[book["default_year"] < 2010][::4], book[book["default_year"] >= 2010][:60_000]
    test = test.assign(default_year=2010)
    model = ZOCTNGPBoost(n_estimators=100).fit(train[FEATURES], train["lgd"], train[WHERE])
    seconds = timed(simulate_portfolio, model, test[FEATURES], test["upb_at_default"], test[WHERE], shock=0.05)[0]
    rng = np.random.default_rng(0)
    return len(test), seconds, 10 * timed(lambda: [rng.standard_normal(len(test)).sum() for _ in range(1000)])[0]


def speed():
    (loans, seconds, peer), memory = apart(_simulate)
    show(f"10,000 simulations of {loans:,} loans", f"{seconds:.1f} s, {memory:.2f} GB")
    show("that / NumPy drawing as many normal numbers", f"{seconds / peer:.1f}")


def coverage(books=8, loans=10_000):
    """Fifteen test years of each book, with default settings. The other two methods reuse the same fits."""
    setup = {"target": "lgd", "time": "default_year", "coords": WHERE[1:], "features": FEATURES, "first_test": 2008}
    for name, options in (("a national cycle", {}), ("no cycle", {"cycle": 0})):
        rows = []
        for seed in range(100, 100 + books):
            book = simulate_book(loans, random_state=seed, **options)
            result = backtest(["boost_spatiotemporal"], book, **setup, exposure="upb_at_default", n_jobs=2)
            for year in result.portfolio.itertuples():
                rows.append(("joint, with a shock", year.realised, year.mean, year.sd, year.q01, year.q99))
                model, new = result.model(year.model, year.period), book[book["default_year"] == year.period]
                for method, dependence in (("joint", "joint"), ("independent (the paper's)", "independent")):
                    portfolio = new[FEATURES], new["upb_at_default"], new[WHERE]
                    losses = simulate_portfolio(model, *portfolio, 2000, dependence=dependence).losses
                    rows.append(
                        (method, year.realised, losses.mean(), losses.std(), *np.quantile(losses, [0.01, 0.99]))
                    )
        years = pd.DataFrame(rows, columns=["method", "realised", "mean", "sd", "q01", "q99"])
        for method, own in years.groupby("method", sort=False):
            outside = (~own["realised"].between(own["q01"], own["q99"])).sum()
            errors = np.sqrt(np.mean(((own["realised"] - own["mean"]) / own["sd"]) ** 2))
            show(f"{name}: {method}", f"{outside} of {len(own)} years outside, errors of {errors:.2f} sd")


if __name__ == "__main__":
    run(speed, coverage)
