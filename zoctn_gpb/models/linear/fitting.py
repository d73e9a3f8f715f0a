"""Fit a linear latent model on standardised terms, and put its estimates and covariances on the user's scale."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import series
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.engines.linear import Inference, fit_linear
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import LinearRecord
from zoctn_gpb.models.linear.terms import standardise
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import LatentProblem, TrainingData

# This is the prior standard deviation of a duration bin's effect on the latent mean. It only keeps the effect of a bin
# in which every loan cured from diverging.
_DURATION_PRIOR_SD = 5.0
_MIN_CLUSTERS_WITHOUT_WARNING = 20


def cluster_codes(groups: Any, X: Any, training: TrainingData) -> Array:
    """Return the cluster of each training row, numbered from 0, from the user's `groups` for the rows of X."""
    _columns.check_aligned(X=X, groups=groups)
    column = series(groups, "groups")
    codes, _ = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(f"groups is missing in {_columns.rows(column, codes < 0)}. Give every row a cluster.")
    codes, _ = pd.factorize(codes[training.kept])
    n_clusters = codes.max() + 1
    if training.geometry.kind or n_clusters < 2:
        raise InputError("groups needs at least two clusters, and no GP, which models dependence itself.")
    if n_clusters < _MIN_CLUSTERS_WITHOUT_WARNING:
        warn(f"With only {n_clusters} clusters, clustered standard errors tend to be too small.")
    return codes


@dataclass(frozen=True)
class _Standardisation:
    """How the engine's columns, but for the constant, relate to the terms of the design."""

    design: Design
    terms: Array  # The position of each column's term in the design.
    sds: Array  # Each column is its term less the mean, divided by this.
    scale_columns: Array  # The columns on which log sigma depends.

    @property
    def origin(self) -> Array:
        """The columns' values where the user's terms are all 0."""
        return -self.design.means[self.terms] / self.sds

    def on_users_scale(self, fit: Fit) -> Fit:
        """Return the fit with a coefficient for each term of the design, in the term's own units."""
        n_terms = len(self.design.names)
        coef = np.zeros(n_terms)
        coef[self.terms] = fit.coef / self.sds
        scale_coef = np.zeros(n_terms if len(self.scale_columns) else 0)
        scale_coef[self.terms[self.scale_columns]] = fit.scale_coef / self.sds[self.scale_columns]
        return replace(fit, coef=coef, scale_coef=scale_coef)

    def jacobian(self, n_likelihood_parameters: int, n_estimates: int) -> Array:
        """Return the derivative of the user's estimates in the engine's, in the order of `_named_estimates`.

        It carries the covariance matrices from the standardised terms to the user's units, by the delta method.
        """
        factors = np.r_[1, 1 / self.sds, np.ones(n_likelihood_parameters), 1 / self.sds[self.scale_columns]]
        jacobian = np.diag(np.r_[factors, np.ones(n_estimates - len(factors))])
        jacobian[0, 1 : 1 + len(self.terms)] = self.origin
        return jacobian


def _with_effective_weights(task: Task) -> TaskData:
    """Return a task's rows, with amounts scaled to sum to their effective sample size.

    Likelihood ratios and information criteria then have their usual scale. Counts are left as they are.
    """
    rows = task.data
    if not task.weights_are_amounts:
        return rows
    return replace(rows, weight=rows.weight * (effective_size(rows.weight) / rows.weight.sum()))


def _standardised_task(problem: LatentProblem) -> tuple[Task, _Standardisation]:
    """Return the task on standardised terms. The series of a period effect get none, and duration bins a prior."""
    training = problem.training
    rows = _with_effective_weights(problem.task)
    series_features = () if training.series is None else training.series.features
    design, matrix, terms, sds = standardise(training.schema, rows.X, rows.weight, rows.y, series_features)
    scale_columns = np.flatnonzero(np.isin(design.features[terms], problem.task.scale_columns))
    task = replace(problem.task, data=replace(rows, X=matrix), scale_columns=tuple(1 + scale_columns))
    if training.workouts is not None:
        is_duration_bin = design.features[terms] == len(training.schema.names) - 1
        task = replace(task, ridge=np.r_[0.0, is_duration_bin / (_DURATION_PRIOR_SD * sds) ** 2])
    return task, _Standardisation(design, terms, sds, scale_columns)


def _named_estimates(task: Task, fit: Fit, standardisation: _Standardisation) -> list[tuple[str, Any]]:
    """List the intercept, the terms, the likelihood's parameters, the terms of log sigma and the free kernel."""
    design = standardisation.design
    terms = standardisation.terms
    kernel = {} if fit.posterior is None else fit.posterior.kernel.params()
    not_estimated = (*task.gp.fixed, "smoothness")
    return [
        ("intercept", fit.intercept - fit.coef @ design.means),
        *((design.names[term], fit.coef[term]) for term in terms),
        *fit.parameters.items(),
        *((f"log_sigma:{design.names[term]}", fit.scale_coef[term]) for term in terms[standardisation.scale_columns]),
        *((f"gp_{name}", value) for name, value in kernel.items() if name not in not_estimated),
    ]


def _record(task: Task, fit: Fit, inference: Inference, standardisation: _Standardisation) -> LinearRecord:
    """Record the estimates and their covariances. `fit` is on the user's scale, and `inference` on the engine's."""
    estimates = _named_estimates(task, fit, standardisation)
    jacobian = standardisation.jacobian(len(fit.parameters), len(estimates))
    chose_smoothness = len(task.gp.smoothnesses) > 1 and fit.posterior is not None
    return LinearRecord(
        n_rows=len(task.data.y),
        estimates=estimates,
        n_terms=1 + len(standardisation.terms),
        covariances={kind: jacobian @ covariance @ jacobian.T for kind, covariance in inference.covariances.items()},
        lost=inference.is_diverged.tolist(),
        n_parameters=inference.n_parameters + chose_smoothness,
        total_weight=inference.total_weight,
        response=hashlib.sha256(task.data.y.tobytes() + task.data.weight.tobytes()).hexdigest(),
        kernel_bias=inference.kernel_bias.tolist(),
    )


def _separating_terms(record: LinearRecord, training: TrainingData) -> dict[str, str]:
    """Return the terms whose coefficients diverged because they separate the zeros or the ones, with that reason.

    A duration bin in which every loan cured is as it should be, and is left out.
    """
    terms = zip(record.estimates[: record.n_terms], record.lost)
    names = [name for (name, _), has_diverged in terms if has_diverged]
    if training.workouts is not None:
        names = [name for name in names if not name.startswith(f"{training.schema.names[-1]}[")]
    return dict.fromkeys(names, "its rows are all zeros or all ones; group rare levels")


@dataclass(frozen=True)
class LinearFitter:
    """Fits latent problems by maximum likelihood, all under the same options of `FractionalLinear`."""

    engine: str
    has_varying_sigma: bool
    n_jobs: int | None

    def fit(self, problem: LatentProblem, *, prefer_native: bool = False, clusters: Array | None = None) -> LatentModel:
        """Fit one model. `prefer_native` lets "auto" choose GPBoost for a GP, and `clusters` adds a covariance."""
        with limit_threads(self.n_jobs):
            task, standardisation = _standardised_task(problem)

            def fit_on(engine: str) -> tuple[Fit, Inference]:
                """Fit the standardised task with the engine of this name."""
                return fit_linear(task, engine, clusters, standardisation.origin)

            has_gp = task.data.points is not None
            fit, inference = engine_choice.run(self.engine, task, None, prefer_native and has_gp, fit_on)
            fit = standardisation.on_users_scale(fit)
            record = _record(task, fit, inference, standardisation)
            fit = replace(fit, diverged=_separating_terms(record, problem.training) | fit.diverged)
            design = standardisation.design
            return assemble(problem, fit, record, design=design, has_varying_sigma=self.has_varying_sigma)
