"""Simulate the ledger of an unsecured book, whose loans pay in instalments or not at all, and are written off late."""

import numpy as np
import pandas as pd
from scipy.special import expit

from zoctn_gpb._typing import Array

_DAYS_PER_MONTH = 365.25 / 12
_MAX_MONTHS = 84  # Whatever is still open then is written off.
# The bank writes off once a year. It then takes this share of the loans that are so old and have long paid nothing.
_WRITE_OFF_SHARE = 0.6
_MIN_MONTHS_TO_WRITE_OFF = 42
_MIN_SILENT_MONTHS_TO_WRITE_OFF = 12
# These are monthly probabilities for a typical borrower. The first two fade with the months in default.
_CURE_PROBABILITY = 0.05
_START_PROBABILITY = 0.12  # Of starting to pay.
_LATE_START_PROBABILITY = 0.008
_STOP_PROBABILITY = 0.14
_SETTLEMENT_PROBABILITY = 0.04  # That a borrower who is paying pays all the rest.
_LEGAL_ACTION_PROBABILITY = 0.02
_LEGAL_COST_SHARE = 0.03  # Of the balance.
_MEDIAN_INSTALMENT_SHARE = 0.06  # Of the balance.


def _draw_borrowers(rng: np.random.Generator, n_loans: int) -> tuple[pd.DataFrame, Array]:
    """Return the loans' balances and features, and each borrower's ability to pay, which the features show in part."""
    score = rng.standard_normal(n_loans)
    size = rng.standard_normal(n_loans)
    product = rng.choice(["personal loan", "credit card", "overdraft"], n_loans, p=[0.5, 0.35, 0.15])
    is_employed = rng.random(n_loans) < 0.6
    loans = pd.DataFrame(
        {
            "balance": np.round(5000 * np.exp(0.8 * size), 2),
            "credit_score": np.round(600 + 60 * score),
            "product": product,
            "employed": is_employed,
        }
    )
    ability = 0.4 * score - 0.3 * size + 0.6 * (is_employed - 0.6) - 0.3 * (product == "credit card")
    return loans, ability + 0.8 * rng.standard_normal(n_loans)


def _probability(typical: float, ability: Array) -> Array:
    """Return each borrower's probability of an event, whose log odds are the typical ones plus the ability."""
    return np.asarray(expit(np.log(typical / (1 - typical)) + ability))


def simulate_unsecured(
    n_loans: int, first_year: int, last_year: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the defaults and the flows, as extracted at the end of `last_year`. Each month is drawn from the last."""
    first_day = np.datetime64(f"{first_year}-01-01")
    n_days = (np.datetime64(f"{last_year + 1}-01-01") - first_day).astype(int)
    start = np.sort(rng.integers(n_days, size=n_loans))
    loans, ability = _draw_borrowers(rng, n_loans)
    balance = loans["balance"].to_numpy()
    instalment = balance * _MEDIAN_INSTALMENT_SHARE * np.exp(0.6 * rng.standard_normal(n_loans) + 0.2 * ability)

    owed = balance.copy()
    end = np.full(n_loans, np.nan)
    is_cured = np.zeros(n_loans, bool)
    is_paying = np.zeros(n_loans, bool)
    silent_months = np.zeros(n_loans)
    flows = []
    for month in range(1, _MAX_MONTHS + 1):
        day = start + round(month * _DAYS_PER_MONTH)
        is_open = np.isnan(end) & (day < n_days)
        for_cure, for_switch, for_settlement, for_cost, for_write_off = rng.random((5, n_loans))
        cures = is_open & (for_cure < _probability(_CURE_PROBABILITY * np.exp(-month / 4), ability))
        starts = for_switch < _probability(_LATE_START_PROBABILITY + _START_PROBABILITY * np.exp(-month / 8), ability)
        is_paying = (
            is_open & ~cures & np.where(is_paying, for_switch > _probability(_STOP_PROBABILITY, -ability / 2), starts)
        )
        payment = is_paying * np.where(for_settlement < _SETTLEMENT_PROBABILITY, owed, np.minimum(instalment, owed))
        cost = (is_open & ~cures & ~is_paying & (for_cost < _LEGAL_ACTION_PROBABILITY)) * _LEGAL_COST_SHARE * balance
        for kind, amount in (("recovery", payment.round(2)), ("cost", cost.round(2))):
            loan = np.flatnonzero(amount)
            flows.append(
                pd.DataFrame({"loan_id": loan + 1, "date": first_day + day[loan], "amount": amount[loan], "kind": kind})
            )
        owed = (owed - payment.round(2)).round(2)
        silent_months = np.where(is_paying, 0, silent_months + 1)

        is_december = (first_day + day).astype("datetime64[M]").astype(int) % 12 == 11
        is_hopeless = (month >= _MIN_MONTHS_TO_WRITE_OFF) & (silent_months >= _MIN_SILENT_MONTHS_TO_WRITE_OFF)
        is_written_off = (is_december & is_hopeless & (for_write_off < _WRITE_OFF_SHARE)) | (month == _MAX_MONTHS)
        end = np.where(is_open & (cures | (owed == 0) | is_written_off), day, end)
        is_cured |= cures

    defaults = pd.DataFrame(
        {
            "loan_id": np.arange(n_loans) + 1,
            "default_date": first_day + start,
            "balance": balance,
            "end_date": pd.Timestamp(first_day) + pd.to_timedelta(end, "D"),
            "ending": np.select([is_cured, np.isnan(end)], ["cured", "open"], "closed"),
            "cure_balance": np.where(is_cured, owed, np.nan),
        }
    )
    return defaults.join(loans.drop(columns="balance")), pd.concat(flows).sort_values(
        ["loan_id", "date"], ignore_index=True
    )
