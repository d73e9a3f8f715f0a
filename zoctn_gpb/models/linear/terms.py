"""Build the design matrix of a linear model: indicators, imputed blanks, standardised columns and a full rank."""

from collections.abc import Collection

import numpy as np
from scipy.linalg import solve_triangular

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._tables import MAX_COLUMNS
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, warn
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.latent.design import MISSING, VALUE, Design

_ROWS_PER_BLOCK = 8192
_MIN_UNEXPLAINED_VARIANCE = 1e-10  # A standardised term of which earlier ones leave less is collinear with them.
_MIN_RELATIVE_SD = 1e-11  # A term whose standard deviation is a smaller share of its mean is constant but for rounding.
_MIN_WEIGHT_TO_NAME = 1e-6  # A warning names the earlier terms that have this weight in a collinear one.


def _reference_category(codes: Array, n_categories: int, y: Array | None) -> int:
    """Return the first category whose losses are not all 0 or all 1. Such a one would make the intercept diverge."""
    if y is None:
        return 0
    losses_by_code = (y[codes == code] for code in range(n_categories))
    return next((code for code, losses in enumerate(losses_by_code) if (losses > 0).any() and (losses < 1).any()), 0)


def _list_terms(schema: Schema, matrix: Array, y: Array | None, excluded: Collection[int]) -> Design:
    """Return the design with a term for each number, each category but a reference, and each feature with blanks.

    The terms' means are still 0.
    """
    terms: list[tuple[str, int, int]] = []  # Each has its name, its feature's position and its kind.
    for feature, column in enumerate(schema.columns):
        if feature in excluded:
            continue
        if column.is_categorical:
            reference = _reference_category(matrix[:, feature], len(column.levels), y)
            labels = enumerate(column.levels)
            terms += [(f"{column.name}[{label}]", feature, code) for code, label in labels if code != reference]
        else:
            terms.append((column.name, feature, VALUE))
        if np.isnan(matrix[:, feature]).any():
            terms.append((f"{column.name}[missing]", feature, MISSING))
    if len(terms) >= min(len(matrix), MAX_COLUMNS):
        widest = max(schema.columns, key=lambda column: len(column.levels))
        raise InputError(
            f"A linear model needs more rows than columns (and at most {MAX_COLUMNS:,} columns), but there are "
            f"{len(terms) + 1:,} columns for {len(matrix):,} sample(s). Drop features"
            + (f", or group the levels of {widest.name!r} or name it in random_effects." if widest.levels else ".")
        )
    names = [name for name, _, _ in terms]
    features = np.array([feature for _, feature, _ in terms], dtype=int)
    kinds = np.array([kind for _, _, kind in terms], dtype=int)
    return Design(names, features, kinds, np.zeros(len(terms)))


def _independent_terms(correlation: Array, names: list[str]) -> tuple[list[int], list[str]]:
    """Return the terms that earlier ones do not determine, and a phrase that explains each of the others.

    The Cholesky factor of the correlation matrix is built a term at a time, skipping any term that adds no variance.
    """
    kept: list[int] = []
    reasons = []
    cholesky = np.zeros_like(correlation)
    for term, name in enumerate(names):
        size = len(kept)
        loadings = solve_triangular(cholesky[:size, :size], correlation[kept, term], lower=True, check_finite=False)
        unexplained = correlation[term, term] - loadings @ loadings
        if unexplained > _MIN_UNEXPLAINED_VARIANCE:
            cholesky[size, :size] = loadings
            cholesky[size, size] = np.sqrt(unexplained)
            kept.append(term)
        elif correlation[term, term] == 0:
            reasons.append(f"{name!r} is constant")
        else:
            weights = solve_triangular(cholesky[:size, :size].T, loadings)
            causes = [names[earlier] for earlier, weight in zip(kept, weights) if abs(weight) > _MIN_WEIGHT_TO_NAME]
            reasons.append(f"{name!r} follows from {listing(causes)}")
    return kept, reasons


def standardise(
    schema: Schema, matrix: Array, weight: Array, y: Array | None = None, without: tuple[int, ...] = ()
) -> tuple[Design, Array, Array, Array]:
    """Build a linear model's terms, with weighted means of 0 and standard deviations of 1.

    A blank gets its term's mean. Constant and collinear terms are dropped with a warning, and the features at the
    positions `without` get no terms.

    Returns the design of all terms; the standardised matrix, of shape (rows, 1 + kept terms), whose first column is the
    constant; the positions of the kept terms in the design; and their standard deviations.
    """
    design = _list_terms(schema, matrix, y, without)
    share = weight / weight.sum()
    n_terms = len(design.names)
    standardised = np.empty((len(matrix), 1 + n_terms), order="F")
    standardised[:, 0] = 1.0
    sds = np.zeros(n_terms)

    def fill_column(term: int) -> None:
        """Write one term's standardised column, and record its mean and standard deviation. A constant becomes 0."""
        values = design.term(matrix, term)
        mean = share @ values
        if np.isnan(mean):
            is_known = ~np.isnan(values)
            mean = np.average(values[is_known], weights=share[is_known]) if is_known.any() else 0.0
            values = np.where(is_known, values, mean)
        column = standardised[:, 1 + term]
        np.subtract(values, mean, out=column)
        design.means[term] = mean
        sds[term] = np.sqrt(np.einsum("i,i,i", share, column, column))
        column *= 1 / sds[term] if sds[term] > _MIN_RELATIVE_SD * abs(mean) else 0.0

    def gram_of(rows: slice) -> Array:
        """Return what a block of rows adds to the columns' weighted cross products, which show collinear terms."""
        return (standardised[rows].T * share[rows]) @ standardised[rows]

    thread_map(fill_column, range(n_terms))
    gram = np.sum(thread_map(gram_of, blocks(len(standardised), _ROWS_PER_BLOCK)), axis=0)
    kept, reasons = _independent_terms(gram[1:, 1:], design.names)
    if reasons:
        warn(f"Dropped from the linear model, with a coefficient of 0: {'; '.join(reasons)}.")
        standardised = np.asfortranarray(standardised[:, [0, *(1 + term for term in kept)]])
    return design, standardised, np.array(kept, dtype=int), sds[kept]
