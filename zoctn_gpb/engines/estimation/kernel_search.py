"""A grid search for the kernel from which Newton's method starts.

The likelihood has an optimum for each scale on which the data vary, and is flat far from all of them. The data's
extent is no guide to that scale: one failed geocode, or a second city, makes it a thousand times the distances that
matter. So ranges are tried all the way down to the spacing of the sites.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood.laplace import LatentField, Mode
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.gp.neighbours import nearest_earlier
from zoctn_gpb.gp.vecchia import VecchiaFactor

_LOG_RANGE_SPACING = np.log(3.0)  # Newton's method finds its way from half of this distance.
_RELATIVE_VARIANCES = (0.01, 0.1, 1.0)  # The variances that are tried with each range, over sigma squared.
# A rough likelihood, on few cells with few neighbours, is enough to choose by.
_MAX_CELLS = 4000
_N_NEIGHBOURS = 10
_MIN_LOG_LIKELIHOOD_GAIN = 2.0  # Anything less could be the luck of trying many kernels.
_COLLAPSED_RELATIVE_VARIANCE = 0.01  # A GP whose variance is under this share of sigma squared has collapsed.
# A row's least curvature, as a share of 1 / sigma**2. It keeps cells that say nothing from having an infinite residual.
_MIN_RELATIVE_CURVATURE = 1e-3


def has_collapsed(objective: Objective, x: Array) -> bool:
    """Return whether the GP's variance is estimated, and is next to nothing beside sigma squared.

    Newton's method cannot bring such a GP back, so the caller searches the grid of kernels again.
    """
    if objective.field is None or "variance" not in objective.field.free:
        return False
    log_variance = x[objective.layout.kernel.start]
    return bool(log_variance < np.log(_COLLAPSED_RELATIVE_VARIANCE) + 2 * x[objective.layout.log_spread])


class _RoughLikelihood:
    """A cheap log-likelihood of the kernel alone, with the other parameters held at `x`.

    It is the normal density of the pseudo-observations of a sample of the cells. They are taken once, where the GP is
    zero, so no mode has to be found.
    """

    def __init__(self, objective: Objective, field: LatentField, x: Array, smoothness: float) -> None:
        """Compute the pseudo-observations of a sample of the cells at `x`, on which the grid's kernels are compared."""
        theta = x[objective.layout.theta]
        min_curvature = _MIN_RELATIVE_CURVATURE * np.exp(-2 * theta[0])
        _, gradient, curvature = objective.row_terms.gradient_and_curvature(
            objective.linear_predictor(x), theta, objective.log_sigma_offsets(x), min_curvature
        )
        # The cells are in a random order, so the first ones are a random sample.
        self._cells = field.cells[:_MAX_CELLS]
        self._precision = field.sum_by_cell(curvature)[:_MAX_CELLS]
        self._pseudo = field.sum_by_cell(gradient)[:_MAX_CELLS] / self._precision
        self._field = field
        self._smoothness = smoothness
        self._link_slope = objective.link_slope(x)
        self._neighbours_by_range_ratio: dict[float, Array] = {}

    def __call__(self, kernel_logs: Array) -> float:
        """Return the rough log-likelihood of the kernel whose free parameters have these logs."""
        kernel = self._field.kernel(kernel_logs, self._smoothness, self._link_slope)
        if kernel.ratio not in self._neighbours_by_range_ratio:
            points = kernel.scaled_for_neighbours(self._cells)
            self._neighbours_by_range_ratio[kernel.ratio] = nearest_earlier(points, _N_NEIGHBOURS)
        near = self._neighbours_by_range_ratio[kernel.ratio]
        return VecchiaFactor(kernel, self._cells, self._precision, near).log_density(self._pseudo)


def _candidate_kernels(field: LatentField, kernel_logs: Array, range_name: str, log_spread: float) -> list[Array]:
    """Return copies of `kernel_logs` in which one range runs from its default start down to its lower bound.

    If the variance is free, each range comes with each of several variances.
    """
    position = field.free.index(range_name)
    log_variances = np.log(_RELATIVE_VARIANCES) + 2 * log_spread if "variance" in field.free else [None]
    candidates = []
    for log_range in np.arange(field.start[position], field.lower[position], -_LOG_RANGE_SPACING):
        for log_variance in log_variances:
            candidate = kernel_logs.copy()
            candidate[position] = log_range
            if log_variance is not None:
                candidate[0] = log_variance
            candidates.append(np.clip(candidate, field.lower, field.upper))
    return candidates


def grid_search(objective: Objective, x: Array, mode: Mode) -> tuple[Array, Mode]:
    """Try a grid of kernels, one range after the other, and return `x` and `mode` with the most promising one.

    Unless a kernel is clearly better than that of `x`, the very objects that were given are returned.
    """
    field = objective.field
    assert field is not None
    layout = objective.layout
    smoothness = mode.kernel.smoothness
    log_likelihood = _RoughLikelihood(objective, field, x, smoothness)

    best_logs = x[layout.kernel]
    range_names = [name for name in field.free if name != "variance"]
    for range_name in range_names:
        challenger = max(_candidate_kernels(field, best_logs, range_name, x[layout.log_spread]), key=log_likelihood)
        if log_likelihood(challenger) > log_likelihood(best_logs) + _MIN_LOG_LIKELIHOOD_GAIN:
            best_logs = challenger
    if np.array_equal(best_logs, x[layout.kernel]):
        return x, mode

    kernel = field.kernel(best_logs, smoothness)
    mode = replace(mode, kernel=kernel)
    if not field.neighbours_hold(mode):
        mode = field.new_mode(kernel)
    return np.r_[x[: layout.kernel.start], best_logs], mode
