"""Warn of target leakage: features that all but determine the loss, alone or as a ratio of two."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import warn

_REMEDY = "If that is not known on the day of default, drop it: the scores would be too good to be true."
_MAX_SAMPLED_LOANS = 3000
_N_QUANTILE_BINS = 20  # A numeric feature with more different values than this is cut into so many bins.
_MIN_LOANS_PER_GROUP = 3  # On average. A feature with smaller groups is not judged.
_MAX_EXPLAINED_SHARE = 0.95  # A feature that explains more of the target's variance is reported.
_INTERIOR = (0.01, 0.99)  # Ratios are compared in logarithms, so only with losses between these two.
_MIN_LOANS_PER_COVARIANCE = 30
_MIN_RESIDUAL_SHARE = 0.1  # A ratio that leaves less of the log target's variance is reported.
_MAX_RATIOS_REPORTED = 3  # For the loss, and as many for the recovery.


def _explained_share(column: pd.Series, y: pd.Series) -> float:
    """Return the adjusted R squared of y's means by a feature's categories, or by quantile bins of a numeric feature.

    Missing values form a group. If the groups are too small to tell, return 0.
    """
    needs_bins = column.dtype.kind != "O" and column.nunique() > _N_QUANTILE_BINS
    labels = (column.rank(pct=True) * _N_QUANTILE_BINS) // 1 if needs_bins else column
    groups = y.groupby(labels, dropna=False, observed=True)
    if groups.ngroups > len(y) / _MIN_LOANS_PER_GROUP:
        return 0.0
    variance_within = ((y - groups.transform("mean")) ** 2).sum() / (len(y) - groups.ngroups)
    return float(1 - variance_within / y.var())


def _matching_ratios(log_features: pd.DataFrame, covariance: Array, log_target: pd.Series) -> list[tuple[str, str]]:
    """Return pairs of features (numerator, denominator) whose ratio is nearly proportional to the target.

    `covariance` is that of `log_features`, of shape (n_features, n_features). It gives the variance of
    log target - log numerator + log denominator for all pairs at once, and a pair matches if that is small.
    """
    with_target = log_features.apply(log_target.cov, min_periods=_MIN_LOANS_PER_COVARIANCE).to_numpy()
    as_numerator = np.diag(covariance) - 2 * with_target
    as_denominator = np.diag(covariance) + 2 * with_target
    residual_variance = np.add.outer(as_numerator, as_denominator) - 2 * covariance + log_target.var()
    limit = _MIN_RESIDUAL_SHARE * log_target.var()
    ratios = []
    for i, j in np.argwhere(residual_variance < limit)[:_MAX_RATIOS_REPORTED]:
        numerator, denominator = log_features.columns[i], log_features.columns[j]
        # With missing values the covariances come from different rows and can disagree, so check the pair directly.
        if (log_target - log_features[numerator] + log_features[denominator]).var() < limit:
            ratios.append((numerator, denominator))
    return ratios


def _warn_of_ratios(X: pd.DataFrame, y: pd.Series) -> None:
    """Warn of two numeric features whose ratio gives the loss or the recovery, as an amount over an exposure does."""
    is_interior = (y > _INTERIOR[0]) & (y < _INTERIOR[1])
    numeric = X.select_dtypes("number", exclude="timedelta")[is_interior].astype(float)
    if is_interior.sum() < _MIN_LOANS_PER_COVARIANCE or numeric.shape[1] < 2:
        return
    log_features = np.log(numeric.abs().where(numeric != 0))
    covariance = log_features.cov(min_periods=_MIN_LOANS_PER_COVARIANCE).to_numpy()
    log_loss = np.log(y[is_interior])
    log_recovery = np.log1p(-y[is_interior])
    for log_target in (log_loss, log_recovery):
        for numerator, denominator in _matching_ratios(log_features, covariance, log_target):
            warn(f"The feature {numerator!r}, divided by {denominator!r}, all but determines the target. {_REMEDY}")


def warn_of_leaks(X: pd.DataFrame, y: Array) -> None:
    """Warn of each feature, and each ratio of two other features, that all but determines the loss.

    `y` has shape (n_loans,), with NaN for an open loan. The search uses a fixed random sample of the closed loans.
    """
    closed_rows = np.flatnonzero(~np.isnan(y))
    rows = np.random.default_rng(0).permutation(closed_rows)[:_MAX_SAMPLED_LOANS]
    features = X.iloc[rows].reset_index(drop=True)
    losses = pd.Series(y[rows])
    if not losses.var() > 0:
        return
    leaking = [name for name in features.columns if _explained_share(features[name], losses) > _MAX_EXPLAINED_SHARE]
    for name in leaking:
        warn(f"The feature {name!r} all but determines the target. {_REMEDY}")
    _warn_of_ratios(features.drop(columns=leaking), losses)
