"""Find a blend's weights by bagged CRPS stacking: those under which its mixture scores best on held-out loans.

Stacking of predictive distributions follows Yao, Vehtari, Simpson and Gelman (2018). The CRPS of a mixture is quadratic
in its weights, so the best ones solve a least-squares problem on the simplex.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution

_N_INTEGRATION_STEPS = 32  # The integral over LGD has this many of equal width, cut again at as many quantiles.
_N_RESAMPLES = 60
# Weights are drawn towards equal ones as by this many loans for which all parts are equally good. Luck would otherwise
# give a small book's whole weight to one part.
_PRIOR_LOANS = 150
_MIN_WEIGHT = 0.05  # A part with less is not worth fitting and storing.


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


def stacking_weights(products: Array, loan_weights: Array, seed: int) -> Array:
    """Return the parts' weights: the best ones, averaged over Bayesian bootstraps of the loans (Rubin, 1981).

    `products` comes from `crps_cross_products`. A ridge draws the weights towards equal ones, the more so the fewer the
    loans are. A weight under 5% is set to 0.
    """
    n_parts = products.shape[1]
    mean_products = np.average(products, axis=0, weights=loan_weights)
    disagreement = np.trace(mean_products) / n_parts - mean_products.mean()
    ridge = np.eye(n_parts) * disagreement * _PRIOR_LOANS * (loan_weights @ loan_weights) / loan_weights.sum() ** 2
    draws = np.random.default_rng(seed).exponential(size=(_N_RESAMPLES, len(loan_weights))) * loan_weights
    resampled_products = np.tensordot(draws / draws.sum(axis=1, keepdims=True), products, 1)
    weights = np.mean([_minimise_on_simplex(resample + ridge) for resample in resampled_products], axis=0)
    weights[weights < min(_MIN_WEIGHT, weights.max())] = 0.0
    return np.asarray(weights / weights.sum())
