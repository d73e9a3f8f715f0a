"""The columns of a linear model: imputation, indicators, reference levels and a full rank."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array

VALUE, MISSING = -1, -2  # what a term is, unless it is the code of a level


@dataclass(frozen=True)
class Design:
    """For each term: its feature, what it is, and its training mean, which also stands in for a missing value."""

    names: list[str]
    features: Array
    kinds: Array
    means: Array

    def term(self, matrix: Array, k: int) -> Array:
        """A term's values, NaN where its feature is missing."""
        column, kind = matrix[:, self.features[k]], self.kinds[k]
        if kind == VALUE:
            return column
        return np.isnan(column).astype(float) if kind == MISSING else np.where(np.isnan(column), np.nan, column == kind)

    def centred(self, matrix: Array, k: int) -> Array:
        values = self.term(matrix, k) - self.means[k]
        values[np.isnan(values)] = 0.0
        return values

    def effects(self, matrix: Array, coef: Array) -> Array:
        """Each feature's part of the predictor, from the training mean. Shape (rows, features)."""
        out = np.zeros(matrix.shape, order="F")
        for k in np.flatnonzero(coef).tolist():
            out[:, self.features[k]] += coef[k] * self.centred(matrix, k)
        return out
