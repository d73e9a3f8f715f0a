"""The length of a workout as a feature: the number of its duration bin is the last column of a model's matrix."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import DurationBins

LENGTH = "Workout length"  # The feature's name in explanations and tables.


def with_duration_bin(schema: Schema, duration_bins: DurationBins, as_category: bool) -> Schema:
    """Return the schema with the workout's duration bin as one more feature, which is a category or a number."""
    name = f"{LENGTH} (of the model)" if LENGTH in schema.names else LENGTH
    column = Column(name, "category", duration_bins.labels) if as_category else Column(name, "number")
    return replace(schema, columns=(*schema.columns, column))


def appended(matrix: Array, column: Array) -> Array:
    """Return a copy of the matrix, in Fortran order, with one more column at its end."""
    extended = np.empty((len(matrix), matrix.shape[1] + 1), order="F")
    extended[:, :-1] = matrix
    extended[:, -1] = column
    return extended
