"""Fit the period effect in turns with everything else.

The effect's unknowns, called its terms here, are a value for each period and then a slope for each economic series. To
the rest of an engine the effect is an offset, like the trees. It is renewed by a Newton step in which the GP and any
linear coefficients are integrated out. If they were held fixed instead, the effect would hardly move: a GP can stand in
for a period's level almost perfectly.

While the rest is being fitted, the terms have one normal prior. Only `PeriodFitter.conclude` averages over the kinds
of cycle and the sets of series, as `periods.averaging` describes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation import weighting
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.gp.vecchia import VecchiaFactor
from zoctn_gpb.periods import averaging
from zoctn_gpb.periods.evidence import SAME_TIME, Evidence
from zoctn_gpb.periods.posterior import History, PeriodPosterior

# A row's least curvature, as a share of the typical one.
_MIN_RELATIVE_CURVATURE = 1e-7
_MIN_RELATIVE_CURVATURE_AT_START = 0.1  # This keeps the first step from overshooting where most rows lie at a boundary.


@dataclass(frozen=True)
class LocalExpansion:
    """The second-order expansion of the log-likelihood in eta around the current fit, and any GP at its mode."""

    gradient: Array  # Each row's weighted gradient.
    curvature: Array  # Each row's weighted curvature.
    cell: Array | None = None  # Each row's cell. This and the next two are None without a GP.
    factor: VecchiaFactor | None = None  # The Vecchia factor of the cells' pseudo-observations.
    gp: Array | None = None  # The GP's mode in each cell.

    @classmethod
    def at(
        cls, objective: Objective, point: Point, relative_floor: float = _MIN_RELATIVE_CURVATURE
    ) -> "LocalExpansion":
        """Return the expansion at a point. No row's curvature is under `relative_floor` times the typical one."""
        theta = point.x[objective.layout.theta]
        eta = objective.linear_predictor(point.x, point.mode)
        min_curvature = relative_floor * objective.row_terms.typical_curvature(eta, theta)
        _, gradient, curvature = objective.row_terms.gradient_and_curvature(
            eta, theta, objective.log_sigma_offsets(point.x), min_curvature
        )
        if objective.field is None or point.laplace is None:
            return cls(gradient, curvature)
        return cls(gradient, curvature, objective.field.cell, point.laplace.factor, point.laplace.mode.values)

    @classmethod
    def at_start(cls, without_gp: Objective, x: Array) -> "LocalExpansion":
        """Return the expansion at the starting values `x` of an objective that has no GP yet."""
        unevaluated = Point(x, value=0.0, gradient=np.zeros(len(x)), log_likelihood=0.0)
        return cls.at(without_gp, unevaluated, _MIN_RELATIVE_CURVATURE_AT_START)


@dataclass(frozen=True)
class Information:
    """The information on the period effect's terms and then on any linear coefficients, with any GP integrated out."""

    matrix: Array
    # With a GP, each unknown's regressor averaged by cell: (cells, unknowns).
    cell_means: sparse.csr_array | None = None


@dataclass(frozen=True)
class WorkingEffect:
    """The period effect while it is fitted, on the scale of eta."""

    values: Array  # The terms: a value for each period, and then a slope for each series.
    by_row: Array  # The effect in each training row. Its weighted mean is zero.
    prior: Array  # The terms' prior covariance, which stands in for the average over cycles until the end.
    information: Information | None = None  # That of the last step, which the next one may use again.


@dataclass(frozen=True)
class FinalEffect:
    """The finished period effect, and what it means for the rest of the fit."""

    posterior: PeriodPosterior
    objective: Objective  # The objective whose offset has the posterior mean as its period effect.
    linear_covariance: Array  # What the effect's uncertainty adds to the covariance of the linear coefficients.
    degrees_of_freedom: float  # The effective number of parameters that the effect adds to the intercept.


def _latent_sd(objective: Objective, x: Array) -> float:
    """Return the standard deviation of a loan's latent value on the scale of eta, without any GP.

    It joins the noise and the variation of the linear predictor. The period effect's priors are stated in this unit.
    """
    eta = objective.linear_predictor(x)
    noise_variance = 1 / objective.row_terms.typical_curvature(eta, x[objective.layout.theta])
    return float(np.sqrt(noise_variance + eta.var()))


class PeriodFitter:
    """The estimator of a task's period effect: `initial_effect` starts it, `step` renews it, and `conclude` ends it.

    `linear` holds the columns of a linear model without the constant, whose coefficients are integrated out in each
    step. The attribute `times` holds the distinct training periods, in order.
    """

    def __init__(self, task: Task, linear: Array | None = None) -> None:
        """Index the training rows by period, and gather the series and any `linear` columns for the Newton steps.

        Without a GP, weights that are amounts are rescaled so that each period counts by its effective sample size.
        """
        data = task.data
        assert data.period is not None and data.series is not None
        self.times, self._period_of_row = np.unique(data.period, return_inverse=True)
        self._series = data.series
        self._weight = data.weight
        self._signs = np.array(task.series_signs, int)
        self._covariates = data.series if linear is None else np.column_stack([data.series, linear])
        self._n_terms = len(self.times) + data.series.shape[1]
        self._waits_for_trees = task.periods_last
        # This factor turns amounts into weights that can serve as precisions. With a GP, the rows already have those.
        self._reweighting: Array | float = 1.0
        if task.weights_are_amounts and data.points is None:
            self._reweighting = weighting.as_evidence(data.weight, self._period_of_row) / data.weight

    def effect_by_row(self, values: Array) -> Array:
        """Return the effect in each training row, given the `values` of its terms."""
        return values[self._period_of_row] + self._series @ values[len(self.times) :]

    def on(self, data: TaskData, effect: WorkingEffect) -> Array:
        """Return the effect in other rows, such as held-out ones.

        A period that training did not have takes the value of the last training period before it, or else of the first.
        """
        assert data.period is not None and data.series is not None
        period = np.maximum(np.searchsorted(self.times, data.period + SAME_TIME) - 1, 0)
        return effect.values[period] + data.series @ effect.values[len(self.times) :]

    def _sum_by_period(self, values: Array) -> Array:
        """Sum an array of shape (rows,) over the rows of each training period."""
        return np.bincount(self._period_of_row, values, len(self.times))

    def _information(self, local: LocalExpansion) -> Information:
        """Return the information on the periods' values, the series' slopes and any linear coefficients, in that order.

        Without a GP it is ``Z' W Z``, where Z holds an indicator of each period and then the covariates, and W the
        rows' curvatures. With a GP, differences within a cell still count in full, but the cells' means count only as
        far as the GP cannot explain them.
        """
        n_periods = len(self.times)
        row_precision = local.curvature * self._reweighting

        # The linear columns are centred, in place, where the information lies. Otherwise a coefficient that is barely
        # known, such as that of a category with only cures, would pass its uncertainty on to every period.
        linear = self._covariates[:, self._series.shape[1] :]
        if linear.size:
            linear -= np.average(linear, axis=0, weights=row_precision)

        weighted = self._covariates * row_precision[:, None]
        period_block = np.diag(self._sum_by_period(row_precision))
        cross_block = np.reshape([self._sum_by_period(column) for column in weighted.T], (-1, n_periods))
        matrix = np.block([[period_block, cross_block.T], [cross_block, weighted.T @ self._covariates]])
        if local.cell is None or local.factor is None:
            return Information(matrix)

        cell_precision = np.bincount(local.cell, row_precision)
        n_cells = len(cell_precision)
        period_sums = sparse.csr_array((row_precision, (local.cell, self._period_of_row)), shape=(n_cells, n_periods))
        covariate_sums = np.reshape([np.bincount(local.cell, column) for column in weighted.T], (-1, n_cells))
        cell_sums = sparse.csr_array(sparse.hstack([period_sums, sparse.csr_array(covariate_sums.T)]))
        cell_means = sparse.csr_array(cell_sums / cell_precision[:, None])

        # The information between cells is exchanged for what it is under the GP's covariance.
        means_by_unknown = sparse.csr_array(cell_means.T)
        between_cells_with_gp = np.array(
            [means_by_unknown @ local.factor.precision_times(means.toarray().ravel()) for means in means_by_unknown]
        )
        between_cells_without_gp = (means_by_unknown @ cell_sums).toarray()
        matrix += between_cells_with_gp - between_cells_without_gp
        return Information((matrix + matrix.T) / 2, cell_means)

    def _linear_response(self, information: Information) -> Array:
        """Return how far the best linear coefficients move for a unit of each term: (coefficients, terms).

        With this, the coefficients are integrated out of the period effect's step, and the effect's uncertainty is
        passed on to their standard errors.
        """
        n_terms = self._n_terms
        linear_block = information.matrix[n_terms:, n_terms:]
        cross_block = information.matrix[n_terms:, :n_terms]
        if not linear_block.size:
            return cross_block
        return -np.linalg.pinv(linear_block, hermitian=True) @ cross_block

    def _evidence(self, local: LocalExpansion, values: Array, information: Information) -> Evidence:
        """Return the log-likelihood as a quadratic in the terms, with any GP and linear coefficients integrated out.

        `local` is the expansion where the terms have these `values`. The result's score is that at terms of zero.
        """
        n_terms = self._n_terms
        gradient = local.gradient * self._reweighting
        score = np.r_[self._sum_by_period(gradient), gradient @ self._covariates]
        if information.cell_means is not None:
            # As in the information, the part between cells is exchanged for what it is under the GP's covariance.
            assert local.cell is not None and local.factor is not None and local.gp is not None
            cell_gradient = np.bincount(local.cell, gradient)
            pseudo = local.gp + cell_gradient / np.bincount(local.cell, local.curvature)
            score += (local.factor.precision_times(pseudo) - cell_gradient) @ information.cell_means

        response = self._linear_response(information)
        terms_information = information.matrix[:n_terms, :n_terms] + information.matrix[:n_terms, n_terms:] @ response
        terms_score = score[:n_terms] + score[n_terms:] @ response
        return Evidence(self.times, terms_information, terms_score + terms_information @ values)

    def _posterior_mean(self, evidence: Evidence, prior: Array, information: Information | None) -> WorkingEffect:
        """Return the effect at the terms' posterior mean, under a zero-mean normal prior with the covariance `prior`.

        The effect is then centred over the rows, since the model's intercept is a parameter of its own. `information`
        is only kept for the next step.
        """
        values = prior @ np.linalg.solve(np.eye(len(prior)) + evidence.information @ prior, evidence.score)
        by_row = self.effect_by_row(values)
        mean_effect = np.average(by_row, weights=self._weight)
        values[: len(self.times)] -= mean_effect
        return WorkingEffect(values, by_row - mean_effect, prior, information)

    def initial_effect(self, without_gp: Objective, x: Array) -> WorkingEffect:
        """Return a first estimate, by one Newton step from zero, and choose the prior that later steps use.

        `x` holds the starting values of an objective that has no GP yet. If the effect is to be fitted only after the
        trees, it is zero.
        """
        if self._waits_for_trees:
            return WorkingEffect(np.zeros(self._n_terms), np.zeros(len(self._period_of_row)), prior=np.empty(0))
        local = LocalExpansion.at_start(without_gp, x)
        evidence = self._evidence(local, np.zeros(self._n_terms), self._information(local))
        prior = averaging.likeliest_prior(evidence, _latent_sd(without_gp, x))
        return self._posterior_mean(evidence, prior, information=None)

    def step(self, effect: WorkingEffect, local: LocalExpansion) -> WorkingEffect:
        """Return the effect after one Newton step, given the likelihood's expansion `local` around the current fit.

        The effect's cached information is used if it has one. An effect that waits for the trees is left as it is.
        """
        if self._waits_for_trees:
            return effect
        information = effect.information or self._information(local)
        evidence = self._evidence(local, effect.values, information)
        return self._posterior_mean(evidence, effect.prior, information)

    def _history(self, row_precision: Array, link_slope: float) -> History:
        """Return each training period's number of loans, mean series and precision, for the table of its levels.

        Its means of the GP are left at zero, for the caller to fill.
        """
        n_periods = len(self.times)
        period_precision = self._sum_by_period(row_precision)
        series_sums = [self._sum_by_period(row_precision * series) for series in self._series.T]
        return History(
            loans=self._sum_by_period(np.ones(len(row_precision))),
            series=np.reshape(series_sums, (-1, n_periods)).T / period_precision[:, None],
            gp=np.zeros(n_periods),
            precision=period_precision / link_slope**2,
        )

    def conclude(self, effect: WorkingEffect, objective: Objective, point: Point) -> FinalEffect:
        """Finish the period effect at the final `point`, by Bayesian averaging over cycles and sets of series.

        `effect` is the working estimate, which the objective has in its offset. The posterior is on the scale of the
        latent mean, whereas the rest of the result is on that of eta.
        """
        local = LocalExpansion.at(objective, point)
        information = self._information(local)
        link_slope = objective.link_slope(point.x)
        evidence = self._evidence(local, effect.values, information).scaled(link_slope)
        average = averaging.average(evidence, self._signs, link_slope * _latent_sd(objective, point.x))

        row_precision = local.curvature * self._reweighting
        history = self._history(row_precision, link_slope)
        in_cells = None if information.cell_means is None else information.cell_means[:, : self._n_terms]
        posterior = PeriodPosterior(evidence, average, history, in_cells)
        joint = posterior.at(self.times)
        final_values = joint.mean / link_slope

        if local.cell is not None and local.factor is not None and local.gp is not None and in_cells is not None:
            # The GP was fitted beside the working estimate, so it gives back its share of the change to the final one.
            gp = local.gp - local.factor.mode(in_cells @ (final_values - effect.values))
            gp_sums = self._sum_by_period(row_precision * gp[local.cell])
            history.gp[:] += link_slope * gp_sums / self._sum_by_period(row_precision)

        final_offset = objective.offset - effect.by_row + self.effect_by_row(final_values)
        response = self._linear_response(information)
        return FinalEffect(
            posterior=posterior,
            objective=objective.with_offsets(final_offset, objective.known_log_sigma_offsets),
            linear_covariance=response @ joint.covariance @ response.T / link_slope**2,
            degrees_of_freedom=float(np.sum(joint.covariance * evidence.information)) - 1,
        )
