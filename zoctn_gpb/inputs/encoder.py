"""Reading new loans as a model's training loans were read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, collect_warnings, warn
from zoctn_gpb.inputs.clock import Clock, time_column
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.inspection import Inspection
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.training_domain import TrainingDomain
from zoctn_gpb.inputs.workouts import DurationBins, months


@dataclass(frozen=True)
class Batch:
    """Loans as a model takes them. `points` is None without a GP, and `period` without a period effect."""

    matrix: Array
    points: Array | None = None
    period: Array | None = None
    open_for: Array | None = None  # months, of loans that are still open
    length: Array | None = None  # months, of workouts that have ended

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, rows: Array | slice) -> "Batch":
        return Batch(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]


def with_time(places: pd.DataFrame | None, when: pd.Series | None) -> pd.DataFrame | None:
    """Coordinates (x, y) with a time that was given apart put before them."""
    if places is None or when is None or places.shape[1] == 3:
        return places
    return pd.concat([when.set_axis(places.index), places], axis=1)


@dataclass(frozen=True)
class InputEncoder:
    """All that a model remembers of its inputs. `cells` are its GP's points in training."""

    schema: Schema
    geometry: Geometry
    cells: Array | None = None
    clock: Clock | None = None
    duration_bins: DurationBins | None = None  # of the workouts' lengths, if it was fitted on them

    @cached_property
    def _training_domain(self) -> TrainingDomain | None:
        return None if self.cells is None else TrainingDomain(self.geometry, self.cells)

    def inspection(self) -> Inspection:
        return Inspection(self.schema, self._training_domain)

    def coordinates(self, X: Any, coords: Any) -> pd.DataFrame | None:
        """The user's coordinates as a table, from `coords` or from the features that hold them."""
        if not self.geometry.in_features:
            return coordinate_table(coords, X)
        if coords is not None:
            raise InputError("coord_columns is set, so the coordinates come from X. Do not pass coords as well.")
        with collect_warnings():  # Reading the features warns of an X without names.
            return self.schema.select(X).iloc[:, list(self.geometry.in_features)]

    def time(self, X: Any, time: Any) -> pd.Series | None:
        """Return each loan's time: from `time` if that is given, and else from any time column of X."""
        return self.schema.time_in(X) if time is None else time_column(time, X)

    def _periods(self, X: Any, coords: Any, when: pd.Series | None) -> Array | None:
        if self.clock is None:
            return None
        if when is None and (when := self.geometry.time_in(self.coordinates(X, coords))) is None:
            raise InputError(
                "The model has a period effect, so it needs each loan's time: as the first of three coords, or as "
                "time=. One value serves for all loans, such as "
                f"time={self.clock.label(self.clock.last + self.clock.step)!r}."
            )
        return self.clock.read(when)

    def _ages(self, X: Any, open_for: Any) -> Array | None:
        if open_for is None:
            return None
        if self.duration_bins is None:
            raise InputError("open_for needs a model of the workouts' length. Fit it with workout=, or --resolved.")
        age = months(open_for, X, "open_for")
        if beyond := int((age > self.duration_bins.longest).sum()):
            warn(
                f"{beyond:,} loans have been open for longer than any workout that training saw end "
                f"({self.duration_bins.longest:.3g} months). They are forecast like the slowest of those, which may be too low."
            )
        return age

    def read(
        self,
        X: Any,
        coords: Any = None,
        inspection: Inspection | None = None,
        owner: str = "the model",
        *,
        time: Any = None,
        open_for: Any = None,
    ) -> Batch:
        """The batch, with one warning if it looks wrong. Pieces of a file share an `inspection`, and do not warn."""
        features = self.schema.select(X, owner)
        when = self.time(X, time)
        places = self.coordinates(X, coords) if self.geometry.kind else None
        if self.geometry.kind == "spatiotemporal":
            places = with_time(places, when)
        period, age = self._periods(X, coords, when), self._ages(X, open_for)
        batch = Batch(self.schema.encode(features), self.geometry.points(places), period, age)
        own = inspection or self.inspection()
        own.add(features, batch.matrix, places, batch.points)
        if inspection is None:
            own.warn()
        return batch
