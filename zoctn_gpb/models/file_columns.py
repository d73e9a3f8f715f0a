"""The columns of the file that the command line fitted a model on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileColumns:
    """The columns of the file that the command line fitted a model on, so that it finds them in the next file."""

    time: str | None
    coords: list[str]
    zip: str | None = None
    zip_width: int | None = None
    freq: str | None = None
    resolved: str | None = None
    resolution: float = 0.0  # the months to which the ends were rounded
    target: str | None = None  # Files before version 3 do not name it.
