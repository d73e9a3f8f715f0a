"""Fit the blend's forest, and then a GP and a period effect to its out-of-bag errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, ndtr

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.composite import HURDLE_UNIT
from zoctn_gpb.distributions.severity import SeverityLikelihood
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.engines import forest
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.models.forest.model import ForestModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training import tree_defaults
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.scores import crps

_MOST_ROWS = 40_000  # which fill its leaves
_SPREADS = (0.7, 1.3)  # within which the rows that were left out may narrow or widen its distributions
_HALF_LIFE = 0.2  # of a loan's weight, as a share of the history's length
_LOG_FACTORS = np.linspace(-0.2, 0.2, 5)  # for the spread, of which the latest loans choose one
_SAMPLE = 1000  # of a fold's rows, which are enough to choose on
_HALF_TRUSTED = 500  # held-out rows, whose choice is followed halfway


def _moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the mean square of a standard normal variable between two values."""
    at_low, at_high = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (low, high))
    chance = ndtr(high) - ndtr(low)
    return (at_low - at_high) / chance, 1 + (low * at_low - high * at_high) / chance


def _recency(period: Array | None) -> Array | float:
    """Weights that favour the latest periods: the shape of losses drifts too, and only their level is modelled."""
    if period is None or not np.ptp(period):
        return 1.0
    return np.asarray(0.5 ** ((period.max() - period) / (_HALF_LIFE * np.ptp(period))))


def _fitted(prepared: TrainingData) -> ForestModel:
    n = len(prepared.task.data.y)
    if n > _MOST_ROWS:
        prepared = prepared.take(np.sort(np.random.default_rng(prepared.task.seed).permutation(n)[:_MOST_ROWS]))
    task, average = prepared.task, partial(np.average, weights=prepared.task.data.weight)
    options = tree_defaults.plain(task, 1.0)
    recent = task.data.weight * _recency(task.data.period)
    grown, low, high = forest.grow(
        replace(task, data=replace(task.data, weight=recent / recent.mean())), options.params
    )
    mean, square = _moments(low, high)
    # A loan at 0 or 1 hides part of its error. Dividing by the share that shows is a Newton step for a shift.
    shown = max(average(1 - square + mean**2), 0.05)
    errors = mean / shown
    identity = SeverityLikelihood(Spline(np.array([-1.0, 1.0]), np.zeros(2)))
    task = replace(task, data=replace(task.data, y=expit(HURDLE_UNIT * errors)), likelihood=identity, scale_columns=())
    fit = ensemble.fit_rounds(task, options, "custom", ensemble.EarlyStopping(0), False)
    assert fit.in_sample is not None
    shift = fit.in_sample.mu / HURDLE_UNIT
    left = np.average(square - shift * (2 * mean - shift * shown), weights=recent)
    spread = np.clip(np.sqrt(max(left, 0.0)), *_SPREADS)
    level = assemble(replace(prepared, task=task, workouts=None), "severity", fit, BoostRecord(n, 1.0, []))
    return ForestModel(grown, level, float(HURDLE_UNIT * spread))


def _widening(models: Sequence[ForestModel], held_out: Sequence[TrainingData]) -> float:
    """The factor for the spread that later loans ask for. Errors in the forest's own periods cannot show a drift."""
    total = np.zeros(len(_LOG_FACTORS))
    for model, loans in zip(models, held_out):
        forecast, data = model.forecast(loans.batch()), loans.task.data
        for k, factor in enumerate(np.exp(_LOG_FACTORS)):
            total[k] += crps(data.y, replace(forecast, parameters=[factor * model.sigma]).distribution()) @ data.weight
    rows = sum(effective_size(loans.task.data.weight) for loans in held_out)
    return float(np.exp(_LOG_FACTORS[np.argmin(total)] * rows / (rows + _HALF_TRUSTED)))


def cross_fit(prepared: TrainingData, folds: Sequence[Array]) -> CrossFit:
    models, factor = [_fitted(prepared.take(~held)) for held in folds], 1.0
    if prepared.task.data.period is not None and all(held.any() for held in folds):
        samples = (np.flatnonzero(held)[:: 1 + held.sum() // _SAMPLE] for held in folds)
        factor = _widening(models, [prepared.take(rows) for rows in samples])

    def finish(loans: TrainingData) -> ForestModel:
        model = _fitted(loans)
        return replace(model, sigma=factor * model.sigma)

    return CrossFit(models, finish)
