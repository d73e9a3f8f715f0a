"""The inner loops of the Vecchia approximation: one small Cholesky factorisation for each cell.

Each *target* cell is conditioned on its m neighbours. Their joint covariance C, the kernel plus the noise, has m + 1
rows: the neighbours first and the target last. L is its Cholesky factor. A table of `neighbours` has shape
(targets, m), and holds positions among the points, padded with -1. Points are scaled as by `Kernel.scaled`, and u is
the distance between two of them.

A matrix of 31 rows is too small for SIMD instructions, so a batch of `SIMD_WIDTH` targets is solved side by side. The
last axis of every work array runs over those lanes. Threads come from the caller: these functions only release the GIL,
which, unlike numba's own pool, is safe under fork and under Dask.
"""

import numpy as np
from numba import njit

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.gp._simd import SIMD_WIDTH, SimdVector, broadcast, if_less, load, sqrt, store

_compiled = compiler(nogil=True, fastmath=True, error_model="numpy")
_inlined = njit(inline="always", fastmath=True, error_model="numpy")

# A `batch` has shape (4, m + 1, lanes). Its first axis holds each point's three coordinates and its noise variance.
_TIME, _X, _Y, _NOISE = range(4)
# The order of the parameters in the gradient and the Fisher information. All are on the log scale.
_NOISE_SCALE, _VARIANCE, _SPACE_RANGE, _TIME_RANGE = range(4)
_N_PARAMETERS = 4

_FLOATS_PER_CACHE_LINE = 8

# From this distance on, points count as unrelated.
_MAX_DISTANCE = 40.0
# The exponential kernel's derivative divides by the distance, which is kept above this.
_MIN_DISTANCE = 1e-12
# Missing neighbours are put this far from the target and from each other.
_MISSING_NEIGHBOUR_SPACING = 1e9
# A Cholesky pivot is at least this share of the kernel's variance, so that rounding cannot make it negative.
_MIN_RELATIVE_PIVOT = 1e-12


@_inlined
def _exp_of_minus(u: SimdVector) -> SimdVector:
    """Return exp(-u) to 1e-13 for u in [0, 40], as the 256th power of a short Taylor series."""
    x = u * (-1 / 256)
    series = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * series))))
    for _ in range(8):
        series *= series
    return series


@_inlined
def _squared_gap(batch: Array, axis: int, i: int, j: int) -> SimdVector:
    """Return the squared difference between the batch's points i and j in one coordinate."""
    gap = load(batch, (axis, i)) - load(batch, (axis, j))
    return gap * gap


@_compiled
def _empty_matrices(size: int) -> Array:
    """Return an array of shape (size, size, lanes) that starts on a cache line, so that no load spans two lines."""
    n_entries = size * size * SIMD_WIDTH
    entries = np.empty(n_entries + _FLOATS_PER_CACHE_LINE)
    first = -np.int64(entries.ctypes.data // entries.itemsize) % _FLOATS_PER_CACHE_LINE
    return entries[first : first + n_entries].reshape((size, size, SIMD_WIDTH))


@_compiled
def _gather_batch(
    points: Array, noise: Array, targets: Array, target_noise: Array, neighbours: Array, first: int, batch: Array
) -> None:
    """Fill `batch` with the neighbourhoods of the targets from position `first` on, one in each lane.

    Coordinates are relative to the target, whose own entries the caller must have set to 0. A missing neighbour is put
    far from everything. Lanes beyond the last target repeat it.
    """
    m = neighbours.shape[1]
    for lane in range(SIMD_WIDTH):
        target = min(first + lane, len(neighbours) - 1)
        for i in range(m):
            point = neighbours[target, i]
            for axis in range(3):
                batch[axis, i, lane] = (
                    points[point, axis] - targets[target, axis] if point >= 0 else _MISSING_NEIGHBOUR_SPACING * (i + 1)
                )
            batch[_NOISE, i, lane] = noise[point] if point >= 0 else 1.0
        batch[_NOISE, m, lane] = target_noise[target]


@_compiled
def _fill_covariances(batch: Array, variance: float, smoothness: float, covariance: Array, slope: Array) -> None:
    """Fill `covariance` below its diagonal with the Matern kernel k(u) between the batch's points.

    `slope` gets -k'(u) / u likewise, unless it is empty. Both have shape (m + 1, m + 1, lanes).
    """
    # For a smoothness of 0.5, 1.5 or 2.5, k(u) = variance (1 + linear u + quadratic u^2) exp(-u).
    linear = 1.0 * (smoothness > 1)
    quadratic = (smoothness > 2) / 3
    for i in range(batch.shape[1]):
        for j in range(i):
            u = sqrt(_squared_gap(batch, _TIME, i, j) + _squared_gap(batch, _X, i, j) + _squared_gap(batch, _Y, i, j))
            store(covariance, (i, j), if_less(u, _MAX_DISTANCE, u, _MAX_DISTANCE))
        # This loop is apart from the square roots, so that the processor can work on several entries at once.
        for j in range(i):
            u = load(covariance, (i, j))
            decayed = variance * _exp_of_minus(u)
            store(covariance, (i, j), decayed * (1 + u * (linear + quadratic * u)))
            if len(slope):
                if smoothness < 1:
                    pair_slope = decayed / if_less(u, _MIN_DISTANCE, _MIN_DISTANCE, u)
                else:
                    pair_slope = decayed * (1 + quadratic * (u - 2))
                store(slope, (i, j), if_less(u, _MAX_DISTANCE, pair_slope, 0.0))


@_inlined
def _eliminate(chol: Array, j: int, top: int, middle: int, bottom: int) -> None:
    """Turn column j of three rows below row j from covariances into entries of L. The rows need not be distinct.

    Row j of `chol`, and these rows' earlier columns, must be those of L already.
    """
    top_entry = load(chol, (top, j))
    middle_entry = load(chol, (middle, j))
    bottom_entry = load(chol, (bottom, j))
    for k in range(j):
        from_row_j = load(chol, (j, k))
        top_entry -= load(chol, (top, k)) * from_row_j
        middle_entry -= load(chol, (middle, k)) * from_row_j
        bottom_entry -= load(chol, (bottom, k)) * from_row_j
    inverse_diagonal = load(chol, (j, j))
    store(chol, (top, j), top_entry * inverse_diagonal)
    store(chol, (middle, j), middle_entry * inverse_diagonal)
    store(chol, (bottom, j), bottom_entry * inverse_diagonal)


@_compiled
def _factorise(batch: Array, variance: float, smoothness: float, chol: Array, slope: Array, contrast: Array) -> None:
    """Build each lane's covariance, factorise it, and solve for the target's kriging weights.

    `chol`, of shape (m + 1, m + 1, lanes), gets L, with the *inverse* of its diagonal on the diagonal. `contrast`, of
    shape (m + 1, lanes), gets (-kriging weights, 1), which turns the points' values into the target's residual. `slope`
    is as in `_fill_covariances`.
    """
    size = batch.shape[1]
    min_pivot = _MIN_RELATIVE_PIVOT * variance
    _fill_covariances(batch, variance, smoothness, chol, slope)
    # Three rows at a time stay in the processor's fastest cache, and share one pass over the rows above them.
    for top in range(0, size, 3):
        middle = min(top + 1, size - 1)
        bottom = min(top + 2, size - 1)
        for j in range(bottom + 1):
            if j >= top:
                pivot = variance + load(batch, (_NOISE, j))
                for k in range(j):
                    pivot -= load(chol, (j, k)) * load(chol, (j, k))
                store(chol, (j, j), 1 / sqrt(if_less(pivot, min_pivot, min_pivot, pivot)))
            if j < bottom:
                _eliminate(chol, j, max(top, j + 1), max(middle, j + 1), bottom)
    # Back substitution.
    store(contrast, (size - 1,), broadcast(1.0))
    for i in range(size - 2, -1, -1):
        total = broadcast(0.0)
        for k in range(i + 1, size):
            total -= load(chol, (k, i)) * load(contrast, (k,))
        store(contrast, (i,), total * load(chol, (i, i)))


@_compiled
def _whiten(chol: Array, vectors: Array) -> None:
    """Replace `vectors`, of shape (m + 1, lanes), by ``L^-1 vectors``. `chol` comes from `_factorise`."""
    for i in range(len(vectors)):
        total = load(vectors, (i,))
        for k in range(i):
            total -= load(chol, (i, k)) * load(vectors, (k,))
        store(vectors, (i,), total * load(chol, (i, i)))


@_compiled
def _fill_range_products(batch: Array, slope: Array, contrast: Array, for_space: Array, for_time: Array) -> None:
    """Set `for_space` and `for_time` to ``dC contrast``, for the covariance's derivative dC in each log range.

    An entry of dC is `slope`, from `_fill_covariances`, times the pair's squared distance in space or in time. The
    three vectors have shape (m + 1, lanes).
    """
    for i in range(len(contrast)):
        space_total = broadcast(0.0)
        time_total = broadcast(0.0)
        for j in range(i):
            d_space = load(slope, (i, j)) * (_squared_gap(batch, _X, i, j) + _squared_gap(batch, _Y, i, j))
            d_time = load(slope, (i, j)) * _squared_gap(batch, _TIME, i, j)
            space_total += d_space * load(contrast, (j,))
            time_total += d_time * load(contrast, (j,))
            # dC is symmetric, so this entry serves row j too.
            store(for_space, (j,), load(for_space, (j,)) + d_space * load(contrast, (i,)))
            store(for_time, (j,), load(for_time, (j,)) + d_time * load(contrast, (i,)))
        store(for_space, (i,), space_total)
        store(for_time, (i,), time_total)


@_compiled
def condition(
    points: Array,
    noise: Array,
    targets: Array,
    target_noise: Array,
    neighbours: Array,
    variance: float,
    smoothness: float,
    weights: Array,
    conditional_variances: Array,
) -> None:
    """Fill in each target's kriging `weights` on its neighbours, and its variance given them.

    `variance` and `smoothness` are the kernel's. The shapes of the arrays are as in `vecchia.condition`.
    """
    n_targets, m = neighbours.shape
    batch = np.zeros((4, m + 1, SIMD_WIDTH))
    chol = _empty_matrices(m + 1)
    contrast = np.empty((m + 1, SIMD_WIDTH))
    no_slope = np.empty((0, 0, 0))
    for first in range(0, n_targets, SIMD_WIDTH):
        _gather_batch(points, noise, targets, target_noise, neighbours, first, batch)
        _factorise(batch, variance, smoothness, chol, no_slope, contrast)
        for lane in range(min(SIMD_WIDTH, n_targets - first)):
            conditional_variances[first + lane] = 1 / chol[m, m, lane] ** 2
            for i in range(m):
                weights[first + lane, i] = -contrast[i, lane] if neighbours[first + lane, i] >= 0 else 0.0


@_compiled
def score(
    points: Array,
    noise: Array,
    values: Array,
    tilt: Array,
    neighbours: Array,
    start: int,
    variance: float,
    smoothness: float,
) -> tuple[Array, Array]:
    """Return the gradient and the Fisher information of a block of cells' log densities given their neighbours.

    `points`, `noise`, `values` and `tilt` cover all cells. `neighbours` covers only the block, which begins at the cell
    `start`. The parameters are the logs of (the noise's scale, variance, space range, time range). The results have
    shapes (4, lanes) and (4, 4, lanes), and the caller sums them over the lanes.

    Let d be a cell's conditional variance, ``x = L^-1 values``, and ``w = L^-1 dC contrast / sqrt(d)`` for a parameter
    whose derivative of the covariance is dC. The cell's gradient is ``w_m (x_m^2 - 1) / 2 + x_m sum_i w_i x_i``, with i
    over the neighbours. To that is added its derivative as `values` move along `tilt`.
    """
    n_targets, m = neighbours.shape
    batch = np.zeros((4, m + 1, SIMD_WIDTH))
    chol = _empty_matrices(m + 1)
    contrast = np.empty((m + 1, SIMD_WIDTH))
    slope = _empty_matrices(m + 1)
    x = np.empty_like(contrast)
    x_tilt = np.empty_like(contrast)  # This is to `tilt` what x is to `values`.
    w = np.empty((_N_PARAMETERS, m + 1, SIMD_WIDTH))
    gradient = np.zeros((_N_PARAMETERS, SIMD_WIDTH))
    fisher = np.zeros((_N_PARAMETERS, _N_PARAMETERS, SIMD_WIDTH))
    for first in range(0, n_targets, SIMD_WIDTH):
        _gather_batch(points, noise, points[start:], noise[start:], neighbours, first, batch)
        _factorise(batch, variance, smoothness, chol, slope, contrast)

        # Gather the values and the tilt of each neighbourhood.
        for lane in range(SIMD_WIDTH):
            target = min(first + lane, n_targets - 1)
            x[m, lane], x_tilt[m, lane] = values[start + target], tilt[start + target]
            for i in range(m):
                point = neighbours[target, i]
                x[i, lane], x_tilt[i, lane] = (values[point], tilt[point]) if point >= 0 else (0.0, 0.0)

        # Form dC contrast / sqrt(d), and whiten it. It is 0 in the lanes beyond the last cell, which so add nothing.
        for i in range(m + 1):
            for lane in range(SIMD_WIDTH):
                contrast[i, lane] *= chol[m, m, lane] * (first + lane < n_targets)
                w[_NOISE_SCALE, i, lane] = batch[_NOISE, i, lane] * contrast[i, lane]
        _fill_range_products(batch, slope, contrast, w[_SPACE_RANGE], w[_TIME_RANGE])
        _whiten(chol, x)
        _whiten(chol, x_tilt)
        for parameter in (_NOISE_SCALE, _SPACE_RANGE, _TIME_RANGE):
            _whiten(chol, w[parameter])
        # The variance and the noise together scale the whole matrix, so their two w sum to the last unit vector.
        for i in range(m + 1):
            for lane in range(SIMD_WIDTH):
                w[_VARIANCE, i, lane] = 1.0 * (i == m and first + lane < n_targets) - w[_NOISE_SCALE, i, lane]

        # Add the batch's terms to the sums. The target's own term counts half.
        for i in range(m + 1):
            share = 0.5 if i == m else 1.0
            x_i = load(x, (i,))
            x_m = load(x, (m,))
            data_term = x_i * (x_m + load(x_tilt, (m,))) + load(x_tilt, (i,)) * x_m - 1.0 * (i == m)
            for p in range(_N_PARAMETERS):
                weighted_w = share * load(w, (p, i))
                store(gradient, (p,), load(gradient, (p,)) + weighted_w * data_term)
                for q in range(_N_PARAMETERS):
                    store(fisher, (p, q), load(fisher, (p, q)) + weighted_w * load(w, (q, i)))
    return gradient, fisher


@_compiled
def precision_times(neighbours: Array, weights: Array, variances: Array, values: Array) -> tuple[Array, float]:
    """Return ``Q values`` and the quadratic form ``values' Q values``, for the Vecchia precision ``Q = B' D^-1 B``.

    B is the identity less the kriging `weights`, of shape (cells, m), and D holds the conditional `variances`. Each
    cell's `neighbours` are earlier cells, so cell i has min(i, m) of them.
    """
    product = np.zeros(len(values))
    quadratic_form = 0.0
    for i in range(len(values)):
        n_neighbours = min(i, neighbours.shape[1])
        residual = values[i]
        for k in range(n_neighbours):  # An unsigned index spares numba its test for a negative one.
            residual -= weights[i, k] * values[np.uint32(neighbours[i, k])]
        scaled_residual = residual / variances[i]
        quadratic_form += residual * scaled_residual
        product[i] += scaled_residual
        for k in range(n_neighbours):
            product[np.uint32(neighbours[i, k])] -= weights[i, k] * scaled_residual
    return product, quadratic_form


@_compiled
def precision_diagonal(neighbours: Array, weights: Array, variances: Array) -> Array:
    """Return the diagonal of the Vecchia precision ``B' D^-1 B``. The arguments are as in `precision_times`."""
    diagonal = 1 / variances
    for i in range(len(diagonal)):
        for k in range(min(i, neighbours.shape[1])):
            diagonal[neighbours[i, k]] += weights[i, k] ** 2 / variances[i]
    return diagonal
