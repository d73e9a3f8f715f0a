"""How mean LGD follows a shift of the latent mean. It is far from linear where most loans lie near 0 or 1."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtri

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.portfolio.shock import PeriodError, Shock

_N_REPRESENTATIVE_LOANS = 200  # This many loans stand for a book.
_FINITE_DIFFERENCE_STEP = 0.005
_MIN_SLOPE = 1e-6  # Of mean LGD in the shift. The slope is divided by, so it must be positive.
# Shifts are tried at a scale times the sinh of these: close together near zero, and out to 45 times the scale.
_SHIFT_GRID = np.linspace(-4.5, 4.5, 31)
_ZERO_SHIFT = len(_SHIFT_GRID) // 2  # The position of 0 in that grid.
_TYPICAL_LGD_ERROR = 0.05  # For a period's error, the scale is the shift that moves mean LGD this far, and at most 1.
_N_INVERSION_POINTS = 3001  # The curve of mean LGD is inverted by linear interpolation between this many points.
_MARGIN_IN_LOANS = 0.25  # A period's error stays this much of one loan's total loss within the curve's ends.

_CENTRE_GRID = np.linspace(-2.5, 2.5, 101)  # A shock's centre is searched for at a scale times the sinh of these.
_N_SHOCK_SIZES = 200  # This many quantiles stand for the distribution of a shock's size.
_N_SHOCK_VALUES = 400  # This many quantiles stand for a normal variable, and then for the shock.
_LOANS_PER_BLOCK = 4096  # Each loan is evaluated at every shift, so this bounds the memory.


def _even_probabilities(count: int) -> Array:
    """Return the midpoints of `count` equal intervals between 0 and 1."""
    return (np.arange(count) + 0.5) / count


def _representative_loans(distribution: Distribution, weight: Array) -> Distribution:
    """Return equally weighted loans that stand for a book: those at even weighted quantiles of the latent mean."""
    order = np.argsort(distribution.mu, kind="stable")
    cumulative_weight = np.cumsum(weight[order])
    targets = _even_probabilities(_N_REPRESENTATIVE_LOANS) * cumulative_weight[-1]
    return distribution[order[np.searchsorted(cumulative_weight, targets)]]


@dataclass(frozen=True)
class Sensitivity:
    """The curve along which a book's weighted mean LGD follows a shift of all its latent means.

    Attributes
    ----------
    shifts : ndarray
        Latent shifts, in increasing order.
    changes : ndarray
        The change in mean LGD at each. It never falls, and is interpolated by a monotone cubic.
    """

    shifts: Array
    changes: Array

    @classmethod
    def of(cls, distribution: Distribution, weight: Array) -> "Sensitivity":
        """Measure the curve for a book with these forecasts and weights, on a representative sample of its loans."""
        loans = _representative_loans(distribution, weight)
        step = _FINITE_DIFFERENCE_STEP
        slope = np.mean(loans.shifted(step).mean() - loans.shifted(-step).mean()) / (2 * step)
        scale = _TYPICAL_LGD_ERROR / max(slope, _TYPICAL_LGD_ERROR)
        shifts = scale * np.sinh(_SHIFT_GRID)
        book_means = loans.shifted(shifts[:, None]).mean().mean(axis=1)
        return cls(shifts, np.maximum.accumulate(book_means - book_means[_ZERO_SHIFT]))

    @classmethod
    def linear(cls, slope: float) -> "Sensitivity":
        """Return a straight line with this slope, for a stored fold that has no more than the slope."""
        shifts = np.array([-1.0, 1.0]) / max(slope, _MIN_SLOPE)
        return cls(shifts, slope * shifts)

    @property
    def slope(self) -> float:
        """The derivative of mean LGD in the shift, at a shift of 0."""
        curve = PchipInterpolator(self.shifts, self.changes)
        return max(float(curve(0.0, nu=1)), _MIN_SLOPE)

    def error(self, residuals: Array, weight: Array, shared_variance: float) -> PeriodError:
        """Return the latent shift that would have made a period's forecast right, and its variance without a shock.

        `residuals` are the loans' realised less their forecast LGDs. The variance is that of their weighted mean,
        carried to the latent scale by the delta method, plus the GP's `shared_variance`.

        No shift matches a period in which nothing was lost. It gets the one that comes within a fraction of a loan.
        """
        weighted_residuals = residuals * weight / weight.sum()
        mean_residual = float(weighted_residuals.sum())
        margin = min(_MARGIN_IN_LOANS / len(residuals), np.ptp(self.changes) / 4)
        reachable_change = np.clip(mean_residual, self.changes[0] + margin, self.changes[-1] - margin)

        curve = PchipInterpolator(self.shifts, self.changes)
        knots = np.linspace(0, 1, len(self.shifts))
        fine_shifts = np.interp(np.linspace(0, 1, _N_INVERSION_POINTS), knots, self.shifts)
        shift = float(np.interp(reachable_change, curve(fine_shifts), fine_shifts))

        deviations = weighted_residuals - mean_residual * weight / weight.sum()
        slope = max(float(curve(shift, nu=1)), _MIN_SLOPE)
        return PeriodError(shift, float(deviations @ deviations / slope**2 + shared_variance))


def _shock_quantiles(shock: Shock) -> Array:
    """Return equally likely values of a shock, from the quantiles of its size times those of a normal variable."""
    targets = _even_probabilities(_N_SHOCK_SIZES) * shock.probabilities.sum()
    sizes = shock.sizes[np.searchsorted(np.cumsum(shock.probabilities), targets)]
    normal_quantiles = ndtri(_even_probabilities(_N_SHOCK_VALUES))
    products = np.sort(np.outer(sizes, normal_quantiles).ravel())
    return products[_N_SHOCK_SIZES // 2 :: _N_SHOCK_SIZES]


class Centring:
    """A solver for the constant to add to a shock, so that the shock leaves a mean forecast unchanged.

    A model without a period effect already has the cycle in its sigma. Added on top, the shock would count it twice,
    and raise the mean of a book with low losses.
    """

    def __init__(self, shock: Shock) -> None:
        """Prepare the matrix that turns means on a grid of shifts into means under the shock, for each trial centre.

        A cubic spline is linear in its values. So interpolating and averaging over the shock is one matrix, of shape
        (centres, shifts), which serves every loan.
        """
        scale = shock.quantile(0.75)
        self._shifts = scale * np.sinh(_SHIFT_GRID)
        self._centres = scale * np.sinh(_CENTRE_GRID)
        centred_shocks = np.add.outer(self._centres, _shock_quantiles(shock))
        on_grid = np.clip(np.arcsinh(centred_shocks / scale), _SHIFT_GRID[0], _SHIFT_GRID[-1])
        spline_basis = CubicSpline(_SHIFT_GRID, np.eye(len(_SHIFT_GRID)))
        self._average_over_shock = spline_basis(on_grid).mean(axis=1)

    def _solve(self, means: Array) -> Array:
        """Return for each column the centre at which the mean under the shock equals the mean without one.

        `means` is expected LGD at each shift, of shape (shifts, loans or books). The root is interpolated linearly
        between the two trial centres that bracket it.
        """
        bias = np.maximum.accumulate(self._average_over_shock @ means - means[_ZERO_SHIFT], axis=0)
        above = np.clip(np.sum(bias < 0, axis=0), 1, len(bias) - 1)
        below = above - 1
        bias_below = np.take_along_axis(bias, below[None], 0)[0]
        bias_above = np.take_along_axis(bias, above[None], 0)[0]
        fraction = np.clip(-bias_below / np.maximum(bias_above - bias_below, 1e-300), 0, 1)
        return self._centres[below] + fraction * np.diff(self._centres)[below]

    def of_book(self, distribution: Distribution, weight: Array) -> float:
        """Return the one centre that keeps the book's weighted mean LGD. It is 0 if all the weights are."""
        if not weight.any():
            return 0.0
        means = _representative_loans(distribution, weight).shifted(self._shifts[:, None]).mean()
        return float(self._solve(means.mean(axis=1, keepdims=True))[0])

    def of_loans(self, distribution: Distribution) -> Array:
        """Return for each loan the centre that keeps its expected LGD."""
        centres = np.empty(len(distribution))
        for rows in blocks(len(centres), _LOANS_PER_BLOCK):
            centres[rows] = self._solve(distribution[rows].shifted(self._shifts[:, None]).mean())
        return centres
