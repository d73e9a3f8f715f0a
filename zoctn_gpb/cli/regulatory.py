"""The commands realised-lgd, calibrate and monitor."""

from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb import _columns, _files, regulatory
from zoctn_gpb.cli import batches, say, tables
from zoctn_gpb.cli.experiments import print_verdict
from zoctn_gpb.data import cells
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs import dates, realised
from zoctn_gpb.models.loading import load
from zoctn_gpb.report import write_report

CHECK_FAILED = 3  # an exit code


def _number_or_text(text: str) -> float | str:
    """Read a flag's value as a number if it is one, such as 0.01, 1% or 0,01."""
    value = cells.number(text.strip(), decimal="," if "," in text else ".")
    return text if value is None else value


def _rate(given: str, reader: Reader) -> Any:
    if isinstance(rate := _number_or_text(given), float):
        return rate
    if not Path(given).exists():
        raise InputError(f"--rate is {given!r}, which is neither a number such as 0.01 or 1%, nor a file of rates.")
    rates = reader.read(given, {"date": "measure", "rate": "number"})
    return rates.set_index("date")["rate"]


def realised_lgd(defaults: str, flows: str, rate: str, out: str, verbose: bool, **settings: Any) -> int:
    _files.check_outputs([out], [defaults, flows, rate])
    _files.check_table_name(out)
    reader = tables.take_reader(settings)
    plain = Reader(reader.encoding, reader.delimiter, reader.decimal, reader.date_order)  # the rest is of the defaults
    columns = {"loan_id": "text", "default_date": "measure", "balance": "number", "end_date": "measure"}
    columns |= {"ending": "text", "cure_balance": "number"}
    frame = reader.read(defaults, columns, "infer", ["cure_balance"])
    paid = plain.read(flows, {"loan_id": "text", "date": "measure", "amount": "number", "kind": "text"})
    if settings["as_of"] is not None:
        settings["as_of"] = dates.read_extract_date(settings["as_of"], "--as-of", reader.date_order)
    frame["end_date"] = dates.read_ends(frame["end_date"], frame["default_date"])  # So that its warning is shown.
    with collect_warnings():  # the counts below say the same
        table = regulatory.realised_lgd(frame, paid, rate=_rate(rate, plain), **settings)
    _files.write_table(out, table)
    print(
        "{defaults:,} defaults, after merging {merged:,}, with {flows:,} flows. {open:,} are open, and {expired:,} "
        "count as closed by their age. LGD is below 0 for {below_0:,} and above 1 for {above_1:,}.".format(
            **table.attrs["counts"]
        )
    )
    print(f"The table is in {out}.")
    return 0


def calibrate(path: str, data: str, out: str, verbose: bool, **settings: Any) -> int:
    names = ("calibration.zoctn", "calibration.csv", "report.html")
    stored, table, page = (Path(out) / name for name in names)
    _files.check_outputs([stored, table, page], [path, data])
    model = load(path)
    pools = int(settings["pools"]) if settings["pools"].isdecimal() else settings["pools"]
    roles = {role: settings[role] for role in ("target", "workout", "exposure", "sample_weight")}
    wanted = {name: "number" for name in roles.values() if name} | ({} if isinstance(pools, int) else {pools: "text"})
    optional = {realised.CAPPED: "number", realised.MONTHS: "number", "balance": "number", "loan_id": "text"}
    pieces = list(batches.read(model, data, None, settings, wanted, optional, always_time=True))
    history, first = pd.concat(piece.frame for piece in pieces), pieces[0]
    assert first.time is not None
    found = regulatory.calibrate(
        model,
        history,
        time=str(first.time.name),
        coords=None if first.coords is None else list(first.coords.columns[-2:]),
        pools=pools,
        stress=dict(settings["stress"]) or None,
        floor=_number_or_text(settings["floor"]),
        verbose=verbose,
        **roles,
        **{
            name: settings[name]
            for name in ("downturn_years", "margin_a", "margin_b", "confidence", "seen", "random_state")
        },
    )
    found.save(stored)
    _files.write_table(table, found.table.reset_index())
    write_report(found, page, description=f"Model: {Path(path).name}. History: {Path(data).name}.")
    print(f"{found}\nDownturn: {found.notes['Downturn']}\nResults are in {out}; open report.html.")
    return 0


def monitor(
    path: str, data: str, out: str, target: str | None, exposure: str | None, verbose: bool, **flags: Any
) -> int:
    table, page = Path(out) / "monitoring.csv", Path(out) / "report.html"
    _files.check_outputs([table, page], [path, data])
    if exposure and not target:
        raise InputError("--exposure needs --target.")
    model = batches.model_in(path)[0]
    loans = batches.whole(
        batches.read(model, data, None, flags, {name: "number" for name in (target, exposure) if name})
    )
    y, amounts = (None if name is None else _columns.require(loans.frame, name, "named") for name in (target, exposure))
    found = regulatory.monitor(model, loans.X, y, loans.coords, time=loans.time, exposure=amounts)
    _files.write_table(table, found.table.reset_index())
    write_report(found, page, description=f"Model: {Path(path).name}. Loans: {Path(data).name}.")
    print_verdict(found.table, "The batch")
    print(f"Results are in {out}; open report.html.")
    if found.failed:
        say("A check failed.")
    return CHECK_FAILED if found.failed else 0
