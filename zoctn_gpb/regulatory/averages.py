"""Compute a pool's reference value and margin of conservatism from its yearly averages.

`lgd`, `year`, `exposure` and `count` have a value for each row in the pool. `count` is the number of equal loans that
the row stands for, which is 1 by default.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from zoctn_gpb._typing import Array
from zoctn_gpb.validation import noise

MIN_YEARS = 3  # A margin cannot be estimated from the averages of fewer years.
_PERSISTENCES = (0.7, 0.85)  # A margin errs on the side of a cycle that is slow to fade.
_MIN_MARGIN = 1e-4  # A margin must be above 0, even where every loss was the same.
_SD_OF_A_SINGLE_LOAN = 0.5  # No value within [0, 1] can have a larger standard deviation.


def loan_sd(lgd: Array, count: Array) -> float:
    """Return the standard deviation of the loans' losses, or the largest that a share can have if there are under 2."""
    n_loans = count.sum()
    if n_loans < 2:
        return _SD_OF_A_SINGLE_LOAN
    deviation = lgd - np.average(lgd, weights=count)
    return float(np.sqrt(count @ deviation**2 / (n_loans - 1)))


def reference_value(lgd: Array, year: Array, exposure: Array, count: Array | float = 1.0) -> float:
    """Return the mean of the average LGDs of the two worst years (EBA/GL/2019/03, 37), which count each loan alike.

    The worst years are those with the highest total loss over total exposure.
    """
    by_row = pd.DataFrame({"loans": 1.0, "lgd": lgd, "loss": lgd * exposure, "exposure": exposure})
    totals = by_row.mul(count, axis=0).groupby(year).sum()
    worst_years = (totals["loss"] / totals["exposure"]).nlargest(2).index
    return float((totals["lgd"] / totals["loans"])[worst_years].mean())


def sampling_margin(
    lgd: Array, year: Array, confidence: float, book_margin: float = 0.0, count: Array | None = None
) -> float:
    """Return how far the true long-run average could lie above the mean of `lgd`, at a one-sided confidence.

    The jackknife leaves out whole years. That alone is too small under a cycle, so years may also be autocorrelated.
    The margin is never below that of independent loans. A pool with too few years combines that with `book_margin`.
    """
    count = np.ones(len(lgd)) if count is None else count
    years, year_position = np.unique(year, return_inverse=True)
    loan_margin = ndtri(confidence) * loan_sd(lgd, count) / np.sqrt(max(count.sum(), 1))
    if len(years) < MIN_YEARS:
        return float(np.hypot(book_margin, loan_margin))
    loans_per_year = np.bincount(year_position, count)
    yearly_means = np.bincount(year_position, count * lgd) / loans_per_year
    average = noise.persistent(yearly_means, loans_per_year, years, _PERSISTENCES)
    year_margin = stdtrit(average.df, confidence) * average.std_error
    return float(max(year_margin, loan_margin, _MIN_MARGIN))
