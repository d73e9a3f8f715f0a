"""Find each default's interest rate: one for all, the latest of a series, or the loan's own."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import check_number, warn
from zoctn_gpb.regulatory.ledger.cells import DEFAULTS, day_numbers, marked, refuse
from zoctn_gpb.regulatory.ledger.defaults import Defaults

# A rate beyond these is taken to be in percent. A consumer loan's own rate can be higher than any between banks.
_MIN_RATE = -0.1
MAX_RATE = 0.5
_MAX_OWN_RATE = 1.0
_MAX_USUAL_OWN_RATE = 0.4  # A higher median draws a warning.
_USUAL_INTERBANK_RATES = (-0.02, 0.2)  # One beyond these may be in percent, such as 0.3 for 0.3%, and draws a warning.
# A rate holds for the longer of these two: a number of days, and a multiple of the series' usual step.
_MAX_RATE_AGE_IN_DAYS = 10
_MAX_RATE_AGE_IN_STEPS = 1.5


def _read_series(rate: pd.Series) -> tuple[Array, Array]:
    """Check a series of rates by date, and return its day numbers and its rates, in order of date."""
    table = "the rates"
    rate = rate.dropna().rename("rate")
    dates = pd.Series(rate.index, name="date")
    day = day_numbers(dates, table)
    values = _columns.numbers(rate, "rate")
    refuse(np.isnan(day) | pd.Index(day).duplicated(), dates, table, "is missing or repeated", "Give each once.")
    refuse(~((values > _MIN_RATE) & (values < MAX_RATE)), rate, table, "looks like percent", "Divide by 100.")
    order = np.argsort(day)
    return day[order], values[order]


def _latest_of_series(rate: pd.Series, defaults: Defaults, start_column: pd.Series) -> Array:
    """Return the latest rate on or before each default's date. A default is refused if that rate is stale."""
    day, values = _read_series(rate)
    usual_step = np.median(np.diff(day)) if len(day) > 1 else 0
    max_age = max(_MAX_RATE_AGE_IN_DAYS, _MAX_RATE_AGE_IN_STEPS * usual_step)
    # A default before the series begins finds this first entry, which is infinitely stale.
    day = np.r_[-np.inf, day]
    values = np.r_[np.nan, values]
    latest = np.searchsorted(day, defaults.start, "right") - 1
    lacks_rate = marked(defaults.first_row[defaults.start - day[latest] > max_age], len(start_column))
    remedy = f"Give a rate on that day, or up to {max_age:.0f} days before."
    refuse(lacks_rate, start_column, DEFAULTS, "has no rate", remedy)
    return values[latest]


def _own_rates(column: pd.Series, defaults: Defaults) -> Array:
    """Return the rate in each default's first row."""
    values = _columns.numbers(column, f"In {DEFAULTS}, {column.name!r}")
    is_used = marked(defaults.first_row, len(column))
    refuse(is_used & np.isnan(values), column, DEFAULTS, "is missing", "Give every default its rate.")
    is_share = (values > _MIN_RATE) & (values < _MAX_OWN_RATE)
    refuse(is_used & ~is_share, column, DEFAULTS, "looks like percent", "Divide by 100.")
    typical = np.median(values[is_used])
    if typical > _MAX_USUAL_OWN_RATE:
        warn(f"The rates in {column.name!r} are taken as about {typical:.0%} a year. If in percent, divide by 100.")
    return values[defaults.first_row]


def discount_rates(rate: Any, spread: float, frame: pd.DataFrame, defaults: Defaults, start_column: pd.Series) -> Array:
    """Return each default's yearly discount rate. `frame` is the user's table of defaults."""
    if isinstance(rate, str):
        return _own_rates(_columns.require(frame, rate, "rate's"), defaults) + spread
    if isinstance(rate, pd.Series):
        rates = _latest_of_series(rate, defaults, start_column)
    else:
        check_number("rate, a share such as 0.03, a Series by date or a column,", rate, _MIN_RATE, MAX_RATE)
        rates = np.full(len(defaults), float(rate))
    unusual = rates[(rates < _USUAL_INTERBANK_RATES[0]) | (rates > _USUAL_INTERBANK_RATES[1])]
    if len(unusual):
        warn(f"The rate {unusual[0]:g} is taken as {unusual[0]:.0%} a year. If it is in percent, divide by 100.")
    return rates + spread
