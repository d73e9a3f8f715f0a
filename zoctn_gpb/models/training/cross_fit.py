"""A model that was fitted without each fold in turn, and how to fit it to all loans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.training.data import TrainingData


@dataclass(frozen=True)
class CrossFit:
    """A model for each fold, fitted without that fold's rows; and how to fit all rows. It holds no loans meanwhile."""

    models: Sequence[FittedModel]
    finish: Callable[[TrainingData], FittedModel]
