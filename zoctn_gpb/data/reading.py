"""The one reader of users' tables."""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb._typing import PathArg
from zoctn_gpb.data import containers, layout
from zoctn_gpb.data.cells import Parser, decimal_marks
from zoctn_gpb.data.delimited import Delimited, in_utf8
from zoctn_gpb.errors import InputError, check_choice, listing, reason, suggest, warn

MOST_COLUMNS = 5_000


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
            raise InputError(f"delimiter must be one character, or 'tab', not {self.delimiter!r}.")

    def _raw(self, path: Path, scratch: Path, wanted: Collection[str]) -> tuple[Iterator[pd.DataFrame], bool]:
        """Pieces under the file's own header, and whether commas part its fields."""
        path, kind = containers.unpacked(path, scratch)
        if kind == "text":
            delimiter = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
            file = Delimited(in_utf8(path, self.encoding, scratch), wanted, delimiter)
            return (piece.set_axis(file.header, axis=1) for piece in file.pieces()), file.delimiter == ","
        if kind == "excel":
            return iter([containers.sheet(path, wanted, self.sheet)]), False
        return _numbered(containers.typed_pieces(path, kind, self.encoding)), True

    def _parsers(self, first: pd.DataFrame, kinds: Mapping[str, str | None], commas: bool) -> dict[str, Parser]:
        texts = (column[:300].dropna() for _, column in first.items() if column.dtype.kind in "OU")
        marks = [decimal_marks(str(cell).strip() for cell in column) for column in texts]
        shown = {max(".,", key=own.count) for own in marks if own}
        fallback = shown.pop() if len(shown) == 1 else "." if commas and not shown else None
        return {name: Parser(name, kind, self.decimal, fallback, self.date_order) for name, kind in kinds.items()}

    def _parsed(
        self,
        raw: Iterator[pd.DataFrame],
        commas: bool,
        columns: Mapping[str, str | None],
        others: str,
        optional: Collection[str],
    ) -> Iterator[pd.DataFrame]:
        if (first := next(raw, None)) is None:
            raise InputError("It has no rows.")
        if first.shape[1] > MOST_COLUMNS:
            raise InputError(f"It has {first.shape[1]:,} columns, and the limit is {MOST_COLUMNS:,}. Is it transposed?")
        stated = {**dict.fromkeys(self.text, "text"), **dict.fromkeys(self.numeric, "number")}
        names = layout.name_columns(first.columns, [*columns, *stated])
        for name in (*columns, *stated):
            if name not in names and name not in optional:
                raise InputError(f"It has no column {name!r}. {suggest(name, filter(None, names))}")
        rest = {} if others == "drop" else dict.fromkeys(filter(None, names), None if others == "infer" else others)
        kinds = {
            name: stated.get(name) or (rest | dict(columns))[name] for name in names if name in columns or name in rest
        }
        if twice := [name for name in kinds if names.count(name) > 1]:
            raise InputError(f"More than one column is named {listing(twice)}. Rename or drop the copies.")
        if others != "drop" and not layout.blank_rows(first.loc[:, [not name for name in names]]).all():
            warn("A column with no name in the header was left out.")
        parsers, empty, total = self._parsers(first, kinds, commas), 0, 0
        for piece, following in pairwise(chain([first], raw, [None])):
            assert piece is not None
            if piece.index.name == "line" and (blank := layout.blank_rows(piece)).any():
                piece, empty = piece[~blank], empty + int(blank.sum())
            if following is None and (count := layout.count_afterwords(piece)):
                warn(
                    f"{count} total(s) or note(s) at the end, from {piece.index.name or 'row'} "
                    f"{piece.index[-count]}, were left out."
                )
                piece = piece[:-count]
            if len(piece):
                total += len(piece)
                yield pd.DataFrame({name: parse(piece.iloc[:, names.index(name)]) for name, parse in parsers.items()})
        if not total:
            raise InputError("It has no rows.")
        if empty:
            warn(f"{empty:,} empty row(s) were left out.")

    def pieces(
        self, path: PathArg, columns: Mapping[str, str | None], others: str = "drop", optional: Collection[str] = ()
    ) -> Iterator[pd.DataFrame]:
        """The table, a piece at a time, indexed by line or row number.

        `columns` gives each wanted column's kind: "number", "text", "raw", or None to find out. `others` is "drop",
        "infer" or "raw".
        """
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                raw, commas = self._raw(Path(path), Path(scratch), [*columns])
                yield from self._parsed(raw, commas, columns, others, optional)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # each format's library has errors of its own for a damaged file
            raise InputError(f"{path} cannot be read; it may be damaged or cut short ({reason(error)}).") from error

    def read(
        self, path: PathArg, columns: Mapping[str, str | None], others: str = "drop", optional: Collection[str] = ()
    ) -> pd.DataFrame:
        return pd.concat(self.pieces(path, columns, others, optional))


def _numbered(pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    start = 1
    for piece in pieces:
        yield piece.set_axis(pd.RangeIndex(start, start := start + len(piece)))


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
