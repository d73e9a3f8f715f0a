"""Convert users' columns and tables from NumPy, polars or Arrow to pandas, without changing what any value means.

The argument `what` is the name by which an error calls the input.
"""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb.errors import InputError, InputTypeError, reason

MAX_COLUMNS = 5_000  # A table with more columns than this is refused.
# pandas can hold these Arrow types, but cannot work on them.
_UNWORKABLE_ARROW_TYPES = ("dictionary", "string_view", "binary_view", "month_day_nano")


def _to_pandas(values: Any, what: str) -> Any:
    """Convert a polars or Arrow table or column to pandas. Anything else is returned as it is."""
    if not hasattr(values, "to_pandas"):
        if hasattr(values, "collect_schema"):
            raise InputTypeError(f"{what} is a lazy table. Call its collect() first.")
        return values
    try:
        return values.to_pandas().reset_index(drop=True)
    except (ValueError, TypeError, NotImplementedError) as error:
        # Convert a table's columns one by one, so that the error names the column at fault.
        column_names = getattr(values, "column_names", None) or getattr(values, "columns", ())
        for name in column_names:
            _to_pandas(values[name], f"The column {name!r}")
        raise InputTypeError(f"{what} has a type that pandas lacks ({reason(error)}). Cast it to a number.") from error


def _series_from_array(array: Any, what: str) -> pd.Series:
    """Convert a 1-D NumPy array to a Series. A masked entry becomes missing, whatever number lies under the mask."""
    values = np.asarray(np.ma.getdata(array))
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("M", "Y"):
        raise InputTypeError(f"{what} holds durations in months or years, whose length varies. Give it as a number.")
    holds_bytes_or_records = values.dtype.kind in "SV"
    column = pd.Series(values.astype(object) if holds_bytes_or_records else values)
    return column.mask(np.ma.getmaskarray(array)) if np.ma.is_masked(array) else column


def _with_workable_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table in which the Arrow columns that pandas cannot work on have pandas' types. `frame` is unchanged."""
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(_UNWORKABLE_ARROW_TYPES):
            arrow_column = frame.iloc[:, j].array.__arrow_array__()
            frame = frame.copy(deep=False)
            frame.isetitem(j, arrow_column.to_pandas().array)
    return frame


def series(values: Any, what: str) -> pd.Series:
    """Return a Series, a table of one column, or anything array-like of shape (n,) or (n, 1), as a pandas Series."""
    values = _to_pandas(values, what)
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
    return _series_from_array(array, what)


def _is_record_array(X: Any) -> bool:
    return isinstance(X, np.ndarray) and bool(X.dtype.names)


def is_named(X: Any) -> bool:
    """Tell whether a table is of a type whose columns have names: pandas, polars, Arrow or a NumPy record array."""
    return isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas") or _is_record_array(X)


def table(X: Any, what: str = "X") -> pd.DataFrame:
    """Return any dense table as a DataFrame, without a copy where possible. Columns without names are numbered."""
    X = _to_pandas(X, what)
    if isinstance(X, pd.DataFrame):
        return _with_workable_types(X)
    if hasattr(X, "toarray"):
        raise InputTypeError("Sparse input is not supported. Pass X.toarray(), or categories as a text column.")
    if _is_record_array(X):
        return pd.DataFrame({name: series(X[name], f"The column {name!r}") for name in X.dtype.names})
    array = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
    if not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    if array.ndim != 2:
        raise InputError(
            f"{what} must have two dimensions, but has shape {array.shape}. Reshape your data: "
            "X.reshape(-1, 1) for one feature, or frame[['name']] for one column."
        )
    holds_durations_or_bytes = array.dtype.kind in "mS"
    if np.ma.isMaskedArray(array) or holds_durations_or_bytes:
        columns = {j: _series_from_array(column, f"Column {j} of {what}") for j, column in enumerate(array.T)}
        return pd.DataFrame(columns)
    return pd.DataFrame(array, copy=False)
