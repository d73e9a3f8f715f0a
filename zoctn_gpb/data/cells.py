"""Text cells as numbers, dates or categories. What is ambiguous is an error that names the flag that settles it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, quoted, warn
from zoctn_gpb.inputs.column import unusable

_MISSING = frozenset({"", "na", "n/a", "#n/a", "#na", "#nv", "n.a.", ".", "nan", "nat", "null", "<na>", "\\n"})
# What Excel writes where a formula failed, in English and German; and SAS's and Stata's other missing values.
_ERRORS = frozenset("#div/0! #value! #ref! #name? #num! #null! #spill! #calc! #wert! #bezug! #zahl!".split())
_SPECIAL = frozenset(f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz")
_ACCOUNTING_ZERO = r"^\s*(?:[$€£¥]\s*-\s*|-\s*[$€£¥]\s*| -\s{2,})$"
_FRACTION = re.compile(r"(?:(\d+) +)?(\d\d?)/([1-9]\d?)")
_NO_NUMBER = _MISSING | _ERRORS | _SPECIAL | {"none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"}
_NO_LABEL = _MISSING | _ERRORS
UNDECODED = "\U0010fffd"  # stands for bytes that are not text. It is for private use, so no file has it
_CURRENCY = re.compile(r"(?:US|[CAR])?\$|[€£¥₹]|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|CAD|AUD)(?![A-Za-z])")
_SPACED = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+|inf(inity)?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"  # the whole part, which may be grouped
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_MONTHS = "january february march april may june july august september october november december".split()
_CLOCK = re.compile(r"[T :,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?\s*(Z|UTC|[-+]\d\d:?\d\d)?$", re.IGNORECASE)
_PLACEHOLDER_YEARS = (1, 1000, 1601, 2999, 3000, 4712, 9999)  # Databases use these for "no date".
_CODE_NAME = re.compile(r"(^|[^a-z])(id|zip\d?|zip_?code|post(al)?_?code)$")


def _bare(cell: str) -> tuple[str, bool, bool]:
    """A cell's digits and separators, and whether it is negative, and a percentage."""
    text = _SPACED.sub("", _CURRENCY.sub("", cell)).replace("\N{MINUS SIGN}", "-").strip()
    negative = text[:1] == "(" and text[-1:] == ")"
    text = text[1:-1].strip() if negative else text
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    if text[:1] in ("+", "-"):
        return text[1:].strip(), negative or text[0] == "-", percent
    return text.removesuffix("-"), negative or text.endswith("-"), percent


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype) or pd.api.types.infer_dtype(column) == "string"


def number(cell: str, decimal: str) -> float | None:
    if cell.lower() in ("true", "false"):
        return float(cell.lower() == "true")
    text, negative, percent = _bare(cell)
    if _NUMBER[decimal].fullmatch(text):
        text = text.replace("," if decimal == "." else ".", "").replace(",", ".")
    elif (parts := _FRACTION.fullmatch(text)) and parts[1]:
        text = str(int(parts[1]) + int(parts[2]) / int(parts[3]))
    elif not _PLAIN.fullmatch(text):
        return None
    value = float(text)
    if percent:  # an exponent rounds once, where a division would round again
        value = float(f"{text}e-2") if text.replace(".", "").isdigit() else value / 100
    return -value if negative else value


def decimal_marks(cells: Iterable[str]) -> list[str]:
    """For each cell that is a number under only one decimal mark, that mark."""
    readings = ([mark for mark, form in _NUMBER.items() if form.fullmatch(_bare(cell)[0])] for cell in cells)
    return [marks[0] for marks in readings if len(marks) == 1]


def shown_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that a column shows to the others, if any. Codes such as 47.11 all have one shape."""
    marks = decimal_marks(cells)
    if not marks:
        return None
    mark = max(".,", key=marks.count)
    shapes = {re.sub(r"\d", "9", cell) for cell in cells if cell}
    is_code = mark == "." and len(shapes) == 1 and re.fullmatch(r"99+\.9+", shapes.pop())
    return None if is_code else mark


def _date_parts(cell: str, order: str) -> tuple[int, int, int] | None:
    """(year, month, day). `order` is for dates such as 03/04/2010."""
    text = re.sub(
        r"(\d{4})[年년] ?(\d\d?)[月월] ?(?:(\d\d?)[日일])?", r"\1-\2-\3", _CLOCK.sub("", cell).lower()
    ).rstrip("-")
    if found := re.fullmatch(r"(\d{4})h([12])", text):
        return int(found[1]), 6 * int(found[2]) - 5, 1
    if re.fullmatch(r"\d\d[- ]?[a-z]+", text):  # 15-Jul has no year
        return None
    if found := re.fullmatch(r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])", text) or re.fullmatch(
        r"q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})", text
    ):
        return int(found["y"]), 3 * int(found["q"]) - 2, 1
    if found := re.fullmatch(r"(\d{4})[-/.m](\d\d?)(?:[-/.](\d\d?))?", text):
        return int(found[1]), int(found[2]), int(found[3] or 1)
    if found := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)", text):
        (day, month), year = (found[1], found[2]) if order == "dmy" else (found[2], found[1]), found[3]
    elif found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        day, month, year = "1", found[1], found[2]
    else:
        tokens = re.findall(
            r"[a-z]+|\d+", re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text)
        )
        words, digits = [t for t in tokens if t.isalpha()], [t for t in tokens if t.isdigit()]
        months = [
            k
            for k, name in enumerate(_MONTHS, 1)
            if len(words) == 1 and len(words[0]) > 2 and name.startswith(words[0])
        ]
        digits = digits[::-1] if digits and len(digits[0]) == 4 else digits
        if not months or len(digits) not in (1, 2) or len(digits[-1]) not in (2, 4):
            return None
        day, month, year = digits[0] if len(digits) == 2 else "1", str(months[0]), digits[-1]
    century = 1900 if int(year) > 68 else 2000
    return int(year) + (0 if len(year) == 4 else century), int(month), int(day)


def _date(cell: str, order: str) -> np.datetime64 | None:
    """Return the date in a cell, or None. A far-off year is a typing error, except in a placeholder like 9999-12-31."""
    try:
        parts = _date_parts(cell, order)
        if parts is None or not (1678 < parts[0] < 2262 or parts[0] in _PLACEHOLDER_YEARS):
            return None
        return np.datetime64("{:04}-{:02}-{:02}".format(*parts), "s")
    except ValueError:
        return None


@dataclass
class Parser:
    """Reads one column, piece by piece. What the first piece settles holds for the rest.

    `kind` is "number", "text", "date", "raw"; or, until it is known, None or "measure" (a number or a date).
    `fallback` is the decimal mark that the rest of the file shows, if any.
    """

    name: str
    kind: str | None
    decimal: str | None
    fallback: str | None
    date_order: str | None
    skips_dates: bool = False  # whether a column that turns out to hold dates is not needed
    errors: int = 0  # cells so far in which a formula had failed

    def __call__(self, column: pd.Series) -> pd.Series:
        if self.kind == "raw":
            return column
        if not is_text(column):
            return self._typed(column)
        given = pa.array(column.astype("string[pyarrow]").fillna(""))
        given = given.combine_chunks() if isinstance(given, pa.ChunkedArray) else given
        if self.kind == "number" and self.decimal != "," and (plain := self._plain(given)) is not None:
            return pd.Series(plain, column.index)
        text = pc.utf8_trim_whitespace(given)
        if self.kind in (None, "measure"):
            is_open = self.kind is None
            self._choose_kind(text)
            self.skips_dates &= is_open
        if self.kind == "date" and self.skips_dates:
            return pd.Series(pd.NaT, column.index, "datetime64[s]")
        if self.kind == "number" and self.decimal != ",":
            plain = self._plain(text)
            if plain is not None:
                return pd.Series(plain, column.index)
        if self.kind == "number":
            text = pc.if_else(pc.match_substring_regex(given, _ACCOUNTING_ZERO), pa.scalar("0", text.type), text)
        encoded = text.dictionary_encode()
        cells, position = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        self.errors += int(np.array([cell.lower() in _ERRORS for cell in cells], bool)[position].sum())
        if self.kind == "text":
            if (bad := np.array([UNDECODED in cell for cell in cells], bool)[position]).any():
                raise InputError(
                    f"Line {column.index[np.argmax(bad)]} is not valid UTF-8 in the column {quoted(self.name)}. "
                    "Name the file's code page with --encoding."
                )
            labels = np.array([None if cell.lower() in _NO_LABEL else cell for cell in cells], object)
            return pd.Series(labels[position], column.index)
        if self.kind in (None, "measure"):  # nothing but missing values so far
            return pd.Series(np.nan, column.index)
        present = [cell for cell in cells if cell.lower() not in _NO_NUMBER]
        values = dict(zip(present, self._dates(present) if self.kind == "date" else self._numbers(present)))
        if (bad := np.array([values.get(cell, 0) is None for cell in cells])[position]).any():
            raise InputError(
                f"The column {quoted(self.name)} holds {self.kind}s, but not in {_columns.rows(column, bad)}. "
                "Correct it or leave it empty; or, if the column holds categories, name it in --text."
            )
        dtype = "datetime64[s]" if self.kind == "date" else float
        return pd.Series(np.array([values.get(cell) for cell in cells], dtype)[position], column.index)

    def _typed(self, column: pd.Series) -> pd.Series:
        """A column that its format has typed already. Codes become text, and ZIP codes get their zeros back."""
        if not (self.kind == "text" or (self.kind is None and _CODE_NAME.search(self.name.lower()))):
            return column
        if _dates.is_duration(column) or unusable(column):
            return column
        labels = column.astype(object).map(_columns.label, na_action="ignore")
        is_zip = self.kind is None and "zip" in self.name.lower()  # a model that asks for text knows the width itself
        if is_zip and pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
            return labels.str.zfill(3 if column.max() < 1000 else 5)
        return labels

    def _plain(self, text: pa.Array) -> Array | None:
        """The quick way, for cells that a program wrote."""
        try:
            empty = pc.equal(text, "")
            filled = pc.if_else(empty, None, text) if empty.true_count else text
            values = pc.cast(filled, pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return (
            values
            if "." in (self.decimal, self.fallback) or not pc.any(pc.match_substring(text, ".")).as_py()
            else None
        )

    def _choose_kind(self, text: pa.Array) -> None:
        filled = text.filter(pc.invert(pc.is_in(pc.utf8_lower(text), pa.array(sorted(_NO_NUMBER), text.type))))
        cells = filled.take(np.linspace(0, len(filled) - 1, min(len(filled), 1000)).astype(int)).to_pylist()
        if not cells:
            return
        numbers = np.mean([number(cell, ".") is not None or number(cell, ",") is not None for cell in cells])
        dates = 0.0  # which matter only where some cells are no numbers
        if numbers < 1:
            dates = sum((_date(cell, "dmy") or _date(cell, "mdy")) is not None for cell in cells) / len(cells)
        if all(re.match(_dates.DURATION, cell) for cell in cells):
            self.kind = "text"  # which a model reads as durations
            return
        if self.kind == "measure" or (numbers < 0.5 <= dates):
            self.kind = "date" if dates > numbers else "number"
            return
        self.kind = "number" if numbers >= 0.5 and not _CODE_NAME.search(self.name.lower()) else "text"
        if self.kind == "number" and pc.any(pc.match_substring_regex(filled, r"^(0\d+|\d{16,})$")).as_py():
            self.kind = "text"
            warn(
                f"The column {quoted(self.name)} has leading zeros or very long codes, so it is text. If not, "
                "name it in --numeric."
            )

    def _numbers(self, cells: list[str]) -> list[float | None]:
        if self.decimal is None:
            marks = decimal_marks(cells[:20_000])
            self.decimal = max(".,", key=marks.count) if marks else self.fallback
        if self.decimal is None and (unclear := next((c for c in cells if number(c, ".") != number(c, ",")), None)):
            raise InputError(
                f"In the column {quoted(self.name)}, {quoted(unclear)} has either a decimal mark or a thousands "
                "separator. Say which with --decimal . or --decimal ,"
            )
        values = [
            number(f"0 {cell}" if _FRACTION.fullmatch(cell) and " " not in cell else cell, self.decimal or ".")
            for cell in cells
        ]
        if any("%" in cell for cell in cells):  # 45 among percentages could be 45% or 4,500%
            return [
                None if value and abs(value) > 1 and "%" not in cell else value for cell, value in zip(cells, values)
            ]
        return values

    def _dates(self, cells: list[str]) -> list[np.datetime64 | None]:
        if self.date_order is not None:
            return [_date(cell, self.date_order) for cell in cells]
        days, months = ([_date(cell, order) for cell in cells] for order in ("dmy", "mdy"))
        lead = months.count(None) - days.count(None)
        if lead:
            self.date_order = "dmy" if lead > 0 else "mdy"
        elif unclear := next((cell for cell, one, other in zip(cells, days, months) if one != other), None):
            raise InputError(
                f"In the column {self.name!r}, {quoted(unclear)} could have the day or the month first. "
                "Say which with --date-order dmy or --date-order mdy."
            )
        return days if lead > 0 else months
