"""How mean LGD follows a shift of the latent mean. It is far from linear where most loans lie near a boundary."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtri

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.portfolio.shock import PeriodError, Shock

_LOANS = 200  # that stand for a book
_SLOPE_STEP, _LEAST_SLOPE = 0.005, 1e-6
# Shifts are tried at a scale times the sinh of these: close together near zero, and out to 45 times the scale.
_GRID = np.linspace(-4.5, 4.5, 31)
_USUAL_MOVE = 0.05  # of mean LGD, which sets that scale for a period's error
_NORMAL = ndtri((np.arange(400) + 0.5) / 400)


def _sample(distribution: Distribution, weight: Array) -> Distribution:
    """Equally weighted loans, from the lowest latent mean to the highest."""
    order = np.argsort(distribution.mu, kind="stable")
    reached = np.cumsum(weight[order])
    return distribution[order[np.searchsorted(reached, (np.arange(_LOANS) + 0.5) / _LOANS * reached[-1])]]


@dataclass(frozen=True)
class Sensitivity:
    """A book's weighted mean LGD moves by `changes` at these `shifts`."""

    shifts: Array
    changes: Array

    @classmethod
    def of(cls, distribution: Distribution, weight: Array) -> "Sensitivity":
        sample = _sample(distribution, weight)
        rise = np.mean(sample.shifted(_SLOPE_STEP).mean() - sample.shifted(-_SLOPE_STEP).mean())
        shifts = _USUAL_MOVE / max(rise / (2 * _SLOPE_STEP), _USUAL_MOVE) * np.sinh(_GRID)
        means = sample.shifted(shifts[:, None]).mean().mean(axis=1)
        return cls(shifts, np.maximum.accumulate(means - means[len(means) // 2]))

    @classmethod
    def linear(cls, slope: float) -> "Sensitivity":
        """For a stored fold that kept only the slope."""
        ends = np.array([-1.0, 1.0]) / max(slope, _LEAST_SLOPE)
        return cls(ends, slope * ends)

    @property
    def slope(self) -> float:
        return max(float(PchipInterpolator(self.shifts, self.changes)(0.0, 1)), _LEAST_SLOPE)

    def error(self, residuals: Array, weight: Array, shared_variance: float) -> PeriodError:
        """The shift that would have made the forecast right, and the variance that chance and the GP give it.

        A period in which nothing was lost is matched by no shift. It gets the one that comes within half a loan of it.
        """
        parts, curve = residuals * weight / weight.sum(), PchipInterpolator(self.shifts, self.changes)
        gap, margin = float(parts.sum()), min(0.25 / len(parts), np.ptp(self.changes) / 4)
        fine = np.interp(np.linspace(0, 1, 3001), np.linspace(0, 1, len(self.shifts)), self.shifts)
        reachable = np.clip(gap, self.changes[0] + margin, self.changes[-1] - margin)
        shift = float(np.interp(reachable, curve(fine), fine))
        noise = parts - gap * weight / weight.sum()
        slope = max(float(curve(shift, 1)), _LEAST_SLOPE)
        return PeriodError(shift, float(noise @ noise / slope**2 + shared_variance))


class Centring:
    """Where a shock must be centred, for a mean forecast to stay what it was.

    A model without a period effect already has the cycle in its sigma. Added on top, the shock would count it twice,
    and raise the mean of a book with low losses.
    """

    def __init__(self, shock: Shock) -> None:
        scale = shock.quantile(0.75)
        self._shifts, self._centres = scale * np.sinh(_GRID), scale * np.sinh(np.linspace(-2.5, 2.5, 101))
        steps = (np.arange(_LOANS) + 0.5) / _LOANS * shock.probabilities.sum()
        sizes = shock.sizes[np.searchsorted(np.cumsum(shock.probabilities), steps)]
        draws = np.sort(np.outer(sizes, _NORMAL).ravel())[_LOANS // 2 :: _LOANS]
        positions = np.clip(np.arcsinh(np.add.outer(self._centres, draws) / scale), _GRID[0], _GRID[-1])
        self._averaging = CubicSpline(_GRID, np.eye(len(_GRID)))(positions).mean(axis=1)

    def _solve(self, means: Array) -> Array:
        """`means` has a row for each shift, and a column for each loan or book."""
        gaps = np.maximum.accumulate(self._averaging @ means - means[len(_GRID) // 2], axis=0)
        above = np.clip(np.sum(gaps < 0, axis=0), 1, len(gaps) - 1)
        low, high = (np.take_along_axis(gaps, at[None], 0)[0] for at in (above - 1, above))
        share = np.clip(-low / np.maximum(high - low, 1e-300), 0, 1)
        return self._centres[above - 1] + share * np.diff(self._centres)[above - 1]

    def of_book(self, distribution: Distribution, weight: Array) -> float:
        if not weight.any():
            return 0.0
        means = _sample(distribution, weight).shifted(self._shifts[:, None]).mean()
        return float(self._solve(means.mean(axis=1, keepdims=True))[0])

    def of_loans(self, distribution: Distribution) -> Array:
        out = np.empty(len(distribution))
        for part in blocks(len(out), 4096):
            out[part] = self._solve(distribution[part].shifted(self._shifts[:, None]).mean())
        return out
