"""The period effect: next year's level, a national stress and the portfolio band, on simulated and on real books."""

import warnings
from dataclasses import dataclass

import books
import numpy as np
import pandas as pd
from common import PAPER_LOANS, WHERE, fastest, on_all_cores, run, show, timed, warm_up

from zoctn_gpb import ZOCTN, ZOCTNGPBoost, backtest, make_model, scores, simulate_portfolio
from zoctn_gpb.data import FEATURES, simulate_book

PER_YEAR, TESTED, SLOPE, PERSISTENCE = 400, 1500, 0.04, 0.7
SERIES = ["unemployment", "idle_1", "idle_2", "idle_3"]


@dataclass(frozen=True)
class World:
    years: int  # that are tested
    cycle: float = 0.06
    slope: float = 0.0  # of unemployment
    within: str = ""  # how unemployment varies within a year
    trend: float = 0.0
    jump: float = 0.0


WORLDS = {
    "a cycle, and four idle series": World(60),
    "a mild cycle, one true series and three idle": World(60, 0.03, SLOPE),
    "the same, the series monthly": World(20, 0.03, SLOPE, "month"),
    "the same, the series regional": World(20, 0.03, SLOPE, "region"),
    "no cycle": World(20, 0.0),
    "a trend": World(20, 0.03, trend=0.015),
    "a jump": World(20, 0.03, jump=0.2),
}


def autoregression(rng, n, persistence=PERSISTENCE):
    values = rng.standard_normal(n)
    for t in range(1, n):
        values[t] = persistence * values[t - 1] + np.sqrt(1 - persistence**2) * values[t]
    return values


def given(mu):
    return ZOCTN(mu, 0.23, -0.37, 1.2)


def one_year(world, seed):
    """A book with 10 to 20 years of history, and its next year."""
    warnings.simplefilter("ignore")
    rng, history = np.random.default_rng([seed, round(100 * world.cycle)]), 10 + seed % 11
    t = np.r_[np.repeat(np.arange(history), PER_YEAR), np.full(TESTED, history)]
    n, sites, new = len(t), rng.uniform(0, 20, (40, 2)), t == history
    site = rng.integers(40, size=n)
    X = pd.DataFrame(rng.standard_normal((n, 3)), columns=["u", "v", "w"])
    X[SERIES] = np.column_stack([6 + 1.5 * autoregression(rng, history + 1)[t] for _ in SERIES])
    if world.within:
        X["unemployment"] += (
            0.6
            * rng.standard_normal((history + 1, 12))[
                t, site % 12 if world.within == "region" else rng.integers(12, size=n)
            ]
        )
    cycle = world.cycle * autoregression(rng, history + 1)
    drift = world.trend * (t - history / 2) + world.jump * ((t >= rng.integers(3, history - 1)) - 0.5)
    own = 0.45 + 0.1 * X["u"] + 0.08 * np.tanh(2 * X["v"]) + 0.1 * np.sin(sites[site, 0] / 3) + drift
    own = (own + world.slope * (X["unemployment"] - 6)).to_numpy()
    y, coords = given(own + cycle[t]).sample(1, rng)[0], np.column_stack([2000 + t, sites[site]])

    # One who knows the process, and last year's cycle.
    foreseen, step = own[new] + PERSISTENCE * cycle[-2], world.cycle * np.sqrt(1 - PERSISTENCE**2)
    draws = given(foreseen + step * rng.standard_normal((2000, 1))).sample(1, rng)[0].mean(axis=1)
    truth = given(own[new] + cycle[-1]).mean().mean()
    row = {"unforeseeable": draws.mean() - truth, "ideal": np.ptp(np.quantile(draws, [0.01, 0.99]))}
    rise = X["unemployment"].max() + 1 - X["unemployment"][new].mean()
    stressed = X[new].assign(unemployment=X["unemployment"][new] + rise)
    row["true_stress"] = given(foreseen + world.slope * rise).mean().mean() - given(foreseen).mean().mean()
    for name, option in (("with", True), ("without", False)):
        model = ZOCTNGPBoost(period_effect=option, engine="custom", n_jobs=1)
        row[f"seconds_{name}"] = timed(model.fit, X[~new], y[~new], coords[~new])[0]
        forecast = model.predict_distribution(X[new], coords[new])
        row[f"error_{name}"], row[f"crps_{name}"] = forecast.mean().mean() - truth, scores.crps(y[new], forecast).mean()
        row[f"stress_{name}"] = model.predict(stressed, coords[new]).mean() - forecast.mean().mean()
        if option:
            losses = simulate_portfolio(model, X[new], np.full(TESTED, 1 / TESTED), coords[new], 2000).losses
            low, high = np.quantile(losses, [0.01, 0.99])
            row |= {"width": high - low, "outside": not low <= y[new].mean() <= high}
    return row


def _summary(rows):
    size, mean = np.sqrt((rows.astype(float) ** 2).mean()), rows.mean()
    stress = mean["true_stress"] if mean["true_stress"] > 0 else np.nan
    return {
        "years": len(rows),
        "error": size["error_with"],
        "error/unforeseeable": size["error_with"] / size["unforeseeable"],
        "the same without": size["error_without"] / size["unforeseeable"],
        "stress/true": mean["stress_with"] / stress,
        "stress without": mean["stress_without"] / stress,
        "width/ideal": mean["width"] / mean["ideal"],
        "outside": rows["outside"].sum(),
        "crps/without": mean["crps_with"] / mean["crps_without"],
        "time/without": mean["seconds_with"] / mean["seconds_without"],
    }


def simulated():
    found = {
        name: pd.DataFrame(on_all_cores(one_year, [(world, seed) for seed in range(world.years)]))
        for name, world in WORLDS.items()
    }
    found["the first two together"] = pd.concat(list(found.values())[:2])
    print(pd.DataFrame({name: _summary(rows) for name, rows in found.items()}).T.round(3).to_string())


def real():
    for book in (books.sba, books.fannie, books.fdic):
        own = book()
        name = "boost_spatiotemporal" if own.places else "boost"
        models = {f"period_effect={on}": make_model(name, period_effect=on, engine="custom") for on in (False, True)}
        setup = {"target": "lgd", "time": "year", "coords": own.places, "features": own.features, "exposure": "one"}
        years = {"first_test": own.test_years[0], "last_test": own.test_years[-1]}
        result = backtest(models, own.frame.assign(one=1.0), **setup, **years, n_sims=2000, n_jobs=2)
        for model, rows in result.portfolio[result.portfolio["exposure"] >= 50].groupby("model"):
            error = np.sqrt(np.mean(((rows["mean"] - rows["realised"]) / rows["exposure"]) ** 2))
            width = np.median((rows["q99"] - rows["q01"]) / rows["exposure"])
            outside = np.sum((rows["realised"] < rows["q01"]) | (rows["realised"] > rows["q99"]))
            figures = f"CRPS {result.summary()['crps'][model]:.4f}, level's error {error:.3f}, band {width:.2f}"
            show(f"{book.__name__}, {model}", f"{figures}, outside in {outside} of {len(rows)} years")


def speed():
    warm_up()
    for n, time in (
        (20_000, "default_year"),
        (20_000, "default_date"),
        (200_000, "default_year"),
        (PAPER_LOANS, "default_year"),
    ):
        book = simulate_book(n)
        loans = book[FEATURES], book["lgd"], book[[time, *WHERE[1:]]]
        models = [ZOCTNGPBoost(period_effect=on, engine="custom") for on in (True, False)]
        with_, without = (fastest(lambda own=own, loans=loans: own.fit(*loans), 1) for own in models)
        show(f"{n:,} loans by {time}: with / without", f"{with_:.1f} s / {without:.1f} s = {with_ / without:.2f}")


if __name__ == "__main__":
    run(simulated, real, speed)
