"""Weights that are amounts, such as exposures: they say how much a loan matters, not how precisely it was measured.

A GP that took them for precisions would mistake a large loan's own luck for its place's. So the GP sees each cell
with the precision that the cell's weighted mean really has. What that leaves out, that some cells matter more than
others, goes to the trees and the coefficients.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.likelihood.row_terms import RowTerms

# A loan that is alone in its cell counts as one loan, unless its weight is under this share of the mean. It then
# fades out, so that a tiny weight acts like a weight of zero.
NEGLIGIBLE = 0.1
_MOST_OWN_SHARE = 0.99  # of a cell's GP value that one of its rows is taken to decide


def effective_size(weight: Array) -> float:
    """Kish's number of equally weighted rows whose mean is as precise as the weighted mean."""
    return float(weight.sum() ** 2 / (weight @ weight))


def as_evidence(weight: Array, cell: Array) -> Array:
    """The weights, scaled within each cell so that they sum to its effective size."""
    relative = weight / weight.mean()
    total, squares = np.bincount(cell, relative), np.bincount(cell, relative**2)
    return relative * (total / np.maximum(squares, NEGLIGIBLE * total))[cell]


def given_the_gp(objective: Objective, point: Point, weight: Array) -> Objective:
    """An objective without a GP, under `weight`, in which only the coefficients and the spread are free.

    Each row is offset by the GP as the other rows would have it. With the mode itself, part of each residual would
    be gone already.
    """
    assert objective.field is not None and point.laplace is not None
    x, cell = point.x[: objective.layout.kernel.start], objective.field.cell
    eta = objective.linear_predictor(point.x, point.mode)
    _, gradient, curvature = objective.rows.gradient_and_curvature(
        eta, x[objective.layout.theta], objective.log_sigma_offsets(point.x), 0.0
    )
    variance = point.laplace.factor.posterior_variance()[cell]
    own_pull = variance * gradient / (1 - np.minimum(variance * curvature, _MOST_OWN_SHARE))
    rows = RowTerms(objective.rows.likelihood, objective.rows.y, weight)
    plain = Objective(rows, objective.design, objective.scale_design)
    plain = plain.with_fixed(slice(plain.layout.log_spread + 1, plain.layout.theta.stop), x)
    return plain.with_offsets(objective.offset + point.laplace.mode.values[cell] - own_pull, objective.spread)


def shift_to(objective: Objective, point: Point, weight: Array) -> Array:
    """How far the parameters move when the rows count by `weight`, not as evidence for the GP.

    It is the difference of two fits given the GP, so that the error of taking the GP as known cancels.
    """
    start, ends = point.x[: objective.layout.kernel.start], []
    for own in (weight, objective.rows.weight):
        plain = given_the_gp(objective, point, own / own.mean())
        first = plain.evaluate(start)
        ends.append(maximise(plain, first, 1e-4, 30)[0].x if np.isfinite(first.value) else start)
    moved = point.x.copy()
    moved[: len(start)] += ends[0] - ends[1]
    return np.clip(moved, objective.lower, objective.upper) - point.x
