"""Fitting the length of workouts: the chance of ending in each span, for a loan that has got that far.

An open loan counts for the spans that it has outlasted, and for its share of the one that it is in.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.length_feature import appended, with_duration_bin
from zoctn_gpb.models.training import tree_defaults
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import TrainingData, Workouts
from zoctn_gpb.models.workouts import immaturity
from zoctn_gpb.models.workouts.model import WorkoutModel

_LEARNING_RATE, _MOST_ROUNDS, _PATIENCE, _HELD_OUT = 0.25, 150, 8, 0.15
# Courts speed up and slow down, and not alike for all spans. So each span learns from the latest loans to reach it: a
# quarter of them, within these bounds. The chance of being used halves with every half year further back.
_LATEST_SHARE, _FEWEST, _MOST = 0.25, 400, 6000
_HALF_LIFE = 0.5
_STEPS = 3  # towards a span's shift. The first is exact where its loans are alike
_MAX_LOANS_FOR_A_SLOPE = 30  # Open loans differ little in how their mean LGD follows the latent mean.


def _latest(reached: Array, time: Array | None, rng: np.random.Generator) -> Array:
    """A sample of the loans that `reached` a span. An exponential race draws by weight, without replacement."""
    loans = np.flatnonzero(reached)
    keys, count = np.log2(rng.exponential(size=len(loans))), _MOST
    if time is not None:
        keys, count = keys - time[loans] / _HALF_LIFE, int(np.clip(_LATEST_SHARE * len(loans), _FEWEST, _MOST))
    return np.sort(loans[np.argsort(keys)[:count]])


def _at_risk(workouts: Workouts, seed: int) -> tuple[TaskData, Array]:
    """A row for each span and loan that reached it, with a `y` of 1 where it ended there; and each row's loan."""
    loans, spans, rng = workouts.loans, workouts.duration_bins, np.random.default_rng(seed)
    every, closed = loans.task.data, ~np.isnan(loans.task.data.y)
    each, last = np.arange(len(spans) - 1)[:, None], spans.of(workouts.months)
    exposure = np.where(closed, each <= last, spans.outlasted(workouts.months))
    chosen = [_latest(own > 0, every.time, rng) for own in exposure]
    span, loan = np.repeat(each, [len(own) for own in chosen]), np.concatenate(chosen)
    data = every.take(loan)
    X, weight = appended(data.X, span), data.weight * exposure[span, loan]
    X[:, np.flatnonzero(loans.signs)] = 0.0  # through the length, a constrained feature could turn E[Y] the other way
    ended = 1.0 * (closed[loan] & (span == last[loan]))
    series = data.series
    if series is not None:
        series = series * (np.array(loans.task.series_signs) == 0)
    return TaskData(X, ended, weight / weight.mean(), None, None, data.period, series), loan


def _by_span(data: TaskData, mu: Array, count: int) -> Array:
    """For each span, the shift of `mu` at which as many workouts are expected to end in it as did."""
    span, shift = data.X[:, -1].astype(int), np.zeros(count)
    at_risk = np.bincount(span, data.weight, count)

    def probit(ended: Array) -> Array:
        return ndtri((np.bincount(span, data.weight * ended, count) + 0.5) / (at_risk + 1))

    for _ in range(_STEPS):
        shift += probit(data.y) - probit(ndtr(mu + shift[span]))
    return shift


def _hazard(workouts: Workouts) -> LatentModel | None:
    loans, seed = workouts.loans, workouts.loans.task.seed
    if len(workouts.duration_bins) == 1:
        return None
    data, loan = _at_risk(workouts, seed)
    # Trees that stop early would leave the spans too much alike, so each starts from its own chance of ending.
    baseline = _by_span(data, np.zeros(len(loan)), len(workouts.duration_bins) - 1)
    data = replace(data, baseline=baseline[data.X[:, -1].astype(int)])
    task = Task(data, ProbitLikelihood(), seed=seed, categorical=loans.task.categorical, amounts=loans.task.amounts)
    # Each span has loans of its own years, so a period effect that came first would take up the spans' differences.
    task = replace(task, series_signs=loans.task.series_signs, periods_last=True)
    options = tree_defaults.plain(task, _LEARNING_RATE)
    held = (np.random.default_rng(seed).permutation(loan.max() + 1) < _HELD_OUT * loan.max())[loan]
    fit = ensemble.fit_without(task, options, held, _MOST_ROUNDS, _PATIENCE)
    prepared = replace(
        loans, schema=with_duration_bin(loans.schema, workouts.duration_bins, False), geometry=Geometry(), task=task
    )
    assert fit.in_sample is not None
    offsets = baseline + _by_span(data.take(~held), fit.in_sample.mu, len(baseline))  # now net of the periods' pace
    return replace(assemble(prepared, "probit", fit, BoostRecord(len(data.y), 1.0, [])), duration_offsets=offsets)


def _with_immaturity(model: WorkoutModel, workouts: Workouts) -> WorkoutModel:
    """Give the model the shared error that its share of open loans calls for, and warn if there is one."""
    data = workouts.loans.task.data
    is_open = np.isnan(data.y)
    open_share = float(np.average(is_open, weights=None if workouts.loans.task.amounts else data.weight))
    if not (lgd_sd := immaturity.error_sd_in_lgd(open_share)):
        return model
    has_distribution = model.describe().has_distribution
    immaturity.warn_of_immaturity(open_share, has_distribution)
    if not has_distribution:
        return model
    some_open_rows = np.flatnonzero(is_open)[:: 1 + is_open.sum() // _MAX_LOANS_FOR_A_SLOPE]
    open_loans = replace(workouts.loans.batch(), open_for=workouts.months).take(some_open_rows)
    latent_sd = immaturity.on_the_latent_scale(lgd_sd, model.forecast(open_loans).distribution())
    return replace(model, immaturity_sd=latent_sd)


def with_hazard(prepared: TrainingData, loss: FittedModel) -> FittedModel:
    """Build the model of the final loss from that of the loss given the length. Without workouts, they are the same."""
    if (workouts := prepared.workouts) is None:
        return loss
    n_open = int(np.isnan(workouts.loans.task.data.y).sum())
    return _with_immaturity(WorkoutModel(loss, _hazard(workouts), workouts.duration_bins, n_open), workouts)
