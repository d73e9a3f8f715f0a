"""Real loans, one year ahead: ZOCTN_GPB_DATA=FOLDER python benchmarks/sba.py [models portfolio engines]"""

import os
from pathlib import Path

import numpy as np
from common import run

from zoctn_gpb import backtest, make_model
from zoctn_gpb.data import read_table

FEATURES = "approved_amount senior_loan_ratio term_months age_months delivery business_type sector lon lat".split()
SETUP = {"target": "lgd", "time": "year", "coords": ["lon", "lat"], "features": FEATURES, "first_test": 2010}
FLEXIBLE = {"": {}, ", sigma": {"scale": "covariates"}, ", spline": {"interior": "spline"}}
FLEXIBLE[", both"] = FLEXIBLE[", sigma"] | FLEXIBLE[", spline"]


def _loans():
    return read_table(Path(os.environ["ZOCTN_GPB_DATA"]) / "sba504_chargeoffs.csv")


def _print(result):
    print(result.summary()[["mse", "log_score", "crps", "fit_seconds"]].round(4), flush=True)


def models():
    loans, names = _loans(), ("boost", "boost_spatiotemporal")
    _print(
        backtest(
            {name + label: make_model(name, **own) for name in names for label, own in FLEXIBLE.items()}, loans, **SETUP
        )
    )
    terms = {
        "log_amount": np.log(loans["approved_amount"]),
        "age": loans["age_months"],
        "age2": loans["age_months"] ** 2,
        "short": loans["term_months"] <= 120,
    }
    linear = {f"linear{label}": make_model("linear", **own) for label, own in FLEXIBLE.items()}
    _print(backtest(linear, loans.assign(**terms), **SETUP | {"features": list(terms)}))


def portfolio():
    for method in ("shock", "independent"):
        result = backtest(["boost_spatiotemporal"], _loans(), **SETUP, exposure="approved_amount", portfolio=method)
        print(
            method,
            "in millions",
            (result.portfolio.set_index("period")[["realised", "mean", "q01", "q99"]] / 1e6).round(),
            sep="\n",
        )


def engines():
    names = ("boost", "boost_spatial", "boost_spatiotemporal")
    _print(
        backtest(
            {f"{n}, {e}": make_model(n, engine=e) for n in names for e in ("native", "custom")},
            _loans(),
            **SETUP,
            n_jobs=2,
        )
    )


if __name__ == "__main__":
    run(models, portfolio, engines)
