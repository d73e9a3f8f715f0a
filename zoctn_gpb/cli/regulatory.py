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
from zoctn_gpb.regulatory.calibrated import load_model_or_calibration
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
_PLAIN_CALIBRATION_OPTIONS = ("downturn_years", "margin_a", "margin_b", "confidence", "seen", "groups", "random_state")
_KINDS_IN_COMPLETED = {"loan_id": "text", "default_date": "measure", "months_in_default": "number", "lgd": "number"}


def calibrate(path: str, data: str, out: str, verbose: bool, **settings: Any) -> int:
    """Calibrate the model in `path` on the history `data`. Write the calibration, its table and a report to `out`."""
    calibration_path = Path(out) / "calibration.zoctn"
    table_path = Path(out) / "calibration.csv"
    report_paths = tables.report_paths(out, settings.pop("excel"))
    _files.check_outputs([calibration_path, table_path, *report_paths], [path, data, settings["completed"]])
    model = load(path)
    completed = None
    if settings["completed"] is not None:
        completed = Reader().read(settings["completed"], _KINDS_IN_COMPLETED, optional=["months_in_default"])

    column_by_role = {role: settings[role] for role in ("target", "workout", "exposure", "sample_weight")}
    required = {name: "number" for name in column_by_role.values() if name}
    if settings["groups"]:
        required[settings["groups"]] = "text"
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
    write_report(calibration, report_paths, description=f"Model: {Path(path).name}. History: {Path(data).name}.")
    print(f"{calibration}\nDownturn: {calibration.notes['Downturn']}\nResults are in {out}; open report.html.")
    return 0


def monitor(
    path: str | None,
    data: str,
    out: str,
    target: str | None,
    exposure: str | None,
    groups: str | None,
    incumbent: str | None,
    conservative: bool | None,
    verbose: bool,
    **flags: Any,
) -> int:
    """Check a model, a calibration or an incumbent on the new loans in `data`. Return 3 if any check fails."""
    table_path = Path(out) / "monitoring.csv"
    report_paths = tables.report_paths(out, flags.pop("excel"))
    _files.check_outputs([table_path, *report_paths], [path, data])
    for flag, value in (("--exposure", exposure), ("--incumbent", incumbent)):
        if value and not target:
            raise InputError(f"{flag} needs --target.")
    if path is None and incumbent is None:
        raise InputError("Give a model's file before the data, or the bank's own forecasts as --incumbent.")
    required = {name: "number" for name in (target, exposure, incumbent) if name}
    if groups:
        required[groups] = "text"
    subject = coords = time = None
    if path is None:
        X = frame = tables.pop_reader(flags).read(data, required)
    else:
        model, calibration = load_model_or_calibration(path)
        subject = calibration or model
        pool_columns = [calibration.pool_column] if calibration and calibration.pool_column else []
        loans = batches.concatenate(
            batches.read(model, data, flags, required=required | dict.fromkeys(pool_columns, "text"))
        )
        frame, coords, time = loans.frame, loans.coords, loans.time
        X = loans.X.assign(**{name: frame[name] for name in pool_columns if name not in loans.X})

    def column(name: str | None) -> pd.Series | None:
        return None if name is None else _columns.require(frame, name, "named")

    options: dict[str, Any] = {
        "exposure": column(exposure),
        "groups": column(groups),
        "incumbent": column(incumbent),
        "conservative": bool(conservative),
    }
    monitoring = regulatory.monitor(subject, X, column(target), coords, time=time, **options)
    _files.write_table(table_path, monitoring.table.reset_index())
    on_model = "" if path is None else f"Model: {Path(path).name}. "
    write_report(monitoring, report_paths, description=f"{on_model}Loans: {Path(data).name}.")
    print_verdict(monitoring.table, "The batch")
    print(f"Results are in {out}; open report.html.")
    if monitoring.failed:
        say("A check failed.")
        return _EXIT_CHECK_FAILED
    return 0
