"""What looks wrong in a batch of new loans.

An ordinary next year has new labels, values beyond the training range, and a national series that has moved for
every loan at once. None of that may raise an alarm, or alarms would be ignored. So each check looks for the mark of
one particular mistake.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import listing, quoted, warn
from zoctn_gpb.inputs import spelling
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.training_domain import TrainingDomain

_SAMPLE = 2000  # rows of each piece from which quantiles and distances are taken
_FEWEST = 10  # rows, or different values, from which a batch has a distribution
_OTHER_UNITS = 8.0  # the least ratio of sizes: under the 12 of months for years, and over any drift
_A_STEP = 0.25  # of the training range: how far below it a national series, such as inflation, may fall towards 0
_ALIKE = 2.5  # the factor within which the ratios at several quantiles must agree
_UNITS = {100.0: "percent for a fraction", 1000.0: "units for thousands", 12.0: "months for years"}
_NEARLY_ALL = 0.9
_MANY_MORE = 0.5  # the rise in the share of blanks, or of zeros, that no drift explains
_MANY = 0.25  # the share of new labels, or of far places, that is worth a warning
_COMMON = 0.05  # the share from which a label that has gone, or a value that is repeated, is noticed
_PLACEHOLDERS = (0, -1, *(sign * (10**digits - 1) for digits in range(1, 11) for sign in (1, -1)))
_DECADES = 30.0  # years beyond the training dates at which a date is in another form


@dataclass(frozen=True)
class Finding:
    text: str
    serious: bool = True  # or else it happens in any year, and the command line only mentions it


def _size_ratio(column: Column, sample: Array) -> float:
    """How many times as large the batch's values are as the training values, if clearly so, and otherwise 1."""
    sizes, usual = np.abs(sample[sample != 0]), np.abs([value for value in column.quantiles if value])
    if not len(sizes):
        return 1.0
    middle, largest = np.median(sizes), max(abs(column.low), abs(column.high))
    typical = np.median(usual) if len(usual) else (abs(column.low) + abs(column.high)) / 2
    is_a_step = len(np.unique(sizes)) < _FEWEST and column.low - middle < _A_STEP * (column.high - column.low)
    is_tiny = middle < column.low / _OTHER_UNITS and not is_a_step
    if typical and (middle > _OTHER_UNITS * largest or is_tiny):
        return float(middle / typical)
    if min(len(np.unique(sizes)), len(np.unique(usual))) < _FEWEST:
        return 1.0
    ratios = np.quantile(sizes, [0.25, 0.5, 0.75, 0.9]) / np.quantile(usual, [0.25, 0.5, 0.75, 0.9])
    ratio = float(np.exp(np.log(ratios).mean()))
    return ratio if max(ratio, 1 / ratio) > _OTHER_UNITS and ratios.max() < _ALIKE * ratios.min() else 1.0


def _in_words(ratio: float) -> str:
    factor = max(ratio, 1 / ratio)
    unit = min(_UNITS, key=lambda own: abs(np.log(own / factor)))
    if abs(np.log(unit / factor)) > np.log(2):
        return f"about {float(f'{factor:.1g}'):,.0f} times {'larger' if ratio > 1 else 'smaller'}"
    example = _UNITS[unit] if ratio > 1 else " for ".join(_UNITS[unit].split(" for ")[::-1])
    return f"about {unit:,.0f} times {'larger' if ratio > 1 else 'smaller'}, like {example}"


@dataclass
class _Tally:
    """One feature's values so far."""

    column: Column
    rows: int = 0
    missing: int = 0
    zeros: int = 0
    outside: int = 0
    strange: Counter[str] = field(default_factory=Counter)  # unseen labels, or placeholders
    seen: set[float] = field(default_factory=set)  # codes
    samples: list[Array] = field(default_factory=list)

    def add(self, values: pd.Series, encoded: Array) -> None:
        blank, column = np.isnan(encoded), self.column
        self.rows, self.missing = self.rows + len(encoded), self.missing + int(blank.sum())
        if column.is_categorical:
            self.seen.update(pd.unique(encoded).tolist())
            for value, count in values[blank].astype(object).value_counts().items() if blank.any() else ():
                if spelling.key(label := _columns.label(value)) not in spelling.BLANKS:
                    self.strange[label] += count
                    self.missing -= count
            return
        outside = encoded[(encoded < column.low) | (encoded > column.high)]
        self.outside, self.zeros = self.outside + len(outside), self.zeros + int(np.sum(encoded == 0))
        self.strange.update(f"{value:.0f}" for value in outside[np.isin(outside, _PLACEHOLDERS)].tolist())
        self.samples.append(encoded[~blank][:: 1 + len(encoded) // _SAMPLE].copy())  # a view would keep all rows

    def findings(self) -> Iterator[Finding]:
        yield from self._blanks()
        if self.column.is_categorical:
            yield from self._labels()
        elif self.missing < self.rows and not np.isnan(self.column.low) and (text := self._values()):
            yield Finding(text)

    def _blanks(self) -> Iterator[Finding]:
        column, name = self.column, repr(self.column.name)
        if not self.missing:
            return
        count = f"all {self.rows:,}" if self.missing == self.rows else f"{self.missing:,} of {self.rows:,}"
        if not column.is_summarised:
            if column.blank_is_zero:
                yield Finding(
                    f"{name} is missing in {count} rows, and this model, from an earlier release, takes that as 0. "
                    "Fit it again."
                )
        elif not column.missing:
            yield Finding(
                f"{name} is missing in {count} rows, and never was in training. They get an average forecast."
            )
        elif self.rows >= _FEWEST and self.missing / self.rows > column.missing / column.rows + _MANY_MORE:
            yield Finding(
                f"{name} is missing in {count} rows, against {column.missing / column.rows:.0%} in training. "
                "A join or an export may have failed."
            )

    def _labels(self) -> Iterator[Finding]:
        column, new = self.column, self.strange.total()
        if not new:
            return
        text = (
            f"{new:,} rows have a category of {column.name!r} that training did not see, and that counts as missing: "
            f"{listing((label for label, _ in self.strange.most_common()), 5)}."
        )
        known = max(sum(column.counts), 1)
        expected = column.counts.count(1) / known  # Good and Turing's share of new labels
        gone = [
            level
            for code, (level, count) in enumerate(zip(column.levels, column.counts))
            if code not in self.seen and count / known > _COMMON and 0.5 < (new / self.rows) / (count / known) < 2
        ]
        if new / self.rows > _MANY + 2 * expected or (gone and new >= _FEWEST):
            cause = f"{quoted(gone[0])} may have been renamed" if gone else "The coding may have changed"
            yield Finding(
                f"{text} That is {new / self.rows:.0%} of all. {cause}; training had {listing(column.levels, 5)}."
            )
        else:
            yield Finding(text, serious=False)

    def _values(self) -> str:
        column, sample, known = self.column, np.concatenate(self.samples), self.rows - self.missing
        name, span = repr(column.name), f"{column.low:.6g} to {column.high:.6g}"
        if column.kind == "date":
            if column.low - _DECADES < np.median(sample) < column.high + _DECADES:
                return ""
            return (
                f"{name} has {known:,} dates around {np.median(sample):.0f}, and training had {span}. Check their form."
            )
        if (ratio := _size_ratio(column, sample)) != 1 and not self._placeholder(known):
            return (
                f"{name} seems to be in other units: its {known:,} values are {_in_words(ratio)}. Training had {span}."
            )
        if placeholder := self._placeholder(known):
            return (
                f"{name} is {placeholder} in {self.strange[placeholder]:,} rows, and training had {span}. If that "
                "stands for a blank, leave it blank."
            )
        varies = len(set(column.quantiles)) >= 3 * _FEWEST
        if varies and len(np.unique(sample)) >= 5 * _FEWEST and self.outside > _NEARLY_ALL * known:
            return (
                f"{name} lies outside its training range ({span}) in {self.outside:,} rows. Check its units and sign."
            )
        if (
            varies
            and known >= _FEWEST
            and self.zeros / known > column.quantiles.count(0) / len(column.quantiles) + _MANY_MORE
        ):
            return f"{name} is 0 in {self.zeros:,} of {known:,} rows, as it seldom was in training. Are those blanks?"
        return ""

    def _placeholder(self, known: int) -> str:
        """A value such as 9999 that is far beyond the training range, or one such as 0 that is often beyond it."""
        column = self.column
        for text, count in self.strange.most_common():
            value, width = float(text), column.high - column.low
            gap = max(column.low - value, value - column.high)
            if abs(value) >= 99 and gap > width:
                return text
            if value <= 0 and len(set(column.quantiles)) >= _FEWEST and count >= max(3, _COMMON * known):
                return text
        return ""


class Inspection:
    """Takes a batch in any number of pieces, and then says what looks wrong."""

    def __init__(self, schema: Schema, training_domain: TrainingDomain | None) -> None:
        self._tallies, self._training_domain = [_Tally(column) for column in schema.columns], training_domain
        self._rows = self._far = self._at_origin = self._far_in_time = 0
        self._first_far, self._coarser = "", False
        self._names: list[object] = []
        self._places: list[Array] = []

    def add(self, features: pd.DataFrame, matrix: Array, places: pd.DataFrame | None, points: Array | None) -> None:
        for tally, (_, values), encoded in zip(self._tallies, features.items(), matrix.T):
            tally.add(values, encoded)
        self._rows += len(matrix)
        if self._training_domain is None or places is None or points is None or not len(points):
            return
        places = self._training_domain.geometry.ordered(places)
        given = self._training_domain.geometry.unprojected(points[:, -2:])
        far = self._training_domain.is_far(given)
        if far.any() and not self._far:
            self._first_far = f"{places.index.name or 'row'} {places.index[np.argmax(far)]}"
        self._far += int(far.sum())
        self._at_origin += int(np.sum(far & (np.abs(given) < 1e-6).all(axis=1)))
        self._names = list(places.columns)
        self._places.append(places.iloc[:: 1 + len(places) // _SAMPLE, -2:].to_numpy(float, copy=True))
        if points.shape[1] == 3:
            self._far_in_time += int(self._training_domain.is_far_in_time(points[:, 0]).sum())
            self._coarser |= self._training_domain.is_coarser(places.iloc[:, 0])

    def _of_the_places(self, training_domain: TrainingDomain) -> Iterator[Finding]:
        names = listing(self._names[-2:])
        if mistake := training_domain.mistake(np.vstack(self._places)):
            yield Finding(f"The coordinates {names} of {self._rows:,} rows {mistake}, so the GP is wrong for them.")
        elif self._far:
            cause = f"{self._at_origin:,} are at (0, 0), as failed geocodes are. " if self._at_origin else ""
            yield Finding(
                f"{self._far:,} rows lie far from any training loan (the first is {self._first_far}), so the GP adds "
                f"little but variance there. {cause}Check the coordinates {names}, their units and their order.",
                serious=bool(self._at_origin) or self._far > _MANY * self._rows,
            )
        if self._far_in_time and training_domain.times:
            yield Finding(
                f"The time {self._names[0]!r} is far from that of training ({training_domain.times[0]:g} to "
                f"{training_domain.times[1]:g}) in {self._far_in_time:,} rows. Give it in the same form."
            )
        if self._coarser:
            yield Finding(
                f"The time {self._names[0]!r} is in whole years, and training had finer dates. All {self._rows:,} rows "
                "count as of 1 January; give their dates."
            )

    def findings(self) -> list[Finding]:
        found = [finding for tally in self._tallies for finding in tally.findings()]
        if self._training_domain is not None and self._places:
            found += self._of_the_places(self._training_domain)
        return found

    def warn(self) -> None:
        """One warning that names every column which looks wrong, or none."""
        if serious := [finding.text for finding in self.findings() if finding.serious]:
            warn(" ".join(["Some forecasts may be wrong.", *serious]))
