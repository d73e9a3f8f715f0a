"""The interface of a fitted model. Backtests, portfolios, explanations, reports and files use this and nothing else.

So a model that is made of several others needs no branch in any of them. `docs/architecture.md` says how to add one.

A `FittedModel` gives a `Forecast` of some loans, their `Contributions` (SHAP values), a `Description` of itself, and
its `Stored` form. A forecast's *systematic part* is what the loans share and the model is unsure of: the GP, the
period effect and any random effects.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.models.period_effect import PeriodEffect

# The units that the manual lists. They serve only to word errors: a model may offer units that are not among them.
_DOCUMENTED_UNITS = ("latent", "lgd", "log_sigma", "cure", "total_loss", "severity")
_REQUIREMENT_BY_UNITS = {"log_sigma": "a model with scale='covariates'"}


@dataclass(frozen=True)
class GroupDependence:
    """Each loan's `group`, numbered from 0, and the `correlation` of the normal scores of one group's loans."""

    group: Array
    correlation: float


# It takes loans as a `ConditionalSampler` does, and returns a standard normal score for each of them in each draw.
GroupScores = Callable[[slice | Array], Array]


@dataclass(frozen=True)
class SystematicDraws:
    """The random factors that all loans, and all parts of a model, share in each draw of a simulation.

    Attributes
    ----------
    shift : ndarray of shape (draws, 1)
        The shock that is added to every loan's latent mean.
    cycle : ndarray of shape (draws,)
        A standard normal score for how bad the period is. It makes the period effects of a model's parts move together.
    groups : GroupDependence or None
        Which loans' own noise is alike.
    """

    shift: Array
    cycle: Array
    groups: GroupDependence | None = None

    def __len__(self) -> int:
        return len(self.shift)

    def take(self, draws: Array) -> "SystematicDraws":
        """Return the draws that a mask or an array of positions selects."""
        return replace(self, shift=self.shift[draws], cycle=self.cycle[draws])

    def with_correlated_cycle(self, correlation: float, rng: np.random.Generator) -> "SystematicDraws":
        """Return the same shift, and a new standard normal cycle that has this correlation with the present one."""
        independent = np.sqrt(1 - correlation**2) * rng.standard_normal(len(self))
        return replace(self, cycle=correlation * self.cycle + independent)

    def group_scores(self, rng: np.random.Generator) -> GroupScores | None:
        """Draw a normal variable for each group, and return a function that gives the loans' correlated scores.

        It is None without groups.

        A batch may hold several copies of the loans, one after another, and each copy is in its loan's group.
        """
        groups = self.groups
        if groups is None:
            return None
        of_groups = np.sqrt(groups.correlation) * rng.standard_normal((len(self), groups.group.max() + 1))

        def scores(rows: slice | Array) -> Array:
            group = groups.group[rows] if isinstance(rows, slice) else groups.group[rows % len(groups.group)]
            shared = np.take_along_axis(of_groups, np.atleast_2d(group), axis=1)
            return np.asarray(shared + np.sqrt(1 - groups.correlation) * rng.standard_normal(shared.shape))

        return scores


# Simulation has two stages. A `Sampler` draws the systematic part, and returns a `ConditionalSampler` that draws LGDs
# given that part. The latter takes a slice of the loans, or an array of shape (draws, loans) with their positions in
# each draw. It returns an array of shape (draws, loans).
ConditionalSampler = Callable[[slice | Array], Array]
Sampler = Callable[[np.random.Generator, SystematicDraws], ConditionalSampler]


class Forecast(ABC):
    """The joint predictive distribution of a batch of loans."""

    @property
    def immaturity_sd(self) -> float:
        """The standard deviation of a latent error that all loans share, where much of the history was still open.

        The other methods leave it out. Callers add it as they add a shock, which keeps the mean forecast as it is.
        """
        return 0.0

    @abstractmethod
    def distribution(self) -> Distribution:
        """Return each loan's marginal distribution, in which the systematic part is integrated out."""

    def mean(self) -> Array:
        """Return each loan's expected LGD. A forecast may have a quicker way to it than through its `distribution`."""
        return self.distribution().mean()

    @abstractmethod
    def sampler(self, joint: bool) -> Sampler:
        """Return a sampler of the whole batch. Unless `joint`, each loan draws its systematic part independently."""

    @abstractmethod
    def shared_variance(self, weight: Array) -> float:
        """Return the variance, on the latent scale, of the systematic part's weighted mean over the loans."""

    @abstractmethod
    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        """Return each loan's expected LGD, given that its systematic part lies at its `probability` quantile.

        `shift` takes each loan's systematic standard deviation, and returns how far to move its latent mean. That lets
        the caller add a shock. For a systematic part that is not normal, `shift` gets the standard deviation of a
        normal variable with the same quantile.
        """


@dataclass(frozen=True)
class Contributions:
    """An additive explanation: a loan's `base` plus the sum of its `values` is its forecast.

    Attributes
    ----------
    values : ndarray of shape (loans, features + extras)
    base : ndarray of shape (loans,)
    extras : dict
        The columns of `values` that follow the features, such as the GP. Each name maps to an array of shape (loans,),
        which plots show in place of a feature's values.
    """

    values: Array
    base: Array
    extras: dict[str, Array] = field(default_factory=dict)


def weighted_sum(parts: Sequence[Contributions], weights: Array, n_features: int) -> Contributions:
    """Return the weighted sum of several models' contributions for the same loans.

    `weights` has the shape (parts, loans) or (parts, 1). Extra columns are matched by name, and a part that lacks one
    adds nothing to it.
    """
    extra_names = list(dict.fromkeys(name for part in parts for name in part.extras))
    values = np.zeros((len(parts[0].values), n_features + len(extra_names)))
    for part, weight in zip(parts, weights):
        extra_columns = [n_features + extra_names.index(name) for name in part.extras]
        values[:, [*range(n_features), *extra_columns]] += part.values * weight[:, None]
    base = sum(part.base * weight for part, weight in zip(parts, weights))
    extras = dict(zip(extra_names, values.T[n_features:]))
    return Contributions(values, np.asarray(base), extras)


@dataclass(frozen=True)
class Description:
    """What tables, reports and checks need to know of a fitted model, whatever its kind.

    Attributes
    ----------
    facts : dict
        A few lines of text for a reader, by heading.
    parameters : dict
        The estimates and settings that a backtest lists in its table of folds.
    engine : str or None
        The engine that fitted the model.
    converged : bool
        Whether the fit converged and no estimate diverged.
    has_distribution : bool
        False if the model forecasts only a mean.
    is_systematic : bool
        Whether its forecasts have a systematic part.
    extrapolates : bool
        Whether its forecasts respond to a feature beyond the training range, where trees are flat.
    units : tuple of str
        The units in which it can be explained. The first is the default.
    units_in_points : tuple of str
        Those of the units that are a scorecard's points.
    gp : Posterior or None
        The GP to draw as a map.
    estimates : DataFrame or None
        The estimates with their standard errors, which `estimates_caption` describes.
    periods : PeriodEffect or None
        The period effect, if its forecasts include the period's uncertainty.
    time_varying_features : tuple of int
        The positions of the features that moved between periods in training. With a period effect, they are its series.
    may_absorb_time_effects : bool
        Whether a GP or trees may have absorbed the effect of those features, for want of a period effect.
    is_weighted : bool
        Whether the training loans had weights.
    parts : DataFrame or None
        For a model that weights several others, a row for each of them.
    random_effects : DataFrame or None
        A row for each level of each feature with random effects.
    scorecard : DataFrame or None
        For a model that is a table of points, that table.
    """

    facts: dict[str, str]
    parameters: dict[str, Any] = field(default_factory=dict)
    engine: str | None = None
    converged: bool = True
    has_distribution: bool = True
    is_systematic: bool = False
    extrapolates: bool = False
    units: tuple[str, ...] = ("latent", "lgd")
    units_in_points: tuple[str, ...] = ()
    gp: Posterior | None = None
    estimates: pd.DataFrame | None = None
    estimates_caption: str = ""
    periods: PeriodEffect | None = None
    time_varying_features: tuple[int, ...] = ()
    may_absorb_time_effects: bool = False
    is_weighted: bool = False
    parts: pd.DataFrame | None = None
    random_effects: pd.DataFrame | None = None
    scorecard: pd.DataFrame | None = None

    def choose_units(self, requested: str | None) -> str:
        """Return the units to explain the model in: the requested ones, or its default. Refuse any that it lacks."""
        default = self.units[0]
        units = requested or default
        if units in self.units:
            return units
        check_choice("units", units, _DOCUMENTED_UNITS)
        requirement = _REQUIREMENT_BY_UNITS.get(units, f"another model; use {default!r}")
        raise InputError(f"units={units!r} needs {requirement}.")


@dataclass(frozen=True)
class Stored:
    """A model as plain data: `content` is written as JSON, and `arrays` beside it by name."""

    content: dict[str, Any]
    arrays: dict[str, Array]

    def with_parts(self, parts: dict[str, "Stored"]) -> "Stored":
        """Return a copy with other stored objects nested in it. A part's arrays get the keys "name/key"."""
        content = {name: part.content for name, part in parts.items()}
        arrays = {f"{name}/{key}": array for name, part in parts.items() for key, array in part.arrays.items()}
        return Stored(self.content | content, self.arrays | arrays)

    def part(self, name: str) -> "Stored":
        """Return the stored object that `with_parts` nested under this name."""
        prefix = f"{name}/"
        arrays = {key.removeprefix(prefix): array for key, array in self.arrays.items() if key.startswith(prefix)}
        return Stored(self.content[name], arrays)


_CLASS_BY_KIND: dict[str, type["FittedModel"]] = {}


class FittedModel(ABC):
    """A fitted model as plain data, which needs none of the fitting code.

    A subclass that sets `kind` is registered under it. If it also writes that under the key "kind" of its stored
    content, `restore_model` reads it back wherever a model of any kind is expected.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        """Register a subclass that sets `kind`, so that `restore_model` finds it by the kind that a file names."""
        if "kind" in vars(cls):
            _CLASS_BY_KIND[cls.kind] = cls

    @property
    @abstractmethod
    def encoder(self) -> InputEncoder:
        """The encoder that turns a user's new loans into a `Batch`, in the way that the training loans were read."""

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast:
        """Return the joint forecast of the batch's loans."""

    @abstractmethod
    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the loans' SHAP values. `units` must be one of `describe().units`."""

    def duration_probabilities(self, batch: Batch) -> Array:
        """Return the probability that each workout ends in each duration bin, with the shape (loans, bins).

        Only a model whose encoder has duration bins implements this.
        """
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> Description:
        """Return what tables, reports and checks need to know of the model."""

    @abstractmethod
    def store(self) -> Stored:
        """Return the model as plain data, which must hold no training row."""

    @classmethod
    @abstractmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the model from what `store` returned."""


def restore_model(stored: Stored, default: type[FittedModel]) -> FittedModel:
    """Rebuild a stored model with the class that its "kind" names, or with `default` if it names none."""
    model_class = _CLASS_BY_KIND[stored.content["kind"]] if "kind" in stored.content else default
    return model_class.restore(stored)
