"""The commands demo, backtest, freddie and simulation-study."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _files, config
from zoctn_gpb.backtest_entry import backtest as run_backtest
from zoctn_gpb.backtesting.folder import WRITTEN
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.cli import say, tables
from zoctn_gpb.data import FEATURES, freddie_table, simulate_book
from zoctn_gpb.errors import InputError
from zoctn_gpb.study import simulation_study
from zoctn_gpb.validation.verdict import headline

SIMULATED = "The data are simulated: no row is a real loan."
DEMO: dict[str, Any] = {
    "simulate": {"n_loans": 6000, "first_year": 2001, "last_year": 2014, "realistic_workouts": True},
    "models": ["boost_spatiotemporal", "blend"],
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


def print_verdict(table: pd.DataFrame, subject: str) -> None:
    print(headline(table, subject))
    for check, row in table[table["status"].isin(["fail", "warn"])].iterrows():
        print(f"  {check} ({row['status']}): {row['sentence']}")


def _print_scores(result: BacktestResult) -> None:
    summary = quiet_summary(result).rename_axis(None)
    shown = summary.filter(["mse", "log_score", "crps", "crps_sd", "n_periods", "fit_seconds", "outside_band"])
    formats = {"fit_seconds": "{:.1f}".format, "outside_band": "{:.0f}".format}
    print(shown.to_string(float_format="{:.4f}".format, formatters=formats, na_rep="-"))
    for name, note in summary["note"][summary["note"] != ""].items():
        print(f"{name}: {note}")
    print("Lower scores are better.\n")
    for name in (name for name in result.models if name != CLIMATOLOGY):
        print_verdict(result.verdict(name), name)


def _run(settings: dict[str, Any], model_options: dict[str, Any], source: str, verbose: bool) -> int:
    tables.require(settings, "target", "time", "first_test")
    out = Path(settings.pop("out", "backtest"))
    data = settings.pop("data", None)
    simulate = settings.pop("simulate", None)
    if data is None and simulate is None:
        raise InputError(f"{source} needs a key `data`, with the table's path.")
    _files.check_outputs([out / name for name in WRITTEN], [data, source])
    placed = settings.get("coords") or settings.get("zip")
    names = settings.pop("models", ["linear", "boost", "boost_spatiotemporal"] if placed else ["linear", "boost"])
    models = config.build_models(names, model_options, source)
    search = config.build_search(settings.pop("search", None), source)
    if "random_state" in settings:
        for name, model in models.items():
            if "random_state" not in (model_options | (names[name] if isinstance(names, dict) else {})):
                model.set_params(random_state=settings["random_state"])
    if data is None:
        tables.take_reader(settings)
        frame = tables.prepare(simulate_book(**simulate), settings)
        settings["description"] = f"{SIMULATED} {settings.get('description', '')}".strip()
    else:
        frame = tables.read_training(data, settings)
        settings.setdefault("description", f"Data: {Path(data).name}.")
    settings["description"] = " ".join([settings["description"], *settings.pop("left_out")])
    for key in ("zip", "zip_width"):
        settings.pop(key, None)
    # Even one fold at a time runs in a worker, so that a crash costs that fold alone.
    result = run_backtest(models, frame, **{"n_jobs": 1, **settings}, search=search, out=out, verbose=verbose)
    _print_scores(result)
    if data is None:
        print(SIMULATED)
    print(f"Results are in {out}{'; open report.html' if settings.get('report', True) else ''}.")
    if len(result.failures):
        say(f"failed: {len(result.failures)} fold(s). The reasons are above; run the same command to try them again.")
    return int(len(result.failures) > 0)


def backtest(source: str, model_options: list[tuple[str, Any]], trials: int | None, verbose: bool, **flags: Any) -> int:
    from_file = source.lower().endswith(".toml")
    settings: dict[str, Any] = config.read_config(Path(source)) if from_file else {"data": source}
    given = {name: value for name, value in flags.items() if value is not None}
    if "models" in given and isinstance(settings.get("models"), dict):  # keep the file's options for those chosen
        given["models"] = {name: settings["models"].get(name, {}) for name in given["models"]}
    if "zip" in given or "coords" in given:
        settings = {name: value for name, value in settings.items() if name not in ("zip", "coords")}
    if trials is not None:
        given["search"] = {**settings.get("search", {}), "n_trials": trials} if trials else None
    return _run(settings | given, dict(model_options), source if from_file else "--models", verbose)


def demo(out: str, verbose: bool) -> int:
    return _run(DEMO | {"out": out}, {}, "The demo", verbose)


def freddie(raw: str, out: str, **options: Any) -> int:
    print(freddie_table(raw, out, **options).rename_axis(None).to_string(formatters={"loans": "{:,}".format}))
    print(f"The table is in {out}.")
    return 0


def study(out: str, repetitions: int, n_jobs: int, seed: int, verbose: bool) -> int:
    folder, levels = Path(out), np.linspace(0, 1, 101)
    _files.check_outputs(folder / name for name in ("summary.csv", "runs.csv", "pit.csv"))
    with _files.locked(folder):
        found = simulation_study(repetitions, random_state=seed, n_jobs=n_jobs, verbose=verbose)
        _files.write_table(folder / "summary.csv", found.summary().reset_index())
        _files.write_table(folder / "runs.csv", found.runs)
        curves = [
            pd.DataFrame({"process": p, "model": m, "level": levels, "pit_quantile": np.quantile(v, levels)})
            for (p, m), v in found.pit.items()
        ]
        _files.write_table(folder / "pit.csv", pd.concat(curves))
    print(found)
    print(f"The data are simulated. The quasi-likelihood's other scores are not comparable. Results are in {folder}.")
    return 0
