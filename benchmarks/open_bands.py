"""The 98% band of the open loans' total loss, in crises that the closed workouts do not show yet.

python benchmarks/open_bands.py [crises mature mortgages]
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import on_all_cores, read_real_book, run_parts

from zoctn_gpb import make_model, simulate_portfolio

HISTORY_YEARS = 7
CRISIS_YEARS = 2  # They are the last of the history.
N_SEEDS = 40
MODELS = {  # By label: the arguments of `make_model`.
    "blend": ("blend", {}),
    "boost": ("boost", {"engine": "custom"}),
    "boost, period effect": ("boost", {"period_effect": True}),
    "linear, period effect": ("linear", {"period_effect": True}),
}
RMBS_FEATURES = ["ltv", "original_ltv", "fico", "interest_rate", "loan_age_quarters", "investor", "property"]
_DAYS_PER_MONTH = 30.4
_SLOW_WORKOUT_MONTHS = 18


def crisis_book(seed, years_later=0.0, n_loans=2000):
    """Simulate a wave of defaults whose sales come slowly and lose 0 to 30 points more than earlier ones.

    With an even seed the extra loss grows with the date of the sale, and with an odd one it hits the wave's slow
    workouts. The column `months` is a workout's full length. `age` is the months from default to the cut-off date,
    which is `years_later` after the last default.
    """
    rng = np.random.default_rng(seed)
    in_wave = rng.random(n_loans) < rng.uniform(0.48, 0.68)
    crisis_start = HISTORY_YEARS - CRISIS_YEARS
    time_in_wave = rng.uniform(crisis_start, HISTORY_YEARS, n_loans)
    time_before_wave = rng.uniform(0, crisis_start, n_loans)
    default_time = np.where(in_wave, time_in_wave, time_before_wave)
    ltv = rng.normal(85, 15, n_loans)

    is_cure = rng.random(n_loans) < rng.uniform(0.1, 0.3)
    months_to_cure = rng.lognormal(np.log(4), 0.5, n_loans)
    months_to_sale = rng.lognormal(np.log(22) + 0.2 * in_wave, 0.45, n_loans)
    months = np.where(is_cure, months_to_cure, months_to_sale)

    if seed % 2 == 0:
        end_time = default_time + months / 12
        share_of_extra_loss = np.clip(end_time - (HISTORY_YEARS - 0.5), 0, 1)
    else:
        share_of_extra_loss = in_wave * (months > _SLOW_WORKOUT_MONTHS)
    extra_loss = rng.uniform(0, 0.3) * share_of_extra_loss
    severity = 0.3 + 0.004 * (ltv - 85) + 0.1 * np.log(months / 22) + extra_loss
    lgd = np.where(is_cure, 0, np.clip(severity + 0.2 * rng.standard_normal(n_loans), 0, 1))
    age = 12 * (HISTORY_YEARS + years_later - default_time)
    return pd.DataFrame({"ltv": ltv, "year": 2000 + default_time.astype(int), "lgd": lgd, "months": months, "age": age})


def open_loss_band(model_label, book, features):
    """Fit a model at the cut-off date, and return the open loans' realised mean loss, its forecast and its band.

    All are in percent. The band is given with and without the model's allowance for an immature history.
    """
    warnings.simplefilter("ignore")
    is_open = ~(book["months"] <= book["age"])  # A workout that never ended has no length, and is open too.
    name, options = MODELS[model_label]
    model = make_model(name, **options, n_jobs=1)
    months_so_far = book["months"].mask(is_open, book["age"])
    model.fit(book[features], book["lgd"].mask(is_open), time=book["year"], workout=months_so_far)
    ended_later = book[is_open & book["lgd"].notna()]
    exposure = np.full(len(ended_later), 100 / len(ended_later))

    def simulate_loss():
        return simulate_portfolio(
            model, ended_later[features], exposure, n_sims=2000, time=ended_later["year"], open_for=ended_later["age"]
        )

    loss = simulate_loss()
    model.adopt(replace(model.fitted_, immaturity_sd=0.0))
    loss_without_allowance = simulate_loss()
    return {
        "model": model_label,
        "open": 100 * is_open.mean(),
        "lost": 100 * ended_later["lgd"].mean(),
        "forecast": loss.mean,
        "low": loss.quantile(0.01),
        "high": loss.quantile(0.99),
        "low without": loss_without_allowance.quantile(0.01),
        "high without": loss_without_allowance.quantile(0.99),
    }


def _print_coverage(bands):
    """Print, for each model, how often the results of `open_loss_band` hold the realised loss, and their width."""
    table = pd.DataFrame(bands)
    table["holds"] = table["lost"].between(table["low"], table["high"])
    table["holds without"] = table["lost"].between(table["low without"], table["high without"])
    table["width"] = table["high"] - table["low"]
    table["width without"] = table["high without"] - table["low without"]
    table["miss"] = table["lost"] - table["forecast"]
    means = dict.fromkeys(["holds", "holds without", "width", "width without"], "mean")
    summary = table.groupby("model").agg({"open": ["size", "min", "max"], "miss": ["mean", "max"], **means})
    print(summary.round(2).to_string())


def crises():
    """Print the bands' coverage on simulated books that are cut off in the middle of a crisis."""
    jobs = [(label, crisis_book(seed), ["ltv"]) for label in MODELS for seed in range(N_SEEDS)]
    _print_coverage(on_all_cores(open_loss_band, jobs))


def mature():
    """Print the bands' coverage on a quarter of the same books, cut off a year and a half later."""
    jobs = [(label, crisis_book(seed, years_later=1.5), ["ltv"]) for label in MODELS for seed in range(N_SEEDS // 4)]
    _print_coverage(on_all_cores(open_loss_band, jobs))


def mortgages():
    """Print the bands for real mortgages cut off at each year's end, judged on the open loans that ended later."""
    frame = read_real_book("rmbs_workouts.csv")
    default_date = pd.to_datetime(frame["default_date"])
    resolved_date = pd.to_datetime(frame["resolved_date"])
    frame["months"] = (resolved_date - default_date).dt.days / _DAYS_PER_MONTH
    for year in (2006, 2007, 2008, 2009, 2010):
        age = (pd.Timestamp(year, 12, 31) - default_date).dt.days / _DAYS_PER_MONTH
        book = frame.assign(age=age)[frame["year"] <= year]
        bands = on_all_cores(open_loss_band, [(label, book, RMBS_FEATURES) for label in MODELS])
        print(year, pd.DataFrame(bands).round(1).to_string(index=False), sep="\n")


if __name__ == "__main__":
    run_parts(crises, mature, mortgages)
