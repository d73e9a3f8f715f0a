"""Estimate each pool's averages and margin C, and keep them in the order of the pools."""

from dataclasses import asdict

import numpy as np
import pandas as pd
from sklearn.isotonic import isotonic_regression

from zoctn_gpb._typing import Array
from zoctn_gpb.regulatory import averages
from zoctn_gpb.regulatory.calibrated import BOOK
from zoctn_gpb.regulatory.downturn import Downturn
from zoctn_gpb.regulatory.pools import MIN_STEP, steps_between_pools
from zoctn_gpb.regulatory.sample import Sample

# `estimates_by_pool` has this column beside those of `Calibration.table`. It is `PoolDownturn.base`.
BASE = "base"
_MIN_STD_ERROR = 1e-6


def _with_whole_counts(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its `loans` and `open` as integers, unless weights have made fractions of them."""
    counts = table[["loans", "open"]]
    return table.astype(dict.fromkeys(counts, int)) if (counts == counts.round()).all(axis=None) else table


def _averages(loans: Sample) -> dict[str, float]:
    closed = loans.closed()
    return {
        "loans": loans.n_loans,
        "open": loans.n_loans - closed.n_loans,
        "forecast": loans.mean(loans.forecast),
        "observed": closed.mean_lgd,
        "long_run": loans.mean_lgd,
    }


def table_by_year(book: Sample) -> pd.DataFrame:
    """Return the table `Calibration.years`."""
    table = pd.DataFrame.from_dict({year: _averages(book.in_year(year)) for year in np.unique(book.year)}, "index")
    return _with_whole_counts(
        table.drop(columns="forecast").rename(columns={"long_run": "completed"}).rename_axis("year")
    )


def _forms_a_scale(book: Sample, pools: pd.Categorical, order: Array, downturns: pd.DataFrame) -> bool:
    """Tell whether a user's own pools are a rating scale, which only noise puts out of `order` in the downturn.

    Each must lose clearly more than the one before in the long run. A pool that a downturn truly hits harder than its
    neighbour keeps its own figure.
    """
    rank = np.argsort(order)[pools.codes]
    if (steps_between_pools(rank, book.lgd, len(order), book.count) < MIN_STEP).any():
        return False
    lgd, std_error = downturns.iloc[order][["lgd", "std_error"]].to_numpy().T
    return bool((np.diff(lgd) >= -MIN_STEP * np.hypot(std_error[1:], std_error[:-1])).all())


def _put_in_order(table: pd.DataFrame, names: pd.Index, std_error: pd.Series) -> None:
    """Make the downturn LGD rise along the pools `names`, also with margin C. This changes `table` in place.

    Pools whose downturns are out of order get their weighted mean, by isotonic regression. A margin is only raised.
    """
    precision = np.maximum(std_error[names].to_numpy(), _MIN_STD_ERROR) ** -2.0
    for column in ("downturn", BASE):
        table.loc[names, column] = isotonic_regression(table.loc[names, column], sample_weight=precision)
    with_margin = table.loc[names, BASE] + table.loc[names, "margin_c"]
    table.loc[names, "margin_c"] += with_margin.cummax() - with_margin


def estimates_by_pool(
    book: Sample, pools: pd.Categorical, downturn: Downturn, confidence: float, *, were_cut: bool
) -> tuple[pd.DataFrame, bool]:
    """Return the columns of `Calibration.table` that come from the data, and whether the pools are kept in order.

    The table has a row for each pool and then for the book. Pools that `were_cut` from the forecasts are in order.
    """
    samples = {name: book.take(pools.codes == code) for code, name in enumerate(pools.categories)} | {BOOK: book}
    table = pd.DataFrame.from_dict({name: _averages(pool) for name, pool in samples.items()}, "index")
    downturns = pd.DataFrame([asdict(downturn.of_pool(pool, confidence)) for pool in samples.values()], table.index)
    book_margin = book.long_run_margin(confidence)
    long_run_margins = [pool.long_run_margin(confidence, book_margin) for pool in samples.values()]
    table["downturn"] = downturns["lgd"]
    table[BASE] = downturns["base"]
    table["reference"] = [
        averages.reference_value(pool.lgd, pool.year, pool.exposure, pool.count) for pool in samples.values()
    ]
    table["margin_c"] = np.maximum(long_run_margins, downturns["margin"])

    order = np.argsort(table["long_run"].drop(BOOK).to_numpy(), kind="stable")
    is_in_order = were_cut or _forms_a_scale(book, pools, order, downturns)
    if is_in_order:
        _put_in_order(table, table.index[order], downturns["std_error"])
    return _with_whole_counts(table.rename_axis("pool")), is_in_order
