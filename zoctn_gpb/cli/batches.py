"""Reading new loans from a file, as a saved model's training data were read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _archive
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.windows import period_starts
from zoctn_gpb.cli import say, tables
from zoctn_gpb.cli.extract import Extract, warn_or_refuse_without_ends
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.models.file_columns import FileColumns
from zoctn_gpb.models.loading import load
from zoctn_gpb.regulatory import calibrated
from zoctn_gpb.regulatory.calibrated import Calibration


@dataclass(frozen=True)
class Piece:
    ids: pd.DataFrame
    X: pd.DataFrame
    coords: pd.DataFrame | None
    time: pd.Series | None
    months_open: Array | None
    frame: pd.DataFrame  # all the columns that were read
    batch: Batch


def model_in(path: str) -> tuple[Any, Calibration | None]:
    """The model in a model's file or a calibration's, and that calibration."""
    if _archive.kind_of(_archive.read(path)) != calibrated.KIND:
        return load(path), None
    calibration = calibrated.load_calibration(path)
    return calibration.model, calibration


def whole(pieces: Iterable[Piece]) -> Piece:
    """The pieces' tables, joined. Its `batch` is that of the first alone."""
    found = list(pieces)
    names = (own.name for own in fields(Piece) if isinstance(getattr(found[0], own.name), pd.Series | pd.DataFrame))
    return replace(found[0], **{name: pd.concat(getattr(piece, name) for piece in found) for name in names})


def read(
    model: Any,
    data: str,
    ids: list[str] | None,
    flags: dict[str, Any],
    more: dict[str, str] | None = None,
    optional: dict[str, str] | None = None,
    always_time: bool = False,
) -> Iterator[Piece]:
    """A table in pieces, with any `more` and `optional` columns by kind. At the end, says what looks wrong in it."""
    encoder = model.fitted_.encoder
    schema, gp, names = encoder.schema, encoder.geometry.kind, encoder.geometry.names
    stored = model.file_columns_ or FileColumns(names[0] if len(names) == 3 else None, list(names[-2:]))
    time, places, code = flags["time"] or stored.time, flags["coords"] or stored.coords, flags["zip"]
    if time is None and schema.time_column is not None:
        time = schema.time_column.name
    if not code and not flags["coords"]:
        code = stored.zip
    extract = Extract.at(flags["as_of"], flags["date_order"]) if flags.get("as_of") else None
    if flags.get("resolved") and extract is None:
        raise InputError("--resolved needs --as-of, the date at which the loans without an end are open.")
    resolved = (flags.get("resolved") or stored.resolved) if extract else None
    in_features = encoder.geometry.in_features
    uses_time = encoder.clock is not None or gp == "spatiotemporal" or schema.time_column is not None
    needs_time = always_time or extract or (uses_time and len(in_features) < 3)
    if needs_time and time is None:
        raise InputError("The model needs each loan's time of default. Name its column with --time.")
    time = time if needs_time else None
    if gp is None or in_features:
        places = []
    elif len(places := tables.PLACE if code else places) != 2:
        raise InputError(f"The model has a {gp} GP. Name its columns with --coords or --zip, and any --time.")
    code = code if places or set(tables.PLACE) & set(schema.names) else None
    kinds = {column.name: "text" if column.is_categorical else "measure" for column in schema.columns}
    used = {
        name: kind
        for name, kind in (kinds | dict.fromkeys(places, "number")).items()
        if not (code and name in tables.PLACE)
    }
    used |= {name: kind for name, kind in ((time, "measure"), (code, "text")) if name}
    inspection = encoder.inspection()
    completeness = tables.Completeness(time, places, code, bool(flags["drop_incomplete"]))
    wanted = dict.fromkeys(ids or (), "raw") | (more or {}) | used
    optional = dict(optional or {})
    if flags.get("resolved"):  # A column that the flag names must exist, but the one from training may be absent.
        wanted[flags["resolved"]] = "measure"
    elif resolved is not None:
        optional[resolved] = "measure"
    target = stored.target or realised.LOSS
    if extract is not None:  # A loss shows that a loan has closed, whatever its end says.
        optional.setdefault(target, "number")
    optional = {name: kind for name, kind in optional.items() if wanted.get(name, "raw") == "raw"}
    for piece in tables.take_reader(flags).pieces(data, wanted | optional, "drop" if ids else "raw", optional):
        kept = piece[ids or [name for name in piece.columns if name not in kinds]]
        piece = tables.with_places(piece, code, stored.zip_width)
        if not (complete := completeness.rows(piece)).all():
            piece, kept = piece[complete], kept[complete]
        when = None if time is None else period_starts(piece[time], stored.freq)
        columns = [when] if gp == "spatiotemporal" else []
        coords = pd.concat([*columns, piece[places]], axis=1) if places else None
        X = schema.with_time_column(piece[schema.names], when)
        age = None
        if extract is not None:
            age = extract.months_open(piece[time], piece.get(resolved), piece.get(target), stored.resolution)
            if resolved not in piece and encoder.duration_bins is not None:
                warn_or_refuse_without_ends(age, encoder.duration_bins.longest, piece.get(target), resolved)
        open_for = None if age is None else np.nan_to_num(age)
        yield Piece(
            kept, X, coords, when, age, piece, encoder.read(X, coords, inspection, time=when, open_for=open_for)
        )
    completeness.report()
    inspection.warn()
    for finding in inspection.findings():
        if not finding.serious:
            say(f"note: {finding.text}")
