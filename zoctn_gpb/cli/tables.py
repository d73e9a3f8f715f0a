"""Read the table that a command fits on, with each column in the role that a flag or a config key gives it.

`settings` is the dictionary of those flags and keys. Several functions here change it, and each says how: they take out
the keys that they have dealt with, so that the rest can be passed on to a backtest.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.cli.console import say
from zoctn_gpb.data import cells
from zoctn_gpb.data.places import code_width, locate
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, listing, quoted, shortened, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.default_features import usable_features

ZIP_COORDS = ["lon", "lat"]  # --zip makes these columns.


def pop_reader(settings: dict[str, Any]) -> Reader:
    """Take the options for reading a file out of the settings, and return a reader that has them."""
    options = {name: settings.pop(name, None) for name in Reader.__dataclass_fields__}
    return Reader(**{name: value for name, value in options.items() if value is not None})


def number_or_text(text: str) -> float | str:
    """Read a flag's value as a number if it is one, such as 0.01, 1% or 0,01."""
    value = cells.number(text.strip(), decimal="," if "," in text else ".")
    return text if value is None else value


def report_paths(folder: str, excel: bool | None, stem: str = "report") -> list[Path]:
    """Return the paths of a command's HTML report and, with --excel, of its workbook."""
    return [Path(folder) / f"{stem}{suffix}" for suffix in ((".html", ".xlsx") if excel else (".html",))]


def require(settings: Mapping[str, Any], *keys: str) -> None:
    """Refuse settings in which any of the `keys` is absent or None, naming the missing flags."""
    if missing := [f"--{key.replace('_', '-')}" for key in keys if settings.get(key) is None]:
        raise InputError(f"Missing {', '.join(missing)}. Give each as a flag, or as a key of a config file.")


def with_zip_coords(frame: pd.DataFrame, zip_column: str | None, zip_width: int | None = None) -> pd.DataFrame:
    """Return the frame with `lon` and `lat` looked up from its column of ZIP codes, or unchanged if it has none."""
    if zip_column is None:
        return frame
    return frame.assign(**locate(_columns.require(frame, zip_column, "ZIP code"), zip_width))


class IncompleteRows:
    """A check for rows without a date or a place. It refuses them, or with `drop` counts them over a file's pieces."""

    def __init__(self, time: str | None, coords: Sequence[str], zip_column: str | None, drop: bool) -> None:
        # For each column that the user named, this holds the column that must be filled, and the fault if it is not.
        self._checks = {name: (name, "is missing") for name in (time, *coords) if name}
        if zip_column is not None:
            self._checks = {name: check for name, check in self._checks.items() if name not in ZIP_COORDS}
            self._checks[zip_column] = ZIP_COORDS[0], "is not a known US ZIP or ZIP3 code"
        self._drop = drop
        self._n_dropped = Counter[str]()
        self._first_dropped = ""

    def rows_to_keep(self, frame: pd.DataFrame) -> Array:
        """Return a mask of the complete rows. Each other row is counted under the first column that it lacks."""
        keep = np.ones(len(frame), bool)
        for name, (checked_column, fault) in self._checks.items():
            is_blank = keep & _columns.require(frame, checked_column, "time or place").isna().to_numpy()
            if not is_blank.any():
                continue
            if not self._drop:
                raise InputError(
                    f"The column {quoted(name)} {fault} in {_columns.rows(frame[name], is_blank)}. Correct those rows, "
                    "or leave them out with --drop-incomplete."
                )
            if not self._first_dropped:
                self._first_dropped = f"{frame.index.name or 'row'} {frame.index[np.argmax(is_blank)]}"
            self._n_dropped[name] += int(is_blank.sum())
            keep &= ~is_blank
        return keep

    def report(self) -> list[str]:
        """Print how many rows were left out, and return that sentence in a list, which is empty if none were."""
        if not self._n_dropped:
            return []
        causes = ", ".join(f"{count:,} for {quoted(name)}" for name, count in self._n_dropped.items())
        sentence = (
            f"Left out {self._n_dropped.total():,} rows without a date or a place ({causes}; the first is "
            f"{self._first_dropped})."
        )
        say(sentence)
        return [sentence]


def _kinds_of_named_columns(settings: Mapping[str, Any]) -> dict[str, str | None]:
    """Return, for each column that the settings name, the kind to read it as, or None if its cells are to tell."""
    time = settings.get("time")
    zip_column = settings.get("zip")
    of_any_kind = [name for key in ("features", "optional_features", "segments") for name in settings.get(key) or ()]
    of_any_kind += [time, settings.get("resolved")]
    numeric = [settings.get(role) for role in ("target", "exposure", "sample_weight", "incumbent")]
    numeric += [name for name in settings.get("coords") or () if name != time]
    kinds: dict[Any, str | None] = dict.fromkeys(of_any_kind) | dict.fromkeys(numeric, "number") | {zip_column: "text"}
    kinds.setdefault(settings.get("groups"), "text")
    made_from_zip = ZIP_COORDS if zip_column else []
    return {name: kind for name, kind in kinds.items() if name is not None and name not in made_from_zip}


def read_training(path: str, settings: dict[str, Any]) -> pd.DataFrame:
    """Read the columns that fitting needs, or all if no features are named, and pass them through `prepare`.

    The options for reading are taken out of the settings, which `prepare` changes further.
    """
    columns = _kinds_of_named_columns(settings)
    optional = list(settings.get("optional_features", []))
    if settings["target"] == realised.LOSS:  # This column shows that the table comes from `realised_lgd`.
        columns[realised.CAPPED] = "number"
        optional.append(realised.CAPPED)
    others = "features" if settings.get("features") is None else "drop"
    return prepare(pop_reader(settings).read(path, columns, others, optional), settings)


def _default_features(frame: pd.DataFrame, settings: Mapping[str, Any]) -> list[str]:
    """Return the columns that have no other role and are fit to be features, and print which those are."""
    with_a_role = [
        settings.get(role) for role in ("target", "zip", "time", "resolved", "sample_weight", "incumbent", "groups")
    ]
    features = usable_features(frame, with_a_role)
    unused = [name for name in frame.columns if name not in (*features, *with_a_role)]
    why_unused = "dates, ids or outcomes" if realised.is_realised_table(frame) else "dates or ids"
    note = f" Left out as {why_unused}: {listing(unused)}." if unused else ""
    say(f"Features: {', '.join(map(shortened, features)) or 'none'}.{note} Choose with --features.")
    return features


def prepare(frame: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    """Return the table with ZIP codes located, incomplete rows dropped and the target clipped, as the settings ask.

    The keys `optional_features`, `drop_incomplete` and `clip` are taken out of the settings. `features` is set to the
    final list, and `left_out` to any sentence on dropped rows. With ZIP codes, `coords` and `zip_width` are set too.
    """
    target = settings["target"]
    zip_column = settings.get("zip")
    optional_features = settings.pop("optional_features", [])
    if zip_column is not None:
        if settings.get("coords"):
            raise InputError("Give either coords or zip, not both.")
        frame = with_zip_coords(frame, zip_column)
        settings["coords"] = ZIP_COORDS
        settings["zip_width"] = code_width(frame[zip_column])

    drop = bool(settings.pop("drop_incomplete", None))
    incomplete = IncompleteRows(settings.get("time"), settings.get("coords") or (), zip_column, drop)
    frame = frame[incomplete.rows_to_keep(frame)]
    settings["left_out"] = incomplete.report()
    if settings.pop("clip", None):
        frame = frame.assign(**{target: _columns.capped(_columns.require(frame, target, "target"))})

    if settings.get("features") is None:
        settings["features"] = _default_features(frame, settings)
    if absent := [name for name in optional_features if name not in frame.columns]:
        warn(
            f"The table lacks {', '.join(absent)}, so the models go without. For a Freddie Mac table, "
            "`zoctn-gpb freddie` adds them given --rates and --macro."
        )
    settings["features"] = [*settings["features"], *(name for name in optional_features if name not in absent)]
    return frame
