"""Simulated defaults and cash flows, in the form that `realised_lgd` takes."""

import numpy as np
import pandas as pd

from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.data.simulated import simulate_book

_RATE = 0.06  # a year, at which the flows have about the losses of `simulate_book`, and cured loans pay interest
_COSTS, _DRAWINGS = 0.04, 0.03  # as mean shares of the balance
_DRAWING, _RELAPSING = 0.05, 0.08  # shares of the loans that do not cure


def simulate_cash_flows(
    n_loans: int = 5000, *, first_year: int = 2005, last_year: int = 2020, random_state: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Defaults and flows, as extracted at the end of `last_year`. No row is a real loan.

    The loans are those of ``simulate_book(realistic_workouts=True)``, with its `FEATURES`. Cures pay their interest.
    Sales have legal costs, which take a total loss above 1, and a few have a drawing, or a short cure before them.
    """
    book = simulate_book(
        n_loans, first_year=first_year, last_year=last_year, realistic_workouts=True, random_state=random_state
    )
    rng, now = np.random.default_rng([random_state, 1]), pd.Timestamp(last_year, 12, 31)
    start = book["default_date"] + pd.to_timedelta(rng.integers(28, size=n_loans), "D")
    days = (book["resolved_date"] - book["default_date"]).dt.days.to_numpy()
    balance, is_cure, growth = book["upb_at_default"], book["lgd"] == 0, (1 + _RATE) ** (days / 365)

    def on(share: float) -> pd.Series:
        return start + pd.to_timedelta((share * days).astype(int), "D")

    def flow(kind: str, share: float, amount: pd.Series) -> pd.DataFrame:
        return pd.DataFrame({"loan_id": book["loan_id"], "date": on(share), "amount": amount.round(2), "kind": kind})

    cost = ~is_cure * balance * rng.exponential(_COSTS, n_loans)
    drawing = ~is_cure * balance * _DRAWINGS * (rng.random(n_loans) < _DRAWING)
    proceeds = ((1 - book["lgd"]) * balance + cost + drawing) * growth * (book["lgd"] < 1)
    recovery = proceeds.mask(is_cure, balance * (growth - 1))
    flows = pd.concat([flow("drawing", 0.1, drawing), flow("cost", 0.5, cost), flow("recovery", 1.0, recovery)])
    flows = flows[(flows["amount"] > 0) & (flows["date"] <= now)].sort_values(["loan_id", "date"], ignore_index=True)

    defaults = book[["loan_id"]].assign(default_date=start, balance=balance, end_date=on(1.0))
    defaults = defaults.assign(ending=np.where(is_cure, "cured", "closed"), cure_balance=balance.where(is_cure))
    defaults = defaults.join(book[FEATURES])
    relapses = ~is_cure & (rng.random(n_loans) < _RELAPSING) & (on(0.3) <= now)
    again = (on(0.2) + pd.Timedelta(days=30)).clip(upper=on(0.3))
    earlier = defaults.assign(end_date=on(0.2), ending="cured", cure_balance=balance)[relapses]
    defaults = pd.concat([earlier, defaults.assign(default_date=start.mask(relapses, again))])
    defaults = defaults.sort_values(["loan_id", "default_date"], ignore_index=True)
    defaults.loc[defaults["end_date"] > now, ["end_date", "ending", "cure_balance"]] = [pd.NaT, "open", np.nan]
    return defaults, flows
