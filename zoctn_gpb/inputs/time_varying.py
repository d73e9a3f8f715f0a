"""Find the time-varying features: those that move mostly between periods, as a country's unemployment does."""

import numpy as np

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.schema import Schema

# Both thresholds are shares of a feature's variance that lie between periods.
MIN_SHARE_FOR_SERIES = 0.5  # Above this, the feature is a series of the period effect.
MIN_SHARE_FOR_WARNING = 0.3  # Above this, a model without a period effect warns that it may hide the feature's effect.
_MAX_SAMPLE_ROWS = 20_000


def _variance_share_between_periods(values: Array, period: Array) -> float:
    """Return the share of a feature's variance that lies between periods. Both arrays have shape (n,).

    This is the adjusted R² of a one-way analysis of variance, so many small periods do not inflate it. Blanks are left
    out. It is 0 for a constant feature, for a single period, and if no period has two rows.
    """
    is_known = ~np.isnan(values)
    values = values[is_known]
    _, period_index = np.unique(period[is_known], return_inverse=True)
    rows_per_period = np.bincount(period_index)
    n_periods = len(rows_per_period)
    if not 1 < n_periods < len(values) or np.ptp(values) == 0:
        return 0.0
    period_means = np.bincount(period_index, weights=values) / rows_per_period
    residuals = values - period_means[period_index]
    variance_within = residuals @ residuals / (len(values) - n_periods)
    return float(1 - variance_within / values.var(ddof=1))


def between_periods(schema: Schema, matrix: Array, period: Array, least: float) -> tuple[int, ...]:
    """Return the positions of the features that have more than the share `least` of their variance between periods.

    `matrix` has shape (n, features), and `period` (n,). A feature with more than two categories is never chosen, since
    its codes are no quantity. A large book is judged on evenly spaced rows.
    """
    sample = thinning(len(matrix), _MAX_SAMPLE_ROWS)
    candidates = (j for j, column in enumerate(schema.columns) if len(column.levels) <= 2)
    return tuple(j for j in candidates if _variance_share_between_periods(matrix[sample, j], period[sample]) > least)
