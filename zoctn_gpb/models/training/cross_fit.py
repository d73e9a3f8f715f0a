"""The out-of-fold fits of one part of a blend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.training.data import TrainingData


@dataclass(frozen=True)
class CrossFit:
    """A model for each fold, fitted without that fold's rows; and a function that fits all the loans.

    `fit_all` reuses what the folds decided, such as the number of trees. It is given the loans again, so that a blend
    need not keep a copy of them for each of its parts.
    """

    models: Sequence[FittedModel]
    fit_all: Callable[[TrainingData], FittedModel]
