"""Fit grouped random effects: a normal intercept for each level of some categorical features, called factors here.

To the rest of an engine they are an offset, as the period effect is. A step takes the likelihood's second-order
expansion, and solves the mixed model equations (Henderson, 1975) with any GP and linear coefficients integrated out. It
then updates each factor's variance to its sum of squares over its degrees of freedom (Schall, 1991), which is REML for
that expansion.

Z is the matrix of the levels' indicators, F that of the linear columns with the constant, and W the rows' curvatures.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation import weighting
from zoctn_gpb.engines.estimation.period_fitter import LocalExpansion
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.latent_fit import LevelEffects, Nesting

# These three are multiples of the variance of one loan's noise.
_INITIAL_VARIANCE = 0.1
_MIN_VARIANCE = 1e-6
_MAX_VARIANCE = 100.0
_MIN_SHARE_BESIDE_GP = 1e-6  # This and the next only keep divisions finite.
_MIN_DEGREES_OF_FREEDOM = 1e-12
_SETTLED_VARIANCE_CHANGE = 0.003  # The updates end when no variance changes by this share.
# The factors after the largest enter a dense matrix, up to so many levels. Any others are taken as unrelated to the
# rest in their degrees of freedom, though not in their effects.
_MAX_DENSE_LEVELS = 1000
_RELATIVE_RIDGE = 1e-9  # This keeps the equations solvable where a linear coefficient has diverged.
_SOLVER_TOLERANCE = 1e-7
_MAX_SOLVER_STEPS = 300


@dataclass(frozen=True)
class WorkingIntercepts:
    """The random intercepts while they are fitted, on the scale of eta."""

    values: Array  # One for each level, factor after factor.
    variances: Array  # One for each factor.
    by_row: Array  # The sum of each training row's intercepts.
    degrees_of_freedom: float = 0.0  # The effective number of parameters that they amount to.


@dataclass(frozen=True)
class _Covariance:
    """What is needed of the inverse of the mixed model equations."""

    marginal: Array  # Each level's posterior variance.
    given_linear: Array  # That variance if the linear coefficients are taken as known, as forecasts take them.
    linear: Array  # The covariance of the linear coefficients.
    log_determinant: float  # That of the levels' posterior precision, given the linear coefficients.


class _Equations:
    """The mixed model equations under one expansion of the likelihood. The unknowns are the levels' and then F's."""

    def __init__(self, fitter: "InterceptFitter", local: LocalExpansion, by_row: Array) -> None:
        """Set up the equations for the intercepts, which are `by_row` where the expansion was taken."""
        self._fitter = fitter
        self._local = local
        self.weight = local.curvature * fitter.reweighting
        weighted_residual = local.gradient * fitter.reweighting + self.weight * by_row
        self._information = fitter.cross_products(self.weight)
        self._score = fitter.sums(weighted_residual)
        self._cell_sums = None
        if local.cell is not None and local.factor is not None and local.gp is not None:
            self._cell_sums = fitter.sums_by_cell(self.weight, local.cell)
            with_gp = weighted_residual + self.weight * local.gp[local.cell]
            gp_without_levels = local.factor.covariance_times(np.bincount(local.cell, with_gp))
            self._score = fitter.sums(with_gp) - gp_without_levels @ self._cell_sums

    def _prior_precision(self, variances: Array) -> Array:
        n_levels = self._fitter.n_levels
        linear_ridge = _RELATIVE_RIDGE * self.weight.sum()
        return np.r_[np.repeat(1 / variances, n_levels), np.full(self._fitter.linear.shape[1], linear_ridge)]

    def solve(self, variances: Array, start: Array) -> Array:
        """Return the unknowns' posterior mode, by conjugate gradients from `start`."""
        matrix = self._information + sparse.diags_array(self._prior_precision(variances))
        gp_factorisation = self._local.factor

        def times(unknowns: Array) -> Array:
            if self._cell_sums is None or gp_factorisation is None:
                return np.asarray(matrix @ unknowns)
            taken_by_gp = gp_factorisation.covariance_times(self._cell_sums @ unknowns) @ self._cell_sums
            return np.asarray(matrix @ unknowns - taken_by_gp)

        preconditioner = sparse.diags_array(1 / matrix.diagonal())
        operator = LinearOperator(matrix.shape, times, dtype=float)
        # Older releases of SciPy have another name for the relative tolerance, so an absolute one is given.
        tolerance = _SOLVER_TOLERANCE * np.linalg.norm(self._score)
        return np.asarray(
            cg(operator, self._score, start, atol=tolerance, maxiter=_MAX_SOLVER_STEPS, M=preconditioner)[0]
        )

    @cached_property
    def _information_beside_gp(self) -> sparse.csr_array:
        """The information on the random intercepts, less roughly what a GP can explain as well.

        Their posterior variances come from it. It is a heuristic. A row's weight is multiplied by 1 - p v, where p is
        the sum of the weights of its level's rows in its cell, and v is the GP's posterior variance there.
        """
        local = self._local
        if local.cell is None or local.factor is None:
            return self._information
        level_in_cell = self._fitter.largest_factor_within(local.cell)
        level_precision = np.bincount(level_in_cell, self.weight)[level_in_cell]
        explained = level_precision * local.factor.posterior_variance()[local.cell]
        return self._fitter.cross_products(self.weight * np.clip(1 - explained, _MIN_SHARE_BESIDE_GP, 1))

    def covariance(self, variances: Array, *, given_gp: bool = False) -> _Covariance:
        """Invert the equations: the largest factor's diagonal block is eliminated, and the rest is dense.

        With `given_gp`, any GP is taken as known. That suits forecasts, which add the GP's own variance.
        """
        information = self._information if given_gp else self._information_beside_gp
        matrix = sparse.csr_array(information + sparse.diags_array(self._prior_precision(variances)))
        diagonal = matrix.diagonal()
        largest, dense = self._fitter.largest, self._fitter.dense
        cross = matrix[largest][:, dense]
        response = sparse.csr_array(sparse.diags_array(1 / diagonal[largest]) @ cross)
        schur = matrix[dense][:, dense].toarray() - (cross.T @ response).toarray()
        inverse = np.linalg.inv(schur)

        n_linear = self._fitter.linear.shape[1]
        schur_of_levels = schur[:-n_linear, :-n_linear]
        inverse_given_linear = np.pad(np.linalg.inv(schur_of_levels), (0, n_linear))

        def variances_under(dense_covariance: Array) -> Array:
            """Return each level's variance. The largest factor's includes what the dense unknowns' errors add."""
            by_unknown = 1 / diagonal
            by_unknown[dense] = np.diag(dense_covariance)
            by_unknown[largest] += np.asarray(response.multiply(response @ dense_covariance).sum(axis=1)).ravel()
            return np.asarray(by_unknown[:-n_linear])

        log_determinant_of_diagonal = np.log(np.delete(diagonal, dense)).sum()
        return _Covariance(
            marginal=variances_under(inverse),
            given_linear=variances_under(inverse_given_linear),
            linear=inverse[-n_linear:, -n_linear:],
            log_determinant=log_determinant_of_diagonal + np.linalg.slogdet(schur_of_levels)[1],
        )

    def precision(self, variances: Array) -> Array:
        """Return each level's posterior precision, given all other unknowns and any GP."""
        return np.asarray(self._information.diagonal() + self._prior_precision(variances))[
            : self._fitter.n_levels.sum()
        ]

    def errors_in_forecasts(self, variances: Array, levels: Array) -> tuple[Array, Nesting | None]:
        """Return the variances that forecasts give one factor's `levels`, and how the largest factor is nested in it.

        The factors' errors largely cancel in a loan's sum, so their marginal variances would add up to far too much.
        Each level therefore takes the other unknowns as known. Only the inner levels that belong to it are integrated
        out, which is exact for two nested factors, and nearly so for crossed ones.
        """
        largest = self._fitter.largest
        precision = self.precision(variances)
        if levels[0] == largest[0]:
            return 1 / precision[levels], None
        shared_information = sparse.csr_array(self._information[largest][:, levels])
        outer_level = np.asarray(shared_information.argmax(axis=1)).ravel()
        shared_with_outer = shared_information.max(axis=1).toarray().ravel()
        cancelled_share = shared_with_outer / precision[largest]
        lost_precision = np.bincount(outer_level, cancelled_share * shared_with_outer, len(levels))
        nesting = Nesting(self._fitter.largest_factor, outer_level, cancelled_share)
        return 1 / (precision[levels] - lost_precision), nesting


@dataclass(frozen=True)
class FinalIntercepts:
    """The finished random intercepts, and what they mean for the rest of the fit."""

    effects: tuple[LevelEffects, ...]  # By factor, on the scale of the latent mean.
    log_likelihood: float  # What integrating them out by the Laplace approximation adds to the rows' log-likelihood.
    linear_covariance: Array  # What they add to the covariance of the linear coefficients, the intercept first.


class InterceptFitter:
    """The estimator of a task's random intercepts: `initial` starts them, `step` renews them, and `conclude` ends them.

    `linear` holds a linear model's columns, the constant first. A boosted model has the constant alone.
    """

    def __init__(self, task: Task, linear: Array) -> None:
        """Build Z, and choose which unknowns are inverted together. Amounts are rescaled as for the period effect."""
        data = task.data
        assert data.levels is not None
        self.n_levels = np.array(task.n_levels)
        self.linear = linear
        self._factor_of_level = np.repeat(np.arange(len(self.n_levels)), self.n_levels)
        self._indicators = self._indicators_of(data.levels)

        by_size = np.argsort(self.n_levels, kind="stable")
        is_dense = np.cumsum(self.n_levels[by_size[:-1]]) <= _MAX_DENSE_LEVELS
        self.largest_factor = int(by_size[-1])
        self.largest = np.flatnonzero(self._factor_of_level == self.largest_factor)
        linear_unknowns = len(self._factor_of_level) + np.arange(linear.shape[1])
        self.dense = np.r_[np.flatnonzero(np.isin(self._factor_of_level, by_size[:-1][is_dense])), linear_unknowns]
        self._largest_level_of_row = data.levels[:, by_size[-1]] + 1  # A blank becomes 0.
        self._level_in_cell: Array | None = None
        self.reweighting: Array | float = 1.0
        if task.weights_are_amounts and data.points is None:
            level = np.unique(self._largest_level_of_row, return_inverse=True)[1]
            self.reweighting = weighting.as_evidence(data.weight, level) / data.weight

    def _indicators_of(self, levels: Array) -> sparse.csr_array:
        """Return Z for rows whose `levels` have the shape (rows, factors). A level of -1 has no indicator."""
        row, factor = np.nonzero(levels >= 0)
        column = levels[row, factor] + (np.cumsum(self.n_levels) - self.n_levels)[factor]
        return sparse.csr_array((np.ones(len(row)), (row, column)), shape=(len(levels), self.n_levels.sum()))

    def sums(self, values: Array) -> Array:
        """Return ``[Z F]' values``."""
        return np.r_[values @ self._indicators, values @ self.linear]

    def cross_products(self, weight: Array) -> sparse.csr_array:
        """Return ``[Z F]' W [Z F]`` for the rows' `weight`."""
        weighted = sparse.csr_array(sparse.diags_array(weight) @ self._indicators).T
        with_linear = sparse.csr_array(weighted @ self.linear)
        of_linear = sparse.csr_array((self.linear.T * weight) @ self.linear)
        return sparse.csr_array(sparse.bmat([[weighted @ self._indicators, with_linear], [with_linear.T, of_linear]]))

    def sums_by_cell(self, weight: Array, cell: Array) -> sparse.csr_array:
        """Return the rows of ``W [Z F]`` summed by the GP's cell."""
        by_cell = sparse.csr_array((weight, (cell, np.arange(len(cell)))))
        return sparse.csr_array(sparse.hstack([by_cell @ self._indicators, sparse.csr_array(by_cell @ self.linear)]))

    def largest_factor_within(self, cell: Array) -> Array:
        """Return a number for each row that stands for its cell and its level of the largest factor together."""
        if self._level_in_cell is None:
            pair = cell.astype(np.int64) * (len(self.largest) + 1) + self._largest_level_of_row
            self._level_in_cell = np.unique(pair, return_inverse=True)[1]
        return self._level_in_cell

    def on(self, data: TaskData, intercepts: WorkingIntercepts) -> Array:
        """Return the sum of the intercepts in other rows, such as held-out ones."""
        assert data.levels is not None
        return np.asarray(self._indicators_of(data.levels) @ intercepts.values)

    def variance_on(self, data: TaskData, intercepts: WorkingIntercepts, local: LocalExpansion) -> Array:
        """Return the posterior variance of that sum, roughly: each level's takes the others as known."""
        assert data.levels is not None
        precision = _Equations(self, local, intercepts.by_row).precision(intercepts.variances)
        of_blanks = (data.levels < 0) @ intercepts.variances
        return np.asarray(self._indicators_of(data.levels) @ (1 / precision) + of_blanks)

    def initial(self, local: LocalExpansion) -> WorkingIntercepts:
        """Return intercepts of 0, with a variance to start from."""
        noise_variance = 1 / np.mean(local.curvature * self.reweighting)
        variances = np.full(len(self.n_levels), _INITIAL_VARIANCE * noise_variance)
        return WorkingIntercepts(np.zeros(self.n_levels.sum()), variances, np.zeros(len(local.curvature)))

    def step(self, intercepts: WorkingIntercepts, local: LocalExpansion, max_updates: int) -> WorkingIntercepts:
        """Return the intercepts after one Newton step from the expansion `local`. The variances are updated too."""
        equations = _Equations(self, local, intercepts.by_row)
        noise_variance = 1 / equations.weight.mean()
        variances = intercepts.variances
        n_linear = self.linear.shape[1]
        unknowns = equations.solve(variances, np.r_[intercepts.values, np.zeros(n_linear)])
        degrees_of_freedom = intercepts.degrees_of_freedom
        for _ in range(max_updates):
            shrinkage = equations.covariance(variances).marginal / variances[self._factor_of_level]
            df_by_factor = np.bincount(self._factor_of_level, 1 - shrinkage)
            degrees_of_freedom = float(df_by_factor.sum())
            sums_of_squares = np.bincount(self._factor_of_level, unknowns[:-n_linear] ** 2)
            updated = sums_of_squares / np.maximum(df_by_factor, _MIN_DEGREES_OF_FREEDOM)
            updated = np.clip(updated, _MIN_VARIANCE * noise_variance, _MAX_VARIANCE * noise_variance)
            has_settled = np.allclose(updated, variances, rtol=_SETTLED_VARIANCE_CHANGE, atol=0)
            variances = updated
            unknowns = equations.solve(variances, unknowns)
            if has_settled:
                break
        values = unknowns[:-n_linear]
        return WorkingIntercepts(values, variances, self._indicators @ values, degrees_of_freedom)

    def conclude(self, intercepts: WorkingIntercepts, local: LocalExpansion, link_slope: float) -> FinalIntercepts:
        """Return the posterior of the `intercepts` under the final expansion.

        `link_slope` scales eta to the latent mean.
        """
        equations = _Equations(self, local, intercepts.by_row)
        covariance = equations.covariance(intercepts.variances, given_gp=True)
        rows_per_level = np.ones(self._indicators.shape[0]) @ self._indicators
        effects = []
        for factor, variance in enumerate(intercepts.variances):
            levels = np.flatnonzero(self._factor_of_level == factor)
            variances, nesting = equations.errors_in_forecasts(intercepts.variances, levels)
            of_factor = LevelEffects(
                variance=float(link_slope**2 * variance),
                means=link_slope * intercepts.values[levels],
                std_errors=link_slope * np.sqrt(covariance.given_linear[levels]),
                variances=link_slope**2 * variances,
                loans=rows_per_level[levels],
                nesting=nesting,
            )
            effects.append(of_factor)

        prior_variance = intercepts.variances[self._factor_of_level]
        penalty = np.sum(intercepts.values**2 / prior_variance + np.log(prior_variance)) + covariance.log_determinant
        linear_information = (self.linear.T * equations.weight) @ self.linear
        ridge = _RELATIVE_RIDGE * equations.weight.sum() * np.eye(len(linear_information))
        added_covariance = covariance.linear - np.linalg.inv(linear_information + ridge)
        return FinalIntercepts(tuple(effects), -penalty / 2, added_covariance)
