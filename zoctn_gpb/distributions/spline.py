"""A monotone quadratic spline on the logit scale, which reshapes the interior of ZOC-TN and of a hurdle's severity.

Its slope is ``exp(log_slopes)`` at the knots, linear between them and constant outside. So the spline rises for any
coefficients, is linear in its tails, is the identity when they are all zero, and has an inverse in closed form. It
passes through the origin.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Response

# ZOC-TN's knots are no closer than this, and its log slopes no further from 0 than that. Together they keep a heap of
# tied values from becoming a spike in the density.
_MIN_KNOT_GAP = 0.5
MAX_LOG_SLOPE = 1.25
# The probabilities of the quantiles that are the candidates for ZOC-TN's knots.
_KNOT_PROBABILITIES = (0.005, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995)
# In the inverse, this stands in for an infinite rise, whose product with a tail's curvature of 0 would be NaN.
_MAX_RISE = 1e6


class _Pieces(NamedTuple):
    """Quadratic pieces, each ``value + slope * step + curvature * step^2 / 2`` at ``step = logit - origin``."""

    origin: Array
    value: Array
    slope: Array
    curvature: Array


@dataclass(frozen=True)
class Spline:
    """A rising function of the logit of y.

    Attributes
    ----------
    knots : array of shape (knots,)
        Logits, in rising order.
    log_slopes : array of shape (knots,)
        The log of the spline's slope at each knot.
    """

    knots: Array
    log_slopes: Array

    def _pieces(self) -> _Pieces:
        """Return the pieces, of which there is one more than there are knots.

        The first runs leftwards from the first knot, and each of the others rightwards from its knot.
        """
        knot_slopes = np.exp(self.log_slopes)
        gaps = np.diff(self.knots)
        origin = np.r_[self.knots[0], self.knots]
        value = np.r_[0, 0, np.cumsum(gaps * (knot_slopes[1:] + knot_slopes[:-1]) / 2)]
        slope = np.r_[knot_slopes[0], knot_slopes]
        curvature = np.r_[0, np.diff(knot_slopes) / gaps, 0]
        # Shift the values so that the spline is 0 at a logit of 0.
        central = np.searchsorted(self.knots, 0.0)
        central_value = origin[central] * (slope[central] - curvature[central] * origin[central] / 2)
        return _Pieces(origin, value - value[central] + central_value, slope, curvature)

    def __call__(self, logits: Array) -> tuple[Array, Array]:
        """Return the spline's value and slope at finite `logits`, each in their shape."""
        piece = np.searchsorted(self.knots, logits)
        origin, value, slope, curvature = (by_piece[piece] for by_piece in self._pieces())
        step = logits - origin
        return value + step * (slope + curvature * step / 2), slope + curvature * step

    def inverse(self, target: Array) -> Array:
        """Return the logits at which the spline has the values `target`, which may be infinite."""
        pieces = self._pieces()
        piece = np.searchsorted(pieces.value[1:], target)
        origin, value, slope, curvature = (by_piece[piece] for by_piece in pieces)
        rise = target - value
        # This form of the quadratic's root holds where the curvature is 0 too.
        slope_at_target = np.sqrt(slope**2 + 2 * curvature * np.clip(rise, -_MAX_RISE, _MAX_RISE))
        return origin + 2 * rise / (slope + slope_at_target)

    def append_knots(self, logits: Array) -> Array:
        """Return `logits`, of shape (rows, points), with the knots appended to every row."""
        return np.hstack([logits, np.broadcast_to(self.knots, (len(logits), len(self.knots)))])


def warped_response(response: Response, values: Array, slopes: Array) -> Response:
    """Return the response with its logits replaced by a spline's `values`, and the `slopes` taken into its Jacobian."""
    return replace(response, logit=values, log_jacobian=response.log_jacobian + np.log(slopes))


def basis(knots: Array, logits: Array) -> tuple[Array, Array]:
    """Return two matrices of shape (knots, rows), for the spline's values and for its slopes at `logits`.

    Both are linear in the slopes at the knots: they are ``exp(log_slopes) @ matrix``.
    """
    with np.errstate(divide="ignore"):
        values, slopes = zip(*(Spline(knots, np.log(unit_vector))(logits) for unit_vector in np.eye(len(knots))))
    return np.array(values), np.array(slopes)


def place_knots(y: Array) -> Array:
    """Return two to nine knots for ZOC-TN's spline, at quantiles of the logits of y's distinct interior values."""
    distinct = np.unique(y[(y > 0) & (y < 1)])
    if not len(distinct):
        return np.array([-1.0, 1.0])
    return spaced_knots(np.quantile(logit(distinct), _KNOT_PROBABILITIES), _MIN_KNOT_GAP)


def spaced_knots(candidates: Array, min_gap: float) -> Array:
    """Return those of the sorted `candidates` that lie at least `min_gap` above the last one kept.

    If that leaves only the first, a second knot is put `min_gap` above it.
    """
    knots: list[float] = []
    for candidate in candidates:
        if not knots or candidate - knots[-1] >= min_gap:
            knots.append(candidate)
    if len(knots) == 1:
        knots.append(knots[0] + min_gap)
    return np.array(knots)
