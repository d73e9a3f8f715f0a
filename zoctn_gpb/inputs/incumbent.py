"""Read the incumbent: a column of the bank's own forecasts of LGD, made at default."""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, quoted

INCUMBENT = "incumbent"  # This is its name in every table.
_MAX_PLAUSIBLE_FORECAST = 2.0  # A higher one is likely to be a placeholder, or in another unit than the rest.
# A column mixes shares and percent if over the first share of it is below 1, and over the second is implausible.
_MAX_SHARE_BELOW_ONE = 0.2
_MAX_IMPLAUSIBLE_SHARE = 0.05
_MIN_UNEXPLAINED_SHARE = 0.05  # No forecast at default leaves less of the losses' variance.
_MIN_LOANS_TO_JUDGE = 10


def _as_shares(column: pd.Series, what: str) -> tuple[Array, int]:
    """Return a column as shares, and the number of bare numbers that were taken as percent. "45%" is always a share."""
    has_sign = np.zeros(len(column), bool)
    bare = column
    if not pd.api.types.is_numeric_dtype(column.dtype):
        text = column.astype(str).str.strip()
        has_sign = text.str.endswith("%").to_numpy(bool, na_value=False)
        bare = column.astype(object).mask(has_sign, text.str.rstrip("%"))
    values = _columns.numbers(bare, what)
    is_bad = (values < 0) | np.isinf(values)
    if is_bad.any():
        raise InputError(f"{what} is negative or infinite in {_columns.rows(column, is_bad)}. Correct it, or blank it.")
    without_sign = values[~has_sign & (values > 0)]
    if _columns.wrong_scale_advice(without_sign / 100):
        raise InputError(f"{what} looks like amounts of money. Divide it by the exposure.")
    is_high = ~has_sign & (values > _MAX_PLAUSIBLE_FORECAST)
    has_shares = np.sum(without_sign < 1) > _MAX_SHARE_BELOW_ONE * len(without_sign)
    if has_shares and is_high.sum() > max(_MAX_IMPLAUSIBLE_SHARE * len(without_sign), 1):
        raise InputError(
            f"{what} is below 1 in many rows, and above 2 in {_columns.rows(column, is_high)}. Give all as shares or "
            "all in percent, and blank any placeholder."
        )
    is_percent = not has_shares and bool(_columns.wrong_scale_advice(without_sign))
    return values / np.where(has_sign | is_percent, 100, 1), is_percent * int(np.sum(~has_sign & ~np.isnan(values)))


def read_forecasts(column: pd.Series) -> tuple[Array, list[str]]:
    """Return the incumbent's forecasts as shares in [0, 1], with NaN for blanks, and sentences that count the changes.

    A column in percent is divided by 100. Forecasts above 1 are capped, as the losses that they are scored on are.
    """
    what = "The incumbent" if column.name is None else f"The incumbent {quoted(column.name)}"
    forecasts, n_in_percent = _as_shares(column, what)
    is_blank = np.isnan(forecasts)
    if is_blank.all():
        raise InputError(f"{what} is blank in every row. Name the column of the bank's own forecasts.")
    changes = []
    if n_in_percent:
        changes.append(f"{what} is taken as percent, in {n_in_percent:,} rows.")
    if is_blank.any():
        changes.append(f"{what} is blank in {_columns.rows(column, is_blank)}. It is judged on the other loans alone.")
    is_above_one = forecasts > 1 + _columns.ROUNDING
    if is_above_one.any():
        changes.append(f"{what} is above 1 in {_columns.rows(column, is_above_one)}, and counts as 1 there.")
    is_implausible = forecasts > _MAX_PLAUSIBLE_FORECAST
    if is_implausible.any():
        changes.append(f"It is above 2 in {_columns.rows(column, is_implausible)}. If that is a placeholder, blank it.")
    return np.minimum(forecasts, 1), changes


def signs_of_leakage(forecasts: Array, y: Array) -> list[str]:
    """Return a sentence if the forecasts are nearly the losses `y`, as when a bank overwrites them during workouts."""
    is_scored = ~np.isnan(y + forecasts)
    losses = np.clip(y[is_scored], 0, 1)
    if (
        len(losses) < _MIN_LOANS_TO_JUDGE
        or np.mean((losses - forecasts[is_scored]) ** 2) >= _MIN_UNEXPLAINED_SHARE * losses.var()
    ):
        return []
    return [
        "The incumbent all but equals the target. If it was updated during the workouts, it is no forecast: give its "
        "value on the day of default."
    ]
