"""Gather what looks wrong in a batch of new loans into one warning.

The checks of each feature are in `feature_checks`. Those of the coordinates are here, and rest on `training_domain`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import listing, warn
from zoctn_gpb.inputs.feature_checks import MAX_SAMPLE_ROWS, FeatureTally, Finding
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.training_domain import TrainingDomain

_MAX_FAR_SHARE = 0.25  # More rows than this share that are far from all training loans are worth a warning.
_ORIGIN_TOLERANCE = 1e-6  # Projecting (0, 0) and back does not give it exactly.


@dataclass
class _CoordinateTally:
    """Running counts of the coordinates in a batch that comes in pieces, and the checks that are made on them.

    Attributes
    ----------
    domain
        Where and when the training loans were.
    names
        The names of the batch's coordinates.
    n_far, n_at_origin
        The rows that are far from every training site, and those of them that are at (0, 0).
    first_far_row
        What a message calls the first of the far rows.
    n_far_in_time
        The rows whose time is far outside the training times.
    has_coarser_time
        Whether any piece gave whole years, where training had finer dates.
    samples
        Evenly spaced places from each piece, of shape (m, 2), on the user's scale.
    """

    domain: TrainingDomain
    names: list[object] = field(default_factory=list)
    n_far: int = 0
    n_at_origin: int = 0
    first_far_row: str = ""
    n_far_in_time: int = 0
    has_coarser_time: bool = False
    samples: list[Array] = field(default_factory=list)

    def add(self, coordinates: pd.DataFrame, points: Array) -> None:
        """Count one piece of the batch: its coordinates as the user gave them, and as the GP's points."""
        coordinates = self.domain.geometry.ordered(coordinates)
        places = self.domain.geometry.unprojected(points[:, -2:])
        is_far = self.domain.is_far(places)
        if is_far.any() and not self.n_far:
            self.first_far_row = f"{coordinates.index.name or 'row'} {coordinates.index[np.argmax(is_far)]}"
        is_at_origin = (np.abs(places) < _ORIGIN_TOLERANCE).all(axis=1)
        self.n_far += int(is_far.sum())
        self.n_at_origin += int(np.sum(is_far & is_at_origin))
        self.names = list(coordinates.columns)
        sample = coordinates.iloc[thinning(len(coordinates), MAX_SAMPLE_ROWS), -2:]
        self.samples.append(sample.to_numpy(float, copy=True))
        if points.shape[1] == 3:
            self.n_far_in_time += int(self.domain.is_far_in_time(points[:, 0]).sum())
            self.has_coarser_time |= self.domain.is_coarser(coordinates.iloc[:, 0])

    def findings(self, n_rows: int) -> Iterator[Finding]:
        """Yield what looks wrong in the places and the times of the `n_rows` rows so far."""
        if self.samples:
            yield from self._check_places(n_rows)
            yield from self._check_times(n_rows)

    def _check_places(self, n_rows: int) -> Iterator[Finding]:
        """Yield a finding if all places show one known mistake, such as a swap, or else if some are far away."""
        names = listing(self.names[-2:])
        mistake = self.domain.describe_mistake(np.vstack(self.samples))
        if mistake:
            yield Finding(f"The coordinates {names} of {n_rows:,} rows {mistake}, so the GP is wrong for them.")
        elif self.n_far:
            cause = f"{self.n_at_origin:,} are at (0, 0), as failed geocodes are. " if self.n_at_origin else ""
            yield Finding(
                f"{self.n_far:,} rows lie far from any training loan (the first is {self.first_far_row}), so the GP "
                f"adds little but variance there. {cause}Check the coordinates {names}, their units and their order.",
                serious=self.n_at_origin > 0 or self.n_far > _MAX_FAR_SHARE * n_rows,
            )

    def _check_times(self, n_rows: int) -> Iterator[Finding]:
        """Yield a finding if times are far from those of training, and one if they are coarser."""
        if self.n_far_in_time and self.domain.time_range:
            first, last = self.domain.time_range
            yield Finding(
                f"The time {self.names[0]!r} is far from that of training ({first:g} to {last:g}) in "
                f"{self.n_far_in_time:,} rows. Give it in the same form."
            )
        if self.has_coarser_time:
            yield Finding(
                f"The time {self.names[0]!r} is in whole years, and training had finer dates. All {n_rows:,} rows "
                "count as of 1 January; give their dates."
            )


class Inspection:
    """A comparison of new loans with the training loans. It takes a batch in pieces, and keeps only counts and samples.

    `training_domain` is None for a model without a GP, whose coordinates are not checked.
    """

    def __init__(self, schema: Schema, training_domain: TrainingDomain | None) -> None:
        self._n_rows = 0
        self._feature_tallies = [FeatureTally(column) for column in schema.columns]
        self._coordinate_tally = None if training_domain is None else _CoordinateTally(training_domain)

    def add(self, features: pd.DataFrame, matrix: Array, places: pd.DataFrame | None, points: Array | None) -> None:
        """Count one piece of the batch.

        `features` and `places` are the features and the coordinates as the user gave them. `matrix` and `points` are
        the same once encoded.
        """
        self._n_rows += len(matrix)
        for tally, (_, values), encoded in zip(self._feature_tallies, features.items(), matrix.T):
            tally.add(values, encoded)
        if self._coordinate_tally is not None and places is not None and points is not None and len(points):
            self._coordinate_tally.add(places, points)

    def findings(self) -> list[Finding]:
        """Return all that looks wrong in the pieces so far: first in each feature, and then in the coordinates."""
        findings = [finding for tally in self._feature_tallies for finding in tally.findings()]
        if self._coordinate_tally is not None:
            findings.extend(self._coordinate_tally.findings(self._n_rows))
        return findings

    def warn(self) -> None:
        """Issue one warning that holds all the serious findings, if there are any."""
        texts = [finding.text for finding in self.findings() if finding.serious]
        if texts:
            warn(" ".join(["Some forecasts may be wrong.", *texts]))
