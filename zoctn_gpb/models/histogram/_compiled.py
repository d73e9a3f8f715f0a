"""The compiled loops that walk the trees of a `forest.HistogramForest`, whose docstring describes the arrays."""

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_compiled = compiler(nogil=True)
LEAF = -1  # This stands in a leaf where a split has its input.


@compiler(nogil=True, inline="always")
def _goes_right(rank: float, threshold: float, blank_goes_right: bool) -> int:
    """Return 1 if a loan with this rank takes a split's right side, and otherwise 0."""
    return int((rank > threshold) | (np.isnan(rank) & blank_goes_right))


@_compiled
def add_histogram_steps(
    roots: Array,
    inputs: Array,
    thresholds: Array,
    blank_goes_right: Array,
    children: Array,
    histograms: Array,
    ranks: Array,
    varied_input: int,
    variant_ranks: Array,
    steps: Array,
) -> None:
    """Add to `steps` by how much each loan's sum of leaves changes from one variant to the next.

    `ranks` has the shape (loans, inputs), and `steps` (loans, variants + 1, bins). A loan walks down a tree with a
    range of its variants, which only a split on the varied input divides. A leaf's histogram is added where the range
    starts and subtracted where it stops, so the cumulative sum over the variants is the forest's.
    """
    n_variants = len(variant_ranks)
    waiting = np.empty((n_variants, 3), np.int64)  # The node, start and stop of each range that is still to be walked.
    for root in roots:
        for loan in range(len(ranks)):
            node = root
            start = 0
            stop = n_variants
            n_waiting = 0
            while True:
                position = inputs[node]
                if position == LEAF:
                    leaf = children[node, 0]
                    for k in range(histograms.shape[1]):
                        steps[loan, start, k] += histograms[leaf, k]
                    for k in range(histograms.shape[1]):
                        steps[loan, stop, k] -= histograms[leaf, k]
                    if n_waiting == 0:
                        break
                    n_waiting -= 1
                    node = waiting[n_waiting, 0]
                    start = waiting[n_waiting, 1]
                    stop = waiting[n_waiting, 2]
                elif position != varied_input:
                    node = children[node, _goes_right(ranks[loan, position], thresholds[node], blank_goes_right[node])]
                else:
                    first_right = start
                    while first_right < stop and variant_ranks[first_right] <= thresholds[node]:
                        first_right += 1
                    if start < first_right < stop:
                        waiting[n_waiting, 0] = children[node, 1]
                        waiting[n_waiting, 1] = first_right
                        waiting[n_waiting, 2] = stop
                        n_waiting += 1
                        stop = first_right
                    node = children[node, int(first_right == start)]


@_compiled
def node_means(inputs: Array, children: Array, leaf_means: Array, leaf_loans: Array) -> Array:
    """Return for each node the mean of the leaves below it, weighted by their loans."""
    means = np.empty(len(inputs))
    loans = np.empty(len(inputs))
    for node in range(len(inputs) - 1, -1, -1):
        left = children[node, 0]
        right = children[node, 1]
        if inputs[node] == LEAF:
            loans[node] = leaf_loans[left]
            means[node] = leaf_means[left]
        else:
            loans[node] = loans[left] + loans[right]
            means[node] = (loans[left] * means[left] + loans[right] * means[right]) / loans[node]
    return means


@_compiled
def sum_path_changes(
    roots: Array,
    inputs: Array,
    thresholds: Array,
    blank_goes_right: Array,
    children: Array,
    means: Array,
    ranks: Array,
) -> Array:
    """Return for each loan and input the sum of the changes in the nodes' `means` at the splits on that input."""
    changes = np.zeros(ranks.shape)
    for root in roots:
        for loan in range(len(ranks)):
            node = root
            while inputs[node] != LEAF:
                position = inputs[node]
                child = children[node, _goes_right(ranks[loan, position], thresholds[node], blank_goes_right[node])]
                changes[loan, position] += means[child] - means[node]
                node = child
    return changes
