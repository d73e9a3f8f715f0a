"""The 98% band of the open loans' total loss, in crises that the closed workouts do not show yet."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import on_all_cores, real_book, run

from zoctn_gpb import make_model, simulate_portfolio

YEARS, CRISIS_YEARS, SEEDS = 7, 2, 40
MODELS = {
    "blend": ("blend", {}),
    "boost": ("boost", {"engine": "custom"}),
    "boost, period effect": ("boost", {"period_effect": True}),
    "linear, period effect": ("linear", {"period_effect": True}),
}
RMBS_FEATURES = ["ltv", "original_ltv", "fico", "interest_rate", "loan_age_quarters", "investor", "property"]


def crisis_book(seed, years_later=0.0, n=2000):
    """Simulate a wave of defaults whose sales come slowly and lose 0 to 30 points more than earlier ones.

    In even books the extra loss grows with the date of the sale, and in odd ones it hits the wave's slow workouts.
    """
    rng = np.random.default_rng(seed)
    in_wave = rng.random(n) < rng.uniform(0.48, 0.68)
    start = np.where(in_wave, rng.uniform(YEARS - CRISIS_YEARS, YEARS, n), rng.uniform(0, YEARS - CRISIS_YEARS, n))
    ltv = rng.normal(85, 15, n)
    is_cure = rng.random(n) < rng.uniform(0.1, 0.3)
    months = np.where(is_cure, rng.lognormal(np.log(4), 0.5, n), rng.lognormal(np.log(22) + 0.2 * in_wave, 0.45, n))
    end = start + months / 12
    share_of_extra_loss = np.clip(end - (YEARS - 0.5), 0, 1) if seed % 2 == 0 else in_wave * (months > 18)
    severity = 0.3 + 0.004 * (ltv - 85) + 0.1 * np.log(months / 22) + rng.uniform(0, 0.3) * share_of_extra_loss
    lgd = np.where(is_cure, 0, np.clip(severity + 0.2 * rng.standard_normal(n), 0, 1))
    age = 12 * (YEARS + years_later - start)
    return pd.DataFrame({"ltv": ltv, "year": 2000 + start.astype(int), "lgd": lgd, "months": months, "age": age})


def bands_of(model_name, book, features):
    """Fit at the cut, and return the open loans' mean loss, its forecast, and its band with and without allowance."""
    warnings.simplefilter("ignore")
    is_open = ~(book["months"] <= book["age"])
    name, options = MODELS[model_name]
    model = make_model(name, **options, n_jobs=1)
    workout = book["months"].mask(is_open, book["age"])
    model.fit(book[features], book["lgd"].mask(is_open), time=book["year"], workout=workout)
    judged = book[is_open & book["lgd"].notna()]
    share = np.full(len(judged), 100 / len(judged))

    def simulated():
        return simulate_portfolio(
            model, judged[features], share, None, 2000, time=judged["year"], open_for=judged["age"]
        )

    loss = simulated()
    model.adopt(replace(model.fitted_, immaturity_sd=0.0))
    bare = simulated()
    return {
        "model": model_name,
        "open": 100 * is_open.mean(),
        "lost": 100 * judged["lgd"].mean(),
        "forecast": loss.mean,
        "low": loss.quantile(0.01),
        "high": loss.quantile(0.99),
        "low without": bare.quantile(0.01),
        "high without": bare.quantile(0.99),
    }


def _summary(rows):
    table = pd.DataFrame(rows)
    table["holds"] = table["lost"].between(table["low"], table["high"])
    table["holds without"] = table["lost"].between(table["low without"], table["high without"])
    table["width"] = table["high"] - table["low"]
    table["width without"] = table["high without"] - table["low without"]
    table["miss"] = table["lost"] - table["forecast"]
    means = dict.fromkeys(["holds", "holds without", "width", "width without"], "mean")
    print(
        table.groupby("model")
        .agg({"open": ["size", "min", "max"], "miss": ["mean", "max"], **means})
        .round(2)
        .to_string()
    )


def crises():
    _summary(on_all_cores(bands_of, [(name, crisis_book(seed), ["ltv"]) for name in MODELS for seed in range(SEEDS)]))


def mature():
    """The same books, cut a year and a half later."""
    jobs = [(name, crisis_book(seed, years_later=1.5), ["ltv"]) for name in MODELS for seed in range(SEEDS // 4)]
    _summary(on_all_cores(bands_of, jobs))


def mortgages():
    """Real mortgages, cut at the end of a year. The band is judged on the open loans that ended later."""
    frame = real_book("rmbs_workouts.csv")
    start, end = (pd.to_datetime(frame[name]) for name in ("default_date", "resolved_date"))
    frame["months"] = (end - start).dt.days / 30.4
    for year in (2006, 2007, 2008, 2009, 2010):
        book = frame.assign(age=(pd.Timestamp(year, 12, 31) - start).dt.days / 30.4)[frame["year"] <= year]
        rows = on_all_cores(bands_of, [(name, book, RMBS_FEATURES) for name in MODELS])
        print(year, pd.DataFrame(rows).round(1).to_string(index=False), sep="\n")


if __name__ == "__main__":
    run(crises, mature, mortgages)
