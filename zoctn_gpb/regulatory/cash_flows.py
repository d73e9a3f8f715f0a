"""Realised LGD from discounted cash flows. Paragraphs are those of EBA/GL/2017/16."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_number, listing, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.dates import read_extract_date
from zoctn_gpb.regulatory import ledger
from zoctn_gpb.regulatory.ledger import Defaults, Flows

_DAYS_A_YEAR, _DAYS_A_MONTH = 365, 365.25 / 12
_HIGHEST_RATE = 0.5  # above which it is taken to be in percent
_FRESH_DAYS, _FRESH_STEPS = 10, 1.5  # a rate holds for the longer: in days, and in the series' usual steps
_READ = ("loan_id", "default_date", "balance", "end_date", "ending", "cure_balance")


def _rates(rate: Any, frame: pd.DataFrame, defaults: Defaults) -> Array:
    """Each default's: the latest on or before its date."""
    if not isinstance(rate, pd.Series):
        check_number("rate, a share such as 0.03 or a Series by date,", rate, -0.1, _HIGHEST_RATE)
        return np.full(len(defaults.start), float(rate))
    rate, table = rate.dropna().rename("rate"), "the rates"
    dates = pd.Series(rate.index, name="date")
    day, values = ledger.days(dates, table), _columns.numbers(rate, "rate")
    ledger.refuse(np.isnan(day) | pd.Index(day).duplicated(), dates, table, "is missing or repeated", "Give each once.")
    ledger.refuse(~(np.abs(values) < _HIGHEST_RATE), rate, table, "looks like percent", "Divide by 100.")
    order = np.argsort(day)
    day, values = np.r_[-np.inf, day[order]], np.r_[np.nan, values[order]]
    fresh = max(_FRESH_DAYS, _FRESH_STEPS * np.median(np.diff(day[1:])) if len(day) > 2 else 0)
    latest, lacking = np.searchsorted(day, defaults.start, "right") - 1, np.zeros(len(frame), bool)
    lacking[defaults.first] = defaults.start - day[latest] > fresh
    remedy = f"Give a rate on that day, or up to {fresh:.0f} days before."
    ledger.refuse(lacking, frame["default_date"], "the defaults", "has no rate", remedy)
    return values[latest]


def _extract_day(as_of: Any, frame: pd.DataFrame, defaults: Defaults, flow_dates: pd.Series, flows: Flows) -> float:
    latest = np.fmax(defaults.start, defaults.end)
    if as_of is None:
        return float(max(latest.max(), flows.day.max(initial=-np.inf)))
    now = float(ledger.days(pd.Series([read_extract_date(as_of, "as_of")]), "as_of")[0])
    late = np.zeros(len(frame), bool)
    remedy = "Give the date of the extract."
    late[defaults.last] = latest > now
    ledger.refuse(late, frame["loan_id"], "the defaults", "begins or ends after as_of", remedy)
    ledger.refuse(flows.day > now, flow_dates, "the flows", "is after as_of", remedy)
    return now


def realised_lgd(
    defaults: Any,
    flows: Any,
    *,
    rate: Any,
    spread: float = 0.05,
    as_of: Any = None,
    max_months: float | None = None,
    drawings_in_denominator: bool = False,
) -> pd.DataFrame:
    """Each default's loss: (balance + costs + drawings - recoveries) / balance, discounted to the default date.

    Parameters
    ----------
    defaults : DataFrame
        `loan_id`, `default_date`, `balance`, `end_date`, `ending` (closed, cured or open), and for cures
        `cure_balance`. Other columns are passed on.
    flows : DataFrame
        `loan_id`, `date`, `amount`, which is never negative, and `kind` (recovery, cost or drawing).
    rate, spread : float
        Their sum discounts (143). `rate` is the three-month interbank rate, and may be a Series by date.
    as_of : date, optional
        Of the extract, for the length of open workouts. By default the latest date in the data.
    max_months : float, optional
        The longest recovery period. Workouts that have been open for longer count as closed (156-157).
    drawings_in_denominator : bool
        For where the conversion factor covers them (140-141).

    Returns
    -------
    DataFrame
        A row for each default, after merging those under nine months apart (101). `lgd` may lie outside [0, 1], and is
        missing while the workout is open. `lgd_capped` is what models fit. `recoveries`, `costs` and `drawings` are
        discounted, and `workout_months` are those so far for an open loan. ``attrs["counts"]`` accounts for the rows.

    Examples
    --------
    >>> defaults = pd.DataFrame({"loan_id": [1], "default_date": "2021-01-01", "balance": 100.0})
    >>> defaults = defaults.assign(end_date="2022-01-01", ending="closed")
    >>> flows = pd.DataFrame({"loan_id": [1], "date": "2022-01-01", "amount": 53.5, "kind": "recovery"})
    >>> realised_lgd(defaults, flows, rate=0.02)["lgd"].round(6).tolist()
    [0.5]
    """
    check_number("spread", spread, 0, _HIGHEST_RATE, ends="[)")
    check_choice("drawings_in_denominator", drawings_in_denominator, (True, False))
    if max_months is not None:
        check_number("max_months", max_months, 0)
    frame, flow_frame = _tables.table(defaults, "defaults"), _tables.table(flows, "flows")
    if not len(frame):
        raise InputError("The defaults have no rows.")
    others = [name for name in frame.columns if name not in _READ]
    if taken := [name for name in others if name in realised.OUTCOMES]:
        raise InputError(f"The defaults have {listing(taken)}, which the result needs as its own. Rename or drop them.")
    found = Defaults.read(frame)
    paid = Flows.read(flow_frame, found)
    now, n = _extract_day(as_of, frame, found, flow_frame["date"], paid), len(found.start)

    decay = np.log1p(_rates(rate, frame, found) + spread) / _DAYS_A_YEAR
    present = paid.amount * np.exp(-decay[paid.default] * (paid.day - found.start[paid.default]))
    recoveries, costs, drawings = np.bincount(3 * paid.default + paid.kind, present, 3 * n).reshape(n, 3).T
    end = np.where(found.ending == ledger.OPEN, now, found.end)
    recoveries = recoveries + found.cure_balance * np.exp(-decay * (end - found.start))  # 135
    lgd = (found.balance + costs + drawings - recoveries) / (found.balance + drawings_in_denominator * drawings)
    months = (end - found.start) / _DAYS_A_MONTH
    expired = (found.ending == ledger.OPEN) & (months > (max_months or np.inf))
    is_open = (found.ending == ledger.OPEN) & ~expired
    lgd[is_open], end[is_open] = np.nan, np.nan

    firsts = frame.iloc[found.first].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "loan_id": firsts["loan_id"],
            "default_date": ledger.as_dates(found.start),
            "resolved_date": ledger.as_dates(end),
            realised.LOSS: lgd,
            realised.CAPPED: np.clip(lgd, 0, 1),
            realised.MONTHS: months,
            "ending": np.array(ledger.ENDINGS)[np.where(expired, ledger.CLOSED, found.ending)],
            "n_defaults": found.count,
            "balance": found.balance,
            "recoveries": recoveries,
            "costs": costs,
            "drawings": drawings,
        }
    )
    table = pd.concat([table, firsts[others]], axis=1).iloc[np.argsort(found.first)].reset_index(drop=True)
    below, above = int(np.sum(lgd < -_columns.ROUNDING)), int(np.sum(lgd > 1 + _columns.ROUNDING))
    counts = {"defaults": n, "merged": len(frame) - n, "open": int(is_open.sum()), "expired": int(expired.sum())}
    counts |= {"below_0": below, "above_1": above, "flows": len(flow_frame)}
    table.attrs = {_columns.UNCAPPED: realised.LOSS, "counts": counts}
    if below or above:
        warn(f"Realised LGD is below 0 for {below:,} defaults and above 1 for {above:,}. They are kept as they are.")
    return table
