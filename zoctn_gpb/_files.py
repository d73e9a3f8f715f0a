"""Write files safely.

A file appears whole or not at all, two runs never share a folder, and no input is overwritten. In a CSV file, text is
escaped so that a spreadsheet does not run it as a formula.
"""

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError

# Text that gets an apostrophe in a CSV file: what starts as a formula does, unless it is a number. Such text gets one
# more if it has apostrophes before it already, so that a reader can always take exactly one off.
_NEEDS_APOSTROPHE = re.compile(r"'*(?:[=@\t\r]|[-+](?!(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?$))")
_FORMULA_STARTS = list("'=@\t\r-+")  # Such text starts with one of these characters.
# Suffixes that promise a format which we do not write. Others, such as .txt, .out or none, promise nothing and get CSV.
_MISLEADING_SUFFIXES = frozenset(
    ".xls .xlsx .xlsm .xlsb .xlt .xltx .ods .numbers "  # workbooks
    ".gz .gzip .tgz .bz2 .xz .zst .lz4 .zip .7z .rar .tar "  # compressed files
    ".dta .sas7bdat .xpt .sav .zsav .por .rds .rda .rdata .fst .mat "  # statistics programs
    ".pq .parq .feather .arrow .ipc .orc .avro .h5 .hdf .hdf5 .nc .npy .npz .pkl .pickle .joblib .zoctn "  # binary data
    ".db .sqlite .sqlite3 .duckdb .dbf .mdb .accdb .sql "  # databases
    ".tab .psv .json .jsonl .ndjson .xml .yaml .yml .toml .htm .html .md .tex .pdf .doc .docx".split()  # other text
)


@contextmanager
def atomic(path: PathArg) -> Iterator[Path]:
    """Yield a temporary path to write to. When the block ends, that file is flushed to disk and renamed to `path`.

    If the block fails, the temporary file is removed and `path` is left as it was. Missing folders are made.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder and keep other runs out of it during the block. A folder that is in use is refused at once.

    The system drops the lock when its process dies. The temporary files that such a run left are removed here.
    """
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or use another folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from error
    with lock:
        for partial in (*folder.glob(".*.partial"), *folder.glob("folds/.*.partial")):
            partial.unlink()
        yield


def _check_writable(output: PathArg) -> None:
    """Refuse a path unless a file can be made in the nearest folder that exists. Nothing is left behind.

    `tempfile` is no use here: on Windows it takes a denied access for a name in use, and tries two billion others.
    """
    folder = Path(output).absolute().parent
    try:
        with suppress(FileNotFoundError):
            os.stat(output)  # A name that is too long, or a file where a folder should be, fails here.
        nearest_folder = next(parent for parent in (folder, *folder.parents) if parent.exists())
        probe = nearest_folder / f".{uuid.uuid4().hex}.probe"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {Path(output).parent}, and so cannot use {output}: {error.strerror}. "
            "Choose another path."
        ) from None


def check_outputs(outputs: Iterable[PathArg], inputs: Iterable[PathArg | None] = ()) -> None:
    """Refuse an output path that is a folder, is one of the inputs, or cannot be written. Call it before any work."""
    existing_inputs = [path for path in inputs if path is not None and os.path.exists(path)]
    for output in outputs:
        if os.path.isdir(output) or str(output).endswith(("/", os.sep)):
            raise InputError(f"{output} is a folder, where a file is to be written. Choose another path.")
        if os.path.exists(output) and any(os.path.samefile(output, path) for path in existing_inputs):
            raise InputError(f"{output} is an input, and would be overwritten. Choose another --out.")
        _check_writable(output)


def write_text(path: PathArg, text: str) -> None:
    """Write text to a file as UTF-8, atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _escape_formulas(column: pd.Series) -> pd.Series:
    """Return the column as text, with an apostrophe before each cell that a spreadsheet would run as a formula.

    `without_apostrophe` is the inverse.
    """
    if isinstance(column.dtype, pd.StringDtype) and not column.str.slice(0, 1).isin(_FORMULA_STARTS).any():
        return column
    try:
        position, distinct = pd.factorize(column)
    except TypeError:  # Lists and records cannot be hashed.
        position, distinct = pd.factorize(column.map(str, na_action="ignore"))
    holds_timestamps = column.dtype.kind == "M"
    text = pd.Series(list(distinct.astype(str) if holds_timestamps else map(str, distinct)), dtype=object)
    needs_apostrophe = text.str.match(_NEEDS_APOSTROPHE).astype(bool)
    escaped = pd.array(text.mask(needs_apostrophe, "'" + text), "string[pyarrow]")
    return pd.Series(escaped.take(position, allow_fill=True), column.index)


def is_plain_text(cell: str) -> bool:
    """Tell whether a CSV file holds this text as it is, with no apostrophe before it."""
    return not _NEEDS_APOSTROPHE.match(cell)


def without_apostrophe(cell: str) -> str:
    """Return a CSV cell without the apostrophe that keeps it from being run as a formula. Any other is kept."""
    return cell[1:] if cell.startswith("'") and _NEEDS_APOSTROPHE.match(cell) else cell


def _delimited_rows(table: Any, delimiter: str, quoting: str) -> Any:
    """Return an Arrow table's rows as a buffer of delimited text. `quoting` is Arrow's `quoting_style`."""
    import pyarrow as pa
    import pyarrow.csv

    buffer = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style=quoting)
    pyarrow.csv.write_csv(table, buffer, options)
    return buffer.getvalue()


def _write_delimited(file: BinaryIO, pieces: Iterable[pd.DataFrame], delimiter: str) -> None:
    """Write the pieces as CSV or TSV under one header, with formulas escaped.

    Arrow writes the rows, since it is ten times as fast as pandas. It quotes all text or none. So each piece is first
    tried without quotes, which Arrow refuses if a cell needs them.
    """
    import pyarrow as pa

    for number, piece in enumerate(pieces):
        if number == 0:
            header = pd.DataFrame(columns=list(_escape_formulas(piece.columns.to_series())))
            file.write(header.to_csv(sep=delimiter, index=False, lineterminator="\n").encode())
        columns = []
        for _, column in piece.items():
            is_written_as_text = column.dtype.kind in "OUMm"  # These are objects, text, dates and durations.
            columns.append(pa.array(_escape_formulas(column) if is_written_as_text else column))
        table = pa.table(columns, names=[str(j) for j in range(len(columns))])
        try:
            file.write(_delimited_rows(table, delimiter, quoting="none"))
        except pa.ArrowInvalid:
            file.write(_delimited_rows(table, delimiter, quoting="needed"))


def _write_parquet(file: BinaryIO, pieces: Iterable[pd.DataFrame]) -> None:
    """Write the pieces as one Parquet file with the first piece's types. A column that has no type there is text."""
    import pyarrow as pa
    import pyarrow.parquet

    tables = (pa.Table.from_pandas(piece, preserve_index=False) for piece in pieces)
    first_table = next(tables)
    fields = [field.with_type(pa.string()) if field.type == pa.null() else field for field in first_table.schema]
    schema = pa.schema(fields)
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        for table in chain([first_table], tables):
            writer.write_table(table.cast(schema))


def check_table_name(path: PathArg) -> None:
    """Refuse a name for a table whose suffix promises a format that we do not write."""
    suffix = Path(path).suffix.lower()
    if suffix in _MISLEADING_SUFFIXES:
        raise InputError(f"Cannot write {path}: tables are not written as {suffix}. End it in .csv, .tsv or .parquet.")


def write_pieces(path: PathArg, pieces: Iterable[pd.DataFrame]) -> None:
    """Write a table that comes in pieces of rows to one file, atomically and without its index.

    The file is Parquet or TSV if its suffix says so, and otherwise CSV. The suffix of another format is refused before
    any piece is asked for.
    """
    check_table_name(path)
    suffix = Path(path).suffix.lower()
    with atomic(path) as partial, open(partial, "wb") as file:
        if suffix == ".parquet":
            _write_parquet(file, pieces)
        else:
            _write_delimited(file, pieces, delimiter="\t" if suffix == ".tsv" else ",")


def write_table(path: PathArg, frame: pd.DataFrame) -> None:
    """Write a whole table as `write_pieces` does."""
    write_pieces(path, [frame])
