"""Tabulate recovery curves by year of default: as far as they are observed, and then as they are forecast."""

import numpy as np
import pandas as pd

from zoctn_gpb.regulatory.ledger.cells import as_dates
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.regulatory.recoveries.model import FittedRecoveries, OpenForecasts


def recovery_curves(accounts: Accounts, fitted: FittedRecoveries, forecasts: OpenForecasts) -> pd.DataFrame:
    """Return the table `RecoveryModel.curves_`, with a row for each year of default and reference date."""
    every = accounts.every_default
    year = pd.DatetimeIndex(as_dates(accounts.ledger.defaults.start)).year.to_numpy(int)
    is_open = np.isin(every, forecasts.default)
    tables = []
    for months in fitted.regression.reference_months:
        value = accounts.total("net_value", every, accounts.day_after(every, months))
        value[forecasts.default] += fitted.value_by(forecasts, months) * (forecasts.months < months)
        is_known = ~is_open | (accounts.months_at_extract >= months)
        by_loan = pd.DataFrame({"year": year, "months": months, "open": is_open, "value": value, "is_known": is_known})
        tables.append(
            by_loan.groupby(["year", "months"], as_index=False).agg(
                loans=("open", "size"), open=("open", "sum"), recovered=("value", "mean"), observed=("is_known", "all")
            )
        )
    return pd.concat(tables).sort_values(["year", "months"], ignore_index=True)
