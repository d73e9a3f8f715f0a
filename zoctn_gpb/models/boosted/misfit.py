"""Whether a fit misses the mean loss of a large segment of its own training loans.

One latent mean and one sigma cannot serve a book in which some loans cure or lose all, and others lose about the same.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import FitWarning, quoted, warn
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.training.assembly import in_sample
from zoctn_gpb.models.training.data import TrainingData

_ENOUGH_ROWS = 4000
_LARGE, _MATTERS, _BEYOND_NOISE = 0.1, 0.04, 5.0  # a share of the loans, LGD, and standard errors
_CUTS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def _segments(column: Column, values: Array) -> dict[str, Array]:
    if column.is_categorical:
        common = np.flatnonzero(np.array(column.counts) >= _LARGE * column.rows)
        return {f"{column.name} is {quoted(column.levels[code])}": values == code for code in common}
    known = values[~np.isnan(values)]
    found: dict[str, Array] = {}
    for cut in np.unique(np.quantile(known, _CUTS, method="lower")) if len(known) else ():
        found |= {
            f"{column.name} is at most {cut:.6g}": values <= cut,
            f"{column.name} is above {cut:.6g}": values > cut,
        }
    return found


def point_out(prepared: TrainingData, fit: Fit) -> None:
    data = prepared.task.data
    rows = np.random.default_rng(0).permutation(len(data.y))[:_ENOUGH_ROWS]
    y, weight, mean = data.y[rows], data.weight[rows], in_sample(prepared.task.likelihood, fit, rows).mean()
    segments: dict[str, Array] = {}  # of the features, not of the forecast, which in sample has seen its own losses
    for column, values in zip(prepared.schema.columns, prepared.matrix[rows].T):
        segments |= _segments(column, values)
    worst, message = 0.0, ""
    for name, inside in segments.items():
        if not _LARGE <= inside.mean() < 1:
            continue
        share, residuals = weight[inside] / weight[inside].sum(), (y - mean)[inside]
        gap = share @ residuals
        if abs(gap) > max(_MATTERS, worst, _BEYOND_NOISE * np.sqrt(share**2 @ (residuals - gap) ** 2)):
            worst = abs(gap)
            message = (
                f"Where {name}, which is {inside.mean():.0%} of the training loans, the model forecasts "
                f"{share @ mean[inside]:.1%} and {share @ y[inside]:.1%} was lost. Its shape does not suit this book. "
                "Use LGDBlend."
            )
    if message:
        warn(message, FitWarning)
