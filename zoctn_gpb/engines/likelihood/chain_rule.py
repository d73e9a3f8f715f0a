"""Turn the rows' derivatives in (eta, theta) into derivatives in the parameter vector x.

The coefficients act on a row through ``eta = design @ coefficients``, and theta acts directly. The scale coefficients
act through log sigma, the first entry of theta, to which they add ``soft_clip(scale_design @ scale)``.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives
from zoctn_gpb.engines.likelihood.layout import Layout
from zoctn_gpb.engines.likelihood.row_terms import Terms, stacked_scores
from zoctn_gpb.latent_fit import soft_clip, soft_clip_second_derivative

_THETA_DIFFERENCE = 1e-6  # The step of the forward differences that give second derivatives in theta.


class ChainRule:
    """The chain rule at one `x`. Its methods work on one block of rows, as `RowTerms.map` hands them out.

    `log_sigma_offsets` holds each row's offset to log sigma, or is None if sigma is constant. The offsets come from the
    scale coefficients if `scale_design` has columns. Otherwise they are the `known_log_sigma_offsets`.
    """

    def __init__(
        self,
        x: Array,
        layout: Layout,
        design: Array,
        scale_design: Array,
        weight: Array,
        known_log_sigma_offsets: Array | None,
    ) -> None:
        """Keep what turns the rows' derivatives into those in `x`, and compute each row's offset to log sigma there."""
        self.x = x
        self.layout = layout
        self._design = design
        self._scale_design = scale_design
        self._weight = weight
        self.log_sigma_offsets = known_log_sigma_offsets
        self._clip_slope: Array | None = None  # The soft clip's derivative in each row, if x has scale coefficients.
        if scale_design.size:
            self.log_sigma_offsets, self._clip_slope = soft_clip(scale_design @ x[layout.scale])

    def _log_sigma_jacobian(self, block: slice) -> Array:
        """Return the derivatives of the rows' log sigma in the scale coefficients, of shape (rows, coefficients)."""
        if self._clip_slope is None:
            return self._scale_design[block]
        return self._scale_design[block] * self._clip_slope[block, None]

    def gradient(self, block: slice, scores: Array) -> Array:
        """Return the gradient in x of the block's weighted log-likelihood. The kernel's entries are zero.

        `scores` holds the rows' unweighted derivatives in eta and then theta, with the shape (1 + len(theta), rows).
        """
        weight = self._weight[block]
        gradient = np.zeros(self.layout.size)
        gradient[self.layout.coefficients] = (weight * scores[0]) @ self._design[block]
        gradient[self.layout.theta] = scores[1:] @ weight
        if self._clip_slope is not None:
            gradient[self.layout.scale] = (weight * scores[1] * self._clip_slope[block]) @ self._scale_design[block]
        return gradient

    def row_scores(self, block: slice, derivatives: Derivatives) -> Array:
        """Return each row's unweighted gradient in x, less the kernel's entries, with the shape (rows, parameters)."""
        d_log_sigma = derivatives.d_params[0] if self._clip_slope is not None else 1.0
        d_scale = self._log_sigma_jacobian(block).T * d_log_sigma
        d_coefficients = self._design[block].T * derivatives.d_mu
        return np.vstack([d_coefficients, derivatives.d_params, d_scale]).T

    def hessian(self, block: slice, terms: Terms, eta: Array, *, with_mixed: bool) -> tuple[Array, Array]:
        """Return the Hessian in x of the block's weighted log-likelihood, and the rows' mixed second derivatives.

        `eta` is the block's linear predictor, in which any GP is held fixed. The Hessian's shape is (len(x), len(x)).
        The mixed derivatives are in eta and in each entry of x before the kernel's, with the shape (entries, rows).
        Only a GP needs them, so they are empty unless `with_mixed`. Second derivatives that involve theta are forward
        differences of the scores.
        """
        layout = self.layout
        theta = self.x[layout.theta]
        weight = self._weight[block]
        derivatives = terms(eta, theta)
        scores = stacked_scores(derivatives)
        hessian = np.zeros((layout.size, layout.size))

        # Entry j holds the derivatives of `scores` in theta[j].
        scores_d_theta = [
            (stacked_scores(terms(eta, theta + step)) - scores) / _THETA_DIFFERENCE
            for step in _THETA_DIFFERENCE * np.eye(len(theta))
        ]
        for position, score_change in enumerate(scores_d_theta, layout.theta.start):
            hessian[position] = hessian[:, position] = self.gradient(block, score_change)

        design = self._design[block]
        mixed_coefficients = design.T * (weight * derivatives.d2_mu)
        hessian[layout.coefficients, layout.coefficients] = mixed_coefficients @ design

        log_sigma_jacobian = self._log_sigma_jacobian(block)
        if self._clip_slope is not None:
            d_eta_d_log_sigma, d2_log_sigma = scores_d_theta[0][:2]
            hessian[layout.coefficients, layout.scale] = (design.T * (weight * d_eta_d_log_sigma)) @ log_sigma_jacobian
            hessian[layout.scale, layout.coefficients] = hessian[layout.coefficients, layout.scale].T
            scale_design = self._scale_design[block]
            clip_bend = soft_clip_second_derivative(scale_design @ self.x[layout.scale])
            d2_unclipped = d2_log_sigma * self._clip_slope[block] ** 2 + scores[1] * clip_bend
            hessian[layout.scale, layout.scale] = (scale_design.T * (weight * d2_unclipped)) @ scale_design

        if not with_mixed:
            return hessian, np.empty(0)
        mixed_theta = [weight * score_change[0] for score_change in scores_d_theta]
        mixed_scale = log_sigma_jacobian.T * mixed_theta[0]
        return hessian, np.vstack([mixed_coefficients, *mixed_theta, mixed_scale])
