"""The blend and the paper's model beside their peers, on real books and the same splits."""

import warnings

import books
import numpy as np
import pandas as pd
import peers
from common import PAPER_LOANS, WHERE, apart, on_all_cores, run, show, timed, warm_up

from zoctn_gpb import LGDBlend, ZOCTNGPBoost, scores
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.evaluation.validation import interval_coverage

PEERS = {
    "past": peers.past_distribution,
    "three stages": peers.three_stages,
    "quantile forest": peers.quantile_forest,
    "NGBoost": peers.ngboost,
}
OURS = {"paper": ZOCTNGPBoost, "blend": LGDBlend}


def of_peers(make, split):
    """Peers get time and place as features."""
    warnings.simplefilter("ignore")
    book = make()
    (past, new), y = book.splits()[split], book.frame["lgd"].to_numpy()
    X = pd.get_dummies(book.frame[book.features + ["year"] * bool(book.test_years)]).to_numpy(float)
    row = {name: peers.crps(y[new], peer(X[past], y[past], X[new])).mean() for name, peer in PEERS.items()}
    return row | {"mse LightGBM": np.mean((peers.squared_error(X[past], y[past], X[new]) - y[new]) ** 2)}


def of_ours(make, split):
    warnings.simplefilter("ignore")
    book, row = make(), {}
    past, new = (book.frame[rows] for rows in book.splits()[split])

    def where(loans):
        if book.places:
            return {"coords": loans[["year", *book.places]]}
        return {"time": loans["year"]} if book.test_years else {}

    for name, kind in OURS.items():
        model = kind(n_jobs=1, **({"engine": "custom"} if name == "paper" else {}))
        forecast = model.fit(past[book.features], past["lgd"], **where(past)).predict_distribution(
            new[book.features], **where(new)
        )
        row[name], row[f"mse {name}"] = (
            scores.crps(new["lgd"], forecast).mean(),
            np.mean((forecast.mean() - new["lgd"]) ** 2),
        )
        row[f"90% {name}"] = interval_coverage(new["lgd"], forecast, [0.9])["coverage"].iloc[0]
    return row


def by_book(measure, makers=books.ALL):
    jobs = [(make, k, int(new.sum())) for make in makers for k, (_, new) in enumerate(make().splits())]
    rows = pd.DataFrame(on_all_cores(measure, [job[:2] for job in jobs]), [job[0].__name__ for job in jobs])
    loans = pd.Series([job[2] for job in jobs], rows.index)
    return (
        rows.mul(loans, axis=0).groupby(level=0, sort=False).sum().div(loans.groupby(level=0, sort=False).sum(), axis=0)
    )


def compare(table):
    for name in OURS:
        table[f"{name} / best peer"] = table[name] / table[list(PEERS)].min(axis=1)
        table[f"mse {name} / LightGBM"] = table[f"mse {name}"] / table["mse LightGBM"]
    print(table.T.round(4).to_string())
    for name in table.filter(like=" / "):
        show(name, f"worst {table[name].max():.3f}, geometric mean {np.exp(np.log(table[name]).mean()):.3f}")


def accuracy():
    compare(by_book(of_peers).join(by_book(of_ours)))


def _where_true(n, seed):
    warnings.simplefilter("ignore")
    book = simulate_book(n, first_year=2004, last_year=2012, cycle=0, random_state=seed)
    past, new = book[book["default_year"] < 2012], book[book["default_year"] == 2012]
    models = LGDBlend(n_jobs=1), ZOCTNGPBoost(n_jobs=1, engine="custom")
    forecasts = (
        own.fit(past[FEATURES], past["lgd"], past[WHERE]).predict_distribution(new[FEATURES], new[WHERE])
        for own in models
    )
    return np.divide(*(scores.crps(new["lgd"], own).mean() for own in forecasts))


def true_model():
    for n in (5000, 20_000):
        ratios = on_all_cores(_where_true, [(n, seed) for seed in range(4)])
        show(
            f"{n:,} simulated loans: the blend's CRPS / the paper's model's",
            f"{np.mean(ratios):.3f}, at worst {max(ratios):.3f}",
        )


def _seconds(kind, n):
    warm_up()
    book = simulate_book(n)
    return timed(kind().fit, book[FEATURES], book["lgd"], book[WHERE])[0]


def speed():
    for n in (5000, PAPER_LOANS // 10, PAPER_LOANS):
        (blend, peak), (paper, _) = (apart(_seconds, kind, n) for kind in (LGDBlend, ZOCTNGPBoost))
        show(
            f"{n:,} loans: the blend / the paper's model",
            f"{blend:.1f} s / {paper:.1f} s = {blend / paper:.1f}; {peak:.2f} GB",
        )


if __name__ == "__main__":
    run(accuracy, true_model, speed)
