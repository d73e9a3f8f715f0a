"""Pools that are cut from the forecasts, so that each loses clearly more than the one before."""

import numpy as np

from zoctn_gpb._typing import Array

_FEWEST_LOANS = 50
_CLEARLY = 2.5  # standard errors between neighbours


def cuts(forecast: Array, lgd: Array, most: int) -> Array:
    """The forecasts at which pools begin. It starts from equal pools, and merges the least distinct neighbours."""
    count = max(min(most, len(lgd) // _FEWEST_LOANS), 1)
    found = np.unique(np.quantile(forecast, np.arange(1, count) / count))
    while len(found):
        pool = np.searchsorted(found, forecast, "right")
        n, total, squares = (np.bincount(pool, lgd**power, len(found) + 1) for power in range(3))
        mean = total / np.maximum(n, 1)
        variance = np.maximum(squares - n * mean**2, 1e-12) / np.maximum(n * (n - 1), 1)
        steps = np.diff(mean) / np.sqrt(variance[1:] + variance[:-1])
        steps[np.minimum(n[1:], n[:-1]) < _FEWEST_LOANS / 2] = -np.inf
        if steps.min() >= _CLEARLY:
            break
        found = np.delete(found, steps.argmin())
    return found
