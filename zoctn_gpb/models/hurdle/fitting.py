"""Fit a hurdle model (Cragg, 1971) in three stages, each a latent model of its own.

The stages are a probit for any loss, a probit for a total loss given some loss, and a model of the severity of the
losses that lie strictly between 0 and 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.distributions.severity import SeverityLikelihood, fit_normalising_spline
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.hurdle.model import HurdleModel
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import LatentProblem, TrainingData


class LatentFitter(Protocol):
    """What fits each stage."""

    def fit(self, problem: LatentProblem, *, held_out: TaskData | None = None) -> LatentModel: ...

    def cross_fit(self, problem: LatentProblem, folds: Sequence[Array]) -> list[LatentModel]: ...


@dataclass(frozen=True)
class Stage:
    """One stage's problem, and a mask of the hurdle's rows that belong to it."""

    problem: LatentProblem
    is_in_stage: Array

    @property
    def _is_probit(self) -> bool:
        return isinstance(self.problem.likelihood, ProbitLikelihood)

    def is_trivial(self, within: Array | slice = slice(None)) -> bool:
        """Tell whether the stage's rows, or those `within` a mask, are too few to fit more than a constant."""
        y = self.problem.training.task_data.y[within]
        n_informative = min(y.sum(), len(y) - y.sum()) if self._is_probit else len(np.unique(y))
        return bool(n_informative < regimes.MIN_LOANS_FOR_A_HURDLE_STAGE)

    def constant_model(self) -> LatentModel:
        """Return a model with the same forecast for all loans. Each side of a probit gets half a loan more."""
        training = self.problem.training
        y, weight = training.task_data.y, training.task_data.weight
        intercept = 0.0
        if len(y) and self._is_probit:
            intercept = ndtri((len(y) * np.average(y, weights=weight) + 0.5) / (len(y) + 1))
        elif len(y):
            intercept, _ = self.problem.likelihood.starts(y, weight)[0]
        fit = Fit("custom", {"sigma": 1.0}, float(intercept), log_likelihood=np.nan, converged=True, diverged={})
        without_gp = replace(training, geometry=replace(training.geometry, kind=None))
        return assemble(replace(self.problem, training=without_gp), fit, BoostRecord(len(y), 1.0, []))


def split_rows(rows: TaskData) -> list[tuple[Array, TaskData]]:
    """Return for each of the hurdle's stages a mask of its rows, and those rows with the stage's own target.

    Any loss is fitted on all rows, a total loss on those with some loss, and the severity on those between 0 and 1.
    """
    y = rows.y
    masks = (np.ones(len(y), bool), y > 0, (y > 0) & (y < 1))
    targets = (1.0 * (y > 0), 1.0 * (y == 1), y)
    return [(mask, replace(rows, y=target).take(mask)) for mask, target in zip(masks, targets)]


def split_into_stages(training: TrainingData) -> list[Stage]:
    """Return the stages for any loss, for a total loss and for the severity, each with weights that average 1."""
    stages = []
    for name, (mask, rows) in zip(("probit", "probit", "severity"), split_rows(training.task_data)):
        loans = replace(training, task_data=rows, matrix=training.matrix[mask])
        if mask.any():
            loans = loans.with_relative_weights()
        likelihood = ProbitLikelihood() if name == "probit" else SeverityLikelihood(fit_normalising_spline(rows.y))
        stages.append(Stage(LatentProblem(loans, name, likelihood), mask))
    return stages


def _fit_stage(stage: Stage, fitter: LatentFitter, held_out: TaskData | None = None) -> LatentModel:
    """Fit one stage of the hurdle, or return a constant model if it has too few loans."""
    return stage.constant_model() if stage.is_trivial() else fitter.fit(stage.problem, held_out=held_out)


def fit_hurdle(training: TrainingData, fitter: LatentFitter, held_out: TaskData | None = None) -> HurdleModel:
    """Fit the three stages. Each stops early on its share of the `held_out` rows, if it has any."""
    held_out_by_stage: list[TaskData | None] = [None] * 3
    if held_out is not None:
        held_out_by_stage = [rows if len(rows.y) else None for _, rows in split_rows(held_out)]
    stages = split_into_stages(training)
    return HurdleModel([_fit_stage(stage, fitter, rows) for stage, rows in zip(stages, held_out_by_stage)])


def _cross_fit_stage(stage: Stage, fitter: LatentFitter, folds: Sequence[Array]) -> list[LatentModel]:
    """Return the stage's model without each fold, and then that of all its rows.

    It is a constant in all folds if any of them leaves it too few loans. Its fit to all loans then starts afresh.
    """
    stage_folds = [is_held_out[stage.is_in_stage] for is_held_out in folds]
    if any(stage.is_trivial(~is_held_out) for is_held_out in stage_folds):
        return [*[stage.constant_model()] * len(folds), _fit_stage(stage, fitter)]
    return fitter.cross_fit(stage.problem, stage_folds)


def cross_fit_hurdle(training: TrainingData, fitter: LatentFitter, folds: Sequence[Array]) -> list[HurdleModel]:
    """Return a hurdle without each fold in turn, and then one of all the loans."""
    models_by_stage = [_cross_fit_stage(stage, fitter, folds) for stage in split_into_stages(training)]
    return [HurdleModel(list(stages)) for stages in zip(*models_by_stage)]
