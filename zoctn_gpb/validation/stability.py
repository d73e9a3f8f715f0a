"""Check new values for drift by the population stability index (PSI), against a model's summary of its training."""

import numpy as np
from scipy.special import chdtrc

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import N_STAND_INS, Column
from zoctn_gpb.validation.checks import Check, unknown

# These two limits are the customary ones.
MODERATE_PSI = 0.1
LARGE_PSI = 0.25
_N_BINS = 10
_MIN_CATEGORY_SHARE = 0.02  # Categories that were rarer than this in training share one bin.
_MAX_P_VALUE_OF_DRIFT = 0.001  # With a larger p-value, the shift may be sampling noise.
_EMPTY_BIN_COUNT = 0.5


def _counts_by_category(column: Column, known: Array) -> tuple[Array, Array]:
    """Count the training values and the `known` category codes in a bin for each category. Rare ones share a bin."""
    category_counts = np.array(column.counts, float)
    is_rare = category_counts < _MIN_CATEGORY_SHARE * column.rows
    bin_of_category = np.unique(np.where(is_rare, -1, np.arange(len(category_counts))), return_inverse=True)[1]
    training = np.bincount(bin_of_category, category_counts)
    return training, np.bincount(bin_of_category[known.astype(int)], minlength=len(training))


def _counts_by_decile(column: Column, known: Array) -> tuple[Array, Array]:
    """Count the training values and the `known` numbers in the training deciles. Tied edges merge their bins."""
    step = N_STAND_INS // _N_BINS
    at_deciles = slice(step - 1, -1, step)
    edges, first_of_ties = np.unique(column.quantiles[at_deciles], return_index=True)
    share_up_to_edge = np.array(column.shares[at_deciles])[first_of_ties]
    training = np.diff(np.r_[0, share_up_to_edge, 1]) * (column.rows - column.missing)
    return training, np.bincount(np.searchsorted(edges, known), minlength=len(training))


def _bin_counts(column: Column, values: Array) -> tuple[Array, Array]:
    """Return the counts of the training values and of the new `values`, each of shape (bins,).

    Blanks and new categories, which are both NaN, have the last bin. Bins that are empty in both are dropped.
    """
    known = values[~np.isnan(values)]
    count = _counts_by_category if column.is_categorical else _counts_by_decile
    training, new = count(column, known)
    training = np.r_[training, column.missing]
    new = np.r_[new, len(values) - len(known)]
    is_used = training + new > 0
    return training[is_used], new[is_used]


def population_stability_index(training_counts: Array, new_counts: Array) -> float:
    """Return the PSI of two sets of counts in the same bins. An empty bin counts as half a loan."""
    training_share = np.maximum(training_counts, _EMPTY_BIN_COUNT) / training_counts.sum()
    new_share = np.maximum(new_counts, _EMPTY_BIN_COUNT) / new_counts.sum()
    return float((new_share - training_share) @ np.log(new_share / training_share))


def drift(column: Column | None, values: Array, is_time_varying: bool = False) -> Check:
    """Check whether `values`, encoded as `column` encodes them, have drifted from that column's training distribution.

    A shift is "unknown", and no fault, in a date or a time-varying feature. So is one that sampling could explain:
    without drift, the PSI over (1 / training rows + 1 / new rows) is about chi-squared.
    """
    if column is None or not column.is_summarised:
        return unknown("The model's file is too old to hold this distribution. Fit the model again.")
    training_counts, new_counts = _bin_counts(column, values)
    psi = population_stability_index(training_counts, new_counts)
    chi_squared = psi / (1 / column.rows + 1 / len(values))
    p_value = chdtrc(max(len(new_counts) - 1, 1), chi_squared)
    finding = f"The PSI is {psi:.2f}"
    if psi <= MODERATE_PSI:
        return Check("pass", psi, LARGE_PSI, f"{finding}: stable.")
    if is_time_varying or column.kind == "date":
        return Check("unknown", psi, LARGE_PSI, f"{finding}, as is usual for what moves with time.")
    if p_value > _MAX_P_VALUE_OF_DRIFT:
        return Check("unknown", psi, LARGE_PSI, f"{finding}, but the loans are too few to tell that from noise.")
    if psi <= LARGE_PSI:
        return Check("warn", psi, LARGE_PSI, f"{finding}: a moderate shift.")
    return Check("fail", psi, LARGE_PSI, f"{finding}: a large shift.")
