"""Round gradients so that LightGBM's sums of them do not depend on the number of threads."""

import math

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_compiled = compiler(nogil=True, error_model="numpy")


@compiler(nogil=True, fastmath={"reassoc"})
def _sum_of_magnitudes(values: Array) -> float:
    """Return the sum of the absolute values, in double precision."""
    total = 0.0
    for i in range(len(values)):
        total += abs(np.float64(values[i]))
    return total


@_compiled
def summable(values: Array) -> Array:
    """Round single-precision values so that any sum of them is exact in double precision, whatever its order.

    They become multiples of a power of two that is about 1e-15 of the sum of their magnitudes. That changes only the
    very smallest. The rounding is done by adding a number larger than that sum, and subtracting it again.
    """
    exponent = math.frexp(_sum_of_magnitudes(values))[1]
    shift = math.ldexp(3.0, exponent)
    rounded = np.empty(len(values), np.float32)
    for i in range(len(values)):
        rounded[i] = (np.float64(values[i]) + shift) - shift  # Uncompiled, NumPy would add in single precision.
    return rounded
