"""Turn new loans into arrays, in the same way as a model's training loans."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, collect_warnings, warn
from zoctn_gpb.inputs import spelling
from zoctn_gpb.inputs.clock import Clock, time_column
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.inspection import Inspection
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.training_domain import TrainingDomain
from zoctn_gpb.inputs.workouts import DurationBins, months


@dataclass(frozen=True)
class Batch:
    """Loans as the arrays that a fitted model forecasts from.

    Attributes
    ----------
    matrix
        The encoded features, of shape (n, features).
    points
        The inputs of the GP, of shape (n, 2) or (n, 3), or None without a GP.
    period
        The start of each loan's period, of shape (n,), or None without a period effect.
    open_for
        The months that each loan has been in default so far, of shape (n,), if the loans are still open.
    length
        The months that each workout took, of shape (n,), if the workouts have ended.
    n_copies
        If it is above 1, the rows are so many copies of the same loans, one copy after another. They differ only in the
        last feature, which is the copy's number and stands for a duration bin. A model may use that to save work.
    level_ids
        By the position of each feature with random effects, a number for each loan that tells new levels apart.
    is_unseen
        If the model asks for it, a mask of the NaNs in `matrix` that are labels which training did not see.
    """

    matrix: Array
    points: Array | None = None
    period: Array | None = None
    open_for: Array | None = None
    length: Array | None = None
    n_copies: int = 1
    level_ids: dict[int, Array] | None = None
    is_unseen: Array | None = None

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, rows: Array | slice) -> "Batch":
        """Return the loans that `rows` selects, by positions, a mask or a slice."""
        optional = (self.points, self.period, self.open_for, self.length, self.is_unseen)
        points, period, open_for, length, is_unseen = (None if array is None else array[rows] for array in optional)
        level_ids = self.level_ids and {feature: ids[rows] for feature, ids in self.level_ids.items()}
        return Batch(self.matrix[rows], points, period, open_for, length, level_ids=level_ids, is_unseen=is_unseen)


def _numbered_labels(column: pd.Series) -> Array:
    """Return a number for each row that is the same where the label is. Each blank gets one of its own."""
    position, distinct = pd.factorize(column)
    return np.where(position < 0, len(distinct) + np.arange(len(column)), position)


def with_time(places: pd.DataFrame | None, when: pd.Series | None) -> pd.DataFrame | None:
    """Put the times `when` before the coordinates (x, y). `places` is returned as it is if it has a time already."""
    if places is None or when is None or places.shape[1] == 3:
        return places
    return pd.concat([when.set_axis(places.index), places], axis=1)


@dataclass(frozen=True)
class InputEncoder:
    """All that a fitted model remembers of its inputs, and so needs in order to read new loans.

    Attributes
    ----------
    schema
        The features.
    geometry
        How coordinates become the points of the GP.
    cells
        The GP's points in training, of shape (m, 2) or (m, 3), or None without a GP.
    clock
        How time becomes periods, or None without a period effect.
    duration_bins
        The bins of the workouts' lengths, or None if the model was not fitted on those.
    random_features
        The positions of the features with random effects.
    marks_unseen
        Whether the model tells a label that it has not seen from a blank.
    """

    schema: Schema
    geometry: Geometry
    cells: Array | None = None
    clock: Clock | None = None
    duration_bins: DurationBins | None = None
    random_features: tuple[int, ...] = ()
    marks_unseen: bool = False

    @cached_property
    def _training_domain(self) -> TrainingDomain | None:
        return None if self.cells is None else TrainingDomain(self.geometry, self.cells)

    def inspection(self) -> Inspection:
        """Return an empty inspection, which compares the loans that are added to it with the training loans."""
        return Inspection(self.schema, self._training_domain)

    def coordinates(self, X: Any, coords: Any) -> pd.DataFrame | None:
        """Return the user's coordinates as a table, from `coords` or from the features that hold them, or None."""
        if not self.geometry.in_features:
            return coordinate_table(coords, X)
        if coords is not None:
            raise InputError("coord_columns is set, so the coordinates come from X. Do not pass coords as well.")
        with collect_warnings():  # An X without names gets its warning once, when the features are read.
            return self.schema.select(X).iloc[:, list(self.geometry.in_features)]

    def time(self, X: Any, time: Any) -> pd.Series | None:
        """Return each loan's time: from `time` if that is given, and else from any time column of X."""
        return self.schema.time_in(X) if time is None else time_column(time, X)

    def last_time(self) -> Any:
        """Return the last time in training, as `predict` takes it, or None if no GP or period effect needs a time."""
        if self.clock is not None:
            return self.clock.label(self.clock.last)
        if self.geometry.kind == "spatiotemporal" and self.cells is not None:
            return self.cells[:, 0].max()
        return None

    def at_last_period(self, batch: Batch, time_varying: tuple[int, ...]) -> Batch:
        """Return a copy of the loans that is moved to the last training period, with typical `time_varying` features.

        A typical value is the commonest category in training, or the mean of the training quantiles.
        """
        matrix = batch.matrix.copy()
        for feature in time_varying:
            column = self.schema.columns[feature]
            matrix[:, feature] = np.argmax(column.counts) if column.is_categorical else np.mean(column.quantiles)
        is_unseen = None if batch.is_unseen is None else batch.is_unseen & np.isnan(matrix)
        points = batch.points
        if points is not None and self.cells is not None and points.shape[1] == 3:  # These are (time, x, y).
            points = np.column_stack([np.full(len(points), self.cells[:, 0].max()), points[:, 1:]])
        period = batch.period if self.clock is None else np.full(len(matrix), self.clock.last)
        return Batch(matrix, points, period, level_ids=batch.level_ids, is_unseen=is_unseen)

    def _read_periods(self, X: Any, coords: Any, times: pd.Series | None) -> Array | None:
        """Return the start of each loan's period, from `times` or else the coordinates, or None without a clock."""
        if self.clock is None:
            return None
        if times is None:
            times = self.geometry.time_in(self.coordinates(X, coords))
        if times is None:
            next_period = self.clock.label(self.clock.last + self.clock.step)
            raise InputError(
                "The model has a period effect, so it needs each loan's time: as the first of three coords, or as "
                f"time=. One value serves for all loans, such as time={next_period!r}."
            )
        return self.clock.read(times)

    def _read_months_open(self, X: Any, open_for: Any) -> Array | None:
        """Return `open_for` as months for each loan, and warn of loans that have outlasted every closed workout."""
        if open_for is None:
            return None
        if self.duration_bins is None:
            raise InputError("open_for needs a model of the workouts' length. Fit it with workout=, or --resolved.")
        months_open = months(open_for, X, "open_for")
        longest_workout = self.duration_bins.longest
        n_beyond = int((months_open > longest_workout).sum())
        if n_beyond:
            warn(
                f"{n_beyond:,} loans have been open for longer than any workout that training saw end "
                f"({longest_workout:.3g} months). They are forecast like the slowest of those, which may be too low."
            )
        return months_open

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
        """Encode new loans as a batch, and issue one warning if they look wrong beside the training loans.

        Parameters
        ----------
        X, coords, time, open_for
            The loans, in any form that an estimator's `predict` takes.
        inspection
            An inspection that the pieces of one file share. If it is given, the loans are added to it, and the warning
            is left to the caller.
        owner
            What an error calls the model.
        """
        features = self.schema.select(X, owner)
        times = self.time(X, time)
        coordinates = self.coordinates(X, coords) if self.geometry.kind else None
        if self.geometry.kind == "spatiotemporal":
            coordinates = with_time(coordinates, times)
        period = self._read_periods(X, coords, times)
        months_open = self._read_months_open(X, open_for)
        matrix = self.schema.encode(features)
        points = self.geometry.points(coordinates)

        is_whole_batch = inspection is None
        inspection = inspection or self.inspection()
        inspection.add(features, matrix, coordinates, points)
        if is_whole_batch:
            inspection.warn()
        level_ids = {j: _numbered_labels(features.iloc[:, j]) for j in self.random_features}
        is_unseen = self._unseen_labels(features, matrix) if self.marks_unseen else None
        return Batch(matrix, points, period, open_for=months_open, level_ids=level_ids or None, is_unseen=is_unseen)

    def _unseen_labels(self, features: pd.DataFrame, matrix: Array) -> Array:
        """Return a mask of the entries that are NaN in the `matrix`, and are neither blank nor a word such as n/a."""
        is_unseen = np.zeros(matrix.shape, bool)
        for j in self.schema.categorical:
            is_uncoded = np.isnan(matrix[:, j])
            position, distinct = pd.factorize(features.iloc[is_uncoded, j])
            is_label = [spelling.key(_columns.label(value)) not in spelling.BLANKS for value in distinct]
            is_unseen[is_uncoded, j] = np.array([*is_label, False])[position]  # A missing value has position -1.
        return is_unseen
