"""The commands fit, predict and explain."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _files, config, explanation
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb.backtesting.leaks import warn_of_leaks
from zoctn_gpb.backtesting.windows import period_starts
from zoctn_gpb.cli import batches, tables
from zoctn_gpb.cli.extract import Extract
from zoctn_gpb.errors import InputError, check_integer, collect_warnings
from zoctn_gpb.inputs import realised
from zoctn_gpb.models.file_columns import FileColumns
from zoctn_gpb.models.linear.estimator import FractionalLinear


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
    extract = Extract.at(settings["as_of"], settings["date_order"]) if resolved else None
    frame = tables.read_training(data, settings)
    target, places, weight = settings["target"], settings["coords"] or [], settings["sample_weight"]
    if {target, resolved} & set(settings["features"]) or len(places) not in (0, 2):
        raise InputError("Neither the target nor its end can be a feature, and --coords takes two columns: x,y.")
    if realised.is_realised_loss(frame, target):
        frame = frame.assign(**{target: _columns.capped(frame[target])})
    workout, step = None, 0.0
    if extract is not None:
        workout, step = extract.months_in_default(frame[time], frame[resolved], frame[target])
    elif (missing := frame[target].isna().to_numpy()).any():
        raise InputError(
            f"The target {target!r} is missing (NaN) in {_columns.rows(frame[target], missing)}. Drop those rows, or, "
            "if their workouts are still open, give --resolved and --as-of."
        )
    X, y = frame[settings["features"]], _columns.shares(frame[target], f"The target {target!r}", allow_missing=True)
    when = None if time is None else period_starts(frame[time], freq)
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
        time, places, settings["zip"], settings.get("zip_width"), freq, resolved, step, target
    )
    estimator.save(out)
    print(f"The model is in {out}.")
    return 0


def _beside(ids: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    return ids.rename(columns={name: f"input_{name}" for name in columns}).assign(**columns)


def predict(
    path: str, data: str, out: str, ids: list[str] | None, quantiles: list[float] | None, verbose: bool, **flags: Any
) -> int:
    _files.check_outputs([out], [path, data])
    if Path(out).suffix.lower() not in (".csv", ".tsv", ".parquet"):
        raise InputError(f"--out must end in .csv, .tsv or .parquet, unlike {out}.")
    (model, calibration), count = batches.model_in(path), 0
    pools = {calibration.pool_column: "text"} if calibration and calibration.pool_column else {}
    whole = model.has_distribution
    if quantiles and not whole:
        raise InputError("A quasi-likelihood forecasts the mean alone. Leave out --quantiles.")

    def forecasts() -> Iterator[pd.DataFrame]:
        nonlocal count
        for loans in batches.read(model, data, ids, flags, pools):
            forecast = model.fitted_.forecast(loans.batch).distribution()
            columns = {} if loans.months_open is None else {"months_open": loans.months_open}
            columns["mean"] = forecast.mean()
            if whole:
                columns |= {f"q{100 * level:02.10g}": forecast.ppf(level) for level in quantiles or (0.05, 0.5, 0.95)}
                columns |= {"prob_zero": forecast.prob_zero(), "prob_one": forecast.prob_one()}
            if calibration is not None:
                columns |= dict(calibration.predict_batch(loans.batch, loans.frame).items())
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
    model = batches.model_in(path)[0]
    loans = batches.whole(batches.read(model, data, ids, flags))
    kept, X, coords, time = loans.ids, loans.X, loans.coords, loans.time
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
