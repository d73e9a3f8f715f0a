"""Prune LightGBM trees until every leaf holds a given number of training rows.

LightGBM's `min_data_in_leaf` does not guarantee that. It estimates a leaf's rows from their Hessians, so a few heavy
rows can pass for many. A forest's leaves store their loans' losses, and so need the exact count.

In LightGBM's text, a tree is a set of arrays by split and by leaf. A child is a split's position if it is at least 0,
and otherwise the bitwise complement of a leaf's position.
"""

import re

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.trees.evaluation import leaf_indices

Tree = dict[str, list[str]]  # The words of each of a tree's lines, by the line's key.
_TREE = re.compile(r"^Tree=.*?\n\n", re.MULTILINE | re.DOTALL)
_SPLIT_RULES = ("split_feature", "threshold", "decision_type")


def _parsed(text: str) -> Tree:
    """Return the words of each line in one tree's text, by the line's key."""
    pairs = (line.split("=", 1) for line in text.strip().splitlines())
    return {key: values.split() for key, values in pairs}


def _written(tree: Tree) -> str:
    """Return one tree as text, with the blank line that ends it."""
    return "".join(f"{key}={' '.join(values)}\n" for key, values in tree.items()) + "\n"


def _children(tree: Tree) -> list[tuple[int, int]]:
    """Return the left and the right child of each split."""
    return [(int(left), int(right)) for left, right in zip(tree["left_child"], tree["right_child"])]


def _rows_by_node(tree: Tree, leaf_of_row: Array) -> dict[int, int]:
    """Count the rows that reach each split and each leaf. A split always comes before its children."""
    children = _children(tree)
    rows = {~leaf: int(count) for leaf, count in enumerate(np.bincount(leaf_of_row, minlength=len(children) + 1))}
    for split in reversed(range(len(children))):
        rows[split] = sum(rows[child] for child in children[split])
    return rows


def _pruned(tree: Tree, leaf_of_row: Array, min_rows: int) -> Tree:
    """Remove each split that has a side with too few rows. The other side takes its place, and so only gains rows."""
    children = _children(tree)
    rows = _rows_by_node(tree, leaf_of_row)
    kept_splits: list[int] = []
    new_children: list[list[int]] = []
    n_leaves = 0

    def rebuild(node: int) -> int:
        """Add the subtree below a node to the new tree, and return the node's new number."""
        nonlocal n_leaves
        large_sides = [] if node < 0 else [child for child in children[node] if rows[child] >= min_rows]
        if not large_sides:
            n_leaves += 1
            return ~(n_leaves - 1)
        if len(large_sides) == 1:
            return rebuild(large_sides[0])
        position = len(kept_splits)
        kept_splits.append(node)
        new_children.append([])
        new_children[position] = [rebuild(child) for child in large_sides]
        return position

    rebuild(0 if children else ~0)
    rules = {key: [tree[key][split] for split in kept_splits] for key in _SPLIT_RULES}
    by_split = dict.fromkeys(
        ("split_gain", "internal_value", "internal_weight", "internal_count"), ["0"] * len(kept_splits)
    )
    by_leaf = dict.fromkeys(("leaf_value", "leaf_weight", "leaf_count"), ["0"] * n_leaves)
    shape = {
        "num_leaves": [str(n_leaves)],
        "left_child": [str(left) for left, _ in new_children],
        "right_child": [str(right) for _, right in new_children],
    }
    return tree | rules | by_split | by_leaf | shape


def _counted(tree: Tree, leaf_of_row: Array) -> Tree:
    """Record how many rows reach each node. SHAP values weigh a split's sides by those counts."""
    rows = _rows_by_node(tree, leaf_of_row)
    n_splits = len(tree["left_child"])
    return tree | {
        "internal_count": [str(rows[split]) for split in range(n_splits)],
        "leaf_count": [str(rows[~leaf]) for leaf in range(n_splits + 1)],
    }


def without_small_leaves(text: str, X: Array, min_rows: int) -> tuple[str, Array]:
    """Return the pruned trees, whose leaves' values are all 0, and each row's leaf in them, of shape (rows, trees)."""
    leaves_by_tree = iter(leaf_indices(text, X).T)
    text = _TREE.sub(lambda match: _written(_pruned(_parsed(match[0]), next(leaves_by_tree), min_rows)), text)
    leaves = leaf_indices(text, X)
    leaves_by_tree = iter(leaves.T)
    text = _TREE.sub(lambda match: _written(_counted(_parsed(match[0]), next(leaves_by_tree))), text)
    return text, leaves
