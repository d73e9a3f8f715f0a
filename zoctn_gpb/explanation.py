"""SHAP values of any fitted model, and a search in them for the features that interact."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_integer, warn
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.base import Estimator, fitted_model

_FEATURE_BINS = 20  # A feature's main effect is its mean SHAP value in each of this many bins.
_PARTNER_BINS = 4  # Each of those is split into this many by a possible partner.
_CODES_PER_FEATURE_BIN = _PARTNER_BINS + 2  # This is above every code of a partner, so each pair of codes is distinct.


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
    """Return exact SHAP values (Lundberg and Lee, 2017), as a `shap.Explanation`.

    After the features come columns for the model's other terms, such as "Period" and "Gaussian process". A series of
    the period effect has its linear effect as its value, and "Period" is the rest of the period's level.

    Parameters
    ----------
    model : estimator
        A fitted model.
    X : DataFrame or array_like
        The features of the loans to explain.
    coords, time, open_for : optional
        As in `predict`.
    units : str, optional
        What a row's values and base value add up to. Every model offers "lgd", the predicted LGD. A model with one
        latent mean also offers "latent", which is then the default, and with ``scale="covariates"`` "log_sigma". Its
        base value for "lgd" is the row's LGD at the latent base value, and the gap to the forecast is shared in
        proportion to the latent values. A model of several parts has "lgd" as its default, and may offer the parts'
        means: a hurdle has "cure" (the chance of 0), "total_loss" (the chance of 1 given any loss) and "severity"
        (the mean in between). For a scorecard those three give the table's own points.
    max_rows : int or None
        Longer inputs are sampled to this size, with a warning. The result's `rows` has their positions in X.
    random_state : int
        The seed of that sample.
    """
    from zoctn_gpb._explained import Explanation

    fitted = fitted_model(model)
    units = fitted.describe().choose_units(units)
    check_integer("max_rows", max_rows, 1, optional=True)
    batch = fitted.encoder.read(X, coords, owner=type(model).__name__, time=time, open_for=open_for)
    if not len(batch):
        raise InputError("X has no rows to explain.")
    rows = np.arange(len(batch))
    if max_rows is not None and len(rows) > max_rows:
        warn(f"Explaining a random {max_rows:,} of the {len(rows):,} rows. Set max_rows=None for all of them.")
        rows = np.sort(np.random.default_rng(random_state).choice(len(rows), max_rows, replace=False))
    batch = batch.take(rows)
    with limit_threads(model.n_jobs):
        contributions = fitted.contributions(batch, units)

    schema = fitted.encoder.schema
    data = np.column_stack([batch.matrix, *contributions.extras.values()])
    extra_names = tuple(f"{name} (of the model)" if name in schema.names else name for name in contributions.extras)
    explanation = Explanation(
        contributions.values,
        base_values=contributions.base,
        data=data,
        display_data=_with_category_labels(data, schema),
        feature_names=[*schema.names, *extra_names],
    )
    explanation.rows = rows
    explanation.units = f"{units}_points" if units in fitted.describe().units_in_points else units
    explanation.extras = extra_names
    return explanation


def _with_category_labels(data: Array, schema: Schema) -> Array:
    """Return an object copy of `data`, whose first columns are the features, with labels for the categories' codes."""
    labelled = data.astype(object)
    for j, column in enumerate(schema.columns):
        if column.is_categorical:
            labels = np.array([*column.levels, "(missing)"], object)
            labelled[:, j] = labels[np.nan_to_num(data[:, j], nan=-1).astype(int)]
    return labelled


def _quantile_bins(values: Array, max_bins: int) -> Array:
    """Return each value's bin, from 1 to at most `max_bins`, or 0 if it is missing. Bins are about equally full."""
    known = values[~np.isnan(values)]
    edges = np.unique(known)
    if len(edges) > max_bins:
        edges = np.unique(np.quantile(known, np.arange(max_bins) / max_bins))
    return np.where(np.isnan(values), 0, np.searchsorted(edges, values, side="right"))


def _demean_by_group(values: Array, group: Array) -> tuple[Array, int]:
    """Return the values less the mean of their group, and the number of groups. `group` has integer codes."""
    counts = np.bincount(group)
    means = np.bincount(group, values) / np.maximum(counts, 1)
    return values - means[group], int(np.count_nonzero(counts))


def _variance_explained(scatter: Array, feature_bin: Array, partner_bin: Array) -> float:
    """Return how much of the variance of `scatter` goes when each of a feature's bins is split by a partner's bins.

    The remaining variance allows for the degrees of freedom, so a partner that does not matter gains about 0.
    """
    residuals, n_groups = _demean_by_group(scatter, feature_bin * _CODES_PER_FEATURE_BIN + partner_bin)
    return scatter.var() - residuals @ residuals / max(len(residuals) - n_groups, 1)


def strongest_partners(explanation: Any) -> pd.DataFrame:
    """Return for each feature the other that best explains the scatter of its SHAP values at equal feature values.

    Parameters
    ----------
    explanation : shap.Explanation
        The result of `explain`. Its columns that are no features are left out.

    Returns
    -------
    DataFrame
        By feature, strongest first: the `partner`, and the `strength`, which is the standard deviation that the
        partner explains, in the explanation's units. Near zero, the feature acts alone and the partner means little.
        (shap's own ranking gives no such measure.)
    """
    all_names = list(explanation.feature_names)
    features = [j for j, name in enumerate(all_names) if name not in getattr(explanation, "extras", ())]
    names = [all_names[j] for j in features]
    values = explanation.values[:, features]
    data = explanation.data[:, features]
    partner_bins = [_quantile_bins(column, _PARTNER_BINS) for column in data.T]
    rows = {}
    for j, name in enumerate(names):
        feature_bin = _quantile_bins(data[:, j], _FEATURE_BINS)
        scatter, _ = _demean_by_group(values[:, j], feature_bin)
        gains = np.full(len(names), -np.inf)
        for k, partner_bin in enumerate(partner_bins):
            if k != j:
                gains[k] = _variance_explained(scatter, feature_bin, partner_bin)
        best = int(np.argmax(gains))
        rows[name] = (names[best], np.sqrt(gains[best])) if gains[best] > 0 else (None, 0.0)
    partners = pd.DataFrame.from_dict(rows, orient="index", columns=["partner", "strength"]).rename_axis("feature")
    return partners.sort_values("strength", ascending=False)
