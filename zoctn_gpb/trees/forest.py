"""A fitted random forest whose leaves hold histograms of y, as plain data."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.trees.evaluation import leaf_indices

_POOLED = 0.01  # the weight of the whole book's histogram, so that no loss is impossible
_BLOCK = 16_384


def cdf_normal_scores(shares: Array, pooled: Array) -> Array:
    """Of the CDF at the edges, from the shares of 0, of each bin and of 1."""
    shares = shares + _POOLED * pooled * np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    below = np.cumsum(shares, axis=1)
    return ndtri(below[:, :-1] / below[:, -1:])


def sum_over_leaves(leaves: Array, weights: Array, table: Array) -> Array:
    """For each row, the weighted sum of its leaves' rows of a table of shape (trees, leaves, bins)."""
    count, width, bins = table.shape
    starts, columns = np.arange(len(leaves) + 1) * count, leaves + width * np.arange(count)
    picks = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(leaves), count * width))
    return np.asarray(picks @ table.reshape(-1, bins).astype(float))


@dataclass(frozen=True)
class Forest:
    """The trees add up to the mean of y. A histogram has the shares of 0, of each bin between the edges, and of 1."""

    trees: str
    edges: Array
    histograms: Array  # of shape (trees, leaves, bins)
    pooled: Array

    def shares(self, X: Array) -> Array:
        out = np.empty((len(X), len(self.pooled)))
        for part in blocks(len(X), _BLOCK):
            leaves = leaf_indices(self.trees, X[part])
            out[part] = sum_over_leaves(leaves, np.ones(leaves.shape), self.histograms)
        return out

    def normal_scores(self, shares: Array) -> Array:
        return cdf_normal_scores(shares, self.pooled)
