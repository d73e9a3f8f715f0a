"""Read CSV and its kin as pieces of text cells, indexed by line, and find the lines that are malformed."""

import csv
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from zoctn_gpb._files import without_apostrophe
from zoctn_gpb.data import cells, layout, totals
from zoctn_gpb.data.containers import check_width
from zoctn_gpb.data.typed import KindByPosition
from zoctn_gpb.errors import InputError, warn

_USUAL_DELIMITERS = ",;\t|"
_BYTES_PER_PIECE = 16 << 20
_MAX_CHARACTERS_TO_FIND_HEADER = 1 << 21
_MAX_RAGGED_ROWS = 100_000
_MAX_CHARACTERS_KEPT_OF_RAGGED_ROW = 10_000


@contextmanager
def _allowing_long_fields() -> Iterator[None]:
    """Raise the csv module's limit on a field's size, since under a wrong delimiter a whole line is one field."""
    previous_limit = csv.field_size_limit(2 * _MAX_CHARACTERS_TO_FIND_HEADER)
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)


def _has_swallowed_rows(row: list[str], position: int, delimiter: str) -> bool:
    """Tell whether the multi-line cell `row[position]` comes from a quote that was not closed, and is no real note.

    If so, its first line holds the rest of its own row, and its next line looks like another row: it has as many
    fields, with numbers in the same columns.
    """
    first_line, *later_lines = row[position].splitlines()
    later_lines = [line for line in later_lines if line.strip()]
    if not later_lines:
        return False
    next_row = next(csv.reader([later_lines[0][:_MAX_CHARACTERS_TO_FIND_HEADER]], delimiter=delimiter))
    ends_at_second_quote = len(later_lines) == 1 and len(next_row) == position + 1  # A stray one in the same column.
    if len(next_row) != len(row) and not ends_at_second_quote:
        return False
    if first_line.count(delimiter) < len(row) - 1 - position:
        return False
    below_numbers = [
        below.strip()
        for j, (above, below) in enumerate(zip(row, next_row))
        if j != position and below.strip() and cells.is_number(above.strip())
    ]
    return len(row) == 1 or all(map(cells.is_number, below_numbers))


def _open_quote_error(line: int, n_swallowed_lines: int) -> InputError:
    return InputError(
        f"Line {line} has an open quote, which runs on over at least {n_swallowed_lines:,} more line(s) that look "
        'like rows. Close it, or write a quote inside a value as "".'
    )


def _without_apostrophes(column: pa.Array) -> pa.Array:
    """Return a column of text as it was before apostrophes were put in front of what looks like a formula."""
    if not pc.starts_with(column, "'").true_count:
        return column
    encoded = column.dictionary_encode()
    distinct = [without_apostrophe(cell) for cell in encoded.dictionary.to_pylist()]
    return pa.array(distinct, column.type).take(encoded.indices)


def _refuse_open_quote_in_header(header: list[str], delimiter: str, last_line: int) -> None:
    """Refuse a header in which a name has swallowed rows below it. The header ends on `last_line`."""
    delimiters_in_a_row = max(len(header) - 1, 1)
    for name in header:
        later_lines = name.splitlines()[1:]
        holds_two_rows = len(later_lines) > 1 and name.count(delimiter) >= 2 * delimiters_in_a_row
        holds_the_only_row = name.endswith(("\n", "\r")) and name.count(delimiter) >= delimiters_in_a_row
        if holds_two_rows or (later_lines and holds_the_only_row):
            n_line_breaks = sum(len(cell.splitlines()[1:]) for cell in header)
            raise _open_quote_error(last_line - n_line_breaks, len(later_lines))


class _TableStart(NamedTuple):
    """What a file's first rows look like under one delimiter."""

    delimiter: str
    header: list[str]
    header_line: int  # The header ends on this line.
    row_width: int  # Most rows below the header have this many fields.
    plausibility: tuple[int, ...]  # The delimiter for which this is greatest is chosen.


def _try_delimiter(sample: str, wanted: Collection[str], delimiter: str) -> _TableStart:
    """Split the start of a file at `delimiter`, find the header, and rate how much the result looks like a table.

    The criteria are, in order: wanted names in the header, more than one column, rows about as wide as the header, an
    early header, and a wide one.
    """
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter)
    rows = []
    line_numbers = []
    try:
        for row in islice(reader, layout.MAX_ROWS_TO_FIND_HEADER):
            rows.append([without_apostrophe(cell) for cell in row])
            line_numbers.append(reader.line_num)
    except csv.Error:
        pass  # There is an open quote. The full reading names its line.
    if not any(cell.strip() for row in rows for cell in row):
        raise InputError("It is empty.")
    position, n_matches = layout.find_header(rows, wanted)
    header = rows[position]
    body = rows[position + 1 :]
    widths = [len(row) for row in body if any(row)] or [len(header)]
    row_width = max(widths, key=widths.count)
    n_fitting_rows = widths.count(row_width) if body and abs(row_width - len(header)) < 2 else 0
    plausibility = (n_matches, len(header) > 1, n_fitting_rows, -position, len(header))
    return _TableStart(delimiter, header, line_numbers[position], row_width, plausibility)


class _RaggedRows:
    """The rows whose number of fields is not the header's. Arrow hands each to `set_aside`, and skips it."""

    def __init__(self, delimiter: str, n_columns: int) -> None:
        self._delimiter = delimiter
        self._n_columns = n_columns
        self.rows: list[tuple[int, list[str]]] = []  # Each row's line, and the fields of its first line of text.
        self.lines_with_open_quote: set[int] = set()  # These rows hold other rows.

    def set_aside(self, row: Any) -> str:
        """Record one of Arrow's invalid rows, and tell Arrow to skip it, or to stop if there are too many."""
        first_line, *later_lines = row.text.rstrip().splitlines() or [""]
        fields = next(csv.reader([first_line[:_MAX_CHARACTERS_KEPT_OF_RAGGED_ROW]], delimiter=self._delimiter), [])
        self.rows.append((row.number, fields))
        if any(line.count(self._delimiter) >= self._n_columns - 1 for line in later_lines):
            self.lines_with_open_quote.add(row.number)
        return "skip" if len(self.rows) < _MAX_RAGGED_ROWS else "error"

    def lines_of_next_rows(self, last_line: int, n_rows: int) -> pd.Index:
        """Return the line numbers of the `n_rows` regular rows that follow `last_line`."""
        lines = last_line + 1 + np.arange(n_rows + len(self.rows))
        lines = lines[~np.isin(lines, [line for line, _ in self.rows])]
        return pd.Index(lines[:n_rows], dtype=int, name="line")


class Delimited:
    """The table in a delimited text file, which must be in UTF-8.

    The header is the row that best matches the `wanted` names, so titles may stand above it. Without a `delimiter`,
    the usual ones are tried.
    """

    def __init__(self, path: Path, wanted: Collection[str], delimiter: str | None) -> None:
        self._path = path
        with open(path, encoding="utf-8", newline="") as file:
            sample = file.read(_MAX_CHARACTERS_TO_FIND_HEADER).removeprefix("\ufeff")
        with _allowing_long_fields():
            trials = [_try_delimiter(sample, wanted, candidate) for candidate in delimiter or _USUAL_DELIMITERS]
        self.delimiter, header, self._header_line, row_width, _ = max(trials, key=lambda trial: trial.plausibility)
        check_width(len(header))
        _refuse_open_quote_in_header(header, self.delimiter, self._header_line)
        # A delimiter at the end of every row, or of the header alone, adds an empty field.
        self._rows_have_extra_field = row_width == len(header) + 1
        header_has_extra_fields = row_width < len(header) and not any(header[row_width:])
        self.header = [*header, ""][:row_width] if self._rows_have_extra_field or header_has_extra_fields else header

    def pieces(self, kinds: KindByPosition) -> Iterator[pd.DataFrame]:
        """Yield all the columns as text, under their positions and indexed by line. `kinds` is not needed.

        A row with another number of fields is refused, unless it is empty, or a total or a note at the end.
        """
        ragged = _RaggedRows(self.delimiter, len(self.header))
        names = [str(j) for j in range(len(self.header))]
        text_dtype = pd.StringDtype("pyarrow")
        last_line = self._header_line
        try:
            with self._open_with_arrow(names, ragged) as batches:
                for batch in batches:
                    columns = [_without_apostrophes(column) for column in batch.columns]
                    frame = pa.record_batch(columns, names).to_pandas(types_mapper=lambda _: text_dtype)
                    frame.index = ragged.lines_of_next_rows(last_line, len(batch))
                    if len(frame):
                        last_line = int(frame.index[-1])
                    self._refuse_ragged_rows_among_data(frame, ragged)
                    self._refuse_values_without_a_name(frame)
                    self._refuse_open_quotes(batch, frame)
                    yield frame.set_axis(range(len(names)), axis=1)
        except pa.ArrowInvalid as error:
            if not ragged.rows and self._has_lines_below_header():
                raise InputError(
                    f"It cannot be read beyond line {last_line}: look for an open quote. ({error})"
                ) from error
        for line, row in ragged.rows:
            if line in ragged.lines_with_open_quote or not totals.is_footer(row, len(self.header)):
                raise self._ragged_row_error(line, row)
            if any(cell.strip() for cell in row):
                warn(f"Line {line} is a total or a note, and was left out.")

    def _has_lines_below_header(self) -> bool:
        """Tell whether anything follows the header. Arrow fails on a file in which nothing does."""
        with open(self._path, encoding="utf-8", newline="") as file:
            return any(islice(file, self._header_line, None))

    def _open_with_arrow(self, names: list[str], ragged: _RaggedRows) -> Any:
        """Return Arrow's stream of the rows below the header, with every column as text under one of `names`."""
        reading = pyarrow.csv.ReadOptions(
            use_threads=False, block_size=_BYTES_PER_PIECE, skip_rows=self._header_line, column_names=names
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=ragged.set_aside,
        )
        converting = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        return pyarrow.csv.open_csv(pa.OSFile(str(self._path)), reading, parsing, converting)

    def _ragged_row_error(self, line: int, row: list[str]) -> InputError:
        return InputError(
            f"Line {line} has {len(row)} fields, but the header has {len(self.header)}. Look for a line that is cut "
            f"short, an open quote, or a {self.delimiter!r} in a value without quotes; or set --delimiter."
        )

    def _refuse_ragged_rows_among_data(self, frame: pd.DataFrame, ragged: _RaggedRows) -> None:
        """Refuse a ragged row that is not empty and has two or more filled rows below it, and so is no footer."""
        if not ragged.rows:
            return
        filled_lines = frame.index[~layout.blank_rows(frame)]
        for line, row in ragged.rows:
            if len(filled_lines) > 1 and line < filled_lines[-2] and any(cell.strip() for cell in row):
                raise self._ragged_row_error(line, row)

    def _refuse_values_without_a_name(self, frame: pd.DataFrame) -> None:
        """Refuse a value in the extra last field, which was put down to a delimiter at the end of each row."""
        if not self._rows_have_extra_field:
            return
        is_filled = (frame.iloc[:, -1].str.strip() != "").to_numpy(bool)
        if is_filled.any():
            raise InputError(
                f"Line {frame.index[is_filled][0]} has more fields than the header has names. Name every column."
            )

    def _refuse_open_quotes(self, batch: pa.RecordBatch, frame: pd.DataFrame) -> None:
        """Refuse a cell that has swallowed the rows below it. `batch` holds the same cells as `frame`, for speed."""
        for j, column in enumerate(batch.columns):
            text_bytes = np.frombuffer(column.buffers()[2] or b"", np.uint8)
            if text_bytes.min(initial=255) > ord("\r"):  # The column has no line break.
                continue
            is_multiline = frame.iloc[:, j].str.contains("[\r\n]").to_numpy(bool)
            for line, row in frame[is_multiline].iterrows():
                with _allowing_long_fields():
                    if _has_swallowed_rows(list(row), j, self.delimiter):
                        raise _open_quote_error(line, len(row.iloc[j].splitlines()) - 1)
