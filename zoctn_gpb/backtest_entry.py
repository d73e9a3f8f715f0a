"""The function `backtest`: check the input, run the folds, and write the tables and the report.

It stands outside `backtesting` because it calls `report`, which itself imports that package.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import _files, _tables
from zoctn_gpb._release import __version__
from zoctn_gpb._typing import PathArg
from zoctn_gpb.backtesting import cross_validation, table
from zoctn_gpb.backtesting.baselines import Incumbent
from zoctn_gpb.backtesting.folder import REPORT, TABLES, WORKBOOK, WRITTEN, Folder
from zoctn_gpb.backtesting.leaks import warn_of_leaks
from zoctn_gpb.backtesting.plan import Plan, named_models
from zoctn_gpb.backtesting.records import CLIMATOLOGY, Manifest
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.backtesting.run import Run, describe_model, describe_search, package_versions
from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.backtesting.settings import OutputSettings, Roles, SimulationSettings, Window, WorkerSettings
from zoctn_gpb.errors import FitWarning, InputError, collect_warnings, warn
from zoctn_gpb.inputs import dates
from zoctn_gpb.inputs.incumbent import INCUMBENT, signs_of_leakage
from zoctn_gpb.models import option_checks

_MIN_ADVISED_SIMS = 1000  # This leaves ten draws beyond the 99% quantile.


def _score_tables(result: BacktestResult, segments: list[str]) -> dict[str, pd.DataFrame]:
    """Return, by name, those of a folder's tables that are not attributes of the result. Each has a named index."""
    tables = {
        "verdict": pd.concat({name: result.verdict(name) for name in result.models}, names=["model"]),
        "summary": quiet_summary(result),
        "by_period": quiet_summary(result, "period"),
        "comparison": result.compare(),
    }
    tables["against_incumbent"] = result.compare(INCUMBENT, "mse") if result.has_incumbent else pd.DataFrame()
    by_segment = {column: quiet_summary(result, column).rename_axis(["model", "segment"]) for column in segments}
    tables["segments"] = pd.concat(by_segment, names=["column"]) if by_segment else pd.DataFrame()
    return tables


def _write_outputs(result: BacktestResult, folder: Path, output: OutputSettings) -> None:
    """Write each table that has rows as a CSV file, and the report if it is wanted.

    The cohorts are written only if the workouts' ends were given.
    """
    score_tables = _score_tables(result, output.segments)
    for name in TABLES:
        if name == "cohorts" and not result.book.waits_for_workouts:
            continue
        rows = score_tables[name].reset_index() if name in score_tables else getattr(result, name)
        if len(rows):
            _files.write_table(folder / f"{name}.csv", rows)
    reports = [folder / name for name, is_wanted in ((REPORT, output.report), (WORKBOOK, output.excel)) if is_wanted]
    if reports:
        from zoctn_gpb.report import write_report  # Plotting is slow to import.

        write_report(result, reports)


def _run_and_write(
    plan: Plan,
    manifest: Manifest,
    frame: pd.DataFrame,
    stored_columns: pd.DataFrame,
    worker_settings: WorkerSettings,
    output: OutputSettings,
) -> BacktestResult:
    """Run the plan and return its result. Any output folder is locked against other runs until all is written.

    The result keeps the user's whole `frame`, and the folder only the `stored_columns`.
    """
    with _files.locked(output.folder) if output.folder else nullcontext():
        folder = None if output.folder is None else Folder(output.folder)
        run = Run(plan, manifest, folder, worker_settings)
        folds, portfolios = run.carry_out(stored_columns)
        result = BacktestResult(plan.book, frame, run.manifest, folds, portfolios)
        if output.folder:
            _write_outputs(result, output.folder, output)
    return result


def _issue_fold_warnings(result: BacktestResult) -> None:
    """Issue the warnings that the folds recorded, once for each model and message, and then one for each failure."""
    fold_warnings = result.warnings.dropna()  # Those about the whole run have no model, and have been issued.
    for (model, message), rows in fold_warnings.groupby(["model", "message"], sort=False):
        warn(f"{model}, {', '.join(map(str, rows['period']))}: {message}", FitWarning)
    for failure in result.failures.itertuples():
        warn(f"{failure.model} failed in {failure.period} ({failure.step}). {failure.error}", FitWarning)


def backtest(
    models: Any,
    frame: Any,
    *,
    target: str,
    time: str | None = None,
    first_test: Any = None,
    folds: int | None = None,
    incumbent: str | None = None,
    conservative: bool = False,
    coords: Sequence[str] | None = None,
    features: Sequence[str] | None = None,
    last_test: Any = None,
    freq: str | None = None,
    window: int | None = None,
    gap: int = 0,
    resolved: str | None = None,
    open_workouts: str = "model",
    exposure: str | None = None,
    sample_weight: str | None = None,
    groups: str | None = None,
    segments: Sequence[str] | None = None,
    search: RandomSearch | None = None,
    n_sims: int = 10_000,
    portfolio: str = "shock",
    random_state: int = 0,
    n_jobs: int | None = None,
    scheduler: Any = None,
    out: PathArg | None = None,
    report: bool = True,
    excel: bool = False,
    description: str = "",
    verbose: bool = False,
) -> BacktestResult:
    """Forecast each period from the periods before it, and score the forecasts. Without time, cross-validate.

    Parameters
    ----------
    models : dict or list
        Estimators by name, or a list of model names. Any scikit-learn regressor can enter, and is scored by MSE.
        The baseline "climatology", the training rows' empirical distribution, is always added. With an `incumbent`, the
        list may be empty.
    frame : DataFrame
        The loans: a pandas or polars DataFrame, or an Arrow table.
    target, time, coords, features : column names
        `time` holds whole numbers or dates. `coords` is (x, y). The default features are all other columns but
        dates, ids and the incumbent.
    first_test, last_test : period
        Such as 2010, "2010Q3" or "2010-07". By default the test periods hold the latest third of the closed loans.
    folds : int, optional
        Without `time`: the number of folds of the cross-validation, by default 5. It tests no future year.
    incumbent : str, optional
        A column of the bank's own forecasts, made at default. It is judged as the model "incumbent".
    conservative : bool
        Whether the incumbent is meant to be too high, so that only a forecast that is too low fails.
    freq : {"year", "quarter", "month"}, optional
        The periods, for dates. By default as `first_test` is written.
    window, gap : int
        Train on the last `window` periods of the calendar, by default all, that end `gap` before the test period.
    resolved : str, optional
        When each workout ended. A fold then knows only the losses of those that had ended before its test period
        began, and the target may be missing. Without it, as in the paper, a fold knows every earlier default's loss.
    open_workouts : {"model", "drop"}
        With `resolved`: our models learn from the open loans too, as with `workout=` in `fit`; or from the closed
        ones alone, which understates LGD.
    exposure : str, optional
        Fills `result.portfolio`. To size the first shock, up to five earlier periods are forecast too.
    sample_weight : str, optional
        Weights for fitting.
    groups : str, optional
        The column of what loans that share a fate have in common, such as their borrower. No fold trains on a group
        that it tests, the verdict and `compare` count groups, and portfolios draw a group together.
    segments : list of str, optional
        Columns to check in the verdict, and to score by in the folder's `segments.csv`. The folder keeps them.
    search : RandomSearch, optional
        Tunes each boosted model inside each fold.
    n_sims : int
        With `exposure`: the number of draws of each period's total loss.
    portfolio : {"shock", "joint", "independent"}
        Joint GP draws and a shock; joint draws alone; or the paper's independent draws.
    random_state : int
        The seed of the portfolios' draws, of the randomised PIT, and of every model whose own seed is None.
    n_jobs : int, optional
        Worker processes, which share the cores. By default folds run in this process, or on an active Dask client.
    scheduler : str, cluster or distributed.Client, optional
        A Dask cluster to run on, its address, or a client of it.
    out : path, optional
        A folder that keeps each fold as it ends, so that the run resumes, and then the tables and `report.html`.
    report, excel : bool
        With `out`: whether to write `report.html`, and the same tables as `report.xlsx`.
    description : str
        A line about the data, for the top of the report.
    verbose : bool
        Show progress bars.
    """
    if not _tables.is_named(frame):
        raise InputError("Pass the models first, then the data as a pandas or polars DataFrame, or an Arrow table.")
    if search is not None and not isinstance(search, RandomSearch):
        raise InputError(f"search must be a RandomSearch, such as RandomSearch(n_trials=100), not {search!r}.")
    roles = Roles(target, time, features, coords, exposure, resolved, sample_weight, groups)
    if time is None:
        of_time = {"first_test": first_test, "last_test": last_test, "freq": freq, "window": window, "gap": gap or None}
        cross_validation.refuse_options_of_time(of_time | {"resolved": resolved})
        folds = cross_validation.USUAL_FOLDS if folds is None else folds
    elif folds is not None:
        raise InputError("folds is for a book without time, which is cross-validated. Leave out one of the two.")
    training_window = Window(freq, window, gap, open_workouts, folds)
    simulation = SimulationSettings(random_state, n_sims, portfolio)
    worker_settings = WorkerSettings(n_jobs, scheduler, verbose)
    segment_names = [] if segments is None else [str(name) for name in option_checks.names(segments)]
    output = OutputSettings(None if out is None else Path(out), segment_names, report, excel, str(description))
    if output.folder:
        _files.check_outputs(output.folder / name for name in WRITTEN)

    frame = _tables.table(frame, "The table").rename(columns=str)
    with collect_warnings() as data_warnings:  # They are collected so that the manifest can keep them.
        bank_forecasts = Incumbent.read(frame, incumbent, conservative, roles)
        estimators = named_models(models, bank_forecasts)
        needs_features = any(model is not bank_forecasts for model in estimators.values())
        roles = roles.checked_against(
            frame, None if incumbent is None else str(incumbent), needs_features=needs_features
        )
        frame = table.with_true_boundaries(frame, roles.target)
        if folds is not None:
            frame = cross_validation.with_folds(frame, folds, random_state, roles.groups)
        used_columns = table.used_columns(frame, roles)
        if roles.time is not None:
            # `Book` does not make this check, since a stored run with a placeholder must still open.
            dates.check_defaults(used_columns[roles.time], starts_workouts=roles.resolved is not None)
        book = cross_validation.make_book(roles.loans(used_columns), training_window, first_test)
        periods = book.test_periods(first_test, last_test)
        stored_columns = table.columns_to_store(used_columns, frame, output.segments)
        plan = Plan.make(estimators, book, periods, search, simulation)
        warn_of_leaks(used_columns[roles.features], book.y)
        if bank_forecasts is not None:
            for sentence in signs_of_leakage(bank_forecasts.forecasts, book.y):
                warn(sentence)
        if roles.exposure is not None and roles.time is not None and n_sims < _MIN_ADVISED_SIMS:
            warn(
                f"With n_sims={n_sims}, the 99% quantile rests on under ten draws. Use at least {_MIN_ADVISED_SIMS:,}."
            )
    for message in data_warnings:
        warn(message)

    manifest = Manifest(
        roles=roles,
        window=book.window,
        draws=simulation,
        periods=periods,
        models={name: describe_model(model) for name, model in {**estimators, CLIMATOLOGY: None}.items()},
        search=describe_search(search),
        fingerprint=table.fingerprint(used_columns, roles, book.window),
        release=__version__,
        versions=package_versions(),
        description=output.description,
        warnings=data_warnings,
        segments=output.segments,
    )
    result = _run_and_write(plan, manifest, frame, stored_columns, worker_settings, output)
    _issue_fold_warnings(result)
    return result
