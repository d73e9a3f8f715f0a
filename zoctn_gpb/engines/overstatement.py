"""How far the Laplace approximation flatters a kernel.

A cell whose loans are all zeros, or all ones, says only on which side of a wall its GP value lies. Where the GP is
far wider than the noise, the Laplace approximation counts that as certain once the mode is on the right side. It can
then prefer a GP that is mere noise, with a sigma near zero, to the true model. Integrating each such cell exactly,
given the others, shows when that has happened.
"""

import numpy as np
from scipy.special import logsumexp

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.objective import Objective, Point
from zoctn_gpb.engines.rows import Rows

_HARMLESS = 0.5  # a GP variance, over the squared spread, below which no wall is steep enough to matter
_REACH, _NODES = 4.0, 25  # of the integral: standard deviations either way, and its points


def _log_likelihoods(rows: Rows, eta: Array, theta: Array, spread: Array | None) -> Array:
    return rows.weight * np.concatenate(rows.map(lambda part, terms: terms(eta[part], theta).logpdf, spread))


def overstatement(objective: Objective, point: Point) -> float:
    """The approximate log-likelihood, less one in which the cells that lie wholly at a boundary are exact."""
    field, found, theta = objective.field, point.laplace, point.x[objective.theta]
    if field is None or found is None or found.mode.kernel.variance < _HARMLESS * np.exp(2 * theta[0]):
        return 0.0
    y, sigma = objective.rows.y, np.exp(theta[0])
    walled = (field.pool(y != 0) == 0) | (field.pool(y != 1) == 0)
    if not walled.any():
        return 0.0
    chosen = walled[field.cell]
    cell = (np.cumsum(walled) - 1)[field.cell[chosen]]
    rows = Rows(objective.rows.likelihood, y[chosen], objective.rows.weight[chosen])
    eta, spread = objective.eta(point.x, found.mode)[chosen], objective.spread_at(point.x)
    spread = None if spread is None else spread[chosen]

    # What the other cells say of each: a normal distribution, with the precision `others`.
    own = found.factor.precision[walled]
    variance = np.maximum(found.factor.posterior_variance()[walled], 1e-6 * sigma**2)
    others = np.maximum(1 / variance - own, 1 / found.mode.kernel.variance)
    pull = own * (found.pseudo - found.mode.values)[walled]

    # The nodes lie close together near the mode, where the wall is, and further apart away from it.
    inner = np.minimum(sigma, np.sqrt(variance))
    span = np.arcsinh(_REACH / np.sqrt(others) / inner)
    at_mode, terms = np.bincount(cell, _log_likelihoods(rows, eta, theta, spread)), []
    for position in np.linspace(-1, 1, _NODES):
        move = inner * np.sinh(span * position)
        width = inner * np.cosh(span * position) * span * 2 / (_NODES - 1)
        moved = np.bincount(cell, _log_likelihoods(rows, eta + move[cell], theta, spread))
        terms.append(moved - at_mode - pull * move - others * move**2 / 2 + np.log(width))
    exact = logsumexp(terms, axis=0)
    return float(np.sum(np.log(2 * np.pi / (others + own)) / 2 - exact))
