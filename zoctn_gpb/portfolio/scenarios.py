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

# A feature with one value for a whole book of at least this many loans is taken to vary only over time.
_MIN_LOANS_TO_SEEM_TIME_VARYING = 20
_N_GRID_SDS = 50  # The shock's quantile is solved for at this many standard deviations, and interpolated for the loans.
_WEIGHT_SUM_TOLERANCE = 1e-6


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
    """Return the loans' LGDs by condition, with the index of X, and their totals for the exposures `amounts`."""
    loans = pd.DataFrame(lgds, index=table(X).index)
    losses = loans.T @ amounts
    return Outlook(loans, pd.DataFrame({"loss": losses, "lgd": losses / amounts.sum()}))


def _apply_scenario(fitted: FittedModel, X: Any, name: Any, changes: Any) -> pd.DataFrame:
    """Return the model's features from X with one scenario's changes, and warn of those that it may forecast badly.

    `changes` maps each feature to a value, an array, or a function of its column.
    """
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
    _warn_of_doubtful_changes(fitted, name, schema.encode(before), schema.encode(after))
    return after


def _warn_of_doubtful_changes(fitted: FittedModel, name: Any, before: Array, after: Array) -> None:
    """Warn of each change whose effect the model may get wrong, given the feature matrices before and after a scenario.

    These are a change to a time-varying feature whose effect a GP or trees may have absorbed, a value beyond the
    training range, and a value that becomes missing. A series of the period effect is meant to extrapolate, so it may
    leave its range.
    """
    schema = fitted.encoder.schema
    description = fitted.describe()
    beyond_range = "the model extrapolates there" if description.extrapolates else "trees are flat there"
    series = () if description.periods is None else description.periods.series.features
    n_loans = len(before)
    for j, (feature, column) in enumerate(zip(schema.names, schema.columns)):
        old, new = before[:, j], after[:, j]
        low, high = column.low, column.high
        is_changed = old != new

        has_one_value = n_loans >= _MIN_LOANS_TO_SEEM_TIME_VARYING and low < high and not np.ptp(old)
        is_time_varying = j in description.time_varying_features or has_one_value
        if description.may_absorb_time_effects and is_time_varying and is_changed.any():
            warn(
                f"The scenario {name!r} changes {feature!r}, which moves between periods more than between "
                "loans. The GP or the trees may hide most of its effect. Fit with period_effect=True to stress it."
            )
        n_outside = np.sum(is_changed & ((new < low) | (new > high)))
        if n_outside and j not in series:
            warn(
                f"The scenario {name!r} takes {feature!r} outside its training range ({low:g} to {high:g}) "
                f"in {n_outside:,} of {n_loans:,} rows; {beyond_range}, so its effect may be wrong."
            )
        n_made_missing = np.sum(np.isnan(new) & ~np.isnan(old))
        if n_made_missing:
            warn(f"The scenario {name!r} makes {feature!r} missing, or an unseen category, in {n_made_missing:,} rows.")


def _check_weights(weights: Any, scenarios: Mapping[str, Any]) -> None:
    """Refuse weights that are not a probability for each scenario, with a sum of 1."""
    if not isinstance(weights, Mapping) or set(weights) != set(scenarios):
        raise InputError(f"weights must be a dict with one weight for each scenario: {listing(scenarios)}.")
    for name, weight in weights.items():
        check_number(f"The weight of {name!r}", weight, 0, 1, ends="[]")
    total = sum(weights.values())
    if abs(total - 1) > _WEIGHT_SUM_TOLERANCE:
        raise InputError(f"The scenarios' weights sum to {total:g}. They must sum to 1.")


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
    """Return the expected LGD and loss of a book under scenarios that change its features.

    Parameters
    ----------
    model : estimator
        A fitted model.
    X : DataFrame or array_like
        The loans' features before any change.
    exposure : array_like
        Each loan's exposure at default.
    coords, time, open_for : optional
        As in `predict`.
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
        _check_weights(weights, scenarios)
    frames = {name: _apply_scenario(fitted, X, name, changes) for name, changes in scenarios.items()}
    time = fitted.encoder.time(X, time)  # The changed tables hold only the features, so the time is taken from X.
    # Reading the unchanged loans gives their warnings once. Each scenario has already warned of its changes.
    fitted.encoder.read(X, coords, time=time, open_for=open_for)
    with collect_warnings():
        lgds = {name: model.predict(frame, coords, time=time, open_for=open_for) for name, frame in frames.items()}
    if weights is not None:
        lgds["weighted"] = np.sum([weight * lgds[name] for name, weight in weights.items()], axis=0)
    return _outlook(lgds, X, amounts)


def _quantile_with_shock(shock: Shock, probability: float, sd: Array) -> Array:
    """Return the quantile of the shock plus an independent normal variable, for each standard deviation in `sd`."""
    grid = np.linspace(sd.min(initial=0), sd.max(initial=0), _N_GRID_SDS)
    return np.interp(sd, grid, [shock.quantile(probability, grid_sd**2) for grid_sd in grid])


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
    """Return each loan's "expected" LGD, and its "downturn" LGD with the GP, the period and any shock at a quantile.

    A loan's figure does not depend on the rest of the book, and leaves out its own chance. So the total is no quantile
    of the portfolio's loss, and in a small book it lies below that. Nor is it a supervisor's downturn LGD.

    Parameters
    ----------
    model : estimator
        A fitted model that forecasts distributions.
    X : DataFrame or array_like
        The loans' features.
    exposure : array_like
        Each loan's exposure at default.
    coords, time, open_for : optional
        As in `predict`.
    quantile : float
        The probability of the quantile at which the sum of the GP, the period effect and the shock is held.
    shock : Shock or float, optional
        As in `simulate_portfolio`. A model with neither a GP nor a period effect needs one.
    """
    description = fitted_model(model, distribution=True).describe()
    check_number("quantile", quantile, 0, 1)
    _columns.check_aligned(X=X, exposure=exposure)
    amounts = _columns.amounts(exposure, "exposure")
    shock = Shock.given(shock)
    if shock is None and not description.is_systematic:
        raise InputError(
            "A model without a GP has no systematic part. Fit it with period_effect=True, or pass "
            "shock=estimate_shock(model, X, y, time=...)."
        )
    if shock is None and description.periods is None:
        warn(THIN_TAILS)
    forecast = model.forecast(X, coords, time=time, open_for=open_for)
    distribution = forecast.distribution()
    total_shock = with_normal_error(shock, forecast.immaturity_sd)
    centre = 0.0 if total_shock is None else Centring(total_shock).of_loans(distribution)

    def downturn_shift(sd: Array) -> Array:
        """Return each loan's latent shift at the quantile, given the standard deviation of its systematic part."""
        if total_shock is None:
            return ndtri(quantile) * sd
        return centre + _quantile_with_shock(total_shock, quantile, sd)

    lgds = {"expected": distribution.mean(), "downturn": forecast.mean_given(downturn_shift, quantile)}
    return _outlook(lgds, X, amounts)
