"""Say in words what a recovery model was fitted to, and warn of what limits its forecasts."""

import numpy as np

from zoctn_gpb.errors import warn
from zoctn_gpb.regulatory.ledger.cells import DEFAULTS, date_text, marked, point_out
from zoctn_gpb.regulatory.ledger.defaults import Defaults
from zoctn_gpb.regulatory.ledger.reading import Ledger
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.regulatory.recoveries.model import FittedRecoveries, OpenForecasts
from zoctn_gpb.regulatory.recoveries.recursion import MAX_MULTIPLE_OF_BALANCE

CAUTION = "Caution"  # A fit warns of the note that has this name.
_MAX_RECOVERY_LEFT_OUT = 0.02  # The horizon is too near if loans recover more of their balance after it.
# It is also too near if they recovered more than this in the data's last year, as about two such years usually follow.
_MAX_RECOVERY_IN_LAST_YEAR = 0.01
# So it is if more of the balance is then in open workouts, even where none has paid yet.
_MAX_OPEN_AT_THE_HORIZON = 0.1
_MAX_EXPECTED_EARLIER_ENDS = 15  # If more were to be expected, it is no chance that there are none.
_MAX_RATE_BEYOND_TRAINING = 0.01  # Discount rates may lie so far outside those of training, on average.
# A saved model is outdated if over this share of the loans, and over this number, are a year beyond its horizon.
_MAX_SHARE_BEYOND_HORIZON = 0.05
_MAX_LOANS_BEYOND_HORIZON = 3


def point_out_huge_flows(accounts: Accounts) -> None:
    """Warn of defaults whose flows come to many times their balance."""
    ledger = accounts.ledger
    every = accounts.every_default
    value = accounts.total("net_value", every, np.full(len(every), ledger.extract_day))
    column = ledger.options.names.column(ledger.frame, "balance", DEFAULTS)
    is_huge = marked(ledger.defaults.first_row[np.abs(value) > MAX_MULTIPLE_OF_BALANCE], len(column))
    fault = f"is under 1/{MAX_MULTIPLE_OF_BALANCE:g} of the net flows"
    point_out(is_huge, column, DEFAULTS, fault, "Check the amounts. A fit counts no more of them than that.")


def _short_history(
    accounts: Accounts, fitted: FittedRecoveries, forecasts: OpenForecasts, max_months: float | None
) -> str:
    """Return a sentence if the oldest loans were still paying, or still open, where the data end, and else none."""
    months = fitted.regression.reference_months
    horizon = months[-1]
    if horizon == max_months or not len(forecasts.default):
        return ""
    in_last_year = fitted.timing[-1] - np.interp(horizon - 12, months, fitted.timing)
    oldest = np.flatnonzero(accounts.months_at_extract >= horizon)
    day = accounts.day_after(oldest, horizon)
    is_open = accounts.value_at_stake(oldest, day) > 0
    still_open = np.mean(np.minimum(accounts.outstanding(oldest, day), 1) * is_open)
    reach = f"The data reach only {horizon:g} months after default, and"
    if in_last_year > _MAX_RECOVERY_IN_LAST_YEAR and (forecasts.months >= horizon).any():
        return (
            f"{reach} in the last {min(horizon, 12):g} of those the loans still recovered {in_last_year:.0%} of their "
            "balance. Nothing later is forecast, so the open loans' LGD is likely too high."
        )
    if still_open > _MAX_OPEN_AT_THE_HORIZON:
        return (
            f"{reach} {still_open:.0%} of the balance was then still in open workouts. Nothing later is forecast, so "
            "the open loans' LGD is too high if such workouts still recover. If they do not, say so with max_months."
        )
    return ""


def _recoveries_beyond_the_limit(accounts: Accounts, max_months: float | None) -> str:
    """Return a sentence if loans went on recovering after `max_months`, and else the empty text."""
    older = np.flatnonzero(accounts.months_at_extract > (max_months or np.inf))
    if max_months is None or not len(older):
        return ""
    until_today = accounts.total("net_value", older, np.full(len(older), accounts.ledger.extract_day))
    until_limit = accounts.total("net_value", older, accounts.day_after(older, max_months))
    later = np.clip(until_today - until_limit, -1, 1).mean()
    if later <= _MAX_RECOVERY_LEFT_OUT:
        return ""
    return (
        f"Older loans recovered {later:.0%} of their balance after max_months. Realised LGD counts that, and no "
        "forecast does, so the open loans' LGD is the higher for it. Consider a longer max_months."
    )


def _purged_workouts(defaults: Defaults) -> str:
    """Return a sentence if the ledger seems to lack workouts that ended, and else the empty text.

    The defaults since the ledger's first end show how soon workouts end. By that, none should have ended before it.
    """
    remedy = "A ledger without its ended workouts gives LGDs that are too high. Give all defaults since some date."
    if np.isnan(defaults.end).all():
        return f"No workout in the ledger has ended. {remedy}"
    first_end = np.nanmin(defaults.end)
    is_later = defaults.start >= first_end
    lengths = np.sort((defaults.end - defaults.start)[is_later])  # Open workouts sort last.
    n_expected = np.searchsorted(lengths, first_end - defaults.start[~is_later]).sum() / max(len(lengths), 1)
    if n_expected <= _MAX_EXPECTED_EARLIER_ENDS:
        return ""
    return f"No workout ended before {date_text(first_end)}, though the later ones suggest that many did. {remedy}"


def _cautions(accounts: Accounts, fitted: FittedRecoveries, forecasts: OpenForecasts, max_months: float | None) -> str:
    """Return the reasons why a fit's LGDs may be too high, or the empty text."""
    sentences = (
        _purged_workouts(accounts.ledger.defaults),
        _short_history(accounts, fitted, forecasts, max_months),
        _recoveries_beyond_the_limit(accounts, max_months),
    )
    return " ".join(filter(None, sentences))


def warn_of_unlike_ledger(
    fitted: FittedRecoveries, ledger: Ledger, forecasts: OpenForecasts, max_months: float | None, *, is_dated: bool
) -> None:
    """Warn if a ledger's date, discount rates or ages are not what the model can forecast for.

    The ledger `is_dated` if the user gave its `as_of`.
    """
    if not len(forecasts.default):
        return
    if not is_dated and ledger.extract_day < fitted.extract_day:
        warn(
            f"The loans are forecast as of their latest date, {date_text(ledger.extract_day)}, though the model was "
            f"fitted as of {date_text(fitted.extract_day)}. If the extract is later than that, give its date as as_of."
        )
    rates = ledger.yearly_rates[forecasts.default]
    lowest, highest = fitted.discount_rates
    if np.abs(rates - np.clip(rates, lowest, highest)).mean() > _MAX_RATE_BEYOND_TRAINING:
        warn(
            f"The discount rates average {rates.mean():.1%}, and those of training were {lowest:.1%} to {highest:.1%}. "
            "What is still to come is discounted as in training. Fit the model again."
        )
    horizon = fitted.regression.months[-1]
    n_beyond = np.sum(forecasts.months > horizon + 12)
    is_outdated = n_beyond > max(_MAX_LOANS_BEYOND_HORIZON, _MAX_SHARE_BEYOND_HORIZON * len(rates))
    if is_outdated and horizon != max_months:
        warn(
            f"{n_beyond:,} open loans are over a year older than the {horizon:g} months that the model's data reached, "
            "so nothing more is expected of them. Fit the model again."
        )


def describe(
    accounts: Accounts, fitted: FittedRecoveries, forecasts: OpenForecasts, max_months: float | None
) -> dict[str, str]:
    """Return `RecoveryModel.notes_`."""
    ledger = accounts.ledger
    horizon = fitted.regression.months[-1]
    limit = "the longest recovery period" if horizon == max_months else "as far as the data reach"
    rates = " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in fitted.discount_rates))
    notes = {
        "Ledger": f"{len(ledger.defaults):,} defaults with {len(ledger.booked.day):,} flows, of which "
        f"{len(forecasts.default):,} defaults were open on {date_text(ledger.extract_day)}.",
        "Features": "None." if fitted.encoder is None else f"{', '.join(fitted.encoder.schema.names)}.",
        "Discount rate": f"{rates} a year.",
        "Horizon": f"No recovery is forecast beyond {horizon:g} months, which is {limit}.",
        CAUTION: _cautions(accounts, fitted, forecasts, max_months),
    }
    return {name: sentence for name, sentence in notes.items() if sentence}
