"""The tables of the ECB's instructions for reporting validation results (2019, section 2.6)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_number
from zoctn_gpb.portfolio.simulation import by_segment
from zoctn_gpb.validation.measures import checked

_EDGES = np.array([0, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100])  # the twelve segments start here, in percent
_SEGMENTS = [*(f"{low}-{high}%" for low, high in zip(_EDGES, _EDGES[1:])), "100%"]  # the last has no end
_MOST_POOLS = 20


def _segment(values: Array) -> Array:
    return np.searchsorted(_EDGES[1:] / 100, values, side="right")


def _grades(y: Any, mean: Array, pools: Any) -> tuple[Array, list[Any]]:
    """Each loan's segment or pool, and their names, from the lowest predicted LGD to the highest."""
    if pools is None:
        return _segment(mean), _SEGMENTS
    _columns.check_aligned(y=y, pools=pools)
    groups = _columns.groups(pools, "pools").remove_unused_categories()
    if (count := len(groups.categories)) > _MOST_POOLS:
        raise InputError(
            f"There are {count:,} pools. With over {_MOST_POOLS} the ECB uses its segments: leave out pools."
        )
    order = np.argsort(np.bincount(groups.codes, mean) / np.bincount(groups.codes), kind="stable")
    return np.argsort(order)[groups.codes], list(groups.categories[order])


def ecb_backtest(
    y: Any, predicted: Any, simulate: Callable[[Any], Array] | None = None, *, pools: Any = None
) -> pd.DataFrame:
    """The one-sided t-test, for the portfolio and each segment of predicted LGD or pool. A small p is underestimation.

    It takes loans to be independent, which they are not. `validate` adds `p_simulated`: the share of draws from
    the joint forecast whose mean is at least the realised one, both within [0, 1]. It does so through `simulate`,
    which turns a matrix (sums, loans) into draws of those sums. `variance` is that of the loans' errors.
    """
    observed, mean, ones = checked(y, predicted)
    grade, names = _grades(y, mean, pools)
    member = by_segment(grade, len(names), ones)
    n, errors = member @ ones, observed - mean
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = member @ errors / n
        variance = np.maximum(member @ errors**2 - n * gap**2, 0) / (n - 1)
        t = gap * np.sqrt(n / variance)
        table = {"loans": n.astype(int), "predicted": member @ mean / n, "realised": member @ observed / n, "t": t}
    table["p_value"] = stdtr(np.maximum(n - 1, 1), -t)
    if simulate is not None:
        as_high = simulate(member) >= member @ np.clip(observed, 0, 1)
        table["p_simulated"] = np.where(n > 0, (1 + as_high.sum(axis=0)) / (1 + len(as_high)), np.nan)
    return pd.DataFrame(table | {"variance": variance}, index=pd.Index(["portfolio", *names], name="segment"))


def ecb_counts(y: Any, predicted: Any, *, pools: Any = None) -> pd.DataFrame:
    """The number of loans by predicted LGD, in rows, and realised LGD, in columns.

    With pools, realised LGD is cut at each pool's mean prediction.
    """
    observed, mean, _ = checked(y, predicted)
    (grade, names), realised, classes = _grades(y, mean, pools), _segment(observed), _SEGMENTS
    if pools is not None:
        cuts = np.bincount(grade, mean) / np.bincount(grade)
        realised, classes = np.searchsorted(cuts, observed), [*(f"up to {name}" for name in names), "above"]
    counts = np.bincount(len(classes) * grade + realised, minlength=len(names) * len(classes))
    return pd.DataFrame(
        counts.reshape(len(names), -1), pd.Index(names, name="predicted"), pd.Index(classes, name="realised")
    )


def generalised_auc(y: Any, predicted: Any, initial: float | None = None, *, pools: Any = None) -> pd.DataFrame:
    """The generalised AUC of `ecb_counts`, and its standard error.

    With `initial`, the value at the first validation, also the test of whether it has fallen.
    """
    counts = ecb_counts(y, predicted, pools=pools).to_numpy(float)
    of_rows, of_columns = (np.sign(np.subtract.outer(np.arange(size), np.arange(size))) for size in counts.shape)
    agreement = of_rows @ counts @ of_columns.T  # for each cell: concordant less discordant partners
    total, by_row = counts.sum(), counts.sum(axis=1, keepdims=True)
    net, pairs = np.sum(counts * agreement), total**2 - np.sum(by_row**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(np.sum(counts * (pairs * agreement - net * (total - by_row)) ** 2)) / pairs**2
        row = {"gauc": (net / pairs + 1) / 2, "std_error": error}
        if initial is not None:
            check_number("initial", initial, 0, 1, ends="[]")
            row |= {"statistic": (statistic := (initial - row["gauc"]) / error), "p_value": ndtr(-statistic)}
    return pd.DataFrame([row])
