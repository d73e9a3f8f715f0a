"""The custom engine's speed, memory and accuracy. Its parts: speed defaults accuracy scaling direct."""

import os
import tempfile
import time
from functools import cache

import lightgbm
import numpy as np
from common import PAPER_LOANS, TREES, WHERE, apart, in_turns, numeric, run, show, timed, warm_up

from zoctn_gpb import ZOCTN, ZOCTNGPBoost
from zoctn_gpb.data import simulate_book
from zoctn_gpb.data.simulated import TRUE_PARAMETERS
from zoctn_gpb.scores import crps, log_score, pit

TEST_YEAR = 2014  # the years before it hold about 316,000 loans in 11,700 cells


@cache
def split(**options):
    book = simulate_book(PAPER_LOANS, **options)
    parts = book["default_year"] < TEST_YEAR, book["default_year"] == TEST_YEAR
    return [(numeric(book)[rows], book["lgd"][rows], book[WHERE][rows], book["true_mu"][rows]) for rows in parts]


def plain(X, y, *_):
    params = {"num_leaves": 32, "min_data_in_leaf": 100, "verbosity": -1}
    return lightgbm.train(params, lightgbm.Dataset(X, y), 300)


def ours(X, y, coords, *_, **options):
    return ZOCTNGPBoost(**TREES | options).fit(X, y, coords)


def _compilation():
    return timed(warm_up)[0] - timed(warm_up)[0]


def speed():
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        show("compilation and late imports, once for each installation", f"{apart(_compilation)[0]:.1f} s")
        del os.environ["NUMBA_CACHE_DIR"]
    warm_up()
    train = split()[0]
    booster, model = plain(*train), ours(*train)
    show("loans, features, cells", f"{len(train[0]):,}, {train[0].shape[1]}, {len(train[2].drop_duplicates()):,}")
    show("spatio-temporal fit / LightGBM", in_turns(lambda: ours(*train), lambda: plain(*train), 7))
    both = in_turns(lambda: ours(*train, scale="covariates", interior="spline"), lambda: ours(*train), 3)
    show("with a varying sigma and a spline / without", both)
    X, coords = train[0][-100_000:], train[2][-100_000:].assign(default_year=TEST_YEAR)
    prediction = in_turns(lambda: model.predict_distribution(X, coords), lambda: booster.predict(X))
    show("100,000 distributions / LightGBM's prediction", prediction)
    million = ZOCTN(np.linspace(0, 1, 1_000_000), **TRUE_PARAMETERS)
    y = million.sample(1, 0)[0]
    show(
        "a million rows: log score, PIT, CRPS",
        ", ".join(f"{timed(s, y, million)[0]:.2f} s" for s in (log_score, pit, crps)),
    )


def defaults():
    """The default settings, at the sizes that people have."""
    warm_up()
    train = split()[0]
    large = in_turns(lambda: ZOCTNGPBoost().fit(*train[:3]), lambda: plain(*train))
    show("paper size, default settings / LightGBM with 300 trees", large)
    book = simulate_book(20_000)
    X, y, small = numeric(book), book["lgd"], {"num_leaves": 16, "verbosity": -1}
    usual = in_turns(
        lambda: ZOCTNGPBoost().fit(X, y, book[WHERE]), lambda: lightgbm.train(small, lightgbm.Dataset(X, y), 150), 9
    )
    show("20,000 loans, default / LightGBM with 150 trees of 16 leaves", usual)
    book = simulate_book(3000)
    job = numeric(book), book["lgd"], book[WHERE[1:]]
    engines = in_turns(lambda: ZOCTNGPBoost().fit(*job), lambda: ZOCTNGPBoost(engine="custom").fit(*job))
    show("3,000 loans, a spatial GP: auto / custom", engines)


def accuracy():
    from ngboost import NGBRegressor

    for name, options in (("a national cycle", {}), ("no cycle", {"cycle": 0})):
        train, (X, y, coords, mu) = split(**options)
        truth = ZOCTN(mu, **TRUE_PARAMETERS)
        best = np.mean((truth.mean() - y) ** 2)

        def report(model, mean, score=np.nan, more="", name=name, y=y, best=best):
            mse = np.mean((mean - y) ** 2)
            show(f"{name}: {model}", f"MSE {mse:.4f} ({mse / best:.3f} of the truth's), CRPS {score:.4f}{more}")

        report("the true latent mean", truth.mean(), crps(y, truth).mean())
        if not options:  # even knowing the cycle's past and its law, its next step cannot be foreseen
            cycle = simulate_book(PAPER_LOANS).groupby("default_year")["true_cycle"].first()
            knowable = truth.shifted(0.7 * cycle[TEST_YEAR - 1] - cycle[TEST_YEAR])
            report("the same, less the cycle's new step", knowable.mean(), crps(y, knowable).mean())
        for label, settings in (("300 trees", {}), ("default", {"n_estimators": None})):
            forecast = ours(*train, **settings).predict_distribution(X, coords)
            covered = np.mean(np.abs(pit(y, forecast) - 0.5) < 0.45)
            report(f"ours, {label}", forecast.mean(), crps(y, forecast).mean(), f", 90% intervals cover {covered:.1%}")
        report("LightGBM, 300 trees", plain(*train).predict(X))
        if options:
            fill = train[0].mean()
            peer = NGBRegressor(n_estimators=300, learning_rate=0.1, minibatch_frac=0.05, verbose=False, random_state=0)
            seconds = timed(peer.fit, train[0].fillna(fill), train[1])[0]
            normal = peer.pred_dist(X.fillna(fill))
            clipped = ZOCTN(normal.loc, normal.scale, 0, 1)
            report(
                "NGBoost, 300 trees on 5% samples, clipped",
                clipped.mean(),
                crps(y, clipped).mean(),
                f", fit {seconds:.0f} s",
            )


def _fit_at_size(copies, places, with_peer=False):
    """The paper-size training set, repeated, and with each place split into several nearby (0: one for each loan)."""
    rng, (X, _, coords, mu) = np.random.default_rng(0), split()[0]
    split.cache_clear()
    rows = np.tile(np.arange(len(X)), copies)[: None if places else 200_000]
    X = X.to_numpy()[rows]
    coords = coords.to_numpy()[rows]
    y = ZOCTN(mu.to_numpy()[rows], **TRUE_PARAMETERS).sample(1, 0)[0]
    if places != 1:
        moves = rng.normal(0, 0.3, (places or len(rows), 2))
        coords[:, 1:] += moves[rng.integers(places, size=len(rows))] if places else moves
    warm_up()
    seconds, model = timed(ours, X, y, coords)
    return seconds, len(model.fitted_.fit.posterior.cells), timed(plain, X, y)[0] if with_peer else None


def scaling():
    (base, cells, _), memory = apart(_fit_at_size, 1, 1)
    show("peak memory at paper size, with the simulation of the book", f"{memory:.2f} GB")
    for name, size in (("ten times the loans", (10, 1)), ("each place split into 22", (1, 22))):
        (seconds, own, _), peak = apart(_fit_at_size, *size)
        show(
            f"{name} ({own / cells:.1f} times the cells, after merging)",
            f"time x{seconds / base:.1f}, memory x{peak / memory:.1f}",
        )
    (seconds, _, peer), peak = apart(_fit_at_size, 1, 0, True)
    show("200,000 loans, each at its own place", f"{peak:.2f} GB, {seconds:.0f} s = {seconds / peer:.1f} x LightGBM")


def _gpboost_rounds(start, limit, ticks):
    import gpboost

    X, y, coords, _ = split()[0]
    options = {"gp_approx": "vecchia", "num_neighbors": 20, "matrix_inversion_method": "cholesky"}
    model = gpboost.GPModel(
        "zoctn", gp_coords=coords.to_numpy(), cov_function="matern_space_time", cov_fct_shape=1.5, **options
    )
    model.set_optim_params(start)
    params = {
        "learning_rate": 0.1 * start["init_aux_pars"][0] ** 2,
        "num_leaves": 32,
        "min_data_in_leaf": 100,
        "verbose": -1,
    }
    booster = gpboost.Booster(params, gpboost.Dataset(X.to_numpy(), y.to_numpy()), gp_model=model)
    for _ in range(limit):
        ticks.put(timed(booster.update)[0])


def direct(seconds=480, rounds=3):
    """GPBoost as one would call it, though helped by Cholesky and our starting values. Stopped after `seconds`."""
    import multiprocessing

    warm_up()
    train, context = split()[0], multiprocessing.get_context("spawn")
    own, first = timed(ours, *train)[0], ours(*train, n_estimators=0)
    start = {
        "init_aux_pars": np.array(list(first.likelihood_params_.values())),
        "init_cov_pars": np.array([first.gp_params_[name] for name in ("variance", "time_range", "space_range")]),
    }
    ticks = context.SimpleQueue()
    process = context.Process(target=_gpboost_rounds, args=(start, rounds, ticks))
    times = []
    end = time.time() + seconds
    process.start()
    process.join(end - time.time())
    process.kill()
    while not ticks.empty():
        times.append(ticks.get())
    show("GPBoost's first rounds", ", ".join(f"{t:.0f} s" for t in times) or f"none in {seconds} s")
    if len(times) > 1:
        total = times[0] + 299 * np.mean(times[1:])
        show("GPBoost's 300 rounds, EXTRAPOLATED / ours", f"{total:,.0f} s / {own:.1f} s = {total / own:,.0f}")


if __name__ == "__main__":
    run(speed, defaults, accuracy, scaling, direct)
