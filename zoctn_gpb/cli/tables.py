"""Reading a table in the roles that a command's flags give its columns."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb.cli import say
from zoctn_gpb.data.places import locate
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, listing, warn
from zoctn_gpb.models.features import usable_features

PLACE = ["lon", "lat"]  # the columns that --zip makes


def take_reader(settings: dict[str, Any]) -> Reader:
    """The reader that the settings describe. Its keys are taken out of them."""
    given = {name: settings.pop(name, None) for name in Reader.__dataclass_fields__}
    return Reader(**{name: value for name, value in given.items() if value is not None})


def require(settings: Mapping[str, Any], *keys: str) -> None:
    if missing := [f"--{key.replace('_', '-')}" for key in keys if settings.get(key) is None]:
        raise InputError(f"Missing {', '.join(missing)}. Give each as a flag, or as a key of a config file.")


def with_places(frame: pd.DataFrame, column: str | None) -> pd.DataFrame:
    return frame if column is None else frame.assign(**locate(_columns.require(frame, column, "ZIP code")))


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
    return prepare(
        take_reader(settings).read(path, columns, "infer" if features is None else "drop", optional), settings
    )


def prepare(frame: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    code, optional, target = settings.get("zip"), settings.pop("optional_features", []), settings["target"]
    if code is not None:
        if settings.get("coords"):
            raise InputError("Give either coords or zip, not both.")
        frame, settings["coords"] = with_places(frame, code), PLACE
    if settings.pop("clip", None):
        values = pd.Series(
            _columns.numbers(_columns.require(frame, target, "target"), f"The target {target!r}"), frame.index
        )
        if values.median() > 1.5:
            raise InputError(
                f"Most of {target!r} is above 1.5, so clipping would wreck it. If it is in percent, divide by 100."
            )
        say(f"Clipped {target!r}: {(values < 0).sum():,} values below 0 and {(values > 1).sum():,} above 1.")
        frame = frame.assign(**{target: values.clip(0, 1).where(values.abs() < float("inf"), values)})
    if settings.get("features") is None:
        taken = [target, code, *(settings.get(role) for role in ("time", "resolved", "sample_weight"))]
        settings["features"] = used = usable_features(frame, taken)
        left = [name for name in frame.columns if name not in (*used, *taken)]
        say(
            f"Features: {', '.join(used)}.{f' Left out as dates or ids: {listing(left)}.' * bool(left)} "
            "Choose with --features."
        )
    if absent := [name for name in optional if name not in frame.columns]:
        warn(
            f"The table lacks {', '.join(absent)}, so the models go without. For a Freddie Mac table, "
            "`zoctn-gpb freddie` adds them given --rates and --macro."
        )
    settings["features"] = [*settings["features"], *(name for name in optional if name not in absent)]
    return frame
