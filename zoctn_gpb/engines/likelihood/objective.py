"""The penalised log-likelihood of everything but the trees, with the GP integrated out.

Row i has the linear predictor ``eta_i = offset_i + design_i . coefficients + g(cell_i)``, where g is the GP, and the
offset holds the trees' sum and any period effect. Without a GP, the log-likelihood is the weighted sum of the rows' log
densities. With one, it is the Laplace approximation of the likelihood's integral over g.

The design's first column is the constant, so the intercept is always estimated jointly with the rest. Otherwise the GP
would absorb it, and the GP's range would diverge.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood import laplace_derivatives
from zoctn_gpb.engines.likelihood.chain_rule import ChainRule
from zoctn_gpb.engines.likelihood.laplace import Approximation, LatentField, Mode
from zoctn_gpb.engines.likelihood.layout import Layout
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms, stacked_scores
from zoctn_gpb.gp.kernel import Kernel

# A row's least curvature, as a share of 1 / sigma**2. A cell that lies wholly far beyond a boundary would have none.
_MIN_RELATIVE_CURVATURE = 1e-7
FIXED_ENTRY_ROOM = 1e-9  # How far a fixed entry of x may move either way, since the solver refuses equal bounds.
_MODE_TOLERANCE = 1e-3  # Twice the log-likelihood that the search for the mode may leave ungained.
_SCALE_PRIOR_SD = 2.0  # The prior standard deviation of a feature's effect on log sigma, in its most extreme row.

_MAX_COEFFICIENT_STEP = 5.0  # The longest Newton step in a standardised coefficient.
_MAX_KERNEL_STEP = 1.5  # The longest in the log of a kernel parameter.
_MAX_OTHER_STEP = 1.0  # The longest in theta or a scale coefficient.

# Newton's method may start with the information of a sample this large, if the book is this many times larger.
_SAMPLED_ROWS_PER_PARAMETER = 500
_MIN_BOOK_TO_SAMPLE_RATIO = 4


@dataclass(frozen=True)
class Point:
    """The objective evaluated at one parameter vector."""

    x: Array
    value: float  # The log-likelihood less the priors' penalties. It is -inf where the evaluation failed.
    gradient: Array  # The gradient of `value` in x.
    log_likelihood: float
    laplace: Approximation | None = None  # None without a GP.
    kernel_information: Array | None = None  # The pseudo-observations' Fisher information, from `VecchiaFactor.score`.

    @property
    def mode(self) -> Mode | None:
        """Return the GP's mode at this point, or None without a GP."""
        return None if self.laplace is None else self.laplace.mode


class Objective:
    """The function that fitting maximises: the log-likelihood of a parameter vector x, plus a normal log prior.

    Parameters
    ----------
    row_terms : RowTerms
        The likelihood, the losses and their weights.
    design : array of shape (rows, coefficients)
        The linear terms of eta. The first column is the constant.
    scale_design : array of shape (rows, scale coefficients), optional
        The linear terms of log sigma.
    field : LatentField, optional
        The GP's cells, if there is a GP.

    Attributes
    ----------
    layout : Layout
        Where each group of parameters lies in x.
    offset : float or array of shape (rows,)
        The known part of eta: the trees, and any period effect.
    known_log_sigma_offsets : array of shape (rows,) or None
        Known offsets to log sigma, from the trees for log sigma.
    lower, upper : arrays of shape (len(x),)
        The bounds of x.
    prior_mean, ridge : arrays of shape (len(x),)
        The means and precisions of the normal priors. A precision of zero is no prior.
    max_step : array of shape (len(x),)
        How far one Newton step may move each entry.
    """

    def __init__(
        self, row_terms: RowTerms, design: Array, scale_design: Array | None = None, field: LatentField | None = None
    ) -> None:
        """Lay out the parameter vector x, and give each entry its bounds, its normal prior and its longest Newton step.

        The objective starts without offsets. `with_offsets` adds those of the trees and the period effect.
        """
        self.row_terms = row_terms
        self.design = design
        self.scale_design = np.empty((len(design), 0)) if scale_design is None else scale_design
        self.field = field
        self.offset: Array | float = 0.0
        self.known_log_sigma_offsets: Array | None = None
        self.spent_degrees_of_freedom = 0.0
        self.total_weight = float(row_terms.weight.sum())
        self.mode_tolerance = _MODE_TOLERANCE

        n_kernel = 0 if field is None else len(field.free)
        layout = Layout.of(design.shape[1], len(row_terms.likelihood.bounds), self.scale_design.shape[1], n_kernel)
        self.layout = layout

        self.lower = np.full(layout.size, -np.inf)
        self.upper = np.full(layout.size, np.inf)
        self.lower[layout.theta], self.upper[layout.theta] = np.reshape(row_terms.likelihood.bounds, (-1, 2)).T

        self.prior_mean = np.zeros(layout.size)
        self.ridge = np.zeros(layout.size)
        self.ridge[layout.theta] = row_terms.likelihood.ridge
        self.ridge[layout.scale] = (np.abs(self.scale_design).max(axis=0) / _SCALE_PRIOR_SD) ** 2

        self.max_step = np.full(layout.size, _MAX_OTHER_STEP)
        self.max_step[layout.coefficients] = _MAX_COEFFICIENT_STEP

        if field is not None:
            self.lower[layout.kernel] = field.lower
            self.upper[layout.kernel] = field.upper
            self.prior_mean[layout.kernel] = field.start
            self.ridge[layout.kernel] = field.ridge
            self.max_step[layout.kernel] = _MAX_KERNEL_STEP

    # Variants. Each is a shallow copy, which shares the arrays that it does not change.

    def with_offsets(self, offset: Array | float, log_sigma_offsets: Array | None = None) -> "Objective":
        """Return a copy whose known offsets are replaced: `offset` for eta, and `log_sigma_offsets` for log sigma."""
        variant = copy.copy(self)
        variant.offset = offset
        variant.known_log_sigma_offsets = log_sigma_offsets
        return variant

    def with_spent_degrees_of_freedom(self, degrees_of_freedom: float) -> "Objective":
        """Return a copy that allows for random effects in its offset, which have fitted so much of the noise.

        Integrating them out adds this number times the log spread, to first order. That makes the estimate of sigma
        squared a sum of squares over the rows less these degrees of freedom.
        """
        variant = copy.copy(self)
        variant.spent_degrees_of_freedom = degrees_of_freedom if self.row_terms.likelihood.bounds else 0.0
        return variant

    def with_fixed(self, entries: slice, x: Array) -> "Objective":
        """Return a copy whose bounds hold these `entries` at the values that they have in `x`."""
        variant = copy.copy(self)
        variant.lower = self.lower.copy()
        variant.upper = self.upper.copy()
        variant.lower[entries] = x[entries] - FIXED_ENTRY_ROOM
        variant.upper[entries] = x[entries] + FIXED_ENTRY_ROOM
        return variant

    def with_prior(self, entries: Sequence[int], to: Array, sd: float) -> "Objective":
        """Return a copy with a normal prior of standard deviation `sd` on these `entries` of theta.

        `to` is a whole vector theta, whose same entries are the prior's means.
        """
        positions = self.layout.theta.start + np.array(entries, int)
        variant = copy.copy(self)
        variant.ridge = self.ridge.copy()
        variant.prior_mean = self.prior_mean.copy()
        variant.ridge[positions] = sd**-2
        variant.prior_mean[positions] = to[list(entries)]
        return variant

    def sampled(self) -> "Objective":
        """Return a copy on a random sample of the rows, whose information is much cheaper and good enough to step by.

        The sample's weights are scaled up to the whole book. With a GP, or in a small book, it returns `self`.
        """
        n_rows = len(self.design)
        n_sampled = _SAMPLED_ROWS_PER_PARAMETER * self.layout.size
        if (
            self.field is not None
            or n_rows < _MIN_BOOK_TO_SAMPLE_RATIO * n_sampled
            or n_rows < regimes.MIN_ROWS_TO_SAMPLE_THE_INFORMATION
        ):
            return self
        sample = np.sort(np.random.default_rng(0).choice(n_rows, n_sampled, replace=False))
        weight = self.row_terms.weight[sample] * (n_rows / n_sampled)
        return self.restricted(
            sample, RowTerms(self.row_terms.likelihood, self.row_terms.y[sample], weight), field=None
        )

    def restricted(self, positions: Array, row_terms: RowTerms, field: LatentField | None) -> "Objective":
        """Return a copy on only the rows at `positions`. The caller supplies their `row_terms` and `field`."""
        offset = np.broadcast_to(self.offset, len(self.design))[positions]
        known = self.known_log_sigma_offsets
        variant = self.with_offsets(offset, None if known is None else known[positions])
        variant.row_terms = row_terms
        variant.field = field
        variant.total_weight = float(row_terms.weight.sum())
        variant.design = self.design[positions]
        variant.scale_design = self.scale_design[positions]
        return variant

    # What x implies.

    def linear_predictor(self, x: Array, mode: Mode | None = None) -> Array:
        """Return each row's eta: with the GP at `mode`, or without the GP if no mode is given."""
        without_gp = self.offset + self.design.dot(x[self.layout.coefficients])
        if mode is None or self.field is None:
            return without_gp
        return without_gp + mode.values[self.field.cell]

    def log_sigma_offsets(self, x: Array) -> Array | None:
        """Return each row's offset to log sigma, or None if sigma is constant."""
        return self._chain_rule(x).log_sigma_offsets

    def link_slope(self, x: Array) -> float:
        """Return the factor that turns the scale of eta into that of the latent mean."""
        return self.row_terms.likelihood.link(x[self.layout.theta])[1]

    def kernel(self, x: Array, smoothness: float) -> Kernel:
        """Return the GP's kernel at `x`, on the scale of eta."""
        assert self.field is not None
        return self.field.kernel(x[self.layout.kernel], smoothness, self.link_slope(x))

    def _chain_rule(self, x: Array) -> ChainRule:
        """Return what turns the rows' derivatives in eta and theta into derivatives in the parameters, at `x`."""
        return ChainRule(
            x, self.layout, self.design, self.scale_design, self.row_terms.weight, self.known_log_sigma_offsets
        )

    # The value and the gradient.

    def evaluate(self, x: Array, start: Mode | None = None) -> Point:
        """Return the penalised log-likelihood and its gradient at `x`. The value is -inf if either is not finite.

        With a GP, `start` must be given. The search for the GP's mode begins there, and keeps its neighbours and its
        smoothness.
        """
        unpenalised = self._evaluate_without_gp(x) if start is None else self._evaluate_with_gp(x, start)
        from_prior_mean = x - self.prior_mean
        penalty_gradient = self.ridge * from_prior_mean
        value = float(unpenalised.value - penalty_gradient @ from_prior_mean / 2)
        if self.spent_degrees_of_freedom:
            value += self.spent_degrees_of_freedom * x[self.layout.log_spread]
            penalty_gradient[self.layout.log_spread] -= self.spent_degrees_of_freedom
        if not (np.isfinite(value) and np.isfinite(unpenalised.gradient).all()):
            value = -np.inf
        return replace(unpenalised, value=value, gradient=unpenalised.gradient - penalty_gradient)

    def value_only(self, x: Array, start: Mode | None) -> Point:
        """Return a point that describes a fit at `x`, but from which no optimiser may start.

        With a GP, the costly gradient is left at zero, and the value leaves out the priors.
        """
        if start is None:
            return self.evaluate(x)
        laplace = self.approximate(x, start, self.mode_tolerance)
        return Point(x, laplace.log_likelihood, np.zeros(len(x)), laplace.log_likelihood, laplace)

    def _evaluate_without_gp(self, x: Array) -> Point:
        """Return the weighted sum of the rows' log densities and its gradient, without the priors."""
        chain = self._chain_rule(x)
        offset = np.broadcast_to(self.offset, len(self.design))

        def value_and_gradient(block: slice, terms: Terms) -> Array:
            """Return one block's weighted log-likelihood followed by its gradient in x, as one vector to be summed."""
            eta = offset[block] + self.design[block].dot(x[self.layout.coefficients])
            derivatives = terms(eta, x[self.layout.theta])
            value = self.row_terms.weight[block] @ derivatives.logpdf
            return np.r_[value, chain.gradient(block, stacked_scores(derivatives))]

        totals = np.sum(self.row_terms.map(value_and_gradient, chain.log_sigma_offsets), axis=0)
        return Point(x, value=totals[0], gradient=totals[1:], log_likelihood=totals[0])

    def approximate(self, x: Array, start: Mode, tolerance: float) -> Approximation:
        """Find the GP's mode at `x`, searching from `start`, and return the Laplace approximation there.

        `tolerance` is twice the log-likelihood that the search may leave ungained.
        """
        assert self.field is not None
        theta = x[self.layout.theta]
        eta_without_gp = self.linear_predictor(x)
        log_sigma_offsets = self.log_sigma_offsets(x)
        kernel = self.kernel(x, start.kernel.smoothness)
        min_curvature = _MIN_RELATIVE_CURVATURE * np.exp(-2 * theta[0])

        def expand_likelihood(gp: Array) -> tuple[float, Array, Array]:
            """Return the log-likelihood, and each row's gradient and curvature, with the GP at these rows' values."""
            return self.row_terms.gradient_and_curvature(eta_without_gp + gp, theta, log_sigma_offsets, min_curvature)

        return self.field.approximate(replace(start, kernel=kernel), expand_likelihood, tolerance)

    def _evaluate_with_gp(self, x: Array, start: Mode) -> Point:
        """Return the Laplace approximation of the log-likelihood and its gradient, without the priors."""
        assert self.field is not None
        laplace = self.approximate(x, start, self.mode_tolerance)
        if not np.isfinite(laplace.log_likelihood):
            return Point(x, value=-np.inf, gradient=np.zeros(len(x)), log_likelihood=-np.inf, laplace=laplace)
        eta = self.linear_predictor(x, laplace.mode)
        gradient, kernel_information = laplace_derivatives.gradient_and_kernel_information(
            self.row_terms, self.field, self._chain_rule(x), laplace, eta
        )
        return Point(x, laplace.log_likelihood, gradient, laplace.log_likelihood, laplace, kernel_information)

    # Second derivatives, and the rows' scores.

    def information(self, point: Point) -> Array:
        """Return minus the Hessian of the penalised log-likelihood at a point, with the shape (len(x), len(x)).

        With a GP it is approximate: in sigma and the kernel it is the expected information.
        """
        eta = self.linear_predictor(point.x, point.mode)
        chain = self._chain_rule(point.x)

        def block_hessian(block: slice, terms: Terms) -> tuple[Array, Array]:
            """Return one block's Hessian in x, and the mixed derivatives that a GP needs."""
            return chain.hessian(block, terms, eta[block], with_mixed=self.field is not None)

        hessians, mixed_by_block = zip(*self.row_terms.map(block_hessian, chain.log_sigma_offsets))
        information = np.diag(self.ridge) - np.sum(hessians, axis=0)
        if self.field is None or point.laplace is None or point.kernel_information is None:
            return information
        laplace_derivatives.integrate_gp_out_of_information(
            information, list(mixed_by_block), self.layout, self.field, point.laplace.factor, point.kernel_information
        )
        return information

    def row_scores(self, x: Array, function: Callable[[slice, Array], Array]) -> list[Array]:
        """Call ``function(block, scores)`` for each block of rows, and return the results. There must be no GP.

        `scores` holds each row's unweighted gradient in x, with the shape (rows in the block, len(x)).

        Sandwich covariances are summed from these, without ever holding the scores of all rows.
        """
        eta = self.linear_predictor(x)
        chain = self._chain_rule(x)

        def call_on_scores(block: slice, terms: Terms) -> Array:
            """Compute the gradient in x of each row of one block, and pass those to `function`."""
            derivatives = terms(eta[block], x[self.layout.theta])
            return function(block, chain.row_scores(block, derivatives))

        return self.row_terms.map(call_on_scores, chain.log_sigma_offsets)
