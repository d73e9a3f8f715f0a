"""Find each quarter's origination and performance files, as text or in nested zips."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from zoctn_gpb.data.containers import visible_files
from zoctn_gpb.errors import InputError, listing, warn

_FILE_NAME = re.compile(
    r"(?:sample_)?(?:historical_data1?_(?P<time>time_)?|(?P<kind>orig|perf|svcg)_)"
    r"(?:q(?P<quarter_before>[1-4]))?(?P<year>\d{4})(?:q(?P<quarter_after>[1-4]))?\.txt"
)
_MAX_ZIP_DEPTH = 4
_BLOCK_BYTES = 1 << 22


@contextmanager
def _unzipping(display_name: str) -> Iterator[None]:
    """Turn the errors of a damaged zip into an `InputError` that names it."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"{display_name} is damaged or cut short ({error}). Download it again, or unzip it yourself."
        ) from error


@dataclass(frozen=True)
class Source:
    """A file on disk, or a member of a zip.

    Attributes
    ----------
    display_name
        Its name in messages, which includes the zips around it.
    path, member
        The file and None, or the zip and the member's name.
    fingerprint
        A text that changes when the content does.
    """

    display_name: str
    path: Path
    member: str | None
    fingerprint: str

    def on_disk(self, target: Path) -> Path:
        """Return a path at which the content can be read. A member of a zip is first extracted to `target`."""
        if self.member is None:
            return self.path
        with (
            _unzipping(self.display_name),
            zipfile.ZipFile(self.path) as archive,
            archive.open(self.member) as content,
            open(target, "wb") as copy,
        ):
            shutil.copyfileobj(content, copy, _BLOCK_BYTES)
        return target


def _files_within(source: Source, scratch: Path, depth: int = 0) -> Iterator[Source]:
    """Yield the source itself, or, if it is a zip, every file in it at any depth.

    A zip inside a zip is copied to `scratch` first, since reading it in place would decompress it again at every seek.
    """
    if not source.display_name.lower().endswith(".zip"):
        yield source
        return
    if depth > _MAX_ZIP_DEPTH:
        raise InputError(f"{source.display_name} lies more than four zips deep. Unzip the outer ones.")
    path = source.on_disk(scratch / f"{len(list(scratch.iterdir()))}.zip")
    with _unzipping(source.display_name), zipfile.ZipFile(path) as archive:
        members = visible_files(archive)
    for info in members:
        member = Source(f"{source.display_name}/{info.filename}", path, info.filename, f"{info.file_size}-{info.CRC}")
        yield from _files_within(member, scratch, depth + 1)


def _all_files(raw: Path, scratch: Path) -> Iterator[Source]:
    """Yield every file in or under `raw`, inside zips too, but for hidden files and our own working folder."""
    paths = [raw] if raw.is_file() else sorted(path for path in raw.rglob("*") if path.is_file())
    work_folder = scratch.parent.resolve()
    for path in paths:
        if work_folder not in path.resolve().parents and not path.name.startswith("."):
            fingerprint = f"{path.stat().st_size}-{path.stat().st_mtime_ns}"
            yield from _files_within(Source(str(path), path, member=None, fingerprint=fingerprint), scratch)


def _quarter_and_kind(name: re.Match[str]) -> tuple[str, str]:
    """Return the quarter that a file's name gives, as "2005Q1" or for a year's sample "2005", and the file's kind."""
    quarter_number = name["quarter_before"] or name["quarter_after"]
    quarter = f"{name['year']}Q{quarter_number}" if quarter_number else name["year"]
    is_performance = name["time"] or name["kind"] in ("perf", "svcg")
    return quarter, "performance" if is_performance else "origination"


def find_quarters(raw: Path, scratch: Path) -> dict[str, tuple[Source, Source]]:
    """Return the origination and the performance file of each quarter, or of each year's sample, in order of time.

    Two files for the same quarter are refused, and so is a file without its partner.
    """
    files_by_quarter: dict[str, dict[str, Source]] = {}
    unrecognised = []
    for source in _all_files(raw, scratch):
        name = _FILE_NAME.fullmatch(Path(source.display_name).name.lower())
        if name is None:
            if ".txt" in source.display_name.lower():
                unrecognised.append(source.display_name)
            continue
        quarter, kind = _quarter_and_kind(name)
        for earlier_quarter, files in files_by_quarter.items():
            overlaps = earlier_quarter.startswith(quarter) or quarter.startswith(earlier_quarter)
            if overlaps and kind in files:
                raise InputError(
                    f"{source.display_name} and {files[kind].display_name} both hold {quarter}. Keep one of them."
                )
        files_by_quarter.setdefault(quarter, {})[kind] = source
    if unrecognised:
        warn(f"Left out, since their names are not Freddie Mac's: {listing(unrecognised, 5)}.")
    if not files_by_quarter:
        raise InputError(
            f"{raw} holds no Freddie Mac files, such as historical_data_2005Q1.txt, orig_2005Q1.txt or their zips."
        )
    for quarter, files in files_by_quarter.items():
        if missing_kinds := {"origination", "performance"} - set(files):
            (lone_file,) = files.values()
            raise InputError(
                f"{lone_file.display_name} has no {missing_kinds.pop()} file for {quarter}. Add it, or remove this one."
            )
    return {
        quarter: (files["origination"], files["performance"]) for quarter, files in sorted(files_by_quarter.items())
    }
