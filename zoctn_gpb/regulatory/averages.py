"""A pool's averages over the years. DT is EBA/GL/2019/03."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from zoctn_gpb._typing import Array
from zoctn_gpb.validation import noise

FEWEST_YEARS = 3
_PERSISTENCES = (0.7, 0.85)  # a margin errs on the side of a cycle that is slow to fade
_LEAST_MARGIN = 1e-4  # since it must be above 0, even where every loss was the same


def reference_value(lgd: Array, year: Array, exposure: Array) -> float:
    """The mean of the plain averages of the two worst years by loss over exposure (DT 37)."""
    years = pd.DataFrame({"lgd": lgd, "loss": lgd * exposure, "exposure": exposure}).groupby(year).mean()
    return float(years["lgd"][(years["loss"] / years["exposure"]).nlargest(2).index].mean())


def sampling_margin(lgd: Array, year: Array, confidence: float, of_book: float = 0.0) -> float:
    """How far the true long-run average could lie above this one.

    The jackknife leaves out whole years. That alone is too small under a cycle, so years may also be alike. A pool
    with too few years takes the book's margin, and adds its loans' own noise.
    """
    years, position = np.unique(year, return_inverse=True)
    loans = np.bincount(position).astype(float)
    of_loans = ndtri(confidence) * (lgd.std(ddof=1) if len(lgd) > 1 else 0.5) / np.sqrt(len(lgd))
    if len(years) < FEWEST_YEARS:
        return float(np.hypot(of_book, of_loans))
    found = noise.persistent(np.bincount(position, lgd) / loans, loans, years, _PERSISTENCES)
    return float(max(stdtrit(found.df, confidence) * found.std_error, of_loans, _LEAST_MARGIN))
