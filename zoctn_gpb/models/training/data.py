"""Checked inputs for one fit, and how a period effect and open workouts change them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.tobit import TobitLikelihood
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.task import Task
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.clock import Clock
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.models.length_feature import appended, with_duration_bin
from zoctn_gpb.models.period_effect import Series
from zoctn_gpb.models.training.loss_sample import LossSample

_FEW_PERIODS = 4


@dataclass(frozen=True)
class Workouts:
    """All the loans, open ones included, as they were before the length became a feature."""

    loans: "TrainingData"
    sample: LossSample

    @property
    def months(self) -> Array:
        return self.sample.months

    @property
    def duration_bins(self) -> DurationBins:
        return self.sample.duration_bins


@dataclass(frozen=True)
class TrainingData:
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
    time_varying_features: tuple[int, ...] = ()  # without one: the features that move notably between periods
    workouts: Workouts | None = None  # with them, the task has the closed loans, and their span as its last feature

    def within_reach(self) -> bool:
        """Whether GPBoost would fit this in reasonable time."""
        data = self.task.data
        return engine_choice.within_reach(len(data.y), 0 if data.points is None else len(find_cells(data.points)[0]))

    def take(self, rows: Array) -> "TrainingData":
        """Some of the task's rows. `kept` still describes all of them."""
        return replace(self, task=self.task.take(rows), matrix=self.matrix[rows])

    def batch(self) -> Batch:
        return Batch(self.matrix, self.task.data.points, self.task.data.period)


def with_periods(
    prepared: TrainingData, time: pd.Series | None, freq: str | None, named: Sequence[Any] | None
) -> TrainingData:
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


def _rank_within_spans(time: Array, span: Array, seed: int) -> Array:
    """Replace each loan's time by its percentile rank among the loans of its span. Ties are broken at random."""
    order = np.random.default_rng(seed).permutation(len(span))
    rank = pd.Series(time[order], order).groupby(span[order]).rank(method="first", pct=True)
    return rank.sort_index().to_numpy()


def with_workouts(prepared: TrainingData, sample: LossSample, as_category: bool) -> TrainingData:
    """Keep the loans of the loss sample, and give them the span of their workout's length as a last feature.

    Given that length, being closed says nothing more of a loan's loss. The latest closed loans are all quick ones, so
    time becomes a rank within each span: the rows that are held out are then the latest of every span.
    """
    closed = prepared.take(sample.trains_loss)
    span = sample.duration_bins.of(sample.months[sample.trains_loss])
    kept = prepared.kept.copy()
    kept[prepared.kept] = sample.trains_loss

    task = closed.task
    data = replace(task.data, X=appended(task.data.X, span))
    if data.time is not None:
        data = replace(data, time=_rank_within_spans(data.time, span, task.seed))
    scale_columns = task.scale_columns
    if (
        isinstance(task.likelihood, TobitLikelihood) and len(sample.duration_bins) > 1
    ):  # cures and sales differ in spread too
        scale_columns = (*scale_columns, closed.matrix.shape[1])
    return replace(
        closed,
        schema=with_duration_bin(closed.schema, sample.duration_bins, as_category),
        task=replace(task, data=data, scale_columns=scale_columns),
        kept=kept,
        matrix=appended(closed.matrix, span),
        workouts=Workouts(prepared, sample),
    )
