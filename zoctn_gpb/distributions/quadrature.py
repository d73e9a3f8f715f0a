"""Mean, variance and CRPS as integrals of the CDF, by composite Gauss-Legendre on the logit scale.

One rule on [0, 1] fails on sharp distributions, whose CDF is nearly a step, and on U-shaped ones,
whose CDF is singular at the ends. The logit scale removes the singularities. Panels are cut at
fixed logits, for the Jacobian's sake, and at each row's own quantiles, for the CDF's.
"""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import _compiled

LEVELS = np.array([1e-7, 1e-3, 0.07, 0.5, 0.93, 1 - 1e-3, 1 - 1e-7])
_EDGE = 20.0  # the stretch of y beyond it is 2e-9 long
_FIXED = np.array([-_EDGE, -9, -4, 0, 4, 9, _EDGE])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)


def rule(distribution: Any, cut: Array | None = None) -> tuple[Array, Array, Array]:
    """Nodes y, weights dy and the CDF at the nodes, each of shape (rows, nodes). No panel straddles `cut`."""
    column, n = distribution[:, None], len(distribution)
    points = [np.broadcast_to(_FIXED, (n, len(_FIXED))), column.breakpoints()]
    if cut is not None:
        points.append(logit(cut)[:, None])
    edges = np.sort(np.clip(np.concatenate(points, axis=1), -_EDGE, _EDGE), axis=1)
    s, y, dy = np.empty((3, n, (edges.shape[1] - 1) * len(_NODES)))
    _compiled.panel_nodes(np.ascontiguousarray(edges), _NODES, _WEIGHTS, s, y, dy)
    return y, dy, column.cdf_at_logit(s)


def mean(distribution: Any) -> Array:
    _, dy, cdf = rule(distribution)
    return np.einsum("ij,ij->i", dy, 1 - cdf) / dy.sum(axis=1)


def variance(distribution: Any) -> Array:
    """Taken about the mean, since E[Y^2] - E[Y]^2 cancels where the distribution is sharp."""
    centre = np.clip(mean(distribution), expit(-_EDGE), expit(_EDGE))
    y, dy, cdf = rule(distribution, centre)
    gap = y - centre[:, None]
    return 2 * np.einsum("ij,ij->i", dy, gap * ((gap > 0) - cdf))


def crps(distribution: Any, observed: Array) -> Array:
    y, dy, cdf = rule(distribution, observed)
    return np.einsum("ij,ij->i", dy, (cdf - (y >= observed[:, None])) ** 2)
