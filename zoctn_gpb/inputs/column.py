"""One feature: its kind, a summary of its training values, and how new values become numbers.

Numbers stay as they are, dates become decimal years, durations days, and labels codes. NaN is missing.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates, _files
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, InputTypeError, listing, quoted, warn
from zoctn_gpb.inputs import spelling

# "measure" is a number or a date in a model file of version 1, which does not say which.
Kind = Literal["number", "date", "duration", "category", "postal code", "measure"]

MOST_CATEGORIES = 10_000
STAND_INS = 40  # values that stand for a column's distribution: the middles of as many equal shares
_SHARES = (np.arange(STAND_INS) + 0.5) / STAND_INS
_SUMMARY_ROWS = 50_000  # that are enough for quantiles
# Trees learn what a blank means only from this many rows, or from this share of a small book.
_ENOUGH_BLANKS, _ENOUGH_BLANK_SHARE = 20, 0.02
_YEARS = (1678, 2262)
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty", "integer-na", "complex")
_UNUSABLE = {"time": "times of day", "interval": "intervals"}


def unusable(values: pd.Series) -> str:
    """What a column holds, if that is nothing that a model can take."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return ""
    content = _dates.content(values)
    if isinstance(values.dtype, pd.CategoricalDtype) or content in ("string", *_NUMBERS):
        return ""
    if content.startswith(("mixed", "unknown")):
        objects = values.dropna().astype(object)
        if objects.map(lambda value: isinstance(value, pd.DateOffset)).any():
            return "steps of the calendar, whose length varies"
        if not objects.map(pd.api.types.is_scalar).all():
            return "lists, records or other objects"
    return _UNUSABLE.get(content, "")


def kind_of(values: pd.Series) -> Kind:
    """By the values' type. Python numbers with a stray word among them are numbers, so that the word is reported."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if pd.api.types.is_numeric_dtype(values.dtype):
        return "number"
    if _dates.is_duration(values) or _dates.spelt(values, _dates.DURATION):
        return "duration"
    if _dates.is_date(values) or (_dates.spelt(values, _dates.ISO_DATE) and _dates.is_date(_dates.as_dates(values))):
        return "date"
    content = _dates.content(values)
    if content in ("mixed", "mixed-integer"):
        share = values.dropna().map(lambda value: isinstance(value, int | float | np.number)).mean()
        return "number" if share >= 0.8 else "category"
    return "number" if content in _NUMBERS else "category"


def checked(values: pd.Series, what: str) -> pd.Series:
    """The column, unless it holds what no model can take."""
    if content := unusable(values):
        raise InputTypeError(f"{what} holds {content}. Turn it into numbers or labels, or leave it out.")
    return values


def has_too_many(levels: int, values: pd.Series) -> bool:
    """Whether a column has so many labels that it is an id, or numbers that were read as text."""
    return bool(levels > min(MOST_CATEGORIES, max(20, 0.7 * values.count())))


def _levels(name: str, values: pd.Series) -> tuple[str, ...]:
    levels = tuple(_columns.categories(values).categories)
    if has_too_many(len(levels), values):
        raise InputError(
            f"The text column {name!r} has {len(levels):,} different values in {values.count():,} rows, such as "
            f"{listing(levels[:3])}. Drop it if it is an id, convert it if it holds numbers or dates, or group its "
            f"levels (at most {MOST_CATEGORIES:,})."
        )
    if alike := spelling.look_alikes(levels):
        shown = "; ".join(" and ".join(map(quoted, group[:3])) for group in alike[:3])
        warn(
            f"The feature {name!r} has labels that differ only in letter case, spacing or zeros: {shown}. They count "
            "as different categories. If they are the same, spell them alike."
        )
    return levels


@dataclass(frozen=True)
class Column:
    """A feature as training saw it. A model file of version 1 has only the name, the levels and the range."""

    name: str
    kind: Kind
    levels: tuple[str, ...] = ()
    width: int = 0  # of a postal code
    low: float = np.nan
    high: float = np.nan
    rows: int = 0
    missing: int = 0
    counts: tuple[int, ...] = ()  # of the levels
    quantiles: tuple[float, ...] = ()  # at the middles of `STAND_INS` equal shares
    shares: tuple[float, ...] = ()  # of the values at or below each of the quantiles
    blank_is_zero: bool = False  # in a model file of version 1, whose trees never saw this feature missing

    @classmethod
    def learn(cls, name: str, values: pd.Series) -> "Column":
        """The column's kind and labels. `summarised` adds the rest."""
        kind = kind_of(checked(values, f"The feature {name!r}"))
        if kind != "category":
            return cls(name, kind)
        levels = _levels(name, values)
        width = spelling.postal_width(name, levels)
        return cls(name, "postal code" if width else kind, levels, width)

    def summarised(self, encoded: Array) -> "Column":
        blank = np.isnan(encoded)
        known = encoded[~blank] if blank.any() else encoded
        counted = replace(self, rows=len(encoded), missing=int(blank.sum()))
        if self.is_categorical:
            return replace(counted, counts=tuple(np.bincount(known.astype(int), minlength=len(self.levels)).tolist()))
        if not len(known):
            return counted
        some = np.sort(known[:: 1 + len(known) // _SUMMARY_ROWS])
        quantiles = some[(_SHARES * len(some)).astype(int)]
        shares = np.searchsorted(some, quantiles, "right") / len(some)
        low, high = float(known.min()), float(known.max())
        return replace(counted, low=low, high=high, quantiles=tuple(quantiles.tolist()), shares=tuple(shares.tolist()))

    @property
    def is_categorical(self) -> bool:
        return self.kind in ("category", "postal code")

    @property
    def is_summarised(self) -> bool:
        return self.rows > 0

    @property
    def stand_ins(self) -> Array:
        """Values over which to average a blank, where training had too few blanks to learn from. Otherwise none."""
        if self.missing >= min(_ENOUGH_BLANKS, _ENOUGH_BLANK_SHARE * self.rows):
            return np.empty(0)
        if self.is_categorical:
            return np.searchsorted(np.cumsum(self.counts), _SHARES * sum(self.counts)).astype(float)
        return np.array(self.quantiles)

    def encode(self, values: pd.Series) -> Array:
        what = f"The feature {self.name!r}"
        values = checked(values, what)
        if self.is_categorical:
            position, distinct = pd.factorize(values)
            return np.array([*(self.code(_columns.label(value)) for value in distinct), np.nan])[position]
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        if self.kind == "date":
            return self._years(values, what)
        if self.kind == "duration":
            return self._days(values, what)
        if _dates.is_date(values) and (self.kind == "measure" or _YEARS[0] < self.low <= self.high < _YEARS[1]):
            return _dates.years(values)
        return _columns.numbers(values, what)

    def _years(self, values: pd.Series, what: str) -> Array:
        if _dates.is_date(dates := _dates.as_dates(values)):
            return _dates.years(dates)
        numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
        bad = values.notna().to_numpy() & ~((numbers > _YEARS[0]) & (numbers < _YEARS[1]))
        if bad.any():
            raise InputError(
                f"{what} held dates in training, but does not in {_columns.rows(values, bad)}. Give it as dates, or "
                "as 2010-07-15 or 20100715. A spreadsheet's day numbers must be formatted as dates."
            )
        return numbers

    def _days(self, values: pd.Series, what: str) -> Array:
        if values.isna().all():
            return np.full(len(values), np.nan)
        if kind_of(values) != "duration":
            raise InputError(
                f"{what} held durations in training, but does not in {_columns.rows(values, values.notna().to_numpy())}"
                ". Give it with its unit, as pd.to_timedelta(values, unit='D') does, or as text such as '30 days'."
            )
        return _dates.days(values)

    def _key(self, label: str) -> str:
        return spelling.key((self.width and spelling.postal_digits(label)) or label)

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels)}

    @cached_property
    def _respelt(self) -> dict[str, int]:
        """Codes by key, for the keys that only one level has."""
        keys = [self._key(level) for level in self.levels] if self.is_summarised else []
        times = Counter(keys)
        return {key: code for code, key in enumerate(keys) if times[key] == 1}

    def code(self, label: str) -> float:
        """The code of a level, in any spelling that leaves no doubt. NaN for a label that training did not see."""
        if label in self._exact:
            return self._exact[label]
        escaped = f"'{label}"  # Release 0.2.0 learnt this level from a CSV file that it had written itself.
        if escaped in self._exact and _files.without_apostrophe(escaped) == label:
            return self._exact[escaped]
        return self._respelt.get(self._key(label), np.nan)
