"""The inner loops of the Vecchia approximation: one small Cholesky factorisation for each cell.

A matrix of 31 rows is too small for vector instructions, so `LANES` cells are solved side by side
and every innermost loop runs across them. Threads come from the caller: these functions only
release the GIL, which, unlike numba's own pool, is safe under fork and under Dask.
"""

import numpy as np
from numba import njit

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

LANES = 32
_compiled = compiler(nogil=True, fastmath=True, error_model="numpy")
_inlined = njit(inline="always", fastmath=True, error_model="numpy")


@_inlined
def _decay(u: float) -> float:
    """exp(-u) to 1e-13 for u in [0, 40]. A call to the library's exp would stop the loop from vectorising."""
    x = u * (-1 / 256)
    e = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * e))))
    for _ in range(8):
        e *= e
    return e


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
def _factorise(at: Array, variance: float, smoothness: float, chol: Array, slope: Array, v: Array) -> None:
    """Cholesky-factorise each lane's covariance, keeping the *inverse* of the diagonal.

    `v` becomes (-kriging weights, 1). `slope`, unless empty, becomes -k'(u) / u.
    """
    size = at.shape[1]
    linear, square = 1.0 * (smoothness > 1), (smoothness > 2) / 3
    total = np.empty(LANES)
    for i in range(size):
        for j in range(i):
            for s in range(LANES):
                u2 = (at[0, i, s] - at[0, j, s]) ** 2 + (at[1, i, s] - at[1, j, s]) ** 2
                u2 += (at[2, i, s] - at[2, j, s]) ** 2
                total[s] = min(np.sqrt(u2), 40.0)
            for s in range(LANES):
                chol[i, j, s] = variance * _decay(total[s])
            if len(slope):
                if smoothness < 1:
                    for s in range(LANES):
                        slope[i, j, s] = chol[i, j, s] / max(total[s], 1e-12) * (total[s] < 40)
                else:
                    for s in range(LANES):
                        slope[i, j, s] = chol[i, j, s] * (1 + square * (total[s] - 2)) * (total[s] < 40)
            for s in range(LANES):
                total[s] = chol[i, j, s] * (1 + total[s] * (linear + square * total[s]))
            whole = j - j % 4
            for k in range(0, whole, 4):
                for s in range(LANES):
                    total[s] -= (
                        chol[i, k, s] * chol[j, k, s]
                        + chol[i, k + 1, s] * chol[j, k + 1, s]
                        + chol[i, k + 2, s] * chol[j, k + 2, s]
                        + chol[i, k + 3, s] * chol[j, k + 3, s]
                    )
            for k in range(whole, j):
                for s in range(LANES):
                    total[s] -= chol[i, k, s] * chol[j, k, s]
            for s in range(LANES):
                total[s] *= chol[j, j, s]
            for s in range(LANES):
                chol[i, j, s] = total[s]
        for s in range(LANES):
            total[s] = variance + at[3, i, s]
        for k in range(i):
            for s in range(LANES):
                total[s] -= chol[i, k, s] ** 2
        for s in range(LANES):
            chol[i, i, s] = 1 / np.sqrt(max(total[s], 1e-12 * variance))
    for s in range(LANES):
        v[size - 1, s] = 1.0
    for i in range(size - 2, -1, -1):
        for s in range(LANES):
            total[s] = 0.0
        for k in range(i + 1, size):
            for s in range(LANES):
                total[s] -= chol[k, i, s] * v[k, s]
        for s in range(LANES):
            v[i, s] = total[s] * chol[i, i, s]


@_compiled
def _whiten(chol: Array, w: Array) -> None:
    """Replace each lane of `w` by the solution of L x = w."""
    total = np.empty(LANES)
    for i in range(len(w)):
        for s in range(LANES):
            total[s] = w[i, s]
        for k in range(i):
            for s in range(LANES):
                total[s] -= chol[i, k, s] * w[k, s]
        for s in range(LANES):
            w[i, s] = total[s] * chol[i, i, s]


@_compiled
def _range_products(at: Array, slope: Array, v: Array, space: Array, time: Array) -> None:
    """Add dC v to `space` and `time`, for the derivatives dC of the covariance in the two log ranges."""
    in_space, in_time = np.empty(LANES), np.empty(LANES)
    for i in range(len(v)):
        for j in range(i):
            for s in range(LANES):
                in_space[s] = slope[i, j, s] * ((at[1, i, s] - at[1, j, s]) ** 2 + (at[2, i, s] - at[2, j, s]) ** 2)
                in_time[s] = slope[i, j, s] * (at[0, i, s] - at[0, j, s]) ** 2
            for s in range(LANES):
                space[i, s] += in_space[s] * v[j, s]
                time[i, s] += in_time[s] * v[j, s]
            for s in range(LANES):
                space[j, s] += in_space[s] * v[i, s]
                time[j, s] += in_time[s] * v[i, s]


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
    """Gradient and Fisher information of the conditional log densities of the cells from `start` on.

    The parameters are the logs of (the noise's scale, variance, space range, time range). With
    x = L^-1 values and w = L^-1 dC v / sqrt(d), a cell's gradient is ``w_m (x_m^2 - 1) / 2 + x_m sum_i w_i x_i``.
    To that is added its derivative as `values` move along `tilt`.
    """
    n, m = near.shape
    at, chol, v = np.zeros((4, m + 1, LANES)), np.empty((m + 1, m + 1, LANES)), np.empty((m + 1, LANES))
    slope, x, t, w = np.empty_like(chol), np.empty_like(v), np.empty_like(v), np.empty((4, m + 1, LANES))
    gradient, fisher = np.zeros(4), np.zeros((4, 4))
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
                w[2, i, s] = w[3, i, s] = 0.0
        _range_products(at, slope, v, w[2], w[3])
        _whiten(chol, x)
        _whiten(chol, t)
        for p in (0, 2, 3):
            _whiten(chol, w[p])
        for i in range(m + 1):  # the variance and the noise scale the whole matrix together
            for s in range(LANES):
                w[1, i, s] = 1.0 * (i == m and first + s < n) - w[0, i, s]
        for p in range(4):
            for i in range(m + 1):
                share = 0.5 if i == m else 1.0
                total = 0.0
                for s in range(LANES):
                    total += w[p, i, s] * (x[i, s] * (x[m, s] + t[m, s]) + t[i, s] * x[m, s] - 1.0 * (i == m))
                gradient[p] += share * total
                for q in range(4):
                    total = 0.0
                    for s in range(LANES):
                        total += w[p, i, s] * w[q, i, s]
                    fisher[p, q] += share * total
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
