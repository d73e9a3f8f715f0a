"""A simulated book of defaulted mortgages, shaped like the paper's and with the truth attached."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.data.places import MAINLAND, zip3_areas
from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.distributions import ZOCTN
from zoctn_gpb.errors import check_choice, check_integer, check_number

TRUE_PARAMETERS = {"sigma": 0.23, "a": -0.369, "b": 1.21}
TRUE_RANGES = {"space_range": 5.0, "time_range": 10.0}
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
_MEAN_MU = 0.563  # with a latent spread of 0.33 in all, it gives the paper's 4.2% zeros and 9.0% ones

# Minimum, quartiles and maximum. The quartiles are the paper's; its few wild extremes are pulled in.
_LOAN_QUANTILES = {
    "credit_score": (500, 652, 689, 731, 850),
    "original_debt_to_income": (5, 32, 38, 45, 65),
    "original_ltv": (20, 75, 80, 90, 115),
    "original_upb": (12_000, 91_000, 142_000, 217_000, 620_000),
    "ir_spread": (-2.5, 0.845, 1.475, 2.125, 5.5),
    "n_months": (6, 31, 50, 75, 220),
}
_LEVELS: dict[str, dict[Any, float]] = {
    "occupancy": {"I": 0.082, "P": 0.891, "S": 0.027},
    "loan_purpose": {"C": 0.371, "N": 0.335, "P": 0.294},
    "nr_units": {1: 0.973, 2: 0.018, 3: 0.005, 4: 0.004},
    "first_time_homebuyer": {0: 0.913, 1: 0.087},
    "msa": {0: 0.214, 1: 0.786},
    "multiple_borrowers": {0: 0.597, 1: 0.403},
}
# Value in calm years, change at the depth of the crisis, trend a year, and noise by year and by state and year.
_MACRO = {
    "gdp_growth": (4.3, -4.0, 0.0, 1.0, 2.0),
    "ln_income_per_capita": (10.6, -0.02, 0.033, 0.005, 0.1),
    "ln_expenditures_per_capita": (10.42, -0.02, 0.033, 0.005, 0.1),
    "unemployment_rate": (5.2, 4.0, 0.0, 0.5, 1.3),
    "hpi_growth": (4.5, -12.0, 0.0, 1.5, 4.0),
    "construction_growth": (5.0, -14.0, 0.0, 2.5, 5.5),
    "gross_operating_surplus_growth": (4.5, -2.2, 0.0, 1.5, 3.5),
    "inflation_rate": (2.3, -0.5, 0.0, 1.0, 0.0),
    "djia_growth": (8.0, -6.0, 0.0, 14.0, 0.0),
}


def _crisis(years: Array) -> Array:
    return np.exp(-0.5 * ((years - 2010) / 2.0) ** 2)


def _loans(rng: np.random.Generator, n: int) -> dict[str, Array]:
    scores = np.r_[-3.5, ndtri([0.25, 0.5, 0.75]), 3.5]
    out: dict[str, Array] = {
        name: np.interp(rng.standard_normal(n), scores, values) for name, values in _LOAN_QUANTILES.items()
    }
    out = {name: values.round(3 if name == "ir_spread" else 0) for name, values in out.items()}
    out |= {name: rng.choice(list(shares), n, p=list(shares.values())) for name, shares in _LEVELS.items()}
    out["insurance_percent"] = (out["original_ltv"] > 80) * rng.choice([0.0, 12, 25, 30], n, p=[0.35, 0.13, 0.29, 0.23])
    left = np.clip(1 - out["n_months"] * rng.uniform(0.0008, 0.002, n), 0.3, 1)
    out["ltv_at_default"], out["upb_at_default"] = (out["original_ltv"] * left).round(2), out["original_upb"] * left
    out["original_debt_to_income"][rng.random(n) < 0.05] = np.nan
    return out


def _field(rng: np.random.Generator, cells: Array) -> Array:
    """A Matern 1.5 field of variance 1, as a sum of waves with Student-t frequencies. It shares no code with `gp`."""
    waves, ranges = 800, [TRUE_RANGES["time_range"], *[TRUE_RANGES["space_range"]] * 2]
    frequencies = rng.standard_normal((3, waves)) / np.sqrt(rng.chisquare(3, waves) / 3)
    phases, scaled = rng.uniform(0, 2 * np.pi, waves), (cells - [2010, -95, 38]) / ranges
    sums = [np.cos(scaled[part] @ frequencies + phases).sum(axis=1) for part in blocks(len(cells), 2048)]
    return np.concatenate(sums) * np.sqrt(2 / waves)


def _realistic(book: dict[str, Array], rng: np.random.Generator, luck: Array, delay: Array) -> Array:
    """Each workout's months. The book's losses are changed to go with them."""
    n = len(luck)
    cured = rng.random(n) < ndtr(-0.7 - 2 * (book["true_mu"] - _MEAN_MU))
    slowness = delay + rng.normal(0, 0.35, n)
    book["true_mu"] = book["true_mu"] + 0.25 * (slowness - 0.3)
    book["lgd"] = np.where(cured, 0.0, ZOCTN(book["true_mu"], *TRUE_PARAMETERS.values()).ppf(ndtr(luck)))
    return np.ceil(np.where(cured, rng.lognormal(np.log(4), 0.6, n), 20 * np.exp(slowness)))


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
        The paper's table has 366,859. Most default in 2008-2012.
    cycle : float
        Standard deviation of a national cycle on the latent scale, which no feature reveals. 0 for none.
    field : float
        Standard deviation of the space-time field.
    realistic_workouts : bool
        About a quarter of the loans cure within months, and lose nothing. Sales take two years or more: longer in
        states with slow courts, and in the crisis. The longer they take, the more they lose. `true_mu` is then the
        latent mean of a sale, given its length.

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
    for name, value in (("cycle", cycle), ("field", field)):
        check_number(name, value, 0, 10, ends="[]")
    world, rng = np.random.default_rng(random_state).spawn(2)  # the world does not depend on the book's size
    years, areas = np.arange(first_year, last_year + 1), zip3_areas()
    areas = areas[areas["state"].isin(MAINLAND) & (areas["size"] > 1)]
    state = pd.factorize(areas["state"])[0]
    busy, popular = 0.085 + _crisis(years), np.sqrt(areas["size"].to_numpy()) * world.lognormal(0, 0.9, len(areas))
    year = np.sort(rng.choice(len(years), n_loans, p=busy / busy.sum()))
    area = rng.choice(len(areas), n_loans, p=popular / popular.sum())
    out = _loans(rng, n_loans) | {name: areas[name].to_numpy()[area] for name in ("lon", "lat", "state")}
    for name, (calm, dip, trend, by_year, by_state) in _MACRO.items():
        national = calm + dip * _crisis(years) + trend * (years - 2010) + world.normal(0, by_year, len(years))
        local = 0.7 * (world.standard_normal(state.max() + 1) + world.standard_normal((len(years), state.max() + 1)))
        out[name] = (national[:, None] + by_state * local)[year, state[area]].round(3)
    swings = world.standard_normal(len(years))
    for t in range(1, len(years)):
        swings[t] = 0.7 * swings[t - 1] + np.sqrt(1 - 0.7**2) * swings[t]
    used, cell = np.unique(year * len(areas) + area, return_inverse=True)
    cells = np.column_stack([years[used // len(areas)], areas[["lon", "lat"]].to_numpy()[used % len(areas)]])
    out["true_field"], out["true_cycle"] = field * _field(world, cells)[cell], cycle * swings[year]
    mu = sum(effect(out[name]) for name, effect in TRUE_EFFECTS.items()) + out["true_field"] + out["true_cycle"]
    out["true_mu"] = mu + (_MEAN_MU - mu.mean())
    luck = rng.standard_normal(n_loans)
    out["lgd"] = ZOCTN(out["true_mu"], *TRUE_PARAMETERS.values()).ppf(ndtr(luck))
    month = ((years[year] - 1970) * 12 + rng.integers(0, 12, n_loans)).astype("datetime64[M]")
    workout = np.ceil(14.5 * np.exp(0.15 * luck + rng.normal(0, 0.6, n_loans)))  # slow workouts lose more
    if realistic_workouts:
        slow_courts = (world.random(state.max() + 1) < 0.4)[state[area]]
        workout = _realistic(out, rng, luck, 0.35 * slow_courts + 0.3 * _crisis(years)[year])
    out |= {
        "loan_id": np.char.add("SIM", np.char.zfill(np.arange(n_loans).astype(str), 8)),
        "default_year": years[year],
        "default_date": month.astype("datetime64[s]"),
        "resolved_date": (month + workout.astype(int)).astype("datetime64[s]"),
        "zip3": areas.index.to_numpy()[area],
    }
    front = ["loan_id", "default_year", "default_date", "resolved_date", "zip3", "state", "upb_at_default", "lgd"]
    return pd.DataFrame({name: out[name] for name in (*front, *FEATURES, "true_mu", "true_field", "true_cycle")})
