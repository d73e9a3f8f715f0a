"""Compiled loops for what boosting does to every row after every tree, each in one pass.

`cell` holds each row's cell. It is cast to an unsigned index, which spares numba the check for a negative one.
"""

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array

_compiled = compiler(nogil=True, error_model="numpy")


@_compiled
def residual_sums_by_cell(response: Array, offset: Array, weight: Array, cell: Array, n_cells: int) -> Array:
    """Return each cell's sum of ``weight * (response - offset)`` over its rows, of shape (cells,)."""
    sums = np.zeros(n_cells)
    for i in range(len(cell)):
        sums[np.uint64(cell[i])] += weight[i] * (response[i] - offset[i])
    return sums


@_compiled
def fill_residuals(response: Array, offset: Array, gp_values: Array, cell: Array, out: Array) -> None:
    """Fill `out`, of shape (rows,), with ``response - offset - gp_values[cell]``."""
    for i in range(len(cell)):
        out[i] = response[i] - offset[i] - gp_values[np.uint64(cell[i])]


@_compiled
def fill_gradients(residual: Array, centre: float, weight: Array, out: Array) -> None:
    """Fill `out`, of shape (rows,), with the gradient of weighted least squares for the residuals less `centre`."""
    for i in range(len(residual)):
        out[i] = (centre - residual[i]) * weight[i]
