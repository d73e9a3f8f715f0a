"""Fitting the length of workouts: the chance of ending in each span, for a loan that has got that far.

An open loan counts for the spans that it has outlasted, and for its share of the one that it is in.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.engines import ensemble
from zoctn_gpb.engines.task import Data, Task
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.models import tree_options
from zoctn_gpb.models.assembly import assemble
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.latent import LatentModel
from zoctn_gpb.models.preparation import Prepared, Workouts, appended, with_span
from zoctn_gpb.models.records import BoostRecord
from zoctn_gpb.models.workout import WorkoutModel

_MOST_LOANS = 40_000  # which tell the lengths well enough. The latest period keeps a quarter of that, or all its own
_LEARNING_RATE, _MOST_ROUNDS, _PATIENCE, _HELD_OUT = 0.25, 150, 8, 0.15


def _sample(data: Data, seed: int) -> Array:
    n = len(data.y)
    chance = np.full(n, _MOST_LOANS / n)
    if data.period is not None:
        latest = data.period == data.period.max()
        chance[latest] = np.maximum(chance[latest], _MOST_LOANS / 4 / latest.sum())
    return np.flatnonzero(np.random.default_rng(seed).random(n) < chance)


def _at_risk(workouts: Workouts, seed: int) -> tuple[Data, Array]:
    """A row for each loan and each span that it reached, with a `y` of 1 where it ended there; and each row's loan."""
    loans, spans = workouts.loans, workouts.spans
    some = _sample(loans.task.data, seed)
    months, closed = workouts.months[some], ~np.isnan(loans.task.data.y[some])
    each, last = np.arange(len(spans) - 1)[:, None], spans.of(months)
    exposure = np.where(closed, each <= last, spans.outlasted(months))
    span, loan = np.nonzero(exposure)
    data = loans.task.data.take(some[loan])
    X, weight = appended(data.X, span), data.weight * exposure[span, loan]
    X[:, np.flatnonzero(loans.signs)] = 0.0  # through the length, a constrained feature could turn E[Y] the other way
    ended = 1.0 * (closed[loan] & (span == last[loan]))
    series = data.series
    if series is not None:
        series = series * (np.array(loans.task.series_signs) == 0)
    return Data(X, ended, weight / weight.mean(), None, None, data.period, series), loan


def _hazard(workouts: Workouts) -> LatentModel | None:
    loans, seed = workouts.loans, workouts.loans.task.seed
    if len(workouts.spans) == 1:
        return None
    data, loan = _at_risk(workouts, seed)
    task = Task(data, ProbitLikelihood(), seed=seed, categorical=loans.task.categorical, amounts=loans.task.amounts)
    task = replace(task, series_signs=loans.task.series_signs)
    options = tree_options.plain(task, _LEARNING_RATE)
    held = (np.random.default_rng(seed).permutation(loan.max() + 1) < _HELD_OUT * loan.max())[loan]
    rounds = ensemble.count_rounds(task, options, held, _MOST_ROUNDS, _PATIENCE)
    fit = ensemble.fit_of_size(task, options, "custom", ensemble.Size(rounds), False)
    prepared = replace(loans, schema=with_span(loans.schema, workouts.spans, False), geometry=Geometry(), task=task)
    return assemble(prepared, "probit", fit, BoostRecord(len(data.y), 1.0, []))


def over_lengths(prepared: Prepared, loss: FittedModel) -> FittedModel:
    """The model of the final loss, from that of the loss given the length. Without workouts, the two are the same."""
    if (workouts := prepared.workouts) is None:
        return loss
    n_open = int(np.isnan(workouts.loans.task.data.y).sum())
    return WorkoutModel(loss, _hazard(workouts), workouts.spans, n_open)
