"""The bins of a histogram of LGD: the value 0, the intervals between some edges, and the value 1."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions._compiled import ndtri

# The fewest loans behind a stored figure of their losses: a leaf of the forest, a category's rank, or a bin's edge.
MIN_LOANS_PER_GROUP = 14

_MAX_QUANTILE_BINS = 16  # The interior is cut at its quantiles, where losses are common, ...
_N_EVEN_BINS = 8  # ... and at even steps, where they are rare.
_EDGE_DECIMALS = 4
_PRIOR_LOANS_PER_BIN = 0.05  # They are added to the whole book's histogram, so that no bin is empty.
_BOOK_WEIGHT = 0.01  # The weight of the whole book's histogram in every forecast, so that no loss is impossible.


@dataclass(frozen=True)
class LossBins:
    """The bins of LGD, of which there is one more than there are edges.

    Attributes
    ----------
    edges : ndarray of shape (bins - 1,)
        They rise from 0 to 1. An interval holds its upper edge, unless that is 1.
    book_shares : ndarray of shape (bins,)
        The training loans' shares of the bins. All are above 0, and they sum to 1.
    """

    edges: Array
    book_shares: Array

    @classmethod
    def learn(cls, y: Array, weight: Array) -> Self:
        """Choose the bins for these losses, whose weights average 1."""
        interior = np.sort(y[(y > 0) & (y < 1)])
        n_quantile_bins = min(len(interior) // MIN_LOANS_PER_GROUP, _MAX_QUANTILE_BINS)
        # A plain quantile would be one loan's loss, so each is the mean of the losses around it.
        firsts = (k * len(interior) // n_quantile_bins - MIN_LOANS_PER_GROUP // 2 for k in range(1, n_quantile_bins))
        quantiles = [interior[first : first + MIN_LOANS_PER_GROUP].mean() for first in firsts]
        edges = np.unique(np.r_[quantiles, np.linspace(0, 1, _N_EVEN_BINS + 1)].round(_EDGE_DECIMALS))
        loans = np.bincount(_bin_of(y, edges), weight, len(edges) + 1) + _PRIOR_LOANS_PER_BIN
        return cls(edges, loans / loans.sum())

    def __len__(self) -> int:
        return len(self.book_shares)

    def of(self, y: Array) -> Array:
        """Return the position of each loss's bin."""
        return _bin_of(y, self.edges)

    @property
    def centres(self) -> Array:
        """The middle of each bin, from 0 to 1."""
        return np.r_[0, (self.edges[1:] + self.edges[:-1]) / 2, 1]

    def normal_scores(self, shares: Array) -> Array:
        """Return the standard normal quantile of the CDF at each edge, for histograms of shape (..., bins).

        The histograms sum to 1. A little of the whole book's is mixed in, so the scores are finite and rise strictly.
        The CDF at the last edge leaves out the mass at 1.
        """
        is_below_edge = np.triu(np.ones((len(self), len(self.edges))))
        cdf = np.tensordot(shares, (1 - _BOOK_WEIGHT) * is_below_edge, 1)
        cdf += _BOOK_WEIGHT * self.book_shares @ is_below_edge
        return ndtri(cdf)


def _bin_of(y: Array, edges: Array) -> Array:
    return np.where(y >= 1, len(edges), np.searchsorted(edges, y))
