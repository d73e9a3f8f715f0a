"""Check the losses before a fit: whether there is something to model, and whether they are what they seem.

A heap is a single value that many losses share exactly.
"""

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood, ZOCTNLikelihood
from zoctn_gpb.errors import InputError, warn

_MIN_LOSSES = 5  # ZOC-TN has four parameters before any feature.
_NAME_BY_BOUNDARY = {0.0: "zeros", 1.0: "ones"}

# A heap that is the nearest value to an empty boundary may have been squeezed off it.
_MAX_GAP_IF_MAYBE_SQUEEZED = 0.0101  # Up to this distance, it gets a warning.
_MAX_GAP_IF_SURELY_SQUEEZED = 1.01e-4  # Up to this distance, it is put back.
_MIN_EDGE_HEAP_ROWS = 5
_MIN_EDGE_HEAP_SHARE = 0.002

# A heap anywhere inside (0, 1) is worth a warning from this many rows and this share of the interior values.
_MIN_INTERIOR_HEAP_ROWS = 20
_MIN_INTERIOR_HEAP_SHARE = 0.05
_MAX_ROWS_SEARCHED_FOR_HEAPS = 50_000


def check_enough_losses(shares: Array) -> None:
    """Refuse a target with too few known losses, or with only one value. NaN stands for an open workout."""
    y = shares[~np.isnan(shares)]
    if len(y) < min(_MIN_LOSSES, len(shares)):
        raise InputError(
            f"{len(shares) - len(y):,} of the {len(shares):,} workouts are still open, and a model needs at least "
            f"{_MIN_LOSSES} that have ended. Add closed loans, or check that their losses were read."
        )
    if len(y) < _MIN_LOSSES:
        raise InputError(f"Found {len(y)} sample(s) to fit on, and at least {_MIN_LOSSES} are needed.")
    if y.min() == y.max():
        raise InputError(f"y is {y[0]:g} in every row, so there is nothing to model. Check the target column.")


def unsqueezed(y: Array, what: str = "y") -> Array:
    """Return the losses with their zeros and ones put back, if those were squeezed just inside (0, 1).

    Data that were prepared for a beta regression are often squeezed so. The sign is a heap next to a boundary that has
    no loss. A heap very near the boundary is moved onto it, and one a little further off is left. Both get a warning
    that calls the losses `what`. NaN stays as it is.
    """
    known = y[~np.isnan(y)]
    if not len(known):
        return y
    for boundary, name in _NAME_BY_BOUNDARY.items():
        nearest = known[np.argmin(np.abs(known - boundary))]
        gap = abs(nearest - boundary)
        n_nearest = int(np.sum(known == nearest))
        is_heap = n_nearest >= max(_MIN_EDGE_HEAP_ROWS, _MIN_EDGE_HEAP_SHARE * len(known))
        if not is_heap or not 0 < gap <= _MAX_GAP_IF_MAYBE_SQUEEZED:
            continue
        opening = f"{what} has no {name}, but {n_nearest:,} values of exactly {nearest:.8g}: {name} that were squeezed"
        if gap <= _MAX_GAP_IF_SURELY_SQUEEZED:
            y = np.where(y == nearest, boundary, y)
            warn(
                f"{opening}. They are taken as {boundary:g}. Set them to {boundary:g} in your data, before scoring too."
            )
        else:
            warn(
                f"{opening}, it seems. If so, set them to {boundary:g}: the model has a mass there, and fits a heap "
                "badly."
            )
    return y


def warn_of_a_heap(y: Array) -> None:
    """Warn if many losses share one value inside (0, 1), which no density can describe."""
    interior = y[(y > 0) & (y < 1)]
    if not len(interior):
        return
    counts = pd.Series(interior[thinning(len(interior), _MAX_ROWS_SEARCHED_FOR_HEAPS)]).value_counts()
    mode = counts.index[0]
    n_at_mode = counts.iloc[0]
    is_heap = n_at_mode >= max(_MIN_INTERIOR_HEAP_ROWS, _MIN_INTERIOR_HEAP_SHARE * counts.sum())
    if is_heap:
        warn(
            f"{n_at_mode / counts.sum():.0%} of the interior values of y are exactly {mode:g}. "
            "A density cannot describe such a heap, so the log score misleads: compare models by CRPS."
        )


def warn_of_an_empty_boundary(y: Array, likelihood: Likelihood) -> None:
    """Warn that ZOC-TN's parameters are weakly identified if no loss is 0, or none is 1.

    The warning adds that forecasts are little affected, unless the smallest or largest loss is a heap inside (0, 1).
    """
    absent = [f"no {name}" for boundary, name in _NAME_BY_BOUNDARY.items() if not (y == boundary).any()]
    if not absent or not isinstance(likelihood, ZOCTNLikelihood):
        return
    has_low_heap = y.min() > 0 and np.sum(y == y.min()) >= _MIN_EDGE_HEAP_ROWS
    has_high_heap = y.max() < 1 and np.sum(y == y.max()) >= _MIN_EDGE_HEAP_ROWS
    reassurance = "" if has_low_heap or has_high_heap else " Forecasts are little affected."
    warn(f"y has {' and '.join(absent)}, so the parameter a and the level are weakly identified.{reassurance}")
