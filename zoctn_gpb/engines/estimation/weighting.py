"""Weights that are amounts, such as exposures: they say how much a loan matters, not how precisely it was measured.

A GP that took them for precisions would mistake a large loan's luck for an effect of its place. So the GP sees each
cell with the precision that the cell's weighted mean really has. What that leaves out, that some cells matter more than
others, goes to the trees and the coefficients.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.likelihood.row_terms import RowTerms

# A loan that is alone in its cell counts as one loan, unless its weight is under this share of the mean. It then
# fades out, so that a tiny weight acts like a weight of zero.
_NEGLIGIBLE_WEIGHT_SHARE = 0.1
_MAX_LEVERAGE = 0.99  # The largest share of a cell's GP value that one of its rows is taken to decide.
REFIT_TOLERANCE = 1e-4  # The log-likelihood that a fit with the GP taken as known may leave ungained.
MAX_REFIT_STEPS = 30


def effective_size(weight: Array) -> float:
    """Return the number of equally weighted rows whose mean is as precise as the weighted mean (Kish, 1965)."""
    return float(weight.sum() ** 2 / (weight @ weight))


def as_evidence(weight: Array, cell: Array) -> Array:
    """Turn amounts into weights that can serve as precisions: those of each cell sum to its effective sample size.

    `cell` holds each row's cell, or other group, as an integer. Within a cell the weights keep their proportions. A
    cell whose amounts are all negligible gets less than its effective size.
    """
    relative = weight / weight.mean()
    cell_sums = np.bincount(cell, relative)
    cell_squares = np.bincount(cell, relative**2)
    cell_factors = cell_sums / np.maximum(cell_squares, _NEGLIGIBLE_WEIGHT_SHARE * cell_sums)
    return relative * cell_factors[cell]


def with_gp_as_offset(objective: Objective, point: Point, weight: Array) -> Objective:
    """Return an objective under `weight` in which the GP fitted at `point` is a known offset.

    Its x has no kernel, and of theta only the spread is free. Each row is offset by the GP's leave-one-out mean, which
    is what the other rows say of its cell. With the mode itself, part of each residual would be gone already.
    """
    assert objective.field is not None and point.laplace is not None
    cell = objective.field.cell
    x = point.x[: objective.layout.kernel.start]
    eta = objective.linear_predictor(point.x, point.mode)
    _, gradient, curvature = objective.row_terms.gradient_and_curvature(
        eta, x[objective.layout.theta], objective.log_sigma_offsets(point.x), floor=0.0
    )
    gp_variance = point.laplace.factor.posterior_variance()[cell]
    leverage = np.minimum(gp_variance * curvature, _MAX_LEVERAGE)
    influence = gp_variance * gradient / (1 - leverage)  # How far each row has pulled its cell's value.
    offset = objective.offset + point.laplace.mode.values[cell] - influence

    row_terms = RowTerms(objective.row_terms.likelihood, objective.row_terms.y, weight)
    without_gp = Objective(row_terms, objective.design, objective.scale_design)
    shape_parameters = slice(without_gp.layout.log_spread + 1, without_gp.layout.theta.stop)
    return without_gp.with_fixed(shape_parameters, x).with_offsets(offset, objective.known_log_sigma_offsets)


def shift_to_amounts(objective: Objective, point: Point, amounts: Array) -> Array:
    """Return how far x moves when the rows are weighted by `amounts`, and not by the weights that the GP was given.

    It is the difference of two fits that take the GP as known, one under each set of weights, so that the error of
    taking it as known cancels. The kernel does not move, and x stays within its bounds.
    """
    start = point.x[: objective.layout.kernel.start]

    def estimate_under(weight: Array) -> Array:
        """Return x without the kernel, refitted under these weights with the GP known. On failure, return the start."""
        without_gp = with_gp_as_offset(objective, point, weight / weight.mean())
        first = without_gp.evaluate(start)
        if not np.isfinite(first.value):
            return start
        return maximise(without_gp, first, REFIT_TOLERANCE, MAX_REFIT_STEPS)[0].x

    shifted = point.x.copy()
    shifted[: len(start)] += estimate_under(amounts) - estimate_under(objective.row_terms.weight)
    return np.clip(shifted, objective.lower, objective.upper) - point.x
