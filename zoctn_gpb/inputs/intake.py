"""Reading new loans as a model's training loans were read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from zoctn_gpb import _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.inspection import Inspection
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.territory import Territory


@dataclass(frozen=True)
class Batch:
    """Loans as a model takes them. `points` is None without a GP."""

    matrix: Array
    points: Array | None = None

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, rows: Array) -> "Batch":
        return Batch(self.matrix[rows], None if self.points is None else self.points[rows])


@dataclass(frozen=True)
class Intake:
    """All that a model remembers of its inputs. `cells` are its GP's points in training."""

    schema: Schema
    geometry: Geometry
    cells: Array | None = None

    @cached_property
    def _territory(self) -> Territory | None:
        return None if self.cells is None else Territory(self.geometry, self.cells)

    def inspection(self) -> Inspection:
        return Inspection(self.schema, self._territory)

    def coordinates(self, X: Any, coords: Any) -> pd.DataFrame | None:
        """The user's coordinates as a table, from `coords` or from the features that hold them."""
        if not self.geometry.in_features:
            return coordinate_table(coords, X)
        if coords is not None:
            raise InputError("coord_columns is set, so the coordinates come from X. Do not pass coords as well.")
        features = self.schema.select(X) if _tables.is_named(X) else _tables.table(X)
        return features.iloc[:, list(self.geometry.in_features)]

    def read(self, X: Any, coords: Any = None, inspection: Inspection | None = None, owner: str = "the model") -> Batch:
        """The batch, with one warning if it looks wrong. Pieces of a file share an `inspection`, and do not warn."""
        features = self.schema.select(X, owner)
        places = self.coordinates(X, coords) if self.geometry.kind else None
        batch = Batch(self.schema.encode(features), self.geometry.points(places))
        own = inspection or self.inspection()
        own.add(features, batch.matrix, places, batch.points)
        if inspection is None:
            own.warn()
        return batch
