"""The one reader of users' tables."""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from zoctn_gpb._typing import PathArg
from zoctn_gpb.data import cells, containers, layout, totals, typed
from zoctn_gpb.data.cells import Parser
from zoctn_gpb.data.delimited import Delimited, in_utf8
from zoctn_gpb.data.sheets import Sheet
from zoctn_gpb.errors import InputError, check_choice, listing, quoted, suggest, warn


class _Source(Protocol):
    """A file's table. Its pieces have at least the columns in `kinds`, under their positions."""

    header: list[str]

    def pieces(self, kinds: typed.Kinds) -> Iterator[pd.DataFrame]: ...


def _loans(pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The pieces without their empty rows, totals and notes, which are counted."""
    empty, left_out, doubtful, unit = 0, list[int](), list[int](), "row"
    for piece, following in pairwise(chain(pieces, [None])):
        assert piece is not None
        unit = piece.index.name or unit
        if unit == "line" and (blank := layout.blank_rows(piece)).any():
            piece, empty = piece[~blank], empty + int(blank.sum())
        if not len(piece):
            continue
        is_total, may_be = totals.find(piece, following is None)
        left_out, doubtful = [*left_out, *piece.index[is_total]], [*doubtful, *piece.index[may_be]]
        if not is_total.all():
            yield piece[~is_total] if is_total.any() else piece
    if left_out:
        warn(f"{len(left_out):,} total(s) or note(s) were left out: {unit} {listing(left_out, 5)}.")
    if doubtful:
        warn(f"What looks like a total was kept as a loan: {unit} {listing(doubtful, 5)}. If it is none, delete it.")
    if empty:
        warn(f"{empty:,} empty row(s) were left out.")


@dataclass(frozen=True)
class Reader:
    """The options that settle what a file leaves open. `read_table` describes them."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    text: Sequence[str] = ()
    numeric: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("date_order", self.date_order, (None, "dmy", "mdy"))
        if self.delimiter not in (None, "tab", r"\t") and not (
            isinstance(self.delimiter, str) and len(self.delimiter.encode()) == 1
        ):
            raise InputError(f"delimiter must be one character, or 'tab', not {quoted(self.delimiter)}.")

    def _open(self, path: Path, scratch: Path, wanted: Collection[str]) -> _Source:
        path, kind = containers.unpacked(path, scratch)
        if kind == "text":
            delimiter = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
            return Delimited(in_utf8(path, self.encoding, scratch), wanted, delimiter)
        if kind in ("xls", "xlsx"):
            return Sheet(path, kind, wanted, self.sheet)
        if kind == "parquet":
            return typed.Parquet(path)
        return typed.Stata(path) if kind == "stata" else typed.SAS(path, kind == "xport", self.encoding)

    def _kinds(
        self, header: list[str], columns: Mapping[str, str | None], others: str, optional: Collection[str]
    ) -> dict[int, tuple[str, str | None]]:
        """By position, the name and the kind of each column that is read."""
        stated = {**dict.fromkeys(self.text, "text"), **dict.fromkeys(self.numeric, "number")}
        names = layout.name_columns(header, [*columns, *stated])
        for name in (*columns, *stated):
            if name not in names and name not in optional:
                raise InputError(f"It has no column {quoted(name)}. {suggest(name, filter(None, names))}")
        found: dict[int, tuple[str, str | None]] = {}
        seen: set[str] = set()
        for j, name in enumerate(names):
            if name in columns:
                found[j] = name, stated.get(name) or columns[name]
            elif name and others == "raw":
                found[j] = f"{name} ({j + 1})" if name in seen else name, stated.get(name, "raw")
            elif name and others != "drop":
                if name in seen:
                    raise InputError(f"More than one column is named {quoted(name)}. Rename or drop the copies.")
                found[j] = name, stated.get(name)
            seen.add(name)
        return found

    def _fallback_mark(self, source: _Source, first: pd.DataFrame, kinds: typed.Kinds) -> str | None:
        """The decimal mark for a column that does not show its own: that of the other numbers that are used."""
        shown = set()
        for j, kind in kinds.items():
            if kind not in ("text", "raw") and cells.is_text(first[j]):
                shown.add(cells.shown_mark([cell.strip() for cell in first[j].iloc[:300].dropna()]))
        shown.discard(None)
        if len(shown) == 1:
            return shown.pop()
        is_written_by_locale = isinstance(source, Sheet) or getattr(source, "delimiter", ",") != ","
        return None if shown or is_written_by_locale else "."

    def _parsed(
        self, source: _Source, columns: Mapping[str, str | None], others: str, optional: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        containers.check_width(len(source.header))
        read = self._kinds(source.header, columns, others, optional)
        kinds = {j: kind for j, (_, kind) in read.items()}
        pieces = _loans(source.pieces(kinds))
        if (first := next(pieces, None)) is None:
            raise InputError("It has no rows.")
        nameless = [j for j in first.columns if not layout.tidy(source.header[j])]
        if others in ("infer", "features") and not layout.blank_rows(first[nameless]).all():
            warn("A column with no name in the header was left out.")
        mark = self._fallback_mark(source, first, kinds)
        parsers = {
            j: Parser(name, kind, self.decimal, mark, self.date_order, others == "features" and name not in columns)
            for j, (name, kind) in read.items()
        }
        for piece in chain([first], pieces):
            yield pd.DataFrame({parser.name: parser(piece[j]) for j, parser in parsers.items()})
        if failed := [f"{parser.errors:,} in {quoted(parser.name)}" for parser in parsers.values() if parser.errors]:
            warn(f"Cells with an error, such as #DIV/0!, count as missing: {', '.join(failed)}.")

    def pieces(
        self, path: PathArg, columns: Mapping[str, str | None], others: str = "drop", optional: Collection[str] = ()
    ) -> Iterator[pd.DataFrame]:
        """The table, a piece at a time, indexed by line or row number.

        `columns` gives each wanted column's kind: "number", "text", "raw", "measure" for a number or a date, or None
        to find out. `others` is "drop", "raw", "infer", or "features", which infers all but the values of dates.
        """
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                yield from self._parsed(self._open(Path(path), Path(scratch), [*columns]), columns, others, optional)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__
        except PermissionError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Close it elsewhere, or check its rights."
            ) from None

    def read(
        self, path: PathArg, columns: Mapping[str, str | None], others: str = "drop", optional: Collection[str] = ()
    ) -> pd.DataFrame:
        return pd.concat(self.pieces(path, columns, others, optional))


def read_table(path: PathArg, columns: Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Excel, Stata or SAS file, compressed or not, as the command line does.

    The index is each row's line in the file, or its number where the format has no lines.

    Parameters
    ----------
    columns : list of str, optional
        The columns to read, in any letter case. By default all.
    encoding, delimiter, decimal, date_order, sheet : str, optional
        Needed only where the file is ambiguous; the error then names the one. `date_order` is "dmy" or "mdy".
    text, numeric : list of str, optional
        Columns to be read as categories, or as numbers, whatever they look like.
    """
    for name in options:
        check_choice("option", name, Reader.__dataclass_fields__)
    return Reader(**options).read(path, dict.fromkeys(columns or ()), "infer" if columns is None else "drop")
