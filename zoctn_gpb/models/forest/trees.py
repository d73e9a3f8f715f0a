"""A fitted random forest whose leaves hold histograms of y, as plain data.

A histogram's bins are the value 0, each interval between two edges, and the value 1. So there is one bin more than
there are edges.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.trees.evaluation import leaf_indices

_POOLED_WEIGHT = 0.01  # The weight of the whole book's histogram in every forecast, so that no loss is impossible.
_MIN_HISTOGRAM_TOTAL = 1e-9  # It gives an empty histogram the whole book's shape.
_ROWS_PER_BLOCK = 16_384


def cdf_normal_scores(shares: Array, pooled: Array) -> Array:
    """Return the standard normal quantile of each row's CDF at each edge, of shape (rows, edges).

    `shares` holds the rows' histograms, of shape (rows, bins), and they need not sum to 1. A little of the whole book's
    histogram `pooled` is mixed in, so every score is finite. The CDF at the last edge leaves out the mass at 1.
    """
    totals = np.maximum(shares.sum(axis=1, keepdims=True), _MIN_HISTOGRAM_TOTAL)
    smoothed = shares + _POOLED_WEIGHT * pooled * totals
    cumulative = np.cumsum(smoothed, axis=1)
    return ndtri(cumulative[:, :-1] / cumulative[:, -1:])


def sum_over_leaves(leaves: Array, weights: Array, histograms: Array) -> Array:
    """Return for each row the weighted sum of the histograms in its leaves, of shape (rows, bins).

    `leaves` and `weights` have shape (rows, trees), and `histograms` has shape (trees, leaves, bins).
    """
    n_trees, n_leaves, n_bins = histograms.shape
    n_rows = len(leaves)
    row_starts = np.arange(n_rows + 1) * n_trees
    flat_leaves = leaves + n_leaves * np.arange(n_trees)
    selection = sparse.csr_array((weights.ravel(), flat_leaves.ravel(), row_starts), (n_rows, n_trees * n_leaves))
    return np.asarray(selection @ histograms.reshape(-1, n_bins).astype(float))


@dataclass(frozen=True)
class Forest:
    """A random forest that forecasts a histogram of y for each row."""

    trees: str  # They are in LightGBM's text format, and their sum is the forecast mean of y.
    edges: Array  # The increasing edges of the interior's bins, from 0 to 1.
    histograms: Array  # Each leaf's shares of the bins, in 255ths, of shape (trees, leaves, bins).
    pooled: Array  # The whole book's shares of the bins, which sum to 1.

    def shares(self, X: Array) -> Array:
        """Return the sum of the histograms in each row's leaves, of shape (rows, bins). It is not normalised."""
        shares = np.empty((len(X), len(self.pooled)))
        for block in blocks(len(X), _ROWS_PER_BLOCK):
            leaves = leaf_indices(self.trees, X[block])
            shares[block] = sum_over_leaves(leaves, np.ones(leaves.shape), self.histograms)
        return shares

    def normal_scores(self, shares: Array) -> Array:
        """Return the standard normal quantile of the CDF at each edge, for histograms of shape (rows, bins)."""
        return cdf_normal_scores(shares, self.pooled)
