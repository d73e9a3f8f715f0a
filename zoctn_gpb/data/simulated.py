"""Simulate a book of defaulted mortgages, shaped like the paper's and with the truth attached.

Two random generators are used. `world_rng` draws what does not depend on the book's size: the economy, the cycle, the
field and the courts. `loan_rng` draws the loans. A seed's book depends on the order of the draws from each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.data.places import MAINLAND_STATES, zip3_areas
from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.distributions import ZOCTN
from zoctn_gpb.errors import check_choice, check_integer, check_number

TRUE_PARAMETERS = {"sigma": 0.23, "a": -0.369, "b": 1.21}  # These are the ZOC-TN likelihood's.
TRUE_RANGES = {"space_range": 5.0, "time_range": 10.0}  # These are the field's, in degrees and in years.
# Each function gives one feature's additive effect on the latent mean.
TRUE_EFFECTS: dict[str, Callable[[Array], Array]] = {
    "original_upb": lambda v: -0.08 + 0.43 * np.clip(np.log(200_000 / v) / np.log(200 / 30), 0, 1.2) ** 1.25,
    "ltv_at_default": lambda v: np.interp(v, [20, 40, 80], [-0.26, -0.18, 0.03]),
    "insurance_percent": lambda v: np.interp(v, [0, 30], [0.02, -0.08]),
    "ir_spread": lambda v: 0.04 * np.tanh(1.2 * (v - 1.5)),
    "n_months": lambda v: 0.11 * np.tanh((v - 50) / 30),
    "hpi_growth": lambda v: -0.007 * v,
    "credit_score": lambda v: -0.0006 * (v - 690),
    "occupancy": lambda v: 0.2 * (v == "I") + 0.06 * (v == "S"),
    "loan_purpose": lambda v: 0.09 * (v == "C") - 0.09 * (v == "P"),
    "msa": lambda v: -0.11 * v,
    "multiple_borrowers": lambda v: -0.06 * v,
}
_MEAN_MU = 0.563  # With a latent spread of 0.33 in all, this gives the paper's 4.2% zeros and 9.0% ones.
_CRISIS_YEAR = 2010
_CYCLE_AUTOCORRELATION = 0.7  # From one year to the next.
_SHARE_OF_STATES_WITH_SLOW_COURTS = 0.4
_SHARE_WITHOUT_DEBT_TO_INCOME = 0.05
_N_FOURIER_FEATURES = 800
_FIELD_ORIGIN = (2010, -95, 38)  # The year, longitude and latitude from which the field's phases are counted.
_CELLS_PER_BLOCK = 2048

# These are the minimum, the quartiles and the maximum. The quartiles are the paper's; its wild extremes are pulled in.
_FEATURE_QUANTILES = {
    "credit_score": (500, 652, 689, 731, 850),
    "original_debt_to_income": (5, 32, 38, 45, 65),
    "original_ltv": (20, 75, 80, 90, 115),
    "original_upb": (12_000, 91_000, 142_000, 217_000, 620_000),
    "ir_spread": (-2.5, 0.845, 1.475, 2.125, 5.5),
    "n_months": (6, 31, 50, 75, 220),
}
_CATEGORY_SHARES: dict[str, dict[Any, float]] = {
    "occupancy": {"I": 0.082, "P": 0.891, "S": 0.027},
    "loan_purpose": {"C": 0.371, "N": 0.335, "P": 0.294},
    "nr_units": {1: 0.973, 2: 0.018, 3: 0.005, 4: 0.004},
    "first_time_homebuyer": {0: 0.913, 1: 0.087},
    "msa": {0: 0.214, 1: 0.786},
    "multiple_borrowers": {0: 0.597, 1: 0.403},
}


class _MacroProcess(NamedTuple):
    """The law of one macroeconomic feature."""

    calm_value: float
    change_in_crisis: float  # At the crisis's depth.
    trend_per_year: float
    yearly_sd: float  # Of the noise that all states share in a year.
    state_sd: float  # Of each state's departure from the others.


_MACRO_PROCESSES = {
    "gdp_growth": _MacroProcess(4.3, -4.0, 0.0, 1.0, 2.0),
    "ln_income_per_capita": _MacroProcess(10.6, -0.02, 0.033, 0.005, 0.1),
    "ln_expenditures_per_capita": _MacroProcess(10.42, -0.02, 0.033, 0.005, 0.1),
    "unemployment_rate": _MacroProcess(5.2, 4.0, 0.0, 0.5, 1.3),
    "hpi_growth": _MacroProcess(4.5, -12.0, 0.0, 1.5, 4.0),
    "construction_growth": _MacroProcess(5.0, -14.0, 0.0, 2.5, 5.5),
    "gross_operating_surplus_growth": _MacroProcess(4.5, -2.2, 0.0, 1.5, 3.5),
    "inflation_rate": _MacroProcess(2.3, -0.5, 0.0, 1.0, 0.0),
    "djia_growth": _MacroProcess(8.0, -6.0, 0.0, 14.0, 0.0),
}
_COLUMNS = (
    *("loan_id", "default_year", "default_date", "resolved_date", "zip3", "state", "upb_at_default", "lgd"),
    *FEATURES,
    *("true_mu", "true_field", "true_cycle"),
)


def _crisis_depth(years: Array) -> Array:
    """Return the depth of the crisis in each year: a bell curve with a peak of 1, and a width of two years."""
    return np.exp(-0.5 * ((years - _CRISIS_YEAR) / 2.0) ** 2)


def _draw_loan_features(rng: np.random.Generator, n_loans: int) -> dict[str, Array]:
    """Return the features that depend on neither time nor place, and `upb_at_default`, each (n_loans,).

    A numeric feature is a normal draw, mapped piecewise linearly through the feature's quantiles.
    """
    normal_quantiles = np.r_[-3.5, ndtri([0.25, 0.5, 0.75]), 3.5]
    loans: dict[str, Array] = {}
    for name, quantiles in _FEATURE_QUANTILES.items():
        values = np.interp(rng.standard_normal(n_loans), normal_quantiles, quantiles)
        loans[name] = values.round(3 if name == "ir_spread" else 0)
    for name, shares in _CATEGORY_SHARES.items():
        loans[name] = rng.choice(list(shares), n_loans, p=list(shares.values()))
    insured_percent = rng.choice([0.0, 12, 25, 30], n_loans, p=[0.35, 0.13, 0.29, 0.23])
    loans["insurance_percent"] = (loans["original_ltv"] > 80) * insured_percent
    share_repaid_per_month = rng.uniform(0.0008, 0.002, n_loans)
    share_outstanding = np.clip(1 - loans["n_months"] * share_repaid_per_month, 0.3, 1)
    loans["ltv_at_default"] = (loans["original_ltv"] * share_outstanding).round(2)
    loans["upb_at_default"] = loans["original_upb"] * share_outstanding
    loans["original_debt_to_income"][rng.random(n_loans) < _SHARE_WITHOUT_DEBT_TO_INCOME] = np.nan
    return loans


def _draw_macro_feature(rng: np.random.Generator, process: _MacroProcess, years: Array, n_states: int) -> Array:
    """Return one macroeconomic feature, (n_years, n_states). Half of the states' variance persists over the years."""
    expected = (
        process.calm_value
        + process.change_in_crisis * _crisis_depth(years)
        + process.trend_per_year * (years - _CRISIS_YEAR)
    )
    countrywide = expected + rng.normal(0, process.yearly_sd, len(years))
    persistent = rng.standard_normal(n_states)
    transient = rng.standard_normal((len(years), n_states))
    departure = 0.7 * (persistent + transient)  # Its variance is about 1.
    return countrywide[:, None] + process.state_sd * departure


def _draw_cycle(rng: np.random.Generator, n_years: int) -> Array:
    """Return a stationary AR(1) series of variance 1, (n_years,)."""
    cycle = rng.standard_normal(n_years)
    for t in range(1, n_years):
        cycle[t] = _CYCLE_AUTOCORRELATION * cycle[t - 1] + np.sqrt(1 - _CYCLE_AUTOCORRELATION**2) * cycle[t]
    return cycle


def _draw_field(rng: np.random.Generator, cells: Array) -> Array:
    """Return a Matern 1.5 field of variance 1 at `cells` (n_cells, 3), whose columns are year, longitude and latitude.

    It is a sum of random Fourier features (Rahimi and Recht, 2007), whose frequencies are Student-t with 3 degrees of
    freedom. So it shares no code with `gp`.
    """
    normal = rng.standard_normal((3, _N_FOURIER_FEATURES))
    frequencies = normal / np.sqrt(rng.chisquare(3, _N_FOURIER_FEATURES) / 3)
    phases = rng.uniform(0, 2 * np.pi, _N_FOURIER_FEATURES)
    ranges = [TRUE_RANGES["time_range"], TRUE_RANGES["space_range"], TRUE_RANGES["space_range"]]
    scaled = (cells - _FIELD_ORIGIN) / ranges
    sums = [np.cos(scaled[block] @ frequencies + phases).sum(axis=1) for block in blocks(len(cells), _CELLS_PER_BLOCK)]
    return np.concatenate(sums) * np.sqrt(2 / _N_FOURIER_FEATURES)


def _distinct_cells(years: Array, areas: pd.DataFrame, year: Array, area: Array) -> tuple[Array, Array]:
    """Return the distinct (year, lon, lat) of the loans, (n_cells, 3), and each loan's cell.

    `year` and `area` are each loan's positions in `years` and in `areas`.
    """
    keys, cell_of_loan = np.unique(year * len(areas) + area, return_inverse=True)
    cell_year, cell_area = np.divmod(keys, len(areas))
    return np.column_stack([years[cell_year], areas[["lon", "lat"]].to_numpy()[cell_area]]), cell_of_loan


def _loss_at(mu: Array, noise: Array) -> Array:
    """Return the ZOC-TN losses with latent means `mu`, at the quantiles that the standard normal `noise` gives."""
    return ZOCTN(mu, *TRUE_PARAMETERS.values()).ppf(ndtr(noise))


def _draw_realistic_workouts(
    rng: np.random.Generator, mu: Array, noise: Array, log_delay: Array
) -> tuple[Array, Array, Array]:
    """Return each loan's latent mean if it is sold, its loss, and its workout's months, with cures among the loans.

    A loan with a low `mu` is likelier to cure, which takes a few months and loses nothing. A sale takes about 20 months
    times exp(`log_delay`), and the longer it takes, the higher is its latent mean. All arrays are (n_loans,).
    """
    n_loans = len(mu)
    is_cured = rng.random(n_loans) < ndtr(-0.7 - 2 * (mu - _MEAN_MU))
    log_slowness = log_delay + rng.normal(0, 0.35, n_loans)
    mu_of_sale = mu + 0.25 * (log_slowness - 0.3)
    lgd = np.where(is_cured, 0.0, _loss_at(mu_of_sale, noise))
    months_to_cure = rng.lognormal(np.log(4), 0.6, n_loans)
    months_to_sale = 20 * np.exp(log_slowness)
    return mu_of_sale, lgd, np.ceil(np.where(is_cured, months_to_cure, months_to_sale))


def simulate_book(
    n_loans: int = 20_000,
    *,
    first_year: int = 2000,
    last_year: int = 2022,
    cycle: float = 0.06,
    field: float = 0.14,
    realistic_workouts: bool = False,
    random_state: int = 0,
) -> pd.DataFrame:
    """Simulate defaulted mortgages in real ZIP3 areas. No row is a real loan.

    Parameters
    ----------
    n_loans : int
        The number of loans. The paper's table has 366,859. Most default in 2008-2012.
    first_year, last_year : int
        The first and the last year of default.
    cycle : float
        Standard deviation of a countrywide cycle on the latent scale, which no feature reveals. 0 for none.
    field : float
        Standard deviation of the space-time field on the latent scale. 0 for none.
    realistic_workouts : bool
        About a quarter of the loans cure within months, and lose nothing. Sales take two years or more: longer in
        states with slow courts, and in the crisis. The longer they take, the more they lose. `true_mu` is then the
        latent mean of a sale, given its length.
    random_state : int
        The seed. Books of different sizes with one seed share their economy, cycle and field.

    Returns
    -------
    DataFrame
        `loan_id`, `default_year`, `default_date`, `resolved_date`, `zip3`, `state`, `upb_at_default`, `lgd`, the
        paper's `FEATURES`, and the truth: `true_mu` (the latent mean), `true_field` and `true_cycle`.

    Examples
    --------
    >>> book = simulate_book(1000)
    >>> len(book), bool(book["lgd"].between(0, 1).all())
    (1000, True)
    """
    check_integer("n_loans", n_loans, 1, 50_000_000)
    check_integer("first_year", first_year, 1900, 2200)
    check_integer("last_year", last_year, first_year, 2200)
    check_integer("random_state", random_state, 0)
    check_choice("realistic_workouts", realistic_workouts, (True, False))
    check_number("cycle", cycle, 0, 10, ends="[]")
    check_number("field", field, 0, 10, ends="[]")
    world_rng, loan_rng = np.random.default_rng(random_state).spawn(2)

    # When and where each loan defaults, as positions among the years, the areas and the states.
    years = np.arange(first_year, last_year + 1)
    areas = zip3_areas()
    areas = areas[areas["state"].isin(MAINLAND_STATES) & (areas["size"] > 1)]
    state_of_area, states = pd.factorize(areas["state"])
    year_weight = 0.085 + _crisis_depth(years)
    area_weight = np.sqrt(areas["size"].to_numpy()) * world_rng.lognormal(0, 0.9, len(areas))
    year = np.sort(loan_rng.choice(len(years), n_loans, p=year_weight / year_weight.sum()))
    area = loan_rng.choice(len(areas), n_loans, p=area_weight / area_weight.sum())
    state = state_of_area[area]

    # The features.
    book = _draw_loan_features(loan_rng, n_loans)
    for name in ("lon", "lat", "state"):
        book[name] = areas[name].to_numpy()[area]
    for name, process in _MACRO_PROCESSES.items():
        book[name] = _draw_macro_feature(world_rng, process, years, len(states))[year, state].round(3)

    # The latent mean and the loss.
    book["true_cycle"] = cycle * _draw_cycle(world_rng, len(years))[year]
    cells, cell_of_loan = _distinct_cells(years, areas, year, area)
    book["true_field"] = field * _draw_field(world_rng, cells)[cell_of_loan]
    feature_effects = sum(effect(book[name]) for name, effect in TRUE_EFFECTS.items())
    mu = feature_effects + book["true_field"] + book["true_cycle"]
    book["true_mu"] = mu + (_MEAN_MU - mu.mean())
    noise = loan_rng.standard_normal(n_loans)
    book["lgd"] = _loss_at(book["true_mu"], noise)

    # The dates. A workout shares the loss's noise, so slow workouts lose more.
    default_month = ((years[year] - 1970) * 12 + loan_rng.integers(0, 12, n_loans)).astype("datetime64[M]")
    workout_months = np.ceil(14.5 * np.exp(0.15 * noise + loan_rng.normal(0, 0.6, n_loans)))
    if realistic_workouts:
        has_slow_courts = world_rng.random(len(states)) < _SHARE_OF_STATES_WITH_SLOW_COURTS
        log_delay = 0.35 * has_slow_courts[state] + 0.3 * _crisis_depth(years)[year]
        book["true_mu"], book["lgd"], workout_months = _draw_realistic_workouts(
            loan_rng, book["true_mu"], noise, log_delay
        )

    book["loan_id"] = np.char.add("SIM", np.char.zfill(np.arange(n_loans).astype(str), 8))
    book["default_year"] = years[year]
    book["default_date"] = default_month.astype("datetime64[s]")
    book["resolved_date"] = (default_month + workout_months.astype(int)).astype("datetime64[s]")
    book["zip3"] = areas.index.to_numpy()[area]
    return pd.DataFrame({name: book[name] for name in _COLUMNS})
