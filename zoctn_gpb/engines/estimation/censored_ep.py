"""Where the Laplace approximation fails: a wide GP on cells that lie wholly at a boundary.

A cell whose loans are all zeros, or all ones, says only on which side of a wall its GP value lies. Where the GP is far
wider than the noise, the mode sits just beyond the wall, with next to no curvature. The approximation then counts the
cell as certain, and so can prefer a GP that is mere noise to the true model. It also leaves half of the cell's
posterior on the wrong side. Both are mended by integrating each such cell exactly, given what the others say of it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import logsumexp, softmax

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood.laplace import Approximation
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.likelihood.row_terms import RowTerms
from zoctn_gpb.gp.neighbours import nearest
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.gp.vecchia import condition

# Variances of the GP, over the squared spread: below which the likelihood is not checked, and above which a cell's
# posterior is corrected.
_HARMLESS, _STEEP = 0.5, 4.0
_REACH, _NODES = 4.0, 31  # of the integral: standard deviations either way, and its points
_ZOOMS, _NEGLIGIBLE = 5, 9.0  # the most grids for a posterior; how far below its peak a log density is left out
_SWEEPS, _DAMPING = 8, 0.5  # of expectation propagation
_LEAST = 1e-3  # ratio, either way, of a cell's own precision to the others'


class _CensoredCells:
    """The cells that lie wholly at one boundary. Their values are measured from the mode."""

    def __init__(self, objective: Objective, x: Array, found: Approximation) -> None:
        field, y, spread = objective.field, objective.rows.y, objective.log_sigma_offsets(x)
        assert field is not None
        self.cells = (field.sum_by_cell(y != 0) == 0) | (field.sum_by_cell(y != 1) == 0)
        chosen = self.cells[field.cell]
        self._cell = (np.cumsum(self.cells) - 1)[field.cell[chosen]]
        self._rows = RowTerms(objective.rows.likelihood, y[chosen], objective.rows.weight[chosen])
        self._eta, self._theta = objective.linear_predictor(x, found.mode)[chosen], x[objective.layout.theta]
        self._spread = None if spread is None else spread[chosen]
        self.sigma, self.mode = float(np.exp(self._theta[0])), found.mode.values[self.cells]

    def _log_likelihood(self, move: Array) -> Array:
        eta = self._eta + move[self._cell]
        by_row = self._rows.map(lambda part, terms: terms(eta[part], self._theta).logpdf, self._spread)
        return np.bincount(self._cell, self._rows.weight * np.concatenate(by_row))

    def integrand(self, mean: Array, precision: Array) -> Array:
        """The log of each node's weight times the likelihood times that normal density, both 1 at the mode.

        The nodes lie close together near the mode, where the wall is, and further apart away from it.
        """
        sd = precision**-0.5
        inner = np.minimum(self.sigma, sd)
        span, positions = np.arcsinh((_REACH * sd + np.abs(mean)) / inner), np.linspace(-1, 1, _NODES)[:, None]
        nodes = inner * np.sinh(span * positions)
        widths = inner * np.cosh(span * positions) * span * 2 / (_NODES - 1)
        own = np.array([self._log_likelihood(move) for move in nodes]) - self._log_likelihood(np.zeros(len(sd)))
        return own + precision * nodes * (mean - nodes / 2) + np.log(widths)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of the likelihood times that normal density.

        Its mass may lie in a narrow range far from the mode, so an even grid closes in on it.
        """
        reach, cells = _REACH * np.sqrt(variance), np.arange(len(mean))
        low, high = np.minimum(mean, 0) - reach, np.maximum(mean, 0) + reach
        for _ in range(_ZOOMS):
            nodes, width = np.linspace(low, high, _NODES), high - low
            logs = np.array([self._log_likelihood(move) for move in nodes]) - (nodes - mean) ** 2 / (2 * variance)
            matters = logs >= logs.max(axis=0) - _NEGLIGIBLE
            low = nodes[matters.argmax(axis=0), cells] - width / (_NODES - 1)
            high = nodes[-1 - matters[::-1].argmax(axis=0), cells] + width / (_NODES - 1)
            if (high - low > width / 2).all():
                break
        shares = softmax(logs, axis=0)
        centre = np.sum(shares * nodes, axis=0)
        return centre, np.sum(shares * (nodes - centre) ** 2, axis=0)


def _walls(objective: Objective, x: Array, found: Approximation | None, least: float) -> _CensoredCells | None:
    if found is None or found.mode.kernel.variance < least * np.exp(2 * x[objective.layout.log_spread]):
        return None
    walls = _CensoredCells(objective, x, found)
    return walls if walls.cells.any() else None


def laplace_error(objective: Objective, point: Point) -> float:
    """The approximate log-likelihood, less one in which the cells that lie wholly at a boundary are exact."""
    found = point.laplace
    if found is None or (walls := _walls(objective, point.x, found, _HARMLESS)) is None:
        return 0.0
    # What the other cells say of each is its posterior with its own part taken out.
    own = found.factor.precision[walls.cells]
    variance = np.maximum(found.factor.posterior_variance()[walls.cells], 1e-6 * walls.sigma**2)
    precision = np.maximum(1 / variance - own, 1 / found.mode.kernel.variance)
    mean = own * (walls.mode - found.pseudo[walls.cells]) / precision
    laplace = np.log(2 * np.pi / (precision + own)) / 2
    return float(np.sum(laplace - logsumexp(walls.integrand(mean, precision), axis=0)))


def posterior(objective: Objective, x: Array, found: Approximation) -> Posterior:
    """The GP's posterior, with pseudo-observations that give each cell at a steep wall its exact mean and variance.

    This is expectation propagation (Minka, 2001), on those cells alone. Each is kriged from its nearest, as a new
    cell would be: the Vecchia factor's errors would feed on themselves.
    """
    assert objective.field is not None
    plain = objective.field.posterior(found)
    if (walls := _walls(objective, x, found, _STEEP)) is None:
        return plain
    points, pseudo, precision = plain.kernel.scaled(plain.cells), plain.pseudo.copy(), plain.precision.copy()
    targets = points[walls.cells]
    near = np.ascontiguousarray(nearest(cKDTree(points), targets, 2 * plain.n_neighbors + 1)[:, 1:])  # not itself
    steep = np.zeros(len(targets), bool)
    for _ in range(_SWEEPS):
        weights, variance = condition(plain.kernel, points, 1 / precision, targets, np.zeros(len(targets)), near)
        steep |= variance > _STEEP * walls.sigma**2
        if not steep.any():
            break
        mean = np.einsum("ij,ij->i", weights, pseudo[near]) - walls.mode
        exact_mean, exact_variance = walls.moments(mean, variance)
        exact_variance = np.maximum(exact_variance, _LEAST * variance)
        wanted = np.maximum(1 / exact_variance - 1 / variance, _LEAST / variance)
        pull = wanted * (walls.mode + exact_mean) + (exact_mean - mean) / variance
        at = np.flatnonzero(walls.cells)[steep]
        pull = (1 - _DAMPING) * precision[at] * pseudo[at] + _DAMPING * pull[steep]
        precision[at] = (1 - _DAMPING) * precision[at] + _DAMPING * wanted[steep]
        pseudo[at] = pull / precision[at]
    return replace(plain, pseudo=pseudo, precision=precision)
