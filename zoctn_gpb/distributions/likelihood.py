"""The contract between a distribution and the engines that fit it.

Engines see a predictor `eta` for each row and one unconstrained vector `theta`. `theta[0]` is always
the log of the spread, so an engine can widen any likelihood without knowing which it has.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.mixture import LatentMixture

LOG_SPREAD_BOUNDS = (np.log(1e-4), np.log(100.0))


class Likelihood(ABC):
    """A distribution in the form that fitting needs."""

    family: ClassVar[type[Distribution]]
    title: ClassVar[str]
    why_no_gp: ClassVar[str] = ""  # empty where the Laplace approximation is sound
    is_density: ClassVar[bool] = True
    bounds: tuple[tuple[float, float], ...]  # a parameter that ends at its bound has run off
    diverged: ClassVar[dict[int, str]] = {}  # by position in theta: what it means when it does

    @abstractmethod
    def natural(self, theta: Array) -> tuple[Any, ...]:
        """The family's parameters. Must accept complex `theta`: it is differentiated by a complex step."""

    @abstractmethod
    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Starting values (a constant eta, theta), the most plausible first."""

    def link(self, theta: Array) -> tuple[Any, Any]:
        """(offset, slope) in ``mu = offset + slope * eta``.

        As the censored beta and gamma approach the Tobit model, their `mu` shrinks to a point, and
        the optimum lies along a curved ridge. They keep `eta` on the scale of y, which straightens it.
        """
        return 0.0, 1.0

    @property
    def plain(self) -> "Likelihood":
        """Itself; or a cheaper one to start from, which it equals where its further entries of theta are 0."""
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return self.family.parameter_names

    @property
    def ridge(self) -> Array:
        """The precision of a zero-mean Gaussian penalty on each entry of theta."""
        return np.zeros(len(self.bounds))

    def weakly_identified(self, y: Array) -> tuple[int, ...]:
        """The entries of theta that can trade off against the latent scale, because this y does not pin that down."""
        return ()

    def prepare(self, y: Array) -> Response:
        return Response.of(y)

    def jacobian(self, theta: Array) -> Array:
        """Derivatives of (natural parameters, offset, slope), one row for each entry of theta."""
        steps = theta + 1e-30j * np.eye(len(theta))
        rows = [np.imag([*self.natural(step), *self.link(step)]) / 1e-30 for step in steps]
        return np.reshape(rows, (len(theta), len(self.names) + 2))

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """The log density and its derivatives in `eta` and `theta`. `spread` adds to log sigma, row by row."""
        offset, slope = self.link(theta)
        logpdf, d_mu, d2_mu, d_params = self.family.terms(response, offset + slope * eta, *self.natural(theta))
        jacobian = self.jacobian(theta)
        d_theta = jacobian[:, :-2] @ d_params + d_mu * (jacobian[:, -2:-1] + jacobian[:, -1:] * eta)
        return Derivatives(logpdf, slope * d_mu, slope**2 * d2_mu, d_theta)

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        """The distribution of y where the latent mean is normal, with mean `mu` and this variance."""
        given_mu = self.family(mu, *parameters)
        return given_mu if variance is None else LatentMixture(given_mu, variance)


def moments(values: Array, weight: Array) -> tuple[float, float]:
    """The weighted mean and standard deviation, kept clear of the degenerate, for starting values."""
    if not weight.any():
        return 0.5, 0.25
    mean = float(np.average(values, weights=weight))
    return float(np.clip(mean, 0.01, 0.99)), max(float(np.sqrt(np.average((values - mean) ** 2, weights=weight))), 0.01)
