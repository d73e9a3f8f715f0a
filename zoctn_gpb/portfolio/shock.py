"""A shock to the latent mean that all loans of one period share, sized from a model's earlier errors.

A period's error is what the GP and chance explain, plus a normal shock of unknown size. With few errors that
size is uncertain, so the shock is averaged over its posterior under Jeffreys' (1946) prior. Where the GP and chance
explain nothing, that is exactly Student's t with as many degrees of freedom as there are errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import check_number

_RELATIVE_SIZES = np.geomspace(3e-3, 100, 300)  # The grid of the shock's size, as multiples of a typical error.
_MAX_QUANTILE_IN_SDS = 40  # A quantile is searched for within this many of the largest standard deviation.


class PeriodError(NamedTuple):
    """How far one period's loss was from its forecast, on the latent scale.

    Attributes
    ----------
    value : float
        The shift of the latent mean that would have made the forecast right.
    own_variance : float
        The variance that this would have without a shock, from the GP and the loans' chance.
    """

    value: float
    own_variance: float


@dataclass(frozen=True, eq=False)
class Shock:
    """A common shock to the latent mean, distributed as a mixture of normals with mean 0.

    Get one from `estimate_shock` or `BacktestResult.shock`.

    Attributes
    ----------
    sizes : ndarray
        The normals' standard deviations.
    probabilities : ndarray
        Their weights in the mixture.
    n_errors : int
        The number of periods' errors that it was estimated from, or 0 if its size was given.
    """

    sizes: Array
    probabilities: Array
    n_errors: int

    @classmethod
    def from_errors(cls, errors: Sequence[PeriodError]) -> "Shock":
        """Return the posterior predictive distribution of the next period's shock.

        Each error is taken to be normal, with its known variance plus the square of the shock's size. That size has
        Jeffreys' prior, and its posterior is evaluated on a logarithmic grid.

        Parameters
        ----------
        errors : sequence of PeriodError
            One for each earlier period.
        """
        values, known_variances = np.transpose(errors)
        typical_error = np.sqrt(np.mean(values**2 + known_variances))
        sizes = typical_error * _RELATIVE_SIZES
        variances = known_variances + sizes[:, None] ** 2  # The shape is (sizes, errors).
        # This is the root of the Fisher information on log size, which is the scale on which the grid is even.
        log_prior = 2 * np.log(sizes) + np.log(np.sum(variances**-2.0, axis=1)) / 2
        negative_log_likelihood = np.sum(np.log(variances) + values**2 / variances, axis=1) / 2
        return cls(sizes, softmax(log_prior - negative_log_likelihood), len(values))

    @classmethod
    def given(cls, shock: Any) -> "Shock | None":
        """Check a user's `shock` argument, and return it as a Shock or None.

        Parameters
        ----------
        shock : Shock, float or None
            A number is the known standard deviation of a normal shock.
        """
        if shock is None or isinstance(shock, Shock):
            return shock
        check_number("shock, unless it comes from estimate_shock,", shock, 0)
        return cls(sizes=np.array([float(shock)]), probabilities=np.ones(1), n_errors=0)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return independent draws of the shock.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        size : int
            The number of draws.
        """
        sds = rng.choice(self.sizes, size, p=self.probabilities)
        return sds * rng.standard_normal(size)

    def quantile(self, level: float, variance: float = 0.0) -> float:
        """Return a quantile of the shock plus an independent normal variable.

        Parameters
        ----------
        level : float
            The quantile's probability.
        variance : float
            The variance of that normal variable.
        """
        sds = np.sqrt(self.sizes**2 + variance)
        bound = _MAX_QUANTILE_IN_SDS * sds.max()
        return float(brentq(lambda x: self.probabilities @ ndtr(x / sds) - level, -bound, bound))

    def __repr__(self) -> str:
        return f"Shock(from {self.n_errors} errors; 99% quantile {self.quantile(0.99):.3f} on the latent scale)"


def with_normal_error(shock: Shock | None, sd: float) -> Shock | None:
    """Add an independent normal error to a shock. Without a shock, that error is the whole result."""
    if not sd:
        return shock
    if shock is None:
        return Shock.given(sd)
    return replace(shock, sizes=np.hypot(shock.sizes, sd))
