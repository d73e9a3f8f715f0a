"""The inner loops of the Vecchia approximation: one small Cholesky factorisation for each cell.

A matrix of 31 rows is too small for vector instructions, so `LANES` cells are solved side by side. Threads come from
the caller: these functions only release the GIL, which, unlike numba's own pool, is safe under fork and under Dask.
"""

import numpy as np
from numba import njit

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.gp._lanes import LANES, Lanes, filled, if_less, load, sqrt, store

_compiled = compiler(nogil=True, fastmath=True, error_model="numpy")
_inlined = njit(inline="always", fastmath=True, error_model="numpy")
_FAR = 40.0  # the distance from which points count as unrelated


@_inlined
def _decay(u: Lanes) -> Lanes:
    """exp(-u) to 1e-13 for u in [0, 40], as the 256th power of a short series."""
    x = u * (-1 / 256)
    e = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * e))))
    for _ in range(8):
        e *= e
    return e


@_inlined
def _squared_gap(at: Array, axis: int, i: int, j: int) -> Lanes:
    gap = load(at, (axis, i)) - load(at, (axis, j))
    return gap * gap


@_compiled
def _load(points: Array, noise: Array, targets: Array, own_noise: Array, near: Array, first: int, at: Array) -> None:
    """Fill `at` (4, size, LANES) with coordinates and noise: the neighbours, then the target."""
    m = near.shape[1]
    for lane in range(LANES):
        row = min(first + lane, len(near) - 1)
        for i in range(m):
            j = near[row, i]
            for axis in range(3):  # a missing neighbour is put far from everything
                at[axis, i, lane] = points[j, axis] - targets[row, axis] if j >= 0 else 1e9 * (i + 1)
            at[3, i, lane] = noise[j] if j >= 0 else 1.0
        at[3, m, lane] = own_noise[row]


@_compiled
def _covariances(at: Array, variance: float, smoothness: float, out: Array, slope: Array) -> None:
    """Fill `out` below its diagonal with the kernel k, and `slope`, unless empty, with -k'(u) / u."""
    linear, square = 1.0 * (smoothness > 1), (smoothness > 2) / 3
    for i in range(at.shape[1]):
        for j in range(i):
            u = sqrt(_squared_gap(at, 0, i, j) + _squared_gap(at, 1, i, j) + _squared_gap(at, 2, i, j))
            store(out, (i, j), if_less(u, _FAR, u, _FAR))
        for j in range(i):  # apart from the square roots, so that the processor can work on several entries at once
            u = load(out, (i, j))
            decayed = variance * _decay(u)
            store(out, (i, j), decayed * (1 + u * (linear + square * u)))
            if len(slope):
                own = decayed / if_less(u, 1e-12, 1e-12, u) if smoothness < 1 else decayed * (1 + square * (u - 2))
                store(slope, (i, j), if_less(u, _FAR, own, 0.0))


@_compiled
def _factorise(at: Array, variance: float, smoothness: float, chol: Array, slope: Array, v: Array) -> None:
    """Cholesky-factorise each lane's covariance, keeping the *inverse* of the diagonal.

    `v` becomes (-kriging weights, 1). `slope` is as in `_covariances`.
    """
    size, least = at.shape[1], 1e-12 * variance
    _covariances(at, variance, smoothness, chol, slope)
    for j in range(size):
        left = variance + load(at, (3, j))
        for k in range(j):
            left -= load(chol, (j, k)) * load(chol, (j, k))
        inverse = 1 / sqrt(if_less(left, least, least, left))
        store(chol, (j, j), inverse)
        for i in range(j + 1, size, 2):  # two rows at a time share their loads of row j
            below = min(i + 1, size - 1)
            first, second = load(chol, (i, j)), load(chol, (below, j))
            for k in range(j):
                shared = load(chol, (j, k))
                first -= load(chol, (i, k)) * shared
                second -= load(chol, (below, k)) * shared
            store(chol, (i, j), first * inverse)
            store(chol, (below, j), second * inverse)
    store(v, (size - 1,), filled(1.0))
    for i in range(size - 2, -1, -1):
        total = filled(0.0)
        for k in range(i + 1, size):
            total -= load(chol, (k, i)) * load(v, (k,))
        store(v, (i,), total * load(chol, (i, i)))


@_compiled
def _whiten(chol: Array, w: Array) -> None:
    """Replace each lane of `w` by the solution of L x = w."""
    for i in range(len(w)):
        total = load(w, (i,))
        for k in range(i):
            total -= load(chol, (i, k)) * load(w, (k,))
        store(w, (i,), total * load(chol, (i, i)))


@_compiled
def _range_products(at: Array, slope: Array, v: Array, space: Array, time: Array) -> None:
    """Set `space` and `time` to dC v, for the derivatives dC of the covariance in the two log ranges."""
    for i in range(len(v)):
        space_total, time_total = filled(0.0), filled(0.0)
        for j in range(i):
            in_space = load(slope, (i, j)) * (_squared_gap(at, 1, i, j) + _squared_gap(at, 2, i, j))
            in_time = load(slope, (i, j)) * _squared_gap(at, 0, i, j)
            space_total += in_space * load(v, (j,))
            time_total += in_time * load(v, (j,))
            store(space, (j,), load(space, (j,)) + in_space * load(v, (i,)))
            store(time, (j,), load(time, (j,)) + in_time * load(v, (i,)))
        store(space, (i,), space_total)
        store(time, (i,), time_total)


@_compiled
def condition(
    points: Array,
    noise: Array,
    targets: Array,
    own_noise: Array,
    near: Array,
    variance: float,
    smoothness: float,
    weights: Array,
    variances: Array,
) -> None:
    """Fill in each target's kriging weights on its neighbours, and its variance given them."""
    n, m = near.shape
    at, chol, v = np.zeros((4, m + 1, LANES)), np.empty((m + 1, m + 1, LANES)), np.empty((m + 1, LANES))
    no_slope = np.empty((0, 0, 0))
    for first in range(0, n, LANES):
        _load(points, noise, targets, own_noise, near, first, at)
        _factorise(at, variance, smoothness, chol, no_slope, v)
        for s in range(min(LANES, n - first)):
            variances[first + s] = 1 / chol[m, m, s] ** 2
            for i in range(m):
                weights[first + s, i] = -v[i, s] if near[first + s, i] >= 0 else 0.0


@_compiled
def score(
    points: Array, noise: Array, values: Array, tilt: Array, near: Array, start: int, variance: float, smoothness: float
) -> tuple[Array, Array]:
    """Gradient and Fisher information of the conditional log densities of the cells from `start` on, by lane.

    The parameters are the logs of (the noise's scale, variance, space range, time range). With
    x = L^-1 values and w = L^-1 dC v / sqrt(d), a cell's gradient is ``w_m (x_m^2 - 1) / 2 + x_m sum_i w_i x_i``.
    To that is added its derivative as `values` move along `tilt`.
    """
    n, m = near.shape
    at, chol, v = np.zeros((4, m + 1, LANES)), np.empty((m + 1, m + 1, LANES)), np.empty((m + 1, LANES))
    slope, x, t, w = np.empty_like(chol), np.empty_like(v), np.empty_like(v), np.empty((4, m + 1, LANES))
    gradient, fisher = np.zeros((4, LANES)), np.zeros((4, 4, LANES))
    for first in range(0, n, LANES):
        _load(points, noise, points[start:], noise[start:], near, first, at)
        _factorise(at, variance, smoothness, chol, slope, v)
        for s in range(LANES):
            row = min(first + s, n - 1)
            x[m, s], t[m, s] = values[start + row], tilt[start + row]
            for i in range(m):
                j = near[row, i]
                x[i, s], t[i, s] = (values[j], tilt[j]) if j >= 0 else (0.0, 0.0)
        for i in range(m + 1):
            for s in range(LANES):
                v[i, s] *= chol[m, m, s] * (first + s < n)
                w[0, i, s] = at[3, i, s] * v[i, s]
        _range_products(at, slope, v, w[2], w[3])
        _whiten(chol, x)
        _whiten(chol, t)
        for p in (0, 2, 3):
            _whiten(chol, w[p])
        for i in range(m + 1):  # the variance and the noise scale the whole matrix together
            for s in range(LANES):
                w[1, i, s] = 1.0 * (i == m and first + s < n) - w[0, i, s]
        for i in range(m + 1):
            share, x_i, x_m = 0.5 if i == m else 1.0, load(x, (i,)), load(x, (m,))
            moved = x_i * (x_m + load(t, (m,))) + load(t, (i,)) * x_m - 1.0 * (i == m)
            for p in range(4):
                own = share * load(w, (p, i))
                store(gradient, (p,), load(gradient, (p,)) + own * moved)
                for q in range(4):
                    store(fisher, (p, q), load(fisher, (p, q)) + own * load(w, (q, i)))
    return gradient, fisher


@_compiled
def precision_times(near: Array, weights: Array, variances: Array, values: Array) -> tuple[Array, float]:
    """``B' D^-1 B values``, and the quadratic form in `values`."""
    out, form = np.zeros(len(values)), 0.0
    for i in range(len(values)):
        m = min(i, near.shape[1])
        residual = values[i]
        for k in range(m):
            residual -= weights[i, k] * values[np.uint32(near[i, k])]
        scaled = residual / variances[i]
        form += residual * scaled
        out[i] += scaled
        for k in range(m):
            out[np.uint32(near[i, k])] -= weights[i, k] * scaled
    return out, form


@_compiled
def precision_diagonal(near: Array, weights: Array, variances: Array) -> Array:
    """The diagonal of ``B' D^-1 B``."""
    out = 1 / variances
    for i in range(len(out)):
        for k in range(min(i, near.shape[1])):
            out[near[i, k]] += weights[i, k] ** 2 / variances[i]
    return out
