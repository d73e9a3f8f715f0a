"""CSV and its kin, as pieces of text cells indexed by line."""

import codecs
import csv
import io
import shutil
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from zoctn_gpb.data import layout
from zoctn_gpb.errors import InputError, warn

_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_PIECE = 16 << 20  # bytes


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


def _encoding(path: Path, given: str | None) -> str:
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
        raise InputError(f"The encoding {given!r} is unknown. Try utf-8, cp1252 or utf-16.") from None
    if line is None:
        return known or "utf-8"
    partly_utf8 = not start.decode(errors="ignore").isascii()
    if known or partly_utf8 or _first_bad_line(path, "cp1252"):
        raise InputError(f"Line {line} is not valid {known or 'UTF-8'}. Name the file's code page with --encoding.")
    warn(f"Line {line} is not UTF-8, so the file is read as Windows-1252. If letters look wrong, set --encoding.")
    return "cp1252"


def in_utf8(path: Path, encoding: str | None, scratch: Path) -> Path:
    """The file, or a copy. Arrow would recode by calling Python from its own threads, which can hang at exit."""
    if (encoding := _encoding(path, encoding)) == "utf-8":
        return path
    with (
        open(path, encoding=encoding, newline="") as file,
        open(scratch / "utf8", "w", encoding="utf-8", newline="") as copy,
    ):
        shutil.copyfileobj(file, copy)
    return scratch / "utf8"


def _find_table(sample: str, wanted: Collection[str], given: str | None) -> tuple[str, list[str], int, int]:
    """The delimiter, the header, the header's line, and the number of fields in the rows below."""
    found = []
    for delimiter in given or ",;\t|":
        reader, rows, lines = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter), [], []
        try:
            for row in islice(reader, 100):
                rows.append(row)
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
            sample = file.read(1 << 21).removeprefix("\ufeff")
        self.delimiter, header, self._line, width = _find_table(sample, wanted, delimiter)
        # A delimiter at the end of every row, or of the header alone, adds an empty field.
        trailing = width == len(header) + 1 or (width < len(header) and not any(header[width:]))
        self.header, self._padded = ([*header, ""][:width] if trailing else header), width == len(header) + 1

    def _refuse(self, line: int, cells: list[str]) -> InputError:
        return InputError(
            f"Line {line} has {len(cells)} fields, but the header has {len(self.header)}. Look for a line that is cut "
            f"short, an open quote, or a {self.delimiter!r} in a value without quotes; or set --delimiter."
        )

    def pieces(self) -> Iterator[pd.DataFrame]:
        odd: list[tuple[int, list[str]]] = []  # rows with another number of fields

        def set_aside(row: Any) -> str:
            odd.append((row.number, next(csv.reader([row.text[:10_000].split("\n")[0]], delimiter=self.delimiter), [])))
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
                    lines = np.setdiff1d(last + 1 + np.arange(len(batch) + len(odd)), [line for line, _ in odd])
                    frame = batch.to_pandas(types_mapper=lambda _: text)
                    frame.index = pd.Index(lines[: len(batch)], dtype=int, name="line")
                    last = int(frame.index[-1]) if len(frame) else last
                    self._check(frame, odd)
                    yield frame
        except pa.ArrowInvalid as error:
            if not odd and "Empty CSV" not in str(error) and "Could not skip" not in str(error):
                raise InputError(f"It cannot be read beyond line {last}: look for an open quote. ({error})") from error
        for line, cells in odd:
            if not layout.is_afterword(cells, len(self.header)):
                raise self._refuse(line, cells)
            if any(cell.strip() for cell in cells):
                warn(f"Line {line} is a total or a note, and was left out.")

    def _check(self, frame: pd.DataFrame, odd: list[tuple[int, list[str]]]) -> None:
        """Among the data, only an empty line may have another number of fields."""
        filled = frame.index[~layout.blank_rows(frame)]
        for line, cells in odd:
            if len(filled) > 1 and line < filled[-2] and any(cell.strip() for cell in cells):
                raise self._refuse(line, cells)
        if self._padded and (extra := (frame.iloc[:, -1].str.strip() != "").to_numpy(bool)).any():
            raise InputError(
                f"Line {frame.index[extra][0]} has more fields than the header has names. Name every column."
            )
