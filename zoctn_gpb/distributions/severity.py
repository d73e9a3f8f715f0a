"""The last stage of a hurdle: a share strictly between 0 and 1 that is normal after a monotone spline of its logit."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import logit, ndtri

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.distributions._compiled import expit, ndtr
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS
from zoctn_gpb.distributions.spline import Spline, basis, spaced_knots, warped_response
from zoctn_gpb.distributions.tobit import TobitLikelihood, censored_normal_terms, widened_sigma

# The probabilities of the quantiles that are the candidates for the spline's knots.
_KNOT_PROBABILITIES = (0.005, 0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.74, 0.84, 0.92, 0.97, 0.995)
# These two keep a heap of tied values from becoming a spike in the density.
_MIN_KNOT_GAP = 0.25
_LOG_SLOPE_BOUNDS = (-4.0, 2.0)
# The prior's standard deviation for the change in the log slope from one knot to the next.
_ROUGHNESS_SD = 0.4
# The spline is fitted to evenly spaced order statistics, no more than this many.
_MAX_SPLINE_ROWS = 20_000
_NO_ROWS = np.empty(0, int)


def _normal_scale_response(y: Array, spline: Spline) -> Response:
    """Return a response whose `logit` is ``spline(logit(y))``, and in which no row counts as censored."""
    response = Response.of(y)
    warped = warped_response(response, *spline(response.logit))
    return replace(warped, zeros=_NO_ROWS, ones=_NO_ROWS)


class Severity(Distribution):
    """A share with no mass at 0 or 1, for which ``spline(logit(Y))`` is normal with mean `mu` and spread `sigma`."""

    parameter_names = ("sigma",)
    positive = ("sigma",)
    sigma: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, spline: Spline) -> None:
        super().__init__(mu, sigma)
        self.spline = spline

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log density and its derivatives. `response` must come from `_normal_scale_response`."""
        terms = censored_normal_terms(response, response.logit, mu, sigma=parameters[0], n_params=1)
        terms.logpdf[:] += response.log_jacobian
        return terms

    def terms_at(self, y: Array) -> Derivatives:
        return self.terms(_normal_scale_response(y, self.spline), self.mu, self.sigma)

    def prob_zero(self) -> Array:
        return np.zeros(self.shape)

    def prob_one(self) -> Array:
        return np.zeros(self.shape)

    def cdf_at_logit(self, logits: Array) -> Array:
        return ndtr((self.spline(logits)[0] - self.mu) / self.sigma)

    def interior_cdf(self, y: Array) -> Array:
        return self.cdf_at_logit(logit(y))

    def _logit_quantile(self, q: Array) -> Array:
        """Return the quantiles of logit(Y) at the probabilities `q`."""
        return self.spline.inverse(self.mu + self.sigma * ndtri(q))

    def quantile_at(self, q: Array) -> Array:
        return expit(self._logit_quantile(q))

    def breakpoints(self) -> Array:
        """Return the logits at which quadrature cuts its panels: each row's quantiles, and the spline's knots."""
        return self.spline.append_knots(self._logit_quantile(quadrature.PANEL_PROBABILITIES))

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        return self.at_scores(mu, rng.standard_normal(mu.shape))

    def at_scores(self, mu: Array, scores: Array) -> Array:
        return expit(self.spline.inverse(mu + self.sigma * scores))


class SeverityLikelihood(TobitLikelihood):
    """The likelihood of a `Severity`. Its `spline` is fitted beforehand and held fixed, so theta is (log sigma,)."""

    family = Severity
    title = "transformed normal"
    bounds: tuple[tuple[float, float], ...] = ((np.log(0.01), LOG_SPREAD_BOUNDS[1]),)
    diverged: ClassVar = {}

    def __init__(self, spline: Spline) -> None:
        self.spline = spline

    @property
    def knots(self) -> Array:
        """The spline as a model stores it: the knots above their log slopes, in an array of shape (2, knots)."""
        return np.array([self.spline.knots, self.spline.log_slopes])

    def prepare(self, y: Array) -> Response:
        return _normal_scale_response(y, self.spline)

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return one start: the mean of the transformed y, and a sigma of 1."""
        intercept = float(np.average(self.prepare(y).logit, weights=weight))
        return [(intercept, np.zeros(1))]

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        return Severity(mu, widened_sigma(parameters[0], variance), self.spline)


def fit_normalising_spline(y: Array) -> Spline:
    """Fit the spline under which the logits of `y` are most like a normal sample with a standard deviation of 1.

    `y` has shape (rows,), and lies strictly between 0 and 1. The fit is by maximum likelihood, with a penalty on the
    changes in the log slope. With fewer than two distinct values, the spline is the identity.
    """
    logits = np.sort(logit(y))[thinning(len(y), _MAX_SPLINE_ROWS)]
    if len(np.unique(logits)) < 2:
        return Spline(np.array([-1.0, 1.0]), np.zeros(2))
    knots = spaced_knots(np.quantile(logits, _KNOT_PROBABILITIES), _MIN_KNOT_GAP)
    value_basis, slope_basis = basis(knots, logits)
    value_basis -= value_basis.mean(axis=1, keepdims=True)  # Centring profiles out the normal's mean.
    gram = value_basis @ value_basis.T
    differences = np.diff(np.eye(len(knots)), axis=0) / _ROUGHNESS_SD

    def loss_and_gradient(log_slopes: Array) -> tuple[float, Array]:
        """Return the penalised negative log likelihood per row, and its gradient."""
        knot_slopes = np.exp(log_slopes)
        row_slopes = knot_slopes @ slope_basis
        penalty_gradient = differences.T @ differences @ log_slopes
        half_sum_of_squares = knot_slopes @ gram @ knot_slopes / 2
        loss = half_sum_of_squares - np.log(row_slopes).sum() + log_slopes @ penalty_gradient / 2
        gradient = knot_slopes * (gram @ knot_slopes - slope_basis @ (1 / row_slopes)) + penalty_gradient
        return loss / len(logits), gradient / len(logits)

    # Start from the straight line that gives the logits a standard deviation of 1.
    start = np.full(len(knots), np.clip(-np.log(logits.std()), *_LOG_SLOPE_BOUNDS))
    optimum = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=[_LOG_SLOPE_BOUNDS] * len(knots))
    return Spline(knots, optimum.x)
