"""Trees in LightGBM's text format, which is how both engines return them."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from zoctn_gpb._runtime import blocks, import_compiled, thread_map, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.boosting import _compiled
from zoctn_gpb.errors import InputError
from zoctn_gpb.trees import _quickscorer
from zoctn_gpb.trees.thread_tuner import Pace

_VALUES = re.compile(r"^(leaf_value|internal_value)=(.*)$", re.MULTILINE)
_WORTH_PARSING = 8192  # rows
_CATEGORICAL_OR_MISSING = 0b1101  # the bits of a split's `decision_type` that say so
_TALL_ROWS_A_LEAF, _TALL_MOST_FEATURES = 1500, 100
_FRACTIONS = ("feature_fraction", "feature_fraction_bynode", "bagging_fraction")
_OTHER_SUBSETS = {"data_sample_strategy", "interaction_constraints"}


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


@contextmanager
def _at_most(count: int) -> Iterator[None]:
    """Cap LightGBM's threads through its C interface. Resetting `num_threads` would disturb its random numbers.

    A booster keeps its first number of threads for parting rows, whatever the cap. So for one thread, OpenMP itself is
    told to run nothing in parallel, where it can be: that of Windows cannot.
    """
    library = import_compiled("lightgbm").basic._LIB  # noqa: SLF001  (its Python package does not wrap these calls)
    with ExitStack() as stack:
        library.LGBM_SetMaxThreads(count)
        stack.callback(library.LGBM_SetMaxThreads, -1)
        if count == 1 and hasattr(library, "omp_set_max_active_levels"):
            stack.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
            library.omp_set_max_active_levels(0)
        yield


@lru_cache(maxsize=24)
def _booster(text: str) -> Any:
    with _at_most(1):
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


@contextmanager
def _lightgbm() -> Iterator[Any]:
    """LightGBM, where it reads the user's parameters."""
    lightgbm = import_compiled("lightgbm")
    try:
        yield lightgbm
    except lightgbm.basic.LightGBMError as error:
        raise InputError(
            f"LightGBM refuses a value: {str(error).split(' at /')[0].strip()}. Check tree_params."
        ) from error


def _quicker_by_rows(dataset: Any, params: dict[str, Any]) -> bool:
    """Whether to build histograms row by row, and not feature by feature. It pays on a tall table that is all used."""
    tall = dataset.num_data() >= _TALL_ROWS_A_LEAF * params["num_leaves"]
    whole = all(params.get(key, 1) == 1 for key in _FRACTIONS) and _OTHER_SUBSETS.isdisjoint(params)
    return tall and whole and dataset.num_feature() <= _TALL_MOST_FEATURES


class TreeGrower:
    """A LightGBM booster that grows one tree at a time from given gradients."""

    def __init__(self, dataset: Any, params: dict[str, Any], held_out: Any = None) -> None:
        self._booster, self._pace = None, Pace(threads(), dataset.num_data() * dataset.num_feature())
        self._by_rows = _quicker_by_rows(dataset, params)
        own = {"num_threads": self._pace.most, "force_row_wise": self._by_rows, "force_col_wise": not self._by_rows}
        if any(dataset.feature_num_bin(j) > 1 for j in range(dataset.num_feature())):
            with _lightgbm() as lightgbm:
                self._booster = lightgbm.Booster(params | base_params() | own, dataset)
            if held_out is not None:
                self._booster.add_valid(held_out, "held out")
        self.sums = [np.zeros(part.num_data()) for part in (dataset, held_out) if part is not None]

    def grow(self, gradient: Array, hessian: Array) -> bool:
        """Add a tree, and replace `sums` by all trees' sums on the training and held-out rows. False if none splits."""
        if self._booster is None:
            return False
        if self._by_rows:  # each thread then sums a share of the rows, and the trees must not depend on the shares
            gradient, hessian = _compiled.summable(gradient), _compiled.summable(hessian)
        sums: list[Array] = []

        def keep(scores: Array, _: Any) -> list[Any]:
            sums.append(scores.copy())
            return []

        with self._pace.tree() as count, _at_most(count):
            if self._booster.update(fobj=lambda *_: (gradient, hessian)):
                return False
            self._booster.eval_train(keep)
            self._booster.eval_valid(keep)
        self.sums = sums
        return True

    def __len__(self) -> int:
        return 0 if self._booster is None else int(self._booster.current_iteration())

    def text(self) -> str:
        with _at_most(1):
            return "" if self._booster is None else str(self._booster.model_to_string())


def base_params() -> dict[str, Any]:
    """Silent, and the same trees on any number of threads."""
    return {
        "objective": "none",
        "metric": "none",
        "verbosity": -1,
        "deterministic": True,
        "feature_pre_filter": False,
        "num_threads": threads(),
    }


def binned_dataset(X: Array, categorical: Sequence[int], extra: dict[str, Any], reference: Any = None) -> Any:
    """X as a LightGBM dataset."""
    params = {"data_random_seed": 1, **extra, **base_params()}
    with _lightgbm() as lightgbm:
        labels = np.zeros(len(X), np.float32)
        return lightgbm.Dataset(X, labels, reference, categorical_feature=list(categorical), params=params).construct()
