"""Users' containers, from NumPy, pandas, polars or Arrow, as pandas' own. No value changes its meaning on the way."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb.errors import InputError, InputTypeError, reason

MOST_COLUMNS = 5_000
_AWKWARD = ("dictionary", "string_view", "binary_view", "month_day_nano")


def _converted(values: Any, what: str) -> Any:
    """A polars or Arrow table or column as pandas', and anything else as it is."""
    if hasattr(values, "collect_schema") and not hasattr(values, "to_pandas"):
        raise InputTypeError(f"{what} is a lazy table. Call its collect() first.")
    if not hasattr(values, "to_pandas"):
        return values
    try:
        return values.to_pandas().reset_index(drop=True)
    except (ValueError, TypeError, NotImplementedError) as error:
        for name in getattr(values, "column_names", None) or getattr(values, "columns", ()):
            _converted(values[name], f"The column {name!r}")
        raise InputTypeError(f"{what} has a type that pandas lacks ({reason(error)}). Cast it to a number.") from error


def _unmasked(array: Any, what: str) -> pd.Series:
    """One column of an array. What a mask hides is missing, and not the number under it."""
    plain = np.asarray(np.ma.getdata(array))
    if plain.dtype.kind == "m" and np.datetime_data(plain.dtype)[0] in ("M", "Y"):
        raise InputTypeError(f"{what} holds durations in months or years, whose length varies. Give it as a number.")
    column = pd.Series(plain.astype(object) if plain.dtype.kind in "SV" else plain)
    return column.mask(np.ma.getmaskarray(array)) if np.ma.is_masked(array) else column


def _with_usual_types(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas can hold some of Arrow's types without being able to work on them. Those become its own."""
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(_AWKWARD):
            frame = frame.copy(deep=False)
            frame.isetitem(j, frame.iloc[:, j].array.__arrow_array__().to_pandas().array)
    return frame


def series(values: Any, what: str) -> pd.Series:
    """One column, from a Series, a one-column table or anything array-like."""
    values = _converted(values, what)
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = np.atleast_1d(values if np.ma.isMaskedArray(values) else np.asarray(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{what} should be a 1d array with one value for each row, but has shape {array.shape}.")
    return _unmasked(array, what)


def is_named(X: Any) -> bool:
    """Whether a table's columns have names."""
    return isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas") or bool(isinstance(X, np.ndarray) and X.dtype.names)


def table(X: Any, what: str = "X") -> pd.DataFrame:
    """A table as a DataFrame, without copying where it can be helped."""
    X = _converted(X, what)
    if isinstance(X, pd.DataFrame):
        return _with_usual_types(X)
    if hasattr(X, "toarray"):
        raise InputTypeError("Sparse input is not supported. Pass X.toarray(), or categories as a text column.")
    if isinstance(X, np.ndarray) and X.dtype.names:
        return pd.DataFrame({name: series(X[name], f"The column {name!r}") for name in X.dtype.names})
    array = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
    if not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    if array.ndim != 2:
        raise InputError(
            f"{what} must have two dimensions, but has shape {array.shape}. Reshape your data: "
            "X.reshape(-1, 1) for one feature, or frame[['name']] for one column."
        )
    if np.ma.isMaskedArray(array) or array.dtype.kind in "mS":
        return pd.DataFrame({j: _unmasked(column, f"Column {j} of {what}") for j, column in enumerate(array.T)})
    return pd.DataFrame(array, copy=False)
