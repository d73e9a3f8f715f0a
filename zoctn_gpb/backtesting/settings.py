"""A backtest's many arguments, as the few things that they are about."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import count_jobs
from zoctn_gpb.errors import InputError, check_choice, check_integer, listing
from zoctn_gpb.inputs.default_features import usable_features
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks


@dataclass(frozen=True)
class Roles:
    """The table's columns, by what they are for."""

    target: str
    time: str
    features: Any  # a list of names, once `found_in` has settled them
    coords: Any
    exposure: str | None = None
    resolved: str | None = None
    sample_weight: str | None = None

    def found_in(self, frame: pd.DataFrame) -> "Roles":
        """A user's names, checked, and with the default features. `frame`'s column names are text."""
        named: dict[str, Any] = {}
        for role in ("target", "time", "exposure", "resolved", "sample_weight"):
            name = getattr(self, role)
            if not pd.api.types.is_hashable(name):
                raise InputError(f"{role} must be the name of a column of the data, not its values.")
            if name is not None or role in ("target", "time"):
                named[role] = str(_columns.require(frame, str(name), role).name)
        own = replace(self, **named)
        places = [] if own.coords is None else [str(name) for name in option_checks.names(own.coords)]
        places = places[1:] if places[:1] == [own.time] else places
        if len(places) not in (0, 2) or own.time in places:
            raise InputError(f"coords must name two columns, (x, y), not {listing(places)}. Time comes from `time`.")
        features = own.features
        if features is None:
            features = usable_features(frame, [own.target, own.time, own.resolved, own.sample_weight])
        features = list(dict.fromkeys(str(name) for name in option_checks.names(features)))
        if not features:
            raise InputError("There are no features. Name at least one.")
        for role, names in (("feature", features), ("coordinate", places)):
            for name in names:
                _columns.require(frame, name, role)
                if name in (own.target, own.resolved):
                    raise InputError(f"{name!r} is not known when the forecast is made, so it cannot be a {role}.")
        return replace(own, features=features, coords=places)

    @property
    def columns(self) -> list[str]:
        named = (self.target, self.time, *self.features, *self.coords, self.exposure, self.resolved, self.sample_weight)
        return list(dict.fromkeys(name for name in named if name is not None))

    def loans(self, frame: pd.DataFrame) -> Loans:
        weight, exposure, resolved = (
            None if name is None else frame[name] for name in (self.sample_weight, self.exposure, self.resolved)
        )
        places = frame[self.coords] if self.coords else None
        return Loans(frame[self.features], frame[self.target], places, weight, frame[self.time], exposure, resolved)


@dataclass(frozen=True)
class Window:
    """The periods, and which of them a fold trains on: the last `length`, or all, that end `gap` before it."""

    freq: str | None = None
    length: int | None = None
    gap: int = 0
    open_workouts: str = "model"  # or "drop": what becomes of the loans that are open at the cutoff

    def __post_init__(self) -> None:
        check_integer("window", self.length, 1, optional=True)
        check_integer("gap", self.gap, 0)
        check_choice("open_workouts", self.open_workouts, ("model", "drop"))


@dataclass(frozen=True)
class Draws:
    """All that is random."""

    seed: int
    n_sims: int
    method: str  # of the portfolio's

    def __post_init__(self) -> None:
        check_choice("portfolio", self.method, ("shock", "joint", "independent"))
        check_integer("n_sims", self.n_sims, 2, 10_000_000)
        check_integer("random_state", self.seed, 0, 2**31 - 1)


@dataclass(frozen=True)
class Workforce:
    """Where the folds are computed. No result depends on it."""

    n_jobs: int | None
    scheduler: Any
    verbose: bool

    def __post_init__(self) -> None:
        count_jobs(1 if self.n_jobs is None else self.n_jobs)


@dataclass(frozen=True)
class Output:
    """What is written. Without a `folder`, nothing is."""

    folder: Path | None
    segments: list[str]
    report: bool
    description: str
