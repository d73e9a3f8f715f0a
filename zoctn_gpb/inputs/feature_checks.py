"""Compare one feature of new loans with its training values, and say what looks like a mistake.

An ordinary next year has new categories, values beyond the training range, and time-varying features that have moved
for every loan at once. None of that may raise an alarm, or alarms would be ignored. So each check looks for the mark of
one particular mistake: a failed join, a renamed category, other units, or a placeholder for a blank.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import listing, quoted
from zoctn_gpb.inputs import spelling
from zoctn_gpb.inputs.column import Column

MAX_SAMPLE_ROWS = 2000  # Quantiles and distances are taken from this many rows of each piece of a batch.
_MIN_VALUES = 10  # From this many rows, or different values, a batch has a distribution.

# Other units.
_MIN_UNIT_RATIO = 8.0  # This ratio of sizes is under the 12 of months for years, and over any drift.
_MAX_RATIO_SPREAD = 2.5  # The ratios at several quantiles must agree within this factor.
_COMPARED_PROBABILITIES = (0.25, 0.5, 0.75, 0.9)
# A time-varying feature, such as inflation, may fall towards 0 by this share of its training range below that range.
_MAX_FALL_BELOW_RANGE = 0.25
# For each usual factor between units, these are the unit that gives the larger numbers and the one that gives smaller.
_UNITS_BY_FACTOR = {100.0: ("percent", "a fraction"), 1000.0: ("units", "thousands"), 12.0: ("months", "years")}
_MAX_YEARS_BEYOND_TRAINING = 30.0  # Dates further than this from the training dates are in another form.

# Shifts of a continuous feature, which is one with many different values both in training and in the batch.
_MIN_DISTINCT_QUANTILES_IF_CONTINUOUS = 30
_MIN_DISTINCT_VALUES_IF_CONTINUOUS = 50
_MAX_SHARE_OUTSIDE_RANGE = 0.9
_MAX_RISE_IN_SHARE = 0.5  # No drift explains a larger rise in the share of blanks, or of zeros.

# Categories.
_MAX_UNSEEN_SHARE = 0.25  # More rows of unseen categories than this, beyond those expected, are worth a warning.
_MIN_SHARE_IF_RENAMED = 0.05  # A category's absence is noticed if it had more than this share of the training rows.
_MAX_LISTED_CATEGORIES = 5

# Placeholders for a blank: 0, -1, and 9, -9, 99, -99 and so on.
_PLACEHOLDERS = (0, -1, *(sign * (10**digits - 1) for digits in range(1, 11) for sign in (1, -1)))
_MIN_LARGE_PLACEHOLDER = 99  # From this size, a single row far outside the training range is enough.
_MIN_PLACEHOLDER_ROWS = 3  # Otherwise a placeholder must fill this many rows, and the following share of them.
_MIN_PLACEHOLDER_SHARE = 0.05


@dataclass(frozen=True)
class Finding:
    """One thing that looks wrong in a batch.

    Attributes
    ----------
    text
        The sentences for the user.
    serious
        Whether it deserves a warning. If not, it happens in any year, and the command line only mentions it.
    """

    text: str
    serious: bool = True


def _unit_ratio(column: Column, sample: Array) -> float:
    """Return how many times as large a sample of new values is as the training values, or 1 unless the units differ.

    Absolute values are compared, without zeros. The units differ if the median lies many times beyond the training
    range, or if several quantiles have all moved by about the same large factor.
    """
    sizes = np.abs(sample[sample != 0])
    training_sizes = np.abs([value for value in column.quantiles if value])
    if not len(sizes):
        return 1.0
    median_size = np.median(sizes)
    n_distinct = len(np.unique(sizes))
    typical_size = np.median(training_sizes) if len(training_sizes) else (abs(column.low) + abs(column.high)) / 2

    is_huge = median_size > _MIN_UNIT_RATIO * max(abs(column.low), abs(column.high))
    is_near_range = column.low - median_size < _MAX_FALL_BELOW_RANGE * (column.high - column.low)
    may_be_a_falling_series = n_distinct < _MIN_VALUES and is_near_range
    is_tiny = median_size < column.low / _MIN_UNIT_RATIO and not may_be_a_falling_series
    if typical_size and (is_huge or is_tiny):
        return float(median_size / typical_size)

    if min(n_distinct, len(np.unique(training_sizes))) < _MIN_VALUES:
        return 1.0
    ratios = np.quantile(sizes, _COMPARED_PROBABILITIES) / np.quantile(training_sizes, _COMPARED_PROBABILITIES)
    mean_ratio = float(np.exp(np.log(ratios).mean()))
    is_large = max(mean_ratio, 1 / mean_ratio) > _MIN_UNIT_RATIO
    ratios_agree = ratios.max() < _MAX_RATIO_SPREAD * ratios.min()
    return mean_ratio if is_large and ratios_agree else 1.0


def _describe_ratio(ratio: float) -> str:
    """Put a ratio of sizes into words, and name the usual mix-up of units if one is within a factor of 2 of it."""
    factor = max(ratio, 1 / ratio)
    direction = "larger" if ratio > 1 else "smaller"
    usual_factor = min(_UNITS_BY_FACTOR, key=lambda candidate: abs(np.log(candidate / factor)))
    if abs(np.log(usual_factor / factor)) > np.log(2):
        rounded_factor = float(f"{factor:.1g}")
        return f"about {rounded_factor:,.0f} times {direction}"
    units = _UNITS_BY_FACTOR[usual_factor]
    new_unit, training_unit = units if ratio > 1 else units[::-1]
    return f"about {usual_factor:,.0f} times {direction}, like {new_unit} for {training_unit}"


@dataclass
class FeatureTally:
    """Running counts of one feature's values in a batch that comes in pieces, and the checks that are made on them.

    Attributes
    ----------
    column
        The feature as training saw it.
    n_rows, n_missing
        The rows so far, and the blanks among them. An unseen category is not counted as a blank.
    n_zeros, n_outside
        The numbers that are 0, and those outside the training range.
    placeholder_counts
        The rows of each number, as text, that is outside the training range and could be a placeholder.
    samples
        Evenly spaced numbers from each piece, without blanks.
    unseen_counts
        The rows of each category that training did not see.
    codes_present
        The codes of the training categories that have occurred.
    """

    column: Column
    n_rows: int = 0
    n_missing: int = 0
    n_zeros: int = 0
    n_outside: int = 0
    placeholder_counts: Counter[str] = field(default_factory=Counter)
    samples: list[Array] = field(default_factory=list)
    unseen_counts: Counter[str] = field(default_factory=Counter)
    codes_present: set[float] = field(default_factory=set)

    def add(self, values: pd.Series, encoded: Array) -> None:
        """Count one piece of the batch: the feature as the user gave it, and as `Column.encode` returned it."""
        is_nan = np.isnan(encoded)
        self.n_rows += len(encoded)
        self.n_missing += int(is_nan.sum())
        if self.column.is_categorical:
            self.codes_present.update(pd.unique(encoded).tolist())
            if is_nan.any():
                self._count_unseen_categories(values[is_nan])
            return
        outside = encoded[(encoded < self.column.low) | (encoded > self.column.high)]
        self.n_outside += len(outside)
        self.n_zeros += int(np.sum(encoded == 0))
        placeholders = outside[np.isin(outside, _PLACEHOLDERS)]
        self.placeholder_counts.update(f"{value:.0f}" for value in placeholders.tolist())
        sample = encoded[~is_nan][thinning(len(encoded), MAX_SAMPLE_ROWS)]
        self.samples.append(sample.copy())  # A view would keep all the piece's rows in memory.

    def _count_unseen_categories(self, uncoded: pd.Series) -> None:
        """Count the values that got no code as unseen categories and not as blanks, except words such as "n/a"."""
        for value, count in uncoded.astype(object).value_counts().items():
            label = _columns.label(value)
            if spelling.key(label) not in spelling.BLANKS:
                self.unseen_counts[label] += count
                self.n_missing -= count

    @property
    def _n_known(self) -> int:
        return self.n_rows - self.n_missing

    def findings(self) -> Iterator[Finding]:
        """Yield what looks wrong in the rows so far: at most one finding on the blanks, and one on the other values."""
        yield from self._check_blanks()
        if self.column.is_categorical:
            yield from self._check_categories()
        elif self._n_known > 0 and not np.isnan(self.column.low):
            yield from self._check_dates() if self.column.kind == "date" else self._check_numbers()

    def _check_blanks(self) -> Iterator[Finding]:
        """Yield a finding if the feature has blanks where training had none, or a far larger share of them."""
        if not self.n_missing:
            return
        column = self.column
        count = f"all {self.n_rows:,}" if self.n_missing == self.n_rows else f"{self.n_missing:,} of {self.n_rows:,}"
        opening = f"{column.name!r} is missing in {count} rows"
        if not column.is_summarised:
            if column.blank_is_zero:
                yield Finding(f"{opening}, and this model, from an earlier release, takes that as 0. Fit it again.")
            return
        training_share = column.missing / column.rows
        if not column.missing:
            yield Finding(f"{opening}, and never was in training. They get an average forecast.")
        elif self.n_rows >= _MIN_VALUES and self.n_missing / self.n_rows > training_share + _MAX_RISE_IN_SHARE:
            yield Finding(f"{opening}, against {training_share:.0%} in training. A join or an export may have failed.")

    def _check_categories(self) -> Iterator[Finding]:
        """Yield a finding if the feature has categories that training did not see.

        It is serious if they fill far more rows than the Good-Turing estimate (Good, 1953) leads one to expect, or if
        they seem to have taken the place of a common category.
        """
        n_unseen = self.unseen_counts.total()
        if not n_unseen:
            return
        column = self.column
        unseen_labels = [label for label, _ in self.unseen_counts.most_common()]
        text = (
            f"{n_unseen:,} rows have a category of {column.name!r} that training did not see, and that counts as "
            f"missing: {listing(unseen_labels, _MAX_LISTED_CATEGORIES)}."
        )
        unseen_share = n_unseen / self.n_rows
        n_training_values = max(sum(column.counts), 1)
        expected_unseen_share = column.counts.count(1) / n_training_values
        renamed = self._possibly_renamed(unseen_share, n_training_values)
        has_many_unseen = unseen_share > _MAX_UNSEEN_SHARE + 2 * expected_unseen_share
        if has_many_unseen or (renamed and n_unseen >= _MIN_VALUES):
            cause = f"{quoted(renamed[0])} may have been renamed" if renamed else "The coding may have changed"
            training_labels = listing(column.levels, _MAX_LISTED_CATEGORIES)
            yield Finding(f"{text} That is {unseen_share:.0%} of all. {cause}; training had {training_labels}.")
        else:
            yield Finding(text, serious=False)

    def _possibly_renamed(self, unseen_share: float, n_training_values: int) -> list[str]:
        """Return the common training categories that the batch lacks, and whose share was about `unseen_share`."""
        labels = []
        for code, (label, count) in enumerate(zip(self.column.levels, self.column.counts)):
            training_share = count / n_training_values
            has_vanished = code not in self.codes_present and training_share > _MIN_SHARE_IF_RENAMED
            if has_vanished and 0.5 < unseen_share / training_share < 2:
                labels.append(label)
        return labels

    @property
    def _training_range(self) -> str:
        return f"{self.column.low:.6g} to {self.column.high:.6g}"

    def _check_dates(self) -> Iterator[Finding]:
        """Yield a finding if the median date lies decades outside the training dates."""
        column = self.column
        median_year = np.median(np.concatenate(self.samples))
        if not column.low - _MAX_YEARS_BEYOND_TRAINING < median_year < column.high + _MAX_YEARS_BEYOND_TRAINING:
            yield Finding(
                f"{column.name!r} has {self._n_known:,} dates around {median_year:.0f}, and training had "
                f"{self._training_range}. Check their form."
            )

    def _check_numbers(self) -> Iterator[Finding]:
        """Yield the first that applies, if any: a placeholder, other units, a shift out of range, or many new zeros."""
        column = self.column
        sample = np.concatenate(self.samples)
        placeholder = self._find_placeholder()
        ratio = _unit_ratio(column, sample)
        if placeholder:
            yield Finding(
                f"{column.name!r} is {placeholder} in {self.placeholder_counts[placeholder]:,} rows, and training had "
                f"{self._training_range}. If that stands for a blank, leave it blank."
            )
        elif ratio != 1:
            yield Finding(
                f"{column.name!r} seems to be in other units: its {self._n_known:,} values are "
                f"{_describe_ratio(ratio)}. Training had {self._training_range}."
            )
        elif self._has_left_training_range(sample):
            yield Finding(
                f"{column.name!r} lies outside its training range ({self._training_range}) in {self.n_outside:,} rows. "
                "Check its units and sign."
            )
        elif self._has_many_new_zeros():
            yield Finding(
                f"{column.name!r} is 0 in {self.n_zeros:,} of {self._n_known:,} rows, as it seldom was in training. "
                "Are those blanks?"
            )

    def _find_placeholder(self) -> str:
        """Return, as text, the most frequent number that seems to stand for a blank, or the empty text if none does.

        That is a number such as 9999 far outside the training range, or one such as 0 or -1 that is often outside it.
        """
        column = self.column
        for text, count in self.placeholder_counts.most_common():
            value = float(text)
            distance_outside = max(column.low - value, value - column.high)
            if abs(value) >= _MIN_LARGE_PLACEHOLDER and distance_outside > column.high - column.low:
                return text
            is_frequent = count >= max(_MIN_PLACEHOLDER_ROWS, _MIN_PLACEHOLDER_SHARE * self._n_known)
            if value <= 0 and is_frequent and len(set(column.quantiles)) >= _MIN_VALUES:
                return text
        return ""

    @property
    def _was_continuous(self) -> bool:
        return len(set(self.column.quantiles)) >= _MIN_DISTINCT_QUANTILES_IF_CONTINUOUS

    def _has_left_training_range(self, sample: Array) -> bool:
        """Tell whether nearly all values of a continuous feature lie outside its training range."""
        is_continuous = self._was_continuous and len(np.unique(sample)) >= _MIN_DISTINCT_VALUES_IF_CONTINUOUS
        return is_continuous and self.n_outside > _MAX_SHARE_OUTSIDE_RANGE * self._n_known

    def _has_many_new_zeros(self) -> bool:
        """Tell whether a feature that was continuous in training has a far larger share of zeros than it had there."""
        if not self._was_continuous or self._n_known < _MIN_VALUES:
            return False
        training_share = self.column.quantiles.count(0) / len(self.column.quantiles)
        return self.n_zeros / self._n_known > training_share + _MAX_RISE_IN_SHARE
