"""A fitted GP as plain data, with prediction and joint draws at new cells."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import cKDTree

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.gp.kernel import Kernel, find_cells
from zoctn_gpb.gp.neighbours import nearest, nearest_earlier
from zoctn_gpb.gp.vecchia import condition


@dataclass(frozen=True)
class JointError:
    """The GP at new cells less its posterior mean: ``system @ error[order] = sd * white noise``."""

    order: Array
    system: sparse.csr_array
    sd: Array

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of shape (size, cells)."""
        white = self.sd[:, None] * rng.standard_normal((len(self.sd), size))
        out = np.empty((size, len(self.sd)))
        out[:, self.order] = spsolve_triangular(self.system, white, lower=True, unit_diagonal=True).T
        return out

    def variance_of_sum(self, weights: Array) -> float:
        """The variance of a weighted sum over the cells."""
        loadings = spsolve_triangular(self.system.T.tocsr(), weights[self.order], lower=False, unit_diagonal=True)
        return float(np.sum((self.sd * loadings) ** 2))


@dataclass(frozen=True)
class _Predicted:
    """What `Posterior.predict_with` has found at some cells."""

    cells: Array
    also: sparse.csr_array | None
    mean: Array
    variance: Array
    kriged: sparse.csr_array | None

    def positions(self, cells: Array) -> Array:
        """Of other cells among these, or -1."""
        distinct, code = find_cells(np.vstack([self.cells, cells]))
        own = np.full(len(distinct), -1)
        own[code[: len(self.cells)]] = np.arange(len(self.cells))
        return own[code[len(self.cells) :]]

    def joined(self, more: "_Predicted") -> "_Predicted":
        kriged = None if self.kriged is None else sparse.csr_array(sparse.vstack([self.kriged, more.kriged]))
        mean, variance = np.r_[self.mean, more.mean], np.r_[self.variance, more.variance]
        return _Predicted(np.vstack([self.cells, more.cells]), self.also, mean, variance, kriged)


# A large file comes in pieces, whose cells are mostly the same. What is found is kept beside each posterior, and not in
# it, so that it is never saved or copied.
_MEMORY: "WeakKeyDictionary[Posterior, _Predicted]" = WeakKeyDictionary()
_WORTH_REMEMBERING, _MOST_REMEMBERED = 500, 100_000  # cells


@dataclass(frozen=True, eq=False)
class Posterior:
    """For each training cell, a pseudo-observation of the GP and its precision."""

    kernel: Kernel
    cells: Array
    pseudo: Array
    precision: Array
    n_neighbors: int

    @property
    def _reach(self) -> int:
        """A new cell has its neighbours all on one side in time, and no pseudo-observation of its own."""
        return 3 * self.n_neighbors

    def times(self, factor: float) -> "Posterior":
        """The posterior of `factor` times this GP."""
        kernel = replace(self.kernel, variance=self.kernel.variance * factor**2)
        return replace(self, kernel=kernel, pseudo=self.pseudo * factor, precision=self.precision / factor**2)

    def kriging(self, cells: Array, tree: cKDTree | None = None) -> tuple[Array, Array, Array]:
        """For new cells: their nearest training cells, the weights on those, and the posterior variance."""
        points, targets = self.kernel.scaled(self.cells), self.kernel.scaled(cells)
        near = nearest(cKDTree(points) if tree is None else tree, targets, self._reach)
        return near, *condition(self.kernel, points, 1 / self.precision, targets, np.zeros(len(targets)), near)

    def predict(self, cells: Array) -> tuple[Array, Array]:
        """The GP's posterior mean and variance at any cells."""
        return self.predict_with(cells, None)[:2]

    def predict_with(self, cells: Array, also: sparse.csr_array | None) -> tuple[Array, Array, sparse.csr_array | None]:
        """The same, and the mean that the GP would have with each column of `also` as its pseudo-observations."""
        if not _WORTH_REMEMBERING <= len(cells) <= _MOST_REMEMBERED:
            return self._predicted(cells, also)
        memory = _MEMORY.get(self)
        if memory is None or memory.also is not also or len(memory.cells) > _MOST_REMEMBERED:
            memory = _Predicted(cells, also, *self._predicted(cells, also))
        elif (is_new := memory.positions(cells) < 0).any():
            memory = memory.joined(_Predicted(cells[is_new], also, *self._predicted(cells[is_new], also)))
        _MEMORY[self], at = memory, memory.positions(cells)
        return memory.mean[at], memory.variance[at], None if memory.kriged is None else memory.kriged[at]

    def _predicted(self, cells: Array, also: sparse.csr_array | None) -> tuple[Array, Array, sparse.csr_array | None]:
        tree, kriged = cKDTree(self.kernel.scaled(self.cells)), []
        mean, variance = np.empty(len(cells)), np.empty(len(cells))
        for part in blocks(len(cells), 32768):
            near, weights, variance[part] = self.kriging(cells[part], tree)
            mean[part] = np.einsum("ij,ij->i", weights, self.pseudo[near])
            if also is not None:
                starts = np.arange(len(near) + 1) * near.shape[1]
                kriged.append(
                    sparse.csr_array((weights.ravel(), near.ravel(), starts), (len(near), len(self.cells))) @ also
                )
        return mean, variance, sparse.csr_array(sparse.vstack(kriged)) if kriged else None

    def joint_error(self, cells: Array) -> JointError:
        """Condition each distinct new cell on its nearest training cells and on the nearest earlier new cells."""
        n, known = len(cells), len(self.cells)
        order = np.random.default_rng(0).permutation(n)
        old, new = self.kernel.scaled(self.cells), self.kernel.scaled(cells[order])
        earlier = nearest_earlier(new, self.n_neighbors)
        near = np.hstack([nearest(cKDTree(old), new, self._reach), np.where(earlier < 0, -1, earlier + known)])
        jitter = np.full(n, 1e-9 * self.kernel.variance)
        noise = np.r_[1 / self.precision, jitter]
        weights, variance = condition(self.kernel, np.vstack([old, new]), noise, new, jitter, near)
        rows, slots = np.nonzero(earlier >= 0)
        on_earlier = weights[:, -earlier.shape[1] :][rows, slots]
        links = sparse.csr_array((on_earlier, (rows.astype(np.int32), earlier[rows, slots])), shape=(n, n))
        return JointError(order, sparse.eye_array(n, format="csr") - links, np.sqrt(variance))
