"""Evaluate trees on rows: their sum, each row's leaves, and SHAP values."""

from functools import lru_cache
from typing import Any

import numpy as np

from zoctn_gpb._runtime import blocks, import_compiled, thread_map, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.trees import _quickscorer
from zoctn_gpb.trees.threads import lightgbm_threads

_WORTH_PARSING = 8192  # rows


@lru_cache(maxsize=24)
def _booster(text: str) -> Any:
    with lightgbm_threads(1):
        return import_compiled("lightgbm").Booster(model_str=text)


_sieve_of = lru_cache(maxsize=24)(_quickscorer.parsed)


def sum_of_trees(text: str, X: Array) -> Array:
    out = np.zeros(len(X))
    if not text or not len(X):
        return out
    booster = _booster(text)  # which also refuses a damaged text
    if len(X) < _WORTH_PARSING or X.shape[1] != booster.num_feature() or (sieve := _sieve_of(text)) is None:
        return booster.predict(X, raw_score=True, num_threads=threads())
    columns = np.require(X.T, float, ["C", "W"])
    thread_map(
        lambda part: _quickscorer.add(sieve, columns, part.start, part.stop, out), blocks(len(X), _WORTH_PARSING)
    )
    return out


def leaf_indices(text: str, X: Array) -> Array:
    """Each row's leaf in each tree. No trees count as one with a single leaf."""
    if not text:
        return np.zeros((len(X), 1), int)
    return _booster(text).predict(X, pred_leaf=True, num_threads=threads()).reshape(len(X), -1)


def tree_shap_values(text: str, X: Array) -> Array:
    """Exact tree SHAP values, with the base value in the last column."""
    if not text:
        return np.zeros((len(X), X.shape[1] + 1))
    return _booster(text).predict(X, pred_contrib=True, num_threads=threads())
