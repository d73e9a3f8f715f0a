"""The contract between a distribution and the engines that fit it.

Engines see a predictor `eta` for each row, and one vector `theta` that holds the family's other parameters on an
unconstrained scale. `theta[0]` is always the log of the spread, so an engine can widen any likelihood without knowing
which it has. The *natural* parameters are those that the family's `Distribution` takes.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.mixture import LatentMixture

# The bounds of `theta[0]`, unless a family needs narrower ones.
LOG_SPREAD_BOUNDS = (np.log(1e-4), np.log(100.0))
# A complex step takes no difference, so it can be too small to have any truncation error.
_COMPLEX_STEP = 1e-30
# A starting mean stays this far from 0 and 1, and a starting standard deviation this far from 0.
_START_MARGIN = 0.01


class Likelihood(ABC):
    """A family of distributions in the form that fitting needs.

    Attributes
    ----------
    family : type
        The family's `Distribution`.
    title : str
        Its name in messages and reports.
    why_no_gp : str
        Why it cannot have a GP, for the error message. It is empty where the Laplace approximation is sound.
    is_density : bool
        False for a quasi-likelihood.
    bounds : tuple of (float, float)
        The lower and upper bound of each entry of theta. An estimate that ends at a bound has diverged.
    diverged : dict
        By position in theta, what it says about the data if that entry diverges.
    """

    family: ClassVar[type[Distribution]]
    title: ClassVar[str]
    why_no_gp: ClassVar[str] = ""
    is_density: ClassVar[bool] = True
    bounds: tuple[tuple[float, float], ...]
    diverged: ClassVar[dict[int, str]] = {}

    @abstractmethod
    def natural(self, theta: Array) -> tuple[Any, ...]:
        """Return the natural parameters at `theta`, in the order of `names`.

        It must accept a complex `theta`, because `jacobian` differentiates it by a complex step.
        """

    @abstractmethod
    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return starting values for a fit to `y`, as pairs of an intercept and theta. The most plausible is first."""

    def link(self, theta: Array) -> tuple[Any, Any]:
        """Return the offset and the slope that turn the predictor into the latent mean: ``mu = offset + slope * eta``.

        As the censored beta and gamma approach the Tobit model, their `mu` shrinks to a point, and the optimum lies
        along a curved ridge. They keep `eta` on the scale of y, which straightens it. Elsewhere `mu` is `eta`.
        """
        return 0.0, 1.0

    @property
    def plain(self) -> "Likelihood":
        """A cheaper likelihood to start from, which this one equals where its further entries of theta are 0.

        A likelihood that has no such special case gives itself.
        """
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the natural parameters."""
        return self.family.parameter_names

    @property
    def ridge(self) -> Array:
        """The precision of a zero-mean Gaussian prior on each entry of theta. It is 0 where there is no prior."""
        return np.zeros(len(self.bounds))

    def weakly_identified(self, y: Array) -> tuple[int, ...]:
        """Return the positions in theta that can trade off against the latent scale, because `y` does not fix that."""
        return ()

    def prepare(self, y: Array) -> Response:
        """Compute, once for a fit, what `terms` needs from the observations."""
        return Response.of(y)

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives in theta of the natural parameters, followed by those of the link's offset and slope.

        The shape is (entries of theta, parameters + 2). They are found by a complex step (Squire and Trapp, 1998).
        """
        stepped_thetas = theta + 1j * _COMPLEX_STEP * np.eye(len(theta))
        rows = [np.imag([*self.natural(stepped), *self.link(stepped)]) / _COMPLEX_STEP for stepped in stepped_thetas]
        return np.reshape(rows, (len(theta), len(self.names) + 2))

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """Return each row's log density, with its derivatives in `eta` (as `d_mu`, `d2_mu`) and `theta` (`d_params`).

        `response` comes from `prepare`, and `eta` has shape (rows,). `spread`, of the same shape, is added to log
        sigma. Only the likelihoods with a normal latent variable have a sigma, and the others ignore it.
        """
        offset, slope = self.link(theta)
        logpdf, d_mu, d2_mu, d_natural = self.family.terms(response, offset + slope * eta, *self.natural(theta))
        jacobian = self.jacobian(theta)
        natural_jacobian = jacobian[:, :-2]
        offset_jacobian = jacobian[:, -2:-1]
        slope_jacobian = jacobian[:, -1:]
        d_theta = natural_jacobian @ d_natural + d_mu * (offset_jacobian + slope_jacobian * eta)
        return Derivatives(logpdf, slope * d_mu, slope**2 * d2_mu, d_theta)

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        """Return the distribution of y at the latent means `mu` and the natural `parameters`.

        With a `variance` for each row, the latent mean is normal about `mu`, and is integrated out.
        """
        conditional = self.family(mu, *parameters)
        return conditional if variance is None else LatentMixture(conditional, variance)


def starting_moments(shares: Array, weight: Array) -> tuple[float, float]:
    """Return the weighted mean and standard deviation of shares, kept clear of degenerate values, to start a fit from.

    If no row has any weight, they are 1/2 and 1/4.
    """
    if not weight.any():
        return 0.5, 0.25
    mean = float(np.average(shares, weights=weight))
    sd = float(np.sqrt(np.average((shares - mean) ** 2, weights=weight)))
    return float(np.clip(mean, _START_MARGIN, 1 - _START_MARGIN)), max(sd, _START_MARGIN)
