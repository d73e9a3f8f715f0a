"""Nearest-neighbour searches. Each returns a table of int32 positions, with a row for each point that was asked for."""

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb import regimes
from zoctn_gpb._runtime import blocks, thread_map, threads
from zoctn_gpb._typing import Array

# The points that are looked up at once, which bounds the memory.
_POINTS_PER_BLOCK = 32768


def _query(tree: cKDTree, targets: Array, count: int) -> Array:
    """Return the positions of each target's `count` nearest points, nearest first, in shape (targets, count)."""
    workers = threads() if len(targets) > regimes.MAX_SINGLE_THREAD_QUERIES else 1
    _, positions = tree.query(targets, count, workers=workers)
    return positions.reshape(len(targets), count)


def nearest(tree: cKDTree, targets: Array, count: int) -> Array:
    """Return the positions of each target's `count` nearest points in the tree, or of all if it has fewer."""
    return _query(tree, targets, min(count, tree.n)).astype(np.int32)


def _fill_nearest_earlier(neighbours: Array, tree: cKDTree, points: Array, rows: Array) -> None:
    """Fill these `rows` of `neighbours` with the nearest earlier points, all of which the tree must hold.

    The tree holds some later points too. So a few more candidates are asked for than are needed, and twice as many
    again for each row that has too few earlier ones among them.
    """
    count = neighbours.shape[1]
    n_candidates = count + count // 4 + 3
    while len(rows):
        candidates = _query(tree, points[rows], min(n_candidates, tree.n))
        is_earlier = candidates < rows[:, None]
        rank_among_earlier = is_earlier.cumsum(axis=1)
        has_enough = rank_among_earlier[:, -1] >= count
        is_kept = is_earlier & (rank_among_earlier <= count) & has_enough[:, None]
        neighbours[rows[has_enough]] = candidates[is_kept].reshape(-1, count)
        rows = rows[~has_enough]
        n_candidates *= 2


def nearest_earlier(points: Array, count: int) -> Array:
    """Return the positions of each point's `count` nearest among the points before it: its Vecchia conditioning set.

    The shape is (points, count), with `count` cut to the number of other points, but at least 1. The first rows have
    too few earlier points, and are padded with -1.
    """
    n_points = len(points)
    count = max(1, min(count, n_points - 1))
    neighbours = np.full((n_points, count), -1, dtype=np.int32)
    # The first points take all that come before them.
    start = min(n_points, count + 1)
    neighbours[:start] = np.where(np.arange(count) < np.arange(start)[:, None], np.arange(count), -1)
    # Each segment has a tree with only a few more points than come before it, so that most answers are earlier ones.
    segments = []
    while start < n_points:
        segments.append(range(start, min(n_points, start + start // 4 + 32)))
        start = segments[-1].stop

    def fill(segment: range) -> None:
        tree = cKDTree(points[: segment.stop], balanced_tree=False)
        for block in blocks(len(segment), _POINTS_PER_BLOCK):
            _fill_nearest_earlier(neighbours, tree, points, segment.start + np.arange(block.start, block.stop))

    if n_points <= regimes.MAX_SINGLE_THREAD_QUERIES:
        for segment in segments:
            fill(segment)
    else:
        thread_map(fill, segments[::-1])  # The longest come first, so that the threads end together.
    return neighbours
