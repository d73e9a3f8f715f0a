"""Build the LGD tables of the ECB's instructions for reporting validation results (2019, section 2.6).

They group loans into grades: the bank's pools if it has at most 20, and otherwise twelve fixed segments of LGD.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_number
from zoctn_gpb.portfolio.simulation import by_segment
from zoctn_gpb.validation.measures import read_losses_and_means

_SEGMENT_STARTS = np.array([0, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100])  # In percent. The last segment has no end.
_SEGMENT_NAMES = [*(f"{low}-{high}%" for low, high in zip(_SEGMENT_STARTS, _SEGMENT_STARTS[1:])), "100%"]
MAX_POOLS = 20


def _segment_of(lgd: Array) -> Array:
    """Return the position of each LGD's segment. Negative values fall in the first."""
    return np.searchsorted(_SEGMENT_STARTS[1:] / 100, lgd, side="right")


def _grades(y: Any, mean: Array, pools: Any) -> tuple[Array, list[Any]]:
    """Return each loan's grade as a position, and the grades' names from the lowest predicted LGD to the highest.

    The grades are the `pools`, or without them the segments of `mean`. `y` only shows that the pools' rows are aligned.
    """
    if pools is None:
        return _segment_of(mean), _SEGMENT_NAMES
    _columns.check_aligned(y=y, pools=pools)
    groups = _columns.groups(pools, "pools").remove_unused_categories()
    n_pools = len(groups.categories)
    if n_pools > MAX_POOLS:
        raise InputError(
            f"There are {n_pools:,} pools. With over {MAX_POOLS} the ECB uses its segments: leave out pools."
        )
    pool_means = np.bincount(groups.codes, mean) / np.bincount(groups.codes)
    order = np.argsort(pool_means, kind="stable")
    rank_of_pool = np.argsort(order)
    return rank_of_pool[groups.codes], list(groups.categories[order])


def ecb_backtest(
    y: Any, predicted: Any, simulate: Callable[[Any], Array] | None = None, *, pools: Any = None
) -> pd.DataFrame:
    """Run the ECB's one-sided t-test for the portfolio and for each grade. A small p-value means underestimation.

    The test takes loans to be independent, which they are not. So `validate` adds `p_simulated`: the share of draws
    from the joint forecast whose mean is at least the realised one, both within [0, 1]. The column `variance` is that
    of the loans' errors.

    Parameters
    ----------
    y, predicted : array-like of shape (loans,)
        Realised LGD, which may lie outside [0, 1], and predicted LGD.
    simulate : callable, optional
        Turns a matrix of weights (sums, loans) into draws (draws, sums) of those sums of LGD, for `p_simulated`.
    pools : array-like of shape (loans,), optional
        Each loan's pool, of at most 20. By default the grades are the ECB's twelve segments of predicted LGD.
    """
    observed, mean, ones = read_losses_and_means(y, predicted)
    grade, names = _grades(y, mean, pools)
    membership = by_segment(grade, len(names), ones)  # The shape is (1 + grades, loans), with the portfolio first.
    n_loans = membership @ ones
    errors = observed - mean
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_error = membership @ errors / n_loans
        variance = np.maximum(membership @ errors**2 - n_loans * mean_error**2, 0) / (n_loans - 1)
        t = mean_error * np.sqrt(n_loans / variance)
        table = {
            "loans": n_loans.astype(int),
            "predicted": membership @ mean / n_loans,
            "realised": membership @ observed / n_loans,
            "t": t,
        }
    table["p_value"] = stdtr(np.maximum(n_loans - 1, 1), -t)
    if simulate is not None:
        is_as_high = simulate(membership) >= membership @ np.clip(observed, 0, 1)
        p_simulated = (1 + is_as_high.sum(axis=0)) / (1 + len(is_as_high))
        table["p_simulated"] = np.where(n_loans > 0, p_simulated, np.nan)
    table["variance"] = variance
    return pd.DataFrame(table, index=pd.Index(["portfolio", *names], name="segment"))


def ecb_counts(y: Any, predicted: Any, *, pools: Any = None) -> pd.DataFrame:
    """Count the loans by predicted LGD, in rows, and by realised LGD, in columns.

    Parameters
    ----------
    y, predicted : array-like of shape (loans,)
        Realised and predicted LGD.
    pools : array-like of shape (loans,), optional
        Each loan's pool, of at most 20. The rows are then the pools, and realised LGD is cut at each pool's mean
        prediction. By default both are cut into the ECB's twelve segments.
    """
    observed, mean, _ = read_losses_and_means(y, predicted)
    row, row_names = _grades(y, mean, pools)
    if pools is None:
        column = _segment_of(observed)
        column_names = _SEGMENT_NAMES
    else:
        pool_means = np.bincount(row, mean) / np.bincount(row)
        column = np.searchsorted(pool_means, observed)
        column_names = [*(f"up to {name}" for name in row_names), "above"]
    counts = np.bincount(len(column_names) * row + column, minlength=len(row_names) * len(column_names))
    return pd.DataFrame(
        counts.reshape(len(row_names), -1),
        index=pd.Index(row_names, name="predicted"),
        columns=pd.Index(column_names, name="realised"),
    )


def _order_signs(size: int) -> Array:
    """Return the square matrix whose entry (i, j) is the sign of i - j."""
    return np.sign(np.subtract.outer(np.arange(size), np.arange(size)))


def generalised_auc(y: Any, predicted: Any, initial: float | None = None, *, pools: Any = None) -> pd.DataFrame:
    """Return one row with the generalised AUC and its standard error. It is (Somers' D + 1) / 2 of `ecb_counts`.

    Parameters
    ----------
    y, predicted : array-like of shape (loans,)
        Realised and predicted LGD.
    initial : float, optional
        The value at the first validation. With it, the row also has the one-sided test of whether the AUC has fallen.
    pools : array-like of shape (loans,), optional
        Each loan's pool, as in `ecb_counts`.
    """
    counts = ecb_counts(y, predicted, pools=pools).to_numpy(float)
    n_rows, n_columns = counts.shape
    # For a loan in each entry of the table, this counts its concordant partners less its discordant ones.
    net_partners = _order_signs(n_rows) @ counts @ _order_signs(n_columns).T
    n_loans = counts.sum()
    row_totals = counts.sum(axis=1, keepdims=True)
    net_concordant = np.sum(counts * net_partners)
    n_pairs = n_loans**2 - np.sum(row_totals**2)  # These are the ordered pairs of loans in different rows.
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = n_pairs * net_partners - net_concordant * (n_loans - row_totals)
        std_error = np.sqrt(np.sum(counts * influence**2)) / n_pairs**2
        gauc = (net_concordant / n_pairs + 1) / 2
        row = {"gauc": gauc, "std_error": std_error}
        if initial is not None:
            check_number("initial", initial, 0, 1, ends="[]")
            statistic = (initial - gauc) / std_error
            row |= {"statistic": statistic, "p_value": ndtr(-statistic)}
    return pd.DataFrame([row])
