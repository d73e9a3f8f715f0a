"""A share strictly between 0 and 1, which is normal after a monotone spline of its logit. It is a hurdle's interior."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import logit, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature, spline
from zoctn_gpb.distributions._compiled import expit, ndtr
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.distributions.tobit import TobitLikelihood, censored_normal

_KNOT_LEVELS = (0.005, 0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.74, 0.84, 0.92, 0.97, 0.995)
_KNOT_GAP, _LOG_SLOPES = 0.25, (-4.0, 2.0)  # which keep a heap of tied values from becoming a spike
_ROUGHNESS_SD = 0.4  # of the change in the log slope from knot to knot
_ENOUGH_ROWS = 20_000
_NO_ROWS = np.empty(0, int)


class Severity(Distribution):
    """``shape(logit(Y))`` is normal."""

    parameter_names = ("sigma",)
    positive = ("sigma",)
    sigma: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, shape: Spline) -> None:
        super().__init__(mu, sigma)
        self.spline = shape

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """`response` has been through `_scored`."""
        terms = censored_normal(response, response.logit, mu, parameters[0], 1)
        terms.logpdf[:] += response.log_jacobian
        return terms

    def terms_at(self, y: Array) -> Derivatives:
        return self.terms(_scored(y, self.spline), self.mu, self.sigma)

    def prob_zero(self) -> Array:
        return np.zeros(self.shape)

    prob_one = prob_zero

    def cdf_at_logit(self, s: Array) -> Array:
        return ndtr((self.spline(s)[0] - self.mu) / self.sigma)

    def interior_cdf(self, y: Array) -> Array:
        return self.cdf_at_logit(logit(y))

    def quantile_at(self, q: Array) -> Array:
        return expit(self.spline.inverse(self.mu + self.sigma * ndtri(q)))

    def breakpoints(self) -> Array:
        points = self.spline.inverse(self.mu + self.sigma * ndtri(quadrature.LEVELS))
        return np.hstack([points, np.broadcast_to(self.spline.knots, (len(points), len(self.spline.knots)))])

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return expit(self.spline.inverse(mu + self.sigma * rng.standard_normal(mu.shape)))


def _scored(y: Array, shape: Spline) -> Response:
    response = Response.of(y)
    value, slope = shape(response.logit)
    jacobian = response.log_jacobian + np.log(slope)
    return replace(response, logit=value, log_jacobian=jacobian, zeros=_NO_ROWS, ones=_NO_ROWS)


class SeverityLikelihood(TobitLikelihood):
    """The spline is fixed beforehand, so theta is log sigma alone."""

    family = Severity
    title = "transformed normal"
    bounds: tuple[tuple[float, float], ...] = ((np.log(0.01), LOG_SPREAD_BOUNDS[1]),)
    diverged: ClassVar = {}

    def __init__(self, shape: Spline) -> None:
        self.shape = shape

    @property
    def knots(self) -> Array:
        """As a model stores the spline."""
        return np.array([self.shape.knots, self.shape.log_slopes])

    def prepare(self, y: Array) -> Response:
        return _scored(y, self.shape)

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        return [(float(np.average(self.prepare(y).logit, weights=weight)), np.zeros(1))]

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        return Severity(mu, parameters[0] if variance is None else np.sqrt(parameters[0] ** 2 + variance), self.shape)


def normalising(y: Array) -> Spline:
    """The spline under which these interior values are most like a normal sample with a standard deviation of 1."""
    logits = np.sort(logit(y))[:: 1 + len(y) // _ENOUGH_ROWS]
    if len(np.unique(logits)) < 2:
        return Spline(np.array([-1.0, 1.0]), np.zeros(2))
    knots = spline.spaced(np.quantile(logits, _KNOT_LEVELS), _KNOT_GAP)
    values, slopes = spline.basis(knots, logits)
    values -= values.mean(axis=1, keepdims=True)
    squares, change = values @ values.T, np.diff(np.eye(len(knots)), axis=0) / _ROUGHNESS_SD

    def loss(logs: Array) -> tuple[float, Array]:
        own, rough = np.exp(logs), change.T @ change @ logs
        slope = own @ slopes
        value = own @ squares @ own / 2 - np.log(slope).sum() + logs @ rough / 2
        return value / len(logits), (own * (squares @ own - slopes @ (1 / slope)) + rough) / len(logits)

    start = np.full(len(knots), np.clip(-np.log(logits.std()), *_LOG_SLOPES))
    return Spline(knots, minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[_LOG_SLOPES] * len(knots)).x)
