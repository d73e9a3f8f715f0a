"""Read new loans from a file, in the way that a saved model's training data were read."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.windows import period_starts
from zoctn_gpb.cli import tables
from zoctn_gpb.cli.console import say
from zoctn_gpb.cli.extract import Extract, warn_or_refuse_without_ends
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.models.file_columns import FileColumns


@dataclass(frozen=True)
class Loans:
    """Some rows of a file, in the forms that the commands need.

    Attributes
    ----------
    ids
        The columns that are copied to the output.
    X, coords, time
        The arguments of the model's `predict`. `coords` and `time` are None where they are not needed.
    months_open
        Each loan's months in default, or NaN if it has closed. It is None without --as-of.
    frame
        All the columns that were read.
    batch
        The rows as the fitted model has encoded them.
    """

    ids: pd.DataFrame
    X: pd.DataFrame
    coords: pd.DataFrame | None
    time: pd.Series | None
    months_open: Array | None
    frame: pd.DataFrame
    batch: Batch


def concatenate(pieces: Iterable[Loans]) -> Loans:
    """Join the tables and series of a file's pieces. `batch` and `months_open` remain those of the first alone."""
    pieces = list(pieces)
    joined = {
        field.name: pd.concat(getattr(piece, field.name) for piece in pieces)
        for field in fields(Loans)
        if isinstance(getattr(pieces[0], field.name), pd.Series | pd.DataFrame)
    }
    return replace(pieces[0], **joined)


def _training_columns(model: Any) -> FileColumns:
    """Return the columns that the model was fitted on. One that was fitted in Python knows only its GP's inputs."""
    if model.file_columns_:
        return model.file_columns_
    gp_inputs = model.fitted_.encoder.geometry.names
    return FileColumns(time=gp_inputs[0] if len(gp_inputs) == 3 else None, coords=list(gp_inputs[-2:]))


def _time_column(encoder: Any, name: str | None, always_needed: bool) -> str | None:
    """Return the column of times of default to read, or None if none is needed. Refuse to go without a needed one.

    `name` comes from the flag or from training. The model needs no such column if it does not use time, or if time and
    both coordinates are among its features.
    """
    time_feature = encoder.schema.time_column
    uses_time = encoder.clock is not None or encoder.geometry.kind == "spatiotemporal" or time_feature is not None
    if not (always_needed or (uses_time and len(encoder.geometry.in_features) < 3)):
        return None
    if name is not None:
        return name
    if time_feature is None:
        raise InputError("The model needs each loan's time of default. Name its column with --time.")
    return time_feature.name


def _place_columns(encoder: Any, training: FileColumns, flags: Mapping[str, Any]) -> tuple[list[str], str | None]:
    """Return the two columns of the GP's coordinates, and the column of ZIP codes from which lon and lat are made.

    The first is empty if there is no GP, or if its coordinates are features. The second is None if it is not needed.
    """
    zip_column = flags["zip"]
    if not zip_column and not flags["coords"]:
        zip_column = training.zip
    gp = encoder.geometry.kind
    if gp is None or encoder.geometry.in_features:
        features_need_zip = bool(set(tables.ZIP_COORDS) & set(encoder.schema.names))
        return [], zip_column if features_need_zip else None
    coords = tables.ZIP_COORDS if zip_column else flags["coords"] or training.coords
    if len(coords) != 2:
        raise InputError(f"The model has a {gp} GP. Name its columns with --coords or --zip, and any --time.")
    return coords, zip_column


def _choose_columns(model: Any, flags: Mapping[str, Any], has_extract_date: bool, always_time: bool) -> FileColumns:
    """Return the new file's columns by role: those that the flags name, or else those of training.

    A role that is not needed has no column. The workouts' ends are needed only with the date of an extract.
    """
    if flags.get("resolved") and not has_extract_date:
        raise InputError("--resolved needs --as-of, the date at which the loans without an end are open.")
    encoder = model.fitted_.encoder
    training = _training_columns(model)
    time = _time_column(encoder, flags["time"] or training.time, always_needed=always_time or has_extract_date)
    coords, zip_column = _place_columns(encoder, training, flags)
    resolved = (flags.get("resolved") or training.resolved) if has_extract_date else None
    target = training.target or realised.LOSS
    return replace(training, time=time, coords=coords, zip=zip_column, resolved=resolved, target=target)


def _kinds_of_model_inputs(encoder: Any, columns: FileColumns) -> dict[str, str]:
    """Return the kind to read each feature, coordinate, time and ZIP code as, by the name of its column."""
    kinds = {feature.name: "text" if feature.is_categorical else "measure" for feature in encoder.schema.columns}
    kinds |= dict.fromkeys(columns.coords, "number")
    if columns.zip:
        kinds = {name: kind for name, kind in kinds.items() if name not in tables.ZIP_COORDS}
    if columns.time:
        kinds[columns.time] = "measure"
    if columns.zip:
        kinds[columns.zip] = "text"
    return kinds


def _months_open(frame: pd.DataFrame, columns: FileColumns, extract: Extract, encoder: Any) -> Array:
    """Return each loan's months in default at the extract's date, or NaN if it has closed by then."""
    losses = frame.get(columns.target)
    months = extract.months_open(frame[columns.time], frame.get(columns.resolved), losses, columns.resolution)
    if columns.resolved not in frame and encoder.duration_bins is not None:
        warn_or_refuse_without_ends(months, encoder.duration_bins.longest, losses, columns.resolved)
    return months


def _time_and_coords(
    frame: pd.DataFrame, columns: FileColumns, gp: str | None
) -> tuple[pd.Series | None, pd.DataFrame | None]:
    """Return the loans' times, as the starts of their periods, and the GP's inputs, with any time first."""
    time = None if columns.time is None else period_starts(frame[columns.time], columns.freq)
    if not columns.coords:
        return time, None
    leading = [time] if gp == "spatiotemporal" else []
    return time, pd.concat([*leading, frame[columns.coords]], axis=1)


def read(
    model: Any,
    data: str,
    flags: dict[str, Any],
    *,
    ids: list[str] | None = None,
    required: Mapping[str, str] | None = None,
    optional: Mapping[str, str] | None = None,
    always_time: bool = False,
) -> Iterator[Loans]:
    """Yield the loans in a file, a piece at a time, and after the last report once what looks wrong in them.

    Parameters
    ----------
    model : estimator
        The fitted model, which tells what columns to read, and as what.
    data : str
        The file's path.
    flags : dict
        The command's flags. The options for reading a file are taken out of it.
    ids : list of str, optional
        The columns to copy to the output. By default, all but the features.
    required, optional : mapping, optional
        The kinds, by name, of further columns that the file must have, and that it may have.
    always_time : bool
        Read the time of default even if the model does not use it.
    """
    encoder = model.fitted_.encoder
    extract = Extract.at(flags["as_of"], flags["date_order"]) if flags.get("as_of") else None
    columns = _choose_columns(model, flags, has_extract_date=extract is not None, always_time=always_time)

    required = dict.fromkeys(ids or (), "raw") | dict(required or {}) | _kinds_of_model_inputs(encoder, columns)
    optional = dict(optional or {})
    if flags.get("resolved"):  # A column that the flag names must exist, but the one from training may be absent.
        required[flags["resolved"]] = "measure"
    elif columns.resolved is not None:
        optional[columns.resolved] = "measure"
    if extract is not None and columns.target:  # A loss shows that a loan has closed, whatever its end says.
        optional.setdefault(columns.target, "number")
    optional = {name: kind for name, kind in optional.items() if required.get(name, "raw") == "raw"}

    feature_names = {feature.name for feature in encoder.schema.columns}
    inspection = encoder.inspection()
    incomplete = tables.IncompleteRows(columns.time, columns.coords, columns.zip, drop=bool(flags["drop_incomplete"]))
    for frame in tables.pop_reader(flags).pieces(data, required | optional, "drop" if ids else "raw", optional):
        id_columns = frame[ids or [name for name in frame.columns if name not in feature_names]]
        frame = tables.with_zip_coords(frame, columns.zip, columns.zip_width)
        is_complete = incomplete.rows_to_keep(frame)
        if not is_complete.all():
            frame = frame[is_complete]
            id_columns = id_columns[is_complete]
        time, coords = _time_and_coords(frame, columns, encoder.geometry.kind)
        X = encoder.schema.with_time_column(frame[encoder.schema.names], time)
        months_open = None if extract is None else _months_open(frame, columns, extract, encoder)
        open_for = None if months_open is None else np.nan_to_num(months_open)
        batch = encoder.read(X, coords, inspection, time=time, open_for=open_for)
        yield Loans(id_columns, X, coords, time, months_open, frame, batch)

    incomplete.report()
    inspection.warn()
    for finding in inspection.findings():
        if not finding.serious:
            say(f"note: {finding.text}")
