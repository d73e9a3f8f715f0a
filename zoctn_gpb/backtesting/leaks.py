"""Features that all but determine the target, alone or as a ratio of two."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import warn

_REMEDY = "If that is not known on the day of default, drop it: the scores would be too good to be true."


def _explained(column: pd.Series, y: pd.Series) -> float:
    """The adjusted share of y's variance that lies between the feature's categories, or between twenty bins."""
    numeric = column.dtype.kind != "O" and column.nunique() > 20
    groups = y.groupby((column.rank(pct=True) * 20) // 1 if numeric else column, dropna=False, observed=True)
    if groups.ngroups > len(y) / 3:
        return 0.0
    return float(1 - ((y - groups.transform("mean")) ** 2).sum() / (len(y) - groups.ngroups) / y.var())


def warn_of_leaks(X: pd.DataFrame, y: Array) -> None:
    known = np.flatnonzero(~np.isnan(y))
    rows = np.random.default_rng(0).permutation(known)[:3000]
    X, target = X.iloc[rows].reset_index(drop=True), pd.Series(y[rows])
    if not target.var() > 0:
        return
    alone = [name for name in X.columns if _explained(X[name], target) > 0.95]
    for name in alone:
        warn(f"The feature {name!r} all but determines the target. {_REMEDY}")
    inside = (target > 0.01) & (target < 0.99)
    numbers = X.drop(columns=alone).select_dtypes("number", exclude="timedelta")[inside].astype(float)
    if inside.sum() < 30 or numbers.shape[1] < 2:
        return
    logs = np.log(numbers.abs().where(numbers != 0))
    between = logs.cov(min_periods=30).to_numpy()
    for share in (np.log(target[inside]), np.log1p(-target[inside])):  # a loss, or a recovery, over an exposure
        along = logs.apply(share.cov, min_periods=30).to_numpy()
        left = np.add.outer(np.diag(between) - 2 * along, np.diag(between) + 2 * along) - 2 * between + share.var()
        for top, bottom in np.argwhere(left < 0.1 * share.var())[:3]:
            top, bottom = logs.columns[top], logs.columns[bottom]
            # Missing values can make covariances of different rows disagree, so look again.
            if (share - logs[top] + logs[bottom]).var() < 0.1 * share.var():
                warn(f"The feature {top!r}, divided by {bottom!r}, all but determines the target. {_REMEDY}")
