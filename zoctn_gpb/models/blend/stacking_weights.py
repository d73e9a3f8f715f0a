"""Find a blend's weights by CRPS stacking: those under which its mixture scores best on held-out loans.

Stacking of predictive distributions follows Yao, Vehtari, Simpson and Gelman (2018). The CRPS of a mixture is quadratic
in its weights, so the best ones solve a least-squares problem on the simplex.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.engines.estimation.weighting import effective_size

_N_INTEGRATION_STEPS = 32  # The integral over LGD has this many of equal width, cut again at as many quantiles.
# Weights are drawn towards equal ones as by this many loans for which all parts are equally good. Luck would otherwise
# give a small book's whole weight to one part.
_PRIOR_LOANS = 150
# The loans of one period share its luck, however many they are. So weights are also drawn as by this many such periods.
_PRIOR_PERIODS = 1.0
_MIN_WEIGHT = 0.05  # Every part keeps this much, so what a blend needs and shows does not depend on the weights.


def integration_edges(y: Array) -> Array:
    """Return the edges of the steps over which CRPS is integrated. They lie closer together where losses are common."""
    even = np.linspace(0, 1, _N_INTEGRATION_STEPS + 1)
    return np.unique(np.r_[even, np.quantile(y, even)].round(4))


def crps_cross_products(y: Array, forecasts: Sequence[Distribution], edges: Array) -> Array:
    """Return for each loan a matrix G such that ``w @ G @ w`` is the CRPS of the mixture with the weights w.

    G[a, b] integrates the product of the errors of the CDFs a and b, each taken at the middle of a step. The result
    has the shape (loans, forecasts, forecasts).
    """
    middles = (edges[1:] + edges[:-1])[:, None] / 2
    widths = np.diff(edges)[:, None]
    share_above_loss = np.clip((edges[1:, None] - y) / widths, 0, 1)  # The outcome's own CDF, averaged over each step.
    errors = np.array([forecast.cdf(middles) - share_above_loss for forecast in forecasts])
    within_steps = np.sum(widths * share_above_loss * (1 - share_above_loss), axis=0)
    return np.einsum("atn,btn->nab", errors * widths, errors) + within_steps[:, None, None]


def _minimise_on_simplex(products: Array) -> Array:
    """Return the weights, at least 0 and summing to 1, that minimise ``w @ products @ w``.

    Non-negative least squares with one more row for their sum finds their direction, and they are then scaled.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(products / np.trace(products))
    root = np.sqrt(np.maximum(eigenvalues, 1e-12))[:, None] * eigenvectors.T
    weights, _ = nnls(np.vstack([root, np.ones(len(root))]), np.r_[np.zeros(len(root)), 1.0], maxiter=1000)
    return np.asarray(weights / weights.sum())


def stacking_weights(products: Array, loan_weights: Array, period: Array | None) -> Array:
    """Return the parts' weights. `products` comes from `crps_cross_products`, and `period` is each loan's, or None.

    A ridge draws the weights towards equal ones, the more so the fewer the loans and the periods are.
    """
    n_parts = products.shape[1]
    mean_products = np.average(products, axis=0, weights=loan_weights)
    disagreement = np.trace(mean_products) / n_parts - mean_products.mean()
    prior_over_data = _PRIOR_LOANS / effective_size(loan_weights)
    if period is not None:
        period_weights = np.bincount(np.unique(period, return_inverse=True)[1], loan_weights)
        prior_over_data += _PRIOR_PERIODS / effective_size(period_weights)
    best = _minimise_on_simplex(mean_products + np.eye(n_parts) * disagreement * prior_over_data)
    return np.asarray(_MIN_WEIGHT + (1 - n_parts * _MIN_WEIGHT) * best)
