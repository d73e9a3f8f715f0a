"""What boosting does to every row after every tree, each in one pass."""

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_compiled = compiler(nogil=True, error_model="numpy")


@_compiled
def pooled_residuals(response: Array, offset: Array, weight: Array, cell: Array, n_cells: int) -> Array:
    """Each cell's sum of ``weight * (response - offset)``."""
    out = np.zeros(n_cells)
    for i in range(len(cell)):
        out[np.uint64(cell[i])] += weight[i] * (response[i] - offset[i])
    return out


@_compiled
def residuals(response: Array, offset: Array, values: Array, cell: Array, out: Array) -> None:
    """Fill `out` with ``response - offset - values[cell]``."""
    for i in range(len(cell)):
        out[i] = response[i] - offset[i] - values[np.uint64(cell[i])]


@_compiled
def gradients(residual: Array, centre: float, weight: Array, out: Array) -> None:
    """Fill `out` with the gradient of weighted least squares, for residuals about `centre`."""
    for i in range(len(residual)):
        out[i] = (centre - residual[i]) * weight[i]
