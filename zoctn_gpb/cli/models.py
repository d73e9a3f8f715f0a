"""The commands fit, predict and explain."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _dates, _files, config, explanation
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.leaks import warn_of_leaks
from zoctn_gpb.backtesting.windows import Calendar
from zoctn_gpb.cli import extract, say, tables
from zoctn_gpb.errors import InputError, check_integer, collect_warnings
from zoctn_gpb.inputs.intake import Batch
from zoctn_gpb.models.catalogue import load
from zoctn_gpb.models.linear import FractionalLinear
from zoctn_gpb.models.records import FileColumns


def _time(column: pd.Series, freq: str | None) -> pd.Series:
    """Dates as the starts of their periods, in years, so that loans pool into cells. Without `freq`, as they are."""
    if not _dates.is_date(column := _dates.as_dates(column)) or freq is None:
        return column
    calendar, periods = Calendar.read(column, freq, None)
    return pd.Series(calendar.time(periods), column.index, name=column.name)


def fit(
    data: str, out: str, model: str | None, model_options: list[tuple[str, Any]], verbose: bool, **settings: Any
) -> int:
    tables.require(settings, "target")
    if (resolved := settings["resolved"]) or settings["as_of"]:
        tables.require(settings, "resolved", "as_of", "time")
    _files.check_outputs([out], [data])
    time, placed, freq = settings["time"], settings["coords"] or settings["zip"], settings["freq"] or "year"
    with_gp = "boost_spatiotemporal" if time else "boost_spatial"
    name = model or (with_gp if placed else "boost")
    seed = {} if settings["random_state"] is None else {"random_state": settings["random_state"]}
    estimator = config.build_models([name], seed | dict(model_options), "--model")[name]
    frame = tables.read_training(data, settings)
    target, places, weight = settings["target"], settings["coords"] or [], settings["sample_weight"]
    if {target, resolved} & set(settings["features"]) or len(places) not in (0, 2):
        raise InputError("Neither the target nor its end can be a feature, and --coords takes two columns: x,y.")
    workout, step = None, 0.0
    if resolved is not None:
        workout, step = extract.for_fitting(frame, time, resolved, target, settings["as_of"])
    elif (missing := frame[target].isna().to_numpy()).any():
        raise InputError(
            f"The target {target!r} is missing (NaN) in {_columns.rows(frame[target], missing)}. Drop those rows, or, "
            "if their workouts are still open, give --resolved and --as-of."
        )
    X, y = frame[settings["features"]], _columns.shares(frame[target], f"The target {target!r}", allow_missing=True)
    when = None if time is None else _time(frame[time], freq)
    coords = frame[places] if places else None
    if when is not None and places:
        coords = pd.concat([when.rename("time"), frame[places]], axis=1)
    warn_of_leaks(X, y)
    if isinstance(estimator, FractionalLinear):
        print(estimator.fit(X, y, coords, weight and frame[weight], time=when, workout=workout).summary_text())
    else:
        estimator.set_params(verbose=verbose).fit(X, y, coords, weight and frame[weight], time=when, workout=workout)
        estimator.set_params(verbose=False)
        print("\n".join(f"{fact + ':':<18}{value}" for fact, value in estimator.fitted_.describe().facts.items()))
    estimator.file_columns_ = FileColumns(
        time, places, settings["zip"], settings.get("zip_width"), freq, resolved, step
    )
    estimator.save(out)
    print(f"The model is in {out}.")
    return 0


@dataclass(frozen=True)
class _Loans:
    ids: pd.DataFrame
    X: pd.DataFrame
    coords: pd.DataFrame | None
    time: pd.Series | None
    months_open: Array | None
    batch: Batch


def _loans(model: Any, data: str, ids: list[str] | None, flags: dict[str, Any]) -> Iterator[_Loans]:
    """A table in pieces, read as the model's training data were. At the end, says what looks wrong in it."""
    intake = model.fitted_.intake
    schema, gp, names = intake.schema, intake.geometry.kind, intake.geometry.names
    stored = model.file_columns_ or FileColumns(names[0] if len(names) == 3 else None, list(names[-2:]))
    time, places, code = flags["time"] or stored.time, flags["coords"] or stored.coords, flags["zip"]
    if not code and not flags["coords"]:
        code = stored.zip
    as_of, in_features = flags.get("as_of"), intake.geometry.in_features
    needs_time = as_of or (intake.clock and len(in_features) < 3) or (gp == "spatiotemporal" and not in_features)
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
    inspection = intake.inspection()
    completeness = tables.Completeness(time, places, code, bool(flags["drop_incomplete"]))
    wanted = dict.fromkeys(ids or (), "raw") | used
    ends = [stored.resolved] if as_of and stored.resolved else []  # used if the file has them
    wanted |= dict.fromkeys(ends, "measure")
    for piece in tables.take_reader(flags).pieces(data, wanted, "drop" if ids else "raw", ends):
        kept = piece[ids or [name for name in piece.columns if name not in kinds]]
        piece = tables.with_places(piece, code, stored.zip_width)
        if not (complete := completeness.rows(piece)).all():
            piece, kept = piece[complete], kept[complete]
        when = None if time is None else _time(piece[time], stored.freq)
        columns = [when] if gp == "spatiotemporal" else []
        coords = pd.concat([*columns, piece[places]], axis=1) if places else None
        X = piece[schema.names]
        age = None
        if as_of and time:
            age = extract.months_open(piece[time], piece.get(stored.resolved), as_of, stored.resolution)
        open_for = None if age is None else np.nan_to_num(age)
        yield _Loans(kept, X, coords, when, age, intake.read(X, coords, inspection, time=when, open_for=open_for))
    completeness.report()
    inspection.warn()
    for finding in inspection.findings():
        if not finding.serious:
            say(f"note: {finding.text}")


def _beside(ids: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    return ids.rename(columns={name: f"input_{name}" for name in columns}).assign(**columns)


def predict(
    path: str, data: str, out: str, ids: list[str] | None, quantiles: list[float] | None, verbose: bool, **flags: Any
) -> int:
    _files.check_outputs([out], [path, data])
    if Path(out).suffix.lower() not in (".csv", ".tsv", ".parquet"):
        raise InputError(f"--out must end in .csv, .tsv or .parquet, unlike {out}.")
    model, count = load(path), 0
    whole = model.has_distribution
    if quantiles and not whole:
        raise InputError("A quasi-likelihood forecasts the mean alone. Leave out --quantiles.")

    def forecasts() -> Iterator[pd.DataFrame]:
        nonlocal count
        for loans in _loans(model, data, ids, flags):
            forecast = model.fitted_.forecast(loans.batch).distribution()
            columns = {} if loans.months_open is None else {"months_open": loans.months_open}
            columns["mean"] = forecast.mean()
            if whole:
                columns |= {f"q{100 * level:02.10g}": forecast.ppf(level) for level in quantiles or (0.05, 0.5, 0.95)}
                columns |= {"prob_zero": forecast.prob_zero(), "prob_one": forecast.prob_one()}
            yield _beside(loans.ids, columns)
            count += len(forecast)
            bar.update(len(forecast))

    with progress(None, "Predicting", "row", verbose) as bar, limit_threads(model.n_jobs):
        _files.write_pieces(out, forecasts())
    print(f"Forecasts of {count:,} rows are in {out}.")
    return 0


def explain(
    path: str, data: str, out: str, ids: list[str] | None, units: str | None, max_rows: int, verbose: bool, **flags: Any
) -> int:
    from zoctn_gpb.report import write_report

    check_integer("--max-rows", max_rows, 1)
    table, report = Path(out) / "shap_values.csv", Path(out) / "report.html"
    _files.check_outputs([table, report], [path, data])
    model = load(path)
    pieces = list(_loans(model, data, ids, flags))
    kept, X = pd.concat(piece.ids for piece in pieces), pd.concat(piece.X for piece in pieces)
    coords = None if pieces[0].coords is None else pd.concat(piece.coords for piece in pieces)
    time = None if pieces[0].time is None else pd.concat(piece.time for piece in pieces)
    with progress(2, "Explaining", "step", verbose) as bar, collect_warnings():  # reading has given them
        found = explanation.explain(model, X, coords, time=time, units=units, max_rows=max_rows)
        values = {f"shap_{name}": column for name, column in zip(found.feature_names, np.transpose(found.values))}
        _files.write_table(
            table,
            _beside(kept.iloc[found.rows], {"line": X.index[found.rows], "base_value": found.base_values, **values}),
        )
        bar.update()
        write_report(
            model,
            report,
            X,
            coords,
            time=time,
            description=f"Model: {Path(path).name}. Loans: {Path(data).name}.",
            max_rows=min(max_rows, 2000),
        )
        bar.update()
    print(f"SHAP values of {len(found.rows):,} of the {len(X):,} rows are in {table}; open {report}.")
    return 0
