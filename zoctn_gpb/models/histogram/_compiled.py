"""The compiled loops of the forest and the networks. `forest.HistogramForest` describes the trees' arrays."""

from typing import Any

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions._elementary import NUMBA_OPTIONS, exp
from zoctn_gpb.distributions._intrinsics import trailing_zeros
from zoctn_gpb.models.histogram.ranks import N_RANK_STEPS

_compiled = compiler(nogil=True, **NUMBA_OPTIONS)
LEAF = -1  # This stands in a leaf where a split has its input.
Splits = tuple[Array, Array, Array, Array]  # A forest's inputs, thresholds, blank_goes_right and children.
MAX_LOGIT = 300.0  # Logits are kept within this and its negative, so that the softmax neither overflows nor is 0 / 0.
_LOANS_PER_WORD = 64  # A set of loans is a row of 64-bit words, with a bit for each loan.


@compiler(nogil=True, inline="always")
def _side(rank: float, threshold: float, blank_goes_right: bool) -> np.uint32:
    """Return 1 if a loan with this rank takes a split's right side, and otherwise 0."""
    return np.uint32((rank > threshold) | (np.isnan(rank) & blank_goes_right))


@_compiled
def _loan_sets(ranks: Array) -> tuple[Array, Array, Array]:
    """Return the sets of loans that a split may ask for. `ranks` has the shape (loans, inputs).

    The first holds all loans. The second, of shape (inputs, steps + 1, words), holds those whose rank of an input is
    above each step of the ranks. The third, of shape (inputs, words), holds those for which an input is blank.
    Thresholds lie on those steps, so the sets agree with `_side`.
    """
    n_loans, n_inputs = ranks.shape
    n_words = -(-n_loans // _LOANS_PER_WORD)
    all_loans = np.zeros(n_words, np.uint64)
    above = np.zeros((n_inputs, N_RANK_STEPS + 1, n_words), np.uint64)
    blank = np.zeros((n_inputs, n_words), np.uint64)
    for loan in range(n_loans):
        word = loan // _LOANS_PER_WORD
        bit = np.uint64(1) << np.uint64(loan % _LOANS_PER_WORD)
        all_loans[word] |= bit
        for position in range(n_inputs):
            rank = ranks[loan, position]
            if np.isnan(rank):
                blank[position, word] |= bit
            elif rank > 0:
                above[position, int(np.ceil(min(rank, 1.0) * N_RANK_STEPS)) - 1, word] |= bit
    # So far a loan is only in the set of the highest step that it lies above.
    for position in range(n_inputs):
        for step in range(N_RANK_STEPS - 1, -1, -1):
            for word in range(n_words):
                above[position, step, word] |= above[position, step + 1, word]
    return all_loans, above, blank


@compiler(nogil=True, inline="always")
def _add_leaf(packed: Array, leaf: Any, loans: Array, start: int, stop: int, changes: Array) -> None:
    """Add a leaf's histogram to each loan in the set `loans`, for its variants from `start` to before `stop`."""
    for word in range(len(loans)):
        bits = loans[word]
        while bits:
            loan = np.uint64(word * _LOANS_PER_WORD) + trailing_zeros(bits)
            bits &= bits - np.uint64(1)
            for k in range(packed.shape[1]):
                changes[loan, start, k] += packed[leaf, k]
                changes[loan, stop, k] -= packed[leaf, k]


@_compiled
def add_histogram_changes(
    roots: Array, splits: Splits, packed: Array, ranks: Array, varied_input: int, variant_ranks: Array, changes: Array
) -> None:
    """Add to `changes` by how much each loan's sum of leaves changes from one variant to the next.

    `ranks` has the shape (loans, inputs). The varied input is never blank. `packed` has the leaves' histograms, with
    four shares in one 64-bit integer, in the shape (leaves, integers). `changes` is a difference array of such
    integers, of shape (loans, variants + 1, integers).

    Each tree is searched depth first, for all loans at once. A node on the stack has the set of loans that reach it,
    and the range of variants in which they do. A split on the varied input divides the range, and any other split the
    set. At a leaf, the histogram is added where the range starts and subtracted where it stops. So the cumulative sum
    over the variants is the forest's.
    """
    inputs, thresholds, blank_goes_right, children = splits
    all_loans, above, blank = _loan_sets(ranks)
    n_words = len(all_loans)
    loans = np.empty_like(all_loans)
    # The right children that wait on the stack: each one's node, the range of its variants, and its set of loans.
    waiting = np.empty((len(inputs), 3), np.uint32)
    waiting_loans = np.empty((len(inputs), n_words), np.uint64)
    for root in roots:
        waiting[0] = root, 0, len(variant_ranks)
        waiting_loans[0] = all_loans
        n_waiting = 1
        while n_waiting:
            n_waiting -= 1
            top = np.uint32(n_waiting)
            node, start, stop = waiting[top, 0], waiting[top, 1], waiting[top, 2]
            for word in range(n_words):
                loans[word] = waiting_loans[top, word]
            while inputs[node] != LEAF:
                top = np.uint32(n_waiting)
                n_waiting += 1
                position = np.uint32(inputs[node])
                waiting[top, 0], waiting[top, 1], waiting[top, 2] = children[node, 1], start, stop
                if position == varied_input:
                    middle = start
                    for variant in range(start, stop):
                        middle += np.uint32(variant_ranks[variant] <= thresholds[node])
                    waiting[top, 1] = stop = np.uint32(middle)
                    for word in range(n_words):
                        waiting_loans[top, word] = loans[word]
                else:
                    step = np.uint32(min(max(thresholds[node], 0.0), 1.0) * N_RANK_STEPS)
                    blanks_if_right = ~np.uint64(0) if blank_goes_right[node] else np.uint64(0)
                    for word in range(n_words):
                        goes_right = above[position, step, word] | (blank[position, word] & blanks_if_right)
                        waiting_loans[top, word] = loans[word] & goes_right
                        loans[word] &= ~goes_right
                node = np.uint32(children[node, 0])
            _add_leaf(packed, np.uint32(children[node, 0]), loans, start, stop, changes)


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


@_compiled
def fill_activations(preactivations: Array, added: Array, out: Array) -> None:
    """Write the rectified sums of `preactivations`, of shape (units, loans), and of what is `added` to each unit."""
    for unit in range(len(out)):
        for loan in range(out.shape[1]):
            out[unit, loan] = max(preactivations[unit, loan] + added[unit], 0.0)


@_compiled
def add_softmax(logits: Array, biases: Array, out: Array) -> None:
    """Add to `out` each loan's softmax of its `logits` plus the bins' `biases`. The `logits` are overwritten.

    `logits` and `out` have the shape (bins, loans), so that the inner loops run over the loans, with SIMD instructions.
    """
    n_bins, n_loans = logits.shape
    totals = np.zeros(n_loans)
    for k in range(n_bins):
        for loan in range(n_loans):
            logits[k, loan] = exp(min(max(logits[k, loan] + biases[k], -MAX_LOGIT), MAX_LOGIT))
            totals[loan] += logits[k, loan]
    inverse_totals = 1 / totals
    for k in range(n_bins):
        for loan in range(n_loans):
            out[k, loan] += logits[k, loan] * inverse_totals[loan]
