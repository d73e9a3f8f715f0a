"""The length of a workout, as the last feature of a model's matrix."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import DurationBins

LENGTH = "Workout length"


def with_duration_bin(schema: Schema, spans: DurationBins, as_category: bool) -> Schema:
    """The features, and then the span of the workout's length."""
    name = f"{LENGTH} (of the model)" if LENGTH in schema.names else LENGTH
    column = Column(name, "category", spans.labels) if as_category else Column(name, "number")
    return replace(schema, columns=(*schema.columns, column))


def appended(matrix: Array, column: Array) -> Array:
    out = np.empty((len(matrix), matrix.shape[1] + 1), order="F")
    out[:, :-1], out[:, -1] = matrix, column
    return out
