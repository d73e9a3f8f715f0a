"""Read the table in an Excel workbook."""

import datetime
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from zoctn_gpb.data import layout
from zoctn_gpb.data.containers import as_input_errors, check_width
from zoctn_gpb.data.typed import KindByPosition
from zoctn_gpb.errors import InputError, listing, quoted, suggest

# These built-in date formats have a pattern that depends on the language. A file names them by number alone, and
# openpyxl gives their cells as day numbers.
_LOCAL_DATE_FORMATS = frozenset([*range(27, 32), *range(34, 37), *range(50, 59), *range(71, 75), 77, 81])
_DTYPE_BY_CELL_TYPE = (
    ((int, float), float),
    (datetime.date, "datetime64[us]"),
    (datetime.timedelta, "timedelta64[us]"),
)
_Rows = Iterator[list[Any]]


def _xlsx_sheets(file: BinaryIO) -> dict[str, _Rows]:
    """Return the rows of each sheet of an .xlsx file, by the sheet's name. They are read on demand from `file`."""
    import openpyxl
    from openpyxl.utils.datetime import from_excel

    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)

    def value_of(cell: Any) -> Any:
        if cell.value is not None and cell.data_type == "n" and cell.style_array.numFmtId in _LOCAL_DATE_FORMATS:
            return from_excel(cell.value, workbook.epoch)
        return cell.value

    def rows_of(sheet: Any) -> _Rows:
        sheet.reset_dimensions()  # Some programs state them wrongly.
        for row in sheet.rows:
            yield [value_of(cell) for cell in row]

    return {sheet.title: rows_of(sheet) for sheet in workbook.worksheets}


def _xls_sheets(file: BinaryIO) -> dict[str, _Rows]:
    """Return the rows of each sheet of an .xls file, by the sheet's name. A failed formula becomes "#VALUE!"."""
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")
    return {name: iter(cells.where(cells.notna(), "#VALUE!").to_numpy().tolist()) for name, cells in sheets.items()}


def _as_text(cell: Any) -> str:
    """Return a cell as text. A fractional number gets an exponent, so that its point cannot pass for a separator."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.17e}"
    return "" if cell is None else str(cell)


def _typed_column(cells: pd.Series) -> pd.Series:
    """Return a column as numbers, dates or durations if all its filled cells are of that type, and else as text."""
    filled = cells[cells != ""].dropna()
    for cell_type, dtype in _DTYPE_BY_CELL_TYPE:
        if len(filled) and all(isinstance(cell, cell_type) for cell in filled):
            values = pd.to_numeric(filled) if dtype is float else filled.astype(dtype)
            return values.reindex(cells.index)
    return pd.Series([_as_text(cell) for cell in cells], cells.index, "string[pyarrow]")


def _find_table(top_rows: dict[str, list[list[Any]]], wanted: Collection[str], remedy: str) -> tuple[str, int]:
    """Return the sheet whose header has the most `wanted` names, and that header's position. Refuse a tie."""
    texts = {name: [[_as_text(cell) for cell in row] for row in rows] for name, rows in top_rows.items()}
    headers = {name: layout.find_header(rows, wanted) for name, rows in texts.items() if any(map(any, rows))}
    if not headers:
        raise InputError("It is empty.")
    most_matches = max(n_matches for _, n_matches in headers.values())
    best_sheets = [name for name, (_, n_matches) in headers.items() if n_matches == most_matches]
    if len(best_sheets) > 1:
        raise InputError(f"The table could be on the sheets {listing(best_sheets)}. {remedy}")
    header_position, _ = headers[best_sheets[0]]
    return best_sheets[0], header_position


class Sheet:
    """The table on the sheet `sheet_name`, or, without a name, on the sheet that has the `wanted` columns."""

    def __init__(
        self, path: Path, file_format: str, wanted: Collection[str], sheet_name: str | None, remedy: str
    ) -> None:
        """Read the sheet. The `remedy` ends the error if several sheets could hold the table."""
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which do not concern the values.
            with as_input_errors():
                sheets = _xlsx_sheets(file) if file_format == "xlsx" else _xls_sheets(file)
                top_rows = {
                    name: list(islice(rows, layout.MAX_ROWS_TO_FIND_HEADER))
                    for name, rows in sheets.items()
                    if sheet_name in (None, name)
                }
            if sheet_name is not None and sheet_name not in sheets:
                raise InputError(f"It has no sheet {quoted(sheet_name)}. {suggest(sheet_name, sheets)}")
            sheet_name, header_position = _find_table(top_rows, wanted, remedy)
            check_width(len(top_rows[sheet_name][header_position]))
            with as_input_errors():
                rows = [*top_rows[sheet_name], *sheets[sheet_name]]
        while all(cell in (None, "") for cell in rows[-1]):
            rows.pop()
        width = max(map(len, rows[header_position:]))
        padded = [[*row, *[None] * (width - len(row))] for row in rows[header_position:]]
        lines = pd.RangeIndex(header_position + 1, len(rows) + 1, name="line")
        cells = pd.DataFrame(padded, lines, dtype=object)
        self.header = [_as_text(cell) for cell in cells.iloc[0]]
        self._body = cells.iloc[1:]

    def pieces(self, kinds: KindByPosition) -> Iterator[pd.DataFrame]:
        """Yield the whole table as one piece, indexed by the sheet's row numbers. `kinds` is not needed."""
        yield pd.DataFrame({j: _typed_column(cells) for j, cells in self._body.items()})
