"""Features that move mostly between periods, as a country's unemployment does."""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.schema import Schema

MOSTLY = 0.5  # of a feature's variance, for it to be a series of the period effect
NOTABLY = 0.3  # for a model without one to warn that it may hide the feature's effect
_ENOUGH_ROWS = 20_000


def _share_between(values: Array, period: Array) -> float:
    """The share of the variance that lies between periods, adjusted for their number."""
    known = ~np.isnan(values)
    values, period = values[known], np.unique(period[known], return_inverse=True)[1]
    counts = np.bincount(period)
    if not 1 < len(counts) < len(values) or not np.ptp(values):
        return 0.0
    within = values - (np.bincount(period, values) / counts)[period]
    return float(1 - within @ within / (len(values) - len(counts)) / values.var(ddof=1))


def between_periods(schema: Schema, matrix: Array, period: Array, least: float) -> tuple[int, ...]:
    """The positions of the numbers and yes-or-no features that have at least this share between periods."""
    some = slice(None, None, 1 + len(matrix) // _ENOUGH_ROWS)
    linear = (j for j, column in enumerate(schema.columns) if len(column.levels) <= 2)
    return tuple(j for j in linear if _share_between(matrix[some, j], period[some]) > least)
