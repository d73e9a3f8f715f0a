"""The backtest at paper size: python benchmarks/backtest.py [folds search fourteen largest]"""

import tempfile
from pathlib import Path

import numpy as np
from common import PAPER_LOANS, TREES, WHERE, run, show, timed, warm_up

from zoctn_gpb import ZOCTN, RandomSearch, ZOCTNGPBoost, backtest, write_report
from zoctn_gpb.config import read_config
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.data.simulated import TRUE_PARAMETERS
from zoctn_gpb.scores import crps

SETUP = {"target": "lgd", "time": "default_year", "coords": WHERE[1:], "features": FEATURES, "first_test": 2008}


def _report(result):
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(write_report, result, page := Path(folder) / "report.html")[0]
        show("its report", f"{seconds:.0f} s, {page.stat().st_size / 1e6:.1f} MB")


def folds():
    warm_up()
    book = simulate_book(PAPER_LOANS)
    seconds, result = timed(backtest, {"boost_spatiotemporal": ZOCTNGPBoost(**TREES)}, book, **SETUP)
    more, summary = timed(result.summary)
    show("15 folds of boost_spatiotemporal, scored", f"{seconds + more:.0f} s")
    show("added to the time of the fits", f"{(seconds + more) / summary['fit_seconds'].sum() - 1:.1%}")
    test = book[book["default_year"] >= 2008]
    best = np.mean((ZOCTN(test["true_mu"], **TRUE_PARAMETERS).mean() - test["lgd"]) ** 2)
    show("MSE over all folds / that of the true latent mean", f"{summary['mse'].iloc[0] / best:.3f}")
    _report(result)


def search():
    warm_up()
    book = simulate_book(PAPER_LOANS)
    train, test = book[book["default_year"] < 2014], book[book["default_year"] == 2014]
    data = train[FEATURES], train["lgd"], train[WHERE]
    single, (default, model) = timed(ZOCTNGPBoost(**TREES).fit, *data)[0], timed(ZOCTNGPBoost().fit, *data)
    seconds, found = timed(RandomSearch().run, ZOCTNGPBoost(), *data)
    show("100 trials / a fit of 300 trees", f"{seconds:.0f} s / {single:.1f} s = {seconds / single:.1f}")
    show("100 trials / a default fit", f"{seconds / default:.1f}")
    show("trials", found.trials["status"].value_counts().to_dict())
    for name, own in (("default", model), ("tuned", found.model)):
        forecast = own.predict_distribution(test[FEATURES], test[WHERE])
        scores = np.mean((forecast.mean() - test["lgd"]) ** 2), crps(test["lgd"], forecast).mean()
        show(f"the {name} model in the test year", "MSE {:.5f}, CRPS {:.5f}".format(*scores))
    show("tuned settings", found.params)


def fourteen(first_test=2008):
    models = read_config(Path(__file__).parents[1] / "configs/paper.toml")["models"]
    setup = SETUP | {"first_test": first_test}
    seconds, result = timed(backtest, models, simulate_book(PAPER_LOANS), **setup, n_jobs=2, verbose=True)
    count = len(result.periods)
    show(f"all 14 models, untuned, {count} folds", f"{seconds / 60:.1f} min, {len(result.failures)} failed")
    if count < 15:
        show("15 folds as large as these, EXTRAPOLATED", f"{seconds / 60 * 15 / count:.0f} min")
    print(result.summary()[["mse", "log_score", "crps", "fit_seconds"]].round(4), flush=True)
    _report(result)


def largest():
    """A quick upper bound on `fourteen`, from its largest fold."""
    fourteen(2022)


if __name__ == "__main__":
    run(folds, search, fourteen, largest)
