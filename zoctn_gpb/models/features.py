"""Users' features as a matrix of floats: numbers as they are, dates as years, categories as codes, NaN for missing."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, InputTypeError, listing, suggest, warn

MOST_COLUMNS, MOST_CATEGORIES = 5_000, 10_000
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def table(X: Any) -> pd.DataFrame:
    """X as a DataFrame, without copying where it can be helped."""
    if isinstance(X, pd.DataFrame):
        return X
    if sparse.issparse(X):
        raise InputTypeError("Sparse input is not supported. Pass X.toarray(), or categories as a text column.")
    if hasattr(X, "to_pandas"):
        return table(X.to_pandas())
    array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if array.ndim != 2:
        raise InputError(
            f"X must have two dimensions, but has shape {array.shape}. Reshape your data: "
            "X.reshape(-1, 1) for one feature, or frame[['name']] for one column."
        )
    return pd.DataFrame(array, copy=False)


def is_named(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas")


def find_column(column: Any, names: Sequence[str], option: str) -> int:
    """The position of a column that is given by name, or else by position. Digits are a position, as in TOML keys."""
    text = str(column)
    if text in names:
        return names.index(text)
    if text.isascii() and text.isdigit() and int(text) < len(names):
        return int(text)
    raise InputError(f"{option} names {column!r}, which is not a feature. {suggest(text, names)}")


def is_text(column: pd.Series) -> bool:
    """Python numbers with a stray word among them are numbers, so that the word is reported."""
    if pd.api.types.is_numeric_dtype(column.dtype) or _columns.is_date(column):
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    kind = pd.api.types.infer_dtype(column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column)
    if kind in ("mixed", "mixed-integer"):
        return bool(column.dropna().map(lambda value: isinstance(value, int | float | np.number)).mean() < 0.8)
    return kind not in _NUMBERS


def _too_many(levels: int, column: pd.Series) -> bool:
    return bool(levels > min(MOST_CATEGORIES, max(20, 0.7 * column.count())))


def usable_features(frame: pd.DataFrame, taken: list[Any]) -> list[str]:
    """The default features: every column that is not `taken`, a date, or an id."""

    def is_id(name: str, column: pd.Series) -> bool:
        named = re.search(r"(^|[^a-z])id$", name.lower()) is not None
        return (named or is_text(column)) and _too_many(column.nunique(), column)

    def is_date(column: pd.Series) -> bool:
        spelt = column.dropna().iloc[:100].astype(str).str.match(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
        return _columns.is_date(column) or bool(len(spelt) and spelt.all())

    others = ((name, column) for name, column in frame.items() if name not in taken)
    return [name for name, column in others if not is_date(column) and not is_id(name, column)]


def _levels(column: pd.Series, name: str) -> list[str]:
    levels = list(_columns.categories(column).categories)
    if _too_many(len(levels), column):
        raise InputError(
            f"The text column {name!r} has {len(levels):,} different values in {column.count():,} rows, such as "
            f"{listing(levels[:3])}. Drop it if it is an id, convert it if it holds numbers or dates, or group its "
            f"levels (at most {MOST_CATEGORIES:,})."
        )
    return levels


@dataclass(frozen=True)
class Schema:
    """The training columns. `levels` is None for a numeric one, and `ranges` is NaN for a categorical one."""

    names: list[str]
    named: bool
    levels: list[list[str] | None]
    ranges: list[tuple[float, float]]

    @classmethod
    def learn(cls, X: Any, rows: Array | None = None) -> tuple["Schema", Array]:
        """The schema of X, or of some of its rows, and their matrix."""
        frame, named = table(X), is_named(X)
        if not frame.shape[1]:
            raise InputError(f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required.")
        if frame.shape[1] > MOST_COLUMNS:
            raise InputError(f"X has {frame.shape[1]:,} columns, and the limit is {MOST_COLUMNS:,}. Is it transposed?")
        names = pd.Index([str(name) if named else f"x{name}" for name in frame.columns])
        if names.has_duplicates:
            raise InputError(f"More than one column is named {listing(names[names.duplicated()])}. Rename the copies.")
        frame = frame if rows is None else frame.iloc[rows]
        columns = [frame.iloc[:, j] for j in range(len(names))]
        levels = [_levels(column, name) if is_text(column) else None for name, column in zip(names, columns)]
        matrix = cls(list(names), named, levels, []).encode(frame if named else frame.to_numpy())
        ranges = [
            (float(np.fmin.reduce(column)), float(np.fmax.reduce(column))) if own is None else (np.nan, np.nan)
            for column, own in zip(matrix.T, levels)
        ]
        return cls(list(names), named, levels, ranges), matrix

    @property
    def categorical(self) -> tuple[int, ...]:
        return tuple(j for j, levels in enumerate(self.levels) if levels is not None)

    def position(self, feature: Any, option: str) -> int:
        """Where a feature is that an option gives by name or by position."""
        return find_column(feature, self.names, option)

    def by_position(self, values: Mapping[Any, Any], option: str) -> dict[int, Any]:
        """An option's values for features, under their positions."""
        found: dict[int, Any] = {}
        for feature, value in values.items():
            if (j := self.position(feature, option)) in found:
                raise InputError(f"{option} has {self.names[j]!r} twice, by name and by position. Give it once.")
            found[j] = value
        return found

    def select(self, X: Any, owner: str = "the model") -> pd.DataFrame:
        """The training columns of X, by name where both have names, else by position."""
        frame = table(X)
        if is_named(X) and (self.named or list(frame.columns) == self.names):
            frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
            if list(frame.columns) == self.names:
                return frame
            return pd.concat([_columns.require(frame, name, "feature") for name in self.names], axis=1)
        if frame.shape[1] != len(self.names):
            raise InputError(
                f"X has {frame.shape[1]} features, but {owner} is expecting {len(self.names)} features as input."
            )
        if self.named:
            warn(f"X has no column names, so its columns are taken to be {listing(self.names)}, in that order.")
        return frame.set_axis(self.names, axis=1)

    def encode(self, X: Any, owner: str = "the model") -> Array:
        frame = self.select(X, owner)
        matrix = np.empty(frame.shape, order="F")
        if frame.shape[1] > 1 and not self.categorical and (frame.dtypes == np.float64).all():
            source = frame.to_numpy()
            for start in range(0, len(frame), 2048):  # transposing in blocks stays in the cache
                matrix[start : start + 2048] = source[start : start + 2048]
        else:
            for j, (name, levels) in enumerate(zip(self.names, self.levels)):
                column = frame.iloc[:, j]
                matrix[:, j] = (
                    _columns.times(column, f"The feature {name!r}") if levels is None else _codes(column, levels)
                )
        for j, name in enumerate(self.names):
            if (bad := np.isinf(matrix[:, j])).any():
                where = _columns.rows(frame.iloc[:, j], bad)
                raise InputError(f"The feature {name!r} is infinite in {where}. Correct it, or make it missing (NaN).")
        return matrix

    def unseen(self, X: Any) -> dict[str, pd.Series]:
        """For each feature that has them, the counts of categories that training did not see."""
        frame, found = self.select(X), {}
        for name, levels in zip(self.names, self.levels):
            if levels is not None and (new := np.isnan(_codes(frame[name], levels)) & frame[name].notna()).any():
                found[name] = frame[name][new].map(_columns.label).astype(object).value_counts()
        return found


def _codes(column: pd.Series, levels: list[str]) -> Array:
    position, distinct = pd.factorize(column)
    known = {level: code for code, level in enumerate(levels)}
    return np.array([*(known.get(_columns.label(value), np.nan) for value in distinct), np.nan])[position]
