"""Excel's workbooks."""

import datetime
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from zoctn_gpb.data import layout
from zoctn_gpb.data.containers import check_width, decoding
from zoctn_gpb.data.typed import Kinds
from zoctn_gpb.errors import InputError, listing, quoted, suggest

# Built-in date formats whose pattern depends on the language. A file names them by number alone, and openpyxl gives
# their cells as day numbers.
_LOCAL_DATES = frozenset([*range(27, 32), *range(34, 37), *range(50, 59), *range(71, 75), 77, 81])
_TOP = 100  # rows in which the header is looked for
RowTerms = Iterator[list[Any]]


def _xlsx(file: BinaryIO) -> dict[str, RowTerms]:
    import openpyxl
    from openpyxl.utils.datetime import from_excel

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)

    def value(cell: Any) -> Any:
        if cell.value is not None and cell.data_type == "n" and cell.style_array.numFmtId in _LOCAL_DATES:
            return from_excel(cell.value, book.epoch)
        return cell.value

    def rows(sheet: Any) -> RowTerms:
        sheet.reset_dimensions()  # which some programs state wrongly
        for row in sheet.rows:
            yield [value(cell) for cell in row]

    return {sheet.title: rows(sheet) for sheet in book.worksheets}


def _xls(file: BinaryIO) -> dict[str, RowTerms]:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")
    return {name: iter(cells.where(cells.notna(), "#VALUE!").to_numpy().tolist()) for name, cells in sheets.items()}


def _text(cell: Any) -> str:
    """A cell of a column that mixes types. The exponent keeps a number from being read with a decimal comma."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.17e}"
    return "" if cell is None else str(cell)


def _column(cells: pd.Series) -> pd.Series:
    filled = cells[cells != ""].dropna()
    for kinds, dtype in (
        ((int, float), float),
        (datetime.date, "datetime64[us]"),
        (datetime.timedelta, "timedelta64[us]"),
    ):
        if len(filled) and all(isinstance(cell, kinds) for cell in filled):
            return (pd.to_numeric(filled) if dtype is float else filled.astype(dtype)).reindex(cells.index)
    return pd.Series([_text(cell) for cell in cells], cells.index, "string[pyarrow]")


class Sheet:
    """The table of the named sheet, or of the one that has the wanted columns. It is indexed by the sheet's rows."""

    def __init__(self, path: Path, kind: str, wanted: Collection[str], name: str | None) -> None:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not concern the values
            with decoding():
                sheets = _xlsx(file) if kind == "xlsx" else _xls(file)
                tops = {own: list(islice(rows, _TOP)) for own, rows in sheets.items() if name in (None, own)}
            if name is not None and name not in sheets:
                raise InputError(f"It has no sheet {quoted(name)}. {suggest(name, sheets)}")
            name, at = _find_table(tops, wanted)
            check_width(len(tops[name][at]))
            with decoding():
                rows = [*tops[name], *sheets[name]]
        while not any(cell not in (None, "") for cell in rows[-1]):
            rows.pop()
        width = max(map(len, rows[at:]))
        padded = [[*row, *[None] * (width - len(row))] for row in rows[at:]]
        cells = pd.DataFrame(padded, pd.RangeIndex(at + 1, len(rows) + 1, name="line"), dtype=object)
        self.header, self._body = [_text(cell) for cell in cells.iloc[0]], cells.iloc[1:]

    def pieces(self, kinds: Kinds) -> Iterator[pd.DataFrame]:
        yield pd.DataFrame({j: _column(cells) for j, cells in self._body.items()})


def _find_table(tops: dict[str, list[list[Any]]], wanted: Collection[str]) -> tuple[str, int]:
    """The sheet, and the position of its header."""
    texts = {name: [[_text(cell) for cell in row] for row in rows] for name, rows in tops.items()}
    headers = {name: layout.find_header(rows, wanted) for name, rows in texts.items() if any(map(any, rows))}
    if not headers:
        raise InputError("It is empty.")
    most = max(matches for _, matches in headers.values())
    best = [name for name, (_, matches) in headers.items() if matches == most]
    if len(best) > 1:
        raise InputError(f"The table could be on the sheets {listing(best)}. Choose with --sheet.")
    return best[0], headers[best[0]][0]
