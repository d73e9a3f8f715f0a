"""The Vecchia (1988) approximation of the covariance ``K + diag(noise)``.

It replaces a joint normal density by the product of each cell's density given a few of the earlier cells, its
neighbours. The inverse covariance is then ``Q = B' D^-1 B``, where the sparse triangular B is the identity less each
cell's kriging weights, and the diagonal D holds the conditional variances.
"""

import numpy as np

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.gp import _compiled
from zoctn_gpb.gp.kernel import Kernel

# The cells that a thread takes at once. It is fixed, so that sums do not depend on the number of threads.
_CELLS_PER_BLOCK = 1024


def condition(
    kernel: Kernel, points: Array, noise: Array, targets: Array, target_noise: Array, neighbours: Array
) -> tuple[Array, Array]:
    """Return each target's kriging weights on its neighbours, and its variance given them.

    Parameters
    ----------
    kernel : Kernel
        The GP's covariance.
    points : array of shape (points, 3)
        Where the GP is observed, already scaled by `kernel.scaled`.
    noise : array of shape (points,)
        The variance of the noise in each observation.
    targets : array of shape (targets, 3)
        Where the GP is predicted, scaled likewise.
    target_noise : array of shape (targets,)
        A noise variance that is added to each target's. Zeros give the variance of the GP itself.
    neighbours : array of shape (targets, m)
        The positions in `points` that each target is conditioned on, padded with -1.

    Returns
    -------
    weights : array of shape (targets, m)
        They are 0 for the padding.
    variances : array of shape (targets,)
    """
    weights = np.empty(neighbours.shape)
    variances = np.empty(len(neighbours))

    def fill(block: slice) -> None:
        _compiled.condition(
            points,
            noise,
            targets[block],
            target_noise[block],
            neighbours[block],
            float(kernel.variance),
            float(kernel.smoothness),
            weights[block],
            variances[block],
        )

    thread_map(fill, blocks(len(neighbours), _CELLS_PER_BLOCK))
    return weights, variances


class VecchiaFactor:
    """The sparse inverse ``Q = B' D^-1 B`` of the pseudo-observations' covariance ``K + diag(1 / W)``.

    The vectors that its methods take and return have one entry for each cell, in the order of `cells`.

    Parameters
    ----------
    kernel : Kernel
        The GP's covariance K.
    cells : array of shape (cells, 2 or 3)
        Their coordinates, not scaled, in the order in which they are conditioned.
    precision : array of shape (cells,)
        W, the precision of each cell's pseudo-observation.
    neighbours : array of shape (cells, m)
        Each cell's earlier neighbours, as `nearest_earlier` gives them.
    """

    def __init__(self, kernel: Kernel, cells: Array, precision: Array, neighbours: Array) -> None:
        self.kernel = kernel
        self.precision = precision
        self._neighbours = neighbours
        self._points = kernel.scaled(cells)
        self._noise = 1 / precision
        self._weights, self._variances = condition(
            kernel, self._points, self._noise, targets=self._points, target_noise=self._noise, neighbours=neighbours
        )

    def _product_and_quadratic_form(self, values: Array) -> tuple[Array, float]:
        """Return ``Q values`` and ``values' Q values``, which one pass gives together."""
        return _compiled.precision_times(self._neighbours, self._weights, self._variances, np.ascontiguousarray(values))

    def precision_times(self, values: Array) -> Array:
        """Return Q times a vector."""
        return self._product_and_quadratic_form(values)[0]

    def mode(self, pseudo: Array) -> Array:
        """Return the GP's posterior mean at the cells given these pseudo-observations: ``pseudo - W^-1 Q pseudo``."""
        return pseudo - self.precision_times(pseudo) * self._noise

    def covariance_times(self, values: Array) -> Array:
        """Return the posterior covariance, ``(K^-1 + W)^-1``, times a vector."""
        return self.mode(values * self._noise)

    def shrinkage(self) -> Array:
        """Return ``Q_jj / W_j`` for each cell: 0 where its own rows decide its value, and 1 where they have no say."""
        return _compiled.precision_diagonal(self._neighbours, self._weights, self._variances) * self._noise

    def posterior_variance(self) -> Array:
        """Return the GP's posterior variance at each cell, clipped to lie between 0 and the prior variance."""
        return np.clip(self._noise * (1 - self.shrinkage()), 0, self.kernel.variance)

    def log_density(self, pseudo: Array) -> float:
        """Return the normal log density of the pseudo-observations, leaving out the powers of 2 pi."""
        log_determinant = np.log(self._variances).sum()
        _, quadratic_form = self._product_and_quadratic_form(pseudo)
        return -0.5 * float(log_determinant + quadratic_form)

    def score(self, pseudo: Array, tilt: Array) -> tuple[Array, Array]:
        """Return the gradient of ``log_density(pseudo) - tilt' Q pseudo``, and the log density's Fisher information.

        Both are in the logs of (a factor on all the noise, variance, space range, time range), and so have shapes (4,)
        and (4, 4). The vector `tilt` is held fixed. With it, a caller adds the effect of the parameters on a term that
        depends on them through the posterior mode.
        """
        variance = float(self.kernel.variance)
        smoothness = float(self.kernel.smoothness)

        def score_of_block(block: slice) -> tuple[Array, Array]:
            neighbours = self._neighbours[block]
            return _compiled.score(
                self._points, self._noise, pseudo, tilt, neighbours, block.start, variance, smoothness
            )

        gradients, informations = zip(*thread_map(score_of_block, blocks(len(pseudo), _CELLS_PER_BLOCK)))
        blocks_and_lanes = (0, -1)
        return np.sum(gradients, axis=blocks_and_lanes), np.sum(informations, axis=blocks_and_lanes)
