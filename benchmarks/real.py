"""Our three models beside their peers, on real books and the same splits.

python benchmarks/real.py [accuracy other_shares true_model fit_time forecast_time speed]
"""

import warnings
from functools import partial

import books
import lightgbm
import numpy as np
import pandas as pd
import peers
from common import (
    COORDS,
    PAPER_LOANS,
    PLACE,
    compare_times,
    in_fresh_process,
    numeric_features,
    on_all_cores,
    run_parts,
    seconds_of,
    show,
    timed,
    warm_up,
)

from zoctn_gpb import LGDBlend, LGDScorecard, ZOCTNGPBoost, scores
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.evaluation.validation import interval_coverage

PEERS = {
    "past": peers.climatology,
    "three stages": peers.three_stages,
    "quantile forest": peers.quantile_forest,
    "extra trees": peers.extra_trees,
    "NGBoost": peers.ngboost,
}
PEERS_OF_THE_MEAN = {"LightGBM": peers.squared_error, "CatBoost": peers.catboost}
# Each has its class and its options.
OUR_MODELS = {"paper": (ZOCTNGPBoost, {"engine": "custom"}), "blend": (LGDBlend, {}), "scorecard": (LGDScorecard, {})}


def _features_for_peers(book):
    """Return all the book's loans as numbers. The peers get time and place as features."""
    columns = [*book.features, *(book.places or []), *(["year"] if book.test_years else [])]
    return pd.get_dummies(book.frame[columns]).to_numpy(float)


def score_peers(load_book, fold):
    """Return on one fold of a book the CRPS of each peer that forecasts a distribution, and the MSE of the others."""
    warnings.simplefilter("ignore")
    book = load_book()
    train, test = book.splits()[fold]
    X = _features_for_peers(book)
    y = book.frame["lgd"].to_numpy()
    figures = {}
    for name, peer in (PEERS | PEERS_OF_THE_MEAN).items():
        figures[f"seconds {name}"], forecast = timed(peer, X[train], y[train], X[test])
        if name in PEERS:
            figures[name] = peers.crps(y[test], forecast).mean()
        else:
            figures[f"mse {name}"] = np.mean((forecast - y[test]) ** 2)
    return figures


def _time_and_place(book, loans):
    """Return the keyword arguments that give a model these loans' time and place, as far as the book has them."""
    if book.places:
        return {"coords": loans[["year", *book.places]]}
    return {"time": loans["year"]} if book.test_years else {}


def score_our_models(load_book, fold):
    """Return the CRPS, the MSE and the coverage of 90% intervals of each of our models, on one fold of a book."""
    warnings.simplefilter("ignore")
    book = load_book()
    train, test = (book.frame[rows] for rows in book.splits()[fold])
    figures = {}
    for name, (estimator_class, options) in OUR_MODELS.items():
        model = estimator_class(n_jobs=1, **options)
        fit_seconds = seconds_of(model.fit, train[book.features], train["lgd"], **_time_and_place(book, train))
        seconds, forecast = timed(model.predict_distribution, test[book.features], **_time_and_place(book, test))
        figures[f"seconds {name}"] = fit_seconds + seconds
        figures[f"fit seconds {name}"] = fit_seconds
        if hasattr(model, "table"):
            figures[f"rows {name}"] = len(model.table())
        figures[name] = scores.crps(test["lgd"], forecast).mean()
        figures[f"mse {name}"] = np.mean((forecast.mean() - test["lgd"]) ** 2)
        figures[f"90% {name}"] = interval_coverage(test["lgd"], forecast, [0.9])["coverage"].iloc[0]
    return figures


def score_all(load_book, fold):
    """Return all methods' figures on one fold. They run in turns on one thread, so that their times compare."""
    warm_up()
    LGDBlend(n_jobs=1).fit(*_simulated_history(500))
    return score_peers(load_book, fold) | score_our_models(load_book, fold)


def average_by_book(score_fold, loaders):
    """Return a row for each book: the figures of `score_fold`, averaged over its folds by their numbers of loans."""
    jobs = []
    fold_sizes = []
    for load_book in loaders:
        for fold, (_, test) in enumerate(load_book().splits()):
            jobs.append((load_book, fold))
            fold_sizes.append(int(test.sum()))
    book_names = [load_book.__name__ for load_book, _ in jobs]
    figures = pd.DataFrame(on_all_cores(score_fold, jobs), index=book_names)
    n_loans = pd.Series(fold_sizes, index=book_names)
    totals = figures.mul(n_loans, axis=0).groupby(level=0, sort=False).sum()
    return totals.div(n_loans.groupby(level=0, sort=False).sum(), axis=0)


def _print_scores(loaders):
    """Print every method's scores on these books, and ours as ratios to the peers'."""
    table = average_by_book(score_all, loaders)
    table["fit of the scorecard / the paper's model"] = table["fit seconds scorecard"] / table["fit seconds paper"]
    better_peer = table[["quantile forest", "three stages"]].min(axis=1)
    for name in OUR_MODELS:
        table[f"{name} / quantile forest or three stages"] = table[name] / better_peer
        table[f"{name} / extra trees"] = table[name] / table["extra trees"]
        table[f"mse {name} / CatBoost"] = table[f"mse {name}"] / table["mse CatBoost"]
    print(table.T.round(4).to_string())
    for name, ratios in table.filter(like=" / ").items():
        show(name, f"worst {ratios.max():.3f}, geometric mean {np.exp(np.log(ratios).mean()):.3f}")


def accuracy():
    """Print the scores on the nine real books of losses."""
    _print_scores(books.LOSSES)


def other_shares():
    """Print the scores on four real data sets of other shares."""
    _print_scores(books.OTHER_SHARES)


def _crps_ratio_on_simulated_book(n_loans, seed):
    """Return the blend's CRPS over that of the paper's model, in the last year of a simulated book without a cycle."""
    warnings.simplefilter("ignore")
    book = simulate_book(n_loans, first_year=2004, last_year=2012, cycle=0, random_state=seed)
    train = book[book["default_year"] < 2012]
    test = book[book["default_year"] == 2012]

    def mean_crps(model):
        model.fit(train[FEATURES], train["lgd"], train[COORDS])
        return scores.crps(test["lgd"], model.predict_distribution(test[FEATURES], test[COORDS])).mean()

    return mean_crps(LGDBlend(n_jobs=1)) / mean_crps(ZOCTNGPBoost(n_jobs=1, engine="custom"))


def true_model():
    """Print what the blend loses on books for which the paper's model is the true one."""
    for n_loans, n_books in ((5000, 12), (20_000, 4)):  # One small book's ratio has a standard deviation of 0.01.
        ratios = on_all_cores(_crps_ratio_on_simulated_book, [(n_loans, seed) for seed in range(n_books)])
        show(
            f"{n_loans:,} simulated loans: the blend's CRPS / the paper's model's",
            f"{np.mean(ratios):.3f}, at worst {max(ratios):.3f}",
        )


def fit_time():
    """Time the blend against the quantile forest on one thread, in turns, on all folds of three books with places."""
    LGDBlend().fit(*_simulated_history(2000))
    ratios = []
    for load_book in (books.rmbs, books.fdic, books.sba7a):
        book = load_book()
        X, _ = peers.impute_medians(_features_for_peers(book), np.zeros(1))
        blend_seconds = 0.0
        forest_seconds = 0.0
        for rows, _ in book.splits():
            train = book.frame[rows]
            blend = LGDBlend(n_jobs=1)
            blend_seconds += seconds_of(blend.fit, train[book.features], train["lgd"], **_time_and_place(book, train))
            forest_seconds += seconds_of(peers.new_quantile_forest().fit, X[rows], train["lgd"])
        ratios.append(blend_seconds / forest_seconds)
        show(
            f"{load_book.__name__}: the blend / the quantile forest", f"{blend_seconds:.1f} s / {forest_seconds:.1f} s"
        )
    show("geometric mean", f"{np.exp(np.mean(np.log(ratios))):.1f}")


def _simulated_history(n_loans):
    """Return the features, losses and coordinates of a simulated book."""
    book = simulate_book(n_loans)
    return book[FEATURES], book["lgd"], book[COORDS]


def _at_own_places(book, rng):
    """Return the loans, each moved a little from its postcode's centre."""
    return book.assign(**{name: book[name] + rng.normal(0, 0.2, len(book)) for name in PLACE})


def forecast_time():
    """Time 20,000 forecasts of a blend against those of 300 LightGBM trees, with all trained on 20,000 loans."""
    rng = np.random.default_rng(0)
    book = simulate_book(20_000, realistic_workouts=True)
    new = simulate_book(20_000, random_state=1).assign(default_year=book["default_year"].max() + 1)
    trees = lightgbm.LGBMRegressor(n_estimators=300, verbose=-1).fit(numeric_features(book), book["lgd"])

    def by_trees():
        return trees.predict(numeric_features(new))

    months = (book["resolved_date"] - book["default_date"]).dt.days / 30.4
    blends = {
        "at the postcodes of training": LGDBlend().fit(book[FEATURES], book["lgd"], book[COORDS]),
        "with workouts": LGDBlend().fit(book[FEATURES], book["lgd"], book[COORDS], workout=months),
    }
    for label, blend in blends.items():
        show(label, compare_times(partial(blend.predict, new[FEATURES], new[COORDS]), by_trees))

    # Each call has new places, so that the GP's cache does not serve it.
    blend = LGDBlend().fit(book[FEATURES], book["lgd"], _at_own_places(book, rng)[COORDS])
    times = compare_times(lambda: blend.predict(new[FEATURES], _at_own_places(new[COORDS], rng)), by_trees)
    show("each at its own place", times)


def _time_default_fit(estimator_class, n_loans):
    """Return the seconds of a fit with default settings on a simulated book."""
    warm_up()
    return seconds_of(estimator_class().fit, *_simulated_history(n_loans))


def speed():
    """Time the blend against the paper's model, and print the blend's peak memory."""
    for n_loans in (5000, PAPER_LOANS // 10, PAPER_LOANS):
        blend_seconds, blend_gb = in_fresh_process(_time_default_fit, LGDBlend, n_loans)
        paper_seconds, _ = in_fresh_process(_time_default_fit, ZOCTNGPBoost, n_loans)
        show(
            f"{n_loans:,} loans: the blend / the paper's model",
            f"{blend_seconds:.1f} s / {paper_seconds:.1f} s = {blend_seconds / paper_seconds:.1f}; {blend_gb:.2f} GB",
        )


if __name__ == "__main__":
    run_parts(accuracy, other_shares, true_model, fit_time, forecast_time, speed)
