"""Turn one user's column into a checked array. Errors name the column, the row and the remedy."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, InputTypeError, suggest

# A share this close to 0 or 1 counts as 0 or 1. It is wider than the float32 rounding in which
# GPBoost keeps its labels, and keeps one y of 1e-300 from dominating the logit scale.
ROUNDING = 1e-7


def series(values: Any, what: str) -> pd.Series:
    """One column, from a Series, a one-column table or anything array-like."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = np.atleast_1d(np.asarray(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{what} should be a 1d array with one value for each row, but has shape {array.shape}.")
    return pd.Series(array)


def rows(column: pd.Series, bad: Array) -> str:
    """Say how many rows are bad, and which is the first."""
    first, count = int(np.argmax(bad)), int(np.sum(bad))
    value = column.iloc[first]
    shown = value.item() if isinstance(value, np.generic) else value
    where = f"{'line' if column.index.name == 'line' else 'row'} {column.index[first]}: {shown!r}"
    return f"1 row ({where})" if count == 1 else f"{count:,} rows (the first is {where})"


def numbers(column: pd.Series, what: str) -> Array:
    """Floats, with NaN for missing."""
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"Complex data not supported: {what} holds complex numbers.")
    if is_date(column):
        raise InputError(f"{what} holds dates, where numbers are needed.")
    if not pd.api.types.is_numeric_dtype(column.dtype):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        bad = (parsed.isna() & column.notna()).to_numpy()
        if bad.any():
            raise InputTypeError(f"{what} is not a number in {rows(column, bad)}. Correct it, or make it missing.")
        column = parsed
    return column.to_numpy(dtype=float, na_value=np.nan)


def complete(column: pd.Series, values: Array, what: str) -> Array:
    """Return `values`, unless one is missing or infinite."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(f"{what} is missing (NaN) or infinite in {rows(column, bad)}. Fill in or drop those rows.")
    return values


def shares(values: Any, what: str = "y", *, allow_missing: bool = False) -> Array:
    """Shares in [0, 1], with those within rounding of a boundary moved onto it."""
    column = series(values, what)
    y = numbers(column, what)
    complete(column, np.where(np.isnan(y), 0.0, y) if allow_missing else y, what)
    bad = (y < -ROUNDING) | (y > 1 + ROUNDING)
    if bad.any():
        raise InputError(
            f"{what} lies outside [0, 1] in {rows(column, bad)}. If these are percentages, divide by 100; "
            "otherwise clip them to [0, 1] (`--clip` on the command line)."
        )
    return np.where(y <= ROUNDING, 0.0, np.where(y >= 1 - ROUNDING, 1.0, y))


def amounts(values: Any, what: str) -> Array:
    """Weights or exposures: finite, not negative, and not all zero."""
    column = series(values, what)
    amount = complete(column, numbers(column, what), what)
    if (amount < 0).any():
        raise InputError(f"{what} is negative in {rows(column, amount < 0)}. Correct or drop those rows.")
    if len(amount) and not amount.any():
        raise InputError(f"{what} is zero in every row. At least one weight or amount must be above zero.")
    return amount


def is_date(column: pd.Series) -> bool:
    """Whether a column holds dates, timestamps or periods, in any of pandas' dtypes."""
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind == "M":
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64", "period")


def timestamps(column: pd.Series) -> pd.DatetimeIndex:
    """A column of dates, in local time. A period stands for its first day."""
    if pd.api.types.infer_dtype(column) == "period":
        return pd.PeriodIndex(column).to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object).where(column.notna(), None)
    return pd.DatetimeIndex(pd.to_datetime(column)).tz_localize(None)


def times(column: pd.Series, what: str) -> Array:
    """Numbers as they are, and dates as decimal years (2010-01-01 is 2010.0). NaN for missing."""
    if not is_date(column):
        return numbers(column, what)
    stamps = timestamps(column)
    return np.asarray(stamps.year + (stamps.dayofyear - 1) / (365 + stamps.is_leap_year), dtype=float)


def label(value: Any) -> str:
    """A category as text, so that 1, 1.0 and "1" are one category."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def categories(column: pd.Series) -> pd.Categorical:
    """A column as the labels that occur in it: in the dtype's order where it has one, else sorted."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    position, distinct = pd.factorize(column, sort=ordered)
    labels = [label(value) for value in distinct]
    levels = pd.Index(list(dict.fromkeys(labels)) if ordered else sorted(set(labels)), dtype=object)
    return pd.Categorical.from_codes(np.r_[levels.get_indexer(labels), -1][position], levels)


def groups(values: Any, what: str) -> pd.Categorical:
    """Segments. A category without rows is kept, and rows without a segment form one of their own."""
    found = pd.Categorical(series(values, what))
    if not found.isna().any():
        return found
    return (
        found.rename_categories(label).set_categories([*map(label, found.categories), "(missing)"]).fillna("(missing)")
    )


def check_aligned(**inputs: Any) -> None:
    """Refuse inputs of different lengths, and pandas inputs whose indexes differ."""
    given = {name: value for name, value in inputs.items() if value is not None}
    sized = [(name, len(v if hasattr(v, "__len__") else np.array(v, ndmin=1))) for name, v in given.items()]
    for name, size in sized[1:]:
        if size != sized[0][1]:
            raise InputError(f"{name} has {size:,} rows but {sized[0][0]} has {sized[0][1]:,}. They must be equal.")
    indexed = [(name, v.index) for name, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if not index.equals(first):
            at = next((i for i, (a, b) in enumerate(zip(index, first)) if a != b), 0)
            raise InputError(
                f"The index of {name} differs from that of {first_name} (at position {at}: {index[at]} against "
                f"{first[at]}), so rows may be mismatched. Align them, or pass {name}.to_numpy() to match by position."
            )


def require(frame: pd.DataFrame, name: Any, what: str) -> pd.Series:
    """The column `name`, or an error that suggests the nearest."""
    if name not in frame.columns:
        raise InputError(f"The {what} column {name!r} is not in the data. {suggest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"More than one column is named {name!r}. Rename or drop the copies.")
    return column
