"""Say in words what a recovery model was fitted to, and warn of what limits its forecasts."""

import numpy as np

from zoctn_gpb.errors import warn
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_YEAR, DEFAULTS, date_text, marked, point_out
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.regulatory.recoveries.model import FittedRecoveries, OpenForecasts
from zoctn_gpb.regulatory.recoveries.recursion import MAX_MULTIPLE_OF_BALANCE

# A ledger is too short if its loans still brought this share of their balance in the last year that it shows.
_MAX_RECOVERY_IN_LAST_YEAR = 0.02


def point_out_huge_flows(accounts: Accounts) -> None:
    """Warn of defaults whose flows come to many times their balance."""
    ledger = accounts.ledger
    every = accounts.every_default
    value = accounts.total("net_value", every, np.full(len(every), ledger.extract_day))
    column = ledger.options.names.column(ledger.frame, "balance", DEFAULTS)
    is_huge = marked(ledger.defaults.first_row[np.abs(value) > MAX_MULTIPLE_OF_BALANCE], len(column))
    fault = f"is under 1/{MAX_MULTIPLE_OF_BALANCE:g} of the net flows"
    point_out(is_huge, column, DEFAULTS, fault, "Check the amounts. A fit counts no more of them than that.")


def _short_history(fitted: FittedRecoveries, forecasts: OpenForecasts, max_months: float | None) -> str:
    """Return a sentence if recoveries had not died out where the data end, and else the empty text."""
    months = fitted.rate.months
    horizon = months[-1]
    in_last_year = fitted.timing[-1] - np.interp(horizon - 12, months, fitted.timing)
    reaches_the_horizon = (forecasts.months >= horizon).any()
    if horizon == max_months or not reaches_the_horizon or in_last_year <= _MAX_RECOVERY_IN_LAST_YEAR:
        return ""
    return (
        f"The data reach only {horizon:g} months after default, and in the last year of those the loans still "
        f"recovered {in_last_year:.0%} of their balance. Nothing later is forecast, so the open loans' LGD is likely "
        "too high."
    )


def warn_of_short_history(fitted: FittedRecoveries, forecasts: OpenForecasts, max_months: float | None) -> None:
    """Warn if recoveries had not died out where the data end."""
    if sentence := _short_history(fitted, forecasts, max_months):
        warn(sentence)


def describe(
    accounts: Accounts, fitted: FittedRecoveries, forecasts: OpenForecasts, max_months: float | None
) -> dict[str, str]:
    """Return `RecoveryModel.notes_`."""
    ledger = accounts.ledger
    horizon = fitted.rate.months[-1]
    limit = "the longest recovery period" if horizon == max_months else "as far as the data reach"
    yearly_rate = np.expm1(DAYS_PER_YEAR * ledger.daily_log_rate)
    rates = " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in (yearly_rate.min(), yearly_rate.max())))
    notes = {
        "Ledger": f"{len(ledger.defaults):,} defaults with {len(ledger.booked.day):,} flows, of which "
        f"{len(forecasts.default):,} defaults were open on {date_text(ledger.extract_day)}.",
        "Features": "None." if fitted.encoder is None else f"{', '.join(fitted.encoder.schema.names)}.",
        "Discount rate": f"{rates} a year.",
        "Horizon": f"No recovery is forecast beyond {horizon:g} months, which is {limit}.",
        "Caution": _short_history(fitted, forecasts, max_months),
    }
    return {name: sentence for name, sentence in notes.items() if sentence}
