"""The container of every stored file: a zip of a JSON header and plain arrays, with a version and a checksum.

The header gives the file's kind (such as "model"), the version of that kind's format, and the content. The zip's
comment, its last 64 bytes, is the SHA-256 of all before it. Nothing is pickled, so reading runs no code.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from zoctn_gpb._files import atomic
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.errors import InputError

_HEADER_NAME = "zoctn_gpb.json"
_START_BYTES = 200  # This many are searched for the header's name. As the first member's name, it starts at byte 30.
_CHECKSUM_BYTES = 64  # A SHA-256 has this many hexadecimal digits.


class NewerFormatError(InputError):
    """A stored file is sound, but has a newer version of its format than this release can read."""


def plain(value: Any) -> Any:
    """Return `value` in the types that JSON has, at any depth. A set is sorted, and an unknown object is its `repr`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range) or hasattr(value, "tolist"):
        return [plain(item) for item in value]
    return repr(value)


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def pack(kind: str, version: int, content: dict[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """Return the bytes of an archive, with `content` in its JSON header and each array as an uncompressed .npy file."""
    header = json.dumps({"kind": kind, "version": version, "content": plain(content)})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER_NAME), header, compress_type=zipfile.ZIP_DEFLATED, compresslevel=1)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        archive.comment = b"0" * _CHECKSUM_BYTES  # This reserves the checksum's place.
    body = buffer.getvalue()[:-_CHECKSUM_BYTES]
    return body + _checksum(body)


def _starts_as_archive(data: bytes) -> bool:
    """Tell whether bytes start as a zip does, and name our header near their start."""
    return data.startswith(b"PK") and _HEADER_NAME.encode() in data[:_START_BYTES]


def unpack(data: bytes, kind: str, newest: int, what: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the content and the arrays that `pack` was given. `what` names the file in errors.

    Raises `InputError` if the file is not ours, is damaged or is not of this `kind`, and its subclass
    `NewerFormatError` if the file's version is above `newest`.
    """
    if not _starts_as_archive(data):
        raise InputError(
            f"{what} is not a zoctn_gpb {kind} file, or its start is damaged. Check that it is the file you meant."
        )
    if _checksum(data[:-_CHECKSUM_BYTES]) != data[-_CHECKSUM_BYTES:]:
        raise InputError(f"{what} is damaged or cut short: its checksum is wrong. Restore it, or make it again.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        header = json.loads(archive.read(_HEADER_NAME))
        if header["kind"] != kind:
            raise InputError(f"{what} is a {header['kind']} file, not a {kind} file.")
        if header["version"] > newest:
            raise NewerFormatError(
                f"{what} has format version {header['version']}, and this release reads up to {newest}. "
                "Upgrade zoctn_gpb."
            )
        arrays = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if name != _HEADER_NAME
        }
    return header["content"], arrays


def kind_of(data: bytes) -> str:
    """Return the kind that an archive's header gives, or the empty text if the header cannot be read.

    Nothing is checked here. `unpack` says what is wrong with a file.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return str(json.loads(archive.read(_HEADER_NAME))["kind"])
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, NotImplementedError, RuntimeError, EOFError):
        return ""


def write(path: PathArg, data: bytes) -> None:
    """Write bytes to a file atomically."""
    with atomic(path) as partial:
        partial.write_bytes(data)


def read(path: PathArg) -> bytes:
    """Return a file's bytes for `unpack`.

    Of a file that is not ours, which may be a table larger than memory, only the start is read. That is enough for
    `unpack` to refuse it, and to name the kind of file that was expected.
    """
    try:
        with Path(path).open("rb") as file:
            start = file.read(_START_BYTES)
            if not _starts_as_archive(start):
                return start
            return start + file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
