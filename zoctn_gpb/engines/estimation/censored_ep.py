"""Expectation propagation for wholly censored cells, on which the Laplace approximation fails under a wide GP.

A cell is wholly censored if its losses are all 0, or all 1. It says only on which side of a threshold its GP value
lies. Where the GP is far wider than the noise, the likelihood is nearly a step, and the mode sits just beyond the
threshold, with next to no curvature. The Laplace approximation then counts the cell as certain, and so can prefer a GP
that is mere noise to the true model. It also leaves half of the cell's posterior on the wrong side.

`laplace_error` measures the first fault, and `posterior` mends the second. Both integrate each such cell's likelihood
numerically against its cavity distribution: the normal distribution that the other cells imply for its value.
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

# These three are variances of the GP over sigma squared.
_MIN_VARIANCE_TO_CHECK = 0.5  # Below this the Laplace approximation is harmless, and its error is taken as zero.
_MIN_VARIANCE_TO_CORRECT = 4.0  # Above this a cell's posterior is corrected.
_MIN_POSTERIOR_VARIANCE = 1e-6  # This keeps a cavity's precision finite.

_GRID_HALF_WIDTH = 4.0  # An integral covers this many of the cavity's standard deviations either way.
_GRID_NODES = 31
_MAX_GRID_REFINEMENTS = 5
_NEGLIGIBLE_LOG_DENSITY = 9.0  # A finer grid leaves out what lies this far below the peak.

_EP_SWEEPS = 8
_EP_DAMPING = 0.5  # The share of each update that is applied.
_MIN_PRECISION_RATIO = 1e-3  # The least ratio, either way, of a pseudo-observation's precision to its cavity's.


class _CensoredCells:
    """The cells whose losses are all 0 or all 1, with their exact likelihoods as functions of their GP values.

    `mask` marks them among all cells, and `mode` holds the GP's mode in each. The methods' arguments and results have
    an entry for each censored cell, and all GP values in them are measured from that mode.
    """

    def __init__(self, objective: Objective, x: Array, laplace: Approximation) -> None:
        """Find the cells whose losses are all 0 or all 1, and keep their rows as fitted at `x` and the GP's mode.

        Their exact likelihood can then be evaluated at other GP values, to check or correct the Laplace approximation.
        """
        field = objective.field
        assert field is not None
        y = objective.row_terms.y
        self.mask = (field.sum_by_cell(y != 0) == 0) | (field.sum_by_cell(y != 1) == 0)
        self.mode = laplace.mode.values[self.mask]

        their_rows = self.mask[field.cell]
        self._cell_of_row = (np.cumsum(self.mask) - 1)[field.cell[their_rows]]
        self._row_terms = RowTerms(
            objective.row_terms.likelihood, y[their_rows], objective.row_terms.weight[their_rows]
        )
        self._eta = objective.linear_predictor(x, laplace.mode)[their_rows]
        self._theta = x[objective.layout.theta]
        log_sigma_offsets = objective.log_sigma_offsets(x)
        self._log_sigma_offsets = None if log_sigma_offsets is None else log_sigma_offsets[their_rows]
        self.sigma = float(np.exp(self._theta[0]))

    def _log_likelihood(self, shift: Array) -> Array:
        """Return each censored cell's log-likelihood when its GP value lies `shift` above the mode."""
        eta = self._eta + shift[self._cell_of_row]
        by_block = self._row_terms.map(
            lambda block, terms: terms(eta[block], self._theta).logpdf, self._log_sigma_offsets
        )
        return np.bincount(self._cell_of_row, self._row_terms.weight * np.concatenate(by_block))

    def log_integrals(self, cavity_mean: Array, cavity_precision: Array) -> Array:
        """Return the log of each cell's integral of its likelihood times its normal cavity density, by quadrature.

        Both factors are scaled to 1 at the mode. The nodes are spaced by a hyperbolic sine: close together near the
        mode, where the likelihood has its step, and further apart away from it.
        """
        cavity_sd = cavity_precision**-0.5
        finest_scale = np.minimum(self.sigma, cavity_sd)
        half_range = np.arcsinh((_GRID_HALF_WIDTH * cavity_sd + np.abs(cavity_mean)) / finest_scale)
        even_grid = np.linspace(-1, 1, _GRID_NODES)[:, None]
        nodes = finest_scale * np.sinh(half_range * even_grid)  # The shape is (nodes, cells).
        widths = finest_scale * np.cosh(half_range * even_grid) * half_range * 2 / (_GRID_NODES - 1)

        at_nodes = np.array([self._log_likelihood(shift) for shift in nodes])
        log_likelihood_ratio = at_nodes - self._log_likelihood(np.zeros(len(cavity_sd)))
        log_cavity_ratio = cavity_precision * nodes * (cavity_mean - nodes / 2)
        return logsumexp(log_likelihood_ratio + log_cavity_ratio + np.log(widths), axis=0)

    def tilted_moments(self, cavity_mean: Array, cavity_variance: Array) -> tuple[Array, Array]:
        """Return the mean and variance of each cell's tilted distribution: its likelihood times its normal cavity.

        The mass may lie in a narrow range far from the mode. So an even grid closes in on it, until no cell's grid
        would shrink by half.
        """
        cells = np.arange(len(cavity_mean))
        half_width = _GRID_HALF_WIDTH * np.sqrt(cavity_variance)
        low = np.minimum(cavity_mean, 0) - half_width
        high = np.maximum(cavity_mean, 0) + half_width
        for _ in range(_MAX_GRID_REFINEMENTS):
            nodes = np.linspace(low, high, _GRID_NODES)  # The shape is (nodes, cells).
            width = high - low
            log_likelihood = np.array([self._log_likelihood(shift) for shift in nodes])
            log_density = log_likelihood - (nodes - cavity_mean) ** 2 / (2 * cavity_variance)

            has_mass = log_density >= log_density.max(axis=0) - _NEGLIGIBLE_LOG_DENSITY
            first_with_mass = has_mass.argmax(axis=0)
            last_with_mass = -1 - has_mass[::-1].argmax(axis=0)
            spacing = width / (_GRID_NODES - 1)
            low = nodes[first_with_mass, cells] - spacing
            high = nodes[last_with_mass, cells] + spacing
            if (high - low > width / 2).all():
                break
        probabilities = softmax(log_density, axis=0)
        mean = np.sum(probabilities * nodes, axis=0)
        variance = np.sum(probabilities * (nodes - mean) ** 2, axis=0)
        return mean, variance


def _censored_cells_under_wide_gp(
    objective: Objective, x: Array, laplace: Approximation, min_variance: float
) -> _CensoredCells | None:
    """Return the wholly censored cells, or None if there are none or the GP is too narrow for them to matter.

    It is too narrow if its variance is under `min_variance` times sigma squared.
    """
    if laplace.mode.kernel.variance < min_variance * np.exp(2 * x[objective.layout.log_spread]):
        return None
    censored = _CensoredCells(objective, x, laplace)
    return censored if censored.mask.any() else None


def laplace_error(objective: Objective, point: Point) -> float:
    """Return by how much the Laplace approximation overstates the log-likelihood in the wholly censored cells.

    For each such cell, the Gaussian integral that the approximation assumes is compared with a numerical one, given the
    other cells. The result is zero without a GP, under a narrow GP, or if no cell is wholly censored.
    """
    laplace = point.laplace
    if laplace is None:
        return 0.0
    censored = _censored_cells_under_wide_gp(objective, point.x, laplace, _MIN_VARIANCE_TO_CHECK)
    if censored is None:
        return 0.0

    # A cell's cavity is its posterior with its pseudo-observation divided out. It is never wider than the prior.
    pseudo_precision = laplace.factor.precision[censored.mask]
    posterior_variance = np.maximum(
        laplace.factor.posterior_variance()[censored.mask], _MIN_POSTERIOR_VARIANCE * censored.sigma**2
    )
    cavity_precision = np.maximum(1 / posterior_variance - pseudo_precision, 1 / laplace.mode.kernel.variance)
    cavity_mean = pseudo_precision * (censored.mode - laplace.pseudo[censored.mask]) / cavity_precision

    gaussian_log_integrals = np.log(2 * np.pi / (cavity_precision + pseudo_precision)) / 2
    return float(np.sum(gaussian_log_integrals - censored.log_integrals(cavity_mean, cavity_precision)))


def _match_moments(censored: _CensoredCells, cavity_mean: Array, cavity_variance: Array) -> tuple[Array, Array]:
    """Return the pseudo-observations that, with these cavities, give each censored cell its exact mean and variance.

    This is the site update of expectation propagation. The results are its natural parameters: the precision, and the
    precision times the pseudo-observation. `cavity_mean` is measured from the mode, but the pseudo-observation is not.
    """
    tilted_mean, tilted_variance = censored.tilted_moments(cavity_mean, cavity_variance)
    tilted_variance = np.maximum(tilted_variance, _MIN_PRECISION_RATIO * cavity_variance)
    precision = np.maximum(1 / tilted_variance - 1 / cavity_variance, _MIN_PRECISION_RATIO / cavity_variance)
    weighted_pseudo = precision * (censored.mode + tilted_mean) + (tilted_mean - cavity_mean) / cavity_variance
    return precision, weighted_pseudo


def posterior(objective: Objective, x: Array, laplace: Approximation) -> Posterior:
    """Return the GP's posterior, with the wholly censored cells corrected by expectation propagation (Minka, 2001).

    Only a censored cell whose cavity is far wider than the noise gets a new pseudo-observation. All others keep that of
    the Laplace approximation. Each cavity is kriged from the nearest other cells, as a new cell would be, because the
    errors of the Vecchia factor would feed on themselves over the sweeps.
    """
    assert objective.field is not None
    uncorrected = objective.field.posterior(laplace)
    censored = _censored_cells_under_wide_gp(objective, x, laplace, _MIN_VARIANCE_TO_CORRECT)
    if censored is None:
        return uncorrected

    kernel = uncorrected.kernel
    pseudo = uncorrected.pseudo.copy()
    precision = uncorrected.precision.copy()
    points = kernel.scaled(uncorrected.cells)
    targets = points[censored.mask]
    near_with_self = nearest(cKDTree(points), targets, 2 * uncorrected.n_neighbors + 1)
    near = np.ascontiguousarray(near_with_self[:, 1:])

    needs_correction = np.zeros(len(targets), bool)
    for _ in range(_EP_SWEEPS):
        weights, cavity_variance = condition(kernel, points, 1 / precision, targets, np.zeros(len(targets)), near)
        needs_correction |= cavity_variance > _MIN_VARIANCE_TO_CORRECT * censored.sigma**2
        if not needs_correction.any():
            break
        cavity_mean = np.einsum("ij,ij->i", weights, pseudo[near]) - censored.mode
        matched_precision, matched_weighted_pseudo = _match_moments(censored, cavity_mean, cavity_variance)

        cells = np.flatnonzero(censored.mask)[needs_correction]
        kept_precision = (1 - _EP_DAMPING) * precision[cells]
        weighted_pseudo = kept_precision * pseudo[cells] + _EP_DAMPING * matched_weighted_pseudo[needs_correction]
        precision[cells] = kept_precision + _EP_DAMPING * matched_precision[needs_correction]
        pseudo[cells] = weighted_pseudo / precision[cells]
    return replace(uncorrected, pseudo=pseudo, precision=precision)
