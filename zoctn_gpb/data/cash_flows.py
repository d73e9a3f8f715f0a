"""Simulate defaults and their cash flows, in the form that `realised_lgd` takes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.data.simulated import simulate_book
from zoctn_gpb.data.unsecured import simulate_unsecured
from zoctn_gpb.errors import check_choice, check_integer

# Discounted at this yearly rate, the flows have about the losses of `simulate_book`. Cured loans pay it as interest.
_INTEREST_RATE = 0.06
_MEAN_COST_SHARE = 0.04  # Of the balance.
_DRAWING_SHARE = 0.03  # Of the balance.
_DRAWING_PROBABILITY = 0.05  # For a loan that does not cure.
_RELAPSE_PROBABILITY = 0.08  # That a loan which does not cure for good has a short cure first.
_FIRST_YEAR = 1930  # An unsecured book lies within these years, outside which a date passes for a placeholder.
_LAST_YEAR = 2098


@dataclass(frozen=True)
class _Workouts:
    """The first day of each loan's workout, and its length in days."""

    start: pd.Series
    days: Array

    def date_at(self, progress: float) -> pd.Series:
        """Return the dates by which the share `progress` of each workout has passed."""
        return self.start + pd.to_timedelta((progress * self.days).astype(int), "D")


def _draw_flows(
    rng: np.random.Generator, book: pd.DataFrame, workouts: _Workouts, extract_date: pd.Timestamp
) -> pd.DataFrame:
    """Return the drawings, costs and recoveries up to the extract's date, with one row for each.

    A sale's proceeds are set so that the discounted flows give about the book's `lgd`. A total loss recovers nothing,
    and a cure pays only its interest.
    """
    balance = book["upb_at_default"]
    is_cure = book["lgd"] == 0
    growth = (1 + _INTEREST_RATE) ** (workouts.days / 365)
    cost = ~is_cure * balance * rng.exponential(_MEAN_COST_SHARE, len(book))
    drawing = ~is_cure * balance * _DRAWING_SHARE * (rng.random(len(book)) < _DRAWING_PROBABILITY)
    proceeds = ((1 - book["lgd"]) * balance + cost + drawing) * growth * (book["lgd"] < 1)
    recovery = proceeds.mask(is_cure, balance * (growth - 1))

    def flows_of(kind: str, amount: pd.Series, progress: float) -> pd.DataFrame:
        date = workouts.date_at(progress)
        return pd.DataFrame({"loan_id": book["loan_id"], "date": date, "amount": amount.round(2), "kind": kind})

    flows = pd.concat(
        [
            flows_of("drawing", drawing, progress=0.1),
            flows_of("cost", cost, progress=0.5),
            flows_of("recovery", recovery, progress=1.0),
        ]
    )
    is_booked = (flows["amount"] > 0) & (flows["date"] <= extract_date)
    return flows[is_booked].sort_values(["loan_id", "date"], ignore_index=True)


def _draw_defaults(
    rng: np.random.Generator, book: pd.DataFrame, workouts: _Workouts, extract_date: pd.Timestamp
) -> pd.DataFrame:
    """Return one row for each default, with those that end after the extract's date left open.

    A loan that relapses has two rows: it cures a fifth of the way through its workout, and defaults again within 30
    days.
    """
    balance = book["upb_at_default"]
    is_cure = book["lgd"] == 0
    defaults = book[["loan_id"]].assign(
        default_date=workouts.start,
        balance=balance,
        end_date=workouts.date_at(1.0),
        ending=np.where(is_cure, "cured", "closed"),
        cure_balance=balance.where(is_cure),
    )
    defaults = defaults.join(book[FEATURES])

    cure_date = workouts.date_at(0.2)
    latest_relapse_date = workouts.date_at(0.3)
    relapses = ~is_cure & (rng.random(len(book)) < _RELAPSE_PROBABILITY) & (latest_relapse_date <= extract_date)
    relapse_date = (cure_date + pd.Timedelta(days=30)).clip(upper=latest_relapse_date)
    short_cures = defaults.assign(end_date=cure_date, ending="cured", cure_balance=balance)[relapses]
    last_defaults = defaults.assign(default_date=workouts.start.mask(relapses, relapse_date))
    defaults = pd.concat([short_cures, last_defaults]).sort_values(["loan_id", "default_date"], ignore_index=True)

    is_open = defaults["end_date"] > extract_date
    defaults.loc[is_open, ["end_date", "ending", "cure_balance"]] = [pd.NaT, "open", np.nan]
    return defaults


def simulate_cash_flows(
    n_loans: int = 5000, *, first_year: int = 2005, last_year: int = 2020, random_state: int = 0, kind: str = "mortgage"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a table of defaults and one of cash flows, as extracted at the end of `last_year`. No row is real.

    Parameters
    ----------
    n_loans : int
        The number of loans. A loan that cures and defaults again has two rows of defaults.
    first_year, last_year : int
        The first and the last year of default.
    random_state : int
        The seed.
    kind : {"mortgage", "unsecured"}
        Mortgages are the loans of ``simulate_book(realistic_workouts=True)``, with its `FEATURES`. Cures pay their
        interest. Sales have legal costs, which take a total loss above 1, and a few have a drawing, or a short cure
        before them. Unsecured loans have the features `credit_score`, `product` and `employed`. They cure, or pay
        instalments in spells, and the rest is written off after three and a half to seven years.

    Returns
    -------
    defaults : DataFrame
        `loan_id`, `default_date`, `balance`, `end_date`, `ending`, `cure_balance` and the features.
    flows : DataFrame
        `loan_id`, `date`, `amount` and `kind`.
    """
    check_choice("kind", kind, ("mortgage", "unsecured"))
    if kind == "unsecured":
        check_integer("n_loans", n_loans, 1)
        check_integer("first_year", first_year, _FIRST_YEAR, _LAST_YEAR)
        check_integer("last_year", last_year, first_year, _LAST_YEAR)
        check_integer("random_state", random_state, 0)
        return simulate_unsecured(n_loans, first_year, last_year, np.random.default_rng(random_state))
    book = simulate_book(
        n_loans, first_year=first_year, last_year=last_year, realistic_workouts=True, random_state=random_state
    )
    rng = np.random.default_rng([random_state, 1])
    extract_date = pd.Timestamp(last_year, 12, 31)
    days_into_month = pd.to_timedelta(rng.integers(28, size=n_loans), "D")
    workouts = _Workouts(
        start=book["default_date"] + days_into_month,
        days=(book["resolved_date"] - book["default_date"]).dt.days.to_numpy(),
    )
    flows = _draw_flows(rng, book, workouts, extract_date)
    defaults = _draw_defaults(rng, book, workouts, extract_date)
    return defaults, flows
