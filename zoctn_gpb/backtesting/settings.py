"""The many arguments of `backtest`, grouped by subject into small records that check them."""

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

FOLD = "cross_validation_fold"  # A backtest without time adds this column to the table, and keeps it in its folder.
_REQUIRED_ROLES = ("target",)
_OPTIONAL_ROLES = ("time", "exposure", "resolved", "sample_weight", "groups")
_MAX_FOLDS = 100
_MAX_SIMS = 10_000_000
_MAX_SEED = 2**31 - 1


@dataclass(frozen=True)
class Roles:
    """The names of a table's columns, by what they are for. The fields are `backtest`'s arguments, and stored keys.

    `features` and `coords` are whatever the user gave, until `checked_against` has made each a list of names.
    """

    target: str
    time: str | None
    features: Any
    coords: Any
    exposure: str | None = None
    resolved: str | None = None
    sample_weight: str | None = None
    groups: str | None = None

    def checked_against(self, frame: pd.DataFrame, incumbent: str | None, *, needs_features: bool) -> "Roles":
        """Return the roles with every name checked to be a column, and with the default features if none were named.

        The column names of `frame` must be text. A feature or coordinate that is unknown at default is refused.
        The column `incumbent` is no default feature.
        """
        roles = replace(self, **self._single_columns(frame))
        coords = _coordinate_names(roles)
        features = _feature_names(roles, frame, incumbent)
        if needs_features and not features:
            raise InputError("There are no features. Name at least one.")
        for role, names in (("feature", features), ("coordinate", coords)):
            for name in names:
                _columns.require(frame, name, role)
                if name in (roles.target, roles.resolved):
                    raise InputError(f"{name!r} is not known when the forecast is made, so it cannot be a {role}.")
        return replace(roles, features=features, coords=coords)

    def _single_columns(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the checked name, as text, for each role that takes one column and is required or was given."""
        names = {}
        for role in (*_REQUIRED_ROLES, *_OPTIONAL_ROLES):
            name = getattr(self, role)
            if not pd.api.types.is_hashable(name):
                raise InputError(f"{role} must be the name of a column of the data, not its values.")
            if name is not None or role in _REQUIRED_ROLES:
                names[role] = str(_columns.require(frame, str(name), role).name)
        return names

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that have a role, each once."""
        time = FOLD if self.time is None else self.time
        names = (
            self.target,
            time,
            *self.features,
            *self.coords,
            self.exposure,
            self.resolved,
            self.sample_weight,
            self.groups,
        )
        return list(dict.fromkeys(name for name in names if name is not None))

    def loans(self, frame: pd.DataFrame) -> Loans:
        """Return the columns of `frame` by their roles. The roles must have been checked."""

        def optional_column(name: str | None) -> pd.Series | None:
            return None if name is None else frame[name]

        return Loans(
            X=frame[self.features],
            y=frame[self.target],
            coords=frame[self.coords] if self.coords else None,
            weight=optional_column(self.sample_weight),
            time=frame[FOLD if self.time is None else self.time],
            exposure=optional_column(self.exposure),
            resolved=optional_column(self.resolved),
            groups=optional_column(self.groups),
        )


def _coordinate_names(roles: Roles) -> list[str]:
    """Return the names of (x, y), or no names. The time column is dropped if it leads, as in (time, x, y)."""
    names = [] if roles.coords is None else [str(name) for name in option_checks.names(roles.coords)]
    if names[:1] == [roles.time]:
        names = names[1:]
    if len(names) not in (0, 2) or roles.time in names:
        raise InputError(f"coords must name two columns, (x, y), not {listing(names)}. Time comes from `time`.")
    return names


def _feature_names(roles: Roles, frame: pd.DataFrame, incumbent: str | None) -> list[str]:
    """Return the features' names, each once. By default they are the other usable columns of `frame`."""
    features = roles.features
    if features is None:
        features = usable_features(
            frame, [roles.target, roles.time, roles.resolved, roles.sample_weight, roles.groups, incumbent, FOLD]
        )
    return list(dict.fromkeys(str(name) for name in option_checks.names(features)))


@dataclass(frozen=True)
class Window:
    """The rule for which loans a fold trains on."""

    freq: str | None = None  # "year", "quarter" or "month". None if time is a number, or has not been read yet.
    length: int | None = None  # The number of periods in a rolling window, or None for an expanding one.
    gap: int = 0  # The number of periods that are left out between the window and the test period.
    open_workouts: str = "model"  # Whether to "model" or "drop" the loans that are open when the test period begins.
    folds: int | None = None  # The number of folds of a cross-validation. The fields above then play no part.

    def __post_init__(self) -> None:
        check_integer("window", self.length, 1, optional=True)
        check_integer("folds", self.folds, 2, _MAX_FOLDS, optional=True)
        check_integer("gap", self.gap, 0)
        check_choice("open_workouts", self.open_workouts, ("model", "drop"))


@dataclass(frozen=True)
class SimulationSettings:
    """The settings of all that is random in a backtest."""

    seed: int  # For the fits, the PIT and the portfolios.
    n_sims: int  # The number of draws of each portfolio's loss.
    method: str  # How a portfolio is drawn: `backtest`'s argument `portfolio`.

    def __post_init__(self) -> None:
        check_choice("portfolio", self.method, ("shock", "joint", "independent"))
        check_integer("n_sims", self.n_sims, 2, _MAX_SIMS)
        check_integer("random_state", self.seed, 0, _MAX_SEED)


@dataclass(frozen=True)
class WorkerSettings:
    """Where the folds are computed, as in `backtest`'s arguments of these names. No result depends on it."""

    n_jobs: int | None
    scheduler: Any
    verbose: bool

    def __post_init__(self) -> None:
        if self.n_jobs is not None:
            count_jobs(self.n_jobs)  # It refuses an invalid number.


@dataclass(frozen=True)
class OutputSettings:
    """What a backtest writes."""

    folder: Path | None  # Without one, nothing is written.
    segments: list[str]  # The columns to score by.
    report: bool  # Whether to write the HTML report.
    excel: bool  # Whether to write it as a workbook.
    description: str  # A line about the data, for the top of the report.
