"""From an engine's fit to a fitted model."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord, LinearRecord
from zoctn_gpb.models.period_effect import PeriodEffect
from zoctn_gpb.models.training.data import TrainingData

_ENOUGH_ROWS, _FOR_THE_SLOPE = 5000, 100  # of one span
_REACH = 3.0  # of a span's offset, in standard deviations of a loan's latent value


def in_sample(likelihood: Likelihood, fit: Fit, rows: Array) -> Distribution:
    """The distributions of some training rows."""
    assert fit.in_sample is not None
    parameters: list[float | Array] = list(fit.parameters.values())
    if fit.in_sample.spread is not None:
        parameters[0] = parameters[0] * np.exp(fit.in_sample.spread[rows])
    return likelihood.distribution(fit.in_sample.mu[rows], parameters)


def _span_offset(prepared: TrainingData, fit: Fit, rows: Array) -> float:
    """The shift at which a span's mean forecast is its mean loss, less what could be noise."""
    data, rows = prepared.task.data, rows[:: 1 + len(rows) // _ENOUGH_ROWS]
    fitted, share = in_sample(prepared.task.likelihood, fit, rows), data.weight[rows] / data.weight[rows].sum()
    residuals = data.y[rows] - fitted.mean()
    gap = share @ residuals
    noise = share**2 @ (residuals - gap) ** 2
    if gap**2 <= noise:
        return 0.0
    few = fitted[:: 1 + len(rows) // _FOR_THE_SLOPE]
    wanted = few.mean().mean() + gap - noise / gap
    reach = _REACH / np.sqrt(np.abs(few.derivatives(0.5).d2_mu).mean())

    @cache
    def excess(shift: float) -> float:
        return float(few.shifted(shift).mean().mean() - wanted)

    if excess(-reach) * excess(reach) >= 0:
        return float(np.copysign(reach, gap))
    return float(brentq(excess, -reach, reach, xtol=reach / 1000))


def _span_offsets(prepared: TrainingData, fit: Fit) -> Array | None:
    """A likelihood that fits a span's shape badly gets its mean wrong, which would bias the open loans."""
    if prepared.workouts is None or fit.in_sample is None:
        return None
    by_span = (np.flatnonzero(prepared.matrix[:, -1] == k) for k in range(len(prepared.workouts.duration_bins)))
    return np.array([_span_offset(prepared, fit, rows) if len(rows) > 1 else 0.0 for rows in by_span])


def assemble(
    prepared: TrainingData,
    likelihood: str,
    fit: Fit,
    record: BoostRecord | LinearRecord,
    design: Design | None = None,
    has_varying_sigma: bool = False,
) -> LatentModel:
    periods = None
    if prepared.clock is not None and prepared.series is not None and fit.periods is not None:
        periods = PeriodEffect(prepared.clock, prepared.series, fit.periods)
    return LatentModel(
        schema=prepared.schema,
        geometry=prepared.geometry,
        likelihood_name=likelihood,
        knots=getattr(prepared.task.likelihood, "knots", None),
        fit=replace(fit, in_sample=None),
        record=replace(record, is_weighted=prepared.is_weighted),
        design=design,
        has_varying_sigma=has_varying_sigma,
        periods=periods,
        time_varying_features=prepared.time_varying_features,
        duration_offsets=_span_offsets(prepared, fit),
    )
