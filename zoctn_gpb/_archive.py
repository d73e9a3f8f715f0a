"""The envelope of every stored file: a zip of JSON and plain arrays, with a version and a checksum.

The zip's comment, its last 64 bytes, is the SHA-256 of all before it. Nothing is pickled, so reading runs no code.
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

_HEADER = "zoctn_gpb.json"
_START_BYTES = 200  # that are searched for the header's name, which as the first member's starts at byte 30


def plain(value: Any) -> Any:
    """`value` in the types that JSON has. What has no such form becomes its `repr`."""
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


def pack(kind: str, version: int, content: dict[str, Any], arrays: Mapping[str, Array]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        header = json.dumps({"kind": kind, "version": version, "content": plain(content)})
        archive.writestr(zipfile.ZipInfo(_HEADER), header, zipfile.ZIP_DEFLATED, 1)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        archive.comment = b"0" * 64
    body = buffer.getvalue()[:-64]
    return body + hashlib.sha256(body).hexdigest().encode()


def _starts_as_archive(data: bytes) -> bool:
    return data.startswith(b"PK") and _HEADER.encode() in data[:_START_BYTES]


def unpack(data: bytes, kind: str, newest: int, what: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """The content and the arrays. `what` names the file in errors."""
    if not _starts_as_archive(data):
        raise InputError(
            f"{what} is not a zoctn_gpb {kind} file, or its start is damaged. Check that it is the file you meant."
        )
    if hashlib.sha256(data[:-64]).hexdigest().encode() != data[-64:]:
        raise InputError(f"{what} is damaged or cut short: its checksum is wrong. Restore it, or make it again.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["kind"] != kind:
            raise InputError(f"{what} is a {header['kind']} file, not a {kind} file.")
        if header["version"] > newest:
            raise InputError(
                f"{what} has format version {header['version']}, and this release reads up to {newest}. "
                "Upgrade zoctn_gpb."
            )
        members = [name for name in archive.namelist() if name != _HEADER]
        arrays = {name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in members}
    return header["content"], arrays


def kind_of(data: bytes) -> str:
    """What a file says that it is, or nothing. `unpack` says what is wrong with it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return str(json.loads(archive.read(_HEADER))["kind"])
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, NotImplementedError, RuntimeError, EOFError):
        return ""


def write(path: PathArg, data: bytes) -> None:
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
            return start + file.read() if _starts_as_archive(start) else start
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
