"""Unpack a compressed file, tell its format by its first bytes, and refuse one that is too large or no table."""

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

_MAX_UNPACKED_BYTES = 20 * 10**9
_MAX_CAUSE_CHARACTERS = 400  # This is a few sentences of a library's error, which may quote a whole cell.
_BLOCK_BYTES = 1 << 22
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # An old workbook starts so, and so does a new one that has a password.
_ZIP_SIGNATURE = b"PK\x03\x04"
_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"
_COMPRESSION_BY_SIGNATURE = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_FORMAT_BY_SIGNATURE = {
    b"PAR1": "parquet",
    _OLE_SIGNATURE: "xls",
    _ZIP_SIGNATURE: "xlsx",
    b"<stata_dta>": "stata",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD*": "xport",
}
# These are sound files that we cannot read. They are recognised so that they are not called damaged.
_UNSUPPORTED_BY_SIGNATURE = {
    b"ARROW1": "a Feather or Arrow file",
    b"$FL": "an SPSS file",
    b"%PDF": "a PDF file",
    b"SQLite format": "an SQLite database",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
}
_UNSUPPORTED_BY_ZIP_MEMBER = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
}


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Turn what a library raises on a damaged file into an `InputError`.

    Each library has errors of its own, so nearly every exception is caught. Wrap the library's call and nothing else.
    """
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except UnicodeError as error:
        raise InputError(f"Its text cannot be decoded ({error}). Name its code page with --encoding.") from error
    except NotImplementedError as error:
        raise _unsupported_error(f"in a variant of its format that we cannot read ({error})") from error
    except Exception as error:
        cause = shortened(reason(error), _MAX_CAUSE_CHARACTERS)
        raise InputError(f"It cannot be read; it may be damaged or cut short ({cause}).") from error


def _unsupported_error(description: str) -> InputError:
    return InputError(f"It is {description}. Save the table as CSV, Parquet or .xlsx.")


def _check_size(n_bytes: int) -> None:
    if n_bytes > _MAX_UNPACKED_BYTES:
        raise InputError(f"It is larger than the limit of {_MAX_UNPACKED_BYTES / 1e9:g} GB. Split it, or drop columns.")


def check_width(n_columns: int) -> None:
    """Refuse a table with more columns than the limit."""
    if n_columns > MAX_COLUMNS:
        raise InputError(f"It has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. Is it transposed?")


def visible_files(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Return a zip's members without its folders and hidden files."""
    return [info for info in archive.infolist() if not info.is_dir() and not Path(info.filename).name.startswith(".")]


def _first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(32)


def _open_only_member(path: Path) -> Any:
    """Open the one file in a zip, or return None if the zip is an Excel workbook. Refuse any other zip."""
    with zipfile.ZipFile(path) as archive:
        members = visible_files(archive)
        names = [member.filename for member in members]
        _check_size(sum(member.file_size for member in members))
        if "xl/workbook.xml" in names:
            return None
        for name, description in _UNSUPPORTED_BY_ZIP_MEMBER.items():
            if name in names:
                raise _unsupported_error(description)
        if len(names) != 1:
            raise InputError(f"It is a zip of {len(names)} files ({listing(names, 4)}). Unzip it, and name one.")
        is_encrypted = members[0].flag_bits & 1
        if is_encrypted:
            raise InputError("It is a zip with a password. Unzip it first.")
        return archive.open(names[0])


def _open_decompressed(path: Path) -> Any:
    """Return a binary stream of a compressed file's content, or None if the file is not compressed."""
    start = _first_bytes(path)
    for signature, module in _COMPRESSION_BY_SIGNATURE.items():
        if start.startswith(signature):
            return module.open(path)
    if start.startswith(_ZSTD_SIGNATURE):
        return pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    return _open_only_member(path) if start.startswith(_ZIP_SIGNATURE) else None


def _is_old_stata(start: bytes) -> bool:
    """Recognise a file from before Stata 13, which starts with its format's number, its byte order and a 1."""
    return len(start) > 3 and 102 <= start[0] <= 115 and start[1] in (1, 2) and start[2] == 1


def _detect_format(path: Path) -> str:
    """Return an uncompressed file's format, which is "text" if no other is recognised. Refuse an unsupported one."""
    start = _first_bytes(path)
    for signature, description in _UNSUPPORTED_BY_SIGNATURE.items():
        if start.startswith(signature):
            raise _unsupported_error(description)
    if start.startswith(_OLE_SIGNATURE) and "EncryptedPackage".encode("utf-16-le") in path.read_bytes():
        raise InputError("It is a workbook with a password. Save a copy without one.")
    if _is_old_stata(start):
        return "stata"
    return next((name for signature, name in _FORMAT_BY_SIGNATURE.items() if start.startswith(signature)), "text")


def unpack(path: Path, scratch: Path) -> tuple[Path, str]:
    """Return the file's path, or that of a decompressed copy in the folder `scratch`, and its format.

    The format is "text", "parquet", "xls", "xlsx", "stata", "sas" or "xport". The file's name plays no part.
    """
    _check_size(path.stat().st_size)
    with as_input_errors():
        stream = _open_decompressed(path)
    if stream is None:
        return path, _detect_format(path)
    copy_path = scratch / "table"
    with stream, open(copy_path, "wb") as copy:
        while True:
            with as_input_errors():
                block = stream.read(_BLOCK_BYTES)
            if not block:
                break
            copy.write(block)
            _check_size(copy.tell())
    if _first_bytes(copy_path).startswith(_ZIP_SIGNATURE):
        with as_input_errors():
            _open_only_member(copy_path)  # This checks a workbook that was packed a second time.
    return copy_path, _detect_format(copy_path)
