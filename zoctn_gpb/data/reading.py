"""Read a user's table in any supported format. Every command, and `read_table`, goes through `Reader`."""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from zoctn_gpb._typing import PathArg
from zoctn_gpb.data import cells, containers, layout, totals, typed
from zoctn_gpb.data.column_parser import ColumnParser
from zoctn_gpb.data.delimited import Delimited
from zoctn_gpb.data.sheets import Sheet
from zoctn_gpb.data.text_encoding import in_utf8
from zoctn_gpb.errors import InputError, check_choice, listing, quoted, suggest, warn

_NAMES_OF_TAB = ("tab", r"\t")
_MAX_ROWS_TO_FIND_FILES_DECIMAL_MARK = 300


class _Source(Protocol):
    """The table in a file of some format, before its cells are converted."""

    header: list[str]

    def pieces(self, kinds: typed.KindByPosition) -> Iterator[pd.DataFrame]:
        """Yield the rows in pieces that have at least the columns in `kinds`, each under its position."""


def _only_loans(pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Yield the pieces without their empty rows, totals and notes, and at the end warn of what was left out."""
    n_empty = 0
    total_rows: list[int] = []
    doubtful_rows: list[int] = []
    row_word = "row"
    for piece, next_piece in pairwise(chain(pieces, [None])):
        assert piece is not None
        row_word = piece.index.name or row_word
        if row_word == "line":  # Only text files and sheets have empty rows that are mere spacing.
            is_blank = layout.blank_rows(piece)
            if is_blank.any():
                piece = piece[~is_blank]
                n_empty += int(is_blank.sum())
        if not len(piece):
            continue
        is_total, is_doubtful = totals.find_totals(piece, is_last_piece=next_piece is None)
        total_rows.extend(piece.index[is_total])
        doubtful_rows.extend(piece.index[is_doubtful])
        if not is_total.all():
            yield piece[~is_total] if is_total.any() else piece
    if total_rows:
        warn(f"{len(total_rows):,} total(s) or note(s) were left out: {row_word} {listing(total_rows, 5)}.")
    if doubtful_rows:
        warn(
            f"What looks like a total was kept as a loan: {row_word} {listing(doubtful_rows, 5)}. If it is none, "
            "delete it."
        )
    if n_empty:
        warn(f"{n_empty:,} empty row(s) were left out.")


def _fallback_decimal_mark(source: _Source, first_piece: pd.DataFrame, kinds: typed.KindByPosition) -> str | None:
    """Return the decimal mark for a column whose own cells do not show one, or None if the file leaves it in doubt.

    It is the mark on which the other used columns agree. If none shows a mark it is the point, except in a workbook or
    a file that is not delimited by commas, which may follow any locale.
    """
    marks = set()
    for j, kind in kinds.items():
        if kind not in ("text", "raw") and cells.is_text(first_piece[j]):
            sample = first_piece[j].iloc[:_MAX_ROWS_TO_FIND_FILES_DECIMAL_MARK].dropna()
            marks.add(cells.decimal_mark_for_other_columns([cell.strip() for cell in sample]))
    marks.discard(None)
    if len(marks) == 1:
        return marks.pop()
    follows_locale = isinstance(source, Sheet) or (isinstance(source, Delimited) and source.delimiter != ",")
    return None if marks or follows_locale else "."


def _warn_of_formula_errors(parsers: Collection[ColumnParser]) -> None:
    counts = [f"{parser.n_formula_errors:,} in {quoted(parser.name)}" for parser in parsers if parser.n_formula_errors]
    if counts:
        warn(f"Cells with an error, such as #DIV/0!, count as missing: {', '.join(counts)}.")


@dataclass(frozen=True)
class Reader:
    """A reader of tables, with the options that settle what a file leaves open. `read_table` describes each."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    text: Sequence[str] = ()
    numeric: Sequence[str] = ()

    remedy_for_sheets = "Choose with --sheet."  # A reader of a command's second file names another flag.

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("date_order", self.date_order, (None, "dmy", "mdy"))
        is_one_byte = isinstance(self.delimiter, str) and len(self.delimiter.encode()) == 1
        if self.delimiter not in (None, *_NAMES_OF_TAB) and not is_one_byte:
            raise InputError(f"delimiter must be one character, or 'tab', not {quoted(self.delimiter)}.")

    def pieces(
        self, path: PathArg, columns: Mapping[str, str | None], others: str = "drop", optional: Collection[str] = ()
    ) -> Iterator[pd.DataFrame]:
        """Yield the table a piece at a time, indexed by line or row number. Every error names the file.

        Parameters
        ----------
        path : path
            The file, which may be compressed.
        columns : mapping
            The kind of each wanted column, by name: "number", "text", "date", "raw" to leave it unconverted, "measure"
            for a number or a date, or None to find out.
        others : str
            What becomes of the other columns: "drop", "raw", "infer", or "features". The last infers their kinds too,
            but does not read the values of dates.
        optional : collection of str
            Those of `columns` that the file may lack.
        """
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                source = self._open(Path(path), Path(scratch), wanted=[*columns])
                yield from self._converted_pieces(source, columns, others, optional)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__
        except PermissionError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Close it elsewhere, or check its rights."
            ) from None

    def read(
        self, path: PathArg, columns: Mapping[str, str | None], others: str = "drop", optional: Collection[str] = ()
    ) -> pd.DataFrame:
        """Return the whole table at once. The arguments are those of `pieces`."""
        return pd.concat(self.pieces(path, columns, others, optional))

    def _open(self, path: Path, scratch: Path, wanted: Collection[str]) -> _Source:
        """Return the source for the file's format. The `wanted` names help to find the header, and the sheet."""
        path, file_format = containers.unpack(path, scratch)
        if file_format == "text":
            delimiter = "\t" if self.delimiter in _NAMES_OF_TAB else self.delimiter
            return Delimited(in_utf8(path, self.encoding, scratch), wanted, delimiter)
        if file_format in ("xls", "xlsx"):
            return Sheet(path, file_format, wanted, self.sheet, self.remedy_for_sheets)
        if file_format == "parquet":
            return typed.Parquet(path)
        if file_format == "stata":
            return typed.Stata(path)
        return typed.SAS(path, is_transport=file_format == "xport", encoding=self.encoding)

    def _select_columns(
        self, header: list[str], columns: Mapping[str, str | None], others: str, optional: Collection[str]
    ) -> dict[int, tuple[str, str | None]]:
        """Return the name and the kind of each column that is read, by position. Refuse a header that lacks one.

        The user's `text` and `numeric` override the kinds in `columns`.
        """
        stated_kinds = dict.fromkeys(self.text, "text") | dict.fromkeys(self.numeric, "number")
        wanted = [*columns, *stated_kinds]
        names = layout.name_columns(header, wanted)
        for name in wanted:
            if name not in names and name not in optional:
                raise InputError(f"It has no column {quoted(name)}. {suggest(name, filter(None, names))}")
        selected: dict[int, tuple[str, str | None]] = {}
        seen: set[str] = set()
        for j, name in enumerate(names):
            if name in columns:
                selected[j] = name, stated_kinds.get(name) or columns[name]
            elif name and others == "raw":
                unique_name = f"{name} ({j + 1})" if name in seen else name
                selected[j] = unique_name, stated_kinds.get(name, "raw")
            elif name and others != "drop":
                if name in seen:
                    raise InputError(f"More than one column is named {quoted(name)}. Rename or drop the copies.")
                selected[j] = name, stated_kinds.get(name)
            seen.add(name)
        return selected

    def _converted_pieces(
        self, source: _Source, columns: Mapping[str, str | None], others: str, optional: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """Yield the source's loans, with the selected columns named and converted to numbers, dates or labels."""
        containers.check_width(len(source.header))
        selected = self._select_columns(source.header, columns, others, optional)
        kinds = {j: kind for j, (_, kind) in selected.items()}
        pieces = _only_loans(source.pieces(kinds))
        first_piece = next(pieces, None)
        if first_piece is None:
            raise InputError("It has no rows.")
        nameless = [j for j in first_piece.columns if not layout.clean_name(source.header[j])]
        if others in ("infer", "features") and not layout.blank_rows(first_piece[nameless]).all():
            warn("A column with no name in the header was left out.")
        fallback_decimal = _fallback_decimal_mark(source, first_piece, kinds)
        parsers = {}
        for j, (name, kind) in selected.items():
            skips_dates = others == "features" and name not in columns
            parsers[j] = ColumnParser(name, kind, self.decimal, fallback_decimal, self.date_order, skips_dates)
        for piece in chain([first_piece], pieces):
            yield pd.DataFrame({parser.name: parser(piece[j]) for j, parser in parsers.items()})
        _warn_of_formula_errors(parsers.values())


def read_table(path: PathArg, columns: Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Excel, Stata or SAS file, compressed or not, as the command line does.

    The index is each row's line in the file, or its number where the format has no lines. Empty rows, totals and notes
    are left out, with a warning. The options are needed only where the file is ambiguous, and the error then names one.

    Parameters
    ----------
    path : path
        The file. Its format is told from its content, and not from its name.
    columns : list of str, optional
        The columns to read, in any letter case. By default all.
    encoding : str, optional
        The code page of a text or SAS file, such as "cp1250".
    delimiter : str, optional
        One character, or "tab".
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy"}, optional
        Whether the day or the month comes first in a date such as 03/04/2010.
    sheet : str, optional
        The name of a workbook's sheet.
    text, numeric : list of str, optional
        Columns to be read as categories, or as numbers, whatever they look like.
    """
    for name in options:
        check_choice("option", name, Reader.__dataclass_fields__)
    return Reader(**options).read(path, dict.fromkeys(columns or ()), others="infer" if columns is None else "drop")
