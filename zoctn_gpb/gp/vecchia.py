"""The Vecchia approximation of ``K + diag(noise)``."""

import numpy as np

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.gp import _compiled
from zoctn_gpb.gp.kernel import Kernel

_BLOCK = 1024


def condition(
    kernel: Kernel, points: Array, noise: Array, targets: Array, own_noise: Array, near: Array
) -> tuple[Array, Array]:
    """Each target's kriging weights on its neighbours, and its variance given them. Points are already scaled."""
    weights, variances = np.empty(near.shape), np.empty(len(near))
    shape = float(kernel.variance), float(kernel.smoothness)

    def fill(p: slice) -> None:
        _compiled.condition(points, noise, targets[p], own_noise[p], near[p], *shape, weights[p], variances[p])

    thread_map(fill, blocks(len(near), _BLOCK))
    return weights, variances


class Factor:
    """The inverse ``Q = B' D^-1 B`` of the pseudo-observations' covariance, for cells in a fixed order."""

    def __init__(self, kernel: Kernel, cells: Array, precision: Array, near: Array) -> None:
        self.kernel, self.precision, self._near = kernel, precision, near
        self._points, self._noise = kernel.scaled(cells), 1 / precision
        self._weights, self._variances = condition(kernel, self._points, self._noise, self._points, self._noise, near)

    def _solve(self, values: Array) -> tuple[Array, float]:
        return _compiled.precision_times(self._near, self._weights, self._variances, np.ascontiguousarray(values))

    def precision_times(self, values: Array) -> Array:
        """Q times a vector."""
        return self._solve(values)[0]

    def mode(self, pseudo: Array) -> Array:
        """The GP's posterior mean at the cells."""
        return pseudo - self._solve(pseudo)[0] * self._noise

    def covariance_times(self, values: Array) -> Array:
        """The posterior covariance, ``(K^-1 + W)^-1``, times a vector."""
        return self.mode(values * self._noise)

    def shrinkage(self) -> Array:
        """For each cell, ``Q_jj / W_j``: 0 where its own rows decide its value, 1 where they have no say."""
        return _compiled.precision_diagonal(self._near, self._weights, self._variances) * self._noise

    def posterior_variance(self) -> Array:
        return np.clip(self._noise * (1 - self.shrinkage()), 0, self.kernel.variance)

    def log_density(self, pseudo: Array) -> float:
        """The log density of the pseudo-observations, leaving out the powers of 2 pi."""
        return -0.5 * float(np.log(self._variances).sum() + self._solve(pseudo)[1])

    def score(self, pseudo: Array, tilt: Array) -> tuple[Array, Array]:
        """In log (noise scale, variance, space range, time range): a gradient and the Fisher information.

        The gradient is that of ``log_density(pseudo) - tilt' Q pseudo``.
        """
        shape = float(self.kernel.variance), float(self.kernel.smoothness)
        gradients, fishers = zip(
            *thread_map(
                lambda p: _compiled.score(self._points, self._noise, pseudo, tilt, self._near[p], p.start, *shape),
                blocks(len(pseudo), _BLOCK),
            )
        )
        return np.sum(gradients, axis=(0, -1)), np.sum(fishers, axis=(0, -1))
