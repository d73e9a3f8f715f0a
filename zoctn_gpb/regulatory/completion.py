"""Complete the losses of a history's open workouts, with what they have recovered."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.regulatory.history import History, point_out_absurd
from zoctn_gpb.regulatory.ledger.cells import day_numbers, factorize_ids, marked, match_ids, point_out, refuse

_COMPLETED = "completed"
_HISTORY = "the history"
AMOUNTS = ("balance", "recoveries", "costs", "drawings")  # A table of `realised_lgd` shows a loan's flows in these.
_MAX_MONTHS_BETWEEN_EXTRACTS = 1.0
_MAX_QUIET_CUT = 0.01  # A warning is given if the ceilings lower the open loans' mean LGD by more.


def ceilings(frame: pd.DataFrame, target: str, history: History) -> Array:
    """Return the most that each open loan can be expected to lose. It is infinite unless the history shows its flows.

    That is what it has not yet recovered, plus the costs and drawings of an average closed workout.
    """
    shows_flows = realised.is_realised_table(frame) and all(name in frame for name in AMOUNTS)
    if not shows_flows or target not in (realised.LOSS, realised.CAPPED):
        return np.full(len(frame), np.inf)
    balance, recoveries, costs, drawings = (_columns.numbers(frame[name], f"The column {name!r}") for name in AMOUNTS)
    balance = np.where(balance > 0, balance, np.nan)
    outgoings = (costs + drawings) / balance
    usual_outgoings = np.average(np.nan_to_num(np.minimum(outgoings, 1)), weights=history.count * ~history.is_open)
    unrecovered = 1 + outgoings - recoveries / balance
    return np.asarray(np.nan_to_num(np.maximum(unrecovered + usual_outgoings, 0), nan=np.inf, posinf=np.inf))


def held_to_ceilings(completed: Array, ceiling: Array, history: History) -> tuple[Array, str]:
    """Return the model's `completed` losses with no open one above its `ceiling`, and a note that says so."""
    held = np.where(history.is_open, np.minimum(completed, ceiling), completed)
    n_held = np.sum(held < completed)
    if not n_held:
        return held, "Completed by the model, from their features and their months in default."
    cut = np.average(completed - held, weights=history.count * history.is_open)
    if cut > _MAX_QUIET_CUT:
        warn(
            f"{n_held:,} open loans have recovered more than the model forecasts for them, and are held to what is "
            f"left. That lowers the open loans' mean LGD by {100 * cut:.0f} points. Those that have paid little are "
            "not raised, so it may be too low. Give the forecasts of a RecoveryModel as completed=, or --completed."
        )
    return held, f"Completed by the model, and for {n_held:,} of them held to what they have not recovered."


def _match_rows(forecasts: pd.DataFrame, frame: pd.DataFrame) -> Array:
    """Return for each row of the history `frame` the position of its row in `forecasts`, or -1.

    Rows match by `loan_id`, and by `default_date` too if the history has that.
    """
    forecast_ids = _columns.require(forecasts, "loan_id", "completed loans'")
    if "loan_id" not in frame:
        raise InputError("The history needs a column 'loan_id', by which to find its open loans in completed.")
    forecast_loan, known_ids = factorize_ids(forecast_ids, _COMPLETED)
    position, ids = factorize_ids(frame["loan_id"], _HISTORY)
    forecast_day, history_day = np.zeros(len(forecasts)), np.zeros(len(frame))
    if "default_date" in frame and "default_date" in forecasts:
        forecast_day = day_numbers(forecasts["default_date"], _COMPLETED)
        history_day = day_numbers(frame["default_date"], _HISTORY)
    forecast_keys = pd.MultiIndex.from_arrays([forecast_loan, forecast_day])
    history_keys = pd.MultiIndex.from_arrays([match_ids(ids, known_ids)[position], history_day])
    refuse(forecast_keys.duplicated(), forecast_ids, _COMPLETED, "is repeated", "Give each open default once.")
    return np.asarray(forecast_keys.get_indexer(history_keys))


def from_recoveries(completed: Any, frame: pd.DataFrame, history: History) -> Array:
    """Return the history's losses, with each open one taken from the table `completed` of `RecoveryModel.predict`."""
    forecasts = _tables.table(completed, _COMPLETED)
    if lacking := [name for name in ("loan_id", realised.LOSS) if name not in forecasts]:
        raise InputError(f"completed lacks {listing(lacking)}. Give the table of RecoveryModel.predict, or in-default.")
    position = _match_rows(forecasts, frame)
    ids = frame["loan_id"]
    remedy = "Forecast the same extract that the history is of."
    refuse(history.is_open & (position < 0), ids, _HISTORY, "is open, and has no row in completed,", remedy)

    is_unknown = ~marked(position[position >= 0], len(forecasts))
    advice = "Those are left out. The long-run average needs the history with its open loans."
    point_out(is_unknown, forecasts["loan_id"], _COMPLETED, "is not in the history", advice)

    row = position[history.is_open]
    column = forecasts[realised.LOSS]
    every_lgd = _columns.numbers(column, "In completed, 'lgd'")
    forecast_lgd = every_lgd[row]
    refuse(marked(row[~np.isfinite(forecast_lgd)], len(column)), column, _COMPLETED, "is missing", "Give each loan's.")
    if len(row) and (advice := _columns.wrong_scale_advice(forecast_lgd)):
        raise InputError(f"In completed, 'lgd' is far above 1 for many loans. {advice}")
    point_out_absurd(every_lgd, column, "In completed, 'lgd'")
    if "months_in_default" in forecasts and history.months is not None:
        months = _columns.numbers(forecasts["months_in_default"], "In completed, 'months_in_default'")[row]
        differs = np.abs(months - history.months[history.is_open]) > _MAX_MONTHS_BETWEEN_EXTRACTS
        fault = "has other months in default than in completed"
        point_out(marked(np.flatnonzero(history.is_open)[differs], len(ids)), ids, _HISTORY, fault, remedy)
    lgd = history.lgd.copy()
    lgd[history.is_open] = np.maximum(forecast_lgd, 0)
    return lgd
