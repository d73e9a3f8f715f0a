"""A monotone spline on the logit scale, which bends ZOC-TN's interior.

Its slope is ``exp(log_slopes)`` at the knots, linear between them and constant outside. So the
spline rises for any coefficients, is linear in its tails, is the identity when they are all zero,
and has an inverse in closed form. It passes through the origin.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from zoctn_gpb._typing import Array

# Knots no closer than this, and bounded slopes, keep a heap of tied values from becoming a spike.
MIN_KNOT_GAP = 0.5
MAX_LOG_SLOPE = 1.25


@dataclass(frozen=True)
class Spline:
    knots: Array
    log_slopes: Array

    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """Left end, value, slope and curvature of each piece. The first runs leftwards from the first knot."""
        slopes, gaps = np.exp(self.log_slopes), np.diff(self.knots)
        left = np.r_[self.knots[0], self.knots]
        value = np.r_[0, 0, np.cumsum(gaps * (slopes[1:] + slopes[:-1]) / 2)]
        slope = np.r_[slopes[0], slopes]
        bend = np.r_[0, np.diff(slopes) / gaps, 0]
        zero = np.searchsorted(self.knots, 0.0)
        return left, value - value[zero] + left[zero] * (slope[zero] - bend[zero] * left[zero] / 2), slope, bend

    def __call__(self, s: Array) -> tuple[Array, Array]:
        """The value and the slope at finite `s`."""
        piece = np.searchsorted(self.knots, s)
        left, value, slope, bend = (part[piece] for part in self._pieces())
        step = s - left
        return value + step * (slope + bend * step / 2), slope + bend * step

    def inverse(self, target: Array) -> Array:
        pieces = self._pieces()
        piece = np.searchsorted(pieces[1][1:], target)
        left, value, slope, bend = (part[piece] for part in pieces)
        rise = target - value
        return left + 2 * rise / (slope + np.sqrt(slope**2 + 2 * bend * np.clip(rise, -1e6, 1e6)))


def basis(knots: Array, s: Array) -> tuple[Array, Array]:
    """Matrices (knots, rows) that turn the slopes at the knots into the spline's values and slopes at `s`."""
    with np.errstate(divide="ignore"):
        values, slopes = zip(*(Spline(knots, np.log(unit))(s) for unit in np.eye(len(knots))))
    return np.array(values), np.array(slopes)


def place_knots(y: Array) -> Array:
    """Up to nine knots, at quantiles of the distinct interior values."""
    distinct = np.unique(y[(y > 0) & (y < 1)])
    if not len(distinct):
        return np.array([-1.0, 1.0])
    return spaced(np.quantile(logit(distinct), [0.005, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995]), MIN_KNOT_GAP)


def spaced(candidates: Array, gap: float) -> Array:
    """At least two knots, no closer together than `gap`."""
    knots: list[float] = []
    for knot in candidates:
        if not knots or knot - knots[-1] >= gap:
            knots.append(knot)
    return np.array(knots if len(knots) > 1 else [knots[0], knots[0] + gap])
