"""A user's table as a backtest uses it, stores it, and knows it again."""

import hashlib

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb.backtesting.records import setup_of
from zoctn_gpb.backtesting.settings import Roles, Window
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs import target as targets
from zoctn_gpb.inputs.column import checked, kind_of

UNCAPPED = "lgd_uncapped"  # the column in which a backtest keeps the losses of `realised_lgd`, for the ECB's tables


def storable(column: pd.Series) -> pd.Series:
    """A column in a dtype that Parquet keeps, with the meaning that it has for a model."""
    kind = kind_of(checked(column, f"The column {column.name!r}"))
    if kind == "date":
        return pd.Series(_dates.timestamps(_dates.as_dates(column)).as_unit("us"), column.index, name=column.name)
    if kind == "duration":
        return _dates.durations(column)
    if kind == "category":
        return pd.Series(_columns.categories(column), column.index, name=column.name)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iubf":
        return column
    return pd.Series(_columns.numbers(column, f"The column {column.name!r}"), column.index, name=column.name)


def with_true_boundaries(frame: pd.DataFrame, target: str) -> pd.DataFrame:
    """The table, with any squeezed zeros and ones put back, so that they are scored as they are fitted."""
    what = f"The target {target!r}"
    if realised.is_its_loss(frame, target):
        frame = frame.assign(**{UNCAPPED: frame[target], target: _columns.capped(frame[target])})
    given = _columns.numbers(frame[target], what)
    restored = targets.unsqueezed(given, what)
    return frame if restored is given else frame.assign(**{target: restored})


def used_columns(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    return pd.DataFrame({name: storable(frame[name]) for name in roles.columns})


def to_store(used: pd.DataFrame, frame: pd.DataFrame, segments: list[str]) -> pd.DataFrame:
    """The columns that a folder keeps."""
    segments = [*segments, *([UNCAPPED] if UNCAPPED in frame else [])]
    kept = used.assign(**{name: storable(_columns.require(frame, name, "segment")) for name in segments})
    index = frame.index.to_flat_index()
    return kept.set_axis((index.map(str) if index.dtype == object else index).rename(None))


def fingerprint(used: pd.DataFrame, roles: Roles, window: Window) -> str:
    """Of the values that are used, in their order, and of the setup."""
    digest = hashlib.sha256(repr(setup_of(roles, window)).encode())
    for _, column in used.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(repr(list(column.cat.categories)).encode())
            column = column.cat.codes
        values = _dates.days(column) if _dates.is_duration(column) else _columns.times(column, "A column")
        digest.update(np.nan_to_num(values, nan=-np.pi).tobytes())  # NaN has many bit patterns
    return digest.hexdigest()
