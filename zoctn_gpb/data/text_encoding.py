"""Work out the encoding of a text file, and recode it to UTF-8."""

import codecs
import shutil
from pathlib import Path

from zoctn_gpb.data.cells import UNDECODED
from zoctn_gpb.errors import InputError, quoted, warn

_ENCODING_BY_BYTE_ORDER_MARK = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
_SAMPLE_BYTES = 4096
_BLOCK_BYTES = 1 << 22
_MARK_UNDECODED = "zoctn_gpb.mark"  # This names an error handler that writes `UNDECODED` for bytes that are no text.
codecs.register_error(_MARK_UNDECODED, lambda error: (UNDECODED, getattr(error, "end", 0)))


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    """Return the number of the first line that is not valid in `encoding`, or None if all are."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with open(path, "rb") as file:
        try:
            while block := file.read(_BLOCK_BYTES):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            return line + block[: getattr(error, "start", 0)].count(b"\n")
    return None


def _wide_encoding(start: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that a file's first bytes show, or None. Refuse a binary file.

    Without a byte order mark, UTF-16 shows in its zeros: Latin text has one in every second byte.
    """
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return None
    if start.count(0) < len(start) / 3:
        raise InputError("It is not a table: not text, Parquet, Excel, Stata or SAS. Save it as one of those.")
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _detect_encoding(path: Path, stated: str | None) -> str | None:
    """Return the file's encoding. One that the user has `stated` is checked against the whole file.

    None stands for UTF-8 with stray bytes, which matter only if they are in a column that is used.
    """
    with open(path, "rb") as file:
        start = file.read(_SAMPLE_BYTES)
    known = stated or _wide_encoding(start)
    try:
        bad_line = _first_undecodable_line(path, known or "utf-8")
    except LookupError:
        raise InputError(f"The encoding {quoted(stated)} is unknown. Try utf-8, cp1252 or utf-16.") from None
    if bad_line is None:
        return known or "utf-8"
    if known:
        raise InputError(f"Line {bad_line} is not valid {known}. Name the file's code page with --encoding.")
    has_utf8_letters = not start.decode(errors="ignore").isascii()
    if has_utf8_letters or _first_undecodable_line(path, "cp1252"):
        return None
    warn(f"Line {bad_line} is not UTF-8, so the file is read as Windows-1252. If letters look wrong, set --encoding.")
    return "cp1252"


def in_utf8(path: Path, encoding: str | None, scratch: Path) -> Path:
    """Return the path of the file if it is in UTF-8, and otherwise that of a recoded copy in the folder `scratch`.

    Arrow could recode as it reads, but it would call Python from its own threads, which can hang at exit.
    """
    encoding = _detect_encoding(path, encoding)
    if encoding == "utf-8":
        return path
    copy_path = scratch / "utf8"
    with (
        open(path, encoding=encoding or "utf-8", errors=_MARK_UNDECODED, newline="") as file,
        open(copy_path, "w", encoding="utf-8", newline="") as copy,
    ):
        shutil.copyfileobj(file, copy)
    return copy_path
