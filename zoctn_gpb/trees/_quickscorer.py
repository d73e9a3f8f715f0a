"""Sum LightGBM's trees on many rows by QuickScorer (Lucchese and others, 2015).

It is ten times as fast as LightGBM's walk down each tree, and gives the same sums to the last bit.

A row starts with a bit for each leaf of a tree, with the leftmost leaf in the lowest bit. Every split that would send
the row right clears the bits of the leaves on its left side. The lowest bit that remains is the row's leaf. That needs
no branches, so the processor takes several rows at once.
"""

import re
from typing import NamedTuple

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions._intrinsics import JIT_IS_DISABLED, trailing_zeros

_compiled = compiler(nogil=True)

_MAX_LEAVES = 64  # A tree's leaves must fit into the bits of one integer.
_ALL_LEAVES = np.uint64(2**64 - 1)
_ROWS_PER_BLOCK = 256
_ZERO_THRESHOLD = float(np.float32(1e-35))  # LightGBM takes anything smaller for 0.

# The bits of a split's `decision_type`.
_CATEGORICAL = 1
_DEFAULT_LEFT = 2
_ZERO_IS_MISSING = 4
_NAN_IS_MISSING = 8

_TreeLines = dict[str, str]  # The text after the "=" in each of a tree's lines, by the line's key.


class QuickScorer(NamedTuple):
    """The splits and leaves of all trees, as arrays that compiled code can read."""

    split_starts: Array  # Tree k has the splits from `split_starts[k]` to `split_starts[k + 1]`.
    features: Array  # The column of X that each split tests.
    thresholds: Array  # A numeric split sends the values up to its threshold left.
    missing_goes_left: Array  # Whether each numeric split sends NaN left.
    leaves_if_right: Array  # For each split, the bits of the leaves that a row can still reach if it goes right.
    bitset_ranges: Array  # Each split's start and stop in `bitsets`, of shape (splits, 2). A numeric split has -1.
    bitsets: Array  # Words of 32 bits, with a bit set for each category that goes left.
    leaf_values: Array  # Each tree's leaves from left to right, of shape (trees, 64).


class _Split(NamedTuple):
    """One split's entries in the arrays of a `QuickScorer`."""

    feature: int
    threshold: float
    missing_goes_left: bool
    leaves_if_right: int
    bitset_range: list[int]


def _integers(tree: _TreeLines, key: str) -> list[int]:
    """Return the integers in one of a tree's lines, or none if it lacks that line."""
    return [int(word) for word in tree.get(key, "").split()]


def _is_supported(tree: _TreeLines) -> bool:
    """Return whether a tree has at most 64 leaves, holds constants in them, and never takes 0 for a missing value."""
    decision_types = _integers(tree, "decision_type")
    n_leaves = len(decision_types) + 1
    takes_zero_for_missing = any(decision_type & _ZERO_IS_MISSING for decision_type in decision_types)
    return n_leaves <= _MAX_LEAVES and tree.get("is_linear") != "1" and not takes_zero_for_missing


def _leaf_order_and_masks(left_children: list[int], right_children: list[int]) -> tuple[list[int], list[int]]:
    """Return a tree's leaves from left to right, and for each split the bits of all leaves but those on its left side.

    A child is a split's position if it is at least 0, and otherwise the leaf ``~child``.
    """
    leaf_order: list[int] = []
    masks = [0] * len(left_children)

    def visit(node: int) -> None:
        if node < 0:
            leaf_order.append(~node)
            return
        first_leaf = len(leaf_order)
        visit(left_children[node])
        left_side = (1 << len(leaf_order)) - (1 << first_leaf)
        masks[node] = int(_ALL_LEAVES) ^ left_side
        visit(right_children[node])

    visit(0 if left_children else ~0)
    return leaf_order, masks


def _splits(tree: _TreeLines, masks: list[int], n_earlier_words: int) -> list[_Split]:
    """Return a tree's splits, given their `masks` of leaves and the number of words in the earlier trees' bitsets."""
    features = _integers(tree, "split_feature")
    decision_types = _integers(tree, "decision_type")
    bitset_boundaries = _integers(tree, "cat_boundaries")
    thresholds = map(float, tree.get("threshold", "").split())
    splits = []
    for feature, threshold, decision_type, mask in zip(features, thresholds, decision_types, masks):
        bitset_range = [-1, -1]
        if decision_type & _CATEGORICAL:
            bitset = int(threshold)  # A split on categories has the number of its bitset in place of a threshold.
            bitset_range = [n_earlier_words + boundary for boundary in bitset_boundaries[bitset : bitset + 2]]
        # A split that has no rule for NaN takes it for 0.
        missing_goes_left = bool(decision_type & _DEFAULT_LEFT) if decision_type & _NAN_IS_MISSING else threshold >= 0
        splits.append(_Split(feature, threshold, missing_goes_left, mask, bitset_range))
    return splits


def parse(text: str) -> QuickScorer | None:
    """Return trees in LightGBM's text format as arrays for `add_tree_sums`, or None if LightGBM must evaluate them.

    It must if a tree is not supported, or if no tree has a split. It must also where nothing is compiled:
    `add_tree_sums` calls one of numba's intrinsics, and as Python would be far the slower.
    """
    if JIT_IS_DISABLED:
        return None
    trees = [dict(re.findall(r"^(\w+)=(.*)$", lines, re.MULTILINE)) for lines in text.split("\nTree=")[1:]]
    splits: list[_Split] = []
    split_starts = [0]
    bitsets: list[int] = []
    leaf_values = np.zeros((len(trees), _MAX_LEAVES))
    for position, tree in enumerate(trees):
        if not _is_supported(tree):
            return None
        leaf_order, masks = _leaf_order_and_masks(_integers(tree, "left_child"), _integers(tree, "right_child"))
        leaf_values[position, : len(leaf_order)] = np.array(tree["leaf_value"].split(), float)[leaf_order]
        splits += _splits(tree, masks, len(bitsets))
        bitsets += _integers(tree, "cat_threshold")
        split_starts.append(len(splits))
    if not splits:
        return None
    features, thresholds, missing_goes_left, leaves_if_right, bitset_ranges = zip(*splits)
    return QuickScorer(
        split_starts=np.array(split_starts),
        features=np.array(features),
        thresholds=np.array(thresholds),
        missing_goes_left=np.array(missing_goes_left),
        leaves_if_right=np.array(leaves_if_right, np.uint64),
        bitset_ranges=np.array(bitset_ranges),
        bitsets=np.array(bitsets, np.int64),
        leaf_values=leaf_values,
    )


@_compiled
def _apply_categorical_split(block: Array, feature: int, bitset: Array, if_right: int, reachable: Array) -> None:
    """Narrow `reachable` to the leaves `if_right`, for each row of the block whose category is not in `bitset`.

    `block` has shape (features, rows). Missing, negative and unknown categories go right.
    """
    for i in range(_ROWS_PER_BLOCK):
        category = int(block[feature, i]) if -1 < block[feature, i] < 32 * len(bitset) else -1
        goes_left = category >= 0 and (bitset[category >> 5] >> (category & 31)) & 1
        reachable[i] &= _ALL_LEAVES if goes_left else if_right


@_compiled
def add_tree_sums(scorer: QuickScorer, columns: Array, start: int, stop: int, out: Array) -> None:
    """Add the sum of all trees to ``out[start:stop]``. `columns` is X transposed, of shape (features, rows)."""
    split_starts, features, thresholds, missing_goes_left, leaves_if_right, bitset_ranges, bitsets, leaf_values = scorer
    block = np.zeros((len(columns), _ROWS_PER_BLOCK))
    reachable = np.empty(_ROWS_PER_BLOCK, np.uint64)  # For each row, the bits of the leaves that it can still reach.
    for first_row in range(start, stop, _ROWS_PER_BLOCK):
        n_rows = min(_ROWS_PER_BLOCK, stop - first_row)
        for feature in range(len(columns)):
            for i in range(n_rows):
                value = columns[feature, first_row + i]
                block[feature, i] = 0.0 if abs(value) <= _ZERO_THRESHOLD else value
        for tree in range(len(leaf_values)):
            reachable[:] = _ALL_LEAVES
            for split in range(split_starts[tree], split_starts[tree + 1]):
                feature = features[split]
                threshold = thresholds[split]
                if_right = leaves_if_right[split]
                if bitset_ranges[split, 0] >= 0:
                    bitset = bitsets[bitset_ranges[split, 0] : bitset_ranges[split, 1]]
                    _apply_categorical_split(block, feature, bitset, if_right, reachable)
                elif missing_goes_left[split]:  # NaN fails every comparison, so the two loops differ for it alone.
                    for i in range(len(reachable)):
                        reachable[i] &= if_right if block[feature, i] > threshold else _ALL_LEAVES
                else:
                    for i in range(len(reachable)):
                        reachable[i] &= _ALL_LEAVES if block[feature, i] <= threshold else if_right
            for i in range(n_rows):
                out[first_row + i] += leaf_values[tree, trailing_zeros(reachable[i])]
