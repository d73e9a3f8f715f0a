"""Prepare a user's table for a backtest: the columns that it uses, those that it stores, and their fingerprint."""

import hashlib

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates
from zoctn_gpb.backtesting.records import setup_of
from zoctn_gpb.backtesting.settings import Roles, Window
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs import target as targets
from zoctn_gpb.inputs.column import checked, kind_of

UNCAPPED = "lgd_uncapped"  # In this column a backtest keeps the losses of `realised_lgd`, for the ECB's tables.
_HASHED_FOR_NAN = -np.pi  # NaN has many bit patterns, so one number stands for it in a fingerprint.


def storable(column: pd.Series) -> pd.Series:
    """Return a column as dates, durations, categories or numbers, whichever it is to a model.

    Parquet keeps these dtypes, so a stored run reads back the same loans.
    """
    what = f"The column {column.name!r}"
    kind = kind_of(checked(column, what))
    if kind == "date":
        return pd.Series(_dates.timestamps(_dates.as_dates(column)).as_unit("us"), column.index, name=column.name)
    if kind == "duration":
        return _dates.durations(column)
    if kind == "category":
        return pd.Series(_columns.categories(column), column.index, name=column.name)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iubf":
        return column
    return pd.Series(_columns.numbers(column, what), column.index, name=column.name)


def with_true_boundaries(frame: pd.DataFrame, target: str) -> pd.DataFrame:
    """Return the table with its target as the models fit it, so that it is scored in the same form.

    Zeros and ones that were squeezed into the open interval are put back. Losses from `realised_lgd` are capped, and
    their uncapped values are kept in the column `UNCAPPED`.
    """
    what = f"The target {target!r}"
    if realised.is_realised_loss(frame, target):
        frame = frame.assign(**{UNCAPPED: frame[target], target: _columns.capped(frame[target])})
    losses = _columns.numbers(frame[target], what)
    restored = targets.unsqueezed(losses, what)
    return frame if restored is losses else frame.assign(**{target: restored})


def used_columns(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Return the columns that have a role, each made `storable`."""
    return pd.DataFrame({name: storable(frame[name]) for name in roles.columns})


def columns_to_store(used: pd.DataFrame, frame: pd.DataFrame, segments: list[str]) -> pd.DataFrame:
    """Return the table that a folder keeps: the `used` columns, and from `frame` the segments and any uncapped losses.

    Its index is that of `frame`, flat and unnamed. Labels that are Python objects become text.
    """
    extra_names = [*segments, UNCAPPED] if UNCAPPED in frame else segments
    stored = used.assign(**{name: storable(_columns.require(frame, name, "segment")) for name in extra_names})
    index = frame.index.to_flat_index()
    if index.dtype == object:
        index = index.map(str)
    return stored.set_axis(index.rename(None))


def fingerprint(used: pd.DataFrame, roles: Roles, window: Window) -> str:
    """Return a SHA-256 hash of the setup and of the used values, in their order. The index has no part in it.

    It enters every fold's key, so that a stored fold is reused only for the same data and setup.
    """
    digest = hashlib.sha256(repr(setup_of(roles, window)).encode())
    for _, column in used.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(repr(list(column.cat.categories)).encode())
            column = column.cat.codes
        values = _dates.days(column) if _dates.is_duration(column) else _columns.times(column, "A column")
        digest.update(np.nan_to_num(values, nan=_HASHED_FOR_NAN).tobytes())
    return digest.hexdigest()
