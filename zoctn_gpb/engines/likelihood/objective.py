"""The log-likelihood of everything but the trees, with the GP integrated out.

Row i has the latent mean ``eta_i = offset_i + design_i . coefficients + g(cell_i)``, where the offset is the trees'
sum and g the GP. Without a GP, the objective is the sum of the rows' log densities. With one, it is the Laplace
approximation of that sum's integral over g. `layout` names the parts of its argument x.

The design's first column is the constant, so the level is always estimated jointly with the rest. Otherwise the GP
would absorb it, and its range would run off.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives
from zoctn_gpb.engines.likelihood.laplace import Approximation, LatentField, Mode
from zoctn_gpb.engines.likelihood.layout import Layout
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms
from zoctn_gpb.gp.kernel import Kernel
from zoctn_gpb.latent_fit import soft_clip, soft_clip_second_derivative

_FLOOR = 1e-7  # of the typical curvature: where a whole cell is far beyond a boundary, its own is zero
_HELD = 1e-9  # the room that a held entry has, since the solver refuses equal bounds
_MODE_TOLERANCE = 1e-3  # twice the log-likelihood that the search for the mode may leave ungained
_SCALE_PRIOR_SD = 2.0  # of a feature's effect on log sigma, for its most extreme row
# The longest step: of a standardised coefficient, of a log kernel parameter, and of all else.
_COEFFICIENT_REACH, _KERNEL_REACH, _REACH = 5.0, 1.5, 1.0
# The information is taken from a sample of this many rows for each parameter, in books of at least this size.
_SAMPLE_ROWS, _LARGE = 500, 50_000
_ETA_STEP, _THETA_STEP = 1e-3, 1e-6  # of finite differences; the first is in sigmas


@dataclass(frozen=True)
class Point:
    """The objective at one x."""

    x: Array
    value: float  # the log-likelihood less the penalties
    gradient: Array
    log_likelihood: float
    laplace: Approximation | None = None
    kernel_information: Array | None = None

    @property
    def mode(self) -> Mode | None:
        return None if self.laplace is None else self.laplace.mode


def _scores(terms: Derivatives) -> Array:
    """Each row's derivatives in (eta, theta)."""
    return np.vstack([terms.d_mu, terms.d_params])


class Objective:
    """`lower` and `upper` bound x. A normal prior with the mean `centre` and the precision `ridge` penalises it."""

    def __init__(
        self, rows: RowTerms, design: Array, scale_design: Array | None = None, field: LatentField | None = None
    ) -> None:
        self.rows, self.design, self.field = rows, design, field
        self.scale_design = np.empty((len(design), 0)) if scale_design is None else scale_design
        self.offset: Array | float = 0.0  # the trees
        self.spread: Array | None = None  # the trees for log sigma
        self.total_weight = float(rows.weight.sum())
        self.mode_tolerance = _MODE_TOLERANCE
        n_kernel = 0 if field is None else len(field.free)
        self.layout = at = Layout.of(design.shape[1], len(rows.likelihood.bounds), self.scale_design.shape[1], n_kernel)

        self.lower, self.upper = np.full(at.size, -np.inf), np.full(at.size, np.inf)
        self.lower[at.theta], self.upper[at.theta] = np.reshape(rows.likelihood.bounds, (-1, 2)).T
        self.prior_mean, self.ridge = np.zeros(at.size), np.zeros(at.size)
        self.ridge[at.theta] = rows.likelihood.ridge
        self.ridge[at.scale] = (np.abs(self.scale_design).max(axis=0) / _SCALE_PRIOR_SD) ** 2
        self.reach = np.full(at.size, _REACH)
        self.reach[at.coefficients] = _COEFFICIENT_REACH
        if field is not None:
            self.lower[at.kernel], self.upper[at.kernel] = field.lower, field.upper
            self.prior_mean[at.kernel], self.ridge[at.kernel] = field.start, field.ridge
            self.reach[at.kernel] = _KERNEL_REACH

    # Variants. Each is a copy.

    def with_offsets(self, offset: Array | float, spread: Array | None = None) -> "Objective":
        """The same objective, given the trees' sums for the latent mean and for log sigma."""
        changed = copy.copy(self)
        changed.offset, changed.spread = offset, spread
        return changed

    def with_fixed(self, entries: slice, x: Array) -> "Objective":
        """The same objective, with some entries held where they are in `x`."""
        changed = copy.copy(self)
        changed.lower, changed.upper = self.lower.copy(), self.upper.copy()
        changed.lower[entries], changed.upper[entries] = x[entries] - _HELD, x[entries] + _HELD
        return changed

    def with_prior(self, entries: Sequence[int], to: Array, sd: float) -> "Objective":
        """The same objective, with a normal prior on some entries of theta that is centred on those of `to`."""
        changed, at = copy.copy(self), self.layout.log_spread + np.array(entries, int)
        changed.ridge, changed.prior_mean = self.ridge.copy(), self.prior_mean.copy()
        changed.ridge[at], changed.prior_mean[at] = sd**-2, to[list(entries)]
        return changed

    def sampled(self) -> "Objective":
        """A stand-in whose information is much cheaper, and good enough to step by; or itself, if there is none."""
        n, size = len(self.design), _SAMPLE_ROWS * self.layout.size
        if self.field is not None or n < 4 * size or n < _LARGE:
            return self
        some = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        rows = self.rows
        return self.restricted(some, RowTerms(rows.likelihood, rows.y[some], rows.weight[some] * (n / size)), None)

    def restricted(self, some: Array, rows: RowTerms, field: LatentField | None) -> "Objective":
        """The same objective on some of its rows, which `rows` and `field` describe."""
        offset = np.broadcast_to(self.offset, len(self.design))[some]
        changed = self.with_offsets(offset, None if self.spread is None else self.spread[some])
        changed.rows, changed.field, changed.total_weight = rows, field, float(rows.weight.sum())
        changed.design, changed.scale_design = self.design[some], self.scale_design[some]
        return changed

    # The value and the gradient.

    def linear_predictor(self, x: Array, mode: Mode | None = None) -> Array:
        """Each row's latent mean: with the GP at `mode`, or else without it."""
        fixed = self.offset + self.design.dot(x[self.layout.coefficients])
        return fixed if mode is None or self.field is None else fixed + mode.values[self.field.cell]

    def _spread(self, x: Array) -> tuple[Array | None, Array | None]:
        """Each row's offset to log sigma, and where that is linear in x, its slope in that linear predictor."""
        if self.scale_design.size:
            return soft_clip(self.scale_design @ x[self.layout.scale])
        return self.spread, None

    def log_sigma_offsets(self, x: Array) -> Array | None:
        """Each row's offset to log sigma, if sigma varies."""
        return self._spread(x)[0]

    def _scale_rows(self, part: slice, slope: Array | None) -> Array:
        return self.scale_design[part] if slope is None else self.scale_design[part] * slope[part, None]

    def _project(self, part: slice, scores: Array, slope: Array | None) -> Array:
        """Sum one block's weighted derivatives in (eta, theta) into a derivative in x."""
        weight, out = self.rows.weight[part], np.zeros(len(self.lower))
        out[self.layout.coefficients], out[self.layout.theta] = (
            (weight * scores[0]) @ self.design[part],
            scores[1:] @ weight,
        )
        if slope is not None:
            out[self.layout.scale] = (weight * scores[1] * slope[part]) @ self.scale_design[part]
        return out

    def evaluate(self, x: Array, start: Mode | None = None) -> Point:
        """The value and the gradient. With a GP, its mode is searched for from `start`."""
        point = self._plain(x) if start is None else self._marginal(x, start)
        pull = self.ridge * (x - self.prior_mean)
        value = float(point.value - pull @ (x - self.prior_mean) / 2)
        sound = np.isfinite(value) and np.isfinite(point.gradient).all()
        return replace(point, value=value if sound else -np.inf, gradient=point.gradient - pull)

    def value_only(self, x: Array, start: Mode | None) -> Point:
        """A point to describe, but not to climb from: with a GP, its gradient is left at zero."""
        if start is None:
            return self.evaluate(x)
        found = self.approximate(x, start, self.mode_tolerance)
        return Point(x, found.log_likelihood, np.zeros(len(x)), found.log_likelihood, found)

    def _plain(self, x: Array) -> Point:
        """Without a GP: the sum over the rows."""
        spread, slope = self._spread(x)
        offset = np.broadcast_to(self.offset, len(self.design))

        def block(part: slice, terms: Terms) -> Array:
            found = terms(offset[part] + self.design[part].dot(x[self.layout.coefficients]), x[self.layout.theta])
            return np.r_[self.rows.weight[part] @ found.logpdf, self._project(part, _scores(found), slope)]

        total = np.sum(self.rows.map(block, spread), axis=0)
        return Point(x, total[0], total[1:], total[0])

    def kernel(self, x: Array, smoothness: float) -> Kernel:
        assert self.field is not None
        return self.field.kernel(x[self.layout.kernel], smoothness, self.rows.likelihood.link(x[self.layout.theta])[1])

    def approximate(self, x: Array, start: Mode, tolerance: float) -> Approximation:
        """The GP's mode at x, and the Laplace approximation there."""
        assert self.field is not None
        theta, fixed, spread = x[self.layout.theta], self.linear_predictor(x), self._spread(x)[0]
        kernel = self.kernel(x, start.kernel.smoothness)
        floor = _FLOOR * np.exp(-2 * theta[0])
        return self.field.approximate(
            replace(start, kernel=kernel),
            lambda g: self.rows.gradient_and_curvature(fixed + g, theta, spread, floor),
            tolerance,
        )

    def _marginal(self, x: Array, start: Mode) -> Point:
        """The Laplace approximation and its gradient (Rasmussen and Williams, 2006, section 5.5.1).

        The approximation has a log determinant, which depends on the rows' curvatures. Those move with x directly,
        and through the mode. Both ways need third derivatives, which are taken as differences of the scores in eta.
        """
        assert self.field is not None
        field, theta = self.field, x[self.layout.theta]
        found = self.approximate(x, start, self.mode_tolerance)
        if not np.isfinite(found.log_likelihood):
            return Point(x, -np.inf, np.zeros(len(x)), -np.inf, found)
        factor, eta = found.factor, self.linear_predictor(x, found.mode)
        spread, slope = self._spread(x)
        variance, h = factor.posterior_variance(), _ETA_STEP * np.exp(theta[0])
        determinant_in_eta = np.empty(len(eta))

        def block(part: slice, terms: Terms) -> tuple[slice, Array, Array]:
            """The rows' scores with the determinant's direct part, and the scores' slopes in eta."""
            down, here, up = (_scores(terms(eta[part] + step, theta)) for step in (-h, 0, h))
            direct = (up + down - 2 * here) * (variance[field.cell[part]] / (2 * h * h))
            determinant_in_eta[part] = self.rows.weight[part] * direct[0]
            return part, here + direct, (up - down) / (2 * h)

        pieces = self.rows.map(block, spread)

        # Through the mode: x moves the scores, and the posterior covariance turns that into a move of the mode.
        determinant_in_mode = field.sum_by_cell(determinant_in_eta)
        drift = factor.covariance_times(determinant_in_mode)
        gradient = np.zeros(len(x))
        for part, scores, in_eta in pieces:
            gradient += self._project(part, scores + drift[field.cell[part]] * in_eta, slope)

        tilt = determinant_in_mode / factor.precision
        in_kernel, information = factor.score(found.pseudo, tilt)
        in_noise, in_variance = in_kernel[:2]
        gradient[self.layout.kernel] = in_kernel[field.slots]

        # The Vecchia weights depend on sigma too, which the formulas above, being exact ones, leave out.
        residual = found.pseudo - found.mode.values
        exact_in_noise = factor.precision @ (residual * (residual / 2 + tilt - drift)) - factor.shrinkage().sum() / 2
        gradient[self.layout.log_spread] += 2 * (in_noise - exact_in_noise)

        if "variance" in field.options.fixed:  # fixed on the latent scale, so it moves with the link's slope
            likelihood = self.rows.likelihood
            gradient[self.layout.theta] -= (
                2 * in_variance * likelihood.jacobian(theta)[:, -1] / likelihood.link(theta)[1]
            )
        return Point(x, found.log_likelihood, gradient, found.log_likelihood, found, information)

    # The curvature.

    def _hessians(self, point: Point) -> tuple[Array, list[Array]]:
        """The rows' Hessian in x with the GP held. With a GP, also each block's derivatives in both eta and x."""
        at, theta = self.layout, point.x[self.layout.theta]
        eta = self.linear_predictor(point.x, point.mode)
        spread, slope = self._spread(point.x)

        def block(part: slice, terms: Terms) -> tuple[Array, Array]:
            found, weight = terms(eta[part], theta), self.rows.weight[part]
            here, out = _scores(found), np.zeros((at.size, at.size))
            steps = _THETA_STEP * np.eye(len(theta))
            in_theta = [(_scores(terms(eta[part], theta + step)) - here) / _THETA_STEP for step in steps]
            for column, change in enumerate(in_theta, at.theta.start):
                out[column] = out[:, column] = self._project(part, change, slope)
            design, scale = self.design[part], self._scale_rows(part, slope)
            bent = design.T * (weight * found.d2_mu)
            out[at.coefficients, at.coefficients] = bent @ design
            if slope is not None:  # the scale's coefficients act through log sigma, the first of theta
                eta_and_sigma, sigma_twice = in_theta[0][:2]
                out[at.coefficients, at.scale] = (design.T * (weight * eta_and_sigma)) @ scale
                out[at.scale, at.coefficients] = out[at.coefficients, at.scale].T
                raw = self.scale_design[part]
                twice = sigma_twice * slope[part] ** 2 + here[1] * soft_clip_second_derivative(raw @ point.x[at.scale])
                out[at.scale, at.scale] = (raw.T * (weight * twice)) @ raw
            if self.field is None:
                return out, np.empty(0)
            with_eta = [weight * change[0] for change in in_theta]
            return out, np.vstack([bent, *with_eta, scale.T * with_eta[0]])

        hessians, crossed = zip(*self.rows.map(block, spread))
        return np.sum(hessians, axis=0), list(crossed)

    def information(self, point: Point) -> Array:
        """Minus the Hessian. With a GP it is approximate: the expected one in sigma and the kernel."""
        hessian, crossed = self._hessians(point)
        information = np.diag(self.ridge) - hessian
        if self.field is None or point.laplace is None or point.kernel_information is None:
            return information

        # What the GP can absorb of a change in x is no information about x.
        factor, others = point.laplace.factor, self.layout.kernel.start
        pooled = np.array(
            [self.field.sum_by_cell(np.concatenate([piece[j] for piece in crossed])) for j in range(others)]
        )
        absorbed = pooled @ np.transpose([factor.covariance_times(row) for row in pooled])
        information[:others, :others] -= (absorbed + absorbed.T) / 2

        # The cells' noise goes with sigma squared, and comes first in the pseudo-observations' own information.
        sigma, kernel, slots, of_cells = (
            self.layout.log_spread,
            self.layout.kernel,
            self.field.slots,
            point.kernel_information,
        )
        information[sigma, sigma] += 2 * factor.shrinkage().sum() - 4 * of_cells[0, 0]
        information[sigma, kernel] = information[kernel, sigma] = 2 * of_cells[0, slots]
        information[kernel, kernel] += of_cells[np.ix_(slots, slots)]
        return information

    def row_scores(self, x: Array, function: Callable[[slice, Array], Array]) -> list[Array]:
        """Without a GP: apply `function` to each block's unweighted scores, of shape (rows, len(x))."""
        eta, (spread, slope) = self.linear_predictor(x), self._spread(x)

        def block(part: slice, terms: Terms) -> Array:
            found = terms(eta[part], x[self.layout.theta])
            scale = self._scale_rows(part, slope).T * (found.d_params[0] if slope is not None else 1.0)
            return function(part, np.vstack([self.design[part].T * found.d_mu, found.d_params, scale]).T)

        return self.rows.map(block, spread)
