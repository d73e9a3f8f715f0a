"""The same book under other conditions: weighted scenarios, and a downturn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from zoctn_gpb import _columns
from zoctn_gpb._tables import table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_number, collect_warnings, listing, warn
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.portfolio.sensitivity import Centring
from zoctn_gpb.portfolio.shock import Shock, with_normal_error
from zoctn_gpb.portfolio.simulation import THIN_TAILS

_MANY_LOANS = 20  # if so many share one value of a feature, it is taken to be national
_GRID = 50  # standard deviations at which the shock's quantile is solved for; loans lie between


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


def _changed(fitted: FittedModel, X: Any, name: Any, changes: Any) -> pd.DataFrame:
    """X under one scenario, with a warning for each feature that it takes beyond the training data."""
    if not isinstance(changes, Mapping):
        raise InputError(f"The scenario {name!r} must be a dict of feature: new value or function; {{}} for no change.")
    schema = fitted.encoder.schema
    before = schema.select(X)
    after = before.copy()
    for key, change in changes.items():
        feature = schema.names[schema.position(key, f"The scenario {name!r}")]
        value = change(before[feature]) if callable(change) else change
        if np.ndim(value):
            _columns.check_aligned(X=before, **{f"{feature} in the scenario {name!r}": value})
        after[feature] = value
    old, new = schema.encode(before), schema.encode(after)
    about = fitted.describe()
    beyond = "the model extrapolates there" if about.extrapolates else "trees are flat there"
    series = () if about.periods is None else about.periods.series.features
    for j, column in enumerate(schema.columns):
        low, high = column.low, column.high
        moved = old[:, j] != new[:, j]
        one_for_all = len(old) >= _MANY_LOANS and low < high and not np.ptp(old[:, j])
        if about.may_absorb_time_effects and moved.any() and (j in about.time_varying_features or one_for_all):
            warn(
                f"The scenario {name!r} changes {schema.names[j]!r}, which moves between periods more than between "
                "loans. The GP or the trees may hide most of its effect. Fit with period_effect=True to stress it."
            )
        if j not in series and (outside := np.sum(moved & ((new[:, j] < low) | (new[:, j] > high)))):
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
    time: Any = None,
    open_for: Any = None,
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
    fitted = fitted_model(model)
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
    frames = {name: _changed(fitted, X, name, changes) for name, changes in scenarios.items()}
    time = fitted.encoder.time(X, time)  # The changed tables hold only the features.
    fitted.encoder.read(X, coords, time=time, open_for=open_for)
    with collect_warnings():  # the loans have been looked at, and each scenario has said where it leaves the data
        lgds = {name: model.predict(frame, coords, time=time, open_for=open_for) for name, frame in frames.items()}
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
    time: Any = None,
    open_for: Any = None,
) -> Outlook:
    """Each loan's "expected" LGD, and its "downturn" LGD: with the GP, the period and any shock at their `quantile`.

    A loan's figure does not depend on the rest of the book, and leaves out its own chance. So the total is no quantile
    of the portfolio's loss, and in a small book it lies below that. Nor is it a supervisor's downturn LGD.
    """
    about = fitted_model(model, distribution=True).describe()
    check_number("quantile", quantile, 0, 1)
    _columns.check_aligned(X=X, exposure=exposure)
    amounts, common = _columns.amounts(exposure, "exposure"), Shock.given(shock)
    if common is None and not about.is_systematic:
        raise InputError(
            "A model without a GP has no systematic part. Fit it with period_effect=True, or pass "
            "shock=estimate_shock(model, X, y, time=...)."
        )
    if common is None and about.periods is None:
        warn(THIN_TAILS)
    forecast = model.forecast(X, coords, time=time, open_for=open_for)
    distribution = forecast.distribution()
    common = with_normal_error(common, forecast.immaturity_sd)
    centre = 0.0 if common is None else Centring(common).of_loans(distribution)

    def shift(sd: Array) -> Array:
        if common is None:
            return ndtri(quantile) * sd
        grid = np.linspace(sd.min(initial=0), sd.max(initial=0), _GRID)
        return centre + np.interp(sd, grid, [common.quantile(quantile, own**2) for own in grid])

    return _outlook({"expected": distribution.mean(), "downturn": forecast.mean_given(shift, quantile)}, X, amounts)
