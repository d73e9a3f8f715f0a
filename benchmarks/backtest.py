"""The time of a backtest and of a random search on a simulated book of the paper's size.

python benchmarks/backtest.py [folds search fourteen largest]
"""

import tempfile
from pathlib import Path

import numpy as np
from common import BACKTEST_SETUP, COORDS, FIXED_TREES, PAPER_LOANS, run_parts, seconds_of, show, timed, warm_up

from zoctn_gpb import ZOCTN, RandomSearch, ZOCTNGPBoost, backtest, write_report
from zoctn_gpb.config import read_config
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.data.simulated import TRUE_PARAMETERS
from zoctn_gpb.scores import crps

_N_FOLDS = 15  # The test years from 2008 to 2022.
_SEARCH_TEST_YEAR = 2014


def _time_report(result):
    """Print how long a backtest's HTML report takes to write, and its size."""
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        seconds = seconds_of(write_report, result, page)
        show("its report", f"{seconds:.0f} s, {page.stat().st_size / 1e6:.1f} MB")


def folds():
    """Time one model's backtest, and print what it adds to its fits and how near its MSE is to the true model's."""
    warm_up()
    book = simulate_book(PAPER_LOANS)
    models = {"boost_spatiotemporal": ZOCTNGPBoost(**FIXED_TREES)}
    backtest_seconds, result = timed(backtest, models, book, **BACKTEST_SETUP)
    scoring_seconds, summary = timed(result.summary)
    seconds = backtest_seconds + scoring_seconds
    show("15 folds of boost_spatiotemporal, scored", f"{seconds:.0f} s")
    show("added to the time of the fits", f"{seconds / summary['fit_seconds'].sum() - 1:.1%}")

    test = book[book["default_year"] >= BACKTEST_SETUP["first_test"]]
    true_mean = ZOCTN(test["true_mu"], **TRUE_PARAMETERS).mean()
    true_mse = np.mean((true_mean - test["lgd"]) ** 2)
    show("MSE over all folds / that of the true latent mean", f"{summary['mse'].iloc[0] / true_mse:.3f}")
    _time_report(result)


def search():
    """Time a random search against single fits, and score the tuned and the default model on the next year."""
    warm_up()
    book = simulate_book(PAPER_LOANS)
    train = book[book["default_year"] < _SEARCH_TEST_YEAR]
    test = book[book["default_year"] == _SEARCH_TEST_YEAR]
    fit_arguments = train[FEATURES], train["lgd"], train[COORDS]

    fixed_seconds = seconds_of(ZOCTNGPBoost(**FIXED_TREES).fit, *fit_arguments)
    default_seconds, default_model = timed(ZOCTNGPBoost().fit, *fit_arguments)
    seconds, result = timed(RandomSearch().run, ZOCTNGPBoost(), *fit_arguments)
    show("100 trials / a fit of 300 trees", f"{seconds:.0f} s / {fixed_seconds:.1f} s = {seconds / fixed_seconds:.1f}")
    show("100 trials / a default fit", f"{seconds / default_seconds:.1f}")
    show("trials", result.trials["status"].value_counts().to_dict())

    for name, model in (("default", default_model), ("tuned", result.model)):
        forecast = model.predict_distribution(test[FEATURES], test[COORDS])
        mse = np.mean((forecast.mean() - test["lgd"]) ** 2)
        mean_crps = crps(test["lgd"], forecast).mean()
        show(f"the {name} model in the test year", f"MSE {mse:.5f}, CRPS {mean_crps:.5f}")
    show("tuned settings", result.params)


def fourteen(first_test=2008):
    """Time the backtest of the paper's 14 models from the year `first_test` on, and print their scores."""
    models = read_config(Path(__file__).parents[1] / "configs/paper.toml")["models"]
    setup = BACKTEST_SETUP | {"first_test": first_test}
    seconds, result = timed(backtest, models, simulate_book(PAPER_LOANS), **setup, n_jobs=2, verbose=True)
    n_folds = len(result.periods)
    minutes = seconds / 60
    show(f"all 14 models, untuned, {n_folds} folds", f"{minutes:.1f} min, {len(result.failures)} failed")
    if n_folds < _N_FOLDS:
        show("15 folds as large as these, EXTRAPOLATED", f"{minutes * _N_FOLDS / n_folds:.0f} min")
    print(result.summary()[["mse", "log_score", "crps", "fit_seconds"]].round(4), flush=True)
    _time_report(result)


def largest():
    """Print a quick upper bound on the time of `fourteen`, from its largest fold alone."""
    fourteen(first_test=2022)


if __name__ == "__main__":
    run_parts(folds, search, fourteen, largest)
