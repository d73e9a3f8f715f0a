"""Give loans that lie close together one GP value, where a book has very many places and loses nothing by it.

The GP's cost grows with its cells. And a cell of one loan is mostly noise, so that its thirty neighbours say little;
cells of ten loans each are both quicker and more informative. So places are merged on a grid, as coarse as the data
allow. Each merged cell lies at the mean place of its loans, where a smooth field equals their mean. Loans of different
times are never merged.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import Task
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.trees.evaluation import sum_of_trees
from zoctn_gpb.trees.growing import TreeGrower, binned_dataset

_MIN_OCCUPIED_BOXES = 1000  # A grid keeps this many boxes with loans. With many times, none could leave few cells.
_MAX_LOST_VARIANCE_SHARE = 0.015  # The field's variance within merged cells, as a share of the residuals' variance.
_BITS_PER_COORDINATE = 31  # Two coordinates then fit into a signed 64-bit integer.

# The rough trees that take the features' signal out of y.
_N_ROUGH_TREES = 20
_MAX_ROUGH_TREE_ROWS = 30_000
_ROUGH_TREE_PARAMS = {"learning_rate": 0.3, "num_leaves": 16}


def _z_order_codes(places: Array) -> Array:
    """Return the Z-order code (Morton, 1966) of each of the places, which have shape (rows, 2).

    A code interleaves the bits of the two coordinates. Dropping its last bit joins two neighbouring boxes of a grid.

    Sorting by the codes thus puts nearby places together, ready to be merged into cells.
    """
    corner = places.min(axis=0)
    side = np.ptp(places, axis=0).max() or 1.0
    x, y = ((places - corner) / side * (2**_BITS_PER_COORDINATE - 1)).astype(np.int64).T
    codes = np.zeros(len(places), np.int64)
    for bit in range(_BITS_PER_COORDINATE):
        codes |= ((x >> bit) & 1) << (2 * bit)
        codes |= ((y >> bit) & 1) << (2 * bit + 1)
    return codes


def _candidate_grids(codes: Array, time: Array, n_cells: int) -> list[Array]:
    """Return ever coarser ways to merge the rows into cells, each as an array of the rows' cell numbers.

    The rows must be sorted by `time`, and then by their Z-order `codes`. Only grids that at least halve the book's
    `n_cells` are listed, so the list may be empty.
    """
    sorted_codes = np.sort(codes)
    starts_new_time = np.diff(time) != 0
    changed_bits = codes[1:] ^ codes[:-1]
    grids = []
    for n_dropped_bits in range(2 * _BITS_PER_COORDINATE):
        starts_new_cell = starts_new_time | (changed_bits >> n_dropped_bits != 0)
        n_merged_cells = 1 + np.count_nonzero(starts_new_cell)
        if n_merged_cells > n_cells / 2:
            continue
        if np.count_nonzero(np.diff(sorted_codes >> n_dropped_bits)) < _MIN_OCCUPIED_BOXES:
            break
        grids.append(np.r_[0, np.cumsum(starts_new_cell)])
        if n_merged_cells <= regimes.CELLS_AFTER_MERGING:
            break
    return grids


def _rough_residuals(task: Task) -> Array:
    """Return y less a few rough least-squares trees, without which the features' signal would hide the field's."""
    X, y = task.data.X, task.data.y
    sample = thinning(len(y), _MAX_ROUGH_TREE_ROWS)
    dataset = binned_dataset(np.asfortranarray(X[sample]), task.categorical, {})
    grower = TreeGrower(dataset, _ROUGH_TREE_PARAMS)
    for _ in range(_N_ROUGH_TREES):
        gradient = (grower.sums[0] - y[sample]).astype(np.float32)
        grower.grow(gradient, hessian=np.ones(len(gradient), np.float32))
    return y - sum_of_trees(grower.text(), X)


def _lost_variance_share(residual: Array, cell: Array) -> float:
    """Estimate the field's variance within merged cells, which merging loses, as a share of the noise variance.

    Both arrays have shape (rows,), with each cell's rows together and in Z-order. Rows that follow each other in a cell
    are nearest, so their differences show the noise alone. The residuals' scatter around their cell's mean shows the
    noise and the field.
    """
    follows_in_cell = cell[1:] == cell[:-1]
    noise_squares = np.sum(np.diff(residual)[follows_in_cell] ** 2) / 2
    if not noise_squares > 0:
        return 0.0
    within_cell_squares = np.sum((residual - _cell_means(residual, cell)) ** 2)
    return float(within_cell_squares / noise_squares - 1)


def _cell_means(values: Array, cell: Array) -> Array:
    """Return for each row the mean of `values` over the rows of its cell."""
    return (np.bincount(cell, values) / np.bincount(cell))[cell]


def merged(task: Task) -> Task:
    """Return the task with nearby places merged, on the coarsest grid that loses next to nothing of the field.

    The task is returned as it is if it has no GP, if it has few cells, or if every grid would lose too much.
    """
    points = task.data.points
    if points is None or len(points) < regimes.MIN_CELLS_TO_MERGE:
        return task
    n_cells = len(find_cells(points)[0])
    if n_cells < regimes.MIN_CELLS_TO_MERGE:
        return task

    codes = _z_order_codes(points[:, -2:])
    time = points[:, 0] if points.shape[1] == 3 else np.zeros(len(points))
    order = np.lexsort((codes, time))
    grids = _candidate_grids(codes[order], time[order], n_cells)
    if not grids:
        return task

    residual = _rough_residuals(task)[order]
    for cell in reversed(grids):
        if _lost_variance_share(residual, cell) < _MAX_LOST_VARIANCE_SHARE:
            merged_points = points.copy()
            for axis in (-2, -1):
                merged_points[order, axis] = _cell_means(points[order, axis], cell)
            return replace(task, data=replace(task.data, points=merged_points))
    return task
