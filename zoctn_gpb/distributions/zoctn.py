"""The zero-one censored transformed normal distribution of Qiang and Sigrist (arXiv 2606.21515)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import _compiled, quadrature, spline
from zoctn_gpb.distributions._compiled import expit, flat, ndtr
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS, moments
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.distributions.tobit import CensoredNormal, TobitLikelihood, censored_normal


class ZOCTN(CensoredNormal):
    """A normal variable, censored at 0 and 1, whose interior is reshaped on the logit scale.

    With ``Z ~ N(mu, sigma^2)``, Y is 0 where ``Z <= 0``, 1 where ``Z >= 1``, and
    ``expit(a + b logit(Z))`` between.

    Parameters
    ----------
    mu, sigma : array_like
        Mean and standard deviation of the latent variable. They alone set the masses at 0 and 1.
    a, b : array_like
        Shift and positive stretch of the interior. ``a=0, b=1`` is the two-limit Tobit model.
    spline : optional
        Set by models with ``interior="spline"``; then ``spline(logit(Y)) = a + b logit(Z)``.

    Examples
    --------
    >>> dist = ZOCTN([0.2, 0.5], sigma=0.25, a=0.0, b=1.5)
    >>> dist.prob_zero().round(3)
    array([0.212, 0.023])
    >>> dist[1].mean().round(6)
    array([0.5])
    """

    parameter_names = ("sigma", "a", "b")
    positive = ("sigma", "b")
    a: Array
    b: Array

    def __init__(
        self, mu: ArrayLike, sigma: ArrayLike, a: ArrayLike, b: ArrayLike, *, spline: Spline | None = None
    ) -> None:
        super().__init__(mu, sigma, a, b)
        self.spline = spline

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        sigma, a, b = parameters
        n = len(response.y)
        z, z_slope, log_jacobian = np.empty((3, n))
        _compiled.unbend(flat(response.logit, n), flat(a, n), flat(b, n), z, z_slope, log_jacobian)
        terms = censored_normal(response, z, mu, sigma, 3)
        inverse, inside = 1 / b, response.inside
        terms.logpdf[:] += (log_jacobian + response.log_jacobian) * inside
        terms.d_params[1] = d_a = (terms.d_mu * z_slope + 2 * z - 1) * inverse * inside
        terms.d_params[2] = (d_a * (response.logit - a) - inside) * inverse
        return terms

    def terms_at(self, y: Array) -> Derivatives:
        response = Response.of(y)
        if self.spline is not None:
            response = _warped(response, *self.spline(response.logit))
        return self.terms(response, self.mu, self.sigma, self.a, self.b)

    def _logit_response(self, z: Array) -> Array:
        with np.errstate(divide="ignore"):
            s = self.a + self.b * np.log(z / (1 - z))
        return s if self.spline is None else self.spline.inverse(s)

    def _response(self, z: Array) -> Array:
        return expit(self._logit_response(z))

    def cdf_at_logit(self, s: Array) -> Array:
        if self.spline is not None:
            s = self.spline(s)[0]
        return ndtr((expit((s - self.a) / self.b) - self.mu) / self.sigma)

    def interior_cdf(self, y: Array) -> Array:
        return self.cdf_at_logit(logit(y))

    def breakpoints(self) -> Array:
        zero = self.prob_zero()
        levels = np.minimum(zero + np.maximum(1 - zero - self.prob_one(), 0) * quadrature.LEVELS, 1)
        points = self._logit_response(np.clip(self.mu + self.sigma * ndtri(levels), 0, 1))
        if self.spline is None:
            return points
        return np.hstack([points, np.broadcast_to(self.spline.knots, (len(points), len(self.spline.knots)))])


def _warped(response: Response, value: Array, slope: Array) -> Response:
    return replace(response, logit=value, log_jacobian=response.log_jacobian + np.log(slope))


_FEW = 5  # rows
_WEAK = "without enough zeros and ones the interior's shape is not tied to the latent scale"


class ZOCTNLikelihood(TobitLikelihood):
    """theta is (log sigma, a, log b)."""

    family = ZOCTN
    title = "ZOC-TN"
    bounds: tuple[tuple[float, float], ...] = (LOG_SPREAD_BOUNDS, (-30.0, 30.0), (np.log(0.02), np.log(30.0)))
    diverged: ClassVar = {**TobitLikelihood.diverged, 1: _WEAK, 2: _WEAK}

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return np.exp(theta[0]), theta[1], np.exp(theta[2])

    def weakly_identified(self, y: Array) -> tuple[int, ...]:
        """It takes both boundaries to say how long the latent unit is, and an interior to have a shape."""
        zeros, ones = np.sum(y == 0), np.sum(y == 1)
        return (1, 2) if min(zeros, ones, len(y) - zeros - ones) < _FEW else ()

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """The Tobit shape, a U, a peak and two skews: the likelihood can have more than one stationary point."""
        found = []
        for a, b in ((0.0, 1.0), (0.0, 2.5), (0.0, 0.5), (2.0, 1.2), (-2.0, 1.2)):
            mean, sd = moments(expit((logit(y) - a) / b), weight)
            found.append((mean, np.r_[np.log(sd), a, np.log(b), np.zeros(len(self.bounds) - 3)]))
        return found

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        terms = super().terms(response, eta, theta, spread)
        terms.d_params[2] *= np.exp(theta[2])
        return terms


@dataclass(frozen=True)
class _SplineResponse(Response):
    value_basis: Array
    slope_basis: Array


class SplineLikelihood(ZOCTNLikelihood):
    """ZOC-TN with a spline interior. theta goes on with the log slopes, which are penalised towards zero."""

    PRIOR_SD = 0.15

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        self.bounds = (*ZOCTNLikelihood.bounds, *[(-spline.MAX_LOG_SLOPE, spline.MAX_LOG_SLOPE)] * len(knots))

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, *(f"spline_{k + 1}" for k in range(len(self.knots))))

    @property
    def plain(self) -> ZOCTNLikelihood:
        return ZOCTNLikelihood()

    @property
    def ridge(self) -> Array:
        return np.r_[np.zeros(3), np.full(len(self.knots), self.PRIOR_SD**-2)]

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return (*super().natural(theta), *theta[3:])

    def prepare(self, y: Array) -> Response:
        response = Response.of(y)
        values, slopes = spline.basis(self.knots, response.logit)
        return _SplineResponse(**vars(response), value_basis=values, slope_basis=slopes)

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        assert isinstance(response, _SplineResponse)
        slopes = np.exp(theta[3:])
        slope = slopes @ response.slope_basis
        terms = super().terms(_warped(response, slopes @ response.value_basis, slope), eta, theta, spread)
        inverse = 1 / slope
        inverse[response.zeros] = inverse[response.ones] = 0
        d_params = np.empty((len(theta), len(eta)))
        d_params[:3] = terms.d_params
        for k, value in enumerate(slopes):
            d_params[3 + k] = value * (response.slope_basis[k] * inverse - response.value_basis[k] * d_params[1])
        return terms._replace(d_params=d_params)

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        plain = super().distribution(mu, parameters[:3], variance)
        assert isinstance(plain, ZOCTN)
        plain.spline = Spline(self.knots, np.array(parameters[3:]))
        return plain
