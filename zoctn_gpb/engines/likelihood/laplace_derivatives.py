"""The gradient and the information, in the parameter vector x, of the Laplace approximation of the log-likelihood.

With the kernel matrix K, and the cells' precisions W at the mode g, the approximation is::

    log p(y | g) - g' K^-1 g / 2 - log det(I + K W) / 2

The first two terms are at their maximum in g, so a move of the mode does not change them to first order. It does change
the log determinant.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood.chain_rule import ChainRule
from zoctn_gpb.engines.likelihood.laplace import Approximation, LatentField
from zoctn_gpb.engines.likelihood.layout import Layout
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms, stacked_scores
from zoctn_gpb.gp.vecchia import VecchiaFactor

_ETA_DIFFERENCE = 1e-3  # The step of the central differences in eta, in sigmas.


def gradient_and_kernel_information(
    row_terms: RowTerms, field: LatentField, chain: ChainRule, laplace: Approximation, eta: Array
) -> tuple[Array, Array]:
    """Return the Laplace approximation's gradient in x, and the Fisher information of the pseudo-observations.

    `eta` is each row's linear predictor with the GP at its mode. The information has the shape (4, 4), and is in the
    logs of the noise's scale, the GP's variance and its two ranges.

    The method is that of Rasmussen and Williams (2006, section 5.5.1). The approximation has a log determinant, which
    depends on the rows' curvatures. Those move with x directly, and through the mode. Both ways need third derivatives,
    which are taken as second differences of the scores in eta.
    """
    layout = chain.layout
    theta = chain.x[layout.theta]
    factor = laplace.factor
    cell_variance = factor.posterior_variance()
    h = _ETA_DIFFERENCE * np.exp(theta[0])
    determinant_d_eta = np.empty(len(eta))

    def differentiate_block(block: slice, terms: Terms) -> tuple[slice, Array, Array]:
        """Return the rows' scores with the determinant's direct part added, and the scores' derivatives in eta."""
        below, scores, above = (stacked_scores(terms(eta[block] + step, theta)) for step in (-h, 0, h))
        determinant_scores = (above + below - 2 * scores) * (cell_variance[field.cell[block]] / (2 * h * h))
        determinant_d_eta[block] = row_terms.weight[block] * determinant_scores[0]
        return block, scores + determinant_scores, (above - below) / (2 * h)

    by_block = row_terms.map(differentiate_block, chain.log_sigma_offsets)

    # The way through the mode: x moves the scores, and the posterior covariance turns that into a move of the mode.
    # `adjoint` is what the determinant's term gains for each unit that a cell's score rises.
    determinant_d_mode = field.sum_by_cell(determinant_d_eta)
    adjoint = factor.covariance_times(determinant_d_mode)
    gradient = np.zeros(layout.size)
    for block, direct_scores, scores_d_eta in by_block:
        gradient += chain.gradient(block, direct_scores + adjoint[field.cell[block]] * scores_d_eta)

    # The kernel acts on the pseudo-observations' density, and moves the mode too. `tilt` carries the second part.
    tilt = determinant_d_mode / factor.precision
    kernel_score, kernel_information = factor.score(laplace.pseudo, tilt)
    vecchia_d_log_noise, d_log_variance = kernel_score[:2]
    gradient[layout.kernel] = kernel_score[field.score_positions]

    # The Vecchia weights depend on the noise too, which the formulas above, being those of an exact GP, leave out. So
    # the exact derivative in the noise is exchanged for Vecchia's. The noise goes with sigma squared, hence the 2.
    residual = laplace.pseudo - laplace.mode.values
    exact_d_log_noise = factor.precision @ (residual * (residual / 2 + tilt - adjoint)) - factor.shrinkage().sum() / 2
    gradient[layout.log_spread] += 2 * (vecchia_d_log_noise - exact_d_log_noise)

    if "variance" in field.options.fixed:
        # The variance is fixed on the latent scale. On that of eta it moves with the link's slope, and so with theta.
        link_slope = row_terms.likelihood.link(theta)[1]
        slope_d_theta = row_terms.likelihood.jacobian(theta)[:, -1]
        gradient[layout.theta] -= 2 * d_log_variance * slope_d_theta / link_slope
    return gradient, kernel_information


def integrate_gp_out_of_information(
    information: Array,
    mixed_by_block: list[Array],
    layout: Layout,
    field: LatentField,
    factor: VecchiaFactor,
    kernel_information: Array,
) -> None:
    """Turn the `information` on x with the GP held at its mode into that with the GP integrated out, in place.

    `mixed_by_block` holds the rows' second derivatives in both eta and x, from `ChainRule.hessian`.
    `kernel_information` is the pseudo-observations' Fisher information, from `VecchiaFactor.score`. The result is
    approximate: in sigma and the kernel it is the expected information, not the observed one.
    """
    # What the GP can absorb of a change in x is no information about x. This is a Schur complement.
    n_before_kernel = layout.kernel.start
    mixed_by_cell = np.array(
        [field.sum_by_cell(np.concatenate([mixed[j] for mixed in mixed_by_block])) for j in range(n_before_kernel)]
    )
    absorbed = mixed_by_cell @ np.transpose([factor.covariance_times(mixed) for mixed in mixed_by_cell])
    information[:n_before_kernel, :n_before_kernel] -= (absorbed + absorbed.T) / 2

    # The cells' noise comes first in `kernel_information`. Its log is twice log sigma, hence the factors of 2 and 4.
    sigma = layout.log_spread
    kernel = layout.kernel
    free = field.score_positions
    log_determinant_curvature = 2 * factor.shrinkage().sum() - 4 * kernel_information[0, 0]
    information[sigma, sigma] += log_determinant_curvature
    information[sigma, kernel] = information[kernel, sigma] = 2 * kernel_information[0, free]
    information[kernel, kernel] += kernel_information[np.ix_(free, free)]
