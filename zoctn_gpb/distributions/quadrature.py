"""The mean, the variance and the CRPS as integrals of the CDF, by composite Gauss-Legendre rules on the logit scale.

One rule on [0, 1] fails on sharp distributions, whose CDF is nearly a step, and on U-shaped ones, whose CDF is singular
at the ends. The logit scale removes the singularities. Panels are cut at fixed logits, so that the Jacobian changes
gently within each, and at each row's own quantiles, so that the CDF does.

Every function takes a `base.Distribution` of shape (rows,). That module imports this one, so the type is not named.
"""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import _compiled

# The probabilities of the quantiles at which a row's panels are cut.
PANEL_PROBABILITIES = np.array([1e-7, 1e-3, 0.07, 0.5, 0.93, 1 - 1e-3, 1 - 1e-7])
# The integrals stop at this logit and its negative. The stretch of y beyond it is 2e-9 long.
MAX_LOGIT = 20.0
_FIXED_EDGES = np.array([-MAX_LOGIT, -9, -4, 0, 4, 9, MAX_LOGIT])
_NODES_PER_PANEL = 7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)


def rule(distribution: Any, cut: Array | None = None) -> tuple[Array, Array, Array]:
    """Return a quadrature rule on (0, 1) for each row: the nodes y, their weights dy, and the CDF at the nodes.

    Each has shape (rows, nodes). `cut`, of shape (rows,), is a further value of y at which a panel ends, for an
    integrand that has a jump or a kink there.
    """
    n_rows = len(distribution)
    column = distribution[:, None]
    edge_sets = [np.broadcast_to(_FIXED_EDGES, (n_rows, len(_FIXED_EDGES))), column.breakpoints()]
    if cut is not None:
        edge_sets.append(logit(cut)[:, None])
    edges = np.sort(np.clip(np.concatenate(edge_sets, axis=1), -MAX_LOGIT, MAX_LOGIT), axis=1)
    n_panels = edges.shape[1] - 1
    logits, y, dy = np.empty((3, n_rows, n_panels * _NODES_PER_PANEL))
    _compiled.fill_panel_nodes(np.ascontiguousarray(edges), _NODES, _WEIGHTS, logits, y, dy)
    return y, dy, column.cdf_at_logit(logits)


def mean(distribution: Any) -> Array:
    """Return each row's E[Y], as the integral of 1 - CDF with the weights scaled to sum to 1."""
    _, dy, cdf = rule(distribution)
    return np.einsum("ij,ij->i", dy, 1 - cdf) / dy.sum(axis=1)


def variance(distribution: Any) -> Array:
    """Return each row's Var(Y), as the integral of ``2 (y - mean) ([y > mean] - CDF(y))``.

    It is taken about the mean, since E[Y^2] - E[Y]^2 cancels where the distribution is sharp.
    """
    centre = np.clip(mean(distribution), expit(-MAX_LOGIT), expit(MAX_LOGIT))
    y, dy, cdf = rule(distribution, cut=centre)
    deviation = y - centre[:, None]
    return 2 * np.einsum("ij,ij->i", dy, deviation * ((deviation > 0) - cdf))


def crps(distribution: Any, observed: Array) -> Array:
    """Return each row's CRPS, as the integral of ``(CDF(y) - [y >= observed])^2``. `observed` has shape (rows,)."""
    y, dy, cdf = rule(distribution, cut=observed)
    return np.einsum("ij,ij->i", dy, (cdf - (y >= observed[:, None])) ** 2)
