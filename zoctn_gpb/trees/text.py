"""Edit and inspect trees in LightGBM's text format, which is how both engines return them.

A text has a header, and then a block of ``key=values`` lines for each tree. The empty text stands for no trees.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from zoctn_gpb._typing import Array

_VALUE_LINE = re.compile(r"^(leaf_value|internal_value)=(.*)$", re.MULTILINE)
_CATEGORICAL_OR_MISSING_BITS = 0b1101  # In `decision_type`, they mark a split on categories or a missing-value rule.


def _multiplied_tree(tree: str, factor: float) -> str:
    """Return one tree's text with the values of its leaves and inner nodes multiplied by `factor`."""

    def multiplied_line(line: re.Match[str]) -> str:
        key, values = line.groups()
        return f"{key}=" + " ".join(repr(float(value) * float(factor)) for value in values.split())

    return _VALUE_LINE.sub(multiplied_line, tree)


def multiplied_trees(text: str, factors: Sequence[float]) -> str:
    """Return the first ``len(factors)`` trees, each multiplied by its factor, or "" if that leaves none.

    The header loses its objective and its byte counts. The counts do not hold for the new text, and with them LightGBM
    parses on threads, where an error kills the interpreter.
    """
    header, *trees = re.split(r"^(?=Tree=)", text.split("end of trees")[0], flags=re.MULTILINE)
    kept_trees = [_multiplied_tree(tree, factor) for tree, factor in zip(trees, factors)]
    if not kept_trees:
        return ""
    header = re.sub(r"^(tree_sizes|objective)=.*\n", "", header, flags=re.MULTILINE)
    return header + "".join(kept_trees) + "end of trees\n"


def joined_trees(first: str, second: str) -> str:
    """Return one text with the trees of `first` and then those of `second`, numbered from 0.

    Both must come from `multiplied_trees`, and be on the same features.
    """
    if not first or not second:
        return first or second
    header = second[: second.index("Tree=")]
    first_trees = first[first.index("Tree=") :].removesuffix("end of trees\n")
    second_trees = second[len(header) :]
    numbers = itertools.count()
    renumbered = re.sub(r"^Tree=\d+", lambda _: f"Tree={next(numbers)}", first_trees + second_trees, flags=re.MULTILINE)
    return header + renumbered


def count_trees(text: str) -> int:
    """Return the number of trees in a text."""
    return text.count("\nTree=")


def _integers_of_all_trees(text: str, key: str) -> Array:
    """Return the integers in every tree's line for `key`, end to end."""
    lines = re.findall(f"^{key}=(.*)$", text, re.MULTILINE)
    return np.array(" ".join(lines).split(), int)


def split_features(text: str) -> set[int]:
    """Return the features that any tree splits on."""
    return set(_integers_of_all_trees(text, "split_feature").tolist())


def features_never_missing(text: str) -> set[int]:
    """Return the numeric features that the trees split on with no rule for a missing value, which they take as 0."""
    features = _integers_of_all_trees(text, "split_feature")
    decision_types = _integers_of_all_trees(text, "decision_type")
    lacks_missing_rule = (decision_types & _CATEGORICAL_OR_MISSING_BITS) == 0
    return set(features[lacks_missing_rule].tolist())
