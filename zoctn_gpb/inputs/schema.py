"""A model's features together: which columns of a table they are, and their matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import blocks
from zoctn_gpb._tables import MOST_COLUMNS, is_named, table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, suggest, warn
from zoctn_gpb.inputs.column import STAND_INS, Column

_BLOCK = 2048  # rows that stay in the cache


def find_column(column: Any, names: Sequence[str], option: str, expected: str = "a feature") -> int:
    """The position of a column that is given by name, or else by position. Digits are a position, as in TOML keys."""
    text = str(column)
    if text in names:
        return names.index(text)
    if text.isascii() and text.isdigit() and int(text) < len(names):
        return int(text)
    raise InputError(f"{option} names {column!r}, which is not {expected}. {suggest(text, names)}")


@dataclass(frozen=True)
class TimeColumn:
    """The column of X that holds each loan's time, and is no feature."""

    name: str
    position: int


@dataclass(frozen=True)
class Schema:
    """The training columns. `named` is False where they came from an array, and are called x0, x1 and so on."""

    columns: tuple[Column, ...]
    named: bool
    time_column: TimeColumn | None = None

    @classmethod
    def learn(cls, X: Any, rows: Array | None = None, time_column: Any = None) -> tuple["Schema", Array]:
        """Return the schema of X, or of some of its rows, and their matrix.

        `time_column` is the name or the position of a column to leave out of the features.
        """
        frame, named = table(X), is_named(X)
        if not frame.shape[1]:
            raise InputError(f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required.")
        if frame.shape[1] > MOST_COLUMNS:
            raise InputError(f"X has {frame.shape[1]:,} columns, and the limit is {MOST_COLUMNS:,}. Is it transposed?")
        names = pd.Index([str(name) if named else f"x{name}" for name in frame.columns])
        if names.has_duplicates:
            raise InputError(f"More than one column is named {listing(names[names.duplicated()])}. Rename the copies.")
        time = None
        if time_column is not None:
            position = find_column(time_column, list(names), "time_column", "a column of X")
            if len(names) == 1:
                raise InputError("X has no column but time_column. Give it at least one feature.")
            time = TimeColumn(names[position], position)
            frame = frame.iloc[:, names != time.name]
            names = names.delete(position)
        frame = frame if rows is None else frame.iloc[rows]
        bare = cls(tuple(Column.learn(name, frame.iloc[:, j]) for j, name in enumerate(names)), named)
        matrix = bare.encode(frame)
        columns = tuple(column.summarised(values) for column, values in zip(bare.columns, matrix.T))
        return cls(columns, named, time), matrix

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def input_names(self) -> list[str]:
        """The columns of X as it was in training: the features, and any time column in its place."""
        names = list(self.names)
        if self.time_column is not None:
            names.insert(self.time_column.position, self.time_column.name)
        return names

    @property
    def categorical(self) -> tuple[int, ...]:
        return tuple(j for j, column in enumerate(self.columns) if column.is_categorical)

    def position(self, feature: Any, option: str) -> int:
        """Return the position among the features of a column that an option gives by name, or by its position in X."""
        if self.is_time_column(feature):
            raise InputError(f"{option} names {feature!r}, which is the time_column, and so is no feature.")
        return self.names.index(self.input_names[find_column(feature, self.input_names, option)])

    def is_time_column(self, column: Any) -> bool:
        """Tell whether a name, or a position in X, is that of the time column."""
        if self.time_column is None or str(column) in self.names:
            return False
        return str(column) in (self.time_column.name, str(self.time_column.position))

    def by_position(self, values: Mapping[Any, Any], option: str) -> dict[int, Any]:
        """An option's values for features, under their positions."""
        found: dict[int, Any] = {}
        for feature, value in values.items():
            if (j := self.position(feature, option)) in found:
                raise InputError(f"{option} has {self.names[j]!r} twice, by name and by position. Give it once.")
            found[j] = value
        return found

    def _matches_by_name(self, X: Any) -> bool:
        return is_named(X) and (self.named or list(table(X).columns) in (self.names, self.input_names))

    def _by_position(self, frame: pd.DataFrame, owner: str) -> pd.DataFrame:
        """Give a table the names that X had in training."""
        if frame.shape[1] != len(self.input_names):
            raise InputError(
                f"X has {frame.shape[1]} features, but {owner} is expecting {len(self.input_names)} features as input."
            )
        return frame.set_axis(self.input_names, axis=1)

    def select(self, X: Any, owner: str = "the model") -> pd.DataFrame:
        """Return the features of X: by name where both it and the training data have names, and else by position."""
        frame = table(X)
        if self._matches_by_name(X):
            frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
        else:
            frame = self._by_position(frame, owner)
            if self.named:
                warn(f"X has no column names, so its columns are taken to be {listing(frame.columns)}, in that order.")
        if list(frame.columns) == self.names:
            return frame
        return pd.concat([_columns.require(frame, name, "feature") for name in self.names], axis=1)

    def time_in(self, X: Any) -> pd.Series | None:
        """Return the time column of X, or None if the model has none."""
        if self.time_column is None:
            return None
        frame = table(X).rename(columns=str) if self._matches_by_name(X) else self._by_position(table(X), "the model")
        return _columns.require(frame, self.time_column.name, "time")

    def with_time_column(self, features: pd.DataFrame, time: Any) -> pd.DataFrame:
        """Undo `select`: put the time among the features, where X had it in training."""
        if self.time_column is None:
            return features
        return features.assign(**{self.time_column.name: time})[self.input_names]

    def encode(self, frame: pd.DataFrame) -> Array:
        """The matrix of a table that has just the training columns, in their order, as `select` gives them."""
        matrix = np.empty(frame.shape, order="F")
        plain = all(column.kind in ("number", "measure") for column in self.columns)
        if frame.shape[1] > 1 and plain and (frame.dtypes == np.float64).all():
            source = frame.to_numpy()
            for part in blocks(len(frame), _BLOCK):
                matrix[part] = source[part]
        else:
            for j, column in enumerate(self.columns):
                matrix[:, j] = column.encode(frame.iloc[:, j])
        for j, name in enumerate(self.names):
            if (bad := np.isinf(matrix[:, j])).any():
                where = _columns.rows(frame.iloc[:, j], bad)
                raise InputError(f"The feature {name!r} is infinite in {where}. Correct it, or make it missing (NaN).")
        return matrix

    @cached_property
    def _stand_ins(self) -> dict[int, Array]:
        """Each feature's are in an order of their own, so that two blanks in a row are not both low or both high."""
        found = {j: column.stand_ins for j, column in enumerate(self.columns)}
        return {j: np.random.default_rng(j).permutation(own) for j, own in found.items() if len(own)}

    def filled(self, matrix: Array) -> Array:
        """The matrix with one stand-in for each blank that trees have not learnt."""
        matrix = matrix.copy(order="F")
        for j, values in self._stand_ins.items():
            blank = np.isnan(matrix[:, j])
            matrix[blank, j] = np.resize(values, blank.sum())
        return matrix

    def averaged_over_blanks(self, function: Callable[[Array], Array], matrix: Array) -> Array:
        """`function` of the rows. A blank that trees have not learnt is averaged over its feature's training values.

        LightGBM itself would take it for 0.
        """
        out, blank = function(matrix), np.zeros(len(matrix), bool)
        for j in self._stand_ins:
            blank |= np.isnan(matrix[:, j])
        rows = np.flatnonzero(blank)
        for part in blocks(len(rows), _BLOCK):
            copies = np.repeat(matrix[rows[part], None, :], STAND_INS, axis=1)
            for j, values in self._stand_ins.items():
                copies[np.isnan(copies[:, 0, j]), :, j] = values
            found = function(copies.reshape(-1, matrix.shape[1]))
            out[rows[part]] = found.reshape(len(copies), STAND_INS, *out.shape[1:]).mean(axis=1)
        return out
