"""The custom engine's speed, memory and accuracy, against LightGBM, NGBoost and GPBoost.

python benchmarks/engine.py [speed defaults strong_field accuracy scaling direct]
"""

import multiprocessing
import os
import tempfile
import time
from functools import cache, partial
from typing import NamedTuple

import lightgbm
import numpy as np
import pandas as pd
from common import (
    COORDS,
    FIXED_TREES,
    PAPER_LOANS,
    PLACE,
    compare_times,
    in_fresh_process,
    numeric_features,
    run_parts,
    seconds_of,
    show,
    timed,
    warm_up,
)

from zoctn_gpb import ZOCTN, ZOCTNGPBoost
from zoctn_gpb.data import simulate_book
from zoctn_gpb.data.simulated import TRUE_PARAMETERS
from zoctn_gpb.scores import crps, log_score, pit

TEST_YEAR = 2014  # The years before it hold about 316,000 loans in 11,700 cells.
_CYCLE_PERSISTENCE = 0.7  # The correlation of the simulated cycle from one year to the next.
_PLACE_JITTER_SD = 0.3  # In degrees.
_LOANS_AT_DISTINCT_PLACES = 200_000


class Sample(NamedTuple):
    """Some loans of a simulated book, with their true latent means."""

    X: pd.DataFrame
    y: pd.Series
    coords: pd.DataFrame
    true_mu: pd.Series


@cache
def train_and_test(**options):
    """Return the loans before the test year and those in it. The `options` go to `simulate_book`."""
    book = simulate_book(PAPER_LOANS, **options)
    masks = book["default_year"] < TEST_YEAR, book["default_year"] == TEST_YEAR
    return [
        Sample(numeric_features(book)[rows], book["lgd"][rows], book[COORDS][rows], book["true_mu"][rows])
        for rows in masks
    ]


def fit_lightgbm(X, y):
    """Fit LightGBM under squared error, with as many trees and leaves as `fit_boosted` grows."""
    params = {"num_leaves": 32, "min_data_in_leaf": 100, "verbosity": -1}
    return lightgbm.train(params, lightgbm.Dataset(X, y), num_boost_round=300)


def fit_boosted(train, **options):
    """Fit the paper's model to a `Sample`, with 300 trees unless the `options` say otherwise."""
    return ZOCTNGPBoost(**FIXED_TREES | options).fit(train.X, train.y, train.coords)


def _compilation_seconds():
    """Return how much longer a process's first fit takes than its second."""
    first = seconds_of(warm_up)
    second = seconds_of(warm_up)
    return first - second


def speed():
    """Time compilation, a fit of 300 trees, forecasting and scoring, at the paper's size."""
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        seconds, _ = in_fresh_process(_compilation_seconds)
        show("compilation and late imports, once for each installation", f"{seconds:.1f} s")
        del os.environ["NUMBA_CACHE_DIR"]

    warm_up()
    train, _ = train_and_test()
    booster = fit_lightgbm(train.X, train.y)
    model = fit_boosted(train)
    n_cells = len(train.coords.drop_duplicates())
    show("loans, features, cells", f"{len(train.X):,}, {train.X.shape[1]}, {n_cells:,}")
    times = compare_times(lambda: fit_boosted(train), lambda: fit_lightgbm(train.X, train.y), repeats=7)
    show("spatio-temporal fit / LightGBM", times)
    times = compare_times(
        lambda: fit_boosted(train, scale="covariates", interior="spline"), lambda: fit_boosted(train), repeats=3
    )
    show("with a varying sigma and a spline / without", times)

    X = train.X[-100_000:]
    coords = train.coords[-100_000:].assign(default_year=TEST_YEAR)
    times = compare_times(lambda: model.predict_distribution(X, coords), lambda: booster.predict(X))
    show("100,000 distributions / LightGBM's prediction", times)

    forecast = ZOCTN(np.linspace(0, 1, 1_000_000), **TRUE_PARAMETERS)
    y = forecast.sample(1, 0)[0]
    times = ", ".join(f"{seconds_of(score, y, forecast):.2f} s" for score in (log_score, pit, crps))
    show("a million rows: log score, PIT, CRPS", times)


def defaults():
    """Time fits with the default settings, which include early stopping, on a large, a medium and a small book."""
    warm_up()
    train, _ = train_and_test()
    times = compare_times(
        lambda: ZOCTNGPBoost().fit(train.X, train.y, train.coords), lambda: fit_lightgbm(train.X, train.y)
    )
    show("paper size, default settings / LightGBM with 300 trees", times)

    book = simulate_book(20_000)
    X = numeric_features(book)
    y = book["lgd"]
    params = {"num_leaves": 16, "verbosity": -1}
    times = compare_times(
        lambda: ZOCTNGPBoost().fit(X, y, book[COORDS]),
        lambda: lightgbm.train(params, lightgbm.Dataset(X, y), num_boost_round=150),
        repeats=9,
    )
    show("20,000 loans, default / LightGBM with 150 trees of 16 leaves", times)

    small_book = simulate_book(3000)
    fit_arguments = numeric_features(small_book), small_book["lgd"], small_book[PLACE]
    times = compare_times(
        lambda: ZOCTNGPBoost().fit(*fit_arguments), lambda: ZOCTNGPBoost(engine="custom").fit(*fit_arguments)
    )
    show("3,000 loans, a spatial GP: auto / custom", times)


def _book_with_a_strong_field():
    """Return a `Sample` of the paper's size with twice the usual field, and without the series that all loans share."""
    train, _ = train_and_test(field=0.28)
    is_local = train.X.groupby(train.coords["default_year"]).var().mean() > 0.5 * train.X.var()
    return train._replace(X=train.X.loc[:, is_local])


def strong_field():
    """Time fits on a second kind of book, where the GP has more to do, and LightGBM less."""
    warm_up()
    train = _book_with_a_strong_field()
    peer = partial(fit_lightgbm, train.X, train.y)
    show(f"{train.X.shape[1]} features, 300 trees / LightGBM", compare_times(lambda: fit_boosted(train), peer))
    by_default = partial(ZOCTNGPBoost().fit, train.X, train.y, train.coords)
    show("default settings / LightGBM with 300 trees", compare_times(by_default, peer))


def _fit_ngboost(train, test):
    """Return the seconds of NGBoost's fit, and its normal forecasts of the test loans, censored to [0, 1]."""
    from ngboost import NGBRegressor

    means = train.X.mean()
    model = NGBRegressor(n_estimators=300, learning_rate=0.1, minibatch_frac=0.05, verbose=False, random_state=0)
    seconds = seconds_of(model.fit, train.X.fillna(means), train.y)
    normal = model.pred_dist(test.X.fillna(means))
    return seconds, ZOCTN(normal.loc, normal.scale, 0, 1)


def _show_accuracy(book_name, has_cycle):
    """Print the test year's MSE and CRPS for the true model, ours and the peers, on one simulated book."""
    train, test = train_and_test() if has_cycle else train_and_test(cycle=0)
    truth = ZOCTN(test.true_mu, **TRUE_PARAMETERS)
    true_mse = np.mean((truth.mean() - test.y) ** 2)

    def show_scores(model_name, mean, mean_crps=np.nan, remark=""):
        mse = np.mean((mean - test.y) ** 2)
        figures = f"MSE {mse:.4f} ({mse / true_mse:.3f} of the truth's), CRPS {mean_crps:.4f}"
        show(f"{book_name}: {model_name}", figures + remark)

    def show_forecast(model_name, forecast, remark=""):
        show_scores(model_name, forecast.mean(), crps(test.y, forecast).mean(), remark)

    show_forecast("the true latent mean", truth)
    if has_cycle:
        # Even with the cycle's past and its law known, its next innovation cannot be foreseen.
        cycle = simulate_book(PAPER_LOANS).groupby("default_year")["true_cycle"].first()
        foreseeable = truth.shifted(_CYCLE_PERSISTENCE * cycle[TEST_YEAR - 1] - cycle[TEST_YEAR])
        show_forecast("the same, less the cycle's new step", foreseeable)
    for label, options in (("300 trees", {}), ("default", {"n_estimators": None})):
        forecast = fit_boosted(train, **options).predict_distribution(test.X, test.coords)
        covered = np.mean(np.abs(pit(test.y, forecast) - 0.5) < 0.45)
        show_forecast(f"ours, {label}", forecast, f", 90% intervals cover {covered:.1%}")
    show_scores("LightGBM, 300 trees", fit_lightgbm(train.X, train.y).predict(test.X))
    if not has_cycle:
        seconds, forecast = _fit_ngboost(train, test)
        show_forecast("NGBoost, 300 trees on 5% samples, clipped", forecast, f", fit {seconds:.0f} s")


def accuracy():
    """Score next year's forecasts, on a book with a cycle that no feature reveals and on one without."""
    _show_accuracy("a national cycle", has_cycle=True)
    _show_accuracy("no cycle", has_cycle=False)


def _time_enlarged_fit(copies, places_per_site, with_lightgbm=False):
    """Fit an enlarged training set. Return the seconds, the GP's number of cells, and LightGBM's seconds or None.

    The paper-size loans are repeated `copies` times with new losses, and each site is split into `places_per_site`
    nearby places. If that is None, the first 200,000 loans each get a place of their own.
    """
    rng = np.random.default_rng(0)
    X, _, coords, true_mu = train_and_test()[0]
    train_and_test.cache_clear()  # The tables are freed as they are replaced, so that they do not count as memory.
    rows = np.tile(np.arange(len(X)), copies)
    if places_per_site is None:
        rows = rows[:_LOANS_AT_DISTINCT_PLACES]
    X = X.to_numpy()[rows]
    coords = coords.to_numpy()[rows]
    y = ZOCTN(true_mu.to_numpy()[rows], **TRUE_PARAMETERS).sample(1, 0)[0]
    if places_per_site is None:
        coords[:, 1:] += rng.normal(0, _PLACE_JITTER_SD, (len(rows), 2))
    elif places_per_site > 1:
        moves = rng.normal(0, _PLACE_JITTER_SD, (places_per_site, 2))
        coords[:, 1:] += moves[rng.integers(places_per_site, size=len(rows))]

    warm_up()
    seconds, model = timed(ZOCTNGPBoost(**FIXED_TREES).fit, X, y, coords)
    lightgbm_seconds = seconds_of(fit_lightgbm, X, y) if with_lightgbm else None
    return seconds, len(model.fitted_.fit.posterior.cells), lightgbm_seconds


def scaling():
    """Print how a fit's time and memory grow with the loans and with the places."""
    (base_seconds, base_cells, _), base_gb = in_fresh_process(_time_enlarged_fit, 1, 1)
    show("peak memory at paper size, with the simulation of the book", f"{base_gb:.2f} GB")
    for name, copies, places_per_site in (("ten times the loans", 10, 1), ("each place split into 22", 1, 22)):
        (seconds, n_cells, _), gb = in_fresh_process(_time_enlarged_fit, copies, places_per_site)
        show(
            f"{name} ({n_cells / base_cells:.1f} times the cells, after merging)",
            f"time x{seconds / base_seconds:.1f}, memory x{gb / base_gb:.1f}",
        )
    at_distinct_places = partial(_time_enlarged_fit, copies=1, places_per_site=None, with_lightgbm=True)
    (seconds, _, lightgbm_seconds), gb = in_fresh_process(at_distinct_places)
    ratio = seconds / lightgbm_seconds
    show("200,000 loans, each at its own place", f"{gb:.2f} GB, {seconds:.0f} s = {ratio:.1f} x LightGBM")


def _time_gpboost_rounds(initial_values, n_rounds, queue):
    """Boost with GPBoost's own interface, and put each round's seconds on the queue as soon as it ends."""
    import gpboost

    train, _ = train_and_test()
    gp_model = gpboost.GPModel(
        "zoctn",
        gp_coords=train.coords.to_numpy(),
        cov_function="matern_space_time",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=20,
        matrix_inversion_method="cholesky",
    )
    gp_model.set_optim_params(initial_values)
    sigma = initial_values["init_aux_pars"][0]
    params = {"learning_rate": 0.1 * sigma**2, "num_leaves": 32, "min_data_in_leaf": 100, "verbose": -1}
    booster = gpboost.Booster(params, gpboost.Dataset(train.X.to_numpy(), train.y.to_numpy()), gp_model=gp_model)
    for _ in range(n_rounds):
        queue.put(seconds_of(booster.update))


def direct(max_seconds=480, n_rounds=3):
    """Time the first rounds of GPBoost called directly, and extrapolate them to 300.

    It is helped by Cholesky factors and by our starting values, and is stopped after `max_seconds`.
    """
    warm_up()
    train, _ = train_and_test()
    our_seconds = seconds_of(fit_boosted, train)
    treeless = fit_boosted(train, n_estimators=0)
    initial_values = {
        "init_aux_pars": np.array(list(treeless.likelihood_params_.values())),
        "init_cov_pars": np.array([treeless.gp_params_[name] for name in ("variance", "time_range", "space_range")]),
    }

    context = multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    process = context.Process(target=_time_gpboost_rounds, args=(initial_values, n_rounds, queue))
    deadline = time.time() + max_seconds
    process.start()
    process.join(deadline - time.time())
    process.kill()

    round_seconds = []
    while not queue.empty():
        round_seconds.append(queue.get())
    listed = ", ".join(f"{seconds:.0f} s" for seconds in round_seconds)
    show("GPBoost's first rounds", listed or f"none in {max_seconds} s")
    if len(round_seconds) > 1:
        total = round_seconds[0] + 299 * np.mean(round_seconds[1:])
        ratio = total / our_seconds
        show("GPBoost's 300 rounds, EXTRAPOLATED / ours", f"{total:,.0f} s / {our_seconds:.1f} s = {ratio:,.0f}")


if __name__ == "__main__":
    run_parts(speed, defaults, strong_field, accuracy, scaling, direct)
