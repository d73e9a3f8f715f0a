"""Grow LightGBM trees one at a time, from gradients that the caller gives."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import import_compiled, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.trees import _compiled
from zoctn_gpb.trees.thread_tuner import ThreadTuner
from zoctn_gpb.trees.threads import lightgbm_threads

# LightGBM's parameters that make a tree use only some rows or features: the first below 1, the second if set at all.
_FRACTION_PARAMS = ("feature_fraction", "feature_fraction_bynode", "bagging_fraction")
_SUBSET_PARAMS = {"data_sample_strategy", "interaction_constraints"}


@contextmanager
def _lightgbm_reading_user_params() -> Iterator[Any]:
    """Yield LightGBM, and turn its errors in the block into an `InputError` that points at `tree_params`."""
    lightgbm = import_compiled("lightgbm")
    try:
        yield lightgbm
    except lightgbm.basic.LightGBMError as error:
        reason = str(error).split(" at /")[0].strip()  # The rest is a place in LightGBM's source code.
        raise InputError(f"LightGBM refuses a value: {reason}. Check tree_params.") from error


def _fixed_params() -> dict[str, Any]:
    """Return the parameters that keep LightGBM silent, without an objective, and the same on any number of threads."""
    return {
        "objective": "none",
        "metric": "none",
        "verbosity": -1,
        "deterministic": True,
        "feature_pre_filter": False,
        "num_threads": threads(),
    }


def binned_dataset(X: Array, categorical: Sequence[int], extra_params: dict[str, Any], reference: Any = None) -> Any:
    """Return X as a `lightgbm.Dataset`, with its features binned and with labels of 0 that nothing uses.

    `categorical` lists the columns that hold category codes, and `extra_params` are further LightGBM parameters. For
    held-out rows, give the training dataset as `reference`, so that they get its bins.
    """
    params = {"data_random_seed": 1, **extra_params, **_fixed_params()}
    with _lightgbm_reading_user_params() as lightgbm:
        labels = np.zeros(len(X), np.float32)
        return lightgbm.Dataset(X, labels, reference, categorical_feature=list(categorical), params=params).construct()


def _is_quicker_row_wise(dataset: Any, params: dict[str, Any]) -> bool:
    """Return whether LightGBM should build its histograms row by row, and not feature by feature.

    That pays on a tall and narrow table, if every tree uses all its rows and features.
    """
    is_tall = dataset.num_data() >= regimes.MIN_ROWS_PER_LEAF_FOR_ROW_WISE * params["num_leaves"]
    is_all_used = all(params.get(key, 1) == 1 for key in _FRACTION_PARAMS) and _SUBSET_PARAMS.isdisjoint(params)
    return is_tall and is_all_used and dataset.num_feature() <= regimes.MAX_FEATURES_FOR_ROW_WISE


class TreeGrower:
    """A LightGBM booster that grows one tree at a time from given gradients. Its length is its number of trees.

    Parameters
    ----------
    dataset : lightgbm.Dataset
        The training rows, from `binned_dataset`. If every feature is constant, no tree is ever grown.
    params : dict
        LightGBM's tree parameters, which must include `num_leaves`.
    held_out : lightgbm.Dataset, optional
        Further rows on which to keep the trees' sum.

    Attributes
    ----------
    sums : list of arrays
        The sum of all trees on each training row, and then on each held-out row if there are any. Each new tree
        replaces the list and its arrays, so a caller can keep the earlier ones.
    """

    def __init__(self, dataset: Any, params: dict[str, Any], held_out: Any = None) -> None:
        self._thread_tuner = ThreadTuner(threads(), dataset.num_data() * dataset.num_feature())
        self._is_row_wise = _is_quicker_row_wise(dataset, params)
        speed_params = {
            "num_threads": self._thread_tuner.max_threads,
            "force_row_wise": self._is_row_wise,
            "force_col_wise": not self._is_row_wise,
        }
        self._booster = None
        if any(dataset.feature_num_bin(feature) > 1 for feature in range(dataset.num_feature())):
            with _lightgbm_reading_user_params() as lightgbm:
                self._booster = lightgbm.Booster(params | _fixed_params() | speed_params, dataset)
            if held_out is not None:
                self._booster.add_valid(held_out, "held out")
        self.sums = [np.zeros(rows.num_data()) for rows in (dataset, held_out) if rows is not None]

    def grow(self, gradient: Array, hessian: Array) -> bool:
        """Add a tree and update `sums`. Return False, with `sums` unchanged, if no split is found.

        `gradient` and `hessian` are the loss's derivatives for each training row, in single precision.
        """
        if self._booster is None:
            return False
        if self._is_row_wise:  # Each thread then sums a share of the rows, and the trees must not depend on the shares.
            gradient = _compiled.summable(gradient)
            hessian = _compiled.summable(hessian)
        sums: list[Array] = []

        def record_sums(raw_scores: Array, _dataset: Any) -> list[Any]:
            """Pose as a metric, since LightGBM hands its running sums to those."""
            sums.append(raw_scores.copy())
            return []

        with self._thread_tuner.timed_tree() as n_threads, lightgbm_threads(n_threads):
            found_no_split = self._booster.update(fobj=lambda *_: (gradient, hessian))
            if found_no_split:
                return False
            self._booster.eval_train(record_sums)
            self._booster.eval_valid(record_sums)
        self.sums = sums
        return True

    def __len__(self) -> int:
        return 0 if self._booster is None else int(self._booster.current_iteration())

    def text(self) -> str:
        """Return all trees in LightGBM's text format, or "" if every feature is constant."""
        with lightgbm_threads(1):
            return "" if self._booster is None else str(self._booster.model_to_string())
