"""SHAP values of any model, with the GP as a contribution of its own."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer, warn
from zoctn_gpb.models.base import Estimator, fitted_model


def explain(
    model: Estimator,
    X: Any,
    coords: Any = None,
    *,
    time: Any = None,
    open_for: Any = None,
    units: str | None = None,
    max_rows: int | None = 10_000,
    random_state: int = 0,
) -> Any:
    """Exact SHAP values, as a `shap.Explanation`. After the features come any "Period" and "Gaussian process".

    A series of the period effect has its own effect as its value. "Period" is the rest of the period's level.

    Parameters
    ----------
    units : {"latent", "lgd", "log_sigma", "cure", "total_loss", "severity"}
        What a row's values and base value add up to: its latent mean, its predicted LGD, or with
        ``scale="covariates"`` its log sigma. For "lgd", the base value is the row's LGD at the latent base value,
        and the gap to its forecast is shared in proportion to the latent values. The last three are a hurdle's: the
        chance of 0, the chance of 1 given any loss, and the mean in between. The default is "latent", but "lgd" for a
        hurdle or a blend, which have no single latent mean.
    max_rows : int or None
        Longer inputs are sampled to this size, with a warning. The result's `rows` has their positions in X.
    """
    from zoctn_gpb._explained import Explanation

    fitted = fitted_model(model)
    units = units or fitted.describe().units[0]
    check_choice("units", units, ("latent", "lgd", "log_sigma", "cure", "total_loss", "severity"))
    check_integer("max_rows", max_rows, 1, optional=True)
    if units not in (offered := fitted.describe().units):
        needs = "a model with scale='covariates'" if units == "log_sigma" else f"another model; use {offered[0]!r}"
        raise InputError(f"units={units!r} needs {needs}.")
    batch, schema = (
        fitted.encoder.read(X, coords, owner=type(model).__name__, time=time, open_for=open_for),
        fitted.encoder.schema,
    )
    if not len(batch):
        raise InputError("X has no rows to explain.")
    rows = np.arange(len(batch))
    if max_rows is not None and len(rows) > max_rows:
        warn(f"Explaining a random {max_rows:,} of the {len(rows):,} rows. Set max_rows=None for all of them.")
        rows = np.sort(np.random.default_rng(random_state).choice(len(rows), max_rows, replace=False))
    batch = batch.take(rows)
    with limit_threads(model.n_jobs):
        found = fitted.contributions(batch, units)
    data = np.column_stack([batch.matrix, *found.extras.values()])
    shown = data.astype(object)
    for j, column in enumerate(schema.columns):
        if column.is_categorical:
            shown[:, j] = np.array([*column.levels, "(missing)"], object)[np.nan_to_num(data[:, j], nan=-1).astype(int)]
    names = [*schema.names, *(f"{name} (of the model)" if name in schema.names else name for name in found.extras)]
    explanation = Explanation(found.values, found.base, data, shown, feature_names=names)
    explanation.rows, explanation.units, explanation.extras = rows, units, tuple(names[len(schema.names) :])
    return explanation


def _bins(values: Array, count: int) -> Array:
    """Codes of about equally filled bins; missing values have their own."""
    known = values[~np.isnan(values)]
    edges = np.unique(known)
    if len(edges) > count:
        edges = np.unique(np.quantile(known, np.arange(count) / count))
    return np.where(np.isnan(values), 0, np.searchsorted(edges, values, side="right"))


def _within(values: Array, codes: Array) -> tuple[Array, int]:
    """What is left after the mean of each group is taken off, and the number of groups."""
    counts = np.bincount(codes)
    return values - (np.bincount(codes, values) / np.maximum(counts, 1))[codes], int(np.count_nonzero(counts))


def strongest_partners(explanation: Any) -> pd.DataFrame:
    """For each feature, the other that best explains the scatter of its SHAP values at equal feature values.

    `strength` is the standard deviation that the partner explains, in the explanation's units. Near zero, the
    feature acts alone and the partner means little. (shap's own ranking gives no such measure.)
    """
    values, data, names = explanation.values, explanation.data, list(explanation.feature_names)
    own_columns = [j for j, name in enumerate(names) if name not in getattr(explanation, "extras", ())]
    values, data, names = values[:, own_columns], data[:, own_columns], [names[j] for j in own_columns]
    coarse, rows = [_bins(column, 4) for column in data.T], {}
    for j, name in enumerate(names):
        own = _bins(data[:, j], 20)
        left, gains = _within(values[:, j], own)[0], np.full(len(names), -np.inf)
        for k in (k for k in range(len(names)) if k != j):
            rest, groups = _within(left, own * 6 + coarse[k])
            gains[k] = left.var() - rest @ rest / max(len(rest) - groups, 1)
        best = int(np.argmax(gains))
        rows[name] = (names[best], np.sqrt(gains[best])) if gains[best] > 0 else (None, 0.0)
    partners = pd.DataFrame.from_dict(rows, orient="index", columns=["partner", "strength"]).rename_axis("feature")
    return partners.sort_values("strength", ascending=False)
