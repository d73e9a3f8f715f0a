"""All of the validators' tables at once."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import check_integer
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.portfolio.shock import Shock
from zoctn_gpb.portfolio.simulation import simulate_sums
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
    tables = {
        "ecb_backtest": ecb_backtest(y, mean, simulate, pools=pools),
        "ecb_counts": ecb_counts(y, mean, pools=pools),
        "generalised_auc": generalised_auc(y, mean, pools=pools),
        "loss_measures": loss_measures(y, mean, exposure),
        "calibration_by_decile": calibration_by_decile(y, mean),
    }
    tests = (interval_coverage, boundary_shares, pit_reliability, rootogram_counts) if distribution is not None else ()
    return tables | {test.__name__: test(y, distribution) for test in tests}


def validate(
    model: Estimator,
    X: Any,
    y: Any,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
    pools: Any = None,
    shock: Shock | float | None = None,
    n_sims: int = 1000,
    random_state: int = 0,
) -> dict[str, pd.DataFrame]:
    """Every one of the validators' tables, by function name, for one period's loans."""
    description = fitted_model(model).describe()
    check_integer("n_sims", n_sims, 2)
    _columns.check_aligned(X=X, y=y, exposure=exposure, pools=pools)
    forecast, common = model.forecast(X, coords, time=time), Shock.given(shock)
    distribution = forecast.distribution()
    if not description.has_distribution:
        return all_tables(y, distribution.mean(), exposure, None, None, pools)

    def simulate(loadings: Any) -> Array:
        return simulate_sums(forecast, True, loadings, n_sims, random_state, common)

    return all_tables(y, distribution.mean(), exposure, distribution, simulate, pools)
