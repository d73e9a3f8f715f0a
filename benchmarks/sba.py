"""Backtests one year ahead on real loans: the charge-offs of the SBA's 504 programme.

ZOCTN_GPB_DATA=FOLDER python benchmarks/sba.py [models portfolio engines]
"""

import os
from pathlib import Path

import numpy as np
from common import run_parts

from zoctn_gpb import backtest, make_model
from zoctn_gpb.data import read_table

FEATURES = "approved_amount senior_loan_ratio term_months age_months delivery business_type sector lon lat".split()
SETUP = {"target": "lgd", "time": "year", "coords": ["lon", "lat"], "features": FEATURES, "first_test": 2010}
VARIANTS = {  # A model's options, by the suffix that they add to its label.
    "": {},
    ", sigma": {"scale": "covariates"},
    ", spline": {"interior": "spline"},
    ", both": {"scale": "covariates", "interior": "spline"},
}


def _read_loans():
    return read_table(Path(os.environ["ZOCTN_GPB_DATA"]) / "sba504_chargeoffs.csv")


def _print_scores(result):
    print(result.summary()[["mse", "log_score", "crps", "fit_seconds"]].round(4), flush=True)


def _variants_of(*names):
    """Return each of the named models in each of the VARIANTS, by label."""
    return {name + suffix: make_model(name, **options) for name in names for suffix, options in VARIANTS.items()}


def models():
    """Print the scores of boosted and linear models, with and without a varying sigma and a spline."""
    loans = _read_loans()
    _print_scores(backtest(_variants_of("boost", "boost_spatiotemporal"), loans, **SETUP))
    linear_terms = {
        "log_amount": np.log(loans["approved_amount"]),
        "age": loans["age_months"],
        "age2": loans["age_months"] ** 2,
        "short": loans["term_months"] <= 120,
    }
    linear_setup = SETUP | {"features": list(linear_terms)}
    _print_scores(backtest(_variants_of("linear"), loans.assign(**linear_terms), **linear_setup))


def portfolio():
    """Print each test year's realised loss, its forecast and its 98% band, with a shock and with independent loans."""
    for method in ("shock", "independent"):
        result = backtest(
            ["boost_spatiotemporal"], _read_loans(), **SETUP, exposure="approved_amount", portfolio=method
        )
        losses = result.portfolio.set_index("period")[["realised", "mean", "q01", "q99"]]
        print(method, "in millions", (losses / 1e6).round(), sep="\n")


def engines():
    """Print the scores of the same three models on GPBoost and on the custom engine."""
    by_label = {
        f"{name}, {engine}": make_model(name, engine=engine)
        for name in ("boost", "boost_spatial", "boost_spatiotemporal")
        for engine in ("native", "custom")
    }
    _print_scores(backtest(by_label, _read_loans(), **SETUP, n_jobs=2))


if __name__ == "__main__":
    run_parts(models, portfolio, engines)
