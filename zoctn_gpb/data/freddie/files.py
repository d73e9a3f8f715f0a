"""Finding each quarter's two files, as text or in nested zips."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from zoctn_gpb.errors import InputError, listing, warn

_NAME = re.compile(
    r"(?P<sample>sample_)?(?:historical_data1?_(?P<time>time_)?|(?P<kind>orig|perf|svcg)_)"
    r"(?:q(?P<first>[1-4]))?(?P<year>\d{4})(?:q(?P<last>[1-4]))?\.txt"
)


@contextmanager
def _unzipping(shown: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"{shown} is damaged or cut short ({error}). Download it again, or unzip it yourself."
        ) from error


@dataclass(frozen=True)
class Source:
    """A text file, or a member of a zip. `stamp` changes when its content does."""

    shown: str
    path: Path
    member: str | None
    stamp: str

    def on_disk(self, target: Path) -> Path:
        if self.member is None:
            return self.path
        with (
            _unzipping(self.shown),
            zipfile.ZipFile(self.path) as archive,
            archive.open(self.member) as source,
            open(target, "wb") as copy,
        ):
            shutil.copyfileobj(source, copy, 1 << 22)
        return target


def _walk(source: Source, scratch: Path, depth: int = 0) -> Iterator[Source]:
    """A zip inside a zip is copied out first, since reading it in place would decompress it again at every seek."""
    if not source.shown.lower().endswith(".zip"):
        yield source
        return
    if depth > 4:
        raise InputError(f"{source.shown} lies more than four zips deep. Unzip the outer ones.")
    path = source.on_disk(scratch / f"{len(list(scratch.iterdir()))}.zip")
    with _unzipping(source.shown), zipfile.ZipFile(path) as archive:
        members = [
            info for info in archive.infolist() if not info.is_dir() and not Path(info.filename).name.startswith(".")
        ]
    for info in members:
        inner = Source(f"{source.shown}/{info.filename}", path, info.filename, f"{info.file_size}-{info.CRC}")
        yield from _walk(inner, scratch, depth + 1)


def find_quarters(raw: Path, scratch: Path) -> dict[str, tuple[Source, Source]]:
    """The origination and the performance file of each quarter, or of each year's sample."""
    paths = [raw] if raw.is_file() else sorted(path for path in raw.rglob("*") if path.is_file())
    paths = [path for path in paths if scratch.parent.resolve() not in path.resolve().parents and path.name[0] != "."]
    found: dict[str, dict[str, Source]] = {}
    others = []
    for path in paths:
        for source in _walk(Source(str(path), path, None, f"{path.stat().st_size}-{path.stat().st_mtime_ns}"), scratch):
            if not (name := _NAME.fullmatch(Path(source.shown).name.lower())):
                if ".txt" in source.shown.lower():
                    others.append(source.shown)
                continue
            quarter = name["year"] + (f"Q{number}" if (number := name["first"] or name["last"]) else "")
            kind = "performance" if name["time"] or name["kind"] in ("perf", "svcg") else "origination"
            overlap = [
                own
                for key, own in found.items()
                if kind in own and (key.startswith(quarter) or quarter.startswith(key))
            ]
            if overlap:
                raise InputError(f"{source.shown} and {overlap[0][kind].shown} both hold {quarter}. Keep one of them.")
            found.setdefault(quarter, {})[kind] = source
    if others:
        warn(f"Left out, since their names are not Freddie Mac's: {listing(others, 5)}.")
    if not found:
        raise InputError(
            f"{raw} holds no Freddie Mac files, such as historical_data_2005Q1.txt, orig_2005Q1.txt or their zips."
        )
    for quarter, pair in found.items():
        if lacking := {"origination", "performance"} - set(pair):
            raise InputError(
                f"{next(iter(pair.values())).shown} has no {lacking.pop()} file for {quarter}. Add it, "
                "or remove this one."
            )
    return {quarter: (pair["origination"], pair["performance"]) for quarter, pair in sorted(found.items())}
