"""How long workouts took, or have taken so far, and the spans of months into which a model cuts that."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs import dates
from zoctn_gpb.inputs.geometry import like_years
from zoctn_gpb.inputs.loans import Loans

_DAYS_A_MONTH = 365.25 / 12
_AN_HOUR = 1 / 24 / _DAYS_A_MONTH
_LIKE_DAYS = 240  # a median length, in months, that no book has
_MOST_SPANS, _LOANS_A_SPAN, _FEWEST_IN_A_SPAN = 9, 60, 15  # counting closed loans
_MORE_EDGES, _CLEAR_STEP = 3, 4.0  # where mean LGD jumps by this many standard errors
_MAX_YEARS_AT_ZERO = 1.0  # Lengths that are rounded down to whole years stay 0 for this long.
_MIN_ZEROS_THAT_MATTER = 5  # Fewer open loans of 0 months than this hardly move the hazard.
_MIN_ZERO_SHARE_IF_ROUNDED = 0.1  # Rounding that makes most open lengths 0 also makes this share of closed ones 0.
_MUCH = 0.1  # of the lengths' distribution, beyond the longest workout seen


def months(values: Any, X: Any, what: str) -> Array:
    """Lengths in months, from numbers or durations. One value serves for all rows."""
    if pd.api.types.is_scalar(values):
        values = pd.Series([values] * len(table(X)), table(X).index)
    _columns.check_aligned(X=X, **{what: values})
    column = series(values, what)
    found = _dates.days(column) / _DAYS_A_MONTH if _dates.is_duration(column) else _columns.numbers(column, what)
    if (bad := ~np.isfinite(found)).any():
        raise InputError(
            f"{what} is missing or infinite in {_columns.rows(column, bad)}. Give every loan's months in default: "
            "up to its end, or for an open loan up to now."
        )
    if (found < 0).any():
        raise InputError(f"{what} is negative in {_columns.rows(column, found < 0)}. No workout ends before it begins.")
    if len(found) and np.median(found) > _LIKE_DAYS:
        warn(f"{what} has a median of {np.median(found):,.0f}, and is taken as months. If it is days, divide by 30.4.")
    return found


def training_months(loans: Loans, kept: Array, y: Array, time: Array | None) -> Array:
    """Return the months in default of the `kept` loans, whose losses are `y` and whose times are `time`.

    An open loan of 0 months tells nothing of how long workouts take. If such zeros only fill blanks, the forecast
    falls back to the closed loans' mean. So they are refused where the time contradicts them, and else they warn.
    """
    length = months(loans.workout, loans.X, "workout")[kept]
    is_open = np.isnan(y)
    is_open_at_zero = is_open & (length == 0)
    remedy = "For an open loan, give the months from its default up to the date of the extract."
    defaulted_long_ago = np.zeros(len(y), bool)
    if time is not None and like_years(time):
        defaulted_long_ago = time < time.max() - _MAX_YEARS_AT_ZERO
    if (is_contradicted := is_open_at_zero & defaulted_long_ago).any():
        where = _columns.rows(pd.Series(length, table(loans.X).index[kept]), is_contradicted)
        message = f"workout is 0 for open loans that defaulted years before the latest, in {where}. {remedy}"
        if is_contradicted.sum() >= _MIN_ZEROS_THAT_MATTER:
            raise InputError(message)
        warn(message)
    mostly_at_zero = is_open_at_zero.sum() >= max(_MIN_ZEROS_THAT_MATTER, is_open.sum() / 2)
    if mostly_at_zero and np.mean(length[~is_open] == 0) < _MIN_ZERO_SHARE_IF_ROUNDED:
        warn(
            f"workout is 0 for {is_open_at_zero.sum():,} of the {is_open.sum():,} open loans, so the model learns "
            f"nothing from them, and may forecast too low. {remedy}"
        )
    return length


def in_months(column: pd.Series) -> Array:
    """Turn a column that `dates` has read into months since the year 0. A number is a year, and a blank gives NaN."""
    if not _dates.is_date(column):
        return 12 * _columns.numbers(column, f"The column {column.name!r}")
    stamps = _dates.timestamps(column)
    return np.asarray(12 * stamps.year + stamps.month - 1 + (stamps.day - 1) / stamps.days_in_month, dtype=float)


def resolution(ends: Array) -> float:
    """The months to which end dates are rounded down: 12, 3 or 1, or else 0."""
    known = ends[~np.isnan(ends)]
    return next((step for step in (12.0, 3.0, 1.0) if len(known) and not (known % step).any()), 0.0)


def open_since(start: Array, now: float, step: float) -> Array:
    """The months that open loans have outlasted just before `now`, where an end would be rounded down to `step`."""
    return np.maximum((step * (np.ceil(now / step) - 1) if step else now) - start, 0)


def check_ends(start: Array, end: Array, column: pd.Series) -> None:
    """Refuse an end that lies before its default by more than the rounding of the ends can explain."""
    dates.refuse_ends_before_default(column, end - start <= -max(resolution(end), _AN_HOUR))


def closed_after(start: Array, end: Array, column: pd.Series) -> Array:
    """Return the months from default to end, or NaN without an end."""
    check_ends(start, end, column)
    return np.maximum(end - start, 0)


def survival(length: Array, closed: Array) -> tuple[Array, Array]:
    """Kaplan and Meier's estimate: the lengths at which workouts ended, and the share that lasts beyond each."""
    ends, count = np.unique(length[closed], return_counts=True)
    at_risk = len(length) - np.searchsorted(np.sort(length), ends)
    return ends, np.cumprod(1 - count / at_risk)


def _steps(length: Array, y: Array) -> list[float]:
    """The few lengths at which mean LGD changes most clearly, as where courts take over from cures."""
    from sklearn.tree import DecisionTreeRegressor

    least = _CLEAR_STEP**2 * y.var() / len(y)
    tree = (
        DecisionTreeRegressor(
            max_leaf_nodes=_MORE_EDGES + 1, min_samples_leaf=_LOANS_A_SPAN, min_impurity_decrease=least, random_state=0
        )
        .fit(length[:, None], y)
        .tree_
    )
    return [float(length[length <= cut].max()) for cut in tree.threshold[tree.feature == 0]]


@dataclass(frozen=True)
class DurationBins:
    """A length is in span k if it is above `edges[k - 1]`, and at most `edges[k]`. The last span has no end."""

    edges: tuple[float, ...]
    longest: float  # of the closed workouts

    @classmethod
    def learn(cls, length: Array, y: Array) -> "DurationBins":
        """Spans that will hold about equal shares of all loans, and each enough closed ones. `y` is NaN while open."""
        closed = ~np.isnan(y)
        (ends, beyond), ended = survival(length, closed), np.sort(length[closed])
        if beyond[-1] > _MUCH:
            warn(
                f"About {beyond[-1]:.0%} of workouts will outlast the longest that has ended ({ends[-1]:.3g} months). "
                "Nothing shows what those lose. They are forecast like the slowest closed ones, which may be too low."
            )
        count = int(np.clip(len(ended) // _LOANS_A_SPAN, 2, _MOST_SPANS))
        shares = np.r_[np.arange(1, count), count - 0.4] / count * (1 - beyond[-1])  # the tail gets a short one
        edges: list[float] = []
        for edge in (*_steps(length[closed], y[closed]), *ends[np.searchsorted(1 - beyond, shares)]):
            sizes = np.diff(np.r_[0, np.searchsorted(ended, sorted([*edges, edge]), "right"), len(ended)])
            if sizes.min() >= _FEWEST_IN_A_SPAN:
                edges.append(float(edge))
        return cls(tuple(sorted(edges)), float(ends[-1]))

    def __len__(self) -> int:
        return len(self.edges) + 1

    @property
    def intervals(self) -> pd.IntervalIndex:
        return pd.IntervalIndex.from_breaks([0.0, *self.edges, np.inf], name="months")

    @property
    def labels(self) -> tuple[str, ...]:
        ends = [f"{edge:.4g}" for edge in (0, *self.edges)]
        return (*(f"{low} to {high} months" for low, high in pairwise(ends)), f"over {ends[-1]} months")

    def of(self, length: Array) -> Array:
        return np.searchsorted(self.edges, length)

    def outlasted(self, age: Array) -> Array:
        """The share of each span but the last that loans of this age have behind them. Shape (spans - 1, loans)."""
        ends = np.array([0.0, *self.edges])[:, None]
        width = np.diff(ends, axis=0)
        return np.where(width > 0, np.clip((age - ends[:-1]) / np.maximum(width, 1e-300), 0, 1), 1.0)
