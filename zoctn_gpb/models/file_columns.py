"""What a model remembers of the file that the command line fitted it on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileColumns:
    """The training file's columns, by which the command line finds them in the next file.

    The fields' names are keys in model files.

    Attributes
    ----------
    time : str or None
        The column with the time of default.
    coords : list of str
        The columns with the location.
    zip : str or None
        The column with ZIP codes, if the locations are looked up from them.
    zip_width : int or None
        The number of digits in those codes.
    freq : str or None
        The length of a period, such as "year".
    resolved : str or None
        The column with the workouts' ends.
    resolution : float
        The number of months to which those ends were rounded, or 0.
    target : str or None
        The column with the LGD. Model files before version 3 do not name it.
    """

    time: str | None
    coords: list[str]
    zip: str | None = None
    zip_width: int | None = None
    freq: str | None = None
    resolved: str | None = None
    resolution: float = 0.0
    target: str | None = None
