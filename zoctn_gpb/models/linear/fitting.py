"""Fit a linear latent model on standardised terms, and put its estimates and covariances on the user's scale."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.engines.linear import Inference, fit_linear
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.errors import warn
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


def _clusters(rows: TaskData) -> Array | None:
    """Return each row's group, numbered from 0, for a clustered covariance. It is None if there are not two groups."""
    if rows.group is None or not np.ptp(rows.group):
        return None
    clusters, distinct = pd.factorize(rows.group)
    if len(distinct) < _MIN_CLUSTERS_WITHOUT_WARNING:
        warn(f"With only {len(distinct)} clusters, clustered standard errors tend to be too small.")
    return np.asarray(clusters)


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
    """Return the task on standardised terms.

    Economic series and features with random effects get no coefficients. Those of the duration bins get a prior.
    """
    training = problem.training
    rows = _with_effective_weights(problem.task)
    series_features = () if training.series is None else training.series.features
    without = (*series_features, *training.random_features)
    design, matrix, terms, sds = standardise(training.schema, rows.X, rows.weight, rows.y, without)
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
    categories = [training.schema.names[j] for j in training.schema.categorical]
    to_shrink = [feature for feature in categories if any(name.startswith(f"{feature}[") for name in names)]
    other_remedy = f", or shrink them with random_effects={to_shrink}" if to_shrink else ""
    return dict.fromkeys(names, f"its rows are all zeros or all ones; group rare levels{other_remedy}")


@dataclass(frozen=True)
class LinearFitter:
    """Fits latent problems by maximum likelihood, all under the same options of `FractionalLinear`."""

    engine: str
    has_varying_sigma: bool
    n_jobs: int | None

    def fit(self, problem: LatentProblem, *, prefer_native: bool = False) -> LatentModel:
        """Fit one model. `prefer_native` lets "auto" choose GPBoost for a GP."""
        with limit_threads(self.n_jobs):
            task, standardisation = _standardised_task(problem)
            clusters = _clusters(task.data)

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
