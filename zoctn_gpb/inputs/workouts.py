"""How long workouts took, or have taken so far, and the duration bins into which a model cuts those lengths.

Lengths are in months, and a moment is a count of months since the year 0. An open workout's length is right-censored.
The manual calls a duration bin a span.
"""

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

_DAYS_PER_MONTH = 365.25 / 12
_HOUR_IN_MONTHS = 1 / 24 / _DAYS_PER_MONTH
_MAX_MEDIAN_MONTHS = 240  # No book has a longer median workout, so such lengths are probably days.

# Open loans whose length is given as 0.
_MAX_YEARS_AT_ZERO = 1.0  # Lengths that are rounded down to whole years stay 0 for this long.
_MIN_ZEROS_THAT_MATTER = 5  # Fewer open loans of 0 months than this hardly move the hazard.
_MIN_ZERO_SHARE_IF_ROUNDED = 0.1  # Rounding that makes most open lengths 0 also makes this share of closed ones 0.

# Duration bins. The counts are of closed loans.
_TARGET_LOANS_PER_BIN = 60
_MIN_LOANS_PER_BIN = 15
_MIN_QUANTILE_BINS = 2
_MAX_QUANTILE_BINS = 9
_TAIL_BIN_SHARE = 0.4  # The last quantile bin is cut again, to give the longest workouts this share of it.
_MAX_JUMP_EDGES = 3  # Up to this many more edges are put where mean LGD jumps.
_MIN_JUMP_STANDARD_ERRORS = 4.0
_MAX_UNOBSERVED_SHARE = 0.1  # If a larger share of workouts will outlast the longest closed one, there is a warning.


def months(values: Any, X: Any, what: str) -> Array:
    """Return a length in months for each row of X, from numbers of months or from durations.

    One value serves for all rows. Missing and negative lengths are refused, in an error that calls them `what`.
    """
    if pd.api.types.is_scalar(values):
        index = table(X).index
        values = pd.Series([values] * len(index), index)
    _columns.check_aligned(X=X, **{what: values})
    column = series(values, what)
    length = _dates.days(column) / _DAYS_PER_MONTH if _dates.is_duration(column) else _columns.numbers(column, what)
    is_unknown = ~np.isfinite(length)
    if is_unknown.any():
        raise InputError(
            f"{what} is missing or infinite in {_columns.rows(column, is_unknown)}. Give every loan's months in "
            "default: up to its end, or for an open loan up to now."
        )
    is_negative = length < 0
    if is_negative.any():
        raise InputError(
            f"{what} is negative in {_columns.rows(column, is_negative)}. No workout ends before it begins."
        )
    if len(length) and np.median(length) > _MAX_MEDIAN_MONTHS:
        warn(f"{what} has a median of {np.median(length):,.0f}, and is taken as months. If it is days, divide by 30.4.")
    return length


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
    is_contradicted = is_open_at_zero & defaulted_long_ago
    if is_contradicted.any():
        where = _columns.rows(pd.Series(length, table(loans.X).index[kept]), is_contradicted)
        message = f"workout is 0 for open loans that defaulted years before the latest, in {where}. {remedy}"
        if is_contradicted.sum() >= _MIN_ZEROS_THAT_MATTER:
            raise InputError(message)
        warn(message)

    most_open_are_at_zero = is_open_at_zero.sum() >= max(_MIN_ZEROS_THAT_MATTER, is_open.sum() / 2)
    if most_open_are_at_zero and np.mean(length[~is_open] == 0) < _MIN_ZERO_SHARE_IF_ROUNDED:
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
    whole_months = 12 * stamps.year + stamps.month - 1
    share_of_month = (stamps.day - 1) / stamps.days_in_month
    return np.asarray(whole_months + share_of_month, dtype=float)


def resolution(ends: Array) -> float:
    """Return the step to which the workouts' ends seem to be rounded down: 12, 3 or 1 months, or 0 if they are exact.

    `ends` comes from `in_months`, with NaN for open workouts.
    """
    known = ends[~np.isnan(ends)]
    if len(known):
        for step in (12.0, 3.0, 1.0):
            if not (known % step).any():
                return step
    return 0.0


def open_since(start: Array, now: float, step: float) -> Array:
    """Return the months in default so far of loans that defaulted at `start` and are still open just before `now`.

    Both are months since the year 0. If ends are rounded down to a `step` of months (see `resolution`), the count stops
    at the last multiple of that step before `now`, to be comparable with closed loans' lengths. It is never negative.
    So with `step=3` and `now=12`, a loan that defaulted in month 2 has been open for 7 months.
    """
    last_outlasted_end = step * (np.ceil(now / step) - 1) if step else now
    return np.maximum(last_outlasted_end - start, 0)


def check_ends(start: Array, end: Array, column: pd.Series) -> None:
    """Refuse an end that lies before its default by more than the rounding of the ends can explain.

    `start` and `end` come from `in_months`. `column` holds the ends as the user gave them, for the error.
    """
    tolerance = max(resolution(end), _HOUR_IN_MONTHS)
    dates.refuse_ends_before_default(column, end - start <= -tolerance)


def closed_after(start: Array, end: Array, column: pd.Series) -> Array:
    """Return the months from default to end, at least 0, or NaN without an end. The arguments are `check_ends`'s."""
    check_ends(start, end, column)
    return np.maximum(end - start, 0)


def survival(length: Array, closed: Array) -> tuple[Array, Array]:
    """Estimate the survival function of the workouts' length (Kaplan and Meier, 1958).

    `length` and the mask `closed` have shape (n,), and an open loan's length is censored. The results are the distinct
    lengths at which workouts ended, in order, and the probability of lasting beyond each.
    """
    end_lengths, n_ended = np.unique(length[closed], return_counts=True)
    n_at_risk = len(length) - np.searchsorted(np.sort(length), end_lengths)
    return end_lengths, np.cumprod(1 - n_ended / n_at_risk)


def _lengths_where_loss_jumps(length: Array, y: Array) -> list[float]:
    """Return the few lengths after which closed loans' mean LGD jumps clearly, as where courts take over from cures.

    They are the splits of a small regression tree of the loss on the length, each moved down to a length that occurs.
    """
    from sklearn.tree import DecisionTreeRegressor

    regressor = DecisionTreeRegressor(
        max_leaf_nodes=_MAX_JUMP_EDGES + 1,
        min_samples_leaf=_TARGET_LOANS_PER_BIN,
        min_impurity_decrease=_MIN_JUMP_STANDARD_ERRORS**2 * y.var() / len(y),
        random_state=0,
    )
    tree = regressor.fit(length[:, None], y).tree_
    is_split = tree.feature == 0  # A leaf has a negative feature.
    return [float(length[length <= threshold].max()) for threshold in tree.threshold[is_split]]


def _quantile_lengths(end_lengths: Array, survival_probability: Array, n_closed: int) -> Array:
    """Return the lengths that cut workouts into bins of equal probability, and one more that sets the longest apart.

    The first two arguments are the results of `survival`. Only the probability up to the longest closed workout is
    shared out. The number of bins grows with the number of closed loans.
    """
    n_bins = int(np.clip(n_closed // _TARGET_LOANS_PER_BIN, _MIN_QUANTILE_BINS, _MAX_QUANTILE_BINS))
    observed_probability = 1 - survival_probability[-1]
    probabilities = np.r_[np.arange(1, n_bins), n_bins - _TAIL_BIN_SHARE] / n_bins * observed_probability
    return end_lengths[np.searchsorted(1 - survival_probability, probabilities)]


@dataclass(frozen=True)
class DurationBins:
    """The intervals of a workout's length on which its discrete-time hazard is modelled.

    Attributes
    ----------
    edges
        The months between the bins, in order. A length is in bin k if it is above `edges[k - 1]` and at most
        `edges[k]`. The first bin starts at 0, and the last has no end.
    longest
        The months of the longest closed workout in training.
    """

    edges: tuple[float, ...]
    longest: float

    @classmethod
    def learn(cls, length: Array, y: Array) -> "DurationBins":
        """Choose bins that will hold about equal shares of all loans once they close, and split where mean LGD jumps.

        `length` and `y` have shape (n,), and `y` is NaN while a loan is open. The jumps are tried as edges first, and
        then the Kaplan-Meier quantiles. An edge is kept only if it leaves every bin enough closed loans.
        """
        is_closed = ~np.isnan(y)
        end_lengths, survival_probability = survival(length, is_closed)
        longest = float(end_lengths[-1])
        unobserved_share = survival_probability[-1]
        if unobserved_share > _MAX_UNOBSERVED_SHARE:
            warn(
                f"About {unobserved_share:.0%} of workouts will outlast the longest that has ended ({longest:.3g} "
                "months). Nothing shows what those lose. They are forecast like the slowest closed ones, which may be "
                "too low."
            )
        closed_lengths = np.sort(length[is_closed])
        jumps = _lengths_where_loss_jumps(length[is_closed], y[is_closed])
        quantiles = _quantile_lengths(end_lengths, survival_probability, len(closed_lengths))
        edges: list[float] = []
        for candidate in (*jumps, *quantiles):
            n_up_to_edge = np.searchsorted(closed_lengths, sorted([*edges, candidate]), side="right")
            loans_per_bin = np.diff(np.r_[0, n_up_to_edge, len(closed_lengths)])
            if loans_per_bin.min() >= _MIN_LOANS_PER_BIN:
                edges.append(float(candidate))
        return cls(tuple(sorted(edges)), longest)

    def __len__(self) -> int:
        return len(self.edges) + 1

    @property
    def intervals(self) -> pd.IntervalIndex:
        """The bins as an index for tables."""
        return pd.IntervalIndex.from_breaks([0.0, *self.edges, np.inf], name="months")

    @property
    def labels(self) -> tuple[str, ...]:
        """The bins in words, such as "0 to 6 months" and "over 48 months"."""
        starts = [f"{edge:.4g}" for edge in (0, *self.edges)]
        bounded_labels = [f"{low} to {high} months" for low, high in pairwise(starts)]
        return (*bounded_labels, f"over {starts[-1]} months")

    def of(self, length: Array) -> Array:
        """Return the position of the bin in which each length falls."""
        return np.searchsorted(self.edges, length)

    def outlasted(self, age: Array) -> Array:
        """Return the share of each bin but the last that loans have behind them after `age` months in default.

        `age` has shape (n,), and the result (bins - 1, n). A bin of no width, which holds only the workouts of 0
        months, counts as wholly outlasted.
        """
        breaks = np.array([0.0, *self.edges])[:, None]
        starts = breaks[:-1]
        widths = np.diff(breaks, axis=0)
        share_passed = (age - starts) / np.maximum(widths, 1e-300)  # The floor avoids a division by zero.
        return np.where(widths > 0, np.clip(share_passed, 0, 1), 1.0)
