"""`backtest`: check everything, run the folds, and write the tables and the report."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _files, _tables
from zoctn_gpb._runtime import count_jobs
from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import FitWarning, InputError, check_choice, check_integer, collect_warnings, warn
from zoctn_gpb.evaluation.backtesting import Plan, Run, named_models
from zoctn_gpb.evaluation.book import Book, make_setup, storable, with_true_boundaries
from zoctn_gpb.evaluation.folder import TABLES, WRITTEN, Folder
from zoctn_gpb.evaluation.leaks import warn_of_leaks
from zoctn_gpb.evaluation.result import BacktestResult
from zoctn_gpb.evaluation.search import RandomSearch
from zoctn_gpb.models import checks


def _kept(book: Book, frame: pd.DataFrame, segments: list[str]) -> pd.DataFrame:
    """The columns that a folder stores."""
    kept = book.frame.assign(**{name: storable(_columns.require(frame, name, "segment")) for name in segments})
    index = frame.index.to_flat_index()
    return kept.set_axis((index.map(str) if index.dtype == object else index).rename(None))


def _write(result: BacktestResult, folder: Folder, segments: list[str], report: bool) -> None:
    made = {"summary": result._quietly(), "by_period": result._quietly("period"), "comparison": result.compare()}
    by_segment = {name: result._quietly(name).rename_axis(["model", "segment"]) for name in segments}
    made["segments"] = pd.concat(by_segment, names=["column"]) if segments else pd.DataFrame()
    for name in TABLES:
        table = made[name].reset_index() if name in made else getattr(result, name)
        if len(table) and (name != "cohorts" or result.config["setup"]["resolved"]):
            _files.write_table(folder.path / f"{name}.csv", table)
    if report:
        from zoctn_gpb.report import write_report

        write_report(result, folder.path / "report.html")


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
        When each workout ended. A fold then trains only on those that had ended before its test period began,
        and the target may be missing. Without it, as in the paper, a fold knows every earlier default's loss.
    exposure : str, optional
        Fills `result.portfolio`. To size the first shock, up to five earlier periods are forecast too.
    sample_weight : str, optional
        Weights for fitting.
    segments : list of str, optional
        Columns to score by in the folder's `segments.csv`. The folder keeps them, for a loaded result's summary.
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
    check_choice("portfolio", portfolio, ("shock", "joint", "independent"))
    check_integer("n_sims", n_sims, 2, 10_000_000)
    check_integer("random_state", random_state, 0, 2**31 - 1)
    count_jobs(1 if n_jobs is None else n_jobs)
    if out is not None:
        _files.check_outputs(Path(out, name) for name in WRITTEN)
    estimators, frame = named_models(models), _tables.table(frame, "The table").rename(columns=str)
    segments = [] if segments is None else [str(name) for name in checks.names(segments)]
    with collect_warnings() as notes:
        roles = {"exposure": exposure, "resolved": resolved, "sample_weight": sample_weight}
        setup = make_setup(
            frame, features, coords, target=target, time=time, freq=freq, window=window, gap=gap, **roles
        )
        frame = with_true_boundaries(frame, setup.target)
        book = Book(frame, setup, first_test)
        periods, kept = book.test_periods(first_test, last_test), _kept(book, frame, segments)
        plan = Plan.make(estimators, book, periods, search, random_state, n_sims, portfolio)
        warn_of_leaks(book.X(np.arange(len(frame))), book.y)
        if exposure is not None and n_sims < 1000:
            warn(f"With n_sims={n_sims}, the 99% quantile rests on under ten draws. Use at least 1,000.")
    for note in notes:
        warn(note)
    folder = None if out is None else Folder(out)
    with _files.locked(folder.path) if folder else nullcontext():
        run = Run(plan, folder, n_jobs, scheduler, verbose)
        run.manifest["description"] = str(description)
        result = BacktestResult(book, frame, run.manifest | {"warnings": notes}, *run.carry_out(kept, notes))
        if folder:
            _write(result, folder, segments, report)
    _pass_on_warnings(result)
    return result
