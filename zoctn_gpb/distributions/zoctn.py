"""The zero-one censored transformed normal (ZOC-TN) distribution of Qiang and Sigrist (arXiv 2606.21515)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit, ndtri

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature, shared_interior
from zoctn_gpb.distributions._compiled import as_vector, expit, fill_weighted_exceedances, fill_zoctn_latent, ndtr
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.likelihood import LOG_SPREAD_BOUNDS, starting_moments
from zoctn_gpb.distributions.spline import MAX_LOG_SLOPE, Spline, basis, warped_response
from zoctn_gpb.distributions.tobit import CensoredNormal, TobitLikelihood, censored_normal_terms

# These are sigma, a and b. In theta, a spline's log slopes come after them.
_N_PARAMETERS = 3
# The (a, b) from which a fit starts: the Tobit shape, a U, a peak and two skews.
_STARTING_SHAPES = ((0.0, 1.0), (0.0, 2.5), (0.0, 0.5), (2.0, 1.2), (-2.0, 1.2))
_WHY_SHAPE_DIVERGES = "without enough zeros and ones the interior's shape is not tied to the latent scale"
# The standard deviation of the Gaussian prior that shrinks each of a spline's log slopes towards 0.
_LOG_SLOPE_PRIOR_SD = 0.15
_ROWS_PER_MEAN_BLOCK = 4096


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
        A monotone spline, which models with ``interior="spline"`` set. Then ``spline(logit(Y)) = a + b logit(Z)``.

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
        """Return the log density and its derivatives. `parameters` is (sigma, a, b).

        In the interior, the density is the normal density of the latent z behind y, times dz / dy. At the boundaries
        it is Tobit's mass, which does not depend on a and b.
        """
        sigma, a, b = parameters
        n_rows = len(response.y)
        z, dz_dx, log_dz_dlogit = np.empty((3, n_rows))
        fill_zoctn_latent(
            as_vector(response.logit, n_rows), as_vector(a, n_rows), as_vector(b, n_rows), z, dz_dx, log_dz_dlogit
        )
        terms = censored_normal_terms(response, z, mu, sigma, n_params=_N_PARAMETERS)
        is_interior = response.is_interior
        terms.logpdf[:] += (log_dz_dlogit + response.log_jacobian) * is_interior
        inverse_b = 1 / b
        d_a = (terms.d_mu * dz_dx + 2 * z - 1) * inverse_b * is_interior
        terms.d_params[1] = d_a
        terms.d_params[2] = (d_a * (response.logit - a) - is_interior) * inverse_b
        return terms

    def terms_at(self, y: Array) -> Derivatives:
        """Return the log density at `y` and its derivatives, after passing y's logit through the spline, if any."""
        response = Response.of(y)
        if self.spline is not None:
            response = warped_response(response, *self.spline(response.logit))
        return self.terms(response, self.mu, self.sigma, self.a, self.b)

    def _logit_from_latent(self, z: Array) -> Array:
        """Return logit(y) for values of the latent variable in [0, 1]. It is infinite at 0 and 1."""
        with np.errstate(divide="ignore"):
            logits = self.a + self.b * np.log(z / (1 - z))
        return logits if self.spline is None else self.spline.inverse(logits)

    def _y_from_latent(self, z: Array) -> Array:
        return expit(self._logit_from_latent(z))

    def _latent_at_logit(self, logits: Array) -> Array:
        """Return the latent value behind ``y = expit(logits)``."""
        if self.spline is not None:
            logits = self.spline(logits)[0]
        return expit((logits - self.a) / self.b)

    def cdf_at_logit(self, logits: Array) -> Array:
        """Return the CDF at ``y = expit(logits)``, which is the normal CDF of the latent value behind y."""
        return ndtr((self._latent_at_logit(logits) - self.mu) / self.sigma)

    def mean(self) -> Array:
        """Return E[Y] for each row.

        A spline makes the general quadrature slow. The rows of a fitted model share their interior, and so can use the
        rule of `shared_interior`, unless they are very sharp.
        """
        if self.spline is None or not self.mu.size or np.ptp(self.a) or np.ptp(self.b):
            return super().mean()
        first_row = self.flattened(0.0)[0][:1]
        nodes, weights = shared_interior.gauss_rule(
            first_row._latent_at_logit,  # noqa: SLF001
            first_row._logit_from_latent,  # noqa: SLF001
            self.spline.knots,
        )

        def mean_of_block(block: "ZOCTN", _: Array) -> Array:
            means = np.empty(len(block))
            mu, sigma = (as_vector(values, len(block)) for values in (block.mu, block.sigma))
            fill_weighted_exceedances(mu, sigma, nodes, weights, means)
            is_sharp = sigma < shared_interior.MIN_SIGMA
            if is_sharp.any():
                means[is_sharp] = quadrature.mean(block[is_sharp])
            return np.minimum(means, 1.0)

        return self._by_block(mean_of_block, block_size=_ROWS_PER_MEAN_BLOCK)

    def interior_cdf(self, y: Array) -> Array:
        return self.cdf_at_logit(logit(y))

    def breakpoints(self) -> Array:
        """Return the logits at which quadrature cuts its panels: quantiles of the interior, and any spline's knots."""
        latent_quantiles = np.clip(self.mu + self.sigma * ndtri(self._breakpoint_probabilities()), 0, 1)
        logits = self._logit_from_latent(latent_quantiles)
        return logits if self.spline is None else self.spline.append_knots(logits)


class ZOCTNLikelihood(TobitLikelihood):
    """The ZOC-TN likelihood, whose theta is (log sigma, a, log b)."""

    family = ZOCTN
    title = "ZOC-TN"
    bounds: tuple[tuple[float, float], ...] = (LOG_SPREAD_BOUNDS, (-30.0, 30.0), (np.log(0.02), np.log(30.0)))
    diverged: ClassVar = {**TobitLikelihood.diverged, 1: _WHY_SHAPE_DIVERGES, 2: _WHY_SHAPE_DIVERGES}

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return np.exp(theta[0]), theta[1], np.exp(theta[2])

    def weakly_identified(self, y: Array) -> tuple[int, ...]:
        """Return the positions of a and log b in theta if y has too few zeros, ones or interior values, or else none.

        It takes both boundaries to fix the unit of the latent scale, and an interior to have a shape.
        """
        n_zeros = np.sum(y == 0)
        n_ones = np.sum(y == 1)
        n_interior = len(y) - n_zeros - n_ones
        return (1, 2) if min(n_zeros, n_ones, n_interior) < regimes.MIN_ROWS_TO_IDENTIFY_SHAPE else ()

    def starts(self, y: Array, weight: Array) -> list[tuple[float, Array]]:
        """Return a start for each of several interior shapes, since there can be more than one stationary point.

        The intercept and sigma are the moments of the latent values that the shape implies. Log slopes start at 0.
        """
        log_slopes = np.zeros(len(self.bounds) - _N_PARAMETERS)
        starts = []
        for a, b in _STARTING_SHAPES:
            latent = expit((logit(y) - a) / b)
            mean, sd = starting_moments(latent, weight)
            starts.append((mean, np.r_[np.log(sd), a, np.log(b), log_slopes]))
        return starts

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """Return each row's log density and its derivatives in `eta` and in (log sigma, a, log b)."""
        terms = super().terms(response, eta, theta, spread)
        terms.d_params[2] *= np.exp(theta[2])  # The chain rule, from b to log b.
        return terms


@dataclass(frozen=True)
class _SplineResponse(Response):
    """A response with the spline's basis at its logits.

    `value_basis` and `slope_basis` have shape (knots, rows). The slopes at the knots times these are the spline's
    value and slope in each row.
    """

    value_basis: Array
    slope_basis: Array


class SplineLikelihood(ZOCTNLikelihood):
    """The ZOC-TN likelihood with a monotone spline in its interior.

    Its theta is (log sigma, a, log b), followed by the spline's log slope at each of the `knots`, which are logits of
    y. A prior shrinks the log slopes towards 0, where the spline is the identity.
    """

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        log_slope_bounds = [(-MAX_LOG_SLOPE, MAX_LOG_SLOPE)] * len(knots)
        self.bounds = (*ZOCTNLikelihood.bounds, *log_slope_bounds)

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, *(f"spline_{k + 1}" for k in range(len(self.knots))))

    @property
    def plain(self) -> ZOCTNLikelihood:
        return ZOCTNLikelihood()

    @property
    def ridge(self) -> Array:
        return np.r_[np.zeros(_N_PARAMETERS), np.full(len(self.knots), _LOG_SLOPE_PRIOR_SD**-2)]

    def natural(self, theta: Array) -> tuple[Any, ...]:
        return (*super().natural(theta), *theta[_N_PARAMETERS:])

    def prepare(self, y: Array) -> Response:
        """Return the response together with the spline's basis, which does not depend on theta."""
        response = Response.of(y)
        value_basis, slope_basis = basis(self.knots, response.logit)
        return _SplineResponse(**vars(response), value_basis=value_basis, slope_basis=slope_basis)

    def terms(self, response: Response, eta: Array, theta: Array, spread: Array | None = None) -> Derivatives:
        """Return ZOC-TN's terms for the spline of y's logit, with the derivatives in the log slopes appended.

        A knot's slope acts through the Jacobian and through the spline's value. Raising that value is the same as
        lowering a, so the derivative in a serves for it.
        """
        assert isinstance(response, _SplineResponse)
        knot_slopes = np.exp(theta[_N_PARAMETERS:])
        row_slopes = knot_slopes @ response.slope_basis
        row_values = knot_slopes @ response.value_basis
        terms = super().terms(warped_response(response, row_values, row_slopes), eta, theta, spread)
        inverse_slopes = 1 / row_slopes
        inverse_slopes[response.zeros] = 0  # A boundary's mass has no Jacobian.
        inverse_slopes[response.ones] = 0
        d_params = np.empty((len(theta), len(eta)))
        d_params[:_N_PARAMETERS] = terms.d_params
        d_a = d_params[1]
        for k, knot_slope in enumerate(knot_slopes):
            d_slope = response.slope_basis[k] * inverse_slopes - response.value_basis[k] * d_a
            d_params[_N_PARAMETERS + k] = knot_slope * d_slope
        return terms._replace(d_params=d_params)

    def distribution(self, mu: Array, parameters: list[Any], variance: Array | None = None) -> Distribution:
        """Return the ZOC-TN distribution with its spline. `parameters` is sigma, a, b and then the log slopes."""
        distribution = super().distribution(mu, parameters[:_N_PARAMETERS], variance)
        assert isinstance(distribution, ZOCTN)
        distribution.spline = Spline(self.knots, np.array(parameters[_N_PARAMETERS:]))
        return distribution
