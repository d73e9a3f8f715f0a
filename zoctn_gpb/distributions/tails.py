"""Logs of the incomplete gamma and beta functions, with their derivatives in the shapes.

SciPy has neither: its tails underflow to zero, and it does not differentiate in the shape. Here the
series and continued fractions (DLMF 8.7.1, 8.9.2 and 8.17.22) are summed for a shape with a tiny
imaginary part, which carries the exact derivative along.
"""

import numpy as np
from scipy.special import betaln, digamma, gammaln

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_STEP = 1e-30
_TOLERANCE = 1e-15
_MOST_TERMS = 100_000
_compiled = compiler(nogil=True, error_model="numpy")


@_compiled
def _settled(change: complex) -> bool:
    return abs(change.real) < _TOLERANCE and abs(change.imag) < 100 * _TOLERANCE * _STEP


@_compiled
def _gamma_sums(shapes: Array, points: Array) -> Array:
    """The log of the smaller tail over ``x^k exp(-x) / Gamma(k)``."""
    out = np.empty(len(points), np.complex128)
    for i in range(len(points)):
        k, x = shapes[i] + 1j * _STEP, points[i]
        if x < k.real + 1:
            total = term = 1 / k
            for n in range(1, _MOST_TERMS):
                term *= x / (k + n)
                total += term
                if term.real < _TOLERANCE * total.real:
                    break
        else:
            total = d = 1 / (x + 1 - k)
            c = 1e150 + 0j
            for n in range(1, _MOST_TERMS):
                top, bottom = n * (k - n), x + 2 * n + 1 - k
                d, c = 1 / (bottom + top * d), bottom + top / c
                total *= c * d
                if _settled(c * d - 1):
                    break
        out[i] = np.log(total.real) + 1j * total.imag / total.real
    return out


@_compiled
def _beta_fractions(first: Array, second: Array, points: Array) -> Array:
    """The log of the lower tail over ``x^p (1 - x)^q / B(p, q)``, for x below about the mean."""
    out = np.empty(len(points), np.complex128)
    for i in range(len(points)):
        p, q, x = first[i], second[i], points[i]
        d = 1 / (1 - (p + q) * x / (p + 1))
        c, total = 1 + 0j, d / p
        for m in range(1, _MOST_TERMS):
            top = m * (q - m) * x / ((p + 2 * m - 1) * (p + 2 * m))
            d, c = 1 / (1 + top * d), 1 + top / c
            total *= c * d
            top = -(p + m) * (p + q + m) * x / ((p + 2 * m) * (p + 2 * m + 1))
            d, c = 1 / (1 + top * d), 1 + top / c
            total *= c * d
            if _settled(c * d - 1):
                break
        out[i] = np.log(total.real) + 1j * total.imag / total.real
    return out


def _complement(log_tail: Array, where: Array) -> tuple[Array, Array]:
    """log(1 - P) from log P in some rows, and the factor that converts derivatives."""
    log_tail = np.minimum(log_tail, -1e-300)
    rest = np.where(log_tail < -0.7, np.log1p(-np.exp(np.minimum(log_tail, -0.7))), np.log(-np.expm1(log_tail)))
    return np.where(where, rest, log_tail), np.where(where, -np.exp(log_tail - rest), 1.0)


def log_gamma_tail(k: Array, x: Array, *, upper: bool) -> tuple[Array, Array, Array]:
    """log P of a standard gamma's tail beyond `x`, its derivative in `k`, and its derivative in log x."""
    k, x = (np.array(part, dtype=float) for part in np.broadcast_arrays(k, x))
    front = k * np.log(x) - x - gammaln(k)
    sums = _gamma_sums(k, x)
    flipped = (x < k + 1) == upper
    log_tail, factor = _complement(front + sums.real, flipped)
    ratio = np.exp(np.where(flipped, front - log_tail, -sums.real))
    return log_tail, factor * (np.log(x) - digamma(k) + sums.imag / _STEP), -ratio if upper else ratio


def log_beta_cdf(p: Array, q: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """log P(Beta(p, q) <= x), and its derivatives in `p`, `q` and `x`."""
    p, q, x = (np.array(part, dtype=float) for part in np.broadcast_arrays(p, q, x))
    front = p * np.log(x) + q * np.log1p(-x) - betaln(p, q)
    flipped = x > (p + 1) / (p + q + 2)

    def fractions(first: Array, second: Array) -> Array:
        return _beta_fractions(
            np.where(flipped, second, first), np.where(flipped, first, second), np.where(flipped, 1 - x, x)
        )

    in_p, in_q = fractions(p + 1j * _STEP, q), fractions(p, q + 1j * _STEP)
    log_cdf, factor = _complement(front + in_p.real, flipped)
    both = digamma(p + q)
    d_p = factor * (np.log(x) - digamma(p) + both + in_p.imag / _STEP)
    d_q = factor * (np.log1p(-x) - digamma(q) + both + in_q.imag / _STEP)
    return log_cdf, d_p, d_q, np.exp(front - log_cdf) / (x * (1 - x))
