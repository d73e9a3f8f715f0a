"""What a fitted model gives. Backtests, portfolios, explanations, reports and files use this, and nothing else.

So a model that is made of several others needs no branch in any of them. `docs/architecture.md` says how to add one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.models.period_effect import PeriodEffect


@dataclass(frozen=True)
class SystematicDraws:
    """What all loans have in common in each of some draws."""

    shift: Array  # of the latent mean, of shape (draws, 1)
    cycle: Array  # a normal score for how bad the period is, by which the parts of a model move together

    def __len__(self) -> int:
        return len(self.shift)

    def take(self, draws: Array) -> "SystematicDraws":
        return SystematicDraws(self.shift[draws], self.cycle[draws])

    def loosened(self, correlation: float, rng: np.random.Generator) -> "SystematicDraws":
        """For a part whose cycle has this correlation with ours."""
        own = np.sqrt(1 - correlation**2) * rng.standard_normal(len(self))
        return SystematicDraws(self.shift, correlation * self.cycle + own)


# A sampler draws the systematic part, and returns the scene in which loans are then drawn. A scene takes a slice of the
# loans, or their positions in each draw, and gives an array of shape (draws, loans).
ConditionalSampler = Callable[[slice | Array], Array]
Sampler = Callable[[np.random.Generator, SystematicDraws], ConditionalSampler]


class Forecast(ABC):
    """A batch's forecast. Its systematic part is what loans share and the model is unsure of, such as the GP."""

    @property
    def immaturity_sd(self) -> float:
        """The standard deviation of a latent error that all loans share, where much of the history was still open.

        The other methods leave it out. It is added as a shock is, which keeps the mean forecast as it is.
        """
        return 0.0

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
    def mean_given(self, shift: Callable[[Array], Array], level: float) -> Array:
        """Each loan's mean with its systematic part held at the quantile `level`.

        `shift` says where that is, given the standard deviation of a normal variable with the same quantile.
        """


@dataclass(frozen=True)
class Contributions:
    """A row's `values` and its `base` add up to its forecast. There is a column for each feature, and then `extras`."""

    values: Array
    base: Array
    extras: dict[str, Array] = field(default_factory=dict)  # by name, the values to show for what is no feature


def weighted_sum(parts: Sequence[Contributions], weights: Array, n_features: int) -> Contributions:
    """`weights` has a row for each part. A part that lacks another's extra column adds nothing to it."""
    names = list(dict.fromkeys(name for part in parts for name in part.extras))
    values = np.zeros((len(parts[0].values), n_features + len(names)))
    for part, weight in zip(parts, weights):
        columns = [*range(n_features), *(n_features + names.index(name) for name in part.extras)]
        values[:, columns] += part.values * weight[:, None]
    base = sum(part.base * weight for part, weight in zip(parts, weights))
    return Contributions(values, np.asarray(base), dict(zip(names, values.T[n_features:])))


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
    periods: PeriodEffect | None = None  # where its forecasts include the period's uncertainty
    time_varying_features: tuple[
        int, ...
    ] = ()  # features that moved between periods, and whose effect a GP or trees may hide
    may_absorb_time_effects: bool = False  # whether it has a GP or trees
    is_weighted: bool = False
    parts: pd.DataFrame | None = None  # of a blend


@dataclass(frozen=True)
class Stored:
    """A model as plain data: what JSON can hold, and arrays by name."""

    content: dict[str, Any]
    arrays: dict[str, Array]

    def holding(self, parts: dict[str, "Stored"]) -> "Stored":
        """With other stored things inside it, by name."""
        arrays = {f"{name}/{key}": array for name, part in parts.items() for key, array in part.arrays.items()}
        return Stored(self.content | {name: part.content for name, part in parts.items()}, self.arrays | arrays)

    def part(self, name: str) -> "Stored":
        own = {key.removeprefix(f"{name}/"): array for key, array in self.arrays.items() if key.startswith(f"{name}/")}
        return Stored(self.content[name], own)


_KINDS: dict[str, type["FittedModel"]] = {}


class FittedModel(ABC):
    """A class that sets a `kind`, and stores it under that key, can be held where another is expected."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def encoder(self) -> InputEncoder:
        """What it remembers of its inputs, by which new loans become a `Batch`."""

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast: ...

    @abstractmethod
    def contributions(self, batch: Batch, units: str) -> Contributions:
        """`units` is one of the description's."""

    def lengths(self, batch: Batch) -> Array:
        """Where the intake has spans: each loan's chance of ending in each of them."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def store(self) -> Stored:
        """Without any training row."""

    @classmethod
    @abstractmethod
    def restore(cls, stored: Stored) -> Self: ...


def restored(stored: Stored, usual: type[FittedModel]) -> FittedModel:
    """A stored model of the kind that it names, or else of the usual one."""
    return (_KINDS[stored.content["kind"]] if "kind" in stored.content else usual).restore(stored)
