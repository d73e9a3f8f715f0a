"""A blend's weights: those under which its mixture has the lowest CRPS on held-out loans."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution

_STEPS = 32  # of the integral over LGD: this many of equal width, cut again at as many quantiles
_RESAMPLES = 60
# Weights are drawn towards equal ones as by this many loans for which all parts are equally good. Luck would otherwise
# give a small book's whole weight to one part.
_PRIOR_LOANS = 150
_LEAST_WEIGHT = 0.05  # for a part to be worth fitting and storing


def crps_cross_products(y: Array, forecasts: Sequence[Distribution], edges: Array) -> Array:
    """For each loan, a matrix G such that ``w' G w`` is the CRPS of the mixture with the weights w."""
    middles, widths = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None]
    passed = np.clip((edges[1:, None] - y) / widths, 0, 1)
    errors = np.array([forecast.cdf(middles) - passed for forecast in forecasts])
    within_a_step = np.sum(widths * passed * (1 - passed), axis=0)
    return np.einsum("atn,btn->nab", errors * widths, errors) + within_a_step[:, None, None]


def edges_for(y: Array) -> Array:
    levels = np.linspace(0, 1, _STEPS + 1)
    return np.unique(np.r_[levels, np.quantile(y, levels)].round(4))


def _best(products: Array) -> Array:
    """The minimum of ``w' products w`` over weights that sum to 1."""
    values, vectors = np.linalg.eigh(products / np.trace(products))
    root = np.sqrt(np.maximum(values, 1e-12))[:, None] * vectors.T
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.r_[np.zeros(len(root)), 1.0], maxiter=1000)[0]
    return np.asarray(weights / weights.sum())


def stacking_weights(products: Array, weight: Array, seed: int) -> Array:
    """The mean of the best weights over Bayesian resamples of the loans. Small ones are set to 0."""
    mean, count = np.average(products, axis=0, weights=weight), products.shape[1]
    disagreement = np.trace(mean) / count - mean.mean()
    prior = np.eye(count) * disagreement * _PRIOR_LOANS * (weight @ weight) / weight.sum() ** 2
    draws = np.random.default_rng(seed).exponential(size=(_RESAMPLES, len(weight))) * weight
    resampled = np.tensordot(draws / draws.sum(axis=1, keepdims=True), products, 1)
    weights = np.mean([_best(own + prior) for own in resampled], axis=0)
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0.0
    return np.asarray(weights / weights.sum())
