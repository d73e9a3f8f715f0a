"""Build the terms of a linear model: imputation, indicators, reference levels and a full rank."""

import numpy as np
from scipy.linalg import solve_triangular

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._tables import MOST_COLUMNS
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, warn
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.latent.design import MISSING, VALUE, Design


def _reference(codes: Array, count: int, y: Array | None) -> int:
    """The first level that is not all zeros or all ones, which would take the intercept along as it ran off."""
    if y is None:
        return 0
    return next((code for code in range(count) if 0 < y[codes == code].mean() < 1), 0)


def _terms(schema: Schema, matrix: Array, y: Array | None, without: tuple[int, ...]) -> Design:
    terms = []
    for j, column in enumerate(schema.columns):
        if j in without:
            continue
        name, levels = column.name, column.levels
        if not column.is_categorical:
            terms.append((name, j, VALUE))
        else:
            reference = _reference(matrix[:, j], len(levels), y)
            terms += [(f"{name}[{level}]", j, code) for code, level in enumerate(levels) if code != reference]
        if np.isnan(matrix[:, j]).any():
            terms.append((f"{name}[missing]", j, MISSING))
    if len(terms) >= min(len(matrix), MOST_COLUMNS):
        widest = max(schema.columns, key=lambda column: len(column.levels))
        raise InputError(
            f"A linear model needs more rows than columns (and at most {MOST_COLUMNS:,} columns), but there are "
            f"{len(terms) + 1:,} columns for {len(matrix):,} sample(s). Drop features"
            + (f", or group the levels of {widest.name!r}." if widest.levels else ".")
        )
    features, kinds = (np.array([term[part] for term in terms], dtype=int) for part in (1, 2))
    return Design([term[0] for term in terms], features, kinds, np.zeros(len(terms)))


def _independent(correlation: Array, names: list[str]) -> tuple[list[int], list[str]]:
    """The terms that earlier ones do not determine, and a phrase for each of the others."""
    kept: list[int] = []
    root, dropped = np.zeros_like(correlation), []
    for k, name in enumerate(names):
        size = len(kept)
        along = solve_triangular(root[:size, :size], correlation[kept, k], lower=True, check_finite=False)
        if (left := correlation[k, k] - along @ along) > 1e-10:
            root[size, :size], root[size, size] = along, np.sqrt(left)
            kept.append(k)
        elif correlation[k, k] == 0:
            dropped.append(f"{name!r} is constant")
        else:
            weights = solve_triangular(root[:size, :size].T, along)
            dropped.append(f"{name!r} follows from {listing(names[j] for j, w in zip(kept, weights) if abs(w) > 1e-6)}")
    return kept, dropped


def standardise(
    schema: Schema, matrix: Array, weight: Array, y: Array | None = None, without: tuple[int, ...] = ()
) -> tuple[Design, Array, Array, Array]:
    """The design; its standardised matrix, the constant first; the terms in that; and their standard deviations.

    The features at the positions `without` get no terms.
    """
    design, share = _terms(schema, matrix, y, without), weight / weight.sum()
    out, sds = np.empty((len(matrix), 1 + len(design.names)), order="F"), np.zeros(len(design.names))
    out[:, 0] = 1.0

    def fill(k: int) -> None:
        values, column = design.term(matrix, k), out[:, 1 + k]
        if np.isnan(mean := share @ values):
            known = ~np.isnan(values)
            mean = np.average(values[known], weights=share[known]) if known.any() else 0.0
            values = np.where(known, values, mean)
        np.subtract(values, mean, out=column)
        design.means[k], sds[k] = mean, np.sqrt(np.einsum("i,i,i", share, column, column))
        column *= 1 / sds[k] if sds[k] > 1e-11 * abs(mean) else 0.0

    thread_map(fill, range(len(sds)))
    gram = np.sum(thread_map(lambda p: (out[p].T * share[p]) @ out[p], blocks(len(out), 8192)), axis=0)
    kept, dropped = _independent(gram[1:, 1:], design.names)
    if dropped:
        warn(f"Dropped from the linear model, with a coefficient of 0: {'; '.join(dropped)}.")
        out = np.asfortranarray(out[:, [0, *(1 + k for k in kept)]])
    return design, out, np.array(kept, dtype=int), sds[kept]
