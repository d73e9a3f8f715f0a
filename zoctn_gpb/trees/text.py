"""Trees in LightGBM's text format, which is how both engines return them."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from zoctn_gpb._typing import Array

_VALUES = re.compile(r"^(leaf_value|internal_value)=(.*)$", re.MULTILINE)
_CATEGORICAL_OR_MISSING = 0b1101  # the bits of a split's `decision_type` that say so


def multiplied_trees(text: str, factors: Sequence[float]) -> str:
    """The first ``len(factors)`` trees, each multiplied by its factor. No trees is the empty text.

    The header's byte counts are dropped: they no longer hold, and with them LightGBM parses on
    threads, where an error kills the interpreter.
    """
    head, *trees = re.split(r"^(?=Tree=)", text.split("end of trees")[0], flags=re.MULTILINE)

    def multiply(tree: str, factor: float) -> str:
        return _VALUES.sub(lambda m: f"{m[1]}=" + " ".join(repr(float(v) * float(factor)) for v in m[2].split()), tree)

    kept = [multiply(tree, factor) for tree, factor in zip(trees, factors)]
    head = re.sub(r"^(tree_sizes|objective)=.*\n", "", head, flags=re.MULTILINE)
    return head + "".join(kept) + "end of trees\n" if kept else ""


def joined_trees(first: str, second: str) -> str:
    """The trees of two texts that `scaled` has written, on the same features."""
    if not first or not second:
        return first or second
    head, numbers = second[: second.index("Tree=")], itertools.count()
    both = first[first.index("Tree=") :].removesuffix("end of trees\n") + second[len(head) :]
    return head + re.sub(r"^Tree=\d+", lambda _: f"Tree={next(numbers)}", both, flags=re.MULTILINE)


def with_leaf_values(text: str, values: Array) -> str:
    """The trees with other values in their leaves. `values` has a row for each tree, which may be too long."""
    rows = iter(values.tolist())

    def replaced(line: re.Match[str]) -> str:
        return "leaf_value=" + " ".join(f"{value:.7g}" for value in next(rows)[: len(line[1].split())])

    return re.sub(r"^leaf_value=(.*)$", replaced, text, flags=re.MULTILINE)


def count_trees(text: str) -> int:
    return text.count("\nTree=")


def features_never_missing(text: str) -> set[int]:
    """The numeric features that the trees split on with no rule for a missing value, which they then take as 0."""
    features, rules = (
        np.array(" ".join(re.findall(f"^{key}=(.*)$", text, re.MULTILINE)).split(), int)
        for key in ("split_feature", "decision_type")
    )
    return set(features[rules & _CATEGORICAL_OR_MISSING == 0].tolist())
