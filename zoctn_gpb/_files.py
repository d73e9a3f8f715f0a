"""Writing files so that nothing is lost, and text stays text."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError

_FORMULA = r"[=@\t\r]|[-+](?!(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?$)"  # how a formula starts, and a number does not


@contextmanager
def atomic(path: PathArg) -> Iterator[Path]:
    """Give a temporary path that becomes `path` once it is whole and on disk."""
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
    """Make a folder and keep other runs out of it. The system drops the lock when its process dies."""
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or use another folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from error
    with lock:
        for partial in (*folder.glob(".*.partial"), *folder.glob("folds/.*.partial")):  # what a killed run left
            partial.unlink()
        yield


def refuse_overwrite(outputs: Iterable[PathArg], inputs: Iterable[PathArg | None]) -> None:
    sources = [source for source in inputs if source is not None and os.path.exists(source)]
    for output in outputs:
        if os.path.isdir(output):
            raise InputError(f"{output} is a folder, where a file is to be written. Choose another --out.")
        if os.path.exists(output) and any(os.path.samefile(output, source) for source in sources):
            raise InputError(f"{output} is an input, and would be overwritten. Choose another --out.")


def write_text(path: PathArg, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_parquet(path: PathArg, frame: pd.DataFrame) -> None:
    with atomic(path) as partial, open(partial, "wb") as file:
        frame.to_parquet(file, index=False)


def _defused(column: pd.Series) -> pd.Series:
    """As text. A spreadsheet would run some cells as formulas; an apostrophe keeps them text."""
    position, distinct = pd.factorize(column)
    text = pd.Series([str(value) for value in distinct], dtype=object)
    safe = text.mask(text.str.match(_FORMULA).astype(bool), "'" + text)
    return pd.Series(pd.array(safe, "string[pyarrow]").take(position, allow_fill=True), column.index)


def write_pieces(path: PathArg, pieces: Iterable[pd.DataFrame]) -> None:
    """Write the columns of each piece to one file, atomically: Parquet or TSV by its suffix, else CSV."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    suffix, writer, schema = Path(path).suffix.lower(), None, None
    with atomic(path) as partial, open(partial, "wb") as file:
        try:
            for piece in pieces:
                if suffix != ".parquet":
                    columns = [_defused(column) if column.dtype.kind in "OU" else column for _, column in piece.items()]
                    piece = pd.concat(columns, axis=1).set_axis(list(_defused(piece.columns.to_series())), axis=1)
                table = pa.Table.from_pandas(piece, schema, preserve_index=False)
                if writer is None:
                    schema = pa.schema([f.with_type(pa.string()) if f.type == pa.null() else f for f in table.schema])
                    options = pyarrow.csv.WriteOptions(delimiter="\t" if suffix == ".tsv" else ",")
                    as_parquet = suffix == ".parquet"
                    writer = (
                        pyarrow.parquet.ParquetWriter(file, schema)
                        if as_parquet
                        else pyarrow.csv.CSVWriter(file, schema, write_options=options)
                    )
                writer.write_table(table.cast(schema))
        finally:
            if writer is not None:
                writer.close()


def write_csv(path: PathArg, frame: pd.DataFrame) -> None:
    write_pieces(path, [frame])
