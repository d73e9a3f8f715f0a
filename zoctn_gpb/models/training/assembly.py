"""Turn an engine's fit into a fitted model."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.engines.spread import shift_for_mean
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord, LinearRecord
from zoctn_gpb.models.period_effect import PeriodEffect
from zoctn_gpb.models.training.data import LatentProblem

_MAX_ROWS_FOR_A_BINS_BIAS = 5000
_MAX_ROWS_FOR_A_BINS_SHIFT = 100  # These only show how mean LGD follows a shift, which differs little between loans.
_MAX_OFFSET_IN_SDS = 3.0  # The unit is the standard deviation of a loan's latent value.


def in_sample_distribution(likelihood: Likelihood, fit: Fit, rows: Array) -> Distribution:
    """Return the fitted distributions of the training rows at the positions `rows`."""
    assert fit.in_sample is not None
    parameters: list[float | Array] = list(fit.parameters.values())
    if fit.in_sample.log_sigma_offsets is not None:
        parameters[0] = parameters[0] * np.exp(fit.in_sample.log_sigma_offsets[rows])
    return likelihood.distribution(fit.in_sample.mu[rows], parameters)


def _bounded_shift(distribution: Distribution, change: float, wanted_mean: float) -> float:
    """Return the latent shift that gives the loans the wanted mean LGD, or the largest one in the sign of `change`."""
    latent_sd = 1 / np.sqrt(np.abs(distribution.derivatives(0.5).d2_mu).mean())
    limit = _MAX_OFFSET_IN_SDS * latent_sd
    shift = shift_for_mean(lambda shift: distribution.shifted(shift).mean().mean(), wanted_mean, limit, limit / 1000)
    return float(np.copysign(limit, change)) if shift is None else shift


def _duration_offset(problem: LatentProblem, fit: Fit, rows: Array) -> float:
    """Return the latent shift that removes the in-sample bias of mean LGD on the `rows` of one duration bin.

    The bias is first shrunk by its sampling variance, so one within a standard error gives no shift.
    """
    rows = rows[thinning(len(rows), _MAX_ROWS_FOR_A_BINS_BIAS)]
    data = problem.training.task_data
    fitted = in_sample_distribution(problem.likelihood, fit, rows)
    share = data.weight[rows] / data.weight[rows].sum()
    residuals = data.y[rows] - fitted.mean()
    bias = share @ residuals
    sampling_variance = share**2 @ (residuals - bias) ** 2
    if bias**2 <= sampling_variance:
        return 0.0
    sample = fitted[thinning(len(rows), _MAX_ROWS_FOR_A_BINS_SHIFT)]
    return _bounded_shift(sample, bias, wanted_mean=sample.mean().mean() + bias - sampling_variance / bias)


def _duration_offsets(problem: LatentProblem, fit: Fit) -> Array | None:
    """Return an offset to the latent mean for each duration bin, or None without workouts.

    A likelihood that fits a bin's shape badly gets its mean wrong, which would bias the forecasts of open loans.
    """
    training = problem.training
    if training.workouts is None or fit.in_sample is None:
        return None
    n_bins = len(training.workouts.duration_bins)
    rows_by_bin = (np.flatnonzero(training.matrix[:, -1] == duration_bin) for duration_bin in range(n_bins))
    return np.array([_duration_offset(problem, fit, rows) if len(rows) > 1 else 0.0 for rows in rows_by_bin])


def assemble(
    problem: LatentProblem,
    fit: Fit,
    record: BoostRecord | LinearRecord,
    *,
    design: Design | None = None,
    has_varying_sigma: bool = False,
) -> LatentModel:
    """Build the fitted model from a fit and from what the training data taught of the inputs. It keeps no loan."""
    training = problem.training
    periods = None
    if training.clock is not None and training.series is not None and fit.periods is not None:
        periods = PeriodEffect(training.clock, training.series, fit.periods)
    return LatentModel(
        schema=training.schema,
        geometry=training.geometry,
        likelihood_name=problem.likelihood_name,
        knots=getattr(problem.likelihood, "knots", None),
        fit=replace(fit, in_sample=None),
        record=replace(record, is_weighted=training.is_weighted),
        design=design,
        has_varying_sigma=has_varying_sigma,
        periods=periods,
        time_varying_features=training.time_varying_features,
        duration_offsets=_duration_offsets(problem, fit),
        random_features=training.random_features if fit.level_effects else (),
    )
