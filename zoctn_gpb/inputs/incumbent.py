"""Read the incumbent: a column of the bank's own forecasts of LGD, made at default."""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, quoted, warn

INCUMBENT = "incumbent"  # This is its name in every table.
_MAX_PLAUSIBLE_FORECAST = 2.0  # A higher one is likely to be a placeholder, or in another unit than the rest.


def _read_numbers(column: pd.Series, what: str) -> Array:
    """Return a column as floats. Text such as "45%" is a share."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return _columns.numbers(column, what)
    is_percent = column.astype(str).str.strip().str.endswith("%").to_numpy(bool, na_value=False)
    without_sign = column.astype(object).mask(is_percent, column.astype(str).str.strip().str.rstrip("%"))
    return _columns.numbers(without_sign, what) / np.where(is_percent, 100, 1)


def read_forecasts(column: pd.Series) -> Array:
    """Return the incumbent's forecasts as shares in [0, 1], with NaN for blanks, and warn of all that was changed.

    A column in percent is divided by 100. Forecasts above 1 are capped, as the losses that they are scored on are.
    """
    what = "The incumbent" if column.name is None else f"The incumbent {quoted(column.name)}"
    forecasts = _read_numbers(column, what)
    is_blank = np.isnan(forecasts)
    if is_blank.all():
        raise InputError(f"{what} is blank in every row. Name the column of the bank's own forecasts.")
    is_bad = (forecasts < 0) | np.isinf(forecasts)
    if is_bad.any():
        raise InputError(
            f"{what} is negative or infinite in {_columns.rows(column, is_bad)}. Correct it, or make it blank."
        )
    changes = []
    if _columns.wrong_scale_advice(forecasts / 100):
        raise InputError(f"{what} looks like amounts of money. Divide it by the exposure.")
    if _columns.wrong_scale_advice(forecasts):
        forecasts = forecasts / 100
        changes.append(f"{what} is taken as percent, in all {np.sum(~is_blank):,} rows that have a value.")
    if is_blank.any():
        changes.append(f"{what} is blank in {_columns.rows(column, is_blank)}. It is judged on the other loans alone.")
    is_above_one = forecasts > 1 + _columns.ROUNDING
    if is_above_one.any():
        changes.append(f"{what} is above 1 in {_columns.rows(column, is_above_one)}, and counts as 1 there.")
    is_implausible = forecasts > _MAX_PLAUSIBLE_FORECAST
    if is_implausible.any():
        changes.append(f"It is above 2 in {_columns.rows(column, is_implausible)}. If that is a placeholder, blank it.")
    if changes:
        warn(" ".join(changes))
    return np.minimum(forecasts, 1)
