"""The commands demo, backtest, freddie and simulation-study. Their arguments are the flags in `arguments`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _files, config
from zoctn_gpb.backtest_entry import backtest as run_backtest
from zoctn_gpb.backtesting.cross_validation import NO_FUTURE_YEAR
from zoctn_gpb.backtesting.folder import WRITTEN
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.cli import tables
from zoctn_gpb.cli.console import say
from zoctn_gpb.data import FEATURES, freddie_table, simulate_book
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.report.incumbent_sections import best_challenger, describe_challenge
from zoctn_gpb.study import simulation_study
from zoctn_gpb.validation.verdict import headline

_SIMULATED_NOTICE = "The data are simulated: no row is a real loan."
DEMO: dict[str, Any] = {  # These are the demo's settings, as a config file would give them.
    "simulate": {"n_loans": 6000, "first_year": 2001, "last_year": 2014, "realistic_workouts": True},
    "models": ["blend", "boost_spatiotemporal"],  # The slower comes first, so that the two workers end together.
    "target": "lgd",
    "time": "default_date",
    "resolved": "resolved_date",
    "coords": ["lon", "lat"],
    "features": FEATURES,
    "exposure": "upb_at_default",
    "segments": ["occupancy"],
    "first_test": 2011,
    "n_sims": 2000,
    "n_jobs": 2,
}


def print_verdict(checks: pd.DataFrame, subject: str) -> None:
    """Print the headline of a table of checks on `subject`, and each check that fails or warns."""
    print(headline(checks, subject))
    for check, row in checks[checks["status"].isin(["fail", "warn"])].iterrows():
        print(f"  {check} ({row['status']}): {row['sentence']}")


def _print_scores(result: BacktestResult) -> None:
    """Print a backtest's main scores with their notes, and the verdict on each model."""
    summary = quiet_summary(result).rename_axis(None)
    scores = summary.filter(["mse", "log_score", "crps", "crps_sd", "n_periods", "fit_seconds", "outside_band"])
    formats = {"fit_seconds": "{:.1f}".format, "outside_band": "{:.0f}".format}
    print(scores.to_string(float_format="{:.4f}".format, formatters=formats, na_rep="-"))
    for name, note in summary["note"][summary["note"] != ""].items():
        print(f"{name}: {note}")
    print("Lower scores are better.\n")
    for name in result.models:
        if name != CLIMATOLOGY:
            print_verdict(result.verdict(name), name)
    if challenger := best_challenger(result):
        print(describe_challenge(result, challenger))
    if result.book.is_cross_validated:
        print(f"{NO_FUTURE_YEAR} If the loans have dates, give --time.")
    if not any((model or {}).get("class") == "LGDBlend" for model in result.config["models"].values()):
        print("The blend, which is our best model on most books, was not run. Add blend to --models.")


def _pop_models(settings: dict[str, Any], shared_options: dict[str, Any], source: str) -> dict[str, Any]:
    """Take `models` out of the settings, and return the estimators by name.

    By default they are linear and boost, and boost with a GP if the loans have places. The backtest's seed goes to
    each model that is not given one of its own.
    """
    has_places = settings.get("coords") or settings.get("zip")
    with_gp = "boost_spatiotemporal" if settings.get("time") else "boost_spatial"
    requested = settings.pop("models", ["linear", "boost", with_gp] if has_places else ["linear", "boost"])
    if not requested and "incumbent" not in settings:
        raise InputError(f"{source}: name at least one model.")
    if "incumbent" in settings:  # The backtest adds it, whether or not it is listed.
        names = [name for name in requested if name != INCUMBENT]
        requested = {name: requested[name] for name in names} if isinstance(requested, dict) else names
    models = config.build_models(requested, shared_options, source)
    if "random_state" in settings:
        for name, model in models.items():
            options = shared_options | (requested[name] if isinstance(requested, dict) else {})
            if "random_state" not in options:
                model.set_params(random_state=settings["random_state"])
    return models


def _load_book(data: str | None, simulate: Mapping[str, Any], settings: dict[str, Any]) -> pd.DataFrame:
    """Return the loans in the file `data`, or without one a book simulated with the arguments `simulate`.

    The keys for reading and preparing a table are taken out of the settings, and `description` gains the data's origin.
    """
    if data is None:
        tables.pop_reader(settings)
        book = tables.prepare(simulate_book(**simulate), settings)
        description = f"{_SIMULATED_NOTICE} {settings.get('description', '')}".strip()
    else:
        book = tables.read_training(data, settings)
        description = settings.get("description", f"Data: {Path(data).name}.")
    settings["description"] = " ".join([description, *settings.pop("left_out")])
    settings.pop("zip", None)
    settings.pop("zip_width", None)
    return book


def _run_from_settings(settings: dict[str, Any], shared_options: dict[str, Any], source: str, verbose: bool) -> int:
    """Run the backtest that the settings describe, print its scores, and return 1 if any fold failed, or else 0.

    `shared_options` go to every model that has them. Errors name `source` as the origin of the settings.
    """
    tables.require(settings, "target")
    out = Path(settings.pop("out", "backtest"))
    data = settings.pop("data", None)
    simulate = settings.pop("simulate", None)
    if data is None and simulate is None:
        raise InputError(f"{source} needs a key `data`, with the table's path.")
    _files.check_outputs([out / name for name in WRITTEN], [data, source])
    models = _pop_models(settings, shared_options, source)
    search = config.build_search(settings.pop("search", None), source)
    book = _load_book(data, simulate, settings)
    settings.setdefault("n_jobs", 1)  # Even one fold at a time runs in a worker, so that a crash costs that fold alone.
    result = run_backtest(models, book, **settings, search=search, out=out, verbose=verbose)

    _print_scores(result)
    if data is None:
        print(_SIMULATED_NOTICE)
    print(f"Results are in {out}{'; open report.html' if settings.get('report', True) else ''}.")
    if len(result.failures):
        say(f"failed: {len(result.failures)} fold(s). The reasons are above; run the same command to try them again.")
        return 1
    return 0


def backtest(source: str, model_options: list[tuple[str, Any]], trials: int | None, verbose: bool, **flags: Any) -> int:
    """Backtest the table or the config file `source`. Each flag that is given overrides the config file's key."""
    is_config_file = source.lower().endswith(".toml")
    settings: dict[str, Any] = config.read_config(Path(source)) if is_config_file else {"data": source}
    overrides = {name: value for name, value in flags.items() if value is not None}
    if "models" in overrides and isinstance(settings.get("models"), dict):  # The chosen models keep the file's options.
        overrides["models"] = {name: settings["models"].get(name, {}) for name in overrides["models"]}
    if "zip" in overrides or "coords" in overrides:  # Either flag replaces both keys.
        settings.pop("zip", None)
        settings.pop("coords", None)
    if trials is not None:  # --trials 0 turns the search off.
        overrides["search"] = {**settings.get("search", {}), "n_trials": trials} if trials else None
    origin = source if is_config_file else "--models"
    return _run_from_settings(settings | overrides, dict(model_options), origin, verbose)


def demo(out: str, verbose: bool) -> int:
    """Backtest a small simulated book, and write the results to the folder `out`."""
    return _run_from_settings(DEMO | {"out": out}, shared_options={}, source="The demo", verbose=verbose)


def freddie(raw: str, out: str, **options: Any) -> int:
    """Build the table from Freddie Mac's files with `freddie_table`, and print what became of the loans."""
    accounting = freddie_table(raw, out, **options)
    print(accounting.rename_axis(None).to_string(formatters={"loans": "{:,}".format}))
    print(f"The table is in {out}.")
    return 0


def _pit_quantiles(pit_values: Mapping[tuple[str, str], Any]) -> pd.DataFrame:
    """Return the percentiles of the probability integral transforms of each process and model, in one long table."""
    probabilities = np.linspace(0, 1, 101)
    curves = []
    for (process, model), values in pit_values.items():
        quantiles = np.quantile(values, probabilities)
        curves.append(
            pd.DataFrame({"process": process, "model": model, "level": probabilities, "pit_quantile": quantiles})
        )
    return pd.concat(curves)


def study(out: str, repetitions: int, n_jobs: int, seed: int, verbose: bool) -> int:
    """Run the paper's simulation study, print its summary, and write its three tables to the folder `out`."""
    folder = Path(out)
    _files.check_outputs(folder / name for name in ("summary.csv", "runs.csv", "pit.csv"))
    with _files.locked(folder):
        result = simulation_study(repetitions, random_state=seed, n_jobs=n_jobs, verbose=verbose)
        _files.write_table(folder / "summary.csv", result.summary().reset_index())
        _files.write_table(folder / "runs.csv", result.runs)
        _files.write_table(folder / "pit.csv", _pit_quantiles(result.pit))
    print(result)
    print(f"The data are simulated. The quasi-likelihood's other scores are not comparable. Results are in {folder}.")
    return 0
