"""A fitted forest whose leaves hold histograms of LGD. `forest_fitting` grows it.

It forecasts a whole distribution, as a quantile regression forest does (Meinshausen, 2006), but keeps no training row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.models.histogram import _compiled
from zoctn_gpb.models.histogram._compiled import LEAF
from zoctn_gpb.models.histogram.ranks import Variants

HISTOGRAM_TOTAL = 255  # A leaf's shares are stored in one byte each.
_SHARES_PER_WORD = 4
_LOANS_PER_SEARCH = 1024  # So many go through the trees together. Their sets take 130 kB for each input.
_MAX_TREES = np.iinfo(np.uint16).max // HISTOGRAM_TOTAL  # The sum of their shares fills two bytes.


@dataclass(frozen=True)
class HistogramForest:
    """The nodes of all trees, one tree after another. A split comes before its children.

    Attributes
    ----------
    roots : ndarray of shape (trees,)
        Each tree's first node.
    inputs, thresholds, blank_goes_right : ndarray of shape (nodes,)
        A loan goes right if its rank of the split's input is above the threshold. A leaf has the input `LEAF`.
        A threshold is not negative, and is a multiple of 1 / `N_RANK_STEPS`, as the ranks are.
    children : ndarray of shape (nodes, 2)
        A split's left and right node. A leaf has its row of `histograms` in both places.
    histograms : ndarray of shape (leaves, bins)
        Each leaf's shares of the bins, in 255ths.
    leaf_loans : ndarray of shape (leaves,)
        The number of training loans in each leaf.
    """

    roots: Array
    inputs: Array
    thresholds: Array
    blank_goes_right: Array
    children: Array
    histograms: Array
    leaf_loans: Array

    @classmethod
    def joined(cls, forests: Sequence[Self]) -> Self:
        """Return one forest with the trees of all."""
        roots = []
        children = []
        n_nodes = 0
        n_leaves = 0
        for forest in forests:
            roots.append(forest.roots + n_nodes)
            children.append(forest.children + np.where(forest.inputs == LEAF, n_leaves, n_nodes)[:, None])
            n_nodes += len(forest.inputs)
            n_leaves += len(forest.histograms)
        arrays = {
            field.name: np.concatenate([getattr(forest, field.name) for forest in forests]) for field in fields(cls)
        }
        arrays["roots"] = np.concatenate(roots)
        arrays["children"] = np.concatenate(children).astype(np.int32)
        return cls(**arrays)

    def check(self, n_inputs: int) -> None:
        """Raise a ValueError if a walk could leave the arrays or never end. The compiled loops do not check that."""
        n_nodes = len(self.inputs)
        if self.children.shape != (n_nodes, 2) or not len(self.thresholds) == len(self.blank_goes_right) == n_nodes:
            raise ValueError("its forest has a node that leads nowhere")
        is_leaf = (self.inputs == LEAF)[:, None]
        lowest_child = np.where(is_leaf, 0, np.arange(n_nodes)[:, None] + 1)
        highest_child = np.where(is_leaf, len(self.histograms), n_nodes) - 1
        descendants = self.children[self.inputs != LEAF].ravel()
        conditions = (
            len(self.leaf_loans) == len(self.histograms),
            np.all((self.roots >= 0) & (self.roots < n_nodes)),
            np.all((self.inputs >= LEAF) & (self.inputs < n_inputs)),
            np.all(self.thresholds[self.inputs != LEAF] >= 0),  # NaN is not.
            len(np.unique(descendants)) == len(descendants),  # No node has two parents.
            np.all((self.children >= lowest_child) & (self.children <= highest_child)),
        )
        if not all(conditions):
            raise ValueError("its forest has a node that leads nowhere")

    @property
    def _splits(self) -> _compiled.Splits:
        """The arrays that a walk needs, in the order in which the compiled loops take them."""
        return self.inputs, self.thresholds, self.blank_goes_right, self.children

    @cached_property
    def _packed_histograms(self) -> Array:
        """The histograms with two bytes for a share, and four shares in one word, so that one addition serves four."""
        n_padding_bins = -self.histograms.shape[1] % _SHARES_PER_WORD
        return np.pad(self.histograms, ((0, 0), (0, n_padding_bins))).astype(np.uint16, order="C").view(np.uint64)

    def shares(self, ranks: Array, variants: Variants) -> Array:
        """Return the average of the histograms in each loan's leaves, of shape (loans, variants, bins)."""
        packed = self._packed_histograms
        changes = np.zeros((len(ranks), len(variants.ranks) + 1, packed.shape[1]), np.uint64)
        with np.errstate(over="ignore"):  # A change may wrap around, but the sums do not.
            for block in blocks(len(ranks), _LOANS_PER_SEARCH):
                _compiled.add_histogram_changes(
                    self.roots, self._splits, packed, ranks[block], variants.position, variants.ranks, changes[block]
                )
        assert len(self.roots) <= _MAX_TREES
        sums = np.cumsum(changes[:, :-1], axis=1).view(np.uint16)[..., : self.histograms.shape[1]].astype(float)
        sums /= np.tensordot(sums, np.ones((sums.shape[-1], 1)), 1)
        return np.asarray(sums)

    def contributions(self, ranks: Array, centres: Array) -> Array:
        """Return what each input adds to each loan's mean LGD, of shape (loans, inputs). `centres` are the bins'.

        Each split on a loan's path credits its input with the change that it makes in the mean (Saabas, 2014). That is
        the usual approximation of SHAP values for trees so deep that the exact ones are slow.
        """
        leaf_means = self.histograms @ centres / self.histograms.sum(axis=1)
        means = _compiled.node_means(self.inputs, self.children, leaf_means, self.leaf_loans)
        return np.asarray(_compiled.sum_path_changes(self.roots, self._splits, means, ranks) / len(self.roots))
