"""Find what is in doubt in a ledger whose rows are each in order: duplicates, stray dates, gaps and moved balances."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import warn
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_YEAR, DEFAULTS, FLOWS, date_text, marked, point_out, sort_keys
from zoctn_gpb.regulatory.ledger.defaults import DefaultRows, Defaults
from zoctn_gpb.regulatory.ledger.flows import Flows
from zoctn_gpb.regulatory.ledger.names import CLOSED, COLUMNS_OF_FLOWS, COST, CURED, DRAWING, OPEN, RECOVERY, Names

# The limits here are judgements of what is unusual in a ledger. They decide only what is pointed out, or implied.
# So many flows, or such a share, may differ from another only in further columns, as two fees on one day do.
_MAX_ALIKE_FLOWS = 3
_MAX_ALIKE_SHARE = 0.02

# A few dates are stray if they lie beyond a gap that is long, and far longer than those just before it.
_MIN_DATES_TO_JUDGE = 30
_MAX_STRAY_SHARE = 0.01
_MAX_STRAYS_IN_A_SMALL_LEDGER = 3
_MIN_GAP_OVER_USUAL = 5
_N_USUAL_GAPS = 10

# The flows seem incomplete if more workouts were closed before the first, or if none came in so many last days.
_MAX_CLOSED_BEFORE_FLOWS = 10
_MAX_SHARE_CLOSED_BEFORE_FLOWS = 0.02
_MAX_DAYS_WITHOUT_FLOWS = 62

_BALANCE_TOLERANCE = 0.02  # A balance may move by this share of itself without a flow, ...
_MAX_YEARLY_INTEREST = 0.25  # ... and rise by so much interest too.
_MAX_CURE_SHORTFALL = 0.1  # A cure that leaves more of the balance unaccounted for is pointed out.


def _is_rebooked(flows: pd.DataFrame) -> Array:
    """Mark the flows that were booked more often than they were reversed on their day, and reversed at least once."""
    sign = np.sign(flows["amount"])
    same_size = sign.groupby([flows["default"], flows["day"], flows["kind"], flows["amount"].abs()])
    return ((sign > 0) & (same_size.transform("min") < 0) & (same_size.transform("sum") > 0)).to_numpy()


def _has_a_twin(flows: Flows) -> Array:
    """Mark the flows, other than those of 0, that share their default, day, kind and absolute amount with another.

    Only those that share a default and a day are compared in full, which saves much memory in a large ledger.
    """
    shares_a_day = pd.Series(sort_keys(flows.default, flows.day)).duplicated(keep=False).to_numpy()
    rows = np.flatnonzero(shares_a_day & (flows.amount != 0))
    compared = pd.DataFrame(vars(flows.take(rows))).assign(amount=np.abs(flows.amount[rows]))
    return marked(rows[compared.duplicated(keep=False)], len(flows.day))


def find_duplicates(frame: pd.DataFrame, flows: Flows, names: Names) -> tuple[Array, Array]:
    """Mark each flow that repeats an earlier one in every column of the user's table, and each that does in our four.

    Kinds are compared in the bank's own words. A flow that was booked, reversed and booked again may stand twice.
    """
    is_candidate = _has_a_twin(flows)
    candidates = pd.DataFrame(vars(flows.take(is_candidate)))
    n_allowed = 1 + _is_rebooked(candidates)
    words = names.column(frame, "kind", FLOWS)[is_candidate].astype(str).str.strip().str.casefold()
    is_further_column = ~frame.columns.isin([names.name(role) for role in COLUMNS_OF_FLOWS])
    further = frame.iloc[is_candidate, is_further_column].astype(str)

    def repeats_in(keys: list[Array]) -> Array:
        is_repeat = candidates.groupby(keys, sort=False, dropna=False).cumcount().to_numpy() >= n_allowed
        return marked(np.flatnonzero(is_candidate)[is_repeat], len(frame))

    our_keys = [*(column.to_numpy() for _, column in candidates.items()), words.to_numpy()]
    return repeats_in([*our_keys, *(column.to_numpy() for _, column in further.items())]), repeats_in(our_keys)


def point_out_duplicates(is_duplicate: Array, is_alike: Array, frame: pd.DataFrame, names: Names) -> None:
    """Warn of the flows that `find_duplicates` marks. Those that further columns tell apart may be few."""
    column = names.column(frame, "amount", FLOWS)
    remedy = (
        "They are all counted. If two extracts overlap, say duplicates='drop', or --duplicates drop. If they are real, "
        "say 'keep'."
    )
    point_out(is_duplicate, column, FLOWS, "repeats an earlier flow in every field", remedy)
    is_told_apart = is_alike & ~is_duplicate
    if is_told_apart.sum() > max(_MAX_ALIKE_FLOWS, _MAX_ALIKE_SHARE * len(frame)):
        remedy = "Only further columns tell them apart. If those are a row's number or the extract's date, drop them."
        point_out(is_told_apart, column, FLOWS, "repeats an earlier flow's loan, date, amount and kind", remedy)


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


def point_out_missing_flows(defaults: Defaults, flows: Flows, extract_day: float) -> None:
    """Warn if the flows seem to cover a shorter time than the defaults do, so that loans seem to have paid nothing."""
    if len(flows.day) < _MIN_DATES_TO_JUDGE:
        return
    first_day = flows.day.min()
    last_day = flows.day.max()
    n_closed_before = np.sum((defaults.ending == CLOSED) & (defaults.end < first_day))
    if n_closed_before > max(_MAX_CLOSED_BEFORE_FLOWS, _MAX_SHARE_CLOSED_BEFORE_FLOWS * len(defaults)):
        warn(
            f"The flows begin on {date_text(first_day)}, and {n_closed_before:,} workouts were closed before that. "
            "They count as total losses. Give the earlier flows, or only the defaults since that day."
        )
    ends_early = extract_day - last_day > _MAX_DAYS_WITHOUT_FLOWS and (defaults.ending == OPEN).any()
    if ends_early and last_sound_day(np.r_[flows.day, extract_day], _MAX_DAYS_WITHOUT_FLOWS) < extract_day:
        warn(
            f"The flows end on {date_text(last_day)}, and the extract is of {date_text(extract_day)}. The open loans "
            "count as having paid nothing since. Check as_of, and that both tables are of that date."
        )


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
