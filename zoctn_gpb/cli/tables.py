"""Reading a table in the roles that a command's flags give its columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.cli import say
from zoctn_gpb.data.places import code_width, locate
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, listing, quoted, shortened, warn
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.default_features import usable_features

PLACE = ["lon", "lat"]  # the columns that --zip makes


def take_reader(settings: dict[str, Any]) -> Reader:
    """The reader that the settings describe. Its keys are taken out of them."""
    given = {name: settings.pop(name, None) for name in Reader.__dataclass_fields__}
    return Reader(**{name: value for name, value in given.items() if value is not None})


def require(settings: Mapping[str, Any], *keys: str) -> None:
    if missing := [f"--{key.replace('_', '-')}" for key in keys if settings.get(key) is None]:
        raise InputError(f"Missing {', '.join(missing)}. Give each as a flag, or as a key of a config file.")


def with_places(frame: pd.DataFrame, column: str | None, width: int | None = None) -> pd.DataFrame:
    return frame if column is None else frame.assign(**locate(_columns.require(frame, column, "ZIP code"), width))


class Completeness:
    """Refuses the rows that have no date or no place, or leaves them out and counts them."""

    def __init__(self, time: str | None, places: Sequence[str], code: str | None, drop: bool) -> None:
        # By the column that the user gave: the one to look at, and what is wrong if that is blank.
        self._needed = {name: (name, "is missing") for name in (time, *places) if name}
        if code is not None:
            self._needed = {name: own for name, own in self._needed.items() if name not in PLACE}
            self._needed[code] = PLACE[0], "is not a known US ZIP or ZIP3 code"
        self._drop, self._counts, self._first = drop, Counter[str](), ""

    def rows(self, frame: pd.DataFrame) -> Array:
        """A mask of the rows to keep."""
        keep = np.ones(len(frame), bool)
        for name, (looked_at, fault) in self._needed.items():
            bad = keep & _columns.require(frame, looked_at, "time or place").isna().to_numpy()
            if not bad.any():
                continue
            if not self._drop:
                raise InputError(
                    f"The column {quoted(name)} {fault} in {_columns.rows(frame[name], bad)}. Correct those rows, "
                    "or leave them out with --drop-incomplete."
                )
            self._first = self._first or f"{frame.index.name or 'row'} {frame.index[np.argmax(bad)]}"
            self._counts[name] += int(bad.sum())
            keep &= ~bad
        return keep

    def report(self) -> list[str]:
        """Say what was left out, if anything was. The sentence is returned too."""
        if not self._counts:
            return []
        causes = ", ".join(f"{count:,} for {quoted(name)}" for name, count in self._counts.items())
        text = (
            f"Left out {self._counts.total():,} rows without a date or a place ({causes}; the first is {self._first})."
        )
        say(text)
        return [text]


def read_training(path: str, settings: dict[str, Any]) -> pd.DataFrame:
    """Read what fitting needs, and settle `features` and `coords` in the settings."""
    features, optional, code = settings.get("features"), settings.get("optional_features", []), settings.get("zip")
    numbers = [settings.get(role) for role in ("target", "exposure", "sample_weight")]
    numbers += [name for name in settings.get("coords") or () if name != settings.get("time")]
    columns: dict[Any, str | None] = dict.fromkeys([*(features or ()), *optional, *(settings.get("segments") or ())])
    columns |= (
        dict.fromkeys([settings.get("time"), settings.get("resolved")])
        | dict.fromkeys(numbers, "number")
        | {code: "text"}
    )
    columns = {name: kind for name, kind in columns.items() if name is not None and not (code and name in PLACE)}
    if settings["target"] == realised.LOSS:
        columns, optional = columns | {realised.CAPPED: "number"}, [*optional, realised.CAPPED]
    return prepare(
        take_reader(settings).read(path, columns, "features" if features is None else "drop", optional), settings
    )


def prepare(frame: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    code, optional, target = settings.get("zip"), settings.pop("optional_features", []), settings["target"]
    if code is not None:
        if settings.get("coords"):
            raise InputError("Give either coords or zip, not both.")
        frame, settings["coords"] = with_places(frame, code), PLACE
        settings["zip_width"] = code_width(frame[code])
    needed = settings.get("time"), settings.get("coords") or (), code
    completeness = Completeness(*needed, drop=bool(settings.pop("drop_incomplete", None)))
    frame = frame[completeness.rows(frame)]
    settings["left_out"] = completeness.report()
    if settings.pop("clip", None):
        frame = frame.assign(**{target: _columns.capped(_columns.require(frame, target, "target"))})
    if settings.get("features") is None:
        taken = [target, code, *(settings.get(role) for role in ("time", "resolved", "sample_weight"))]
        settings["features"] = used = usable_features(frame, taken)
        left = [name for name in frame.columns if name not in (*used, *taken)]
        kinds = "dates, ids or outcomes" if realised.is_realised_table(frame) else "dates or ids"
        others = f" Left out as {kinds}: {listing(left)}." if left else ""
        say(f"Features: {', '.join(map(shortened, used))}.{others} Choose with --features.")
    if absent := [name for name in optional if name not in frame.columns]:
        warn(
            f"The table lacks {', '.join(absent)}, so the models go without. For a Freddie Mac table, "
            "`zoctn-gpb freddie` adds them given --rates and --macro."
        )
    settings["features"] = [*settings["features"], *(name for name in optional if name not in absent)]
    return frame
