"""Where the search for the kernel starts.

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

_STEP = np.log(3.0)  # between the ranges that are tried; Newton's method finds its way from half of that
_VARIANCES = (0.01, 0.1, 1.0)  # that are tried with each, as shares of the squared spread
_MOST_CELLS, _NEIGHBOURS = 4000, 10  # a rough likelihood is enough to choose by
_CLEARLY_BETTER = 2.0  # in log-likelihood. Anything less could be the luck of trying many
_COLLAPSED = 0.01  # of the squared spread
_FLOOR = 1e-3  # of the typical curvature: cells that say nothing are kept from having an infinite residual


def has_collapsed(objective: Objective, x: Array) -> bool:
    """Whether the GP's variance is free, and next to nothing."""
    if objective.field is None or "variance" not in objective.field.free:
        return False
    return bool(x[objective.layout.kernel.start] < np.log(_COLLAPSED) + 2 * x[objective.layout.log_spread])


class _RoughLikelihood:
    """Of the kernel alone, on some of the cells, with their pseudo-observations taken where the GP is zero."""

    def __init__(self, objective: Objective, field: LatentField, x: Array, smoothness: float) -> None:
        theta = x[objective.layout.theta]
        floor = _FLOOR * np.exp(-2 * theta[0])
        _, gradient, curvature = objective.rows.gradient_and_curvature(
            objective.linear_predictor(x), theta, objective.log_sigma_offsets(x), floor
        )
        self._precision = field.sum_by_cell(curvature)[:_MOST_CELLS]  # the cells are in a random order
        self._pseudo = field.sum_by_cell(gradient)[:_MOST_CELLS] / self._precision
        self._field, self._cells, self._smoothness = field, field.cells[:_MOST_CELLS], smoothness
        self._slope = objective.rows.likelihood.link(theta)[1]
        self._near: dict[float, Array] = {}

    def __call__(self, logs: Array) -> float:
        kernel = self._field.kernel(logs, self._smoothness, self._slope)
        if kernel.ratio not in self._near:
            self._near[kernel.ratio] = nearest_earlier(kernel.scaled(self._cells), _NEIGHBOURS)
        return VecchiaFactor(kernel, self._cells, self._precision, self._near[kernel.ratio]).log_density(self._pseudo)


def _candidates(field: LatentField, logs: Array, name: str, log_spread: float) -> list[Array]:
    """`logs` with each range from the default start down to the shortest, at each variance."""
    at = field.free.index(name)
    variances = np.log(_VARIANCES) + 2 * log_spread if "variance" in field.free else [None]
    found = []
    for length in np.arange(field.start[at], field.lower[at], -_STEP):
        for variance in variances:
            candidate = logs.copy()
            candidate[at] = length
            if variance is not None:
                candidate[0] = variance
            found.append(np.clip(candidate, field.lower, field.upper))
    return found


def survey(objective: Objective, x: Array, mode: Mode) -> tuple[Array, Mode]:
    """`x` and `mode` at the most promising kernel, or as they are unless one is clearly better."""
    field, smoothness = objective.field, mode.kernel.smoothness
    assert field is not None
    likelihood = _RoughLikelihood(objective, field, x, smoothness)
    best = x[objective.layout.kernel]
    for name in (name for name in field.free if name != "variance"):
        leader = max(_candidates(field, best, name, x[objective.layout.log_spread]), key=likelihood)
        if likelihood(leader) > likelihood(best) + _CLEARLY_BETTER:
            best = leader
    if np.array_equal(best, x[objective.layout.kernel]):
        return x, mode
    kernel = field.kernel(best, smoothness)
    mode = replace(mode, kernel=kernel)
    return np.r_[x[: objective.layout.kernel.start], best], mode if field.neighbours_hold(mode) else field.new_mode(
        kernel
    )
