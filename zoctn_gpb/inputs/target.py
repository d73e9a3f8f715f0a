"""The target: whether there is something to model, and whether it is what it seems."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood, ZOCTNLikelihood
from zoctn_gpb.errors import InputError, warn

# A heap this near an empty boundary was moved off it. Up to the second gap, it surely was, and is put back.
_MAYBE_SQUEEZED, _SURELY_SQUEEZED = 0.0101, 1.01e-4
_HEAP_ROWS, _HEAP_SHARE = 5, 0.002
_MIN_LOSSES = 5  # ZOC-TN has four parameters before any feature.


def enough(shares: Array) -> None:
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
    """Shares with their zeros and ones put back, where those were moved inside, as a beta regression needs."""
    known = y[~np.isnan(y)]
    for boundary, word in ((0.0, "zeros"), (1.0, "ones")) if len(known) else ():
        nearest = known[np.argmin(np.abs(known - boundary))]
        gap, count = abs(nearest - boundary), int(np.sum(known == nearest))
        if not 0 < gap <= _MAYBE_SQUEEZED or count < max(_HEAP_ROWS, _HEAP_SHARE * len(known)):
            continue
        said = f"{what} has no {word}, but {count:,} values of exactly {nearest:.8g}: {word} that were squeezed"
        if gap <= _SURELY_SQUEEZED:
            y = np.where(y == nearest, boundary, y)
            warn(f"{said}. They are taken as {boundary:g}. Set them to {boundary:g} in your data, before scoring too.")
        else:
            warn(
                f"{said}, it seems. If so, set them to {boundary:g}: the model has a mass there, and fits a heap badly."
            )
    return y


def warn_of_a_heap(y: Array) -> None:
    """Warn if many losses share one value inside (0, 1), which no density can describe."""
    inside = y[(y > 0) & (y < 1)]
    counts = pd.Series(inside[:: 1 + len(inside) // 50_000]).value_counts()
    heaped = len(inside) and counts.iloc[0] >= max(20, 0.05 * counts.sum())
    if heaped:
        warn(
            f"{counts.iloc[0] / counts.sum():.0%} of the interior values of y are exactly {counts.index[0]:g}. "
            "A density cannot describe such a heap, so the log score misleads: compare models by CRPS."
        )


def warn_of_an_empty_boundary(y: Array, likelihood: Likelihood) -> None:
    """Warn that ZOC-TN's parameters are weakly identified if no loss is 0, or none is 1."""
    absent = " and ".join(f"no {word}" for word, value in (("zeros", 0), ("ones", 1)) if not (y == value).any())
    if absent and isinstance(likelihood, ZOCTNLikelihood):
        heap_at_edge = max(np.sum(y == y.min()) * (y.min() > 0), np.sum(y == y.max()) * (y.max() < 1)) >= _HEAP_ROWS
        comfort = "" if heap_at_edge else " Forecasts are little affected."
        warn(f"y has {absent}, so the parameter a and the level are weakly identified.{comfort}")
