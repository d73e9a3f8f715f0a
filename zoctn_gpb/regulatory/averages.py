"""Compute a pool's reference value and margin of conservatism from its yearly averages.

`lgd`, `year` and `exposure` have a value for each loan in the pool.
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


def reference_value(lgd: Array, year: Array, exposure: Array) -> float:
    """Return the mean of the unweighted average LGDs of the two worst years (EBA/GL/2019/03, 37).

    The worst years are those with the highest total loss over total exposure.
    """
    by_year = pd.DataFrame({"lgd": lgd, "loss": lgd * exposure, "exposure": exposure}).groupby(year).mean()
    worst_years = (by_year["loss"] / by_year["exposure"]).nlargest(2).index
    return float(by_year["lgd"][worst_years].mean())


def sampling_margin(lgd: Array, year: Array, confidence: float, book_margin: float = 0.0) -> float:
    """Return margin C: how far the true long-run average could lie above the mean of `lgd`, at a one-sided confidence.

    The jackknife leaves out whole years. That alone is too small under a cycle, so years may also be autocorrelated.
    The margin is never below that of independent loans. A pool with too few years combines that with `book_margin`.
    """
    years, year_position = np.unique(year, return_inverse=True)
    loans_per_year = np.bincount(year_position).astype(float)
    loan_sd = lgd.std(ddof=1) if len(lgd) > 1 else _SD_OF_A_SINGLE_LOAN
    loan_margin = ndtri(confidence) * loan_sd / np.sqrt(len(lgd))
    if len(years) < MIN_YEARS:
        return float(np.hypot(book_margin, loan_margin))
    yearly_means = np.bincount(year_position, lgd) / loans_per_year
    average = noise.persistent(yearly_means, loans_per_year, years, _PERSISTENCES)
    year_margin = stdtrit(average.df, confidence) * average.std_error
    return float(max(year_margin, loan_margin, _MIN_MARGIN))
