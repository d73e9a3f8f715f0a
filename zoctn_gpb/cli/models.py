"""The commands fit, predict and explain. Their arguments are the flags in `arguments`."""

from collections.abc import Iterator, Mapping, Sequence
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
from zoctn_gpb.regulatory.calibrated import Calibration, load_model_or_calibration

_DEFAULT_QUANTILES = (0.05, 0.5, 0.95)
_MAX_ROWS_EXPLAINED_IN_REPORT = 2000


def _build_estimator(name: str | None, options: dict[str, Any], settings: Mapping[str, Any]) -> Any:
    """Return the named estimator with these options and the seed. By default it is boost, with any possible GP."""
    if not name:
        name = "boost"
        if settings["coords"] or settings["zip"]:
            name = "boost_spatiotemporal" if settings["time"] else "boost_spatial"
    if settings["random_state"] is not None:
        options = {"random_state": settings["random_state"]} | options
    return config.build_models([name], options, source="--model")[name]


def _refuse_missing_losses(losses: pd.Series) -> None:
    """Refuse blank losses in a fit that was not told which workouts are open."""
    is_missing = losses.isna().to_numpy()
    if is_missing.any():
        raise InputError(
            f"The target {losses.name!r} is missing (NaN) in {_columns.rows(losses, is_missing)}. Drop those rows, or, "
            "if their workouts are still open, give --resolved and --as-of."
        )


def _fit_and_summarise(estimator: Any, verbose: bool, *arguments: Any, **keywords: Any) -> str:
    """Fit the estimator with these arguments, and return the text to print. The saved model does not stay verbose."""
    shows_progress = "verbose" in estimator.get_params()
    if shows_progress:
        estimator.set_params(verbose=verbose)
    estimator.fit(*arguments, **keywords)
    if shows_progress:
        estimator.set_params(verbose=False)
    return str(estimator.fit_summary())


def fit(
    data: str, out: str, model: str | None, model_options: list[tuple[str, Any]], verbose: bool, **settings: Any
) -> int:
    """Fit one model to the table `data`, and save it to `out`, with its columns' names for later commands."""
    tables.require(settings, "target")
    if settings["resolved"] or settings["as_of"]:
        tables.require(settings, "resolved", "as_of", "time")
    _files.check_outputs([out], [data])
    target = settings["target"]
    time_column = settings["time"]
    resolved = settings["resolved"]
    freq = settings["freq"] or "year"
    estimator = _build_estimator(model, dict(model_options), settings)
    extract = Extract.at(settings["as_of"], settings["date_order"]) if resolved else None

    frame = tables.read_training(data, settings)  # This settles `features` and `coords`.
    coord_columns = settings["coords"] or []
    if {target, resolved} & set(settings["features"]) or len(coord_columns) not in (0, 2):
        raise InputError("Neither the target nor its end can be a feature, and --coords takes two columns: x,y.")
    if realised.is_realised_loss(frame, target):
        frame = frame.assign(**{target: _columns.capped(frame[target])})
    workout_months = None
    resolution = 0.0
    if extract is None:
        _refuse_missing_losses(frame[target])
    else:
        workout_months, resolution = extract.months_in_default(frame[time_column], frame[resolved], frame[target])

    X = frame[settings["features"]]
    y = _columns.shares(frame[target], f"The target {target!r}", allow_missing=True)
    weights = frame[settings["sample_weight"]] if settings["sample_weight"] else None
    time = None if time_column is None else period_starts(frame[time_column], freq)
    coords = frame[coord_columns] if coord_columns else None
    if time is not None and coords is not None:
        coords = pd.concat([time.rename("time"), coords], axis=1)
    warn_of_leaks(X, y)
    groups = {"groups": frame[settings["groups"]]} if settings["groups"] else {}
    print(_fit_and_summarise(estimator, verbose, X, y, coords, weights, time=time, workout=workout_months, **groups))

    estimator.file_columns_ = FileColumns(
        time=time_column,
        coords=coord_columns,
        zip=settings["zip"],
        zip_width=settings.get("zip_width"),
        freq=freq,
        resolved=resolved,
        resolution=resolution,
        target=target,
    )
    estimator.save(out)
    print(f"The model is in {out}.")
    return 0


def _with_results(ids: pd.DataFrame, results: dict[str, Any]) -> pd.DataFrame:
    """Return the copied input columns and then the results. An input with a result's name gets the prefix input_."""
    return ids.rename(columns={name: f"input_{name}" for name in results}).assign(**results)


def _forecast_table(
    model: Any, calibration: Calibration | None, loans: batches.Loans, quantiles: Sequence[float]
) -> pd.DataFrame:
    """Return the loans' rows of the output: ids, any months open, the forecast, and any calibrated LGD.

    The forecast is the mean, and, if the model has a whole distribution, its quantiles and its masses at 0 and 1.
    """
    forecast = model.fitted_.forecast(loans.batch).distribution()
    results = {} if loans.months_open is None else {"months_open": loans.months_open}
    results["mean"] = forecast.mean()
    if model.has_distribution:
        for probability in quantiles:
            results[f"q{100 * probability:02.10g}"] = forecast.ppf(probability)
        results["prob_zero"] = forecast.prob_zero()
        results["prob_one"] = forecast.prob_one()
    if calibration is not None:
        results |= dict(calibration.predict_batch(loans.batch, loans.frame).items())
    return _with_results(loans.ids, results)


def predict(
    path: str, data: str, out: str, ids: list[str] | None, quantiles: list[float] | None, verbose: bool, **flags: Any
) -> int:
    """Forecast the loans in `data` with the model or calibration in `path`, and write them to `out` piece by piece."""
    _files.check_outputs([out], [path, data])
    if Path(out).suffix.lower() not in (".csv", ".tsv", ".parquet"):
        raise InputError(f"--out must end in .csv, .tsv or .parquet, unlike {out}.")
    model, calibration = load_model_or_calibration(path)
    pool_column = {calibration.pool_column: "text"} if calibration and calibration.pool_column else {}
    if quantiles and not model.has_distribution:
        raise InputError("A quasi-likelihood forecasts the mean alone. Leave out --quantiles.")
    n_rows = 0

    def forecast_pieces(bar: Any) -> Iterator[pd.DataFrame]:
        nonlocal n_rows
        for loans in batches.read(model, data, flags, ids=ids, required=pool_column):
            yield _forecast_table(model, calibration, loans, quantiles or _DEFAULT_QUANTILES)
            n_rows += len(loans.frame)
            bar.update(len(loans.frame))

    with progress(None, "Predicting", "row", verbose) as bar, limit_threads(model.n_jobs):
        _files.write_pieces(out, forecast_pieces(bar))
    print(f"Forecasts of {n_rows:,} rows are in {out}.")
    return 0


def _shap_table(loans: batches.Loans, shap: Any) -> pd.DataFrame:
    """Return a row for each explained loan: its ids, its line in the file, the base value and its SHAP values."""
    results = {"line": loans.X.index[shap.rows], "base_value": shap.base_values}
    results |= {f"shap_{name}": values for name, values in zip(shap.feature_names, np.transpose(shap.values))}
    return _with_results(loans.ids.iloc[shap.rows], results)


def explain(
    path: str, data: str, out: str, ids: list[str] | None, units: str | None, max_rows: int, verbose: bool, **flags: Any
) -> int:
    """Write the SHAP values of up to `max_rows` loans in `data`, and a report on the model, to the folder `out`."""
    from zoctn_gpb.report import write_report

    check_integer("--max-rows", max_rows, 1)
    table_path = Path(out) / "shap_values.csv"
    report_paths = tables.report_paths(out, flags.pop("excel"))
    _files.check_outputs([table_path, *report_paths], [path, data])
    model, _ = load_model_or_calibration(path)
    loans = batches.concatenate(batches.read(model, data, flags, ids=ids))
    with progress(2, "Explaining", "step", verbose) as bar, collect_warnings():  # Reading has given the same warnings.
        shap = explanation.explain(model, loans.X, loans.coords, time=loans.time, units=units, max_rows=max_rows)
        _files.write_table(table_path, _shap_table(loans, shap))
        bar.update()
        write_report(
            model,
            report_paths,
            loans.X,
            loans.coords,
            time=loans.time,
            description=f"Model: {Path(path).name}. Loans: {Path(data).name}.",
            max_rows=min(max_rows, _MAX_ROWS_EXPLAINED_IN_REPORT),
        )
        bar.update()
    print(
        f"SHAP values of {len(shap.rows):,} of the {len(loans.X):,} rows are in {table_path}; open {report_paths[0]}."
    )
    return 0
