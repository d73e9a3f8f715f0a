"""Giving loans that lie close together one GP value, where a book has very many places and they lose nothing by it.

The GP's cost grows with its cells. And a cell of one loan is mostly noise, so that its thirty neighbours say little;
cells of ten loans each are both quicker and more telling. So places are merged on a grid, as coarse as the data allow.
Each merged cell lies at the mean place of its loans, where a smooth field equals their mean.
"""

from dataclasses import replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import Task
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.trees.evaluation import sum_of_trees
from zoctn_gpb.trees.growing import TreeGrower, binned_dataset

_FROM_CELLS, _ENOUGH_CELLS = 50_000, 25_000
_FEWEST_SQUARES = 1000  # of the grid that hold loans. With many distinct times, no grid could leave few cells
_MOST_LOST = 0.015  # the variance of the field within merged cells, as a share of the residuals' own
_BITS = 31  # of each coordinate
_TREE_ROWS, _TREES, _TREE_OPTIONS = 30_000, 20, {"learning_rate": 0.3, "num_leaves": 16}


def _z_order(places: Array) -> Array:
    """Codes that interleave the coordinates' bits. Dropping the last bit joins two neighbouring boxes of a grid."""
    corner, side = places.min(axis=0), np.ptp(places, axis=0).max() or 1.0
    x, y = ((places - corner) / side * (2**_BITS - 1)).astype(np.int64).T
    code = np.zeros(len(places), np.int64)
    for bit in range(_BITS):
        code |= ((x >> bit & 1) << 2 * bit) | ((y >> bit & 1) << 2 * bit + 1)
    return code


def _residuals(task: Task) -> Array:
    """From a few rough trees, without which the features' signal would hide the field's."""
    X, y = task.data.X, task.data.y
    some = slice(None, None, 1 + len(y) // _TREE_ROWS)
    grower = TreeGrower(binned_dataset(np.asfortranarray(X[some]), task.categorical, {}), _TREE_OPTIONS)
    for _ in range(_TREES):
        grower.grow((grower.sums[0] - y[some]).astype(np.float32), np.ones(len(y[some]), np.float32))
    return y - sum_of_trees(grower.text(), X)


def _lost(residual: Array, cell: Array) -> float:
    """How much more any two loans of a cell differ than two that follow each other in it, and so are nearest."""
    follows = cell[1:] == cell[:-1]
    nearest = np.sum(np.diff(residual)[follows] ** 2) / 2
    means = np.bincount(cell, residual) / np.bincount(cell)
    return float(np.sum((residual - means[cell]) ** 2) / nearest - 1) if nearest > 0 else 0.0


def merged(task: Task) -> Task:
    """The task with its nearby places merged, or as it is."""
    points = task.data.points
    if points is None or len(points) < _FROM_CELLS or (n_cells := len(find_cells(points)[0])) < _FROM_CELLS:
        return task
    code, time = _z_order(points[:, -2:]), points[:, 0] if points.shape[1] == 3 else np.zeros(len(points))
    order, squares = np.lexsort((code, time)), np.sort(code)
    code, is_new_time = code[order], np.diff(time[order]) != 0
    changes, grids = code[1:] ^ code[:-1], []
    for dropped in range(2 * _BITS):
        is_new = is_new_time | (changes >> dropped != 0)
        if (count := 1 + np.count_nonzero(is_new)) > n_cells / 2:
            continue
        if np.count_nonzero(np.diff(squares >> dropped)) < _FEWEST_SQUARES:
            break
        grids.append(np.r_[0, np.cumsum(is_new)])
        if count <= _ENOUGH_CELLS:
            break
    if not grids:
        return task
    residual = _residuals(task)[order]
    cell = next((own for own in reversed(grids) if _lost(residual, own) < _MOST_LOST), None)
    if cell is None:
        return task
    moved = points.copy()
    for axis in (-2, -1):
        moved[order, axis] = (np.bincount(cell, points[order, axis]) / np.bincount(cell))[cell]
    return replace(task, data=replace(task.data, points=moved))
