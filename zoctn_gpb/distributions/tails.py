"""The logs of the regularised incomplete gamma and beta functions, with their derivatives in the shapes.

SciPy has neither: its tails underflow to zero, and it does not differentiate in the shape. Here the series and
continued fractions (DLMF 8.7.1, 8.9.2 and 8.17.22) are summed for a shape with a tiny imaginary part, which carries
the exact derivative along. That is the complex step of Squire and Trapp (1998).

Each tail is a *prefactor*, known in closed form, times such a sum. Continued fractions are evaluated by the method of
Lentz (1976), whose two running ratios are called `c` and `d`.
"""

import numpy as np
from scipy.special import betaln, digamma, gammaln

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

# The imaginary part that is added to a shape. A result's imaginary part over this is its derivative in that shape.
_COMPLEX_STEP = 1e-30
# A sum ends when its relative change is below this, which is a few roundings.
_TOLERANCE = 1e-15
_MAX_TERMS = 100_000
# About log(1/2). Below it log1p gives log(1 - P) more exactly, and above it expm1 does.
_LOG_HALF = -0.7
# A log probability is kept below 0, so that the log of its complement is finite.
_MAX_LOG_PROBABILITY = -1e-300

_compiled = compiler(nogil=True, error_model="numpy")


@_compiled
def _has_converged(change: complex) -> bool:
    """Return whether a continued fraction's relative change is negligible, in its value and in its derivative."""
    return abs(change.real) < _TOLERANCE and abs(change.imag) < 100 * _TOLERANCE * _COMPLEX_STEP


@_compiled
def _log_gamma_sums(shapes: Array, points: Array) -> Array:
    """Return the log of a gamma's tail over the prefactor ``x^k exp(-x) / Gamma(k)``, for each shape k and point x.

    It is the lower tail, by a series, where x < k + 1, and otherwise the upper tail, by a continued fraction. All
    arrays have shape (rows,). The result is complex: its imaginary part carries the derivative in k.
    """
    out = np.empty(len(points), np.complex128)
    for i in range(len(points)):
        k = shapes[i] + 1j * _COMPLEX_STEP
        x = points[i]
        if x < k.real + 1:
            total = term = 1 / k
            for n in range(1, _MAX_TERMS):
                term *= x / (k + n)
                total += term
                if term.real < _TOLERANCE * total.real:
                    break
        else:
            total = d = 1 / (x + 1 - k)
            c = 1e150 + 0j  # This stands in for infinity.
            for n in range(1, _MAX_TERMS):
                numerator = n * (k - n)
                denominator = x + 2 * n + 1 - k
                d = 1 / (denominator + numerator * d)
                c = denominator + numerator / c
                total *= c * d
                if _has_converged(c * d - 1):
                    break
        out[i] = np.log(total.real) + 1j * total.imag / total.real
    return out


@_compiled
def _log_beta_fractions(first_shapes: Array, second_shapes: Array, points: Array) -> Array:
    """Return the log of a beta's lower tail over the prefactor ``x^p (1 - x)^q / B(p, q)``, by a continued fraction.

    Each x should lie below about the mean. All arrays have shape (rows,). The shapes p and q are complex, and the
    result's imaginary part carries the derivative along the step that the caller has put in them.
    """
    out = np.empty(len(points), np.complex128)
    for i in range(len(points)):
        p, q, x = first_shapes[i], second_shapes[i], points[i]
        d = 1 / (1 - (p + q) * x / (p + 1))
        c = 1 + 0j
        total = d / p
        for m in range(1, _MAX_TERMS):
            even_numerator = m * (q - m) * x / ((p + 2 * m - 1) * (p + 2 * m))
            d = 1 / (1 + even_numerator * d)
            c = 1 + even_numerator / c
            total *= c * d
            odd_numerator = -(p + m) * (p + q + m) * x / ((p + 2 * m) * (p + 2 * m + 1))
            d = 1 / (1 + odd_numerator * d)
            c = 1 + odd_numerator / c
            total *= c * d
            if _has_converged(c * d - 1):
                break
        out[i] = np.log(total.real) + 1j * total.imag / total.real
    return out


def _complement_where(log_probability: Array, is_flipped: Array) -> tuple[Array, Array]:
    """Turn log P into log(1 - P) in the rows where `is_flipped` holds, and leave it in the others.

    Also return the result's derivative in log P, by which any derivative of log P must be multiplied.
    """
    log_probability = np.minimum(log_probability, _MAX_LOG_PROBABILITY)
    log_complement = np.where(
        log_probability < _LOG_HALF,
        np.log1p(-np.exp(np.minimum(log_probability, _LOG_HALF))),
        np.log(-np.expm1(log_probability)),
    )
    chain_factor = np.where(is_flipped, -np.exp(log_probability - log_complement), 1.0)
    return np.where(is_flipped, log_complement, log_probability), chain_factor


def log_gamma_tail(k: Array, x: Array, *, upper: bool) -> tuple[Array, Array, Array]:
    """Return log P(G > x) if `upper`, or else log P(G <= x), with its derivatives in `k` and in log x.

    G is gamma with shape `k` and a scale of 1. The arguments broadcast to shape (rows,).
    """
    k, x = (np.array(argument, dtype=float) for argument in np.broadcast_arrays(k, x))
    log_prefactor = k * np.log(x) - x - gammaln(k)
    log_sums = _log_gamma_sums(k, x)
    is_flipped = (x < k + 1) == upper  # In these rows, the tail that was summed is not the one that is wanted.
    log_tail, chain_factor = _complement_where(log_prefactor + log_sums.real, is_flipped)
    d_k = chain_factor * (np.log(x) - digamma(k) + log_sums.imag / _COMPLEX_STEP)
    prefactor_over_tail = np.exp(np.where(is_flipped, log_prefactor - log_tail, -log_sums.real))
    d_log_x = -prefactor_over_tail if upper else prefactor_over_tail
    return log_tail, d_k, d_log_x


def log_beta_cdf(p: Array, q: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """Return log P(Beta(p, q) <= x), and its derivatives in `p`, `q` and `x`. The arguments broadcast to (rows,)."""
    p, q, x = (np.array(argument, dtype=float) for argument in np.broadcast_arrays(p, q, x))
    log_prefactor = p * np.log(x) + q * np.log1p(-x) - betaln(p, q)
    # Above about the mean, the upper tail is summed, as the lower tail of the mirrored beta.
    is_flipped = x > (p + 1) / (p + q + 2)

    def log_fractions(first_shapes: Array, second_shapes: Array) -> Array:
        return _log_beta_fractions(
            np.where(is_flipped, second_shapes, first_shapes),
            np.where(is_flipped, first_shapes, second_shapes),
            np.where(is_flipped, 1 - x, x),
        )

    stepped_in_p = log_fractions(p + 1j * _COMPLEX_STEP, q)
    stepped_in_q = log_fractions(p, q + 1j * _COMPLEX_STEP)
    log_cdf, chain_factor = _complement_where(log_prefactor + stepped_in_p.real, is_flipped)
    digamma_of_sum = digamma(p + q)
    d_p = chain_factor * (np.log(x) - digamma(p) + digamma_of_sum + stepped_in_p.imag / _COMPLEX_STEP)
    d_q = chain_factor * (np.log1p(-x) - digamma(q) + digamma_of_sum + stepped_in_q.imag / _COMPLEX_STEP)
    d_x = np.exp(log_prefactor - log_cdf) / (x * (1 - x))
    return log_cdf, d_p, d_q, d_x
