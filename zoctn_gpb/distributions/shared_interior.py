"""A quick mean for the rows of a censored normal model that share one shape of the interior.

Let Z be normal, and Y = g(clip(Z, 0, 1)). Then E[Y] is the integral of P(Z > z) with respect to g(z). Where all rows
have the same g, one Gauss rule for that measure serves them all, and a row needs only a few normal probabilities.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.quadrature import MAX_LOGIT

N_NODES = 40
# The rule is exact for polynomials below the degree 2 N_NODES. They match P(Z > z) to 1e-11 from this sigma on.
MIN_SIGMA = 0.045

# The measure is first made discrete, by Gauss-Legendre panels on the logit of y. Neither y nor z may change much
# within a panel, so both set edges.
# They span what the general quadrature does, so that the two give the same mean.
_LOGIT_EDGES = np.r_[-MAX_LOGIT, -17, -13, -10, np.arange(-8, 9), 10, 13, 17, MAX_LOGIT]
_LATENT_EDGES = np.r_[expit(_LOGIT_EDGES), np.arange(1, 16) / 16]
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(8)


def gauss_rule(
    latent_at_logit: Callable[[Array], Array], logit_at_latent: Callable[[Array], Array], kinks: Array
) -> tuple[Array, Array]:
    """Return latent values and weights such that E[Y] is the weighted sum of P(Z > value). The weights sum to 1.

    The two functions turn the logit of y into z, and back. `kinks` are the logits at which they are not smooth. The
    nodes are the eigenvalues of multiplication by z among the polynomials (Golub and Welsch, 1969).
    """
    edges = np.r_[_LOGIT_EDGES, logit_at_latent(_LATENT_EDGES), kinks]
    edges = np.unique(np.clip(edges, _LOGIT_EDGES[0], _LOGIT_EDGES[-1]))
    half_widths = np.diff(edges)[:, None] / 2
    logits = (edges[:-1, None] + half_widths * (1 + _PANEL_NODES)).ravel()
    dy = (half_widths * _PANEL_WEIGHTS).ravel() * expit(logits) * expit(-logits)
    latent = latent_at_logit(logits)
    polynomials = np.polynomial.chebyshev.chebvander(2 * latent - 1, N_NODES - 1)
    orthonormal, _ = np.linalg.qr(np.sqrt(dy)[:, None] * polynomials)
    nodes, eigenvectors = np.linalg.eigh(orthonormal.T @ (latent[:, None] * orthonormal))
    return nodes, eigenvectors[0] ** 2
