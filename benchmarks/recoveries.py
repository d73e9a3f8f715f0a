"""Measure the forecasts of loans in default, and the calibration's final LGD, against simulated truths."""

import warnings

import numpy as np
import pandas as pd
from common import in_fresh_process, on_all_cores, run_parts, show, timed
from ledgers import by_borrower_types, by_half_years

from zoctn_gpb import FractionalLinear, ZOCTNGPBoost
from zoctn_gpb.data import FEATURES, simulate_cash_flows
from zoctn_gpb.regulatory import RecoveryModel, calibrate, realised_lgd

_RATE = 0.01
_UNSECURED_FEATURES = ["credit_score", "product", "employed", "balance"]
_N_LEDGERS = 3
_N_BOOKS = 200


def _only_a_sale(seed, n_loans=3000):
    """Return a complete ledger in which each loan's only flow is its final sale. Slow workouts lose more."""
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2008-01-01") + pd.to_timedelta(rng.integers(12 * 365, size=n_loans), "D")
    x, z = rng.normal(size=(2, n_loans))
    months = rng.gamma(4, 8, n_loans)
    end = start + pd.to_timedelta((months * 30.4).astype(int) + 1, "D")
    loss = np.clip(0.3 + 0.18 * x + 0.08 * z + 0.004 * (months - 30) + 0.2 * rng.normal(size=n_loans), 0, 1)
    loans = {"loan_id": range(n_loans), "default_date": start, "balance": 100.0, "end_date": end, "ending": "closed"}
    flows = {"loan_id": range(n_loans), "date": end, "amount": 100 * (1 - loss), "kind": "recovery"}
    return pd.DataFrame(loans | {"x": x, "z": z}), pd.DataFrame(flows)


def _simulated(n_loans, last_year, kind):
    return lambda seed: simulate_cash_flows(n_loans, first_year=2005, last_year=last_year, kind=kind, random_state=seed)


# For each kind of book: the ledger as it ends, by seed; its features; and the year at whose end it is cut.
_LEDGERS = {
    "instalments": (_simulated(12_000, 2026, "unsecured"), _UNSECURED_FEATURES, 2016),
    "instalments, three years": (_simulated(16_000, 2016, "unsecured"), _UNSECURED_FEATURES, 2007),
    "borrower types": (lambda seed: by_borrower_types(5000, 2005, 2016, seed), ["x", "region"], 2016),
    "borrower types, three years": (lambda seed: by_borrower_types(4000, 2005, 2007, seed), ["x", "region"], 2007),
    "half-years, three years": (lambda seed: by_half_years(4000, 2005, 2007, seed), ["x"], 2007),
    "mortgages": (_simulated(12_000, 2034, "mortgage"), FEATURES, 2016),
    "only a sale": (_only_a_sale, ["x", "z"], 2019),
}


def _cut(defaults, flows, day):
    """Return the ledger as it stood on a day. This shares no code with the package's own cut."""
    defaults = defaults[defaults["default_date"] <= day]
    is_open = ~(defaults["end_date"] <= day)
    defaults = defaults.assign(
        end_date=defaults["end_date"].mask(is_open), ending=defaults["ending"].mask(is_open, "open")
    )
    flows = flows[(flows["date"] <= day) & flows["loan_id"].isin(defaults["loan_id"])]
    # A loan that has cured, and has not yet defaulted again, has no flows in the ledger after its cure.
    last = defaults.sort_values("default_date").groupby("loan_id").tail(1).set_index("loan_id")
    cure_date = last["end_date"].where(last["ending"] == "cured")
    return defaults, flows[~(flows["date"] > flows["loan_id"].map(cure_date))]


def _without_flows_beyond_the_data(defaults, flows, day):
    """Return a complete ledger without the flows that came later in a workout than any loan had lasted by `day`."""
    first_default = flows["loan_id"].map(defaults.groupby("loan_id")["default_date"].min())
    is_within = flows["date"] - first_default <= day - defaults["default_date"].min()
    return defaults, flows[is_within]


def _final_lgd(loans, defaults, flows):
    """Return the LGD that a complete ledger gives each of these loans."""
    return loans[["loan_id", "default_date"]].merge(realised_lgd(defaults, flows, rate=_RATE), how="left")["lgd"]


def _errors(name, seed):
    """Return the errors of a recovery model, and of `open_for=`, for the loans that are open at one ledger's cut."""
    warnings.simplefilter("ignore")
    generate, features, last_year = _LEDGERS[name]
    complete = generate(seed)
    day = pd.Timestamp(last_year, 12, 31)
    ledger = _cut(*complete, day)
    history = realised_lgd(*ledger, rate=_RATE, as_of=day)
    open_loans = history[history["lgd"].isna()]
    truth = _final_lgd(open_loans, *complete)
    truth_within_data = _final_lgd(open_loans, *_without_flows_beyond_the_data(*complete, day))

    peer = ZOCTNGPBoost(engine="custom", n_jobs=1)
    peer.fit(history[features], history["lgd_capped"], workout=history["workout_months"])
    peer_error = peer.predict(open_loans[features], open_for=open_loans["workout_months"]) - truth
    model = RecoveryModel(_RATE, n_jobs=1).fit(*ledger, features, as_of=day)
    error = model.predict(*ledger, as_of=day)["lgd"] - truth
    return {
        "book": name,
        "open, %": 100 * len(open_loans) / len(history),
        "RMSE / open_for's": np.sqrt((error**2).mean() / (peer_error**2).mean()),
        "bias": 100 * error.mean(),
        "recovered beyond the data": 100 * (truth_within_data - truth).mean(),
        "open_for's bias": 100 * peer_error.mean(),
        "warns": "Caution" in model.notes_,
    }


def accuracy():
    """Print the errors of the open loans' final LGD, with biases in points, as means over three ledgers each."""
    rows = on_all_cores(_errors, [(name, seed) for name in _LEDGERS for seed in range(_N_LEDGERS)])
    print(pd.DataFrame(rows).groupby("book", sort=False).mean().round(2).to_string())


def _fit_and_predict(n_defaults, n_flows):
    """Return the seconds of fit and forecast, those of `realised_lgd`, and the flows, split to reach `n_flows`."""
    defaults, flows = simulate_cash_flows(n_defaults, first_year=2005, last_year=2020, kind="unsecured")
    n_pieces = -(-n_flows // len(flows))
    flows = flows.loc[flows.index.repeat(n_pieces)].reset_index(drop=True)
    flows["amount"] /= n_pieces
    model = RecoveryModel(_RATE, duplicates="keep")
    seconds, _ = timed(lambda: model.fit(defaults, flows, _UNSECURED_FEATURES).predict(defaults, flows))
    return seconds, timed(realised_lgd, defaults, flows, rate=_RATE, duplicates="keep")[0], len(flows)


def speed():
    """Time a fit and a forecast of a large ledger, against only working out its realised LGD."""
    (seconds, peer_seconds, n_flows), gb = in_fresh_process(_fit_and_predict, 100_000, 3_000_000)
    times = f"{seconds:.1f} s / {peer_seconds:.1f} s = {seconds / peer_seconds:.1f}; {gb:.2f} GB"
    show(f"100,000 defaults, {n_flows:,} flows: fit and predict / realised_lgd", times)


def _covers_the_downturn(seed, loans_per_year, downturn_year):
    """Return the share of a book's pools whose final LGD covers their true downturn mean, and if they are in order.

    The history ends with 2016, and workouts last up to four years.
    """
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)

    def draw(years):
        x = rng.normal(size=len(years))
        lgd = np.clip(0.35 + 0.15 * x + 0.12 * (years == downturn_year) + 0.35 * rng.normal(size=len(years)), 0, 1)
        return pd.DataFrame({"default_date": years, "x": x, "lgd": lgd})

    history = draw(np.repeat(np.arange(2005, 2017), loans_per_year))
    length = rng.uniform(1, 48, len(history))
    age = 12 * (2017 - history["default_date"] - rng.random(len(history)))
    history = history.assign(lgd=history["lgd"].mask(length > age), months=np.minimum(length, age))
    model = FractionalLinear(n_jobs=1).fit(history[["x"]], history["lgd"], workout=history["months"])
    calibration = calibrate(model, history, workout="months", downturn_years=[downturn_year], seen=False)
    population = draw(np.full(50_000, downturn_year))
    by_pool = population.join(calibration.predict(population[["x"]])).groupby("pool")[["lgd", "calibrated_lgd"]].mean()
    is_in_order = (np.diff(calibration.table["final"].drop("book")) > -1e-9).all()
    return (by_pool["calibrated_lgd"] >= by_pool["lgd"]).mean(), is_in_order


def downturn_coverage():
    """Print how often a pool's final LGD covers its true downturn mean, which should be 90% of the time."""
    for loans_per_year, year in ((100, 2009), (300, 2009), (1000, 2009), (300, 2015)):
        books = on_all_cores(_covers_the_downturn, [(seed, loans_per_year, year) for seed in range(_N_BOOKS)])
        covered, in_order = np.mean(books, axis=0)
        show(
            f"{loans_per_year} loans a year, a downturn in {year}: covered; books in order",
            f"{covered:.1%}; {in_order:.0%}",
        )


if __name__ == "__main__":
    run_parts(accuracy, speed, downturn_coverage)
