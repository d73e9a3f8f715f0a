"""Check new values for drift by the population stability index (PSI), against a model's summary of its training."""

from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import N_STAND_INS, Column
from zoctn_gpb.validation.checks import Check, unknown

# These two limits are the customary ones.
MODERATE_PSI = 0.1
LARGE_PSI = 0.25
_N_BINS = 10
# Categories that were rarer than the first share in training are packed into bins of about the second.
_MIN_CATEGORY_SHARE = 0.02
_SHARE_OF_PACKED_BIN = 0.05
_MIN_LOANS_PER_FINE_BIN = 5  # So many are expected, in the smaller of the two samples.
_EMPTY_BIN_COUNT = 0.5
# A shift may be sampling noise if over this many of the simulated batches without one have as large a PSI. A model has
# many features, so the chance of a false alarm for each must be tiny.
_N_SIMULATED_BATCHES = 5000
_MAX_BATCHES_AS_LARGE = 1


def _counts_by_category(column: Column, known: Array, min_share: float) -> tuple[Array, Array]:
    """Count the training values and the `known` codes by category. Those under `min_share` share bins."""
    category_counts = np.array(column.counts, float)
    is_rare = category_counts < min_share * column.rows
    rare_before = np.cumsum(is_rare * category_counts) - category_counts
    packed_bin = -1 - rare_before // (_SHARE_OF_PACKED_BIN * column.rows)
    bin_of_category = np.unique(np.where(is_rare, packed_bin, np.arange(len(is_rare))), return_inverse=True)[1]
    training = np.bincount(bin_of_category, category_counts)
    return training, np.bincount(bin_of_category[known.astype(int)], minlength=len(training))


def _edges(column: Column) -> tuple[Array, Array]:
    """Return the upper edges of a number's bins, and the share of the training values up to each.

    They are the deciles. A value that fills several quantiles, as a flag's does, also gets an edge just below it. An
    older file lacks the share below such a value, and the quantile before it is then the edge.
    """
    values, first, n_quantiles = np.unique(column.quantiles, return_index=True, return_counts=True)
    shares = np.array(column.shares)[first]
    step = N_STAND_INS // _N_BINS
    is_common = n_quantiles > 1
    is_edge = is_common | np.isin(values, column.quantiles[step - 1 : -1 : step])
    if not column.shares_below:
        is_edge |= np.r_[is_common[1:], False]
        return values[is_edge], shares[is_edge]
    edges = np.r_[values[is_edge], np.nextafter(values[is_common], -np.inf)]
    order = np.argsort(edges)
    return edges[order], np.r_[shares[is_edge], np.array(column.shares_below)[first][is_common]][order]


def _counts_by_decile(column: Column, known: Array) -> tuple[Array, Array]:
    """Count the training values and the `known` numbers between the `_edges`."""
    edges, share_up_to_edge = _edges(column) if column.quantiles else (np.empty(0), np.empty(0))
    training = np.diff(np.r_[0, share_up_to_edge, 1]) * (column.rows - column.missing)
    return training, np.bincount(np.searchsorted(edges, known), minlength=len(training))


def _bin_counts(column: Column, values: Array, min_category_share: float = _MIN_CATEGORY_SHARE) -> tuple[Array, Array]:
    """Return the counts of the training values and of the new `values`, each of shape (bins,).

    Blanks and new categories, which are both NaN, have the last bin. Bins that are empty in both are dropped.
    """
    known = values[~np.isnan(values)]
    if column.is_categorical:
        training, new = _counts_by_category(column, known, min_category_share)
    else:
        training, new = _counts_by_decile(column, known)
    training = np.r_[training, column.missing]
    new = np.r_[new, len(values) - len(known)]
    is_used = training + new > 0
    return training[is_used], new[is_used]


def population_stability_index(training_counts: Array, new_counts: Array) -> Any:
    """Return the PSI of two sets of counts in the same bins, which are the last axis. An empty bin has half a loan."""
    training_share = np.maximum(training_counts, _EMPTY_BIN_COUNT) / training_counts.sum()
    new_share = np.maximum(new_counts, _EMPTY_BIN_COUNT) / new_counts.sum(axis=-1, keepdims=True)
    return np.sum((new_share - training_share) * np.log(new_share / training_share), axis=-1)


def _may_be_noise(psi: float, training_counts: Array, n_loans: int) -> bool:
    """Tell whether a batch of `n_loans` from the training distribution, itself uncertain, can have this PSI."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(training_counts + _EMPTY_BIN_COUNT, _N_SIMULATED_BATCHES)
    simulated = population_stability_index(training_counts, rng.multinomial(n_loans, shares))
    return bool(np.sum(simulated >= psi - 1e-12) > _MAX_BATCHES_AS_LARGE)


def drift(column: Column | None, values: Array, is_time_varying: bool = False) -> Check:
    """Check whether `values`, encoded as `column` encodes them, have drifted from that column's training distribution.

    A shift is "unknown", and no fault, in a date or a time-varying feature. So is one that sampling could explain.
    """
    if column is None or not column.is_summarised:
        return unknown("The model's file is too old to hold this distribution. Fit the model again.")
    training_counts, new_counts = _bin_counts(column, values)
    psi = float(population_stability_index(training_counts, new_counts))
    if column.is_categorical and psi <= LARGE_PSI:
        # Packed bins hide categories that change places within them. So finer ones count, if they show a large shift
        # beyond the PSI that sampling alone gives on average.
        fine_training, fine_new = _bin_counts(column, values, _MIN_LOANS_PER_FINE_BIN / min(len(values), column.rows))
        fine_psi = float(population_stability_index(fine_training, fine_new))
        if fine_psi - len(fine_new) * (1 / column.rows + 1 / len(values)) > LARGE_PSI:
            training_counts, psi = fine_training, fine_psi
    finding = f"The PSI is {psi:.2f}"
    if psi <= MODERATE_PSI:
        return Check("pass", psi, LARGE_PSI, f"{finding}: stable.")
    if is_time_varying or column.kind == "date":
        return Check("unknown", psi, LARGE_PSI, f"{finding}, as is usual for what moves with time.")
    if _may_be_noise(psi, training_counts, len(values)):
        return Check("unknown", psi, LARGE_PSI, f"{finding}, but the loans are too few to tell that from noise.")
    if psi <= LARGE_PSI:
        return Check("warn", psi, LARGE_PSI, f"{finding}: a moderate shift.")
    return Check("fail", psi, LARGE_PSI, f"{finding}: a large shift.")
