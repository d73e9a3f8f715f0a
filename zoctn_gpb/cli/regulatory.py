"""The commands calibrate and monitor. Their arguments are the flags in `arguments`."""

from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import _columns, _files, regulatory
from zoctn_gpb.cli import batches, tables
from zoctn_gpb.cli.console import say
from zoctn_gpb.cli.experiments import print_verdict
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs import realised
from zoctn_gpb.models.loading import load
from zoctn_gpb.regulatory.completion import AMOUNTS
from zoctn_gpb.report import write_report

_EXIT_CHECK_FAILED = 3
# A history has these columns if it comes from realised-lgd.
_KINDS_IN_REALISED_TABLE = {
    realised.CAPPED: "number",
    realised.MONTHS: "number",
    "loan_id": "text",
    "default_date": "measure",
} | dict.fromkeys(AMOUNTS, "number")
_PLAIN_CALIBRATION_OPTIONS = ("downturn_years", "margin_a", "margin_b", "confidence", "seen", "random_state")
_KINDS_IN_COMPLETED = {"loan_id": "text", "default_date": "measure", "months_in_default": "number", "lgd": "number"}


def calibrate(path: str, data: str, out: str, verbose: bool, **settings: Any) -> int:
    """Calibrate the model in `path` on the history `data`. Write the calibration, its table and a report to `out`."""
    calibration_path = Path(out) / "calibration.zoctn"
    table_path = Path(out) / "calibration.csv"
    report_path = Path(out) / "report.html"
    _files.check_outputs([calibration_path, table_path, report_path], [path, data, settings["completed"]])
    model = load(path)
    completed = None
    if settings["completed"] is not None:
        completed = Reader().read(settings["completed"], _KINDS_IN_COMPLETED, optional=["months_in_default"])

    column_by_role = {role: settings[role] for role in ("target", "workout", "exposure", "sample_weight")}
    required = {name: "number" for name in column_by_role.values() if name}
    pools = settings["pools"]  # This is either a number of pools, or the column that holds the user's own.
    if pools.isdecimal():
        pools = int(pools)
    else:
        required[pools] = "text"
    pieces = list(
        batches.read(model, data, settings, required=required, optional=_KINDS_IN_REALISED_TABLE, always_time=True)
    )
    first_piece = pieces[0]
    assert first_piece.time is not None

    calibration = regulatory.calibrate(
        model,
        pd.concat(piece.frame for piece in pieces),
        time=str(first_piece.time.name),
        coords=None if first_piece.coords is None else list(first_piece.coords.columns[-2:]),
        completed=completed,
        pools=pools,
        stress=dict(settings["stress"]) or None,
        floor=tables.number_or_text(settings["floor"]),
        verbose=verbose,
        **column_by_role,
        **{name: settings[name] for name in _PLAIN_CALIBRATION_OPTIONS},
    )
    calibration.save(calibration_path)
    _files.write_table(table_path, calibration.table.reset_index())
    write_report(calibration, report_path, description=f"Model: {Path(path).name}. History: {Path(data).name}.")
    print(f"{calibration}\nDownturn: {calibration.notes['Downturn']}\nResults are in {out}; open report.html.")
    return 0


def monitor(
    path: str, data: str, out: str, target: str | None, exposure: str | None, verbose: bool, **flags: Any
) -> int:
    """Check the model in `path` on the new loans in `data`, and write the checks to `out`. Return 3 if any fails."""
    table_path = Path(out) / "monitoring.csv"
    report_path = Path(out) / "report.html"
    _files.check_outputs([table_path, report_path], [path, data])
    if exposure and not target:
        raise InputError("--exposure needs --target.")
    model, _ = batches.load_model_or_calibration(path)
    required = {name: "number" for name in (target, exposure) if name}
    loans = batches.concatenate(batches.read(model, data, flags, required=required))
    y = None if target is None else _columns.require(loans.frame, target, "named")
    exposures = None if exposure is None else _columns.require(loans.frame, exposure, "named")

    monitoring = regulatory.monitor(model, loans.X, y, loans.coords, time=loans.time, exposure=exposures)
    _files.write_table(table_path, monitoring.table.reset_index())
    write_report(monitoring, report_path, description=f"Model: {Path(path).name}. Loans: {Path(data).name}.")
    print_verdict(monitoring.table, "The batch")
    print(f"Results are in {out}; open report.html.")
    if monitoring.failed:
        say("A check failed.")
        return _EXIT_CHECK_FAILED
    return 0
