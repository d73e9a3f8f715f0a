"""A fitted GP as plain data, with nearest-neighbour kriging and joint draws at new cells."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import cKDTree

from zoctn_gpb import regimes
from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.gp.kernel import Kernel, find_cells
from zoctn_gpb.gp.neighbours import nearest, nearest_earlier
from zoctn_gpb.gp.vecchia import condition

# A new cell is conditioned on this many times as many training cells as a training cell is. Its neighbours all lie on
# one side in time, and it has no pseudo-observation of its own.
_PREDICTION_NEIGHBOURS_FACTOR = 3
# The cells that a thread predicts at once.
_CELLS_PER_BLOCK = 1024
# New cells are conditioned on each other with a noise of this share of the GP's variance, for numerical stability.
_RELATIVE_JITTER = 1e-9

# A large file comes in pieces, whose cells are mostly the same, so predictions are cached. The cache is kept beside
# each posterior, and not in it, so that it is never saved or copied.
_PREDICTION_CACHE: "WeakKeyDictionary[Posterior, _Predictions]" = WeakKeyDictionary()


@dataclass(frozen=True)
class JointError:
    """The joint distribution of the GP's error at new cells, which is its value less its posterior mean.

    It is held in Vecchia's form: ``system @ error[order] = sd * white noise``.

    Attributes
    ----------
    order : array of shape (cells,)
        The order in which the cells are conditioned on each other.
    system : sparse array of shape (cells, cells)
        The identity less each cell's kriging weights on earlier new cells. It is lower triangular.
    sd : array of shape (cells,)
        Each cell's standard deviation given its neighbours, in that order.
    """

    order: Array
    system: sparse.csr_array
    sd: Array

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return joint draws of the error, of shape (size, cells), with the cells in the caller's order."""
        n_cells = len(self.sd)
        innovations = self.sd[:, None] * rng.standard_normal((n_cells, size))
        draws = np.empty((size, n_cells))
        draws[:, self.order] = spsolve_triangular(self.system, innovations, lower=True, unit_diagonal=True).T
        return draws

    def variance_of_sum(self, weights: Array) -> float:
        """Return the variance of ``weights @ error``, for weights of shape (cells,) in the caller's order."""
        loadings = spsolve_triangular(self.system.T.tocsr(), weights[self.order], lower=False, unit_diagonal=True)
        return float(np.sum((self.sd * loadings) ** 2))


@dataclass(frozen=True)
class _Predictions:
    """The results of `Posterior.predict_with` at some cells, as they are cached.

    Attributes
    ----------
    cells, extra_pseudo
        The arguments for which they hold.
    mean, variance, extra_means
        The results, with a row for each of the cells.
    """

    cells: Array
    extra_pseudo: sparse.csr_array | None
    mean: Array
    variance: Array
    extra_means: sparse.csr_array | None

    def positions(self, cells: Array) -> Array:
        """Return the position of each of `cells` among the cached ones, or -1 where it is not there."""
        n_cached = len(self.cells)
        distinct, codes = find_cells(np.vstack([self.cells, cells]))
        position_by_code = np.full(len(distinct), -1)
        position_by_code[codes[:n_cached]] = np.arange(n_cached)
        return position_by_code[codes[n_cached:]]

    def extended(self, later: "_Predictions") -> "_Predictions":
        """Return these predictions followed by `later`, which must be for the same `extra_pseudo`."""
        extra_means = None
        if self.extra_means is not None:
            extra_means = sparse.csr_array(sparse.vstack([self.extra_means, later.extra_means]))
        return _Predictions(
            cells=np.vstack([self.cells, later.cells]),
            extra_pseudo=self.extra_pseudo,
            mean=np.r_[self.mean, later.mean],
            variance=np.r_[self.variance, later.variance],
            extra_means=extra_means,
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """A GP's posterior, held as one Gaussian pseudo-observation of the GP at each training cell.

    Attributes
    ----------
    kernel : Kernel
        The prior covariance.
    cells : array of shape (cells, 2 or 3)
        The training cells, as (x, y) or (time, x, y).
    pseudo : array of shape (cells,)
        The pseudo-observations.
    precision : array of shape (cells,)
        The inverse of their noise variances.
    n_neighbors : int
        The number of neighbours on which the Vecchia approximation conditions a training cell.
    """

    kernel: Kernel
    cells: Array
    pseudo: Array
    precision: Array
    n_neighbors: int

    @property
    def _n_prediction_neighbours(self) -> int:
        """The number of training cells on which a new cell is conditioned."""
        return _PREDICTION_NEIGHBOURS_FACTOR * self.n_neighbors

    def times(self, factor: float) -> "Posterior":
        """Return the posterior of `factor` times this GP."""
        kernel = replace(self.kernel, variance=self.kernel.variance * factor**2)
        return replace(self, kernel=kernel, pseudo=self.pseudo * factor, precision=self.precision / factor**2)

    def kriging(self, cells: Array, tree: cKDTree | None = None) -> tuple[Array, Array, Array]:
        """Return the new cells' nearest training cells, their kriging weights on those, and their posterior variances.

        The first two have shape (cells, neighbours). `tree` is a k-d tree of the scaled training cells, for a caller
        that has one already.
        """
        points = self.kernel.scaled(self.cells)
        targets = self.kernel.scaled(cells)
        if tree is None:
            tree = cKDTree(points)
        neighbours = nearest(tree, targets, self._n_prediction_neighbours)
        no_noise = np.zeros(len(targets))
        weights, variances = condition(self.kernel, points, 1 / self.precision, targets, no_noise, neighbours)
        return neighbours, weights, variances

    def predict(self, cells: Array) -> tuple[Array, Array]:
        """Return the GP's posterior mean and variance at any cells, each of shape (cells,)."""
        mean, variance, _ = self.predict_with(cells, extra_pseudo=None)
        return mean, variance

    def predict_with(
        self, cells: Array, extra_pseudo: sparse.csr_array | None
    ) -> tuple[Array, Array, sparse.csr_array | None]:
        """Return the GP's posterior mean and variance at `cells`, and its means under other pseudo-observations.

        Each column of `extra_pseudo`, of shape (training cells, k), is kriged with the same weights as `pseudo`. That
        gives the third result, of shape (cells, k), which is None if `extra_pseudo` is. Cells that an earlier call has
        predicted with the same `extra_pseudo` object may come from a cache.
        """
        if not regimes.MIN_CACHED_CELLS <= len(cells) <= regimes.MAX_CACHED_CELLS:
            predictions = self._predict_uncached(cells, extra_pseudo)
            return predictions.mean, predictions.variance, predictions.extra_means
        cached, rows = self._updated_cache(cells, extra_pseudo)
        extra_means = None if cached.extra_means is None else cached.extra_means[rows]
        return cached.mean[rows], cached.variance[rows], extra_means

    def _updated_cache(self, cells: Array, extra_pseudo: sparse.csr_array | None) -> tuple[_Predictions, Array]:
        """Add those of `cells` that this posterior's cache lacks. Return the whole cache, and each cell's row in it."""
        cached = _PREDICTION_CACHE.get(self)
        if cached is None or cached.extra_pseudo is not extra_pseudo or len(cached.cells) > regimes.MAX_CACHED_CELLS:
            cached = self._predict_uncached(cells, extra_pseudo)
            rows = np.arange(len(cells))
        else:
            rows = cached.positions(cells)
            is_new = rows < 0
            if is_new.any():
                rows[is_new] = len(cached.cells) + np.arange(is_new.sum())
                cached = cached.extended(self._predict_uncached(cells[is_new], extra_pseudo))
        _PREDICTION_CACHE[self] = cached
        return cached, rows

    def _predict_uncached(self, cells: Array, extra_pseudo: sparse.csr_array | None) -> _Predictions:
        """Compute the results of `predict_with` by kriging, in blocks of cells, on threads."""
        tree = cKDTree(self.kernel.scaled(self.cells))

        def predict_block(block: slice) -> tuple[Array, Array, sparse.csr_array | None]:
            neighbours, weights, variance = self.kriging(cells[block], tree)
            mean = np.einsum("ij,ij->i", weights, self.pseudo[neighbours])
            if extra_pseudo is None:
                return mean, variance, None
            row_starts = np.arange(len(neighbours) + 1) * neighbours.shape[1]
            shape = (len(neighbours), len(self.cells))
            weight_matrix = sparse.csr_array((weights.ravel(), neighbours.ravel(), row_starts), shape)
            return mean, variance, weight_matrix @ extra_pseudo

        if not len(cells):
            return _Predictions(cells, extra_pseudo, np.empty(0), np.empty(0), None)
        means, variances, extra_blocks = zip(*thread_map(predict_block, blocks(len(cells), _CELLS_PER_BLOCK)))
        extra_means = None if extra_pseudo is None else sparse.csr_array(sparse.vstack(extra_blocks))
        return _Predictions(cells, extra_pseudo, np.concatenate(means), np.concatenate(variances), extra_means)

    def joint_error(self, cells: Array) -> JointError:
        """Return the joint distribution of the GP's error at new `cells`, which must be distinct.

        The new cells are put in a fixed random order. Each is conditioned on its nearest training cells and on its
        nearest earlier new cells.
        """
        n_new = len(cells)
        order = np.random.default_rng(0).permutation(n_new)
        training_points = self.kernel.scaled(self.cells)
        new_points = self.kernel.scaled(cells[order])
        earlier_new = nearest_earlier(new_points, self.n_neighbors)
        nearest_training = nearest(cKDTree(training_points), new_points, self._n_prediction_neighbours)

        # In the joint table of points, the new cells come after the training cells.
        points = np.vstack([training_points, new_points])
        neighbours = np.hstack([nearest_training, np.where(earlier_new < 0, -1, earlier_new + len(self.cells))])
        jitter = np.full(n_new, _RELATIVE_JITTER * self.kernel.variance)
        noise = np.r_[1 / self.precision, jitter]
        weights, variances = condition(self.kernel, points, noise, new_points, jitter, neighbours)

        # The pseudo-observations are known, so only the weights on new cells pass an error on.
        rows, slots = np.nonzero(earlier_new >= 0)
        weights_on_new = weights[:, -earlier_new.shape[1] :][rows, slots]
        columns = earlier_new[rows, slots]
        weight_matrix = sparse.csr_array((weights_on_new, (rows.astype(np.int32), columns)), shape=(n_new, n_new))
        return JointError(order, sparse.eye_array(n_new, format="csr") - weight_matrix, np.sqrt(variances))
