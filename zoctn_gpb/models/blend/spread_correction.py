"""Correct the spread of a blend by what its held-out loans show, with one factor for the sigma of all parts.

A mixture of calibrated forecasts is too wide, since the gaps between their means add to its spread. A common factor
mends that, as in the spread-adjusted linear pool of Gneiting and Ranjan (2013). Parts that overfit are too narrow, and
the same factor widens those.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import Mixture
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.held_out_scores import level_groups
from zoctn_gpb.engines.spread import shift_for_mean, spread_factor
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.models.contract import FittedModel, Forecast
from zoctn_gpb.models.histogram.error_fitting import MAX_NORMAL_SCORE, truncated_normal_moments
from zoctn_gpb.models.histogram.model import HistogramModel
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.training.data import TrainingData

# One factor serves all loans, and only their mean LGD as a whole is kept. So it may only be a small correction.
_MIN_FACTOR = 0.85
_MAX_FACTOR = 1.2
_MIN_TAIL_PROBABILITY = 1e-5  # A loss further out in a tail counts as lying here, so that it cannot set the spread.
_MAX_LEVEL = 1.0  # On the latent scale, where 1 spans all of LGD.
# A held-out year that is missed by more is a break, such as a crisis. The folds' models then differ too much from the
# final one to judge its spread, which is left as it is.
_MAX_MEAN_SCORE_OF_A_YEAR = 1.0
_MIN_STANDARD_ERRORS_OF_A_BREAK = 4.0  # A year of a few loans can be missed by chance.
_MAX_LOANS_FOR_THE_MEAN = 1000
_MAX_SHIFT_IN_SIGMAS = 3.0
_SHIFT_TOLERANCE = 1e-4

_PartWithSigma = LatentModel | HistogramModel


def can_be_corrected(parts: Iterable[FittedModel], training: TrainingData) -> bool:
    """Tell whether a blend of these parts gets a correction of its spread.

    A hurdle has no one sigma. With workouts, the latest closed loans are all quick ones, and so say little of the rest.
    """
    return training.workouts is None and all(isinstance(part, _PartWithSigma) for part in parts)


def normal_score_moments(y: Array, weight: Array, forecast: Distribution) -> tuple[float, float]:
    """Return the weighted mean and mean square of the losses' normal scores, which are 0 and 1 under a true `forecast`.

    A loss's normal score is the standard normal quantile of its CDF. That of a loss of 0 or 1 is known only to lie in a
    tail, so its expected value and square there stand in for it. That keeps the mean square nearer to 1 where many
    losses are 0 or 1, as one step of EM would.
    """
    is_censored = (y <= 0) | (y >= 1)
    probability = np.where(y >= 1, forecast.prob_one(), forecast.cdf(y))
    score = ndtri(np.clip(probability, _MIN_TAIL_PROBABILITY, 1 - _MIN_TAIL_PROBABILITY))
    # A loss of 0 lies below `score`. The upper tail of a loss of 1 is taken as a lower one, and its mean is mirrored.
    tail_mean, tail_square = truncated_normal_moments(np.full(len(y), -MAX_NORMAL_SCORE), score)
    mean = np.where(is_censored, np.where(y >= 1, -tail_mean, tail_mean), score)
    square = np.where(is_censored, tail_square, score**2)
    return float(np.average(mean, weights=weight)), float(np.average(square, weights=weight))


def _given_shared_error(forecast: Forecast, weight: Array, rows: Array) -> Distribution:
    """Return the distributions of the mask `rows`, without the variance of the error that those loans all share."""
    assert isinstance(forecast, LatentForecast)
    own_variance = np.maximum(forecast.variance - forecast.shared_variance(weight * rows), 0)
    return forecast.likelihood.distribution(forecast.mu, forecast.parameters, own_variance)[rows]


def _at_their_level(distribution: Distribution, loans: TaskData) -> Distribution:
    """Return the distribution of these `loans`, shifted so that their mean normal score is 0."""

    def mean_overestimate(shift: float) -> float:
        return -normal_score_moments(loans.y, loans.weight, distribution.shifted(shift))[0]

    return distribution.shifted(shift_for_mean(mean_overestimate, 0.0, _MAX_LEVEL, _SHIFT_TOLERANCE) or 0.0)


def _held_out_years(
    forecasts: Sequence[Sequence[Forecast]], held_out: Sequence[TaskData]
) -> Iterator[tuple[TaskData, list[Distribution]]]:
    """Yield the loans of each year of each fold, and each part's distribution of them given their shared error.

    A fold without periods, or with too few loans a year, counts as one year.
    """
    for by_part, loans in zip(forecasts, held_out):
        year = level_groups(loans)
        for this_year in np.unique(year):
            rows = year == this_year
            yield loans.take(rows), [_given_shared_error(forecast, loans.weight, rows) for forecast in by_part]


def factor_for_mixture(
    forecasts: Sequence[Sequence[Forecast]], part_weights: Array, held_out: Sequence[TaskData]
) -> float:
    """Return the factor for the parts' sigmas. For each fold of `held_out` loans, `forecasts` has every part's.

    It comes from the variance of the losses' normal scores under the mixture. A year may lie high or low as a whole,
    which says nothing of the spread, so every part is first shifted to that year's level. The factor is 1 if
    any year lies so far off that it is a break.
    """
    variances = []
    n_rows = []
    for loans, by_part in _held_out_years(forecasts, held_out):
        mean_score, _ = normal_score_moments(loans.y, loans.weight, Mixture(by_part, part_weights))
        n_rows.append(holdout.effective_rows(loans))
        if abs(mean_score) > max(_MAX_MEAN_SCORE_OF_A_YEAR, _MIN_STANDARD_ERRORS_OF_A_BREAK / np.sqrt(n_rows[-1])):
            return 1.0
        mixture = Mixture([_at_their_level(distribution, loans) for distribution in by_part], part_weights)
        mean_score, mean_square = normal_score_moments(loans.y, loans.weight, mixture)
        variances.append(mean_square - mean_score**2)
    excess = np.sqrt(np.average(variances, weights=n_rows)) - 1
    min_factor = _MIN_FACTOR if len(part_weights) > 1 else 1.0  # One part alone is no mixture, and is not too wide.
    return spread_factor(excess, sum(n_rows), (min_factor, _MAX_FACTOR))


def with_corrected_spread(part: FittedModel, factor: float, training: TrainingData) -> FittedModel:
    """Return the part with sigma multiplied by `factor`, and shifted to keep the training loans' mean LGD."""
    assert isinstance(part, _PartWithSigma)
    rows = np.arange(len(training.task_data.y))
    sample = training.take(rows[thinning(len(rows), _MAX_LOANS_FOR_THE_MEAN)])
    weight = sample.task_data.weight
    forecast = part.forecast(sample.batch())
    sigma, *shape_parameters = forecast.parameters
    rescaled = forecast.likelihood.distribution(forecast.mu, [factor * sigma, *shape_parameters], forecast.variance)
    shift = shift_for_mean(
        lambda shift: np.average(rescaled.shifted(shift).mean(), weights=weight),
        wanted_mean=np.average(forecast.distribution().mean(), weights=weight),
        max_shift=_MAX_SHIFT_IN_SIGMAS * np.mean(sigma),
        tolerance=_SHIFT_TOLERANCE,
    )
    return part.rescaled(factor, shift or 0.0)
