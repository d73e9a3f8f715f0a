"""Warn if a fit misses the mean loss of a large segment of its own training loans.

One latent mean and one sigma cannot serve a book in which some loans cure or lose all, and others lose about the same.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import FitWarning, quoted, warn
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.training.assembly import in_sample_distribution
from zoctn_gpb.models.training.data import LatentProblem

_MAX_LOANS_CHECKED = 4000
_MIN_SEGMENT_SHARE = 0.1
_MIN_BIAS_IN_LGD = 0.04
_MIN_BIAS_IN_STANDARD_ERRORS = 5.0  # Many segments are tried, so chance alone would pass a usual limit.
_CUT_QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def _segments(column: Column, values: Array) -> dict[str, Array]:
    """Return masks of a feature's common categories, or of both sides of its quantiles, by their descriptions."""
    if column.is_categorical:
        common_codes = np.flatnonzero(np.array(column.counts) >= _MIN_SEGMENT_SHARE * column.rows)
        return {f"{column.name} is {quoted(column.levels[code])}": values == code for code in common_codes}
    known = values[~np.isnan(values)]
    cuts = np.unique(np.quantile(known, _CUT_QUANTILES, method="lower")) if len(known) else ()
    segments = {}
    for cut in cuts:
        segments[f"{column.name} is at most {cut:.6g}"] = values <= cut
        segments[f"{column.name} is above {cut:.6g}"] = values > cut
    return segments


def warn_of_a_missed_segment(problem: LatentProblem, fit: Fit) -> None:
    """After a boosted ZOC-TN fit, warn of the segment with the largest bias, if that is material and beyond noise.

    Segments are cut by the features and not by the forecast, which in sample has seen its own losses.
    """
    training = problem.training
    rows = np.random.default_rng(0).permutation(len(training.task_data.y))[:_MAX_LOANS_CHECKED]
    losses = training.task_data.y[rows]
    weight = training.task_data.weight[rows]
    forecast = in_sample_distribution(problem.likelihood, fit, rows).mean()
    segments: dict[str, Array] = {}
    for column, values in zip(training.schema.columns, training.matrix[rows].T):
        segments |= _segments(column, values)

    residuals = losses - forecast
    largest_bias = 0.0
    message = ""
    for description, is_inside in segments.items():
        if not _MIN_SEGMENT_SHARE <= is_inside.mean() < 1:
            continue
        share = weight * is_inside / (weight @ is_inside)
        bias = share @ residuals
        standard_error = np.sqrt(share**2 @ (residuals - bias) ** 2)
        if abs(bias) > max(_MIN_BIAS_IN_LGD, largest_bias, _MIN_BIAS_IN_STANDARD_ERRORS * standard_error):
            largest_bias = abs(bias)
            message = (
                f"Where {description}, which is {is_inside.mean():.0%} of the training loans, the model forecasts "
                f"{share @ forecast:.1%} and {share @ losses:.1%} was lost. Its shape does not "
                "suit this book. Use LGDBlend."
            )
    if message:
        warn(message, FitWarning)
