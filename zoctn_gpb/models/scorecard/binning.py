"""Cut a feature into the fine bins from which a scorecard's rows are merged. Their edges are round numbers."""

import math

import numpy as np
import pandas as pd

from zoctn_gpb import _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.scorecard.terms import Binning

MIN_LOANS_PER_ROW = 15  # Fewer get no points of their own.
_LOANS_PER_FINE_BIN = 40
_MAX_EVEN_BINS = 20
_TAIL_SHARES = (0.01, 0.025)  # Further edges cut off these shares at each end, where effects are often steep.
_MAX_LABELS = 150  # Of more, the commonest are kept. The regression's time grows with the cube of all bins.
_FREEDOM_TO_ROUND = 0.45  # An edge may move by this share of the way to its neighbours.
_MIN_RELATIVE_RANGE = 0.01  # It may always move by this share of its value, or of the feature's spread if that is less.
_MAX_SIGNIFICANT_DIGITS = 14


def roundest(above: float, up_to: float) -> float:
    """Return the roundest number above one value and at most another. It prefers a last digit of 0, and then 5.

    Examples
    --------
    >>> roundest(0.783, 0.812), roundest(123_400, 126_000), roundest(-3, 40)
    (0.8, 125000.0, 0.0)
    """
    largest_exponent = math.ceil(math.log10(max(abs(above), abs(up_to)))) + 1
    for exponent in range(largest_exponent, largest_exponent - _MAX_SIGNIFICANT_DIGITS, -1):
        for multiple in (10, 5):
            steps_to_middle = (above + up_to) / 2 / float(f"{multiple}e{exponent}")
            for n_steps in (round(steps_to_middle), math.ceil(steps_to_middle)):
                candidate = float(f"{n_steps * multiple}e{exponent}")
                if above < candidate <= up_to:
                    return candidate
    return float(up_to)


def _roundest_date(above: float, up_to: float) -> float:
    """Return as a decimal year the first day of a year in that range, or else of a month, or else the range's end."""
    whole = roundest(above, up_to)
    if whole.is_integer():
        return whole
    first_of_month = pd.Timestamp(_dates.first_day_from(up_to)).replace(day=1)
    as_year = float(_dates.years(pd.Series([first_of_month]))[0])
    return as_year if as_year > above else float(up_to)


def _ranges_for_edges(distinct: Array, loans_so_far: Array) -> list[tuple[float, float]]:
    """Return the ranges in which the edges may lie, each around a quantile. A common value gets one on either side."""
    n_loans = loans_so_far[-1]
    n_even = int(np.clip(n_loans // _LOANS_PER_FINE_BIN, 2, _MAX_EVEN_BINS))
    tails = [share for share in _TAIL_SHARES if share * n_loans >= _LOANS_PER_FINE_BIN]
    shares = np.unique([0, *tails, *np.arange(1, n_even + 1) / n_even, *(1 - share for share in tails)])
    moves = _FREEDOM_TO_ROUND * np.diff(shares)
    lowest = np.searchsorted(loans_so_far, (shares[1:-1] - moves[:-1]) * n_loans)
    highest = np.searchsorted(loans_so_far, (shares[1:-1] + moves[1:]) * n_loans)
    ranges = set()
    for low, high in zip(lowest, highest):
        ranges |= {(low, high)} if low < high else {(low - 1, low), (low, low + 1)}
    first_decile, last_decile = distinct[np.searchsorted(loans_so_far, np.array([0.1, 0.9]) * n_loans)]
    limits = [(distinct[low], distinct[high]) for low, high in ranges if low >= 0 and high < len(distinct)]
    return [
        (above, max(up_to, above + _MIN_RELATIVE_RANGE * min(abs(above), last_decile - first_decile)))
        for above, up_to in limits
    ]


def _edges(values: Array, count: Array, is_date: bool) -> tuple[float, ...]:
    """Return round edges that leave every bin enough loans. `count` is the number of loans in each row."""
    distinct, position = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        return ()
    loans_so_far = np.cumsum(np.bincount(position, count))
    ranges = list(zip(distinct[:-1], distinct[1:]))
    if len(distinct) > _MAX_EVEN_BINS:
        ranges = _ranges_for_edges(distinct, loans_so_far)
    choose = _roundest_date if is_date else roundest
    edges = []
    loans_before = 0.0
    for edge in sorted(choose(*limits) for limits in ranges):
        loans_below = loans_so_far[np.searchsorted(distinct, edge) - 1]
        if min(loans_below - loans_before, loans_so_far[-1] - loans_below) >= MIN_LOANS_PER_ROW:
            edges.append(edge)
            loans_before = loans_below
    return tuple(edges)


def _common_levels(codes: Array, count: Array, lgd: Array) -> tuple[int, ...]:
    """Return the codes of the labels that have enough loans, or else the commonest, in the order of their mean loss."""
    loans = np.bincount(codes, count, minlength=1)
    commonest = np.argsort(-loans, kind="stable")[:_MAX_LABELS]
    common = commonest[: max(np.sum(loans >= MIN_LOANS_PER_ROW), 1)]
    mean_loss = np.bincount(codes, count * lgd, minlength=1)[common] / np.maximum(loans[common], 1)
    return tuple(common[np.argsort(mean_loss, kind="stable")].tolist())


def fine_binning(feature: int, column: Column, values: Array, count: Array, lgd: Array) -> Binning:
    """Return the bins of one input. The arrays have a value for each training row."""
    is_known = ~np.isnan(values)
    if column.is_categorical and is_known.any():
        return Binning(feature, levels=_common_levels(values[is_known].astype(int), count[is_known], lgd[is_known]))
    return Binning(feature, edges=_edges(values[is_known], count[is_known], column.kind == "date"))
