"""What a file is, by its first bytes; and the formats that carry types: Parquet, Excel, Stata and SAS."""

import bz2
import datetime
import gzip
import lzma
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from zoctn_gpb.data import layout
from zoctn_gpb.errors import InputError, listing, suggest

MOST_BYTES = 20 * 10**9
_PIECE = 200_000  # rows
_SAS = b"\0" * 12 + b"\xc2\xea\x81\x60"
_FORMATS = {
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "stata",
    _SAS: "sas",
    b"HEADER RECORD*": "xport",
}


def _start(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(32)


def _opened(path: Path) -> Any:
    """The content of a compressed file, or None if it is not one."""
    start = _start(path)
    for mark, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(mark):
            return module.open(path)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and not Path(n).name.startswith(".")]
            if "xl/workbook.xml" not in names:
                if len(names) != 1:
                    raise InputError(
                        f"It is a zip of {len(names)} files ({listing(names, 4)}). Unzip it, and name one."
                    )
                return archive.open(names[0])
    return None


def unpacked(path: Path, scratch: Path) -> tuple[Path, str]:
    """The file itself or a decompressed copy, and its format."""
    too_large = InputError(f"It is larger than the limit of {MOST_BYTES / 1e9:g} GB. Split it, or drop columns.")
    if path.stat().st_size > MOST_BYTES:
        raise too_large
    if (source := _opened(path)) is not None:
        path = scratch / "table"
        with source, open(path, "wb") as copy:
            while block := source.read(1 << 22):
                if copy.write(block) and copy.tell() > MOST_BYTES:
                    raise too_large
    start = _start(path)
    if len(start) > 3 and 102 <= start[0] <= 115 and start[1] in (1, 2) and start[2] == 1:  # before Stata 13
        return path, "stata"
    return path, next(
        (kind for mark, kind in {**_FORMATS, b"PK\x03\x04": "excel"}.items() if start.startswith(mark)), "text"
    )


def typed_pieces(path: Path, kind: str, encoding: str | None) -> Iterator[pd.DataFrame]:
    if kind == "parquet":
        import pyarrow.parquet

        with pa.OSFile(str(path)) as file:
            for batch in pyarrow.parquet.ParquetFile(file, pre_buffer=False).iter_batches(_PIECE):
                frame = batch.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
                yield frame.reset_index(drop=None in frame.index.names)
    elif kind == "stata":
        with pd.read_stata(path, chunksize=_PIECE, compression=None) as reader:
            yield from reader
    else:
        import pyreadstat

        read = pyreadstat.read_sas7bdat if kind == "sas" else pyreadstat.read_xport
        if kind == "xport" and path.stat().st_size % 80:  # it has no count of its rows, but whole records
            raise InputError("It is cut short. Export it again.")
        for frame, _ in pyreadstat.read_file_in_chunks(read, str(path), _PIECE, encoding=encoding):
            yield frame


def _text(cell: Any) -> str:
    """A cell of a column that mixes types. The exponent keeps a number from being read with a decimal comma."""
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:.17e}"
    return str(cell)


def _sheet_column(column: pd.Series) -> pd.Series:
    filled = column[column != ""].dropna()
    for kinds, convert in (((int, float), pd.to_numeric), ((datetime.date,), pd.to_datetime)):
        if len(filled) and all(isinstance(cell, kinds) for cell in filled):
            return convert(filled).reindex(column.index)
    return column.map(_text).astype("string[pyarrow]")


def sheet(path: Path, wanted: Collection[str], name: str | None) -> pd.DataFrame:
    """The table of the named sheet, or of the one that has the wanted columns. It is indexed by the sheet's rows."""
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which do not concern the values
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    if name is not None and name not in sheets:
        raise InputError(f"It has no sheet {name!r}. {suggest(name, sheets)}")
    sheets = {own: cells for own, cells in sheets.items() if len(cells) and name in (None, own)}
    headers = {
        own: layout.find_header(cells[:100].astype(str).to_numpy().tolist(), wanted) for own, cells in sheets.items()
    }
    best = [own for own, (_, matches) in headers.items() if matches == max(m for _, m in headers.values())]
    if len(best) != 1:
        raise InputError(
            f"The table could be on the sheets {listing(best)}. Choose with --sheet." if best else "It is empty."
        )
    cells, at = sheets[best[0]], headers[best[0]][0]
    body = cells[at + 1 :].set_axis(pd.RangeIndex(at + 2, len(cells) + 1, name="line"))
    return pd.DataFrame({j: _sheet_column(column) for j, column in body.items()}).set_axis(list(cells.iloc[at]), axis=1)
