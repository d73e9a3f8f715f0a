"""A generator of ledgers that shares nothing with the package's own, and has what that lacks.

Borrowers are of four hidden types. There are lump sums, bounced payments, drawings, interest on top of the balance,
cures that relapse, sales of bad debt, a calendar cycle, and recoveries after the write-off.
"""

import numpy as np
import pandas as pd

_TYPES = ("cures", "plan", "lump sums", "gone")


def _workout(rng, kind, effort):
    """Return one loan's flows as (months, share of the balance, kind), and the months and the ending of its workout."""
    write_off = rng.uniform(45, 70)
    flows = [(rng.uniform(0, 2), rng.uniform(0, 0.1), "drawing")] if rng.random() < 0.1 else []
    if kind == "cures":
        return flows, rng.gamma(2, 2.5), "cured"
    flows.append((rng.uniform(3, 12), rng.exponential(0.02), "cost"))
    paid = 0.0
    month = rng.exponential({"plan": 5, "lump sums": 14, "gone": 150}[kind] / effort)
    size = rng.uniform(0.015, 0.08)
    while month < write_off:
        amount = min(size if kind == "plan" else rng.beta(1, 3), 1.05 - paid)
        flows.append((month, amount, "recovery"))
        if rng.random() < 0.03:
            flows.append((month + 0.2, -amount, "recovery"))
        else:
            paid += amount
        if paid >= 1.05 - 1e-9:
            return flows, month, "closed"
        gives_up = kind == "plan" and rng.random() < 0.04 / effort
        month += 200 if gives_up else 1 if kind == "plan" else rng.exponential(14 if kind == "lump sums" else 60)
    if rng.random() < 0.3:
        flows.append((write_off + rng.uniform(0, 3), 0.05 * max(1 - paid, 0), "recovery"))
    return flows, write_off, "closed"


def by_borrower_types(n_loans, first_year, last_year, seed):
    """Return the complete defaults and flows of loans that default in these years, with `x` and `region`."""
    rng = np.random.default_rng(seed)
    cycle = np.exp(0.1 * np.cumsum(rng.standard_normal(last_year - first_year + 1)))
    defaults = []
    flows = []
    for loan in range(n_loans):
        years = rng.uniform(0, last_year + 1 - first_year)
        start = np.datetime64(f"{first_year}-01-01") + int(365 * years)
        x = rng.standard_normal()
        region = rng.choice(list("NESW"))
        odds = np.exp([-0.9 + 0.5 * x, 0.3 * (region == "N"), -0.3, 0.4 - 0.4 * x])
        kind = rng.choice(_TYPES, p=odds / odds.sum())
        balance = round(rng.lognormal(8, 1), 2)
        row = {"loan_id": loan, "balance": balance, "x": x, "region": region}
        first_start = start
        if kind != "cures" and rng.random() < 0.05:
            cure = start + int(rng.integers(30, 120))
            defaults.append(row | {"default_date": start, "end_date": cure, "ending": "cured", "cure_balance": balance})
            first_start = cure + int(rng.integers(30, 200))
        own_flows, months, ending = _workout(rng, kind, cycle[int(years)])
        own_flows = [flow for flow in own_flows if flow[0] <= months or (flow[2] == "recovery" and ending == "closed")]
        end = first_start + int(30.4 * months) + 1
        cure_balance = balance * (1 + sum(share for _, share, _ in own_flows)) if ending == "cured" else np.nan
        defaults.append(
            row | {"default_date": first_start, "end_date": end, "ending": ending, "cure_balance": cure_balance}
        )
        flows += [
            (loan, first_start + int(30.4 * month) + 1, round(balance * share, 2), word)
            for month, share, word in own_flows
        ]
    return pd.DataFrame(defaults), pd.DataFrame(flows, columns=["loan_id", "date", "amount", "kind"])


def by_half_years(n_loans, first_year, last_year, seed):
    """Return the complete defaults and flows of an unsecured book in which most loans stay open for four years.

    About half of the open loans have paid nothing. 45% of those who paid in one half-year pay in the next, and 8% of
    the others. What is left is written off at the first end of a year after 42 months.
    """
    rng = np.random.default_rng(seed)
    first_day = np.datetime64(f"{first_year}-01-01")
    start = first_day + rng.integers(365 * (last_year + 1 - first_year), size=n_loans)
    write_off = ((start + 42 * 30).astype("datetime64[Y]") + 1).astype("datetime64[D]") - 1
    x = rng.standard_normal(n_loans)
    balance = rng.lognormal(8, 1, n_loans).round(2)
    owed = balance.copy()
    end = write_off.copy()
    chance_of_paying = np.full(n_loans, 0.6)
    flows = []
    for half_year in range(10):
        date = start + 182 * half_year + rng.integers(1, 183, n_loans)
        pays = (rng.random(n_loans) < chance_of_paying) & (owed > 0) & (date < write_off)
        settles = rng.random(n_loans) < 0.13
        instalment = balance * rng.beta(1, 3, n_loans) * np.exp(0.3 * x)
        amount = pays * np.where(settles, owed, np.minimum(instalment, owed)).round(2)
        flows.append(pd.DataFrame({"loan_id": range(n_loans), "date": date, "amount": amount})[amount > 0])
        owed = (owed - amount).round(2)
        end = np.where(pays & (owed == 0), date, end)
        chance_of_paying = np.where(pays, 0.45, 0.08)
    loans = {"loan_id": range(n_loans), "default_date": start, "balance": balance, "end_date": end, "x": x}
    return pd.DataFrame(loans).assign(ending="closed"), pd.concat(flows, ignore_index=True).assign(kind="recovery")
