"""Turn one user's column into a checked array. Errors name the column, the row and the remedy."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _dates
from zoctn_gpb._tables import series
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, InputTypeError, quoted, shortened, suggest, warn

# A share this close to 0 or 1 counts as 0 or 1. It is wider than the float32 rounding in which
# GPBoost keeps its labels, and keeps one y of 1e-300 from dominating the logit scale.
ROUNDING = 1e-7
UNCAPPED = "uncapped"  # the key in pandas' `attrs` under which `realised_lgd` names its column of losses
_WORDS = {"true": 1.0, "false": 0.0, "": np.nan, "nan": np.nan}  # text that stands for a number
_BEYOND_ANY_SHARE = 1.5  # costs can take a loss over 1, but not a quarter of them this far
_MOST_PERCENT = 300  # for nine in ten


def rows(column: pd.Series, bad: Array) -> str:
    """Say how many rows are bad, and which is the first."""
    first, count = int(np.argmax(bad)), int(np.sum(bad))
    value = column.iloc[first]
    shown = value.item() if isinstance(value, np.generic) else value
    unit = "line" if column.index.name == "line" else "row"
    where = f"{unit} {shortened(str(column.index[first]))}: {quoted(shown)}"
    return f"1 row ({where})" if count == 1 else f"{count:,} rows (the first is {where})"


def numbers(column: pd.Series, what: str) -> Array:
    """Floats, with NaN for missing."""
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"Complex data not supported: {what} holds complex numbers.")
    if _dates.is_date(column) or _dates.is_duration(column):
        held = "dates" if _dates.is_date(column) else "durations"
        raise InputError(f"{what} holds {held}, where numbers are needed. Give it as a number, in the right unit.")
    if not pd.api.types.is_numeric_dtype(column.dtype):
        given = column.astype(object).where(column.notna(), None)
        parsed = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        bad = np.isnan(parsed) & column.notna().to_numpy()
        words = given[bad].map(lambda value: str(value).strip().lower())
        parsed[bad], bad[bad] = words.map(_WORDS).to_numpy(float), ~words.isin(list(_WORDS)).to_numpy()
        if bad.any():
            raise InputTypeError(f"{what} is not a number in {rows(column, bad)}. Correct it, or make it missing.")
        return parsed
    return column.to_numpy(dtype=float, na_value=np.nan)


def complete(column: pd.Series, values: Array, what: str) -> Array:
    """Return `values`, unless one is missing or infinite."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(f"{what} is missing (NaN) or infinite in {rows(column, bad)}. Fill in or drop those rows.")
    return values


def other_scale(y: Array) -> str:
    """What to do about values that are not meant as shares at all, or nothing. Cures, at 0, say nothing either way."""
    losses = y[y > 0]
    if not len(losses) or np.quantile(losses, 0.75) <= _BEYOND_ANY_SHARE:
        return ""
    if np.quantile(losses, 0.9) <= _MOST_PERCENT:
        return "It looks like percent: divide by 100, and do not clip it before that."
    return "It looks like amounts: divide by the exposure, and do not clip it before that."


def capped(column: pd.Series) -> pd.Series:
    """The losses of `realised_lgd` within [0, 1], as models take them."""
    values = pd.Series(numbers(column, f"The target {quoted(column.name)}"), column.index, name=column.name)
    if remedy := other_scale(values.to_numpy()):
        raise InputError(f"Many losses in {quoted(column.name)} are far above 1, so clipping would wreck it. {remedy}")
    if (below := int((values < -ROUNDING).sum())) + (above := int((values > 1 + ROUNDING).sum())):
        warn(f"Clipped {quoted(column.name)}: {below:,} values below 0 and {above:,} above 1.")
    return values.clip(0, 1).where(values.abs() < np.inf, values)


def shares(values: Any, what: str = "y", *, allow_missing: bool = False) -> Array:
    """Shares in [0, 1], with those within rounding of a boundary moved onto it."""
    column = series(values, what)
    y = numbers(column, what)
    complete(column, np.where(np.isnan(y), 0.0, y) if allow_missing else y, what)
    bad = (y < -ROUNDING) | (y > 1 + ROUNDING)
    if bad.any() and column.name is not None and column.attrs.get(UNCAPPED) == column.name:
        y = capped(column).to_numpy()
    elif bad.any():
        remedy = other_scale(y) or "If those are true losses and gains, clip them (`--clip` on the command line)."
        raise InputError(f"{what} lies outside [0, 1] in {rows(column, bad)}. {remedy}")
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


def times(column: pd.Series, what: str) -> Array:
    """Numbers as they are, and dates as decimal years (2010-01-01 is 2010.0). NaN for missing."""
    return _dates.years(column) if _dates.is_date(column) else numbers(column, what)


def label(value: Any) -> str:
    """A category as text, so that 1, 1.0 and "1" are one category."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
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
                f"The index of {name} differs from that of {first_name} (at position {at}: "
                f"{shortened(str(index[at]))} against {shortened(str(first[at]))}), so rows may be mismatched. "
                f"Align them, or pass {name}.to_numpy() to match by position."
            )


def require(frame: pd.DataFrame, name: Any, what: str) -> pd.Series:
    """The column `name`, or an error that suggests the nearest."""
    if name not in frame.columns:
        raise InputError(f"The {what} column {quoted(name)} is not in the data. {suggest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"More than one column is named {quoted(name)}. Rename or drop the copies.")
    return column
