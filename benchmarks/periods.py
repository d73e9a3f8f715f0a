"""The period effect: next year's level, a macroeconomic stress and the portfolio band, on simulated and real books.

python benchmarks/periods.py [simulated blend real speed]
"""

import warnings
from dataclasses import dataclass

import books
import numpy as np
import pandas as pd
from common import PAPER_LOANS, PLACE, on_all_cores, run_parts, seconds_of, show, warm_up

from zoctn_gpb import ZOCTN, LGDBlend, ZOCTNGPBoost, backtest, make_model, scores, simulate_portfolio
from zoctn_gpb.data import FEATURES, simulate_book

LOANS_PER_YEAR = 400
N_TEST_LOANS = 1500
SLOPE = 0.04  # Of the latent mean in unemployment, where that has an effect.
PERSISTENCE = 0.7  # The correlation of the cycle, and of each series, from one year to the next.
SERIES = ["unemployment", "idle_1", "idle_2", "idle_3"]
_SERIES_MEAN = 6
_SERIES_SD = 1.5
_N_SITES = 40
_N_GROUPS = 12  # The months, or the regions, between which unemployment may differ within a year.
_N_SIMULATIONS = 2000
_BAND_PROBABILITIES = [0.01, 0.99]
_MIN_LOANS_PER_REAL_YEAR = 50  # A smaller test year is left out of the figures on the level and the band.


@dataclass(frozen=True)
class Economy:
    """How the level of losses moves over the years of a simulated book. All effects are on the latent scale."""

    n_books: int  # How many books are simulated. Each has one test year.
    cycle: float = 0.06  # The standard deviation of a cycle that no feature reveals.
    slope: float = 0.0  # The effect of a point of unemployment.
    within: str = ""  # By what unemployment varies within a year: "month", "region" or nothing.
    trend: float = 0.0  # The rise in each year.
    jump: float = 0.0  # A lasting rise in one random year.


ECONOMIES = {
    "a cycle, and four idle series": Economy(60),
    "a mild cycle, one true series and three idle": Economy(60, cycle=0.03, slope=SLOPE),
    "the same, the series monthly": Economy(20, cycle=0.03, slope=SLOPE, within="month"),
    "the same, the series regional": Economy(20, cycle=0.03, slope=SLOPE, within="region"),
    "no cycle": Economy(20, cycle=0.0),
    "a trend": Economy(20, cycle=0.03, trend=0.015),
    "a jump": Economy(20, cycle=0.03, jump=0.2),
}


@dataclass(frozen=True)
class SimulatedBook:
    """A history of loans and the year after it, with the truth behind their losses."""

    X: pd.DataFrame
    y: np.ndarray
    coords: np.ndarray  # The year and the place, of shape (loans, 3).
    is_test: np.ndarray  # Marks the loans of the last year.
    mu_without_cycle: np.ndarray  # Each loan's true latent mean, less the cycle.
    cycle: np.ndarray  # One value for each year.


def draw_ar1(rng, n_years):
    """Draw a stationary AR(1) series with unit variance."""
    values = rng.standard_normal(n_years)
    for year in range(1, n_years):
        values[year] = PERSISTENCE * values[year - 1] + np.sqrt(1 - PERSISTENCE**2) * values[year]
    return values


def true_distribution(mu):
    """Return the distribution of the simulated losses at these latent means."""
    return ZOCTN(mu, 0.23, -0.37, 1.2)


def _simulate(economy, n_past_years, rng):
    """Simulate `n_past_years` years of loans in this economy, and one more year to test on."""
    n_years = n_past_years + 1
    year = np.r_[np.repeat(np.arange(n_past_years), LOANS_PER_YEAR), np.full(N_TEST_LOANS, n_past_years)]
    n_loans = len(year)
    sites = rng.uniform(0, 20, (_N_SITES, 2))
    site = rng.integers(_N_SITES, size=n_loans)
    X = pd.DataFrame(rng.standard_normal((n_loans, 3)), columns=["u", "v", "w"])
    X[SERIES] = np.column_stack([_SERIES_MEAN + _SERIES_SD * draw_ar1(rng, n_years)[year] for _ in SERIES])
    if economy.within:
        deviations = 0.6 * rng.standard_normal((n_years, _N_GROUPS))
        group = site % _N_GROUPS if economy.within == "region" else rng.integers(_N_GROUPS, size=n_loans)
        X["unemployment"] += deviations[year, group]

    cycle = economy.cycle * draw_ar1(rng, n_years)
    jump_year = rng.integers(3, n_past_years - 1)
    drift = economy.trend * (year - n_past_years / 2) + economy.jump * ((year >= jump_year) - 0.5)
    mu = 0.45 + 0.1 * X["u"] + 0.08 * np.tanh(2 * X["v"]) + 0.1 * np.sin(sites[site, 0] / 3) + drift
    mu = (mu + economy.slope * (X["unemployment"] - _SERIES_MEAN)).to_numpy()
    y = true_distribution(mu + cycle[year]).sample(1, rng)[0]
    coords = np.column_stack([2000 + year, sites[site]])
    return SimulatedBook(X, y, coords, is_test=year == n_past_years, mu_without_cycle=mu, cycle=cycle)


def _mean_loss(mu):
    """Return the true expected loss, averaged over loans with these latent means."""
    return true_distribution(mu).mean().mean()


def score_next_year(economy, seed, model_with):
    """Forecast the year after 10 to 20 years of history, and return the figures of a model with a period effect.

    Beside each stands that of the paper's model without one. They are the error in the year's mean loss, the CRPS, the
    effect of a stress, the fit's time, and the 98% band. The yardstick is an oracle that knows the true process and
    last year's cycle. The stress lifts unemployment to one point above its highest value.
    """
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, round(100 * economy.cycle)])
    book = _simulate(economy, n_past_years=10 + seed % 11, rng=rng)
    is_test = book.is_test
    X_test = book.X[is_test]
    y_test = book.y[is_test]
    coords_test = book.coords[is_test]
    true_mean_loss = _mean_loss(book.mu_without_cycle[is_test] + book.cycle[-1])

    oracle_mu = book.mu_without_cycle[is_test] + PERSISTENCE * book.cycle[-2]
    innovations = economy.cycle * np.sqrt(1 - PERSISTENCE**2) * rng.standard_normal((_N_SIMULATIONS, 1))
    oracle_mean_losses = true_distribution(oracle_mu + innovations).sample(1, rng)[0].mean(axis=1)
    rise = book.X["unemployment"].max() + 1 - X_test["unemployment"].mean()
    X_stressed = X_test.assign(unemployment=X_test["unemployment"] + rise)
    figures = {
        "oracle_error": oracle_mean_losses.mean() - true_mean_loss,
        "oracle_width": np.ptp(np.quantile(oracle_mean_losses, _BAND_PROBABILITIES)),
        "true_stress": _mean_loss(oracle_mu + economy.slope * rise) - _mean_loss(oracle_mu),
    }

    for suffix, model in (("with", model_with), ("without", ZOCTNGPBoost(engine="custom", n_jobs=1))):
        figures[f"seconds_{suffix}"] = seconds_of(model.fit, book.X[~is_test], book.y[~is_test], book.coords[~is_test])
        forecast = model.predict_distribution(X_test, coords_test)
        mean_loss = forecast.mean().mean()
        figures[f"error_{suffix}"] = mean_loss - true_mean_loss
        figures[f"crps_{suffix}"] = scores.crps(y_test, forecast).mean()
        figures[f"stress_{suffix}"] = model.predict(X_stressed, coords_test).mean() - mean_loss
        if model is model_with:
            exposure = np.full(N_TEST_LOANS, 1 / N_TEST_LOANS)
            losses = simulate_portfolio(model, X_test, exposure, coords_test, n_sims=_N_SIMULATIONS).losses
            low, high = np.quantile(losses, _BAND_PROBABILITIES)
            figures["width"] = high - low
            figures["outside"] = not low <= y_test.mean() <= high
    return figures


def _summarise(figures):
    """Return one economy's line of the table, from a frame with a row of `score_next_year` for each book."""
    rms = np.sqrt((figures.astype(float) ** 2).mean())
    mean = figures.mean()
    true_stress = mean["true_stress"] if mean["true_stress"] > 0 else np.nan
    return {
        "years": len(figures),
        "error": rms["error_with"],
        "error/unforeseeable": rms["error_with"] / rms["oracle_error"],
        "the same without": rms["error_without"] / rms["oracle_error"],
        "stress/true": mean["stress_with"] / true_stress,
        "stress without": mean["stress_without"] / true_stress,
        "width/ideal": mean["width"] / mean["oracle_width"],
        "outside": figures["outside"].sum(),
        "crps/without": mean["crps_with"] / mean["crps_without"],
        "time/without": mean["seconds_with"] / mean["seconds_without"],
    }


def _print_economies(model, one_book_in):
    """Print what a model with a period effect gains in each simulated economy, on one of so many of its books."""
    by_economy = {}
    for name, economy in ECONOMIES.items():
        jobs = [(economy, seed, model) for seed in range(economy.n_books // one_book_in)]
        by_economy[name] = pd.DataFrame(on_all_cores(score_next_year, jobs))
    by_economy["the first two together"] = pd.concat(list(by_economy.values())[:2])
    table = pd.DataFrame({name: _summarise(figures) for name, figures in by_economy.items()}).T
    print(table.round(3).to_string())


def simulated():
    """Print what the period effect gains in the paper's model."""
    _print_economies(ZOCTNGPBoost(period_effect=True, engine="custom", n_jobs=1), one_book_in=1)


def blend():
    """Print the same for the blend, on half of the books."""
    _print_economies(LGDBlend(n_jobs=1), one_book_in=2)


def _backtest_with_and_without(book):
    """Backtest a real book with and without a period effect. Every loan has an exposure of 1."""
    name = "boost_spatiotemporal" if book.places else "boost"
    models = {
        f"period_effect={period_effect}": make_model(name, period_effect=period_effect, engine="custom")
        for period_effect in (False, True)
    }
    return backtest(
        models,
        book.frame.assign(one=1.0),
        target="lgd",
        time="year",
        coords=book.places,
        features=[*book.features, *(book.places or [])],
        exposure="one",
        first_test=book.test_years[0],
        last_test=book.test_years[-1],
        n_sims=_N_SIMULATIONS,
        n_jobs=2,
    )


def real():
    """Print the CRPS, the error in the yearly mean loss and the band's coverage, on the real books that have time."""
    for load_book in (books.sba, books.fannie, books.fdic):
        result = _backtest_with_and_without(load_book())
        large_years = result.portfolio[result.portfolio["exposure"] >= _MIN_LOANS_PER_REAL_YEAR]
        for model, years in large_years.groupby("model"):
            error = np.sqrt(np.mean(((years["mean"] - years["realised"]) / years["exposure"]) ** 2))
            width = np.median((years["q99"] - years["q01"]) / years["exposure"])
            n_outside = np.sum((years["realised"] < years["q01"]) | (years["realised"] > years["q99"]))
            figures = f"CRPS {result.summary()['crps'][model]:.4f}, level's error {error:.3f}, band {width:.2f}"
            show(f"{load_book.__name__}, {model}", f"{figures}, outside in {n_outside} of {len(years)} years")


def speed():
    """Time a fit with a period effect against one without."""
    warm_up()
    for n_loans, time_column in (
        (20_000, "default_year"),
        (20_000, "default_date"),
        (200_000, "default_year"),
        (PAPER_LOANS, "default_year"),
    ):
        book = simulate_book(n_loans)
        fit_arguments = book[FEATURES], book["lgd"], book[[time_column, *PLACE]]
        seconds_with = seconds_of(ZOCTNGPBoost(period_effect=True, engine="custom").fit, *fit_arguments)
        seconds_without = seconds_of(ZOCTNGPBoost(period_effect=False, engine="custom").fit, *fit_arguments)
        show(
            f"{n_loans:,} loans by {time_column}: with / without",
            f"{seconds_with:.1f} s / {seconds_without:.1f} s = {seconds_with / seconds_without:.2f}",
        )


if __name__ == "__main__":
    run_parts(simulated, blend, real, speed)
