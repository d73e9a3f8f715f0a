"""The blend and the paper's model beside their peers, on real books and the same splits.

python benchmarks/real.py [accuracy true_model speed]
"""

import warnings

import books
import numpy as np
import pandas as pd
import peers
from common import COORDS, PAPER_LOANS, in_fresh_process, on_all_cores, run_parts, seconds_of, show, warm_up

from zoctn_gpb import LGDBlend, ZOCTNGPBoost, scores
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.evaluation.validation import interval_coverage

PEERS = {
    "past": peers.climatology,
    "three stages": peers.three_stages,
    "quantile forest": peers.quantile_forest,
    "NGBoost": peers.ngboost,
}
OUR_MODELS = {"paper": (ZOCTNGPBoost, {"engine": "custom"}), "blend": (LGDBlend, {})}  # The class and its options.


def score_peers(load_book, fold):
    """Return each peer's CRPS on one fold of a book, and LightGBM's MSE. Peers get time and place as features."""
    warnings.simplefilter("ignore")
    book = load_book()
    train, test = book.splits()[fold]
    columns = [*book.features, "year"] if book.test_years else book.features
    X = pd.get_dummies(book.frame[columns]).to_numpy(float)
    y = book.frame["lgd"].to_numpy()
    figures = {name: peers.crps(y[test], peer(X[train], y[train], X[test])).mean() for name, peer in PEERS.items()}
    figures["mse LightGBM"] = np.mean((peers.squared_error(X[train], y[train], X[test]) - y[test]) ** 2)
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
        model.fit(train[book.features], train["lgd"], **_time_and_place(book, train))
        forecast = model.predict_distribution(test[book.features], **_time_and_place(book, test))
        figures[name] = scores.crps(test["lgd"], forecast).mean()
        figures[f"mse {name}"] = np.mean((forecast.mean() - test["lgd"]) ** 2)
        figures[f"90% {name}"] = interval_coverage(test["lgd"], forecast, [0.9])["coverage"].iloc[0]
    return figures


def average_by_book(score_fold, loaders=books.LOADERS):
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


def accuracy():
    """Print every method's scores on every real book, and ours as ratios to the best peer's."""
    table = average_by_book(score_peers).join(average_by_book(score_our_models))
    for name in OUR_MODELS:
        table[f"{name} / best peer"] = table[name] / table[list(PEERS)].min(axis=1)
        table[f"mse {name} / LightGBM"] = table[f"mse {name}"] / table["mse LightGBM"]
    print(table.T.round(4).to_string())
    for name, ratios in table.filter(like=" / ").items():
        show(name, f"worst {ratios.max():.3f}, geometric mean {np.exp(np.log(ratios).mean()):.3f}")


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
    for n_loans in (5000, 20_000):
        ratios = on_all_cores(_crps_ratio_on_simulated_book, [(n_loans, seed) for seed in range(4)])
        show(
            f"{n_loans:,} simulated loans: the blend's CRPS / the paper's model's",
            f"{np.mean(ratios):.3f}, at worst {max(ratios):.3f}",
        )


def _time_default_fit(estimator_class, n_loans):
    """Return the seconds of a fit with default settings on a simulated book."""
    warm_up()
    book = simulate_book(n_loans)
    return seconds_of(estimator_class().fit, book[FEATURES], book["lgd"], book[COORDS])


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
    run_parts(accuracy, true_model, speed)
