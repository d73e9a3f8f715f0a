"""Open workouts. A complete history is cut at a past date, and set against a model that is fitted with hindsight."""

import warnings

import books
import numpy as np
import pandas as pd
from common import WHERE, on_all_cores, run, show, timed, warm_up
from scipy import special

from zoctn_gpb import ZOCTN, make_model, scores
from zoctn_gpb.data import FEATURES, simulate_book

YEARS, SEEDS = 8, 4
CYCLES = {"simulate_book": 0.0, "simulate_book, cycle": 0.06}
MODELS = {
    "boost_spatiotemporal": ("boost_spatiotemporal", {}),
    "the same, period effect": ("boost_spatiotemporal", {"period_effect": True}),
    "boost": ("boost", {}),
    "linear_spatiotemporal": ("linear_spatiotemporal", {}),
    "linear": ("linear", {}),
    "linear, period effect": ("linear", {"period_effect": True}),
}


def _linked(link, seed, n=12_000):
    """Features, losses, years with their fractions, and months, under one link between length and loss."""
    rng = np.random.default_rng(seed)
    X, when = pd.DataFrame(rng.standard_normal((n, 3)), columns=["u", "v", "w"]), rng.uniform(0, YEARS + 1, n)
    place = rng.uniform(0, 20, (40, 2))[rng.integers(40, size=n)]
    mu = 0.4 + 0.1 * X["u"] + 0.06 * np.tanh(2 * X["v"]) + 0.08 * np.sin(place[:, 0] / 3)
    months, cured = 18 * np.exp(0.2 * X["w"] + 0.6 * rng.standard_normal(n)), np.zeros(n, bool)
    if link in ("rising", "slower in a crisis"):
        cured = rng.random(n) < special.ndtr(-0.7 - 0.4 * X["u"])
        crisis = 0.4 * (when > YEARS - 4) * (link != "rising")
        months = 26 * np.exp(0.15 * X["w"] + crisis + 0.35 * rng.standard_normal(n))
        mu, months = mu + 0.25 * np.log(months / 26), np.where(cured, rng.lognormal(np.log(4), 0.5, n), months)
    if link == "not monotone":
        mu = mu + np.interp(months, [3, 18, 30], [0.2, -0.25, 0.35])
    y = np.where(cured, 0.0, ZOCTN(mu, 0.22, -0.3, 1.2).sample(1, rng)[0])
    return X, y, when, np.asarray(months), place


def _loans(link, seed):
    if link in CYCLES:
        years = {"first_year": 2004, "last_year": 2004 + YEARS}
        book = simulate_book(15_000, **years, cycle=CYCLES[link], realistic_workouts=True, random_state=seed)
        start, end = (12 * book[name].dt.year + book[name].dt.month - 1 for name in ("default_date", "resolved_date"))
        when = (start.to_numpy() + 0.5) / 12 - 2004
        return book[FEATURES], book["lgd"].to_numpy(), when, (end - start).to_numpy(), book[WHERE[1:]].to_numpy()
    if link != "Brazil":
        return _linked(link, seed)
    book, rng = books.brazil(), np.random.default_rng(seed)
    frame = book.frame
    when, place = rng.uniform(0, YEARS + 1, len(frame)), rng.uniform(0, 20, (40, 2))[rng.integers(40, size=len(frame))]
    return frame[book.features], frame["lgd"].to_numpy(), when, frame["workout_months"].to_numpy(), place


def one_book(link, model, seed):
    warnings.simplefilter("ignore")
    X, y, when, months, place = _loans(link, seed)
    coords, age, past = np.column_stack([2000 + np.floor(when), place]), 12 * (YEARS - when), when < YEARS
    still_open, closed = past & (months > age), past & (months <= age)
    name, options = MODELS[model]
    ours, naive, hindsight = (make_model(name, **options, engine="custom", n_jobs=1) for _ in range(3))
    known = np.where(closed, y, np.nan)[past]
    seconds = timed(ours.fit, X[past], known, coords[past], workout=np.minimum(months, age)[past])[0]
    seconds /= timed(naive.fit, X[closed], y[closed], coords[closed])[0]
    hindsight.fit(X[past], y[past], coords[past], workout=months[past])
    new, later = (X[~past], coords[~past]), (X[still_open], coords[still_open])
    crps = [scores.crps(y[~past], own.predict_distribution(*new)).mean() for own in (ours, naive)]
    right = hindsight.predict(*new).mean()
    return {
        "link": link,
        "model": model,
        "open": 100 * still_open.sum() / past.sum(),
        "new - hindsight": 100 * (ours.predict(*new).mean() - right),
        "new - realised": 100 * (ours.predict(*new).mean() - y[~past].mean()),
        "closed only": 100 * (naive.predict(*new).mean() - right),
        "open - realised": 100 * (ours.predict(*later, open_for=age[still_open]).mean() - y[still_open].mean()),
        "closed only ": 100 * (naive.predict(*later).mean() - y[still_open].mean()),
        "crps / closed only": crps[0] / crps[1],
        "time / closed only": seconds,
    }


def bias(links=("none", "rising", "not monotone", "slower in a crisis", *CYCLES, "Brazil")):
    rows = on_all_cores(one_book, [(link, model, seed) for link in links for model in MODELS for seed in range(SEEDS)])
    seeds = pd.DataFrame(rows).groupby(["link", "model"], sort=False)
    print(seeds.mean().assign(**{"sd of new": seeds["new - hindsight"].std()}).round(3).to_string())


def speed():
    warm_up()
    for n in (20_000, 200_000):
        book = simulate_book(n, last_year=2012, realistic_workouts=True)
        ends = book["resolved_date"].clip(upper=pd.Timestamp("2013-01-01"))
        closed = book[book["resolved_date"] < "2013-01-01"]
        model, y = make_model("boost_spatiotemporal", engine="custom"), closed["lgd"].reindex(book.index)
        ours = timed(model.fit, book[FEATURES], y, book[WHERE], workout=ends - book["default_date"])[0]
        naive = timed(model.fit, closed[FEATURES], closed["lgd"], closed[WHERE])[0]
        show(f"{n:,} loans: with open workouts / closed only", f"{ours:.1f} s / {naive:.1f} s = {ours / naive:.2f}")


if __name__ == "__main__":
    run(bias, speed)
