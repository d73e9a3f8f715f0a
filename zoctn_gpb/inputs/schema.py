"""A model's features together: which columns of a table they are, and how they become a matrix of floats."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import blocks
from zoctn_gpb._tables import MAX_COLUMNS, is_named, table
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, suggest, warn
from zoctn_gpb.inputs.column import N_STAND_INS, Column

_ROWS_PER_BLOCK = 2048  # This many rows stay in the processor's cache.


def find_column(column: Any, names: Sequence[str], option: str, expected: str = "a feature") -> int:
    """Return the position in `names` of a column that a user gives by name or, if no name matches, by position.

    A position may be text, as the keys of a TOML file are. An error says that the option called `option` names
    something which is not `expected`.
    """
    text = str(column)
    if text in names:
        return names.index(text)
    if text.isascii() and text.isdigit() and int(text) < len(names):
        return int(text)
    raise InputError(f"{option} names {column!r}, which is not {expected}. {suggest(text, names)}")


def _checked_names(frame: pd.DataFrame, *, named: bool) -> pd.Index:
    """Return the names of X's columns as text, or x0, x1 ... unless `named`. Refuse none, too many and duplicates."""
    if not frame.shape[1]:
        raise InputError(f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required.")
    if frame.shape[1] > MAX_COLUMNS:
        raise InputError(f"X has {frame.shape[1]:,} columns, and the limit is {MAX_COLUMNS:,}. Is it transposed?")
    names = pd.Index([str(name) if named else f"x{name}" for name in frame.columns])
    if names.has_duplicates:
        raise InputError(f"More than one column is named {listing(names[names.duplicated()])}. Rename the copies.")
    return names


@dataclass(frozen=True)
class TimeColumn:
    """The column of X that holds each loan's time, and is no feature. `position` counts among all columns of X."""

    name: str
    position: int


@dataclass(frozen=True)
class Schema:
    """The columns of X as training saw them.

    Attributes
    ----------
    columns
        The features, in the order of the matrix.
    named
        Whether X had names. The columns of an array are called x0, x1 and so on.
    time_column
        The column of X that holds the time, if there is one. It is not among `columns`.
    """

    columns: tuple[Column, ...]
    named: bool
    time_column: TimeColumn | None = None

    @classmethod
    def learn(
        cls, X: Any, rows: Array | None = None, time_column: Any = None, random_effects: Sequence[Any] = ()
    ) -> tuple["Schema", Array]:
        """Return the schema of X and its encoded matrix, of shape (n, features).

        If `rows` is given, both are of only the rows that it selects. `time_column` is the name or the position of a
        column to leave out of the features. `random_effects` are those of columns to be taken as categories.
        """
        frame = table(X)
        named = is_named(X)
        names = _checked_names(frame, named=named)
        as_categories = {names[find_column(name, list(names), "random_effects")] for name in random_effects}
        time = None
        if time_column is not None:
            position = find_column(time_column, list(names), "time_column", expected="a column of X")
            if len(names) == 1:
                raise InputError("X has no column but time_column. Give it at least one feature.")
            time = TimeColumn(names[position], position)
            frame = frame.iloc[:, names != time.name]
            names = names.delete(position)
        if rows is not None:
            frame = frame.iloc[rows]
        # The columns' kinds are enough to encode them, and the summaries are then taken of the encoded values.
        columns = tuple(
            Column.learn(name, frame.iloc[:, j], is_random_effect=name in as_categories) for j, name in enumerate(names)
        )
        matrix = cls(columns, named).encode(frame)
        summarised_columns = tuple(column.summarised(encoded) for column, encoded in zip(columns, matrix.T))
        return cls(summarised_columns, named, time), matrix

    @cached_property
    def names(self) -> list[str]:
        """The names of the features."""
        return [column.name for column in self.columns]

    @cached_property
    def input_names(self) -> list[str]:
        """The names of the columns of X as it was in training: the features, and any time column in its place."""
        names = list(self.names)
        if self.time_column is not None:
            names.insert(self.time_column.position, self.time_column.name)
        return names

    @property
    def categorical(self) -> tuple[int, ...]:
        """The positions of the categorical features."""
        return tuple(j for j, column in enumerate(self.columns) if column.is_categorical)

    def position(self, feature: Any, option: str) -> int:
        """Return the position among the features of a column that an option gives by name, or by its position in X."""
        if self.is_time_column(feature):
            raise InputError(f"{option} names {feature!r}, which is the time_column, and so is no feature.")
        name = self.input_names[find_column(feature, self.input_names, option)]
        return self.names.index(name)

    def is_time_column(self, column: Any) -> bool:
        """Tell whether a name, or a position in X, is that of the time column."""
        if self.time_column is None or str(column) in self.names:
            return False
        return str(column) in (self.time_column.name, str(self.time_column.position))

    def by_position(self, values: Mapping[Any, Any], option: str) -> dict[int, Any]:
        """Return an option that maps features to values, with each key turned into the feature's `position`."""
        value_by_position: dict[int, Any] = {}
        for feature, value in values.items():
            j = self.position(feature, option)
            if j in value_by_position:
                raise InputError(f"{option} has {self.names[j]!r} twice, by name and by position. Give it once.")
            value_by_position[j] = value
        return value_by_position

    def _matches_by_name(self, X: Any) -> bool:
        """Tell whether X is read by name: it has names, and either training had too or they are just x0, x1 ..."""
        if not is_named(X):
            return False
        return self.named or list(table(X).columns) in (self.names, self.input_names)

    def _with_training_names(self, frame: pd.DataFrame, owner: str) -> pd.DataFrame:
        """Give a table's columns, by position, the names that X had in training. An error calls the model `owner`."""
        if frame.shape[1] != len(self.input_names):
            raise InputError(
                f"X has {frame.shape[1]} features, but {owner} is expecting {len(self.input_names)} features as input."
            )
        return frame.set_axis(self.input_names, axis=1)

    def select(self, X: Any, owner: str = "the model") -> pd.DataFrame:
        """Return the features of X in training's order, not yet encoded. An error calls the model `owner`.

        They are found by name where both X and the training data have names, and else by position.
        """
        frame = table(X)
        if self._matches_by_name(X):
            frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
        else:
            frame = self._with_training_names(frame, owner)
            if self.named:
                warn(f"X has no column names, so its columns are taken to be {listing(frame.columns)}, in that order.")
        if list(frame.columns) == self.names:
            return frame
        return pd.concat([_columns.require(frame, name, "feature") for name in self.names], axis=1)

    def time_in(self, X: Any) -> pd.Series | None:
        """Return the time column of X, or None if the model has none."""
        if self.time_column is None:
            return None
        if self._matches_by_name(X):
            frame = table(X).rename(columns=str)
        else:
            frame = self._with_training_names(table(X), owner="the model")
        return _columns.require(frame, self.time_column.name, "time")

    def with_time_column(self, features: pd.DataFrame, time: Any) -> pd.DataFrame:
        """Undo `select`: put the time among the features, where X had it in training."""
        if self.time_column is None:
            return features
        return features.assign(**{self.time_column.name: time})[self.input_names]

    def encode(self, frame: pd.DataFrame) -> Array:
        """Return the features that `select` gave as a column-major matrix of floats, of shape (n, features).

        A blank or an unseen category is NaN. Infinite values are refused.
        """
        matrix = np.empty(frame.shape, order="F")
        are_all_numeric = all(column.kind in ("number", "measure") for column in self.columns)
        if frame.shape[1] > 1 and are_all_numeric and (frame.dtypes == np.float64).all():
            # Nothing needs converting. The source may be row-major, so it is copied in blocks that stay in the cache.
            source = frame.to_numpy()
            for block in blocks(len(frame), _ROWS_PER_BLOCK):
                matrix[block] = source[block]
        else:
            for j, column in enumerate(self.columns):
                matrix[:, j] = column.encode(frame.iloc[:, j])
        for j, name in enumerate(self.names):
            is_infinite = np.isinf(matrix[:, j])
            if is_infinite.any():
                where = _columns.rows(frame.iloc[:, j], is_infinite)
                raise InputError(f"The feature {name!r} is infinite in {where}. Correct it, or make it missing (NaN).")
        return matrix

    @cached_property
    def stand_ins_by_position(self) -> dict[int, Array]:
        """The `Column.stand_ins` of each feature whose blanks were too rare in training for trees to learn.

        Each feature's are shuffled with another seed, so that two blanks in one row are not both low or both high.
        """
        shuffled = {}
        for j, column in enumerate(self.columns):
            stand_ins = column.stand_ins
            if len(stand_ins):
                shuffled[j] = np.random.default_rng(j).permutation(stand_ins)
        return shuffled

    def filled(self, matrix: Array) -> Array:
        """Return a copy of the matrix in which blanks that are too rare for trees to learn are imputed.

        Such a feature's blanks take its stand-ins, which are values from its training distribution, in turn.
        """
        matrix = matrix.copy(order="F")
        for j, stand_ins in self.stand_ins_by_position.items():
            is_blank = np.isnan(matrix[:, j])
            matrix[is_blank, j] = np.resize(stand_ins, is_blank.sum())
        return matrix

    def averaged_over_blanks(self, function: Callable[[Array], Array], matrix: Array) -> Array:
        """Return `function(matrix)`, with each blank that trees have not learnt averaged over its training values.

        LightGBM itself would take such a blank for 0. Instead, its row is evaluated `N_STAND_INS` times, once with each
        stand-in, and gets the mean. `function` maps a matrix of shape (n, features) to a new array of shape (n, ...).
        """
        result = function(matrix)
        has_blank = np.zeros(len(matrix), bool)
        for j in self.stand_ins_by_position:
            has_blank |= np.isnan(matrix[:, j])
        rows_with_blanks = np.flatnonzero(has_blank)
        for block in blocks(len(rows_with_blanks), _ROWS_PER_BLOCK):
            rows = rows_with_blanks[block]
            copies = np.repeat(matrix[rows, None, :], N_STAND_INS, axis=1)  # (rows, stand-ins, features)
            for j, stand_ins in self.stand_ins_by_position.items():
                is_blank = np.isnan(copies[:, 0, j])
                copies[is_blank, :, j] = stand_ins
            result_by_copy = function(copies.reshape(-1, matrix.shape[1]))
            result[rows] = result_by_copy.reshape(len(rows), N_STAND_INS, *result.shape[1:]).mean(axis=1)
        return result
