"""Take a recovery model's features from the user's table of defaults, and lay out its forecasts as a table."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.groups import read_groups
from zoctn_gpb.inputs.inspection import Inspection
from zoctn_gpb.models import option_checks
from zoctn_gpb.regulatory.ledger.cells import DEFAULTS, as_dates, marked, point_out, refuse
from zoctn_gpb.regulatory.ledger.reading import Ledger
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.regulatory.recoveries.model import FeatureEncoder, OpenForecasts

_ROLES_UNKNOWN_AT_DEFAULT = ("end_date", "ending", "cure_balance", realised.CURRENT_BALANCE)
# Today's balance is pointed out if it is over so many times the balance at default and the drawings.
_MAX_GROWTH_OF_BALANCE = 10
_MAX_SHORTFALL = 0.1  # So it is if it lacks more than this share of the balance at default, by the flows.


def read_features(ledger: Ledger, features: Any) -> pd.DataFrame:
    """Return the columns named by the argument `features`, with a row for each default: its first, if it was merged."""
    names = list(option_checks.names(() if features is None else features))
    unknown_at_default = [ledger.options.names.name(role) for role in _ROLES_UNKNOWN_AT_DEFAULT]
    if outcomes := [name for name in names if name in unknown_at_default]:
        raise InputError(f"{listing(outcomes)} tells how a workout went, so it cannot be a feature. Leave it out.")
    for name in names:
        _columns.require(ledger.frame, name, "feature")
    return ledger.frame[names].iloc[ledger.defaults.first_row]


def group_of_defaults(ledger: Ledger, groups: str | None) -> Array:
    """Return each default's group as a number: by the column `groups`, or else by its loan."""
    if groups is None:
        return ledger.defaults.loan
    return np.asarray(read_groups(_columns.require(ledger.frame, groups, "groups"))[ledger.defaults.first_row])


def encode_features(encoder: FeatureEncoder | None, ledger: Ledger, default: Array, *, inspect: bool) -> Array:
    """Return the inputs from the features of these defaults. With `inspect`, warn of values unlike training's."""
    if encoder is None:
        return np.empty((len(default), 0))
    features = encoder.schema.select(ledger.frame.iloc[ledger.defaults.first_row[default]].rename(columns=str))
    matrix = encoder.schema.encode(features)
    if inspect and len(default):
        inspection = Inspection(encoder.schema, None)
        inspection.add(features, matrix, None, None)
        inspection.warn()
    return encoder.from_ranks(encoder.ranks.of(matrix))


def final_lgd(accounts: Accounts, default: Array, value: Array, drawings_in_denominator: bool) -> Array:
    """Return the LGD of these defaults if their flows come to this net `value`. A divisor has only drawings so far."""
    today = np.full(len(default), accounts.ledger.extract_day)
    return np.asarray((1 - value) / (1 + drawings_in_denominator * accounts.total("drawn_value", default, today)))


def _current_balances(accounts: Accounts, default: Array) -> Array | None:
    """Return what the table of defaults says that these open ones owe today, or None if it has no such column."""
    ledger = accounts.ledger
    name = ledger.options.names.name(realised.CURRENT_BALANCE)
    if name not in ledger.frame:
        return None
    row = ledger.defaults.last_row[default]
    column = _columns.require(ledger.frame, name, "ledger's")
    balance = _columns.numbers(column, f"In {DEFAULTS}, {name!r}")[row]
    is_bad = ~(np.isfinite(balance) & (balance >= 0))
    remedy = "Give what is owed today, or drop the column."
    refuse(marked(row[is_bad], len(column)), column, DEFAULTS, "is missing or negative for an open loan", remedy)
    today = np.full(len(default), ledger.extract_day)
    drawn = accounts.total("drawn", default, today)
    is_huge = balance > _MAX_GROWTH_OF_BALANCE * ledger.defaults.balance[default] * (1 + drawn)
    point_out(marked(row[is_huge], len(column)), column, DEFAULTS, "is far above the balance", "Check its unit.")
    shortfall = accounts.outstanding(default, today) - balance / ledger.defaults.balance[default]
    remedy = "ELBE is on that balance, and is lower for it. That is right only if the gap has been written off."
    is_short = marked(row[shortfall > _MAX_SHORTFALL], len(column))
    point_out(is_short, column, DEFAULTS, "is far below what the flows have left", remedy)
    return balance


def forecast_table(accounts: Accounts, forecasts: OpenForecasts, drawings_in_denominator: bool) -> pd.DataFrame:
    """Return the table that `RecoveryModel.predict` describes."""
    ledger = accounts.ledger
    default = forecasts.default
    today = np.full(len(default), ledger.extract_day)
    balance = ledger.defaults.balance[default]
    outstanding_by_flows = balance * accounts.outstanding(default, today)
    current_balance = _current_balances(accounts, default)
    outstanding = outstanding_by_flows if current_balance is None else current_balance

    # The money to come is the same whatever the bank says is owed. A loan that owes nothing can lose nothing.
    money_to_come = forecasts.recovery_rate * outstanding_by_flows
    recovery_rate = np.divide(money_to_come, outstanding, out=np.ones(len(default)), where=outstanding > 0)
    ids = ledger.options.names.column(ledger.frame, "loan_id", DEFAULTS)
    final_value = forecasts.value_so_far + forecasts.value_to_come
    return pd.DataFrame(
        {
            "loan_id": ids.iloc[ledger.defaults.first_row[default]].reset_index(drop=True),
            "default_date": as_dates(ledger.defaults.start[default]),
            "months_in_default": forecasts.months,
            "recovered": balance * accounts.total("recovered", default, today),
            "outstanding": outstanding,
            "lgd": final_lgd(accounts, default, final_value, drawings_in_denominator),
            "elbe": np.maximum(1 - recovery_rate, 0),
        }
    )
