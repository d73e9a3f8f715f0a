"""exp, log and the normal distribution's tail, written so that a compiled loop over them uses vector instructions.

A call to the C library, or to SciPy, handles one number at a time, and most of a fit's time would go there. These are
as exact, to a few units in the last place.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from zoctn_gpb.distributions._intrinsics import JIT_IS_DISABLED, intrinsic

OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}  # NaN and the order of sums are kept
# These functions let integers wrap around and floats overflow, of which NumPy warns and compiled code does not.
_inlined: Any = np.errstate(all="ignore") if JIT_IS_DISABLED else njit(forceinline=True, **OPTIONS)

_FUSED = ("contract",)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has zeros for its last bits
_ROUNDER = 1.5 * 2.0**52  # adding it rounds a number, and leaves that integer in the lowest bits
_LEAST_EXPONENT, _MOST_EXPONENT = -708.0, 709.0
_MANTISSA = np.uint64(52)  # bits
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, np.sqrt(0.5), 2.0**52]).view(np.uint64)
_EXP_SERIES = tuple(1 / special.factorial(np.arange(14)))
_ATANH_SERIES = tuple(2 / np.arange(1.0, 22, 2))

# (1 + 2x) erfcx(x) is so smooth in t = (x - c) / (x + c) that one polynomial serves for all x >= 0 (Shepherd and
# Laframboise, 1981).
_CENTRE, _DEGREE = 3.75, 22


def _erfcx_polynomial() -> tuple[float, ...]:
    t = chebyshev.chebpts1(8 * _DEGREE)
    x = _CENTRE * (1 + t) / (1 - t)
    return tuple(chebyshev.cheb2poly(chebyshev.chebfit(t, (1 + 2 * x) * special.erfcx(x), _DEGREE)))


_ERFCX_SERIES = _erfcx_polynomial()


@intrinsic(in_python=lambda number: np.float64(number).view(np.uint64))
def _bits(_: Any, number: Any) -> Any:
    return types.uint64(types.float64), _reinterpret


@intrinsic(in_python=lambda bits: np.uint64(bits).view(np.float64))
def _number(_: Any, bits: Any) -> Any:
    return types.float64(types.uint64), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic(in_python=lambda coefficients, x: polynomial.polyval(x, coefficients))
def _polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """By Estrin's scheme, the constant first: neighbouring terms are joined in pairs, which the processor overlaps."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, power = [builder.extract_value(arguments[0], k) for k in range(len(coefficients))], arguments[1]
        while len(terms) > 1:
            joined = [
                builder.fadd(low, builder.fmul(high, power, flags=_FUSED), flags=_FUSED)
                for low, high in zip(terms[::2], terms[1::2])
            ]
            terms, power = joined + terms[2 * len(joined) :], builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), emit


@_inlined
def exp(x: float) -> float:
    """It is 0 below -708, and stops growing at 709."""
    held = _MOST_EXPONENT if x > _MOST_EXPONENT else x
    rounded = held * (1 / (_LN2_HIGH + _LN2_LOW)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = (held - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    value = _polynomial(_EXP_SERIES, rest) * _number((_bits(rounded) << _MANTISSA) + _ONE)
    return 0.0 if x < _LEAST_EXPONENT else value


@_inlined
def log(x: float) -> float:
    """Of a finite number above 1e-307."""
    exponent = (_bits(x) + (_ONE - _ROOT_HALF)) >> _MANTISSA
    near_one = _number(_bits(x) - (exponent << _MANTISSA) + _ONE)
    doublings = _number(exponent | _TWO_TO_52) - (2.0**52 + 1023)
    ratio = (near_one - 1) / (near_one + 1)
    return doublings * _LN2_HIGH + (doublings * _LN2_LOW + ratio * _polynomial(_ATANH_SERIES, ratio * ratio))


@_inlined
def expit(x: float) -> float:
    small = exp(-abs(x))
    return (1.0 if x > 0 else small) / (1 + small)


@_inlined
def _scaled_tail(t: float) -> float:
    """Phi(-|t|) exp(t^2 / 2)."""
    x = abs(t) * np.sqrt(0.5)
    return _polynomial(_ERFCX_SERIES, 1 - 2 * _CENTRE / (x + _CENTRE)) / (2 + 4 * x)


@_inlined
def ndtr(t: float) -> float:
    beyond = _scaled_tail(t) * exp(-t * t / 2)
    return 0.5 if t == 0 else beyond if t < 0 else 1 - beyond


@_inlined
def tail(t: float) -> tuple[float, float]:
    """log Phi(t) and phi(t) / Phi(t), finite however far out t is."""
    exponent, scaled, is_low = -t * t / 2, _scaled_tail(t), t < 0
    gauss = exp(exponent)
    beyond = scaled * gauss
    rest = scaled if is_low else 1 - beyond
    lost_in_rounding = (1 - rest) - beyond
    log_cdf = log(rest) + (exponent if is_low else lost_in_rounding)
    return log_cdf, (1.0 if is_low else gauss) / (rest * np.sqrt(2 * np.pi))
