"""The same book under other conditions: weighted scenarios, and a downturn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from zoctn_gpb import _columns
from zoctn_gpb._tables import table
from zoctn_gpb.errors import InputError, check_number, collect_warnings, listing, warn
from zoctn_gpb.evaluation.portfolio import THIN_TAILS
from zoctn_gpb.evaluation.shock import Shock
from zoctn_gpb.models.base import Estimator, require_ours


@dataclass(frozen=True, eq=False)
class Outlook:
    """Expected LGD under several conditions.

    Attributes
    ----------
    loans : DataFrame
        Each loan's LGD, with a column for each condition.
    total : DataFrame
        By condition: the `loss`, and `lgd`, which is that over the exposure.
    """

    loans: pd.DataFrame
    total: pd.DataFrame

    def __repr__(self) -> str:
        return str(self.total.to_string(float_format="{:,.6g}".format))


def _outlook(lgds: dict[Any, Any], X: Any, amounts: Any) -> Outlook:
    loans = pd.DataFrame(lgds, index=table(X).index)
    losses = loans.T @ amounts
    return Outlook(loans, pd.DataFrame({"loss": losses, "lgd": losses / amounts.sum()}))


def _changed(model: Estimator, X: Any, name: Any, changes: Any) -> pd.DataFrame:
    """X under one scenario, with a warning for each feature that it takes beyond the training data."""
    if not isinstance(changes, Mapping):
        raise InputError(f"The scenario {name!r} must be a dict of feature: new value or function; {{}} for no change.")
    schema = model._predictor.schema
    before = schema.select(X)
    after = before.copy()
    for key, change in changes.items():
        feature = schema.names[schema.position(key, f"The scenario {name!r}")]
        value = change(before[feature]) if callable(change) else change
        if np.ndim(value):
            _columns.check_aligned(X=before, **{f"{feature} in the scenario {name!r}": value})
        after[feature] = value
    old, new = schema.encode(before), schema.encode(after)
    beyond = "trees are flat there" if model._predictor.design is None else "the model extrapolates there"
    for j, column in enumerate(schema.columns):
        low, high = column.low, column.high
        moved = old[:, j] != new[:, j]
        if outside := np.sum(moved & ((new[:, j] < low) | (new[:, j] > high))):
            warn(
                f"The scenario {name!r} takes {schema.names[j]!r} outside its training range ({low:g} to {high:g}) "
                f"in {outside:,} of {len(new):,} rows; {beyond}, so its effect may be wrong."
            )
        if lost := np.sum(np.isnan(new[:, j]) & ~np.isnan(old[:, j])):
            warn(f"The scenario {name!r} makes {schema.names[j]!r} missing, or an unseen category, in {lost:,} rows.")
    return after


def scenario_losses(
    model: Estimator,
    X: Any,
    exposure: Any,
    coords: Any = None,
    *,
    scenarios: Mapping[str, Mapping[Any, Any]],
    weights: Mapping[str, float] | None = None,
) -> Outlook:
    """Expected LGD and loss under changed features.

    Parameters
    ----------
    scenarios : dict
        By name, the changes: for each feature a new value, an array, or a function of the old column. For house
        prices down 20%: ``{"base": {}, "fall": {"ltv_at_default": lambda ltv: ltv / 0.8}}``.
    weights : dict, optional
        The scenarios' probabilities. They add the condition "weighted", as IFRS 9 and CECL ask.
    """
    require_ours(model)
    _columns.check_aligned(X=X, exposure=exposure)
    amounts = _columns.amounts(exposure, "exposure")
    if not isinstance(scenarios, Mapping) or not scenarios or "weighted" in scenarios:
        raise InputError("scenarios must be a dict of name: changes, with at least one, and none named 'weighted'.")
    if weights is not None:
        if not isinstance(weights, Mapping) or set(weights) != set(scenarios):
            raise InputError(f"weights must be a dict with one weight for each scenario: {listing(scenarios)}.")
        for name, weight in weights.items():
            check_number(f"The weight of {name!r}", weight, 0, 1, ends="[]")
        if abs(sum(weights.values()) - 1) > 1e-6:
            raise InputError(f"The scenarios' weights sum to {sum(weights.values()):g}. They must sum to 1.")
    frames = {name: _changed(model, X, name, changes) for name, changes in scenarios.items()}
    model._read(X, coords)
    with collect_warnings():  # the loans have been looked at, and each scenario has said where it leaves the data
        lgds = {name: model.predict(frame, coords) for name, frame in frames.items()}
    if weights is not None:
        lgds["weighted"] = np.sum([weight * lgds[name] for name, weight in weights.items()], axis=0)
    return _outlook(lgds, X, amounts)


def downturn_lgd(
    model: Estimator,
    X: Any,
    exposure: Any,
    coords: Any = None,
    *,
    quantile: float = 0.99,
    shock: Shock | float | None = None,
) -> Outlook:
    """Each loan's "expected" LGD, and its "downturn" LGD: with the GP plus the shock at their `quantile`.

    A loan's figure does not depend on the rest of the book. So the total has every place in its downturn at
    once, and lies above the same quantile of the portfolio's loss, unless the book is small.
    """
    require_ours(model, distribution=True)
    check_number("quantile", quantile, 0, 1)
    _columns.check_aligned(X=X, exposure=exposure)
    amounts, shock, forecast = _columns.amounts(exposure, "exposure"), Shock.given(shock), model._forecast(X, coords)
    if shock is None and forecast.gp_variance is None:
        raise InputError(
            "A model without a GP has no systematic part. Pass shock=estimate_shock(model, X, y, time=...)."
        )
    sd = np.zeros(len(amounts)) if forecast.gp_variance is None else np.sqrt(forecast.gp_variance)
    if shock is None:
        warn(THIN_TAILS)
        shift = ndtri(quantile) * sd
    else:
        grid = np.linspace(sd.min(initial=0), sd.max(initial=0), 50)
        shift = np.interp(sd, grid, [shock.quantile(quantile, own**2) for own in grid])
    lgds = {"expected": forecast.distribution().mean(), "downturn": forecast.conditional().shifted(shift).mean()}
    return _outlook(lgds, X, amounts)
