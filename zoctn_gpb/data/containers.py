"""What a file is, by its first bytes, and how large it is once it is unpacked."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from zoctn_gpb._tables import MAX_COLUMNS
from zoctn_gpb.errors import InputError, listing, reason, shortened

MOST_BYTES = 20 * 10**9
_MAX_CAUSE_CHARACTERS = 400  # a few sentences of a library's error, which may quote a whole cell
_OLE, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_FORMATS = {
    b"PAR1": "parquet",
    _OLE: "xls",
    _ZIP: "xlsx",
    b"<stata_dta>": "stata",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD*": "xport",
}
# Sound files that we cannot read: by their first bytes, and by a member of their zip.
_FOREIGN = {
    b"ARROW1": "a Feather or Arrow file",
    b"$FL": "an SPSS file",
    b"%PDF": "a PDF file",
    b"SQLite format": "an SQLite database",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
}
_FOREIGN_MEMBERS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
}


@contextmanager
def decoding() -> Iterator[None]:
    """Around a library's reading of a format, and nothing else: each has errors of its own for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except UnicodeError as error:
        raise InputError(f"Its text cannot be decoded ({error}). Name its code page with --encoding.") from error
    except NotImplementedError as error:
        raise _foreign(f"in a variant of its format that we cannot read ({error})") from error
    except Exception as error:
        cause = shortened(reason(error), _MAX_CAUSE_CHARACTERS)
        raise InputError(f"It cannot be read; it may be damaged or cut short ({cause}).") from error


def _foreign(what: str) -> InputError:
    return InputError(f"It is {what}. Save the table as CSV, Parquet or .xlsx.")


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"It is larger than the limit of {MOST_BYTES / 1e9:g} GB. Split it, or drop columns.")


def check_width(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"It has {count:,} columns, and the limit is {MAX_COLUMNS:,}. Is it transposed?")


def _start(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(32)


def _member(path: Path) -> Any:
    """The one file in a zip, or None if the zip is a workbook."""
    with zipfile.ZipFile(path) as archive:
        members = [
            own for own in archive.infolist() if not own.is_dir() and not Path(own.filename).name.startswith(".")
        ]
        names = [own.filename for own in members]
        check_bytes(sum(own.file_size for own in members))
        if "xl/workbook.xml" in names:
            return None
        for name in _FOREIGN_MEMBERS.keys() & names:
            raise _foreign(_FOREIGN_MEMBERS[name])
        if len(names) != 1:
            raise InputError(f"It is a zip of {len(names)} files ({listing(names, 4)}). Unzip it, and name one.")
        if members[0].flag_bits & 1:
            raise InputError("It is a zip with a password. Unzip it first.")
        return archive.open(names[0])


def _opened(path: Path) -> Any:
    """The content of a compressed file, or None if it is not one."""
    start = _start(path)
    for mark, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(mark):
            return module.open(path)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    return _member(path) if start.startswith(_ZIP) else None


def _format(path: Path) -> str:
    start = _start(path)
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise _foreign(what)
    if start.startswith(_OLE) and "EncryptedPackage".encode("utf-16-le") in path.read_bytes():
        raise InputError("It is a workbook with a password. Save a copy without one.")
    if len(start) > 3 and 102 <= start[0] <= 115 and start[1] in (1, 2) and start[2] == 1:  # before Stata 13
        return "stata"
    return next((kind for mark, kind in _FORMATS.items() if start.startswith(mark)), "text")


def unpacked(path: Path, scratch: Path) -> tuple[Path, str]:
    """The file itself or a decompressed copy, and its format."""
    check_bytes(path.stat().st_size)
    with decoding():
        source = _opened(path)
    if source is None:
        return path, _format(path)
    with source, open(scratch / "table", "wb") as copy:
        while True:
            with decoding():
                block = source.read(1 << 22)
            if not block:
                break
            copy.write(block)
            check_bytes(copy.tell())
    if _start(scratch / "table").startswith(_ZIP):
        with decoding():
            _member(scratch / "table")  # for its checks of a workbook that was packed again
    return scratch / "table", _format(scratch / "table")
