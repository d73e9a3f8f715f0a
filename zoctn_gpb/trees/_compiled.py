"""Round gradients so that LightGBM's sums of them do not depend on the number of threads."""

import math

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_compiled = compiler(nogil=True, error_model="numpy")


@compiler(nogil=True, fastmath={"reassoc"})
def _total_size(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += abs(np.float64(values[i]))
    return total


@_compiled
def summable(values: Array) -> Array:
    """Single-precision values, rounded so that any sum of them is exact in double precision, whatever its order.

    They become multiples of a power of two, about 1e-15 of their total size. That changes only the very smallest.
    """
    out, shift = np.empty(len(values), np.float32), math.ldexp(3.0, math.frexp(_total_size(values))[1])
    for i in range(len(values)):
        out[i] = (np.float64(values[i]) + shift) - shift  # uncompiled, NumPy would add in single precision
    return out
