"""`backtest`: check everything, run the folds, and write the tables and the report."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import __version__, _files, _tables
from zoctn_gpb._typing import PathArg
from zoctn_gpb.backtesting import table
from zoctn_gpb.backtesting.book import Book
from zoctn_gpb.backtesting.folder import TABLES, WRITTEN, Folder
from zoctn_gpb.backtesting.leaks import warn_of_leaks
from zoctn_gpb.backtesting.plan import Plan, named_models
from zoctn_gpb.backtesting.records import CLIMATOLOGY, Manifest
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.backtesting.run import Run, describe, versions
from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.backtesting.settings import Draws, Output, Roles, Window, Workforce
from zoctn_gpb.errors import FitWarning, InputError, collect_warnings, warn
from zoctn_gpb.inputs import dates
from zoctn_gpb.models import option_checks

_FEWEST_SIMS = 1000  # for ten draws beyond the 99% quantile


def _write(result: BacktestResult, folder: Path, output: Output) -> None:
    made = {
        "verdict": pd.concat({name: result.verdict(name) for name in result.models}, names=["model"]),
        "summary": quiet_summary(result),
        "by_period": quiet_summary(result, "period"),
        "comparison": result.compare(),
    }
    by_segment = {name: quiet_summary(result, name).rename_axis(["model", "segment"]) for name in output.segments}
    made["segments"] = pd.concat(by_segment, names=["column"]) if by_segment else pd.DataFrame()
    for name in TABLES:
        rows = made[name].reset_index() if name in made else getattr(result, name)
        if len(rows) and (name != "cohorts" or result.book.waits_for_workouts):
            _files.write_table(folder / f"{name}.csv", rows)
    if output.report:
        from zoctn_gpb.report import write_report  # Plotting is slow to import.

        write_report(result, folder / "report.html")


def _carry_out(
    plan: Plan, manifest: Manifest, frame: pd.DataFrame, kept: pd.DataFrame, workforce: Workforce, output: Output
) -> BacktestResult:
    with _files.locked(output.folder) if output.folder else nullcontext():
        run = Run(plan, manifest, None if output.folder is None else Folder(output.folder), workforce)
        folds, portfolios = run.carry_out(kept)
        result = BacktestResult(plan.book, frame, run.manifest, folds, portfolios)
        if output.folder:
            _write(result, output.folder, output)
    return result


def _pass_on_warnings(result: BacktestResult) -> None:
    for (model, message), rows in result.warnings.dropna().groupby(["model", "message"], sort=False):
        warn(f"{model}, {', '.join(map(str, rows['period']))}: {message}", FitWarning)
    for row in result.failures.itertuples():
        warn(f"{row.model} failed in {row.period} ({row.step}). {row.error}", FitWarning)


def backtest(
    models: Any,
    frame: Any,
    *,
    target: str,
    time: str,
    first_test: Any,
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
    segments: Sequence[str] | None = None,
    search: RandomSearch | None = None,
    n_sims: int = 10_000,
    portfolio: str = "shock",
    random_state: int = 0,
    n_jobs: int | None = None,
    scheduler: Any = None,
    out: PathArg | None = None,
    report: bool = True,
    description: str = "",
    verbose: bool = False,
) -> BacktestResult:
    """Forecast each period from the periods before it, and score the forecasts.

    Parameters
    ----------
    models : dict or list
        Estimators by name, or a list of model names. Any scikit-learn regressor can enter, and is scored by MSE.
        The baseline "climatology", the training rows' empirical distribution, is always added.
    frame : DataFrame
        The loans: a pandas or polars DataFrame, or an Arrow table.
    target, time, coords, features : column names
        `time` holds whole numbers or dates. `coords` is (x, y). The default features are all other columns but
        dates and ids.
    first_test, last_test : period
        Such as 2010, "2010Q3" or "2010-07".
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
    segments : list of str, optional
        Columns to check in the verdict, and to score by in the folder's `segments.csv`. The folder keeps them.
    search : RandomSearch, optional
        Tunes each boosted model inside each fold.
    portfolio : {"shock", "joint", "independent"}
        Joint GP draws and a shock; joint draws alone; or the paper's independent draws.
    n_jobs : int, optional
        Worker processes, which share the cores. By default folds run in this process, or on an active Dask client.
    scheduler : str, cluster or distributed.Client, optional
        A Dask cluster to run on, its address, or a client of it.
    out : path, optional
        A folder that keeps each fold as it ends, so that the run resumes, and then the tables and `report.html`.
    description : str
        A line about the data, for the top of the report.
    """
    if not _tables.is_named(frame):
        raise InputError("Pass the models first, then the data as a pandas or polars DataFrame, or an Arrow table.")
    if search is not None and not isinstance(search, RandomSearch):
        raise InputError(f"search must be a RandomSearch, such as RandomSearch(n_trials=100), not {search!r}.")
    roles = Roles(target, time, features, coords, exposure, resolved, sample_weight)
    rule = Window(freq, window, gap, open_workouts)
    draws = Draws(random_state, n_sims, portfolio)
    workforce = Workforce(n_jobs, scheduler, verbose)
    by = [] if segments is None else [str(name) for name in option_checks.names(segments)]
    output = Output(None if out is None else Path(out), by, report, str(description))
    if output.folder:
        _files.check_outputs(output.folder / name for name in WRITTEN)

    estimators, frame = named_models(models), _tables.table(frame, "The table").rename(columns=str)
    with collect_warnings() as notes:
        roles = roles.found_in(frame)
        frame = table.with_true_boundaries(frame, roles.target)
        used = table.used_columns(frame, roles)
        # `Book` does not make this check, since a stored run with a placeholder must still open.
        dates.check_defaults(used[roles.time], starts_workouts=roles.resolved is not None)
        book = Book(roles.loans(used), rule, first_test)
        periods, kept = book.test_periods(first_test, last_test), table.to_store(used, frame, output.segments)
        plan = Plan.make(estimators, book, periods, search, draws)
        warn_of_leaks(used[roles.features], book.y)
        if roles.exposure is not None and draws.n_sims < _FEWEST_SIMS:
            warn(f"With n_sims={n_sims}, the 99% quantile rests on under ten draws. Use at least {_FEWEST_SIMS:,}.")
    for note in notes:
        warn(note)

    manifest = Manifest(
        roles=roles,
        window=book.window,
        draws=draws,
        periods=periods,
        models={name: describe(model) for name, model in {**estimators, CLIMATOLOGY: None}.items()},
        search=describe(search),
        fingerprint=table.fingerprint(used, roles, book.window),
        release=__version__,
        versions=versions(),
        description=output.description,
        warnings=notes,
        segments=output.segments,
    )
    result = _carry_out(plan, manifest, frame, kept, workforce, output)
    _pass_on_warnings(result)
    return result
