"""Compute realised LGD from discounted cash flows. Numbers in brackets are paragraphs of EBA/GL/2017/16."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_number, listing, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_MONTH, DEFAULTS, as_dates
from zoctn_gpb.regulatory.ledger.names import CLOSED, COLUMNS_OF_DEFAULTS, COST, DRAWING, ENDINGS, OPEN, RECOVERY, Names
from zoctn_gpb.regulatory.ledger.reading import USUAL_SPREAD, Ledger, LedgerOptions


def present_values(ledger: Ledger) -> tuple[Array, Array, Array]:
    """Return each default's total recoveries, costs and drawings, discounted to its date.

    A cure's balance counts as one more recovery, on the day of the cure (135).
    """
    defaults, flows = ledger.defaults, ledger.flows
    value = flows.amount * ledger.discount_factors(flows.default, flows.day)
    recoveries, costs, drawings = (
        np.bincount(flows.default, value * (flows.kind == kind), len(defaults)) for kind in (RECOVERY, COST, DRAWING)
    )
    end = np.nan_to_num(defaults.end, nan=ledger.extract_day)
    cures = defaults.cure_balance * ledger.discount_factors(np.arange(len(defaults)), end)
    return recoveries + cures, costs, drawings


def check_rules(max_months: float | None, drawings_in_denominator: bool) -> None:
    """Refuse wrong values of these arguments of `realised_lgd`."""
    check_choice("drawings_in_denominator", drawings_in_denominator, (True, False))
    if max_months is not None:
        check_number("max_months", max_months, 0)


def _columns_to_pass_on(ledger: Ledger) -> pd.DataFrame:
    """Return the user's further columns by default, and refuse any that would clash with a column of the result."""
    names = ledger.options.names
    further = ledger.frame.drop(columns=[names.name(role) for role in COLUMNS_OF_DEFAULTS], errors="ignore")
    if taken := [name for name in further if name in (*realised.OUTCOMES, "loan_id", "default_date", "balance")]:
        raise InputError(f"The defaults have {listing(taken)}, which the result needs as its own. Rename or drop them.")
    # Under our name, today's balance is known as an outcome, and so never becomes a feature by default.
    further = further.rename(columns={names.name(realised.CURRENT_BALANCE): realised.CURRENT_BALANCE})
    by_default = further.iloc[ledger.defaults.first_row].reset_index(drop=True)
    if realised.CURRENT_BALANCE in further:
        by_default[realised.CURRENT_BALANCE] = further[realised.CURRENT_BALANCE].array[ledger.defaults.last_row]
    return by_default


def realised_table(ledger: Ledger, max_months: float | None, drawings_in_denominator: bool) -> pd.DataFrame:
    """Return the table that `realised_lgd` describes."""
    check_rules(max_months, drawings_in_denominator)
    defaults = ledger.defaults
    recoveries, costs, drawings = present_values(ledger)
    lgd = (defaults.balance + costs + drawings - recoveries) / (defaults.balance + drawings_in_denominator * drawings)
    end = np.where(defaults.ending == OPEN, ledger.extract_day, defaults.end)
    months = (end - defaults.start) / DAYS_PER_MONTH
    is_expired = (defaults.ending == OPEN) & (months > (max_months or np.inf))
    is_open = (defaults.ending == OPEN) & ~is_expired
    lgd[is_open] = np.nan
    end[is_open] = np.nan

    ids = ledger.options.names.column(ledger.frame, "loan_id", DEFAULTS)
    table = pd.DataFrame(
        {
            "loan_id": ids.iloc[defaults.first_row].reset_index(drop=True),
            "default_date": as_dates(defaults.start),
            "resolved_date": as_dates(end),
            realised.LOSS: lgd,
            realised.CAPPED: np.clip(lgd, 0, 1),
            realised.MONTHS: months,
            "ending": np.array(ENDINGS)[np.where(is_expired, CLOSED, defaults.ending)],
            "n_defaults": defaults.n_rows,
            "balance": defaults.balance,
            "recoveries": recoveries,
            "costs": costs,
            "drawings": drawings,
        }
    )
    order_of_input = np.argsort(defaults.first_row)
    table = pd.concat([table, _columns_to_pass_on(ledger)], axis=1).iloc[order_of_input].reset_index(drop=True)
    counts = {
        "defaults": len(table),
        "merged": len(ledger.frame) - len(table),
        "open": int(is_open.sum()),
        "expired": int(is_expired.sum()),
        "below_0": int(np.sum(lgd < -_columns.ROUNDING)),
        "above_1": int(np.sum(lgd > 1 + _columns.ROUNDING)),
        "flows": ledger.counts["flows"],
    }
    special_flows = {name: count for name, count in ledger.counts.items() if count}
    table.attrs = {_columns.UNCAPPED: realised.LOSS, "counts": counts | special_flows}
    return table


def realised_lgd(
    defaults: Any,
    flows: Any,
    *,
    rate: Any,
    spread: float = USUAL_SPREAD,
    as_of: Any = None,
    max_months: float | None = None,
    drawings_in_denominator: bool = False,
    columns: Mapping[str, str] | None = None,
    words: Mapping[str, Any] | None = None,
    duplicates: str = "warn",
) -> pd.DataFrame:
    """Compute each default's LGD: (balance + costs + drawings - recoveries) / balance, discounted to the default date.

    Numbers in brackets are paragraphs of EBA/GL/2017/16.

    Parameters
    ----------
    defaults : DataFrame
        `loan_id`, `default_date`, `balance`, `end_date`, `ending` (closed, cured or open), and for cures
        `cure_balance`. Other columns are passed on.
    flows : DataFrame
        `loan_id`, `date`, `amount`, which is negative only for a reversal, and `kind` (recovery, cost or drawing).
    rate : float, Series by date, or str
        The three-month interbank rate, as a share. Of a series, each default takes the latest on or before its date.
        Text names a column of the defaults that has each loan's own rate. For IFRS 9, give that with ``spread=0``.
    spread : float
        This is added to `rate` to give the discount rate (143).
    as_of : date, optional
        The date of the extract, which gives the length of open workouts. By default the latest date in the data.
    max_months : float, optional
        The longest recovery period. Workouts that have been open for longer count as closed (156-157).
    drawings_in_denominator : bool
        Whether to divide by the balance plus the drawings. Do so where the conversion factor covers them (140-141).
    columns : dict, optional
        Your own names for those columns, such as ``{"loan_id": "account"}``. The key "flow_loan_id" is for flows whose
        ids have another name than those of the defaults.
    words : dict, optional
        Your own words for endings and kinds, such as ``{"recovery": ["payment", "sale"]}``. Those under "ignore" are
        for bookings that move no money, such as write-offs.
    duplicates : {"warn", "drop", "keep"}
        What to do with flows that repeat an earlier one in every column. "warn" counts them too.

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
    options = LedgerOptions(rate, spread, Names.of(columns, words), duplicates)
    table = realised_table(Ledger.read(defaults, flows, as_of, options), max_months, drawings_in_denominator)
    n_below, n_above = (table.attrs["counts"][name] for name in ("below_0", "above_1"))
    if n_below or n_above:
        warn(
            f"Realised LGD is below 0 for {n_below:,} defaults and above 1 for {n_above:,}. They are kept as they are."
        )
    return table
