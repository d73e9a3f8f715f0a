"""Fitting a period effect beside everything else.

To the rest of an engine the effect is an offset, like the trees. It is renewed by a Newton step of its own, in which
the GP and any linear coefficients are integrated out. Taken in turns with those, it would hardly move: a GP can stand
in for a period's level almost perfectly.
"""

from dataclasses import dataclass, replace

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

# Of the typical curvature. The first keeps a first step from overshooting where most rows lie at a boundary.
_FIRST_FLOOR, _FLOOR = 0.1, 1e-7


@dataclass(frozen=True)
class Local:
    """The likelihood near the current fit: each row's gradient and curvature, and any GP at its mode."""

    gradient: Array
    curvature: Array
    cell: Array | None = None
    factor: VecchiaFactor | None = None
    gp: Array | None = None

    @classmethod
    def at(cls, objective: Objective, point: Point, floor: float = _FLOOR) -> "Local":
        theta, eta = point.x[objective.layout.theta], objective.linear_predictor(point.x, point.mode)
        least = floor * objective.rows.typical_curvature(eta, theta)
        _, gradient, curvature = objective.rows.gradient_and_curvature(
            eta, theta, objective.log_sigma_offsets(point.x), least
        )
        if objective.field is None or point.laplace is None:
            return cls(gradient, curvature)
        return cls(gradient, curvature, objective.field.cell, point.laplace.factor, point.laplace.mode.values)


@dataclass(frozen=True)
class Effect:
    """The period effect while it is fitted."""

    values: Array  # of the periods, and then the slopes
    rows: Array
    prior: Array  # the covariance that stands in for the average over cycles until the end
    information: "Information | None" = None  # which the next step may use again


@dataclass(frozen=True)
class Information:
    """On the periods, the slopes and any linear coefficients. `in_cells` are those terms' means in the GP's cells."""

    matrix: Array
    in_cells: sparse.csr_array | None = None


class PeriodFitter:
    """A task's periods and series. `linear` holds the columns of a linear model, without the constant."""

    def __init__(self, task: Task, linear: Array | None = None) -> None:
        data = task.data
        assert data.period is not None and data.series is not None
        self.times, self._period = np.unique(data.period, return_inverse=True)
        self._series, self._weight, self._signs = data.series, data.weight, np.array(task.series_signs, int)
        self._dense = data.series if linear is None else np.column_stack([data.series, linear])
        self._size = len(self.times) + data.series.shape[1]
        self._is_last = task.periods_last
        self._trust: Array | float = 1.0
        if task.amounts and data.points is None:  # with a GP, the rows already count as evidence
            self._trust = weighting.as_evidence(data.weight, self._period) / data.weight

    def rows(self, values: Array) -> Array:
        return values[self._period] + self._series @ values[len(self.times) :]

    def on(self, other: TaskData, effect: Effect) -> Array:
        """The effect at other rows. A period that training did not have takes the value of the last one before it."""
        assert other.period is not None and other.series is not None
        period = np.maximum(np.searchsorted(self.times, other.period + SAME_TIME) - 1, 0)
        return effect.values[period] + other.series @ effect.values[len(self.times) :]

    def _by_period(self, values: Array) -> Array:
        return np.bincount(self._period, values, len(self.times))

    def _information(self, local: Local) -> Information:
        n, weight = len(self.times), local.curvature * self._trust
        # Linear terms are centred where the information lies. Otherwise one that is barely known, such as that of a
        # level with only cures, would pass its uncertainty on to every period.
        linear = self._dense[:, self._series.shape[1] :]
        linear -= np.average(linear, axis=0, weights=weight) if linear.size else 0.0
        weighted = self._dense * weight[:, None]
        crossed = np.reshape([self._by_period(column) for column in weighted.T], (-1, n))
        matrix = np.block([[np.diag(self._by_period(weight)), crossed.T], [crossed, weighted.T @ self._dense]])
        if local.cell is None or local.factor is None:
            return Information(matrix)

        # Differences within cells count in full. The cells' means count as far as the GP cannot explain them.
        precision = np.bincount(local.cell, weight)
        of_periods = sparse.csr_array((weight, (local.cell, self._period)), shape=(len(precision), n))
        of_dense = np.reshape([np.bincount(local.cell, column) for column in weighted.T], (-1, len(precision)))
        sums = sparse.csr_array(sparse.hstack([of_periods, sparse.csr_array(of_dense.T)]))
        means = sparse.csr_array(sums / precision[:, None])
        columns = sparse.csr_array(means.T)
        between = np.array([columns @ local.factor.precision_times(own.toarray().ravel()) for own in columns])
        matrix += between - (columns @ sums).toarray()
        return Information((matrix + matrix.T) / 2, means)

    def _evidence(self, local: Local, values: Array, information: Information) -> Evidence:
        gradient, size = local.gradient * self._trust, self._size
        score = np.r_[self._by_period(gradient), gradient @ self._dense]
        if information.in_cells is not None:
            assert local.cell is not None and local.factor is not None and local.gp is not None
            pooled = np.bincount(local.cell, gradient)
            pseudo = local.gp + pooled / np.bincount(local.cell, local.curvature)
            score += (local.factor.precision_times(pseudo) - pooled) @ information.in_cells
        follows = self._follows(information)
        matrix = information.matrix[:size, :size] + information.matrix[:size, size:] @ follows
        return Evidence(self.times, matrix, score[:size] + score[size:] @ follows + matrix @ values)

    def _follows(self, information: Information) -> Array:
        """How the linear coefficients would move with the periods and the slopes."""
        own, crossed = information.matrix[self._size :, self._size :], information.matrix[self._size :, : self._size]
        return -np.linalg.pinv(own, hermitian=True) @ crossed if own.size else crossed

    def _solved(self, evidence: Evidence, prior: Array, information: Information | None) -> Effect:
        values = prior @ np.linalg.solve(np.eye(len(prior)) + evidence.information @ prior, evidence.score)
        rows = self.rows(values)
        level = np.average(rows, weights=self._weight)  # which has a parameter of its own
        values[: len(self.times)] -= level
        return Effect(values, rows - level, prior, information)

    def first(self, plain: Objective, x: Array) -> Effect:
        """Before there is any GP."""
        if self._is_last:
            return Effect(np.zeros(self._size), np.zeros(len(self._period)), np.empty(0))
        local = Local.at(plain, Point(x, 0.0, x, 0.0), _FIRST_FLOOR)
        evidence = self._evidence(local, np.zeros(self._size), self._information(local))
        return self._solved(
            evidence, averaging.likeliest_prior(evidence, _unit(plain, x, plain.linear_predictor(x))), None
        )

    def step(self, effect: Effect, local: Local) -> Effect:
        if self._is_last:
            return effect
        information = effect.information or self._information(local)
        return self._solved(self._evidence(local, effect.values, information), effect.prior, information)

    def conclude(self, effect: Effect, objective: Objective, point: Point) -> "Conclusion":
        """The average over cycles and series, on the latent scale."""
        local, n = Local.at(objective, point), len(self.times)
        information, slope = (
            self._information(local),
            objective.rows.likelihood.link(point.x[objective.layout.theta])[1],
        )
        evidence = self._evidence(local, effect.values, information).scaled(slope)
        average = averaging.average(
            evidence, self._signs, slope * _unit(objective, point.x, objective.linear_predictor(point.x))
        )
        weight = local.curvature * self._trust
        precision, gp = self._by_period(weight), np.zeros(n)
        series = np.reshape([self._by_period(weight * own) for own in self._series.T], (-1, n)).T / precision[:, None]
        history = History(self._by_period(np.ones(len(weight))), series, gp, precision / slope**2)
        in_cells = None if information.in_cells is None else information.in_cells[:, : self._size]
        posterior = PeriodPosterior(evidence, average, history, in_cells)
        joint = posterior.at(self.times)
        if local.cell is not None and local.factor is not None and local.gp is not None and in_cells is not None:
            mode = local.gp - local.factor.mode(in_cells @ (joint.mean / slope - effect.values))
            gp += slope * self._by_period(weight * mode[local.cell]) / precision
        follows = self._follows(information)
        return Conclusion(
            posterior,
            objective.with_offsets(objective.offset - effect.rows + self.rows(joint.mean / slope), objective.spread),
            follows @ joint.covariance @ follows.T / slope**2,
            float(np.sum(joint.covariance * evidence.information)) - 1,
        )


@dataclass(frozen=True)
class Conclusion:
    posterior: PeriodPosterior
    objective: Objective  # with the posterior's mean as the effect
    linear_covariance: Array  # what the effect's uncertainty adds to that of the linear coefficients
    degrees_of_freedom: float


def _unit(objective: Objective, x: Array, eta: Array) -> float:
    """The standard deviation of a loan's latent value."""
    return float(np.sqrt(1 / objective.rows.typical_curvature(eta, x[objective.layout.theta]) + eta.var()))


def outdated(effect: Effect | None) -> Effect | None:
    """The effect without its information, once the parameters under that have changed."""
    return None if effect is None else replace(effect, information=None)
