"""Choose rows to hold out. Every split of training loans in the package is made here.

A split takes either the latest rows, as a forecast meets them, or random ones. Early stopping and stacking use `folds`,
and a search uses `for_tuning`. The hazard and a calibration have several rows for a loan, which stay together. So do
the rows of a `data.group`, which count as being as late as the latest of them.

"Latest" goes by `data.time`, and rows with the same value stay together. Where time is given in periods, a split thus
takes whole periods. With workouts, `data.time` is a rank within the duration bin, so it takes the latest of every bin.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.engines.task import TaskData

_MAX_FOLDS = 5  # The most folds that a small book holds out in turn. Each further fold takes one in this many rows.
_MAX_SHARE_OF_AN_ORDINARY_GROUP = 0.25
_TUNING_CUT_QUANTILES = np.arange(0.5, 0.91, 0.05)  # A search's held-out rows may begin at these quantiles of time.


def _random_ranks(n_rows: int, seed: int, group: Array | None = None) -> Array:
    """Return the numbers from 0 to ``n_rows - 1`` in a random order. The rows below a limit are a random sample.

    With a `group`, the groups are shuffled, and each row gets the number of rows in earlier groups. Very large groups
    come last, and get the number of their last row, so that a small sample does not swell to most of the book.
    """
    if group is None or not np.ptp(group):
        return np.random.default_rng(seed).permutation(n_rows)
    _, position, sizes = np.unique(group, return_inverse=True, return_counts=True)
    order = np.random.default_rng(seed).permutation(len(sizes))
    is_large = sizes > _MAX_SHARE_OF_AN_ORDINARY_GROUP * n_rows
    order = order[np.argsort((sizes * is_large)[order], kind="stable")]
    rows_so_far = np.empty(len(sizes), int)
    rows_so_far[order] = np.cumsum(sizes[order])
    rank = np.where(is_large, rows_so_far - 1, rows_so_far - sizes)
    rank[order[0]] = 0  # No sample is empty.
    return rank[position]


def _with_one_time_a_group(data: TaskData) -> TaskData:
    """Return the rows with each one's time moved to the latest of its group."""
    if data.group is None or data.time is None:
        return data
    return replace(data, time=pd.Series(data.time).groupby(data.group).transform("max").to_numpy())


def effective_rows(data: TaskData) -> float:
    """Return the number of equally weighted, independent rows that these are worth. A group counts as one row."""
    return effective_size(data.weight if data.group is None else np.bincount(data.group, data.weight))


def _leaves_enough(is_held_out: Array) -> bool:
    """Tell whether holding out these rows leaves half of all rows to train on, or at least 1,000."""
    n_rows = len(is_held_out)
    return bool(is_held_out.sum() <= max(n_rows / 2, n_rows - regimes.MIN_ROWS_LEFT_TO_TRAIN))


def choose(data: TaskData, seed: int) -> Array:
    """Return a mask of the rows to hold out: the latest ones if possible, and otherwise a random fifth.

    The latest by `data.time` are a tenth of the rows or 2,000, whichever is fewer, and all that tie with those. The
    random fifth is for rows without time, and for ties that would take over half of the rows and leave under 1,000.
    """
    data = _with_one_time_a_group(data)
    n_rows = len(data.y)
    if data.time is not None:
        n_wanted = min(max(n_rows // 10, 1), regimes.ENOUGH_LATEST_ROWS)
        is_latest = data.time >= np.sort(data.time)[-n_wanted]
        if _leaves_enough(is_latest):
            return is_latest
    return _random_ranks(n_rows, seed, data.group) < max(n_rows // 5, 1)


def informative_rows(data: TaskData) -> float:
    """Return the number of ordinary rows that these rows are worth.

    It is their `effective_rows`, which is lowered further if over half of y lies at one boundary.

    This tells whether enough rows are held out to choose a number of trees, or a search's winner.
    """
    boundary_share = max(np.mean(data.y == 0), np.mean(data.y == 1))
    return effective_rows(data) * min(1.0, 2 * float(1 - boundary_share))


def chance_gain(data: TaskData) -> float:
    """Return the gain in mean log score that a useless choice makes on these rows by chance.

    That is half a unit of log-likelihood over all rows together, or more if few of them are informative.

    Early stopping in a small book takes a round for better only if it gains more than this.
    """
    return 0.5 / np.sqrt(effective_rows(data) * max(informative_rows(data), 1.0))


def folds(data: TaskData, seed: int) -> list[Array]:
    """Return disjoint masks of rows to hold out in turn. A large book gets only one.

    The first is that of `choose`. Further fifths of the book are added until the folds together hold enough
    informative rows, up to five folds. If the first fold is the latest rows, the others go further back by
    `data.time`, and keep ties together. Otherwise they are random.
    """
    data = _with_one_time_a_group(data)
    n_rows = len(data.y)
    masks = [choose(data, seed)]
    is_unused = ~masks[0]
    priority = -_random_ranks(n_rows, seed, data.group)  # The rows with the highest are held out next.
    if data.time is not None and data.time[masks[0]].min() > data.time[is_unused].max():
        priority = data.time
    fold_size = max(n_rows // _MAX_FOLDS, 1)
    while (
        is_unused.any()
        and len(masks) < _MAX_FOLDS
        and informative_rows(data.take(~is_unused)) < regimes.ENOUGH_HELD_OUT_ROWS
    ):
        lowest_priority = np.sort(priority[is_unused])[-fold_size:][0]
        is_held = is_unused & (priority >= lowest_priority)
        if is_held.sum() > n_rows / 2:
            break
        masks.append(is_held)
        is_unused &= ~is_held
    return masks


def for_tuning(data: TaskData, seed: int) -> Array:
    """Return a mask of the rows that validate a search's trials.

    They are the latest by `data.time`, going back until there are enough informative rows. Failing that, they are a
    random fifth to third of the rows.
    """
    data = _with_one_time_a_group(data)
    n_rows = len(data.y)
    if data.time is not None:
        starts = np.unique(np.r_[data.time.max(), np.quantile(data.time, _TUNING_CUT_QUANTILES, method="higher")])
        for start in starts[::-1]:
            is_latest = data.time >= start
            if _leaves_enough(is_latest) and informative_rows(data.take(is_latest)) >= regimes.ENOUGH_ROWS_FOR_TUNING:
                return is_latest
    n_held_out = np.clip(regimes.ENOUGH_ROWS_FOR_TUNING, n_rows // 5, max(n_rows // 3, 1))
    return _random_ranks(n_rows, seed, data.group) < n_held_out


def random_loans(loan_of_row: Array, share: float, seed: int) -> Array:
    """Return a mask of the rows of a random `share` of the loans, which are numbered from 0."""
    last_loan = loan_of_row.max()
    return _random_ranks(last_loan + 1, seed)[loan_of_row] < share * last_loan


def random_folds_of_loans(loan_of_row: Array, n_folds: int, seed: int) -> Array:
    """Return a random fold for each row, the same for all rows of a loan. Loans are numbered from 0."""
    return _random_ranks(loan_of_row.max() + 1, seed)[loan_of_row] % n_folds


def random_folds(n_rows: int, n_folds: int, seed: int, group: Array | None = None) -> list[Array]:
    """Return masks that divide the rows, or their groups, at random into folds of nearly equal size."""
    if group is None or len(np.unique(group)) < 2 * n_folds:  # So few groups could leave a fold almost empty.
        fold_of_row = _random_ranks(n_rows, seed) % n_folds
    else:
        _, position = np.unique(group, return_inverse=True)
        fold_of_row = random_folds_of_loans(position, n_folds, seed)
    return [fold_of_row == fold for fold in range(n_folds)]


def random_sample(n_rows: int, size: int, seed: int, group: Array | None = None) -> Array:
    """Return a mask of `size` rows, chosen at random, or of about as many in whole groups."""
    return _random_ranks(n_rows, seed, group) < size
