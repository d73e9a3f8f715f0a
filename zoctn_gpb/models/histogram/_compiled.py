"""The compiled loops that walk the trees of a `forest.HistogramForest`, whose docstring describes the arrays."""

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_compiled = compiler(nogil=True)
LEAF = -1  # This stands in a leaf where a split has its input.
Splits = tuple[Array, Array, Array, Array]  # A forest's inputs, thresholds, blank_goes_right and children.


@compiler(nogil=True, inline="always")
def _side(rank: float, threshold: float, blank_goes_right: bool) -> np.uint32:
    """Return 1 if a loan with this rank takes a split's right side, and otherwise 0."""
    return np.uint32((rank > threshold) | (np.isnan(rank) & blank_goes_right))


@_compiled
def _descend(splits: Splits, ranks: Array, varied_input: int, nodes: Array, loans: Array) -> None:
    """Move each walker down from its place in `nodes` to the next leaf or split on the varied input.

    A walker is an entry of `nodes` and of `loans`. All take one step before any takes the next, and the loop has no
    branch, so the processor works on many at once. Unsigned positions spare numba a check of their sign.
    """
    inputs, thresholds, blank_goes_right, children = splits
    moving = np.empty(len(nodes), np.uint32)
    n_moving = np.uint64(0)
    for walker in range(len(nodes)):
        position = inputs[nodes[walker]]
        moving[n_moving] = walker
        n_moving += np.uint64((position != LEAF) & (position != varied_input))
    while n_moving:
        n_still_moving = np.uint64(0)
        for k in range(n_moving):
            walker = moving[k]
            node = nodes[walker]
            rank = ranks[loans[walker], np.uint32(inputs[node])]
            child = np.uint32(children[node, _side(rank, thresholds[node], blank_goes_right[node])])
            nodes[walker] = child
            moving[n_still_moving] = walker
            n_still_moving += np.uint64((inputs[child] != LEAF) & (inputs[child] != varied_input))
        n_moving = n_still_moving


@_compiled
def add_histogram_steps(
    roots: Array, splits: Splits, packed: Array, ranks: Array, varied_input: int, variant_ranks: Array, steps: Array
) -> None:
    """Add to `steps` by how much each loan's sum of leaves changes from one variant to the next.

    `ranks` has the shape (loans, inputs). The varied input is never blank. `packed` has the leaves' histograms, with
    four shares in a 64-bit word, in the shape (leaves, words). `steps` is a difference array of such words, of shape
    (loans, variants + 1, words).

    A walker is a loan with a range of its variants, and a split on the varied input divides it in two. At a leaf, the
    histogram is added where the range starts and subtracted where it stops. So the cumulative sum over the variants is
    the forest's.
    """
    inputs, thresholds, _, children = splits
    n_loans = len(ranks)
    # Each round of walkers is written behind the last. A variant is in one walker a round, so two rounds fill this.
    nodes, loans, starts, stops = np.empty((4, 2 * n_loans * len(variant_ranks)), np.uint32)
    for root in roots:
        n_walkers = n_loans
        nodes[:n_loans] = root
        loans[:n_loans] = np.arange(n_loans)
        starts[:n_loans] = 0
        stops[:n_loans] = len(variant_ranks)
        while n_walkers:
            _descend(splits, ranks, varied_input, nodes[:n_walkers], loans[:n_walkers])
            end = n_walkers
            for k in range(n_walkers):
                node, loan, start, stop = nodes[k], loans[k], starts[k], stops[k]
                if inputs[node] == LEAF:
                    leaf = np.uint32(children[node, 0])
                    for word in range(packed.shape[1]):
                        steps[loan, start, word] += packed[leaf, word]
                        steps[loan, stop, word] -= packed[leaf, word]
                    continue
                middle = start
                for variant in range(start, stop):
                    middle += np.uint32(variant_ranks[variant] <= thresholds[node])
                if start < middle:
                    nodes[end], loans[end], starts[end], stops[end] = children[node, 0], loan, start, middle
                    end += 1
                if middle < stop:
                    nodes[end], loans[end], starts[end], stops[end] = children[node, 1], loan, middle, stop
                    end += 1
            for k in range(end - n_walkers):
                later = n_walkers + k
                nodes[k], loans[k], starts[k], stops[k] = nodes[later], loans[later], starts[later], stops[later]
            n_walkers = end - n_walkers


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
def sum_path_changes(roots: Array, splits: Splits, means: Array, ranks: Array) -> Array:
    """Return for each loan and input the sum of the changes in the nodes' `means` at the splits on that input."""
    inputs, thresholds, blank_goes_right, children = splits
    changes = np.zeros(ranks.shape)
    for root in roots:
        for loan in range(len(ranks)):
            node = root
            while inputs[node] != LEAF:
                position = inputs[node]
                child = children[node, _side(ranks[loan, position], thresholds[node], blank_goes_right[node])]
                changes[loan, position] += means[child] - means[node]
                node = child
    return changes
