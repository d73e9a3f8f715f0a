"""Find what is in doubt in a ledger whose rows are each in order: duplicates, stray dates, and moved balances."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_YEAR, DEFAULTS, FLOWS, marked, point_out, sort_keys
from zoctn_gpb.regulatory.ledger.defaults import DefaultRows, Defaults
from zoctn_gpb.regulatory.ledger.flows import Flows
from zoctn_gpb.regulatory.ledger.names import COST, CURED, DRAWING, FLOW_COLUMNS, IGNORE, RECOVERY, Names

# A few dates are stray if they lie beyond a gap that is long, and far longer than those just before it.
_MIN_DATES_TO_JUDGE = 30
_MAX_STRAY_SHARE = 0.01
_MAX_STRAYS_IN_A_SMALL_LEDGER = 3
_MIN_GAP_OVER_USUAL = 5
_N_USUAL_GAPS = 10

_BALANCE_TOLERANCE = 0.02  # A balance may move by this share of itself without a flow, ...
_MAX_YEARLY_INTEREST = 0.25  # ... and rise by so much interest too.
_MAX_CURE_SHORTFALL = 0.1  # A cure that leaves more of the balance unaccounted for is pointed out.


def find_duplicates(frame: pd.DataFrame, flows: Flows, names: Names) -> Array:
    """Mark each flow that repeats an earlier one in every column of the user's table, such as a booking's number."""
    as_read = pd.DataFrame(vars(flows))
    is_candidate = as_read.duplicated(keep=False).to_numpy() & (flows.kind != IGNORE) & (flows.amount != 0)
    is_further_column = ~frame.columns.isin([names.name(role) for role in FLOW_COLUMNS])
    further = frame.iloc[is_candidate, is_further_column].astype(str).reset_index(drop=True)
    candidates = pd.concat([as_read[is_candidate].reset_index(drop=True), further], axis=1, ignore_index=True)
    return marked(np.flatnonzero(is_candidate)[candidates.duplicated().to_numpy()], len(frame))


def point_out_duplicates(is_duplicate: Array, frame: pd.DataFrame, names: Names) -> None:
    """Warn of flows that repeat earlier ones, and are counted all the same."""
    remedy = (
        "They are all counted. If two extracts overlap, say duplicates='drop', or --duplicates drop. If they are real, "
        "say 'keep'."
    )
    point_out(
        is_duplicate, names.column(frame, "amount", FLOWS), FLOWS, "repeats an earlier flow in every field", remedy
    )


def last_sound_day(days: Array, min_gap: float) -> float:
    """Return the latest of the `days`, leaving out a few that lie over `min_gap` days beyond all the others."""
    distinct, counts = np.unique(days, return_counts=True)
    if len(days) < _MIN_DATES_TO_JUDGE:
        return float(distinct[-1])
    gaps = np.diff(distinct)
    n_after_gap = len(days) - np.cumsum(counts)[:-1]
    max_strays = max(_MAX_STRAYS_IN_A_SMALL_LEDGER, _MAX_STRAY_SHARE * len(days))
    for k in np.flatnonzero((gaps > min_gap) & (n_after_gap <= max_strays)):
        if gaps[k] > _MIN_GAP_OVER_USUAL * gaps[max(k - _N_USUAL_GAPS, 0) : k].max(initial=0):
            return float(distinct[k])
    return float(distinct[-1])


def _payments_between(flows: Flows, default: Array, after: Array, up_to: Array) -> tuple[Array, Array]:
    """Return for some defaults the recoveries less the drawings between two days, and the number of those flows."""
    flows = flows.take((flows.kind != COST) & np.isin(flows.default, default))
    keys = sort_keys(flows.default, flows.day)
    order = np.argsort(keys)
    paid_so_far = np.r_[0, np.cumsum(np.where(flows.kind == RECOVERY, flows.amount, -flows.amount)[order])]
    first, stop = (np.searchsorted(keys[order], sort_keys(default, day), "right") for day in (after, up_to))
    return paid_so_far[stop] - paid_so_far[first], stop - first


def implied_flows(rows: DefaultRows, defaults: Defaults, flows: Flows, balance_column: pd.Series) -> Flows:
    """Return a flow for each balance that moved, with no flow, from a cure to a default that is merged with it.

    Ledgers often lack the flows of a loan that is not in default. A fall is a recovery and a rise a drawing, on the day
    of the later default. A move that the loan's flows explain only in part is pointed out, and not counted.
    """
    default, cure, relapse = defaults.relapses.T
    has_cure_balance = np.isfinite(rows.cure_balance[cure])
    owed_before = np.where(has_cure_balance, rows.cure_balance[cure], rows.balance[cure])
    known_on = np.where(has_cure_balance, rows.end[cure], rows.start[cure] - 1)
    day = rows.start[relapse]
    paid, n_flows = _payments_between(flows, default, known_on, day)
    rise = rows.balance[relapse] - (owed_before - paid)
    max_interest = _MAX_YEARLY_INTEREST * (day - known_on) / DAYS_PER_YEAR
    has_moved = (rise < -_BALANCE_TOLERANCE * owed_before) | (rise > (_BALANCE_TOLERANCE + max_interest) * owed_before)

    is_implied = has_moved & (n_flows == 0)
    remedy = "A fall counts as a recovery on that day, and a rise as a drawing. Add the true flows if you have them."
    fault = "has moved with no flow since the cure before it"
    point_out(marked(relapse[is_implied], len(rows.start)), balance_column, DEFAULTS, fault, remedy)
    fault = "is not what the flows have left since the cure before it"
    is_unexplained = marked(relapse[has_moved & ~is_implied], len(rows.start))
    point_out(is_unexplained, balance_column, DEFAULTS, fault, "Only the flows count. Check that they are complete.")
    return Flows(default, day, np.abs(rise), np.where(rise < 0, RECOVERY, DRAWING).astype(np.int8)).take(is_implied)


def point_out_short_cures(defaults: Defaults, flows: Flows, cure_column: pd.Series) -> None:
    """Warn of cures that owe far less than their flows explain. The gap counts as a loss."""
    cure = np.flatnonzero(defaults.ending == CURED)
    paid, _ = _payments_between(flows, cure, defaults.start[cure] - 1, defaults.end[cure])
    is_short = defaults.cure_balance[cure] + paid < (1 - _MAX_CURE_SHORTFALL) * defaults.balance[cure]
    remedy = "The gap counts as a loss, which is right if it was forgiven. If it was paid, add those recoveries."
    fault = "is far below what the flows have left of the balance"
    point_out(marked(defaults.last_row[cure[is_short]], len(cure_column)), cure_column, DEFAULTS, fault, remedy)
