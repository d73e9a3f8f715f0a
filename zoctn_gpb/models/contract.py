"""What a fitted model gives. Backtests, portfolios, explanations, reports and files use this, and nothing else.

So a model that is made of several others needs no branch in any of them. `docs/architecture.md` says how to add one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.inputs.intake import Batch, Intake

LOANS_AT_ONCE = 512  # in a block of draws, so that it stays in the cache
# Takes a generator, and a shift of the latent mean for each draw, of shape (draws, 1). Yields the draws of each block
# of `LOANS_AT_ONCE` loans in turn, of shape (draws, loans).
Sampler = Callable[[np.random.Generator, Array], Iterator[Array]]


class Forecast(ABC):
    """A batch's forecast. Its systematic part is what loans share and the model is unsure of, such as the GP."""

    @abstractmethod
    def distribution(self) -> Distribution:
        """Each loan's own, with the systematic part averaged out."""

    @abstractmethod
    def sampler(self, joint: bool) -> Sampler:
        """Draws of the whole batch. Unless `joint`, each loan draws its systematic part afresh."""

    @abstractmethod
    def shared_variance(self, weight: Array) -> float:
        """The variance of the systematic part's weighted mean over the loans, on the latent scale."""

    @abstractmethod
    def mean_given(self, shift: Callable[[Array], Array]) -> Array:
        """Each loan's mean with its systematic part held. `shift` says where, given each one's standard deviation."""


@dataclass(frozen=True)
class Contributions:
    """A row's `values` and its `base` add up to its forecast. There is a column for each feature, and then `extras`."""

    values: Array
    base: Array
    extras: dict[str, Array] = field(default_factory=dict)  # by name, the values to show for what is no feature


@dataclass(frozen=True)
class Description:
    """What tables and reports say of a model."""

    facts: dict[str, str]  # a few lines for a reader
    parameters: dict[str, Any] = field(default_factory=dict)  # for a backtest's table of folds
    engine: str | None = None
    converged: bool = True
    has_distribution: bool = True  # or else only a mean
    is_systematic: bool = False  # whether its forecasts have a systematic part
    extrapolates: bool = False  # beyond the training range, where trees are flat
    units: tuple[str, ...] = ("latent", "lgd")  # in which it can be explained, the most natural first
    gp: Posterior | None = None  # to be drawn as a map
    estimates: pd.DataFrame | None = None  # with standard errors
    estimates_caption: str = ""


@dataclass(frozen=True)
class Stored:
    """A model as plain data: what JSON can hold, and arrays by name."""

    content: dict[str, Any]
    arrays: dict[str, Array]


class FittedModel(ABC):
    @property
    @abstractmethod
    def intake(self) -> Intake:
        """What it remembers of its inputs, by which new loans become a `Batch`."""

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast: ...

    @abstractmethod
    def contributions(self, batch: Batch, units: str) -> Contributions:
        """`units` is one of the description's."""

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def store(self) -> Stored:
        """Without any training row."""

    @classmethod
    @abstractmethod
    def restore(cls, stored: Stored) -> Self: ...
