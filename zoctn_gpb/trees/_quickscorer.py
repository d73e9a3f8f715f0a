"""The sum of LightGBM's trees on many rows, ten times as fast as its own walk down each, and the same to the last bit.

A row starts with a bit for each leaf of a tree. Every split that would send it right clears the bits of the leaves to
the left, and the first bit that is left is its leaf (QuickScorer: Lucchese and others, 2015). That has no branches, so
the processor takes several rows at once.
"""

import re
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions._intrinsics import JIT_IS_DISABLED

_compiled = compiler(nogil=True)
_MOST_LEAVES, _ALL = 64, np.uint64(2**64 - 1)
_BLOCK = 256  # rows
_CATEGORICAL, _DEFAULT_LEFT, _ZERO_IS_MISSING, _NAN_IS_MISSING = 1, 2, 4, 8  # the bits of a split's `decision_type`
_NEXT_TO_ZERO = float(np.float32(1e-35))  # LightGBM takes anything smaller for 0


class QuickScorer(NamedTuple):
    """Tree k has the splits from `starts[k]` to `starts[k + 1]`, and the leaves `values[k]`, from left to right."""

    starts: Array
    feature: Array
    threshold: Array
    blank_goes_left: Array
    spared: Array  # the leaves that a row can still reach if it goes right
    words: Array  # for a split on categories: the range in `categories` of the bits of those that go left
    categories: Array
    values: Array


def _in_order(left: list[int], right: list[int]) -> tuple[list[int], list[int]]:
    """The leaves from left to right, and each split's `spared`. A child below 0 is the leaf ``~child``."""
    leaves: list[int] = []
    spared = [0] * len(left)

    def visit(node: int) -> None:
        if node < 0:
            leaves.append(~node)
            return
        first = len(leaves)
        visit(left[node])
        spared[node] = int(_ALL) ^ ((1 << len(leaves)) - (1 << first))
        visit(right[node])

    visit(0 if left else ~0)
    return leaves, spared


def parsed(text: str) -> QuickScorer | None:
    """Return the trees as arrays for `add`, or None if LightGBM must evaluate them.

    It must where nothing is compiled: `add` calls one of numba's intrinsics, and as Python would be far the slower.
    """
    if JIT_IS_DISABLED:
        return None
    trees = [dict(re.findall(r"^(\w+)=(.*)$", own, re.MULTILINE)) for own in text.split("\nTree=")[1:]]
    splits, starts, values = [], [0], np.zeros((len(trees), _MOST_LEAVES))
    categories: list[int] = []
    for k, tree in enumerate(trees):
        feature, kind, left, right, ends, words = (
            [int(own) for own in tree.get(key, "").split()]
            for key in (
                "split_feature",
                "decision_type",
                "left_child",
                "right_child",
                "cat_boundaries",
                "cat_threshold",
            )
        )
        if len(left) >= _MOST_LEAVES or tree.get("is_linear") == "1" or any(own & _ZERO_IS_MISSING for own in kind):
            return None
        leaves, spared = _in_order(left, right)
        values[k, : len(leaves)] = np.array(tree["leaf_value"].split(), float)[leaves]
        for j, cut in enumerate(map(float, tree.get("threshold", "").split())):
            own = [len(categories) + end for end in ends[int(cut) :][:2]] if kind[j] & _CATEGORICAL else [-1, -1]
            blank_goes_left = bool(kind[j] & _DEFAULT_LEFT) if kind[j] & _NAN_IS_MISSING else cut >= 0
            splits.append((feature[j], cut, blank_goes_left, spared[j], own))
        categories += words
        starts.append(len(splits))
    if not splits:
        return None
    features, cuts, blanks, masks, ranges = zip(*splits)
    arrays = np.array(features), np.array(cuts), np.array(blanks), np.array(masks, np.uint64), np.array(ranges)
    return QuickScorer(np.array(starts), *arrays, np.array(categories, np.int64), values)


@_compiled
def _sift_categories(block: Array, j: int, categories: Array, spared: int, alive: Array) -> None:
    for i in range(_BLOCK):
        code = int(block[j, i]) if -1 < block[j, i] < 32 * len(categories) else -1
        goes_left = code >= 0 and categories[code >> 5] >> (code & 31) & 1
        alive[i] &= _ALL if goes_left else spared


@_compiled
def add(sieve: QuickScorer, columns: Array, start: int, stop: int, out: Array) -> None:
    """Add the trees' sum to `out` from `start` to `stop`. `columns` is X transposed."""
    starts, feature, threshold, blank_goes_left, masks, words, categories, values = sieve
    block, alive = np.zeros((len(columns), _BLOCK)), np.empty(_BLOCK, np.uint64)
    for first in range(start, stop, _BLOCK):
        size = min(_BLOCK, stop - first)
        for j in range(len(columns)):
            for i in range(size):
                value = columns[j, first + i]
                block[j, i] = 0.0 if abs(value) <= _NEXT_TO_ZERO else value
        for k in range(len(values)):
            alive[:] = _ALL
            for split in range(starts[k], starts[k + 1]):
                j, cut, spared = feature[split], threshold[split], masks[split]
                if words[split, 0] >= 0:
                    _sift_categories(block, j, categories[words[split, 0] : words[split, 1]], spared, alive)
                elif blank_goes_left[split]:
                    for i in range(len(alive)):
                        alive[i] &= spared if block[j, i] > cut else _ALL
                else:
                    for i in range(len(alive)):
                        alive[i] &= _ALL if block[j, i] <= cut else spared
            for i in range(size):
                out[first + i] += values[k, trailing_zeros(alive[i])]  # type: ignore[index, call-arg]
