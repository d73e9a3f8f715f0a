"""One feature: its kind, a summary of its training values, and how new values become numbers.

Numbers stay as they are, dates become decimal years, durations become days, and categories become their codes 0, 1, 2
and so on. A blank, or a category that training did not see, becomes NaN.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates, _files
from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, InputTypeError, listing, quoted, warn
from zoctn_gpb.inputs import spelling

# "measure" is a number or a date in a model file of version 1, which does not say which.
Kind = Literal["number", "date", "duration", "category", "postal code", "measure"]

MAX_CATEGORIES = 10_000
_MAX_DISTINCT_SHARE = 0.7  # A column with more categories than this share of its values is taken for an id.
_CATEGORIES_ALWAYS_ALLOWED = 20  # This many are never too many, however few the rows.

N_STAND_INS = 40  # This many quantiles stand for a feature's distribution: the middles of as many equal shares.
_QUANTILE_PROBABILITIES = (np.arange(N_STAND_INS) + 0.5) / N_STAND_INS
_MAX_ROWS_FOR_QUANTILES = 50_000

# Trees learn what a blank means only from this many rows, or from this share of a small book.
_MIN_BLANKS_TO_LEARN = 20
_MIN_BLANK_SHARE_TO_LEARN = 0.02

# A number strictly between these can be a year. They are about the limits of pandas' timestamps in nanoseconds.
_MIN_YEAR = 1678
_MAX_YEAR = 2262

_MIN_NUMERIC_SHARE = 0.8  # A column of mixed Python objects is numeric if this share of its values are numbers.
# The next two are in the words of `_dates.content`.
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty", "integer-na", "complex")
_UNUSABLE_DESCRIPTIONS = {"time": "times of day", "interval": "intervals"}


def unusable(values: pd.Series) -> str:
    """Describe what a column holds if no model can take it, such as "times of day", or else return the empty text."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return ""
    content = _dates.content(values)
    if isinstance(values.dtype, pd.CategoricalDtype) or content in ("string", *_NUMERIC):
        return ""
    if content.startswith(("mixed", "unknown")):
        objects = values.dropna().astype(object)
        if objects.map(lambda value: isinstance(value, pd.DateOffset)).any():
            return "steps of the calendar, whose length varies"
        if not objects.map(pd.api.types.is_scalar).all():
            return "lists, records or other objects"
    return _UNUSABLE_DESCRIPTIONS.get(content, "")


def kind_of(values: pd.Series) -> Kind:
    """Return whether a column is a "number", a "date", a "duration" or a "category", by the type of its values.

    Text is a category unless all of it spells ISO dates or durations. Python numbers with a stray word among them count
    as numbers, so that the word is reported when they are read.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if pd.api.types.is_numeric_dtype(values.dtype):
        return "number"
    if _dates.is_duration(values) or _dates.spelt(values, _dates.DURATION):
        return "duration"
    if _dates.is_date(values):
        return "date"
    if _dates.spelt(values, _dates.ISO_DATE) and _dates.is_date(_dates.as_dates(values)):
        return "date"
    content = _dates.content(values)
    if content in ("mixed", "mixed-integer"):
        numeric_share = values.dropna().map(lambda value: isinstance(value, int | float | np.number)).mean()
        return "number" if numeric_share >= _MIN_NUMERIC_SHARE else "category"
    return "number" if content in _NUMERIC else "category"


def checked(values: pd.Series, what: str) -> pd.Series:
    """Return the column as it is, after refusing one that no model can take. The error calls it `what`."""
    description = unusable(values)
    if description:
        raise InputTypeError(f"{what} holds {description}. Turn it into numbers or labels, or leave it out.")
    return values


def has_too_many_categories(n_categories: int, values: pd.Series) -> bool:
    """Tell whether a column has so many categories that it is an id, or numbers that were read as text."""
    limit_for_rows = max(_CATEGORIES_ALWAYS_ALLOWED, _MAX_DISTINCT_SHARE * values.count())
    return bool(n_categories > min(MAX_CATEGORIES, limit_for_rows))


def _learn_categories(name: str, values: pd.Series, *, any_number: bool) -> tuple[str, ...]:
    """Return a feature's categories. Too many are refused, and those that differ only in spelling get a warning."""
    categories = tuple(_columns.categories(values).categories)
    if not any_number and has_too_many_categories(len(categories), values):
        raise InputError(
            f"The text column {name!r} has {len(categories):,} different values in {values.count():,} rows, such as "
            f"{listing(categories[:3])}. Drop it if it is an id, convert it if it holds numbers or dates, or group its "
            f"levels (at most {MAX_CATEGORIES:,})."
        )
    look_alikes = spelling.look_alikes(categories)
    if look_alikes:
        examples = "; ".join(" and ".join(map(quoted, group[:3])) for group in look_alikes[:3])
        warn(
            f"The feature {name!r} has labels that differ only in letter case, spacing or zeros: {examples}. They "
            "count as different categories. If they are the same, spell them alike."
        )
    return categories


def _encode_dates(values: pd.Series, what: str) -> Array:
    """Return as decimal years a feature that held dates in training. It may hold dates in any spelling, or years."""
    dates = _dates.as_dates(values)
    if _dates.is_date(dates):
        return _dates.years(dates)
    years = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    is_year = (years > _MIN_YEAR) & (years < _MAX_YEAR)
    is_bad = values.notna().to_numpy() & ~is_year
    if is_bad.any():
        raise InputError(
            f"{what} held dates in training, but does not in {_columns.rows(values, is_bad)}. Give it as dates, or "
            "as 2010-07-15 or 20100715. A spreadsheet's day numbers must be formatted as dates."
        )
    return years


def _encode_durations(values: pd.Series, what: str) -> Array:
    """Return as days a feature that held durations in training. Bare numbers are refused, since they have no unit."""
    if values.isna().all():
        return np.full(len(values), np.nan)
    if kind_of(values) != "duration":
        bad_rows = _columns.rows(values, values.notna().to_numpy())
        raise InputError(
            f"{what} held durations in training, but does not in {bad_rows}. Give it with its unit, as "
            "pd.to_timedelta(values, unit='D') does, or as text such as '30 days'."
        )
    return _dates.days(values)


@dataclass(frozen=True)
class Column:
    """A feature as training saw it. A model file of version 1 has only the name, the categories and the range.

    Attributes
    ----------
    name, kind
        The feature's name, and what it holds.
    levels
        The labels of a categorical feature. A category's code is its position here.
    width
        The number of digits of a postal code, and 0 for any other kind.
    low, high
        The smallest and the largest encoded value of a feature that is not categorical.
    rows, missing
        The number of training rows, and of blanks among them.
    counts
        The number of training rows in each category.
    quantiles
        The encoded values at the middles of `N_STAND_INS` equal shares, for a feature that is not categorical.
    shares, shares_below
        The share of the values that lie at or below each of the quantiles, and below. Older files lack the latter.
    blank_is_zero
        Whether a blank is taken as 0. It is in a model file of version 1 whose trees never saw this feature missing.
    """

    name: str
    kind: Kind
    levels: tuple[str, ...] = ()
    width: int = 0
    low: float = np.nan
    high: float = np.nan
    rows: int = 0
    missing: int = 0
    counts: tuple[int, ...] = ()
    quantiles: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()
    blank_is_zero: bool = False
    shares_below: tuple[float, ...] = ()

    @classmethod
    def learn(cls, name: str, values: pd.Series, *, is_random_effect: bool = False) -> "Column":
        """Return a column that knows its kind and its categories, and so can encode. `summarised` adds the rest.

        A feature with random effects is a category whatever it holds, and may have any number of levels.
        """
        kind = kind_of(checked(values, f"The feature {name!r}"))
        if kind != "category" and not is_random_effect:
            return cls(name, kind)
        categories = _learn_categories(name, values, any_number=is_random_effect)
        postal_width = spelling.postal_width(name, categories)
        return cls(name, "postal code" if postal_width else "category", levels=categories, width=postal_width)

    def summarised(self, encoded: Array) -> "Column":
        """Return a copy with the counts, or the range and the quantiles, of the encoded training values (n,)."""
        is_blank = np.isnan(encoded)
        known = encoded[~is_blank] if is_blank.any() else encoded
        counted = replace(self, rows=len(encoded), missing=int(is_blank.sum()))
        if self.is_categorical:
            counts = np.bincount(known.astype(int), minlength=len(self.levels))
            return replace(counted, counts=tuple(counts.tolist()))
        if not len(known):
            return counted
        sample = np.sort(known[thinning(len(known), _MAX_ROWS_FOR_QUANTILES)])
        quantiles = sample[(_QUANTILE_PROBABILITIES * len(sample)).astype(int)]
        shares_at_or_below = np.searchsorted(sample, quantiles, side="right") / len(sample)
        return replace(
            counted,
            low=float(known.min()),
            high=float(known.max()),
            quantiles=tuple(quantiles.tolist()),
            shares=tuple(shares_at_or_below.tolist()),
            shares_below=tuple((np.searchsorted(sample, quantiles) / len(sample)).tolist()),
        )

    @property
    def is_categorical(self) -> bool:
        return self.kind in ("category", "postal code")

    @property
    def is_summarised(self) -> bool:
        """Whether the counts and the quantiles are known. They are not in a model file of version 1."""
        return self.rows > 0

    @property
    def stand_ins(self) -> Array:
        """The `N_STAND_INS` encoded values over which to average the forecast for a blank.

        They follow the training distribution. The array is empty if training had enough blanks for trees to learn from.
        """
        if self.missing >= min(_MIN_BLANKS_TO_LEARN, _MIN_BLANK_SHARE_TO_LEARN * self.rows):
            return np.empty(0)
        if self.is_categorical:
            ranks = _QUANTILE_PROBABILITIES * sum(self.counts)
            return np.searchsorted(np.cumsum(self.counts), ranks).astype(float)
        return np.array(self.quantiles)

    def encode(self, values: pd.Series) -> Array:
        """Return this feature's values as floats of shape (n,), with NaN for a blank or an unseen category."""
        what = f"The feature {self.name!r}"
        values = checked(values, what)
        if self.is_categorical:
            position, distinct = pd.factorize(values)
            codes = [self.code(_columns.label(value)) for value in distinct]
            return np.array([*codes, np.nan])[position]  # A blank has position -1, and so gets NaN.
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        if self.kind == "date":
            return _encode_dates(values, what)
        if self.kind == "duration":
            return _encode_durations(values, what)
        may_have_held_years = self.kind == "measure" or _MIN_YEAR < self.low <= self.high < _MAX_YEAR
        if may_have_held_years and _dates.is_date(values):
            return _dates.years(values)
        return _columns.numbers(values, what)

    def _spelling_key(self, label: str) -> str:
        """Return the form that all spellings of a label share. A postal code is first cut down to its digits."""
        digits = spelling.postal_digits(label) if self.width else None
        return spelling.key(digits or label)

    @cached_property
    def _code_by_label(self) -> dict[str, int]:
        return {label: code for code, label in enumerate(self.levels)}

    @cached_property
    def _code_by_spelling_key(self) -> dict[str, int]:
        """The categories' codes by spelling key, without the keys that several categories share.

        It is empty for a model file of version 1, whose labels must match exactly.
        """
        keys = [self._spelling_key(label) for label in self.levels] if self.is_summarised else []
        key_counts = Counter(keys)
        return {key: code for code, key in enumerate(keys) if key_counts[key] == 1}

    def code(self, label: str) -> float:
        """Return a category's code, in any spelling that leaves no doubt, or NaN if training did not see it."""
        if label in self._code_by_label:
            return self._code_by_label[label]
        escaped = f"'{label}"  # Release 0.2.0 learnt such a category from a CSV file that it had written itself.
        if escaped in self._code_by_label and _files.without_apostrophe(escaped) == label:
            return self._code_by_label[escaped]
        return self._code_by_spelling_key.get(self._spelling_key(label), np.nan)
