"""Write a page as an Excel workbook: a sheet of contents with its texts, and then a sheet for each table."""

import math
import numbers
import re
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from zoctn_gpb import _files
from zoctn_gpb._release import __version__
from zoctn_gpb._typing import PathArg
from zoctn_gpb.report.blocks import Sections, Table, Text

_CONTENTS = "Contents"
# Excel sets these two limits.
_MAX_CHARACTERS_PER_TITLE = 31
_MAX_CHARACTERS_PER_CELL = 32_767
_COLUMN_WIDTHS = (10, 90)  # The least and the most, in characters.
_FIRST_ROW_OF_A_TABLE = 3  # Its caption stands above.


def _number_format(spec: str) -> str:
    """Return Excel's number format for one that `blocks.table` takes."""
    if spec == "amount":
        return "#,##0"
    fixed = re.fullmatch(r"\+?(,?)\.(\d)([f%])", ".3f" if spec == "p" else spec)
    if fixed is None:
        return "General"
    thousands, decimals, kind = fixed.groups()
    return f"{'#,##0' if thousands else '0'}.{'0' * int(decimals)}".rstrip(".") + kind.strip("f")


def _write_cell(sheet: Any, row: int, column: int, value: Any, spec: str = "", *, bold: bool = False) -> None:
    """Write a number as a number, with all its digits, and anything else as text that Excel will not run."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return
    cell = sheet.cell(row, column)
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        cell.value = float(value)
        cell.number_format = _number_format(spec)
    else:
        cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", str(value))[:_MAX_CHARACTERS_PER_CELL]
        cell.data_type = "s"
    cell.font = Font(bold=bold)
    cell.alignment = Alignment(vertical="top", wrap_text=row >= _FIRST_ROW_OF_A_TABLE)


def _write_table(sheet: Any, table: Table) -> None:
    _write_cell(sheet, 1, 1, table.caption)
    for column, heading in enumerate(table.header, start=1):
        _write_cell(sheet, _FIRST_ROW_OF_A_TABLE, column, heading, bold=True)
    for row, values in enumerate(table.values, start=_FIRST_ROW_OF_A_TABLE + bool(table.header)):
        for column, (value, spec) in enumerate(zip(values, table.formats), start=1):
            _write_cell(sheet, row, column, value, spec)
    lines = [table.header, *table.rows] if table.header else table.rows
    for column, texts in enumerate(zip(*lines), start=1):
        width = min(max(max(map(len, texts)) + 2, _COLUMN_WIDTHS[0]), _COLUMN_WIDTHS[1])
        sheet.column_dimensions[get_column_letter(column)].width = width


def write_workbook(path: PathArg, title: str, description: str, sections: Sections) -> None:
    """Write the texts and the tables of a page. Its pictures are left out."""
    workbook = Workbook()
    contents = workbook.active
    contents.title = _CONTENTS
    lines = [("", description), ("", f"Made by zoctn_gpb {__version__}. The HTML report also has pictures.")]
    for heading, blocks in sections.items():
        tables = [block for block in blocks if isinstance(block, Table)]
        lines += [(heading, block.text) for block in blocks if isinstance(block, Text)]
        for number, table in enumerate(tables, start=1):
            suffix = f" {number}" if len(tables) > 1 else ""
            sheet = workbook.create_sheet(heading[: _MAX_CHARACTERS_PER_TITLE - len(suffix)] + suffix)
            _write_table(sheet, table)
            lines.append((heading, f'See the sheet "{sheet.title}". {table.caption}'))
    _write_cell(contents, 1, 1, title, bold=True)
    for row, line in enumerate(lines, start=_FIRST_ROW_OF_A_TABLE):
        for column, text in enumerate(line, start=1):
            _write_cell(contents, row, column, text)
    contents.column_dimensions["A"].width = _MAX_CHARACTERS_PER_TITLE
    contents.column_dimensions["B"].width = _COLUMN_WIDTHS[1]
    with _files.atomic(path) as partial, open(partial, "wb") as file:
        workbook.save(file)
