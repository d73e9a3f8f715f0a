"""Nearest neighbours, as tables of positions padded with -1."""

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._runtime import blocks, threads
from zoctn_gpb._typing import Array


def _query(tree: cKDTree, targets: Array, k: int) -> Array:
    return tree.query(targets, k, workers=threads() if len(targets) > 500 else 1)[1].reshape(len(targets), k)


def nearest(tree: cKDTree, targets: Array, count: int) -> Array:
    """For each target, the `count` nearest of the tree's points."""
    return _query(tree, targets, min(count, tree.n)).astype(np.int32)


def nearest_earlier(points: Array, count: int) -> Array:
    """For each point, the `count` nearest among those before it."""
    n = len(points)
    count = max(1, min(count, n - 1))
    found = np.full((n, count), -1, dtype=np.int32)
    start = min(n, count + 1)
    found[:start] = np.where(np.arange(count) < np.arange(start)[:, None], np.arange(count), -1)
    while start < n:
        # A tree of only a few more points than come before these, so that most answers are earlier ones.
        stop = min(n, start + start // 4 + 32)
        tree = cKDTree(points[:stop], balanced_tree=False)
        for part in blocks(stop - start, 32768):
            rows, k = np.arange(start + part.start, start + part.stop), count + count // 4 + 3
            while len(rows):
                near = _query(tree, points[rows], min(k, stop))
                earlier = near < rows[:, None]
                rank = earlier.cumsum(axis=1)
                enough = rank[:, -1] >= count
                found[rows[enough]] = near[earlier & (rank <= count) & enough[:, None]].reshape(-1, count)
                rows, k = rows[~enough], 2 * k
        start = stop
    return found
