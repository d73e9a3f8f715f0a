"""The one rule by which held-out loans correct a model's spread.

A model measures its *excess*: the spread of the held-out loans over the one that it forecast, less 1. `spread_factor`
turns that into a factor for sigma. Near a boundary such a factor would move the mean forecast, so `shift_for_mean` then
finds the shift of the latent mean that restores it. `boosting/spread_correction.py` measures the excess of boosted
trees, and `models/blend/spread_correction.py` that of a blend.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq


def spread_factor(excess: float, n_rows: float, limits: tuple[float, float]) -> float:
    """Return 1 plus the `excess` that `n_rows` held-out rows show, shrunk towards 1 and kept within the `limits`.

    With few rows, an excess within their sampling error is mostly noise.
    """
    sampling_variance = 0.5 / n_rows  # This is the variance of an estimated log spread.
    shrunk_excess = excess * excess**2 / (excess**2 + sampling_variance)
    return float(np.clip(1 + shrunk_excess, *limits))


def shift_for_mean(
    mean_at: Callable[[float], float], wanted_mean: float, max_shift: float, tolerance: float
) -> float | None:
    """Return the shift of the latent mean, to within `tolerance`, at which some mean is `wanted_mean`.

    `mean_at` gives that mean, such as mean LGD, for a shift, and rises with it. The result is None if no shift up to
    `max_shift` either way reaches the wanted mean.
    """
    mean_error = cache(lambda shift: mean_at(shift) - wanted_mean)
    if not mean_error(-max_shift) < 0 < mean_error(max_shift):
        return None
    return float(brentq(mean_error, -max_shift, max_shift, xtol=tolerance))
