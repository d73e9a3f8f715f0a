"""Checked inputs for one fit, and how a period effect and open workouts change them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.tobit import TobitLikelihood
from zoctn_gpb.engines import choice
from zoctn_gpb.engines.task import Data, Task
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.clock import Clock
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.intake import Batch
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import Spans
from zoctn_gpb.models.period_effect import Series

LENGTH = "Workout length"
_FEW_PERIODS = 4
_MATURE = 0.75  # of a year's loans that have closed
_MORE_CURES = 0.12  # in a span than in the slow ones, as a share of its loans
_ENOUGH_LEFT = 30  # of a span's loans


@dataclass(frozen=True)
class Workouts:
    """All the loans, open ones included, as they were before the length became a feature."""

    loans: "Prepared"
    months: Array
    spans: Spans


@dataclass(frozen=True)
class Prepared:
    """`kept` is a mask of the user's rows that are the task's. `matrix` has their features, with any series."""

    schema: Schema
    geometry: Geometry
    task: Task
    kept: Array
    matrix: Array
    is_weighted: bool = False
    signs: tuple[int, ...] = ()  # the features' monotone constraints, if there are any
    clock: Clock | None = None  # with a period effect
    series: Series | None = None
    national: tuple[int, ...] = ()  # without one: the features that move notably between periods
    workouts: Workouts | None = None  # with them, the task has the closed loans, and their span as its last feature

    def within_reach(self) -> bool:
        """Whether GPBoost would fit this in reasonable time."""
        data = self.task.data
        return choice.within_reach(len(data.y), 0 if data.points is None else len(find_cells(data.points)[0]))

    def take(self, rows: Array) -> "Prepared":
        """Some of the task's rows. `kept` still describes all of them."""
        return replace(self, task=self.task.take(rows), matrix=self.matrix[rows])

    def batch(self) -> Batch:
        return Batch(self.matrix, self.task.data.points, self.task.data.period)


def with_periods(prepared: Prepared, time: pd.Series | None, freq: str | None, named: Sequence[Any] | None) -> Prepared:
    if time is None:
        raise InputError("period_effect needs each loan's time: as the first of three coords, or as time=.")
    task, clock = prepared.task, Clock.learn(time, freq)
    period = clock.read(time)
    if (count := len(np.unique(period))) < _FEW_PERIODS:
        warn(f"With only {count} period(s), the uncertainty of the next is mostly our prior assumption.")
    series = Series.learn(prepared.schema, prepared.matrix, period, named, prepared.signs)
    data = replace(task.data, X=series.hidden_in(prepared.matrix), period=period, series=series.of(prepared.matrix))
    scaled = tuple(j for j in task.scale_columns if j not in series.features)
    task = replace(task, data=data, scale_columns=scaled, series_signs=series.signs)
    return replace(prepared, task=task, clock=clock, series=series)


def with_span(schema: Schema, spans: Spans, as_category: bool) -> Schema:
    """The features, and then the span of the workout's length."""
    name = f"{LENGTH} (of the model)" if LENGTH in schema.names else LENGTH
    column = Column(name, "category", spans.labels) if as_category else Column(name, "number")
    return replace(schema, columns=(*schema.columns, column))


def appended(matrix: Array, column: Array) -> Array:
    out = np.empty((len(matrix), matrix.shape[1] + 1), order="F")
    out[:, :-1], out[:, -1] = matrix, column
    return out


def _telling(data: Data, span: Array) -> Array:
    """The closed loans, but for the quick ones of immature years where quick workouts are often cures.

    When sales slow down, more of a year's quick workouts are cures. Until its slow ones end, that looks like a year of
    low losses, and a GP or a period effect would carry it forward. Those loans still tell how long workouts take.
    """
    closed = ~np.isnan(data.y)
    if data.time is None or (data.points is None and data.period is None):
        return closed
    year = np.unique(np.floor(data.time), return_inverse=True)[1]
    is_immature = (np.bincount(year, closed) < _MATURE * np.bincount(year))[year]
    cures = np.bincount(span[closed], data.y[closed] == 0) / np.bincount(span[closed])
    has_cures = cures > np.median(cures[len(cures) // 2 :]) + _MORE_CURES
    in_mature = np.bincount(span[closed], ~is_immature[closed])
    return closed & ~(is_immature & (has_cures & (in_mature >= _ENOUGH_LEFT))[span])


def with_workouts(prepared: Prepared, months: Array, as_category: bool) -> Prepared:
    """The closed loans, with their length as a feature. Given that, being closed says nothing more of their loss.

    The latest closed loans are all quick ones. So the rows that are held out are the latest within each span.
    """
    spans = Spans.learn(months, prepared.task.data.y)
    closed = _telling(prepared.task.data, spans.of(months))
    own, span = prepared.take(closed), spans.of(months[closed])
    task, kept = own.task, prepared.kept.copy()
    kept[prepared.kept] = closed
    data = replace(task.data, X=appended(task.data.X, span))
    if data.time is not None:
        order = np.random.default_rng(task.seed).permutation(len(span))  # which breaks ties
        rank = pd.Series(data.time[order], order).groupby(span[order]).rank(method="first", pct=True)
        data = replace(data, time=rank.sort_index().to_numpy())
    scaled = task.scale_columns
    if isinstance(task.likelihood, TobitLikelihood) and len(spans) > 1:  # cures and sales differ in spread too
        scaled = (*scaled, own.matrix.shape[1])
    return replace(
        own,
        schema=with_span(own.schema, spans, as_category),
        task=replace(task, data=data, scale_columns=scaled),
        kept=kept,
        matrix=appended(own.matrix, span),
        workouts=Workouts(prepared, months, spans),
    )
