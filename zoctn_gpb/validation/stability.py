"""The population stability index (PSI) of new values, against the summary that a model keeps of its training."""

import numpy as np
from scipy.special import chdtrc

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import STAND_INS, Column
from zoctn_gpb.validation.checks import Check, unknown

SOME, MUCH = 0.1, 0.25  # the customary limits
_BINS, _RARE, _RISK = 10, 0.02, 0.001


def _counts(column: Column, values: Array) -> tuple[Array, Array]:
    """In training and now, by decile or by label. Rare labels share a bin; blanks and new labels have the last."""
    known = values[~np.isnan(values)]
    if column.is_categorical:
        before = np.array(column.counts, float)
        code = np.unique(np.where(before < _RARE * column.rows, -1, np.arange(len(before))), return_inverse=True)[1]
        before = np.bincount(code, before)
        now = np.bincount(code[known.astype(int)], minlength=len(before))
    else:
        every = STAND_INS // _BINS
        edges, first = np.unique(column.quantiles[every - 1 : -1 : every], return_index=True)
        below = np.array(column.shares[every - 1 : -1 : every])[first]
        before = np.diff(np.r_[0, below, 1]) * (column.rows - column.missing)
        now = np.bincount(np.searchsorted(edges, known), minlength=len(before))
    before, now = np.r_[before, column.missing], np.r_[now, len(values) - len(known)]
    return before[before + now > 0], now[before + now > 0]


def index(before: Array, now: Array) -> float:
    """From counts. An empty bin is given half a loan."""
    old, new = (np.maximum(counts, 0.5) / counts.sum() for counts in (before, now))
    return float((new - old) @ np.log(new / old))


def drift(column: Column | None, values: Array, moves_with_time: bool = False) -> Check:
    """`values` are encoded as the column encodes them."""
    if column is None or not column.is_summarised:
        return unknown("The model's file is too old to hold this distribution. Fit the model again.")
    before, now = _counts(column, values)
    psi = index(before, now)
    is_noise = chdtrc(max(len(now) - 1, 1), psi / (1 / column.rows + 1 / len(values))) > _RISK
    finding = f"The PSI is {psi:.2f}"
    if psi <= SOME:
        return Check("pass", psi, MUCH, f"{finding}: stable.")
    if moves_with_time or column.kind == "date":
        return Check("unknown", psi, MUCH, f"{finding}, as is usual for what moves with time.")
    if is_noise:
        return Check("unknown", psi, MUCH, f"{finding}, but the loans are too few to tell that from noise.")
    if psi <= MUCH:
        return Check("warn", psi, MUCH, f"{finding}: a moderate shift.")
    return Check("fail", psi, MUCH, f"{finding}: a large shift.")
