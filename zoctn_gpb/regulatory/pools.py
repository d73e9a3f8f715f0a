"""Cut the forecasts into pools, so that each pool loses clearly more than the one before."""

import numpy as np

from zoctn_gpb._typing import Array

_MIN_LOANS_PER_POOL = 50  # The first pools have this many. One that tied forecasts leave with under half is merged.
MIN_STEP = 2.5  # Neighbouring pools' mean losses must be this many standard errors apart.


def steps_between_pools(pool: Array, lgd: Array, n_pools: int, count: Array) -> Array:
    """Return Welch's t statistic of the rise in mean LGD from each pool to the next, of shape (n_pools - 1,).

    `pool` is each row's position among the pools, and `count` its number of loans. A step to or from too small a pool
    is minus infinity.
    """
    n_loans, total, sum_of_squares = (np.bincount(pool, count * lgd**power, n_pools) for power in range(3))
    mean = total / np.maximum(n_loans, 1)
    variance_of_mean = np.maximum(sum_of_squares - n_loans * mean**2, 1e-12) / np.maximum(n_loans * (n_loans - 1), 1)
    steps = np.diff(mean) / np.sqrt(variance_of_mean[1:] + variance_of_mean[:-1])
    steps[np.minimum(n_loans[1:], n_loans[:-1]) < _MIN_LOANS_PER_POOL / 2] = -np.inf
    return steps


def quantiles(values: Array, count: Array, probabilities: Array) -> Array:
    """Return what `np.quantile` would give if each of the `values` were repeated `count` times."""
    order = np.argsort(values)
    loans_so_far = np.cumsum(count[order])
    position = probabilities * (loans_so_far[-1] - 1)
    below = np.floor(position)
    lower, upper = (values[order][np.searchsorted(loans_so_far[:-1], below + step, "right")] for step in (0, 1))
    return np.asarray(lower + (position - below) * (upper - lower))


def cuts(forecast: Array, lgd: Array, max_pools: int, count: Array | None = None, design_effect: float = 1.0) -> Array:
    """Return the rising forecasts at which the pools after the first begin, from each loan's forecast and loss.

    The pools start out equal in size. The least distinct neighbours are then merged until every step is clear.
    `design_effect` is the factor by which groups of loans raise the variance of a mean.
    """
    count = np.ones(len(lgd)) if count is None else count
    n_pools = max(min(max_pools, int(count.sum() // _MIN_LOANS_PER_POOL)), 1)
    edges = np.unique(quantiles(forecast, count, np.arange(1, n_pools) / n_pools))
    while len(edges):
        steps = steps_between_pools(np.searchsorted(edges, forecast, "right"), lgd, len(edges) + 1, count)
        if steps.min() >= MIN_STEP * np.sqrt(design_effect):
            break
        edges = np.delete(edges, steps.argmin())
    return edges
