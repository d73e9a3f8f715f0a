"""Read the groups of loans that share a fate, such as a borrower's, and look for such groups where none were given."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._tables import series
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, quoted, warn
from zoctn_gpb.inputs.column import N_STAND_INS
from zoctn_gpb.inputs.schema import Schema

# Rows look like one borrower's if they share the exact value of a finely graded feature, in small sets, and lose far
# more alike than rows whose values are merely next to each other. A larger set is more often a price from a list, or a
# region's figure. None of the real books in the benchmarks passes these limits.
_MAX_ROWS_SEARCHED = 20_000
_MIN_DISTINCT_QUANTILES = 0.9 * N_STAND_INS
_MAX_ROWS_PER_BORROWER = 15
_MIN_TIED_SHARE = 0.25
_MIN_PAIRS = 30
_MIN_EXCESS_CORRELATION = 0.35
_MIN_STANDARD_ERRORS = 4


def read_groups(groups: Any) -> Array:
    """Return each row's group as a number from 0. A blank is refused."""
    if isinstance(groups, str):
        raise InputError(f"groups takes each loan's value here, such as loans[{groups!r}], and not a column's name.")
    column = series(groups, "groups")
    codes, distinct = pd.factorize(column)
    is_blank = codes < 0
    if not pd.api.types.is_numeric_dtype(distinct.dtype):  # Empty text would make one borrower of all who lack an id.
        is_blank |= np.isin(codes, np.flatnonzero(distinct.astype(str).str.strip() == ""))
    if is_blank.any():
        raise InputError(
            f"groups is missing in {_columns.rows(column, is_blank)}. Give every row a cluster: a loan that stands "
            "alone needs a value of its own."
        )
    if distinct.dtype == object:  # 7 and "7" are one borrower.
        codes = pd.factorize(distinct.map(_columns.label))[0][codes]
    return np.asarray(codes)


def _looks_like_borrowers(values: Array, y: Array) -> bool:
    """Tell whether rows with equal `values` lose far more alike than those with neighbouring ones."""
    is_known = ~np.isnan(values + y)
    # Most features have too few small sets of equal values, which is quick to see without putting the rows in order.
    _, set_sizes = np.unique(values[is_known], return_counts=True)
    n_tied = int(np.sum(set_sizes[set_sizes <= _MAX_ROWS_PER_BORROWER] - 1))
    n_apart = len(set_sizes) - 1
    if min(n_tied, n_apart) < _MIN_PAIRS or n_tied / (set_sizes.sum() - 1) < _MIN_TIED_SHARE:
        return False
    # Ties are put in a random order, since neighbours in a sorted file lose alike whoever their borrowers are.
    known = np.random.default_rng(0).permutation(np.flatnonzero(is_known))
    order = known[np.argsort(values[known], kind="stable")]
    set_of_row = np.repeat(np.arange(len(set_sizes)), set_sizes)
    is_apart = np.diff(set_of_row) > 0
    is_tied = ~is_apart & (set_sizes[set_of_row[1:]] <= _MAX_ROWS_PER_BORROWER)
    squared_steps = np.diff(y[order]) ** 2
    tied, apart = squared_steps[is_tied].mean(), squared_steps[is_apart].mean()
    std_error = np.sqrt(squared_steps.var() * (1 / n_tied + 1 / n_apart))
    return bool(apart - tied > max(_MIN_EXCESS_CORRELATION * apart, _MIN_STANDARD_ERRORS * std_error))


def _finely_graded_features(schema: Schema, matrix: Array) -> Iterator[tuple[str, Array]]:
    for column, values in zip(schema.columns, matrix.T):
        if column.kind == "number" and len(set(column.quantiles)) >= _MIN_DISTINCT_QUANTILES:
            yield column.name, values


def warn_of_shared_borrowers(
    schema: Schema, matrix: Array, y: Array, time: Array | None, random_features: tuple[int, ...]
) -> None:
    """Warn if many rows seem to be of the same borrowers. What a year's loans share does not count.

    There is no warning if one of the `random_features` has levels so small that they may be those borrowers.
    """
    if any(len(y) <= _MAX_ROWS_PER_BORROWER * len(schema.columns[j].levels) for j in random_features):
        return
    y = y[:_MAX_ROWS_SEARCHED]
    if time is not None:
        y = y - pd.Series(y).groupby(np.floor(time[:_MAX_ROWS_SEARCHED])).transform("mean").to_numpy()
    for name, values in _finely_graded_features(schema, matrix[:_MAX_ROWS_SEARCHED]):
        if _looks_like_borrowers(values, y):
            warn(
                f"Many rows have exactly the same {quoted(name)} as others, and then lose much the same. If they are "
                "one borrower's loans, say so with groups= or --groups. Otherwise scores flatter, and intervals are "
                "too narrow."
            )
            return
