"""CSV and its kin, as pieces of text cells indexed by line."""

import codecs
import csv
import io
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from zoctn_gpb._files import without_apostrophe
from zoctn_gpb.data import cells, layout, totals
from zoctn_gpb.data.containers import check_width
from zoctn_gpb.data.typed import Kinds
from zoctn_gpb.errors import InputError, quoted, warn

_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_PIECE = 16 << 20  # bytes
_SAMPLE = 1 << 21  # characters in which the header is looked for
_MARKING = "zoctn_gpb.mark"
codecs.register_error(_MARKING, lambda error: (cells.UNDECODED, getattr(error, "end", 0)))


def _first_bad_line(path: Path, encoding: str) -> int | None:
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 1
    with open(path, "rb") as file:
        try:
            while block := file.read(1 << 22):
                lines += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            return lines + block[: getattr(error, "start", 0)].count(b"\n")
    return None


def _encoding(path: Path, given: str | None) -> str | None:
    """None is UTF-8 with stray bytes, which matter only if they are in a column that is used."""
    with open(path, "rb") as file:
        start = file.read(4096)
    known = given or next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if known is None and b"\0" in start:
        if start.count(0) < len(start) / 3:
            raise InputError("It is not a table: not text, Parquet, Excel, Stata or SAS. Save it as one of those.")
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        line = _first_bad_line(path, known or "utf-8")
    except LookupError:
        raise InputError(f"The encoding {quoted(given)} is unknown. Try utf-8, cp1252 or utf-16.") from None
    if line is None:
        return known or "utf-8"
    if known:
        raise InputError(f"Line {line} is not valid {known}. Name the file's code page with --encoding.")
    if not start.decode(errors="ignore").isascii() or _first_bad_line(path, "cp1252"):
        return None
    warn(f"Line {line} is not UTF-8, so the file is read as Windows-1252. If letters look wrong, set --encoding.")
    return "cp1252"


def in_utf8(path: Path, encoding: str | None, scratch: Path) -> Path:
    """The file, or a copy. Arrow would recode by calling Python from its own threads, which can hang at exit."""
    if (encoding := _encoding(path, encoding)) == "utf-8":
        return path
    with (
        open(path, encoding=encoding or "utf-8", errors=_MARKING, newline="") as file,
        open(scratch / "utf8", "w", encoding="utf-8", newline="") as copy,
    ):
        shutil.copyfileobj(file, copy)
    return scratch / "utf8"


@contextmanager
def _long_fields() -> Iterator[None]:
    """Under the wrong delimiter, a whole line is one field."""
    before = csv.field_size_limit(2 * _SAMPLE)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _is_number(cell: str) -> bool:
    return any(cells.number(cell.strip(), mark) is not None for mark in ".,")


def _has_swallowed(row: list[str], j: int, delimiter: str) -> bool:
    """Whether a cell of several lines is the rest of its row and the rows below, after a quote that was not closed."""
    first, *others = row[j].splitlines()
    if not (others := [line for line in others if line.strip()]):
        return False
    fields = next(csv.reader([others[0][:_SAMPLE]], delimiter=delimiter))
    is_cut = len(others) == 1 and len(fields) == j + 1  # at a second stray quote, in the same column
    if len(fields) != len(row) and not is_cut:
        return False
    if first.count(delimiter) < len(row) - 1 - j:
        return False
    pairs = [(own, other) for k, (own, other) in enumerate(zip(row, fields)) if k != j and other.strip()]
    return len(row) == 1 or all(_is_number(other) for own, other in pairs if _is_number(own))


def _open_quote(line: int, lines: int) -> InputError:
    return InputError(
        f"Line {line} has an open quote, which runs on over {lines:,} more line(s) that look like rows. Close it, or "
        'write a quote inside a value as "".'
    )


def _without_apostrophes(column: pa.Array) -> pa.Array:
    """Return a column of text as it was before apostrophes were put in front of what looks like a formula."""
    if not pc.starts_with(column, "'").true_count:
        return column
    encoded = column.dictionary_encode()
    distinct = [without_apostrophe(cell) for cell in encoded.dictionary.to_pylist()]
    return pa.array(distinct, column.type).take(encoded.indices)


def _find_table(sample: str, wanted: Collection[str], given: str | None) -> tuple[str, list[str], int, int]:
    """The delimiter, the header, the header's line, and the number of fields in the rows below."""
    found = []
    for delimiter in given or ",;\t|":
        reader, rows, lines = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter), [], []
        try:
            for row in islice(reader, 100):
                rows.append([without_apostrophe(cell) for cell in row])
                lines.append(reader.line_num)
        except csv.Error:
            pass  # an open quote; the full reading names its line
        if not any(cell.strip() for row in rows for cell in row):
            raise InputError("It is empty.")
        at, matches = layout.find_header(rows, wanted)
        widths = [len(row) for row in rows[at + 1 :] if any(row)] or [len(rows[at])]
        width = max(widths, key=widths.count)
        size = len(rows[at])
        alike = widths.count(width) * (abs(width - size) < 2) * (at + 1 < len(rows))
        found.append(((matches, size > 1, alike, -at, size), (delimiter, rows[at], lines[at], width)))
    return max(found, key=lambda pair: pair[0])[1]


class Delimited:
    """`path` is in UTF-8."""

    def __init__(self, path: Path, wanted: Collection[str], delimiter: str | None) -> None:
        self._path = path
        with open(path, encoding="utf-8", newline="") as file:
            sample = file.read(_SAMPLE).removeprefix("\ufeff")
        with _long_fields():
            self.delimiter, header, self._line, width = _find_table(sample, wanted, delimiter)
        check_width(len(header))
        if any(name.count("\n") > 1 and name.count(self.delimiter) >= 2 * max(len(header) - 1, 1) for name in header):
            raise _open_quote(1, self._line - 1)
        # A delimiter at the end of every row, or of the header alone, adds an empty field.
        trailing = width == len(header) + 1 or (width < len(header) and not any(header[width:]))
        self.header, self._padded = ([*header, ""][:width] if trailing else header), width == len(header) + 1

    def _refuse(self, line: int, row: list[str]) -> InputError:
        return InputError(
            f"Line {line} has {len(row)} fields, but the header has {len(self.header)}. Look for a line that is cut "
            f"short, an open quote, or a {self.delimiter!r} in a value without quotes; or set --delimiter."
        )

    def pieces(self, kinds: Kinds) -> Iterator[pd.DataFrame]:
        odd: list[tuple[int, list[str]]] = []  # rows with another number of fields
        unclosed: set[int] = set()  # those of them that hold other rows

        def set_aside(row: Any) -> str:
            first, *others = row.text.rstrip().splitlines() or [""]
            odd.append((row.number, next(csv.reader([first[:10_000]], delimiter=self.delimiter), [])))
            if any(line.count(self.delimiter) >= len(self.header) - 1 for line in others):
                unclosed.add(row.number)
            return "skip" if len(odd) < 100_000 else "error"

        names, last, text = [str(j) for j in range(len(self.header))], self._line, pd.StringDtype("pyarrow")
        reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=_PIECE, skip_rows=last, column_names=names)
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        )
        converting = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        try:
            with pyarrow.csv.open_csv(pa.OSFile(str(self._path)), reading, parsing, converting) as batches:
                for batch in batches:
                    lines = last + 1 + np.arange(len(batch) + len(odd))
                    lines = lines[~np.isin(lines, [line for line, _ in odd])]
                    columns = [_without_apostrophes(column) for column in batch.columns]
                    frame = pa.record_batch(columns, names).to_pandas(types_mapper=lambda _: text)
                    frame.index = pd.Index(lines[: len(batch)], dtype=int, name="line")
                    last = int(frame.index[-1]) if len(frame) else last
                    self._check(frame, odd)
                    self._check_quotes(batch, frame)
                    yield frame.set_axis(range(len(names)), axis=1)
        except pa.ArrowInvalid as error:
            if not odd and "Empty CSV" not in str(error) and "Could not skip" not in str(error):
                raise InputError(f"It cannot be read beyond line {last}: look for an open quote. ({error})") from error
        for line, row in odd:
            if line in unclosed or not totals.is_afterword(row, len(self.header)):
                raise self._refuse(line, row)
            if any(cell.strip() for cell in row):
                warn(f"Line {line} is a total or a note, and was left out.")

    def _check_quotes(self, batch: pa.RecordBatch, frame: pd.DataFrame) -> None:
        for j, column in enumerate(batch.columns):
            content = np.frombuffer(column.buffers()[2] or b"", np.uint8)
            if content.min(initial=255) > ord("\r"):
                continue
            for line, row in frame[frame.iloc[:, j].str.contains("[\r\n]").to_numpy(bool)].iterrows():
                with _long_fields():
                    if _has_swallowed(list(row), j, self.delimiter):
                        raise _open_quote(line, len(row.iloc[j].splitlines()) - 1)

    def _check(self, frame: pd.DataFrame, odd: list[tuple[int, list[str]]]) -> None:
        """Among the data, only an empty line may have another number of fields."""
        filled = frame.index[~layout.blank_rows(frame)] if odd else []
        for line, row in odd:
            if len(filled) > 1 and line < filled[-2] and any(cell.strip() for cell in row):
                raise self._refuse(line, row)
        if self._padded and (extra := (frame.iloc[:, -1].str.strip() != "").to_numpy(bool)).any():
            raise InputError(
                f"Line {frame.index[extra][0]} has more fields than the header has names. Name every column."
            )
