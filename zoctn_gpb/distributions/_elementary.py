"""exp, log, and the normal CDF and its inverse, written so that a compiled loop over them uses SIMD instructions.

A call to the C library, or to SciPy, handles one number at a time, and most of a fit's time would go there. These
functions are inlined into the loop, and are as exact, to a few units in the last place.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from zoctn_gpb.distributions._intrinsics import JIT_IS_DISABLED, intrinsic

# Of the fast-math options only fused multiply-adds are allowed, so NaN and the order of sums are kept.
NUMBA_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
# These functions let integers wrap around and floats overflow, of which NumPy warns and compiled code does not.
_inlined: Any = np.errstate(all="ignore") if JIT_IS_DISABLED else njit(forceinline=True, **NUMBA_OPTIONS)

# LLVM's flag that lets a multiplication and an addition be fused.
_FUSED = ("contract",)

# log 2 as a sum of two floats. The first has zeros for its last bits, so its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to an integer, and leaves that integer in the lowest bits of the sum.
_ROUNDING_SHIFT = 1.5 * 2.0**52
# Between these, exp is a normal float: it neither underflows nor overflows.
_MIN_EXP_ARGUMENT = -708.0
_MAX_EXP_ARGUMENT = 709.0

# The layout of a 64-bit float, and the bit patterns of three numbers.
_MANTISSA_BITS = np.uint64(52)
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = np.float64(1.0).view(np.uint64)
_BITS_OF_ROOT_HALF = np.sqrt(0.5).view(np.uint64)
_BITS_OF_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)

# The Taylor coefficients of exp(x) in x, and of 2 atanh(x) / x in x^2.
_EXP_SERIES = tuple(1 / special.factorial(np.arange(14)))
_ATANH_SERIES = tuple(2 / np.arange(1.0, 22, 2))

# The coefficients of the first guess at a normal quantile.
_QUANTILE_NUMERATOR = (2.515517, 0.802853, 0.010328)
_QUANTILE_DENOMINATOR = (1.0, 1.432788, 0.189269, 0.001308)

# (1 + 2x) erfcx(x) is so smooth in t = (x - centre) / (x + centre) that one polynomial serves for all x >= 0 (Shepherd
# and Laframboise, 1981).
_ERFCX_CENTRE = 3.75
_ERFCX_DEGREE = 22


def _fit_erfcx_polynomial() -> tuple[float, ...]:
    """Return the coefficients of (1 + 2x) erfcx(x) as a polynomial in t, by least squares at Chebyshev points."""
    t = chebyshev.chebpts1(8 * _ERFCX_DEGREE)
    x = _ERFCX_CENTRE * (1 + t) / (1 - t)
    chebyshev_coefficients = chebyshev.chebfit(t, (1 + 2 * x) * special.erfcx(x), _ERFCX_DEGREE)
    return tuple(chebyshev.cheb2poly(chebyshev_coefficients))


_ERFCX_SERIES = _fit_erfcx_polynomial()


def _emit_bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the LLVM instruction that reads the one argument's bits as the signature's return type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic(in_python=lambda number: np.float64(number).view(np.uint64))
def _to_bits(_: Any, number: Any) -> Any:
    """Return a float's 64 bits as an unsigned integer."""
    return types.uint64(types.float64), _emit_bitcast


@intrinsic(in_python=lambda bits: np.uint64(bits).view(np.float64))
def _from_bits(_: Any, bits: Any) -> Any:
    """Return the float that has these 64 bits."""
    return types.float64(types.uint64), _emit_bitcast


@intrinsic(in_python=lambda coefficients, x: polynomial.polyval(x, coefficients))
def _polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial at `x`. `coefficients` is a tuple, with the constant first.

    It uses Estrin's scheme: neighbouring terms are joined in pairs, on which the processor can work at the same time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], k) for k in range(len(coefficients))]
        power = arguments[1]
        while len(terms) > 1:
            pair_sums = [
                builder.fadd(low, builder.fmul(high, power, flags=_FUSED), flags=_FUSED)
                for low, high in zip(terms[::2], terms[1::2])
            ]
            unpaired = terms[2 * len(pair_sums) :]
            terms = pair_sums + unpaired
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), emit


@_inlined
def exp(x: float) -> float:
    """Return exp(x). The result is 0 below -708, and stops growing at 709.

    x is split into ``n log 2 + remainder`` (Cody and Waite, 1980). A Taylor series gives exp(remainder), and 2^n is
    made by writing n into a float's exponent bits.
    """
    capped = _MAX_EXP_ARGUMENT if x > _MAX_EXP_ARGUMENT else x
    shifted_n = capped * (1 / (_LN2_HIGH + _LN2_LOW)) + _ROUNDING_SHIFT
    n = shifted_n - _ROUNDING_SHIFT
    remainder = (capped - n * _LN2_HIGH) - n * _LN2_LOW
    exp_remainder = _polynomial(_EXP_SERIES, remainder)
    two_to_n = _from_bits((_to_bits(shifted_n) << _MANTISSA_BITS) + _BITS_OF_ONE)
    value = exp_remainder * two_to_n
    return 0.0 if x < _MIN_EXP_ARGUMENT else value


@_inlined
def log(x: float) -> float:
    """Return log(x), for a finite x above 1e-307.

    x is split into ``2^n mantissa``, with the mantissa between sqrt(1/2) and sqrt(2). The mantissa's log is
    ``2 atanh((mantissa - 1) / (mantissa + 1))``, which a Taylor series gives.
    """
    biased_n = (_to_bits(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> _MANTISSA_BITS
    mantissa = _from_bits(_to_bits(x) - (biased_n << _MANTISSA_BITS) + _BITS_OF_ONE)
    n = _from_bits(biased_n | _BITS_OF_TWO_TO_52) - (2.0**52 + _EXPONENT_BIAS)
    ratio = (mantissa - 1) / (mantissa + 1)
    return n * _LN2_HIGH + (n * _LN2_LOW + ratio * _polynomial(_ATANH_SERIES, ratio * ratio))


@_inlined
def expit(x: float) -> float:
    """Return the logistic function ``1 / (1 + exp(-x))``, without overflow for any x."""
    smaller_odds = exp(-abs(x))
    return (1.0 if x > 0 else smaller_odds) / (1 + smaller_odds)


@_inlined
def _scaled_tail(t: float) -> float:
    """Return ``Phi(-|t|) exp(t^2 / 2)``: the normal tail without the factor that makes it underflow."""
    x = abs(t) * np.sqrt(0.5)
    return _polynomial(_ERFCX_SERIES, 1 - 2 * _ERFCX_CENTRE / (x + _ERFCX_CENTRE)) / (2 + 4 * x)


@_inlined
def ndtr(t: float) -> float:
    """Return the standard normal CDF, Phi(t)."""
    tail = _scaled_tail(t) * exp(-t * t / 2)
    return 0.5 if t == 0 else tail if t < 0 else 1 - tail


@_inlined
def ndtri(probability: float) -> float:
    """Return the standard normal quantile of a probability from 1e-15 to below 1, to 1e-13.

    A rational approximation gives the lower tail's quantile to 5e-4 (Abramowitz and Stegun, 1964, 26.2.23). The Taylor
    series of the quantile function around that guess does the rest.
    """
    tail = probability if probability < 0.5 else 1 - probability
    root = np.sqrt(-2 * log(tail))
    guess = _polynomial(_QUANTILE_NUMERATOR, root) / _polynomial(_QUANTILE_DENOMINATOR, root) - root
    square = guess * guess
    newton_step = (tail - ndtr(guess)) * np.sqrt(2 * np.pi) * exp(square / 2)
    series = (1.0, guess / 2, (2 * square + 1) / 6, guess * (6 * square + 7) / 24)
    quantile = guess + newton_step * _polynomial(series, newton_step)
    return quantile if probability < 0.5 else -quantile


@_inlined
def log_ndtr_and_inverse_mills(t: float) -> tuple[float, float]:
    """Return log Phi(t) and the inverse Mills ratio phi(t) / Phi(t). Both are finite however far out t is."""
    exponent = -t * t / 2
    scaled_tail = _scaled_tail(t)
    is_negative = t < 0
    gaussian = exp(exponent)
    tail = scaled_tail * gaussian
    # This is Phi(t), except that for negative t it leaves out the factor `gaussian`, which may have underflowed.
    scaled_cdf = scaled_tail if is_negative else 1 - tail
    lost_in_rounding = (1 - scaled_cdf) - tail
    log_cdf = log(scaled_cdf) + (exponent if is_negative else lost_in_rounding)
    inverse_mills = (1.0 if is_negative else gaussian) / (scaled_cdf * np.sqrt(2 * np.pi))
    return log_cdf, inverse_mills
