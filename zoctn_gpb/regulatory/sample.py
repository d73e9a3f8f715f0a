"""The completed history of a book or of one pool, with the averages that a calibration takes of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.regulatory import averages
from zoctn_gpb.regulatory.pools import quantiles
from zoctn_gpb.validation import noise

_N_LENGTH_GROUPS = 10  # Closed workouts are compared within deciles of their length.
# The forecasts of all open loans can be wrong together. This standard deviation of their mean error is an assumption.
# The errors were of this size or less on simulated books, and on real mortgages after the first years of a crisis.
_SD_OF_COMPLETION = 0.05


def surprises(lgd: Array, forecast: Array, months: Array | None, count: Array) -> Array:
    """Return how much more each closed loan lost than its forecast, less the mean of that among workouts as long.

    A recent year's closed workouts are its quick ones, which lose less in any year. So only loans of about the same
    length in `months` are compared. An open loan, whose `lgd` is NaN, gets NaN.
    """
    is_closed = ~np.isnan(lgd)
    group: Array = np.zeros(len(lgd), int)
    if months is not None:
        edges = quantiles(months[is_closed], count[is_closed], np.arange(1, _N_LENGTH_GROUPS) / _N_LENGTH_GROUPS)
        group = np.searchsorted(edges, months)
    error = lgd - forecast
    total_error = pd.Series(count * error).groupby(group).transform("sum")
    n_closed = pd.Series(count * is_closed).groupby(group).transform("sum")
    return np.asarray(error - total_error / n_closed)


@dataclass(frozen=True)
class Sample:
    """Past defaults with their losses completed. Every array has the shape (rows,).

    Attributes
    ----------
    lgd : ndarray
        The realised LGD, or the forecast of it for a loan that `is_open`.
    ceiling : ndarray
        The most that an open loan can be expected to lose, given what it has recovered. It may be infinite.
    surprise : ndarray
        See `surprises`.
    forecast : ndarray
        The forecast on the day of default.
    rise : ndarray
        The rise of that forecast under the stress, which is 0 without one.
    year, exposure, count : ndarray
        The year of default, the exposure, and the number of equal loans that the row stands for, which is above 0.
    group : ndarray
        The row's group, as a number from 0. Without groups, each row has its own.
    """

    lgd: Array
    is_open: Array
    ceiling: Array
    surprise: Array
    forecast: Array
    rise: Array
    year: Array
    exposure: Array
    count: Array
    group: Array

    def take(self, rows: Array) -> Self:
        """Return the rows that a mask marks."""
        return type(self)(*(array[rows] for array in vars(self).values()))

    def closed(self) -> Self:
        return self.take(~self.is_open)

    def in_year(self, year: int) -> Self:
        return self.take(self.year == year)

    @property
    def n_loans(self) -> float:
        return float(self.count.sum())

    def mean(self, values: Array) -> float:
        """Return the mean over the loans of `values`, which has one for each row. It is NaN if there are no loans."""
        return float(np.average(values, weights=self.count)) if len(values) else np.nan

    @property
    def mean_lgd(self) -> float:
        return self.mean(self.lgd)

    @property
    def design_effect(self) -> float:
        """The factor by which groups raise the variance of the closed loans' mean."""
        closed = self.closed()
        return noise.design_effect(closed.lgd, closed.count, closed.group)

    @property
    def design_adjusted_sd(self) -> float:
        """The closed losses' standard deviation, raised so that it gives the error of a mean over groups."""
        closed = self.closed()
        return averages.loan_sd(closed.lgd, closed.count) * self.design_effect**0.5

    def with_allowance_for_open_loans(self, margin: float, confidence: float) -> float:
        """Return a `margin` for this sample's mean, widened for the error that its open loans' forecasts may share."""
        return float(np.hypot(margin, ndtri(confidence) * _SD_OF_COMPLETION * self.mean(self.is_open)))

    def long_run_margin(self, confidence: float, book_margin: float = 0.0) -> float:
        """Return margin C of the long-run average. A pool with too few years builds on the `book_margin`.

        Forecasts vary less than losses do, so open loans make the years look more alike than they are. The margin is
        therefore at least that of the closed loans' surprises.
        """
        margin = averages.sampling_margin(self.lgd, self.year, confidence, book_margin, self.count / self.design_effect)
        if not self.is_open.any():
            return margin
        closed = self.closed()
        margin_of_closed = averages.sampling_margin(
            closed.surprise, closed.year, confidence, book_margin, closed.count / self.design_effect
        )
        return self.with_allowance_for_open_loans(max(margin, margin_of_closed), confidence)
