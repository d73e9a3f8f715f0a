"""Open workouts. A complete history is cut off at a past date, and set against a model that is fitted with hindsight.

python benchmarks/workouts.py [bias blend speed]
"""

import warnings
from typing import NamedTuple

import books
import numpy as np
import pandas as pd
from common import COORDS, PLACE, on_all_cores, run_parts, seconds_of, show, warm_up
from scipy import special

from zoctn_gpb import ZOCTN, make_model, scores
from zoctn_gpb.data import FEATURES, simulate_book

HISTORY_YEARS = 8  # The cut-off date. The defaults of one more year are the new loans.
N_SEEDS = 4
# Each link between a workout's length and its loss is tested on its own books: four that are simulated here, two of
# `simulate_book` with these cycles, and one real book.
SIMULATED_LINKS = ("none", "rising", "not monotone", "slower in a crisis")
CYCLE_BY_LINK = {"simulate_book": 0.0, "simulate_book, cycle": 0.06}
LINKS = (*SIMULATED_LINKS, *CYCLE_BY_LINK, "Brazil")
MODELS = {  # By label: the arguments of `make_model`.
    "boost_spatiotemporal": ("boost_spatiotemporal", {}),
    "the same, period effect": ("boost_spatiotemporal", {"period_effect": True}),
    "boost": ("boost", {}),
    "linear_spatiotemporal": ("linear_spatiotemporal", {}),
    "linear": ("linear", {}),
    "linear, period effect": ("linear", {"period_effect": True}),
}
_N_SITES = 40


class History(NamedTuple):
    """Defaulted loans whose workouts have all ended."""

    X: pd.DataFrame
    y: np.ndarray
    default_time: np.ndarray  # In years, with their fractions, since the history began.
    months: np.ndarray  # The workout's full length.
    place: np.ndarray  # Of shape (loans, 2).


def _draw_times_and_places(rng, n_loans):
    """Return uniform default times, and for each loan one of a few random sites."""
    default_time = rng.uniform(0, HISTORY_YEARS + 1, n_loans)
    sites = rng.uniform(0, 20, (_N_SITES, 2))
    return default_time, sites[rng.integers(_N_SITES, size=n_loans)]


def _simulate_history(link, seed, n_loans=12_000):
    """Simulate loans under one of the SIMULATED_LINKS between a workout's length and its loss."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n_loans, 3)), columns=["u", "v", "w"])
    default_time, place = _draw_times_and_places(rng, n_loans)
    mu = 0.4 + 0.1 * X["u"] + 0.06 * np.tanh(2 * X["v"]) + 0.08 * np.sin(place[:, 0] / 3)
    months = 18 * np.exp(0.2 * X["w"] + 0.6 * rng.standard_normal(n_loans))
    is_cure = np.zeros(n_loans, bool)
    if link in ("rising", "slower in a crisis"):
        is_cure = rng.random(n_loans) < special.ndtr(-0.7 - 0.4 * X["u"])
        slowdown = 0.4 * (default_time > HISTORY_YEARS - 4) if link == "slower in a crisis" else 0.0
        months_to_sale = 26 * np.exp(0.15 * X["w"] + slowdown + 0.35 * rng.standard_normal(n_loans))
        months_to_cure = rng.lognormal(np.log(4), 0.5, n_loans)
        mu = mu + 0.25 * np.log(months_to_sale / 26)
        months = np.where(is_cure, months_to_cure, months_to_sale)
    if link == "not monotone":
        mu = mu + np.interp(months, [3, 18, 30], [0.2, -0.25, 0.35])
    y = np.where(is_cure, 0.0, ZOCTN(mu, 0.22, -0.3, 1.2).sample(1, rng)[0])
    return History(X, y, default_time, np.asarray(months), place)


def _month_number(dates):
    """Return the months since the start of year 0."""
    return (12 * dates.dt.year + dates.dt.month - 1).to_numpy()


def _mortgage_history(cycle, seed, first_year=2004):
    """Return the mortgages of `simulate_book`, with realistic workouts. Each defaults in the middle of its month."""
    book = simulate_book(
        15_000,
        first_year=first_year,
        last_year=first_year + HISTORY_YEARS,
        cycle=cycle,
        realistic_workouts=True,
        random_state=seed,
    )
    default_month = _month_number(book["default_date"])
    months = _month_number(book["resolved_date"]) - default_month
    default_time = (default_month + 0.5) / 12 - first_year
    return History(book[FEATURES], book["lgd"].to_numpy(), default_time, months, book[PLACE].to_numpy())


def _brazilian_history(seed):
    """Return real losses and workout lengths. The book has no dates or places, so those are drawn at random."""
    book = books.brazil()
    frame = book.frame
    default_time, place = _draw_times_and_places(np.random.default_rng(seed), len(frame))
    months = frame["workout_months"].to_numpy()
    return History(frame[book.features], frame["lgd"].to_numpy(), default_time, months, place)


def _history(link, seed):
    """Return the history for one of the LINKS."""
    if link in CYCLE_BY_LINK:
        return _mortgage_history(CYCLE_BY_LINK[link], seed)
    if link == "Brazil":
        return _brazilian_history(seed)
    return _simulate_history(link, seed)


def measure_bias(link, model_label, seed):
    """Return one book's errors in the mean forecast, in points of LGD, for new loans and for those still open.

    The same model is fitted three times: with the open workouts as censored at the cut-off date, on the closed loans
    alone, and with hindsight of every workout's end.
    """
    warnings.simplefilter("ignore")
    X, y, default_time, months, place = _history(link, seed)
    coords = np.column_stack([2000 + np.floor(default_time), place])
    age = 12 * (HISTORY_YEARS - default_time)  # In months, at the cut-off date.
    is_past = default_time < HISTORY_YEARS
    is_new = ~is_past
    is_open = is_past & (months > age)
    is_closed = is_past & (months <= age)

    name, options = ("blend", {}) if model_label == "blend" else MODELS[model_label]
    options = options if name == "blend" else options | {"engine": "custom"}
    model, closed_only, hindsight = (make_model(name, **options, n_jobs=1) for _ in range(3))
    known_losses = np.where(is_closed, y, np.nan)
    months_so_far = np.minimum(months, age)
    seconds = seconds_of(model.fit, X[is_past], known_losses[is_past], coords[is_past], workout=months_so_far[is_past])
    closed_only_seconds = seconds_of(closed_only.fit, X[is_closed], y[is_closed], coords[is_closed])
    hindsight.fit(X[is_past], y[is_past], coords[is_past], workout=months[is_past])

    new_loans = X[is_new], coords[is_new]
    crps = scores.crps(y[is_new], model.predict_distribution(*new_loans)).mean()
    closed_only_crps = scores.crps(y[is_new], closed_only.predict_distribution(*new_loans)).mean()
    new_forecast = model.predict(*new_loans).mean()
    hindsight_forecast = hindsight.predict(*new_loans).mean()
    open_loans = X[is_open], coords[is_open]
    open_forecast = model.predict(*open_loans, open_for=age[is_open]).mean()
    open_realised = y[is_open].mean()
    return {
        "link": link,
        "model": model_label,
        "open": 100 * is_open.sum() / is_past.sum(),
        "new - hindsight": 100 * (new_forecast - hindsight_forecast),
        "new - realised": 100 * (new_forecast - y[is_new].mean()),
        "closed only": 100 * (closed_only.predict(*new_loans).mean() - hindsight_forecast),
        "open - realised": 100 * (open_forecast - open_realised),
        # The trailing space keeps this heading apart from the same one for new loans.
        "closed only ": 100 * (closed_only.predict(*open_loans).mean() - open_realised),
        "crps / closed only": crps / closed_only_crps,
        "time / closed only": seconds / closed_only_seconds,
    }


def bias(links=LINKS, model_labels=tuple(MODELS)):
    """Print the figures of `measure_bias` for each link and model, averaged over the seeds."""
    jobs = [(link, label, seed) for link in links for label in model_labels for seed in range(N_SEEDS)]
    grouped = pd.DataFrame(on_all_cores(measure_bias, jobs)).groupby(["link", "model"], sort=False)
    table = grouped.mean()
    table["sd of new"] = grouped["new - hindsight"].std()
    print(table.round(3).to_string())


def blend():
    """Print the same for the blend."""
    bias(model_labels=["blend"])


def speed():
    """Time a fit with open workouts against one on the closed loans alone."""
    warm_up()
    cut_off = pd.Timestamp("2013-01-01")
    for n_loans in (20_000, 200_000):
        book = simulate_book(n_loans, last_year=2012, realistic_workouts=True)
        closed = book[book["resolved_date"] < cut_off]
        known_losses = closed["lgd"].reindex(book.index)
        length_so_far = book["resolved_date"].clip(upper=cut_off) - book["default_date"]
        model = make_model("boost_spatiotemporal", engine="custom")
        seconds = seconds_of(model.fit, book[FEATURES], known_losses, book[COORDS], workout=length_so_far)
        closed_only_seconds = seconds_of(model.fit, closed[FEATURES], closed["lgd"], closed[COORDS])
        show(
            f"{n_loans:,} loans: with open workouts / closed only",
            f"{seconds:.1f} s / {closed_only_seconds:.1f} s = {seconds / closed_only_seconds:.2f}",
        )


if __name__ == "__main__":
    run_parts(bias, blend, speed)
