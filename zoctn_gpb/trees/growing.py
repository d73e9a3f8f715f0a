"""Grow LightGBM trees one at a time, from gradients that the caller gives."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from zoctn_gpb._runtime import import_compiled, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.trees import _compiled
from zoctn_gpb.trees.thread_tuner import ThreadTuner
from zoctn_gpb.trees.threads import lightgbm_threads

_TALL_ROWS_A_LEAF, _TALL_MOST_FEATURES = 1500, 100
_FRACTIONS = ("feature_fraction", "feature_fraction_bynode", "bagging_fraction")
_OTHER_SUBSETS = {"data_sample_strategy", "interaction_constraints"}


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
        self._booster, self._pace = None, ThreadTuner(threads(), dataset.num_data() * dataset.num_feature())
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

        with self._pace.tree() as count, lightgbm_threads(count):
            if self._booster.update(fobj=lambda *_: (gradient, hessian)):
                return False
            self._booster.eval_train(keep)
            self._booster.eval_valid(keep)
        self.sums = sums
        return True

    def __len__(self) -> int:
        return 0 if self._booster is None else int(self._booster.current_iteration())

    def text(self) -> str:
        with lightgbm_threads(1):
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
