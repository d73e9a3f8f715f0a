"""Read a table's columns in SQL as a model reads them in Python."""

import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from zoctn_gpb import _dates
from zoctn_gpb.export.dialects import Dialect, number, threshold
from zoctn_gpb.export.query import Query, case
from zoctn_gpb.inputs import spelling
from zoctn_gpb.inputs.column import Column

_TO_SMALL_ASCII = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_LIGHTGBM_INFINITY = 1e299  # A threshold beyond it parts blanks from all values.
_EARLIEST_YEAR = 1000  # A split at 0 can occur where zeros count as blanks, and is no date.
_WORD_BY_DIGIT = {"1": "true", "0": "false"}


@dataclass(frozen=True)
class Feature:
    """A feature in a query.

    Attributes
    ----------
    dialect : Dialect
    column : Column
    sql : str
        Its value: a double, a date, or a label as training spelt it. It is NULL for a blank or an unseen label.
    is_blank : str
        A condition that holds for a blank, and not for an unseen label.
    """

    dialect: Dialect
    column: Column
    sql: str
    is_blank: str = "1 = 0"

    def literal(self, encoded: float) -> str:
        """Return the literal for a value as the model's matrix holds it."""
        if self.column.is_categorical:
            return self.dialect.text(self.column.levels[int(encoded)])
        if self.column.kind == "date":
            return self.dialect.date(str(_dates.first_day_from(encoded)))
        return threshold(encoded)

    def is_at_most(self, encoded: float) -> str:
        if encoded >= _LIGHTGBM_INFINITY:
            return f"{self.sql} IS NOT NULL"
        if self.column.kind == "date":
            return f"{self.sql} < {self.literal(np.nextafter(max(encoded, _EARLIEST_YEAR), np.inf))}"
        return f"{self.sql} <= {self.literal(encoded)}"

    def is_among(self, codes: Iterable[int]) -> str:
        return f"{self.sql} IN ({', '.join(self.literal(code) for code in sorted(codes))})"

    def by_label(self, values: Iterable[float], otherwise: float) -> str:
        """Return an expression that gives each label its value."""
        branches = ((f"{self.sql} = {self.literal(code)}", number(value)) for code, value in enumerate(values))
        return case(branches, number(otherwise))

    @property
    def as_number(self) -> str:
        """The value as the model's matrix holds it: a number, a decimal year or a label's code."""
        if self.column.is_categorical:
            return case((self.is_among([code]), number(code)) for code in range(len(self.column.levels)))
        if self.column.kind != "date":
            return self.sql
        year, day = (template.format(self.sql) for template in (self.dialect.year, self.dialect.day_of_year))
        by_4, by_100, by_400 = (f"FLOOR({year} / {divisor}e0) * {divisor} = {year}" for divisor in (4, 100, 400))
        days_in_year = f"CASE WHEN {by_400} OR ({by_4} AND NOT {by_100}) THEN 366e0 ELSE 365e0 END"
        return f"({year} + ({self.dialect.cast(day, 'DOUBLE')} - 1) / {days_in_year})"


def _as_double(dialect: Dialect, column: Column, sql: str) -> str:
    """Return a column of numbers as doubles. One that held only 0 and 1 in training may hold true and false."""
    if dialect.name == "sqlite":  # Any column may hold text there, and a blank in a CSV file arrives as ''.
        sql = f"NULLIF({sql}, '')"
    as_text = f"LOWER({dialect.cast(sql, 'TEXT')})"
    is_flag = {column.low, column.high, *column.quantiles} <= {0, 1}
    double = dialect.without_nan.format(dialect.cast(as_text if is_flag else sql, "DOUBLE"))
    return case([(f"{as_text} = 'true'", "1e0"), (f"{as_text} = 'false'", "0e0")], double) if is_flag else double


def _plain_spelling(dialect: Dialect, sql: str) -> str:
    """Return a column as text in small letters, with up to four spaces or tabs as one space, and none at its ends."""
    text = f"LOWER({dialect.cast(sql, 'TEXT')})"
    for spacing in (*map(dialect.control_character, "\t\n\r"), *map(dialect.text, ("\N{NO-BREAK SPACE}", "  ", "  "))):
        text = f"REPLACE({text}, {spacing}, ' ')"
    return f"LTRIM(RTRIM({text}))"


def _without_decimal_zeros(sql: str) -> str:
    """Return the text of a number without the zeros that end its decimals. Only spaces can be trimmed everywhere."""
    trimmed = sql
    for character in "0.":
        trimmed = f"REPLACE(RTRIM(REPLACE({trimmed}, '{character}', ' ')), ' ', '{character}')"
    return f"CASE WHEN {sql} LIKE '%.%' THEN {trimmed} ELSE {sql} END"


def _spellings(column: Column, code: int) -> list[str]:
    """Return what `_plain_spelling` may make of the usual ways to write a label, where those leave no doubt.

    Some databases lower only the letters of ASCII. A number may have gained decimal zeros, or gained or lost leading
    zeros.
    """
    label = " ".join(column.levels[code].split())
    key = spelling.key(label)
    written = {label, label.upper(), label.title(), label.capitalize(), key, _WORD_BY_DIGIT.get(key, key)}
    if spelling.is_number(key):
        written |= {f"{key}.0", f"{key}.00", f"0{key}", key.zfill(column.width), key.removeprefix("0")}
    lowered = {form for text in written for form in (text.lower(), text.translate(_TO_SMALL_ASCII))}
    return sorted(form for form in lowered if column.code(form) == code)


def _as_label(dialect: Dialect, column: Column, as_written: str, plain: str) -> str:
    """Return the label as training spelt it. Labels that differed only in spelling there must match exactly."""
    look_alikes = {label for group in spelling.look_alikes(column.levels) for label in group}
    branches = []
    for code, label in enumerate(column.levels):
        spellings = ", ".join(map(dialect.text, _spellings(column, code)))
        conditions = []
        if column.is_summarised and spellings and label not in look_alikes:
            conditions.append(f"{plain} IN ({spellings})")
        if not conditions or not label.isascii() or label != " ".join(label.split()):
            conditions.append(f"{as_written} = {dialect.text(label)}")
        branches.append((" OR ".join(conditions), dialect.text(label)))
    return case(branches)


def _read(dialect: Dialect, column: Column, source: str) -> str:
    if column.is_categorical:
        return _plain_spelling(dialect, source)
    return dialect.cast(source, "DATE") if column.kind == "date" else _as_double(dialect, column, source)


def read_features(query: Query, columns: Sequence[Column]) -> list[Feature]:
    """Add the steps that read these columns of the user's table."""
    dialect = query.dialect
    by_name = {column.name: column for column in columns}
    read = {name: _read(dialect, column, query.table_column(name)) for name, column in by_name.items()}
    values = dict(zip(read, query.step("Read the features.", read)))

    categories = {name: column for name, column in by_name.items() if column.is_categorical}
    codes = {
        name: _without_decimal_zeros(values[name])
        for name, column in categories.items()
        if all(map(spelling.is_number, column.levels))
    }
    plain = values | dict(zip(codes, query.step("A code may have gained decimals, as in 7.00.", codes)))
    labels = {
        name: _as_label(dialect, column, dialect.cast(query.table_column(name), "TEXT"), plain[name])
        for name, column in categories.items()
    }
    labels = dict(zip(labels, query.step("Spell each label as in training. A new one is NULL.", labels)))

    features = []
    blank_words = ", ".join(map(dialect.text, sorted(spelling.BLANKS)))
    for name, column in by_name.items():
        if name in labels:
            is_blank = f"{labels[name]} IS NULL AND COALESCE({values[name]}, 'null') IN ({blank_words})"
            features.append(Feature(dialect, column, labels[name], is_blank))
        else:
            features.append(Feature(dialect, column, values[name], f"{values[name]} IS NULL"))
    return features
