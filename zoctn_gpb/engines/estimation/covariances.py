"""The covariances of a linear model without a GP: observed, Fisher, sandwich and clustered."""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood, quadrature
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.likelihood.row_terms import stacked_scores

# A row's expected information is integrated at few values of eta, interpolated to many, and looked up at the nearest.
_INTEGRATED_ETAS = 129
_LOOKUP_INTERVALS = 20_000
_ETA_GRID_MARGIN = 1e-3  # This gives the grid a width even if all rows have the same eta.

_ROWS_PER_INFORMATION_BLOCK = 4096
_ROWS_PER_LEVERAGE_BLOCK = 16384
_MAX_LEVERAGE = 0.9
_MIN_DIAGONAL = 1e-300  # The least diagonal entry by which an information matrix is scaled.
_MIN_EIGENVALUE = 1e-14  # The least eigenvalue of an information matrix, once it has a unit diagonal.


def invert_information(information: Array, kept: Array) -> Array:
    """Return the inverse of an information matrix on the entries in the mask `kept`, with zeros for the others.

    A direction with no information gets a huge variance, not a negative one.
    """
    kept_block = np.ix_(kept, kept)
    reduced = information[kept_block]
    scale = np.sqrt(np.maximum(np.abs(np.diag(reduced)), _MIN_DIAGONAL))
    scaling = np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(reduced / scaling)
    covariance = np.zeros_like(information)
    covariance[kept_block] = (eigenvectors / np.maximum(eigenvalues, _MIN_EIGENVALUE)) @ eigenvectors.T / scaling
    return covariance


def _information_of_one_row(likelihood: Likelihood, theta: Array, etas: Array) -> Array:
    """Return one row's Fisher information in (eta, theta) at each of `etas`: (etas, 1 + len(theta), 1 + len(theta)).

    It is the expected outer product of the scores, over the masses at 0 and 1 and, by quadrature, the losses between.
    """
    link_offset, link_slope = likelihood.link(theta)
    distribution = likelihood.distribution(link_offset + link_slope * etas, list(likelihood.natural(theta)))
    interior_y, interior_widths, _ = quadrature.rule(distribution)
    one_node_at_each_end = ((0, 0), (1, 1))
    y = np.pad(interior_y, one_node_at_each_end, constant_values=(0, 1))
    widths = np.pad(interior_widths, one_node_at_each_end, constant_values=(1, 1))

    derivatives = likelihood.terms(likelihood.prepare(y.ravel()), np.repeat(etas, y.shape[1]), theta)
    scores = stacked_scores(derivatives).reshape(-1, *y.shape)
    probabilities = widths * np.exp(derivatives.logpdf).reshape(y.shape)
    return np.einsum("agn,bgn,gn->gab", scores, scores, probabilities)


def _expected_information(objective: Objective, x: Array, weight: Array) -> Array:
    """Return the Fisher information on the coefficients and theta under these row weights, plus the priors' precisions.

    Sigma must be constant. A row's information then depends on its eta alone, so it is looked up in a table.
    """
    eta = objective.linear_predictor(x)
    grid = np.linspace(eta.min() - _ETA_GRID_MARGIN, eta.max() + _ETA_GRID_MARGIN, _INTEGRATED_ETAS)
    on_grid = _information_of_one_row(objective.row_terms.likelihood, x[objective.layout.theta], grid)
    table = CubicSpline(grid, on_grid)(np.linspace(grid[0], grid[-1], _LOOKUP_INTERVALS + 1))
    entry_of_row = np.rint((eta - grid[0]) * (_LOOKUP_INTERVALS / np.ptp(grid))).astype(int)
    eta_rows_of_table = np.ascontiguousarray(table[:, 0].T)

    def coefficient_rows_of_block(block: slice) -> Array:
        """Return what a block of loans adds to the coefficients' rows of the information."""
        with_eta = eta_rows_of_table.take(entry_of_row[block], axis=1) * weight[block]
        columns = objective.design[block].T
        return np.hstack([(columns * with_eta[0]) @ columns.T, columns @ with_eta[1:].T])

    by_block = thread_map(coefficient_rows_of_block, blocks(len(eta), _ROWS_PER_INFORMATION_BLOCK))
    coefficient_rows = np.sum(by_block, axis=0)
    cross_block = coefficient_rows[:, len(coefficient_rows) :]
    theta_block = np.tensordot(np.bincount(entry_of_row, weight, len(table)), table[:, 1:, 1:], 1)
    return np.block([[coefficient_rows], [cross_block.T, theta_block]]) + np.diag(objective.ridge)


def _leverages(design: Array, weight: Array) -> Array:
    """Return the diagonal of the hat matrix of weighted least squares, capped: each row's share in its fitted value."""
    inverse = np.linalg.pinv((design.T * weight) @ design, hermitian=True)
    quadratic_forms = [
        np.einsum("ij,ij->i", design[block] @ inverse, design[block])
        for block in blocks(len(design), _ROWS_PER_LEVERAGE_BLOCK)
    ]
    return np.minimum(weight * np.concatenate(quadratic_forms), _MAX_LEVERAGE)


def _score_covariances(objective: Objective, x: Array, amounts: bool, clusters: Array | None) -> dict[str, Array]:
    """Return the empirical covariances of the total score, which are the middles of the sandwich covariances.

    The key "sandwich" takes the rows as independent. If each row's cluster is given, "cluster" takes the clusters so.

    A weight that is a count stands for that many scores, whereas an amount multiplies one score. A large loan also
    pulls the fit towards itself, which hides part of its residual. So under `amounts` that part is put back (the HC3 of
    MacKinnon and White, 1985).
    """
    weight = objective.row_terms.weight
    if amounts:
        weight = weight / (1 - _leverages(objective.design, weight))
    multiplier = weight**2 if amounts else weight
    outer_products = objective.row_scores(x, lambda block, scores: (scores.T * multiplier[block]) @ scores)
    middles = {"sandwich": np.sum(outer_products, axis=0)}
    if clusters is not None:
        n_clusters = clusters.max() + 1
        membership = sparse.csc_array((weight, (clusters, np.arange(len(clusters)))))  # The shape is (clusters, rows).
        by_block = objective.row_scores(x, lambda block, scores: sparse.csr_array(membership[:, block] @ scores))
        cluster_scores = sparse.csr_array(sum(by_block)).toarray()
        middles["cluster"] = cluster_scores.T @ cluster_scores * n_clusters / (n_clusters - 1)
    return middles


def covariances_without_gp(
    objective: Objective, x: Array, information: Array, kept: Array, *, amounts: bool, clusters: Array | None
) -> dict[str, Array]:
    """Return each kind of covariance of the estimate `x` that the model has, by its name.

    "observed" inverts the observed `information`, and "fisher" the expected one. "sandwich" is robust to a wrong
    likelihood (White, 1982), and "cluster" also to dependence within `clusters`. There is no "fisher" if sigma varies.
    Entries outside the mask `kept` have diverged, and get zeros.

    If the weights are `amounts`, every kind is a sandwich, since a score's variance goes with its weight's square.
    """
    weight = objective.row_terms.weight
    inverse_observed = invert_information(information, kept)
    middles = _score_covariances(objective, x, amounts, clusters)
    covariances = {kind: inverse_observed @ middle @ inverse_observed for kind, middle in middles.items()}
    covariances["observed"] = covariances["sandwich"] if amounts else inverse_observed
    if objective.scale_design.size:
        return covariances
    # A quasi-likelihood has no distribution to take expectations under.
    if not objective.row_terms.likelihood.is_density:
        return covariances | {"fisher": covariances["observed"]}

    inverse_expected = invert_information(_expected_information(objective, x, weight), kept)
    covariances["fisher"] = inverse_expected
    if amounts:
        expected_middle = _expected_information(objective, x, weight**2)
        covariances["observed"] = inverse_observed @ expected_middle @ inverse_observed
        covariances["fisher"] = inverse_expected @ expected_middle @ inverse_expected
    return covariances
