"""Build all of the validators' tables at once."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import check_integer
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.shock import Shock
from zoctn_gpb.portfolio.simulation import group_dependence, simulate_sums
from zoctn_gpb.validation.ecb import ecb_backtest, ecb_counts, generalised_auc
from zoctn_gpb.validation.measures import (
    boundary_shares,
    calibration_by_decile,
    interval_coverage,
    loss_measures,
    pit_reliability,
    rootogram_counts,
)


def all_tables(
    y: Any, mean: Any, exposure: Any, distribution: Any, simulate: Callable[[Any], Array] | None, pools: Any = None
) -> dict[str, pd.DataFrame]:
    """Return the validators' tables for these forecasts, each under the name of its function.

    Without a `distribution`, there are only the tables that judge the `mean`. `simulate` is that of `ecb_backtest`.
    """
    tables = {
        "ecb_backtest": ecb_backtest(y, mean, simulate, pools=pools),
        "ecb_counts": ecb_counts(y, mean, pools=pools),
        "generalised_auc": generalised_auc(y, mean, pools=pools),
        "loss_measures": loss_measures(y, mean, exposure),
        "calibration_by_decile": calibration_by_decile(y, mean),
    }
    if distribution is not None:
        tables |= {
            "interval_coverage": interval_coverage(y, distribution),
            "boundary_shares": boundary_shares(y, distribution),
            "pit_reliability": pit_reliability(y, distribution),
            "rootogram_counts": rootogram_counts(y, distribution),
        }
    return tables


def validate(
    model: Estimator,
    X: Any,
    y: Any,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
    pools: Any = None,
    groups: Any = None,
    shock: Shock | float | None = None,
    n_sims: int = 1000,
    random_state: int = 0,
) -> dict[str, pd.DataFrame]:
    """Forecast one period's loans, and return all of the validators' tables, each under the name of its function.

    A model that forecasts only means gets only the tables that judge means.

    Parameters
    ----------
    model : estimator
        A fitted model.
    X, coords, time
        The loans' features, places and times of default, as in `predict`.
    y : array-like of shape (loans,)
        Realised LGD.
    exposure : array-like of shape (loans,), optional
        The weights of `loss_measures`.
    pools : array-like of shape (loans,), optional
        Each loan's pool, for the ECB's tables.
    groups : array-like of shape (loans,), optional
        As in `simulate_portfolio`, for the simulated p-values.
    shock : Shock or float, optional
        A shock to the whole period, as in `simulate_portfolio`, for the simulated p-values of `ecb_backtest`.
    n_sims : int
        The number of draws behind those p-values.
    random_state : int
        The seed of those draws.
    """
    description = fitted_model(model).describe()
    check_integer("n_sims", n_sims, 2)
    _columns.check_aligned(X=X, y=y, exposure=exposure, pools=pools, groups=groups)
    forecast = model.forecast(X, coords, time=time)
    period_shock = Shock.given(shock)
    distribution = forecast.distribution()
    if not description.has_distribution:
        return all_tables(y, distribution.mean(), exposure, distribution=None, simulate=None, pools=pools)

    dependence = group_dependence(model, groups)

    def simulate(loadings: Any) -> Array:
        return simulate_sums(
            forecast,
            joint=True,
            loadings=loadings,
            n_sims=n_sims,
            seed=random_state,
            shock=period_shock,
            groups=dependence,
        )

    return all_tables(y, distribution.mean(), exposure, distribution, simulate, pools)
