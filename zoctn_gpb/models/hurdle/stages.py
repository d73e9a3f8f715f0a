"""Boosted fits as parts of a larger model: the three of a hurdle, and those that a blend tries on held-out rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.distributions.severity import SeverityLikelihood, normalising
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import TrainingData

_FEWEST = 8  # loans on the rarer side of a hurdle, or distinct ones in the interior, for trees to be tried


@dataclass(frozen=True)
class Stage:
    """One part of a hurdle. `rows` are its own among the task's."""

    name: str  # of its likelihood
    prepared: TrainingData
    rows: Array

    def is_trivial(self, within: Array | slice = slice(None)) -> bool:
        y = self.prepared.task.data.y[within]
        return bool((min(y.sum(), len(y) - y.sum()) if self.name == "probit" else len(np.unique(y))) < _FEWEST)

    def constant(self) -> LatentModel:
        """The same forecast for all loans. A side that no loan took gets half a loan."""
        task, n, level = self.prepared.task, len(self.prepared.task.data.y), 0.0
        if n and self.name == "probit":
            level = ndtri((n * np.average(task.data.y, weights=task.data.weight) + 0.5) / (n + 1))
        elif n:
            level = task.likelihood.starts(task.data.y, task.data.weight)[0][0]
        fit = Fit("custom", {"sigma": 1.0}, float(level), np.nan, True, {})
        bare = replace(self.prepared, geometry=replace(self.prepared.geometry, kind=None))
        return assemble(bare, self.name, fit, BoostRecord(n, 1.0, []))


def stage_rows(data: TaskData) -> list[tuple[Array, TaskData]]:
    """For each part of a hurdle: a mask of its rows, and their data."""
    y = data.y
    masks, targets = (np.ones(len(y), bool), y > 0, (y > 0) & (y < 1)), (1.0 * (y > 0), 1.0 * (y == 1), y)
    return [(mask, replace(data, y=target).take(mask)) for mask, target in zip(masks, targets)]


def stages(prepared: TrainingData) -> list[Stage]:
    found = []
    for name, (rows, data) in zip(("probit", "probit", "severity"), stage_rows(prepared.task.data)):
        data = replace(data, weight=data.weight / data.weight.mean()) if rows.any() else data
        if name == "probit":
            task = replace(prepared.task, data=data, likelihood=ProbitLikelihood(), scale_columns=())
        else:
            task = replace(prepared.task, data=data, likelihood=SeverityLikelihood(normalising(data.y)))
        found.append(Stage(name, replace(prepared, task=task, matrix=prepared.matrix[rows]), rows))
    return found
