"""Compute realised LGD from discounted cash flows. Numbers in brackets are paragraphs of EBA/GL/2017/16."""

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

_DAYS_PER_YEAR = 365  # Discounting compounds yearly, over days / 365.
_DAYS_PER_MONTH = 365.25 / 12
_MIN_RATE = -0.1
_MAX_RATE = 0.5  # A higher rate is taken to be in percent.
# A rate holds for the longer of these two: a number of days, and a multiple of the series' usual step.
_MAX_RATE_AGE_IN_DAYS = 10
_MAX_RATE_AGE_IN_STEPS = 1.5
_CONSUMED_COLUMNS = ("loan_id", "default_date", "balance", "end_date", "ending", "cure_balance")


def _read_rate_series(rate: pd.Series) -> tuple[Array, Array]:
    """Check a series of rates by date, and return its day numbers and its rates, in order of date."""
    table = "the rates"
    rate = rate.dropna().rename("rate")
    dates = pd.Series(rate.index, name="date")
    day = ledger.day_numbers(dates, table)
    values = _columns.numbers(rate, "rate")
    ledger.refuse(np.isnan(day) | pd.Index(day).duplicated(), dates, table, "is missing or repeated", "Give each once.")
    ledger.refuse(~(np.abs(values) < _MAX_RATE), rate, table, "looks like percent", "Divide by 100.")
    order = np.argsort(day)
    return day[order], values[order]


def _rates_at_default(rate: Any, frame: pd.DataFrame, defaults: Defaults) -> Array:
    """Return each default's interest rate: a constant, or the latest of a series on or before the default's date.

    A default is refused if that rate is stale. `frame` is the user's table of defaults, whose rows the error names.
    """
    if not isinstance(rate, pd.Series):
        check_number("rate, a share such as 0.03 or a Series by date,", rate, _MIN_RATE, _MAX_RATE)
        return np.full(len(defaults.start), float(rate))
    day, values = _read_rate_series(rate)
    usual_step = np.median(np.diff(day)) if len(day) > 1 else 0
    max_age = max(_MAX_RATE_AGE_IN_DAYS, _MAX_RATE_AGE_IN_STEPS * usual_step)
    # A default before the series begins finds this first entry, which is infinitely stale.
    day = np.r_[-np.inf, day]
    values = np.r_[np.nan, values]
    latest = np.searchsorted(day, defaults.start, "right") - 1
    lacks_rate = np.zeros(len(frame), bool)
    lacks_rate[defaults.first_row] = defaults.start - day[latest] > max_age
    remedy = f"Give a rate on that day, or up to {max_age:.0f} days before."
    ledger.refuse(lacks_rate, frame["default_date"], "the defaults", "has no rate", remedy)
    return values[latest]


def _extract_day(as_of: Any, frame: pd.DataFrame, defaults: Defaults, flow_dates: pd.Series, flows: Flows) -> float:
    """Return the day number of the extract: `as_of`, which no date may follow, or else the latest date in the data.

    `frame` and `flow_dates` are the user's defaults and dates of flows, whose rows an error names.
    """
    last_known_day = np.fmax(defaults.start, defaults.end)
    if as_of is None:
        return float(max(last_known_day.max(), flows.day.max(initial=-np.inf)))
    extract_day = float(ledger.day_numbers(pd.Series([read_extract_date(as_of, "as_of")]), "as_of")[0])
    is_late = np.zeros(len(frame), bool)
    is_late[defaults.last_row] = last_known_day > extract_day
    remedy = "Give the date of the extract."
    ledger.refuse(is_late, frame["loan_id"], "the defaults", "begins or ends after as_of", remedy)
    ledger.refuse(flows.day > extract_day, flow_dates, "the flows", "is after as_of", remedy)
    return extract_day


def _present_values(defaults: Defaults, flows: Flows, yearly_rate: Array, end: Array) -> tuple[Array, Array, Array]:
    """Return each default's total recoveries, costs and drawings, discounted to its date at its `yearly_rate`.

    A cure's balance counts as one more recovery, on the day `end` (135).
    """
    daily_log_rate = np.log1p(yearly_rate) / _DAYS_PER_YEAR
    days_since_default = flows.day - defaults.start[flows.default]
    present_value = flows.amount * np.exp(-daily_log_rate[flows.default] * days_since_default)
    n_defaults = len(defaults.start)
    n_kinds = len(ledger.KINDS)
    totals = np.bincount(n_kinds * flows.default + flows.kind, present_value, n_kinds * n_defaults)
    recoveries, costs, drawings = totals.reshape(n_defaults, n_kinds).T
    cures = defaults.cure_balance * np.exp(-daily_log_rate * (end - defaults.start))
    return recoveries + cures, costs, drawings


def _columns_to_pass_on(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the user's further columns, and refuse any that would clash with a column of the result."""
    passed_on = [name for name in frame.columns if name not in _CONSUMED_COLUMNS]
    if taken := [name for name in passed_on if name in realised.OUTCOMES]:
        raise InputError(f"The defaults have {listing(taken)}, which the result needs as its own. Rename or drop them.")
    return passed_on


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
    """Compute each default's LGD: (balance + costs + drawings - recoveries) / balance, discounted to the default date.

    Numbers in brackets are paragraphs of EBA/GL/2017/16.

    Parameters
    ----------
    defaults : DataFrame
        `loan_id`, `default_date`, `balance`, `end_date`, `ending` (closed, cured or open), and for cures
        `cure_balance`. Other columns are passed on.
    flows : DataFrame
        `loan_id`, `date`, `amount`, which is never negative, and `kind` (recovery, cost or drawing).
    rate : float or Series by date
        The three-month interbank rate, as a share. Each default takes the latest on or before its date.
    spread : float
        This is added to `rate` to give the discount rate (143).
    as_of : date, optional
        The date of the extract, which gives the length of open workouts. By default the latest date in the data.
    max_months : float, optional
        The longest recovery period. Workouts that have been open for longer count as closed (156-157).
    drawings_in_denominator : bool
        Whether to divide by the balance plus the drawings. Do so where the conversion factor covers them (140-141).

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
    check_number("spread", spread, 0, _MAX_RATE, ends="[)")
    check_choice("drawings_in_denominator", drawings_in_denominator, (True, False))
    if max_months is not None:
        check_number("max_months", max_months, 0)
    frame = _tables.table(defaults, "defaults")
    flow_frame = _tables.table(flows, "flows")
    if not len(frame):
        raise InputError("The defaults have no rows.")
    passed_on = _columns_to_pass_on(frame)
    merged = Defaults.read(frame)
    payments = Flows.read(flow_frame, merged)
    extract_day = _extract_day(as_of, frame, merged, flow_frame["date"], payments)
    discount_rate = _rates_at_default(rate, frame, merged) + spread

    end = np.where(merged.ending == ledger.OPEN, extract_day, merged.end)
    recoveries, costs, drawings = _present_values(merged, payments, discount_rate, end)
    lgd = (merged.balance + costs + drawings - recoveries) / (merged.balance + drawings_in_denominator * drawings)
    months = (end - merged.start) / _DAYS_PER_MONTH
    is_expired = (merged.ending == ledger.OPEN) & (months > (max_months or np.inf))
    is_open = (merged.ending == ledger.OPEN) & ~is_expired
    lgd[is_open] = np.nan
    end[is_open] = np.nan

    first_rows = frame.iloc[merged.first_row].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "loan_id": first_rows["loan_id"],
            "default_date": ledger.as_dates(merged.start),
            "resolved_date": ledger.as_dates(end),
            realised.LOSS: lgd,
            realised.CAPPED: np.clip(lgd, 0, 1),
            realised.MONTHS: months,
            "ending": np.array(ledger.ENDINGS)[np.where(is_expired, ledger.CLOSED, merged.ending)],
            "n_defaults": merged.n_rows,
            "balance": merged.balance,
            "recoveries": recoveries,
            "costs": costs,
            "drawings": drawings,
        }
    )
    order_of_input = np.argsort(merged.first_row)
    table = pd.concat([table, first_rows[passed_on]], axis=1).iloc[order_of_input].reset_index(drop=True)

    n_below = int(np.sum(lgd < -_columns.ROUNDING))
    n_above = int(np.sum(lgd > 1 + _columns.ROUNDING))
    counts = {
        "defaults": len(table),
        "merged": len(frame) - len(table),
        "open": int(is_open.sum()),
        "expired": int(is_expired.sum()),
        "below_0": n_below,
        "above_1": n_above,
        "flows": len(flow_frame),
    }
    table.attrs = {_columns.UNCAPPED: realised.LOSS, "counts": counts}
    if n_below or n_above:
        warn(
            f"Realised LGD is below 0 for {n_below:,} defaults and above 1 for {n_above:,}. They are kept as they are."
        )
    return table
