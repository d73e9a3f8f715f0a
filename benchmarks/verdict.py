"""How often the verdict fails a true model and catches a biased one; the size of `compare`; and margin C's coverage."""

import warnings

import numpy as np
import pandas as pd
from common import on_all_cores, run, show
from sklearn.linear_model import LinearRegression

from zoctn_gpb import ZOCTN, backtest, make_model
from zoctn_gpb.regulatory import calibrate
from zoctn_gpb.validation import noise

BOOKS, PER_YEAR, TESTED = 100, 300, 8


class TooLow(LinearRegression):
    def predict(self, X):
        return super().predict(X) - 0.05


def cycles(rng, years, count=1):
    """With a persistence of 0.7 a year."""
    return rng.standard_normal((count, len(years))) @ np.linalg.cholesky(0.7 ** np.abs(years[:, None] - years)).T


def book(seed, cycle, years=16):
    rng, t = np.random.default_rng([seed, years]), np.repeat(np.arange(years), PER_YEAR)
    frame = pd.DataFrame({"year": 2000 + t, "x": rng.standard_normal(len(t)), "ead": rng.lognormal(0, 0.6, len(t))})
    mu = 0.45 + 0.12 * frame["x"] + cycle * cycles(rng, np.arange(years))[0, t]
    return frame.assign(lgd=ZOCTN(mu, 0.23, -0.37, 1.2).sample(1, rng)[0], kind=rng.choice(list("abc"), len(t)))


def _failures(model, cycle, seed):
    warnings.simplefilter("ignore")
    own = TooLow() if model == "too low" else make_model("linear", period_effect=model == "period effect", n_jobs=1)
    setup = {"target": "lgd", "time": "year", "features": ["x"], "exposure": "ead", "segments": ["kind"]}
    result = backtest({"m": own}, book(seed, cycle), **setup, first_test=2016 - TESTED, n_sims=1000)
    return result.verdict("m")["status"] == "fail"


def _rates(model, cycle, count):
    failed = pd.DataFrame(on_all_cores(_failures, [(model, cycle, seed) for seed in range(count)]))
    shares = ", ".join(f"{name} {share:.0%}" for name, share in failed.mean().items() if share)
    show(f"{model}, a cycle of {cycle}: fails any check", f"{failed.any(axis=1).mean():.1%} of {count} ({shares})")


def true_models():
    for model, cycle in (("no period effect", 0.06), ("no period effect", 0.03), ("period effect", 0.06)):
        _rates(model, cycle, BOOKS)


def biased_models():
    for cycle in (0.02, 0.03):
        _rates("too low", cycle, 2 * BOOKS)


def comparisons():
    rng = np.random.default_rng(0)
    for count, per_year in ((4, 1), (6, 1), (8, 1), (15, 1), (12, 4), (32, 4), (24, 12), (72, 12)):
        years = np.arange(count) / per_year
        cycle, white = cycles(rng, years, 2000), rng.standard_normal((2000, count))
        rates = (
            np.mean([noise.pretested(gaps, np.ones(count), years).p_value < 0.05 for gaps in own])
            for own in (white, cycle, cycle + 0.7 * white)
        )
        show(f"{count} periods, {per_year} a year: independent, persistent, both", ", ".join(f"{r:.1%}" for r in rates))


def _covers(years, cycle, seed):
    warnings.simplefilter("ignore")
    frame = book(seed, cycle, years)
    model = make_model("linear_tobit", n_jobs=1).fit(frame[["x"]], frame["lgd"])
    row = calibrate(model, frame, time="year", pools=1, seen=False).table.loc["book"]
    return row["long_run"] + row["margin_c"] >= ZOCTN(0.45, np.sqrt(0.23**2 + 0.12**2 + cycle**2), -0.37, 1.2).mean()


def margin_c():
    for years, cycle in ((5, 0.06), (10, 0.06), (20, 0.06), (10, 0.02)):
        covered = on_all_cores(_covers, [(years, cycle, seed) for seed in range(5 * BOOKS)])
        show(f"{years} years, a cycle of {cycle}: the 90% margin covers", f"{np.mean(covered):.1%}")


if __name__ == "__main__":
    run(true_models, biased_models, comparisons, margin_c)
