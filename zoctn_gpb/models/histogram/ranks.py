"""Turn features and places into ranks between 0 and 1, which is how the forest and the networks take them."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array

# Ranks are rounded to so many steps. They are then exact in the single precision of scikit-learn's trees, and a split
# does not show where a single loan lies.
N_RANK_STEPS = 1024


def rounded_ranks(values: Array, knots: Array, ranks: Array) -> Array:
    """Return the ranks of `values`, by interpolation between the `ranks` at the `knots`. A blank stays NaN."""
    rounded = np.round(np.interp(values, knots, ranks) * N_RANK_STEPS) / N_RANK_STEPS
    return np.where(np.isnan(values), np.nan, rounded)


@dataclass(frozen=True)
class RankTable:
    """For each input, its rank at some of its values. The inputs are the features, any x and y, and any period.

    A number is ranked by its size, so neither its unit nor its skew matters. A category is ranked by the mean LGD of
    its loans. An input that the model does not use has a single knot.

    Attributes
    ----------
    knots : list of ndarray
        For each input, rising values: quantiles of a number, or the codes of a category's levels.
    ranks : list of ndarray
        The rank at each of those.
    """

    knots: list[Array]
    ranks: list[Array]

    def of(self, inputs: Array) -> Array:
        """Return the ranks of `inputs`. Both have the shape (loans, inputs)."""
        columns = zip(inputs.T, self.knots, self.ranks, strict=True)
        return np.column_stack([rounded_ranks(*column) for column in columns])

    def of_one(self, position: int, values: Array) -> Array:
        """Return the ranks of some values of the input at this position."""
        return rounded_ranks(values, self.knots[position], self.ranks[position])


@dataclass(frozen=True)
class Variants:
    """Several ranks of one input, at each of which every loan is to be forecast.

    A model of workouts forecasts each loan in every duration bin. The other inputs are then the same in all those
    forecasts, so most of the work is done only once for a loan.
    """

    position: int  # That of the input, or -1 if none varies.
    ranks: Array  # They do not fall. Their shape is (variants,).


NO_VARIANTS = Variants(-1, np.zeros(1))  # Each loan is forecast once, as it is.
