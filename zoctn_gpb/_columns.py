"""Turn one column of a user's data into a checked array.

Errors name the column, the row and the remedy. The argument `what` is the name by which they call the column.
"""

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
UNCAPPED = "uncapped"  # Under this key in pandas' `attrs`, `realised_lgd` names its column of losses.
_NUMBER_BY_WORD = {"true": 1.0, "false": 0.0, "": np.nan, "nan": np.nan}
_MAX_UPPER_QUARTILE_OF_SHARES = 1.5  # Costs can take a loss over 1, but not a quarter of the losses this far.
_MAX_UPPER_DECILE_OF_PERCENTS = 300  # If over a tenth of the losses are larger, they are amounts of money.
_MISSING_SEGMENT = "(missing)"


def rows(column: pd.Series, bad: Array) -> str:
    """Describe the rows that the mask `bad` marks, for a message: "3 rows (the first is row 17: 'abc')".

    A row is called by its label in the index. An index named "line" holds the line numbers of a file.
    """
    n_bad = int(np.sum(bad))
    first = int(np.argmax(bad))
    value = column.iloc[first]
    if isinstance(value, np.generic):
        value = value.item()
    unit = "line" if column.index.name == "line" else "row"
    example = f"{unit} {shortened(str(column.index[first]))}: {quoted(value)}"
    return f"1 row ({example})" if n_bad == 1 else f"{n_bad:,} rows (the first is {example})"


def _parse_numbers(column: pd.Series, what: str) -> Array:
    """Read text or Python objects as floats. "true" is 1, "false" is 0, a blank is NaN, and other words are refused."""
    objects = column.astype(object).where(column.notna(), None)
    values = pd.to_numeric(objects, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    is_word = np.isnan(values) & column.notna().to_numpy()
    words = objects[is_word].map(lambda value: str(value).strip().lower())
    values[is_word] = words.map(_NUMBER_BY_WORD).to_numpy(float)
    is_unknown = np.zeros(len(column), bool)
    is_unknown[is_word] = ~words.isin(list(_NUMBER_BY_WORD)).to_numpy()
    if is_unknown.any():
        raise InputTypeError(f"{what} is not a number in {rows(column, is_unknown)}. Correct it, or make it missing.")
    return values


def numbers(column: pd.Series, what: str) -> Array:
    """Return a column as floats, with NaN for missing. Text is parsed, and dates and durations are refused."""
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"Complex data not supported: {what} holds complex numbers.")
    if _dates.is_date(column) or _dates.is_duration(column):
        content = "dates" if _dates.is_date(column) else "durations"
        raise InputError(f"{what} holds {content}, where numbers are needed. Give it as a number, in the right unit.")
    if not pd.api.types.is_numeric_dtype(column.dtype):
        return _parse_numbers(column, what)
    return column.to_numpy(dtype=float, na_value=np.nan)


def complete(column: pd.Series, values: Array, what: str) -> Array:
    """Return `values`, which were read from `column`, after refusing any that is missing or infinite."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        raise InputError(f"{what} is missing (NaN) or infinite in {rows(column, is_bad)}. Fill in or drop those rows.")
    return values


def wrong_scale_advice(y: Array) -> str:
    """Return advice for a message if losses seem to be in percent or in money, or the empty text if they are shares.

    Only positive losses are judged, since a cure is 0 on every scale.
    """
    losses = y[y > 0]
    if not len(losses) or np.quantile(losses, 0.75) <= _MAX_UPPER_QUARTILE_OF_SHARES:
        return ""
    if np.quantile(losses, 0.9) <= _MAX_UPPER_DECILE_OF_PERCENTS:
        return "It looks like percent: divide by 100, and do not clip it before that."
    return "It looks like amounts: divide by the exposure, and do not clip it before that."


def capped(column: pd.Series) -> pd.Series:
    """Clip realised losses to [0, 1], as models take them, and warn of how many lay outside.

    Losses that seem to be in percent or in money are refused. Missing and infinite values stay as they are.
    """
    name = quoted(column.name)
    losses = pd.Series(numbers(column, f"The target {name}"), column.index, name=column.name)
    remedy = wrong_scale_advice(losses.to_numpy())
    if remedy:
        raise InputError(f"Many losses in {name} are far above 1, so clipping would wreck it. {remedy}")
    n_below = int((losses < -ROUNDING).sum())
    n_above = int((losses > 1 + ROUNDING).sum())
    if n_below or n_above:
        warn(f"Clipped {name}: {n_below:,} values below 0 and {n_above:,} above 1.")
    is_finite = losses.abs() < np.inf
    return losses.clip(0, 1).where(is_finite, losses)


def shares(values: Any, what: str = "y", *, allow_missing: bool = False) -> Array:
    """Return losses as shares in [0, 1], with those within `ROUNDING` of 0 or 1 moved onto it.

    Values outside [0, 1] are refused, except in the loss column of `realised_lgd`, which is clipped with a warning.
    With `allow_missing`, NaN passes, as the loss of an open workout.
    """
    column = series(values, what)
    y = numbers(column, what)
    must_be_finite = np.where(np.isnan(y), 0.0, y) if allow_missing else y
    complete(column, must_be_finite, what)
    is_outside = (y < -ROUNDING) | (y > 1 + ROUNDING)
    if is_outside.any():
        is_realised_lgd = column.name is not None and column.attrs.get(UNCAPPED) == column.name
        if not is_realised_lgd:
            remedy = (
                wrong_scale_advice(y) or "If those are true losses and gains, clip them (`--clip` on the command line)."
            )
            raise InputError(f"{what} lies outside [0, 1] in {rows(column, is_outside)}. {remedy}")
        y = capped(column).to_numpy()
    return np.where(y <= ROUNDING, 0.0, np.where(y >= 1 - ROUNDING, 1.0, y))


def amounts(values: Any, what: str) -> Array:
    """Return weights or exposures as floats. They must be finite, not negative, and not all zero."""
    column = series(values, what)
    amount = complete(column, numbers(column, what), what)
    is_negative = amount < 0
    if is_negative.any():
        raise InputError(f"{what} is negative in {rows(column, is_negative)}. Correct or drop those rows.")
    if len(amount) and not amount.any():
        raise InputError(f"{what} is zero in every row. At least one weight or amount must be above zero.")
    return amount


def times(column: pd.Series, what: str) -> Array:
    """Return dates as decimal years (2010-01-01 is 2010.0), and numbers as they are. A blank gives NaN."""
    return _dates.years(column) if _dates.is_date(column) else numbers(column, what)


def label(value: Any) -> str:
    """Return a category as text, in such a way that 1, 1.0 and "1" are one category."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def categories(column: pd.Series) -> pd.Categorical:
    """Return a column as a categorical of text labels, with only the categories that occur. Blanks stay missing.

    A column that is categorical already keeps its order of categories. Otherwise they are sorted as text.
    """
    has_order = isinstance(column.dtype, pd.CategoricalDtype)
    position, distinct = pd.factorize(column, sort=has_order)
    labels = [label(value) for value in distinct]  # Two values, such as 1 and "1", can share a label.
    distinct_labels = pd.Index(list(dict.fromkeys(labels)) if has_order else sorted(set(labels)), dtype=object)
    code_by_position = np.r_[distinct_labels.get_indexer(labels), -1]  # A blank has position -1, and keeps that code.
    return pd.Categorical.from_codes(code_by_position[position], distinct_labels)


def groups(values: Any, what: str) -> pd.Categorical:
    """Return each row's segment. A category without rows is kept, and blank rows form the segment "(missing)"."""
    segments = pd.Categorical(series(values, what))
    if not segments.isna().any():
        return segments
    labels = [*map(label, segments.categories), _MISSING_SEGMENT]
    return segments.rename_categories(label).set_categories(labels).fillna(_MISSING_SEGMENT)


def _check_equal_lengths(inputs: dict[str, Any]) -> None:
    """Refuse an input that has another number of rows than the first. A scalar counts as one row."""
    lengths = [
        (name, len(value if hasattr(value, "__len__") else np.array(value, ndmin=1))) for name, value in inputs.items()
    ]
    for name, n_rows in lengths[1:]:
        first_name, first_n_rows = lengths[0]
        if n_rows != first_n_rows:
            raise InputError(f"{name} has {n_rows:,} rows but {first_name} has {first_n_rows:,}. They must be equal.")


def _check_equal_indexes(inputs: dict[str, Any]) -> None:
    """Refuse a pandas input whose index differs from that of the first pandas input."""
    indexes = [(name, value.index) for name, value in inputs.items() if isinstance(value, pd.Series | pd.DataFrame)]
    for name, index in indexes[1:]:
        first_name, first_index = indexes[0]
        if index.equals(first_index):
            continue
        differing_positions = (i for i, (left, right) in enumerate(zip(index, first_index)) if left != right)
        position = next(differing_positions, 0)
        raise InputError(
            f"The index of {name} differs from that of {first_name} (at position {position}: "
            f"{shortened(str(index[position]))} against {shortened(str(first_index[position]))}), "
            f"so rows may be mismatched. Align them, or pass {name}.to_numpy() to match by position."
        )


def check_aligned(**inputs: Any) -> None:
    """Refuse inputs of different lengths, and pandas inputs whose indexes differ. An input that is None is skipped."""
    present = {name: value for name, value in inputs.items() if value is not None}
    _check_equal_lengths(present)
    _check_equal_indexes(present)


def require(frame: pd.DataFrame, name: Any, what: str) -> pd.Series:
    """Return the one column called `name`. If there is none, the error gives its role, `what`, and the nearest name."""
    if name not in frame.columns:
        raise InputError(f"The {what} column {quoted(name)} is not in the data. {suggest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"More than one column is named {quoted(name)}. Rename or drop the copies.")
    return column
