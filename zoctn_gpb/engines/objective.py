"""The log-likelihood of everything but the trees, with the GP integrated out.

Its argument x is (coefficients, theta, coefficients of log sigma, free log kernel parameters). The
design's first column is the constant, so the level is always estimated jointly with the rest;
otherwise the GP absorbs it and its range runs off.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives
from zoctn_gpb.engines.laplace import Approximation, Field, Mode
from zoctn_gpb.engines.rows import Rows, Terms, limited

_FLOOR = 1e-7  # of the typical curvature: where a whole cell is far beyond a boundary, its own is zero
_HELD = 1e-9  # the room that a held entry has, since the solver refuses equal bounds


@dataclass(frozen=True)
class Point:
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
    def __init__(
        self, rows: Rows, design: Array, scale_design: Array | None = None, field: Field | None = None
    ) -> None:
        self.rows, self.design, self.field = rows, design, field
        self.scale_design = np.empty((len(design), 0)) if scale_design is None else scale_design
        self.offset: Array | float = 0.0  # the trees
        self.spread: Array | None = None  # the trees for log sigma
        self.total_weight, self.mode_tolerance = float(rows.weight.sum()), 1e-3
        likelihood = rows.likelihood
        sizes = [design.shape[1], len(likelihood.bounds), self.scale_design.shape[1], len(field.free) if field else 0]
        ends = np.cumsum(sizes)
        self.beta, self.theta, self.gamma, self.kappa = (slice(end - size, end) for end, size in zip(ends, sizes))
        self.lower, self.upper = np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)
        self.ridge, self.centre, self.reach = np.zeros(ends[-1]), np.zeros(ends[-1]), np.ones(ends[-1])
        self.lower[self.theta], self.upper[self.theta] = np.reshape(likelihood.bounds, (-1, 2)).T
        self.ridge[self.theta] = likelihood.ridge
        self.ridge[self.gamma] = np.abs(self.scale_design).max(axis=0) ** 2 / 4  # sd 2 for the most extreme row
        self.reach[self.beta] = 5.0  # the longest step
        if field is not None:
            for whole, part in zip((self.lower, self.upper), (field.lower, field.upper)):
                whole[self.kappa] = part
            self.ridge[self.kappa], self.centre[self.kappa], self.reach[self.kappa] = field.ridge, field.start, 1.5

    def given(self, offset: Array | float, spread: Array | None = None) -> "Objective":
        changed = copy.copy(self)
        changed.offset, changed.spread = offset, spread
        return changed

    def holding(self, entries: slice, x: Array) -> "Objective":
        """The same objective, with some entries held where they are in `x`."""
        changed = copy.copy(self)
        changed.lower, changed.upper = self.lower.copy(), self.upper.copy()
        changed.lower[entries], changed.upper[entries] = x[entries] - _HELD, x[entries] + _HELD
        return changed

    def tethered(self, entries: Sequence[int], to: Array, sd: float) -> "Objective":
        """The same objective, with a normal prior on some entries of theta that is centred on those of `to`."""
        changed, at = copy.copy(self), self.theta.start + np.array(entries, int)
        changed.ridge, changed.centre = self.ridge.copy(), self.centre.copy()
        changed.ridge[at], changed.centre[at] = sd**-2, to[list(entries)]
        return changed

    def sampled(self) -> "Objective":
        """A stand-in whose information is much cheaper, and good enough to step by; or itself, if there is none."""
        n, size = len(self.design), 500 * len(self.lower)
        if self.field is not None or n < 4 * size or n < 50_000:
            return self
        some = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        rows = self.rows
        changed = copy.copy(self)
        changed.rows = Rows(rows.likelihood, rows.y[some], rows.weight[some] * (n / size))
        changed.design, changed.scale_design = self.design[some], self.scale_design[some]
        return changed.given(np.broadcast_to(self.offset, n)[some], None if self.spread is None else self.spread[some])

    def eta(self, x: Array, mode: Mode | None = None) -> Array:
        fixed = self.offset + self.design.dot(x[self.beta])
        return fixed if mode is None or self.field is None else fixed + mode.values[self.field.cell]

    def _spread(self, x: Array) -> tuple[Array | None, Array | None]:
        return limited(self.scale_design @ x[self.gamma]) if self.scale_design.size else (self.spread, None)

    def spread_at(self, x: Array) -> Array | None:
        """Each row's offset to log sigma, if sigma varies."""
        return self._spread(x)[0]

    def _scale_rows(self, part: slice, slope: Array | None) -> Array:
        return self.scale_design[part] if slope is None else self.scale_design[part] * slope[part, None]

    def _project(self, part: slice, scores: Array, slope: Array | None) -> Array:
        """Sum one block's weighted derivatives in (eta, theta) into a derivative in x."""
        weight, out = self.rows.weight[part], np.zeros(len(self.lower))
        out[self.beta], out[self.theta] = (weight * scores[0]) @ self.design[part], scores[1:] @ weight
        if slope is not None:
            out[self.gamma] = (weight * scores[1] * slope[part]) @ self.scale_design[part]
        return out

    def evaluate(self, x: Array, start: Mode | None = None) -> Point:
        """The value and the gradient. With a GP, its mode is searched for from `start`."""
        point = self._plain(x) if start is None else self._marginal(x, start)
        pull = self.ridge * (x - self.centre)
        value = point.value - pull @ (x - self.centre) / 2
        sound = np.isfinite(value) and np.isfinite(point.gradient).all()
        return replace(point, value=value if sound else -np.inf, gradient=point.gradient - pull)

    def _plain(self, x: Array) -> Point:
        spread, slope = self._spread(x)
        offset = np.broadcast_to(self.offset, len(self.design))

        def block(part: slice, terms: Terms) -> Array:
            found = terms(offset[part] + self.design[part].dot(x[self.beta]), x[self.theta])
            return np.r_[self.rows.weight[part] @ found.logpdf, self._project(part, _scores(found), slope)]

        total = np.sum(self.rows.map(block, spread), axis=0)
        return Point(x, total[0], total[1:], total[0])

    def approximate(self, x: Array, start: Mode, tolerance: float) -> Approximation:
        assert self.field is not None
        theta, fixed, spread = x[self.theta], self.eta(x), self._spread(x)[0]
        kernel = self.field.kernel(x[self.kappa], start.kernel.smoothness, self.rows.likelihood.link(theta)[1])
        floor = _FLOOR * np.exp(-2 * theta[0])
        return self.field.approximate(
            replace(start, kernel=kernel), lambda g: self.rows.local(fixed + g, theta, spread, floor), tolerance
        )

    def _marginal(self, x: Array, start: Mode) -> Point:
        """The Laplace approximation and its gradient (Rasmussen and Williams, 2006, section 5.5.1).

        The log determinant moves with the curvatures, directly and through the mode. Both need third
        derivatives, which are taken as differences of the analytic scores in eta.
        """
        assert self.field is not None
        field, theta = self.field, x[self.theta]
        found = self.approximate(x, start, self.mode_tolerance)
        if not np.isfinite(found.log_likelihood):
            return Point(x, -np.inf, np.zeros(len(x)), -np.inf, found)
        factor, eta, (spread, slope) = found.factor, self.eta(x, found.mode), self._spread(x)
        variance, h, third = factor.posterior_variance(), 1e-3 * np.exp(theta[0]), np.empty(len(eta))

        def block(part: slice, terms: Terms) -> tuple[slice, Array, Array]:
            down, here, up = (_scores(terms(eta[part] + step, theta)) for step in (-h, 0, h))
            bend = (up + down - 2 * here) * (variance[field.cell[part]] / (2 * h * h))
            third[part] = self.rows.weight[part] * bend[0]
            return part, here + bend, (up - down) / (2 * h)

        pieces = self.rows.map(block, spread)
        through_mode = field.pool(third)
        drift = factor.covariance_times(through_mode)
        gradient = np.sum([self._project(p, own + drift[field.cell[p]] * tilt, slope) for p, own, tilt in pieces], 0)
        tilt = through_mode / factor.precision
        in_kernel, information = factor.score(found.pseudo, tilt)
        gradient[self.kappa] = in_kernel[field.slots]
        # The Vecchia weights depend on the noise too, which the exact formulas above leave out.
        residual = found.pseudo - found.mode.values
        exact = factor.precision @ (residual * (residual / 2 + tilt - drift)) - factor.shrinkage().sum() / 2
        gradient[self.theta.start] += 2 * (in_kernel[0] - exact)
        if "variance" in field.options.fixed:  # fixed on the latent scale, so it moves with the link's slope
            likelihood = self.rows.likelihood
            gradient[self.theta] -= 2 * in_kernel[1] * likelihood.jacobian(theta)[:, -1] / likelihood.link(theta)[1]
        return Point(x, found.log_likelihood, gradient, found.log_likelihood, found, information)

    def information(self, point: Point) -> Array:
        """Minus the Hessian. With a GP it is approximate: the expected one in sigma and the kernel."""
        x, size = point.x, len(point.x)
        theta, eta, (spread, slope) = x[self.theta], self.eta(x, point.mode), self._spread(x)
        beta, gamma = self.beta, self.gamma

        def block(part: slice, terms: Terms) -> tuple[Array, Array | None]:
            found, weight = terms(eta[part], theta), self.rows.weight[part]
            here, out = _scores(found), np.zeros((size, size))
            changes = [(_scores(terms(eta[part], theta + step)) - here) / 1e-6 for step in 1e-6 * np.eye(len(theta))]
            for column, change in enumerate(changes, self.theta.start):
                out[column] = out[:, column] = self._project(part, change, slope)
            design, scale = self.design[part], self._scale_rows(part, slope)
            bent = design.T * (weight * found.d2_mu)
            out[beta, beta] = bent @ design
            if slope is not None:
                out[beta, gamma] = (design.T * (weight * changes[0][0])) @ scale
                out[gamma, beta], out[gamma, gamma] = out[beta, gamma].T, (scale.T * (weight * changes[0][1])) @ scale
            if self.field is None:
                return out, None
            mixed = [weight * change[0] for change in changes]
            crossed = np.vstack([bent, *mixed, scale.T * mixed[0]])  # derivatives in eta and each entry of x
            return out, crossed

        hessians, crossed = zip(*self.rows.map(block, spread))
        information = np.diag(self.ridge) - np.sum(hessians, axis=0)
        if self.field is None or point.laplace is None or point.kernel_information is None:
            return information
        factor, known, kernel = point.laplace.factor, self.kappa.start, point.kernel_information
        pooled = np.array([self.field.pool(np.concatenate([piece[j] for piece in crossed])) for j in range(known)])
        absorbed = pooled @ np.transpose([factor.covariance_times(row) for row in pooled])
        information[:known, :known] -= (absorbed + absorbed.T) / 2
        sigma, slots = self.theta.start, self.field.slots
        information[sigma, sigma] += 2 * factor.shrinkage().sum() - 4 * kernel[0, 0]
        information[sigma, self.kappa] = information[self.kappa, sigma] = 2 * kernel[0, slots]
        information[self.kappa, self.kappa] += kernel[np.ix_(slots, slots)]
        return information

    def row_scores(self, x: Array, function: Callable[[slice, Array], Array]) -> list[Array]:
        """Without a GP: apply `function` to each block's unweighted scores, of shape (rows, len(x))."""
        eta, (spread, slope) = self.eta(x), self._spread(x)

        def block(part: slice, terms: Terms) -> Array:
            found = terms(eta[part], x[self.theta])
            scale = self._scale_rows(part, slope).T * (found.d_params[0] if slope is not None else 1.0)
            return function(part, np.vstack([self.design[part].T * found.d_mu, found.d_params, scale]).T)

        return self.rows.map(block, spread)
