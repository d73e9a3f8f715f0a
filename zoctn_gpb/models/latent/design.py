"""The terms of a linear predictor: numeric features, and indicators of categories and of missing values."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array

# These are the kinds of term. A kind of 0 or more is the indicator of the category that has that code.
VALUE = -1  # The term is the feature's value.
MISSING = -2  # The term is 1 where the feature is missing.


@dataclass(frozen=True)
class Design:
    """The recipe for a linear model's design matrix, without its intercept.

    Each field has an entry for each term. The fields' names are keys in model files.

    Attributes
    ----------
    names : list of str
    features : ndarray of int
        The column of the feature matrix that the term is made from.
    kinds : ndarray of int
        `VALUE`, `MISSING`, or the code of a category.
    means : ndarray
        The term's training mean, which also stands in for a missing value.
    """

    names: list[str]
    features: Array
    kinds: Array
    means: Array

    def term(self, matrix: Array, k: int) -> Array:
        """Return term `k` for each row of the feature matrix. A value or a category that is missing gives NaN."""
        column = matrix[:, self.features[k]]
        kind = self.kinds[k]
        if kind == VALUE:
            return column
        if kind == MISSING:
            return np.isnan(column).astype(float)
        return np.where(np.isnan(column), np.nan, column == kind)

    def centred(self, matrix: Array, k: int) -> Array:
        """Return term `k` less its training mean, and 0 where it is missing."""
        values = self.term(matrix, k) - self.means[k]
        values[np.isnan(values)] = 0.0
        return values

    def effects(self, matrix: Array, coef: Array) -> Array:
        """Return each feature's part of the linear predictor, of shape (rows, features).

        That is the sum of the feature's centred terms times their coefficients. `coef` has an entry for each term.
        """
        effects = np.zeros(matrix.shape, order="F")
        for k in np.flatnonzero(coef).tolist():
            effects[:, self.features[k]] += coef[k] * self.centred(matrix, k)
        return effects
