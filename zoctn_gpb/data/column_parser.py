"""Decide whether a column of a file holds numbers, dates or categories, and convert it.

What is ambiguous is never guessed. It is an error that names the flag that settles it.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zoctn_gpb import _columns, _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.data import cells
from zoctn_gpb.errors import InputError, quoted, warn
from zoctn_gpb.inputs.column import unusable

_MISSING = frozenset({"", "na", "n/a", "#n/a", "#na", "#nv", "n.a.", ".", "nan", "nat", "null", "<na>", "\\n"})
# Excel writes these where a formula failed, in English and in German.
_FORMULA_ERRORS = frozenset("#div/0! #value! #ref! #name? #num! #null! #spill! #calc! #wert! #bezug! #zahl!".split())
_SAS_AND_STATA_MISSING = frozenset(f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz")
_MISSING_AS_LABEL = _MISSING | _FORMULA_ERRORS
_MISSING_AS_NUMBER_OR_DATE = (
    _MISSING_AS_LABEL | _SAS_AND_STATA_MISSING | {"none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"}
)
_ACCOUNTING_ZERO = r"^\s*(?:[$€£¥]\s*-\s*|-\s*[$€£¥]\s*| -\s{2,})$"  # Excel's accounting format shows 0 as a dash.
_NAME_OF_A_CODE = re.compile(r"(^|[^a-z])(id|zip\d?|zip_?code|post(al)?_?code)$")
_LEADING_ZEROS_OR_VERY_LONG = r"^(0\d+|\d{16,})$"
_MAX_CELLS_TO_CHOOSE_KIND = 1000
_MAX_CELLS_TO_CHOOSE_DECIMAL_MARK = 20_000


@dataclass
class ColumnParser:
    """A converter of one column, which is called on each piece of a file. What one piece settles holds for the rest.

    Attributes
    ----------
    name
        The column's name.
    kind
        "number", "text", "date", or "raw" for cells that are passed on unchanged. Until the cells have shown which, it
        is None (anything) or "measure" (a number or a date).
    decimal, date_order
        The column's decimal mark, and "dmy" or "mdy". Each is None until the user or the cells have settled it.
    fallback_decimal
        The decimal mark that the rest of the file shows, if any.
    skips_dates
        Whether the values are not needed if the column turns out to hold dates. They are then all NaT.
    n_formula_errors
        The number of cells so far in which a spreadsheet's formula had failed.
    """

    name: str
    kind: str | None
    decimal: str | None
    fallback_decimal: str | None
    date_order: str | None
    skips_dates: bool = False
    n_formula_errors: int = 0

    def __call__(self, column: pd.Series) -> pd.Series:
        """Return one piece of the column as floats, dates or labels, under the same index."""
        if self.kind == "raw":
            return column
        if not cells.is_text(column):
            return self._convert_typed(column)
        untrimmed = pa.array(column.astype("string[pyarrow]").fillna(""))
        if isinstance(untrimmed, pa.ChunkedArray):
            untrimmed = untrimmed.combine_chunks()
        if (numbers := self._cast_with_arrow(untrimmed)) is not None:
            return pd.Series(numbers, column.index)

        text = pc.utf8_trim_whitespace(untrimmed)
        if self.kind in (None, "measure"):
            self.skips_dates &= self.kind is None
            self._choose_kind(text)
        if self.kind == "date" and self.skips_dates:
            return pd.Series(pd.NaT, column.index, "datetime64[s]")
        if (numbers := self._cast_with_arrow(text)) is not None:
            return pd.Series(numbers, column.index)
        if self.kind == "number":
            is_zero = pc.match_substring_regex(untrimmed, _ACCOUNTING_ZERO)
            text = pc.if_else(is_zero, pa.scalar("0", text.type), text)
        return self._convert_distinct_cells(column, text)

    def _convert_distinct_cells(self, column: pd.Series, text: pa.Array) -> pd.Series:
        """Convert the column's trimmed `text` in Python, reading each distinct cell once."""
        encoded = text.dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        position = encoded.indices.to_numpy()
        is_formula_error = np.array([cell.lower() in _FORMULA_ERRORS for cell in distinct], bool)
        self.n_formula_errors += int(is_formula_error[position].sum())
        if self.kind == "text":
            return self._to_labels(column, distinct, position)
        if self.kind in (None, "measure"):  # Every cell so far is missing.
            return pd.Series(np.nan, column.index)
        return self._to_numbers_or_dates(column, distinct, position)

    def _to_labels(self, column: pd.Series, distinct: list[str], position: Array) -> pd.Series:
        """Return the cells `distinct[position]` as labels, with None for a missing one. Refuse undecodable bytes."""
        is_undecoded = np.array([cells.UNDECODED in cell for cell in distinct], bool)[position]
        if is_undecoded.any():
            raise InputError(
                f"Line {column.index[np.argmax(is_undecoded)]} is not valid UTF-8 in the column {quoted(self.name)}. "
                "Name the file's code page with --encoding."
            )
        labels = np.array([None if cell.lower() in _MISSING_AS_LABEL else cell for cell in distinct], object)
        return pd.Series(labels[position], column.index)

    def _to_numbers_or_dates(self, column: pd.Series, distinct: list[str], position: Array) -> pd.Series:
        """Return the cells `distinct[position]` as the column's kind. Refuse any that is neither that nor missing."""
        present = [cell for cell in distinct if cell.lower() not in _MISSING_AS_NUMBER_OR_DATE]
        value_of = dict(zip(present, self._read_dates(present) if self.kind == "date" else self._read_numbers(present)))
        is_unreadable = np.array([cell in value_of and value_of[cell] is None for cell in distinct])[position]
        if is_unreadable.any():
            raise InputError(
                f"The column {quoted(self.name)} holds {self.kind}s, but not in "
                f"{_columns.rows(column, is_unreadable)}. Correct it or leave it empty; or, if the column holds "
                "categories, name it in --text."
            )
        dtype = "datetime64[s]" if self.kind == "date" else float
        return pd.Series(np.array([value_of.get(cell) for cell in distinct], dtype)[position], column.index)

    def _is_named_like_a_code(self) -> bool:
        return _NAME_OF_A_CODE.search(self.name.lower()) is not None

    def _convert_typed(self, column: pd.Series) -> pd.Series:
        """Return a column that its file format has typed already. Codes become text, and ZIP codes regain zeros."""
        wants_labels = self.kind == "text" or (self.kind is None and self._is_named_like_a_code())
        if not wants_labels or _dates.is_duration(column) or unusable(column):
            return column
        labels = column.astype(object).map(_columns.label, na_action="ignore")
        is_zip = self.kind is None and "zip" in self.name.lower()  # A model that asks for text knows the width itself.
        if is_zip and pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
            return labels.str.zfill(3 if column.max() < 1000 else 5)
        return labels

    def _cast_with_arrow(self, text: pa.Array) -> Array | None:
        """Return a column of numbers by Arrow's quick cast, which reads what a program wrote, or else None.

        The cast takes a point for the decimal mark, so a point is accepted only if it is known to be that.
        """
        if self.kind != "number" or self.decimal == ",":
            return None
        try:
            is_empty = pc.equal(text, "")
            with_nulls = pc.if_else(is_empty, None, text) if is_empty.true_count else text
            values = pc.cast(with_nulls, pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        point_is_decimal = "." in (self.decimal, self.fallback_decimal)
        if point_is_decimal or not pc.any(pc.match_substring(text, ".")).as_py():
            return values
        return None

    def _choose_kind(self, text: pa.Array) -> None:
        """Set `kind` to what most of an evenly spaced sample of the cells are. If all are missing, leave it open."""
        is_missing = pc.is_in(pc.utf8_lower(text), pa.array(sorted(_MISSING_AS_NUMBER_OR_DATE), text.type))
        filled = text.filter(pc.invert(is_missing))
        sampled_rows = np.linspace(0, len(filled) - 1, min(len(filled), _MAX_CELLS_TO_CHOOSE_KIND)).astype(int)
        sample = filled.take(sampled_rows).to_pylist()
        if not sample:
            return
        number_share = np.mean([cells.is_number(cell) for cell in sample])
        date_share = 0.0  # It matters only where some cells are no numbers.
        if number_share < 1:
            n_dates = sum((cells.date(cell, "dmy") or cells.date(cell, "mdy")) is not None for cell in sample)
            date_share = n_dates / len(sample)

        if all(re.match(_dates.DURATION, cell) for cell in sample):
            self.kind = "text"  # A model reads such text as durations.
        elif self.kind == "measure" or number_share < 0.5 <= date_share:
            self.kind = "date" if date_share > number_share else "number"
        elif number_share < 0.5 or self._is_named_like_a_code():
            self.kind = "text"
        elif pc.any(pc.match_substring_regex(filled, _LEADING_ZEROS_OR_VERY_LONG)).as_py():
            self.kind = "text"
            warn(
                f"The column {quoted(self.name)} has leading zeros or very long codes, so it is text. If not, "
                "name it in --numeric."
            )
        else:
            self.kind = "number"

    def _settle_decimal_mark(self, texts: list[str]) -> None:
        """Take the decimal mark from these cells, or else from the file. Without one, refuse a cell that needs it."""
        self.decimal = cells.commonest_decimal_mark(texts[:_MAX_CELLS_TO_CHOOSE_DECIMAL_MARK]) or self.fallback_decimal
        if self.decimal is not None:
            return
        for cell in texts:
            if cells.number(cell, ".") != cells.number(cell, ","):
                raise InputError(
                    f"In the column {quoted(self.name)}, {quoted(cell)} has either a decimal mark or a thousands "
                    "separator. Say which with --decimal . or --decimal ,"
                )

    def _read_numbers(self, texts: list[str]) -> list[float | None]:
        """Return each cell's number, or None where it has none or is ambiguous."""
        if self.decimal is None:
            self._settle_decimal_mark(texts)
        values = [cells.number_or_fraction(cell, self.decimal or ".") for cell in texts]
        if not any("%" in cell for cell in texts):
            return values
        # A bare 45 among percentages could be 45% or 4,500%.
        return [None if value and abs(value) > 1 and "%" not in cell else value for cell, value in zip(texts, values)]

    def _read_dates(self, texts: list[str]) -> list[np.datetime64 | None]:
        """Return each cell's date, or None. An unknown order of day and month is set to the one that reads more cells.

        If both orders read equally many cells but disagree on one, the column is refused.
        """
        if self.date_order is not None:
            return [cells.date(cell, self.date_order) for cell in texts]
        day_first = [cells.date(cell, "dmy") for cell in texts]
        month_first = [cells.date(cell, "mdy") for cell in texts]
        lead_of_day_first = month_first.count(None) - day_first.count(None)
        if lead_of_day_first:
            self.date_order = "dmy" if lead_of_day_first > 0 else "mdy"
            return day_first if lead_of_day_first > 0 else month_first
        for cell, if_day_first, if_month_first in zip(texts, day_first, month_first):
            if if_day_first != if_month_first:
                raise InputError(
                    f"In the column {self.name!r}, {quoted(cell)} could have the day or the month first. "
                    "Say which with --date-order dmy or --date-order mdy."
                )
        return month_first
