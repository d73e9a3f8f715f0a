"""Evaluate trees on rows: their sum, each row's leaves, and SHAP values.

`text` holds the trees in LightGBM's format, and is empty if there are none. X has shape (rows, features).
"""

from functools import lru_cache
from typing import Any

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import blocks, import_compiled, thread_map, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.trees import _quickscorer
from zoctn_gpb.trees.threads import lightgbm_threads

_ROWS_PER_THREAD_TASK = 8192
_MAX_CACHED_TEXTS = 24


@lru_cache(maxsize=_MAX_CACHED_TEXTS)
def _booster(text: str) -> Any:
    """Return the trees as a `lightgbm.Booster`. LightGBM raises an error if the text is damaged."""
    with lightgbm_threads(1):
        return import_compiled("lightgbm").Booster(model_str=text)


_cached_quickscorer = lru_cache(maxsize=_MAX_CACHED_TEXTS)(_quickscorer.parse)


def sum_of_trees(text: str, X: Array) -> Array:
    """Return the sum of the trees for each row, of shape (rows,).

    Many rows go through QuickScorer if it supports the trees, and all others through LightGBM. The sums are the same.
    """
    sums = np.zeros(len(X))
    if not text or not len(X):
        return sums
    booster = _booster(text)  # This also refuses a damaged text, before QuickScorer can see it.
    suits_quickscorer = len(X) >= regimes.MIN_ROWS_FOR_QUICKSCORER and X.shape[1] == booster.num_feature()
    scorer = _cached_quickscorer(text) if suits_quickscorer else None
    if scorer is None:
        return booster.predict(X, raw_score=True, num_threads=threads())
    columns = np.require(X.T, float, ["C_CONTIGUOUS", "WRITEABLE"])

    def fill(block: slice) -> None:
        _quickscorer.add_tree_sums(scorer, columns, block.start, block.stop, sums)

    thread_map(fill, blocks(len(X), _ROWS_PER_THREAD_TASK))
    return sums


def tree_structures(text: str) -> list[dict[str, Any]]:
    """Return each tree's root, as the nested nodes of LightGBM's `dump_model`."""
    return [tree["tree_structure"] for tree in _booster(text).dump_model()["tree_info"]]


def leaf_indices(text: str, X: Array) -> Array:
    """Return each row's leaf in each tree, of shape (rows, trees). No trees count as one tree with a single leaf."""
    if not text:
        return np.zeros((len(X), 1), int)
    return _booster(text).predict(X, pred_leaf=True, num_threads=threads()).reshape(len(X), -1)


def tree_shap_values(text: str, X: Array) -> Array:
    """Return exact tree SHAP values (Lundberg and others, 2020), of shape (rows, features + 1).

    The last column is the base value.
    """
    if not text:
        return np.zeros((len(X), X.shape[1] + 1))
    return _booster(text).predict(X, pred_contrib=True, num_threads=threads())
