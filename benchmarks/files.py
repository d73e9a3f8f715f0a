"""The time and memory that large files take. They are generated in a temporary folder, which needs 6 GB.

python benchmarks/files.py [freddie predict cash_flows start]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from common import COORDS, fastest, in_fresh_process, run_parts, seconds_of, show, timed

from zoctn_gpb import ZOCTNGPBoost, _files
from zoctn_gpb.cli import main
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.regulatory import realised_lgd

N_LOANS = 1_000_000  # All are of one quarter, which is the hardest case for memory.
N_MONTHS = 50
_LOANS_PER_DEFAULT = 30
_LAST_MONTH_PAID = 40  # By a loan that defaults.
_ID_PLACEHOLDER = "@"
_ORIGINATION_FILE = "historical_data_2005Q1.txt"
_PERFORMANCE_FILE = "historical_data_time_2005Q1.txt"
_ORIGINATION_LINE = (
    "700|200503|N|203502|14454|000|1|P|90|35|100000|80|6.5|R|N|FRM|MA|SF|02100|{:012}|C|360|02|Other sellers||||||||\n"
)


def _performance_fields(month, defaults):
    """Return the 32 fields of a loan's line in Freddie Mac's monthly performance file."""
    period = f"{2005 + month // 12}{month % 12 + 1:02}"
    balance = f"{99_000 - 97 * month}.41"
    months_in_arrears = max(0, month - _LAST_MONTH_PAID) if defaults else 0
    status = [_ID_PLACEHOLDER, period, balance, str(months_in_arrears), str(month), str(360 - month)]
    rate_and_deferred_balance = ["6.5", "0.00"]
    return status + [""] * 4 + rate_and_deferred_balance + [""] * 20


def _performance_history(defaults):
    """Return all of one loan's lines in the performance file, with a placeholder for its id."""
    rows = [_performance_fields(month, defaults) for month in range(N_MONTHS)]
    if defaults:
        last_row = rows[-1]
        sale = {  # The keys are the fields' numbers, counted from 1.
            3: "0",  # The balance.
            9: "09",  # The reason why the balance is zero.
            10: last_row[1],  # The month from which it is.
            15: "60000",  # The proceeds of the sale.
            22: "-34000",  # The loss.
            27: "94000",  # The balance that was removed.
        }
        for number, value in sale.items():
            last_row[number - 1] = value
    return "".join("|".join(row) + "\n" for row in rows)


def _write_quarter(folder):
    """Write one quarter's origination and performance files in Freddie Mac's format."""
    with open(folder / _ORIGINATION_FILE, "w") as file:
        file.writelines(_ORIGINATION_LINE.format(loan) for loan in range(N_LOANS))
    performing = _performance_history(defaults=False)
    defaulting = _performance_history(defaults=True)
    with open(folder / _PERFORMANCE_FILE, "w") as file:
        for loan in range(N_LOANS):
            history = defaulting if loan % _LOANS_PER_DEFAULT == 0 else performing
            file.write(history.replace(_ID_PLACEHOLDER, f"{loan:012}"))


def _time_command(*arguments):
    """Run the command line with these arguments in this process, and return its seconds."""
    seconds, exit_code = timed(main, [*map(str, arguments), "--quiet"])
    assert exit_code == 0
    return seconds


def freddie():
    """Time the `freddie` command on one large quarter, against DuckDB merely scanning the same file."""
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        _write_quarter(folder)
        seconds, gb = in_fresh_process(_time_command, "freddie", folder, "--out", folder / "table.parquet")
        query = "SELECT count(DISTINCT column00) FROM read_csv(?, delim='|', header=false, all_varchar=true)"
        scan_seconds = seconds_of(lambda: duckdb.execute(query, [str(folder / _PERFORMANCE_FILE)]).fetchall())
    n_rows = N_LOANS * N_MONTHS
    show(f"{n_rows:,} monthly rows", f"{n_rows / seconds / 1e6:.1f} million a second, {gb:.2f} GB")
    show("that / DuckDB counting the loans", f"{seconds:.0f} s / {scan_seconds:.0f} s = {seconds / scan_seconds:.1f}")


def predict():
    """Time the `predict` command on a CSV file of five million loans, against pandas merely reading it."""
    book = simulate_book(250_000)
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        model_path = folder / "model"
        loans_path = folder / "loans.csv"
        ZOCTNGPBoost(n_estimators=100).fit(book[FEATURES], book["lgd"], book[COORDS]).save(model_path)
        _files.write_pieces(loans_path, [book[["loan_id", "default_year", *FEATURES]]] * 20)
        seconds, gb = in_fresh_process(_time_command, "predict", model_path, loans_path, "--out", folder / "out.csv")
        read_seconds = seconds_of(lambda: sum(len(piece) for piece in pd.read_csv(loans_path, chunksize=250_000)))
    ratio = seconds / read_seconds
    show("predict / pandas only reading the file", f"{seconds:.0f} s / {read_seconds:.0f} s = {ratio:.1f}")
    show("predict on 5,000,000 rows of CSV", f"{seconds:.0f} s, {gb:.2f} GB")


def _time_realised_lgd(n_loans=500_000, n_flows=10_000_000, workout_days=900):
    """Simulate closed workouts and their cash flows, and return the seconds that `realised_lgd` takes on them."""
    rng = np.random.default_rng(0)
    loan_ids = pd.Series(np.char.add("L", np.arange(n_loans).astype(str)))
    default_dates = np.datetime64("2005-01-01") + rng.integers(5000, size=n_loans)
    defaults = pd.DataFrame(
        {"loan_id": loan_ids, "default_date": default_dates, "balance": 100.0, "end_date": default_dates + workout_days}
    )
    loan_of_flow = rng.integers(n_loans, size=n_flows)
    kinds = pd.Series(["recovery", "recovery", "cost", "drawing"])
    flows = pd.DataFrame(
        {
            "loan_id": loan_ids.array.take(loan_of_flow),
            "date": default_dates[loan_of_flow] + rng.integers(workout_days, size=n_flows),
        }
    )
    flows = flows.assign(amount=rng.exponential(3, n_flows), kind=kinds.array.take(rng.integers(4, size=n_flows)))
    return seconds_of(realised_lgd, defaults.assign(ending="closed"), flows, rate=0.01)


def cash_flows():
    """Time the discounting of ten million cash flows. The memory includes that of simulating them."""
    seconds, gb = in_fresh_process(_time_realised_lgd)
    show("realised_lgd on ten million flows, with their making", f"{seconds:.0f} s, {gb:.2f} GB")


def _time_python(*arguments):
    """Return the seconds of the fastest of three runs of a new interpreter with these arguments."""
    return fastest(lambda: subprocess.run([sys.executable, *arguments], capture_output=True))


def start():
    """Time the command line's start, against an interpreter that does nothing."""
    help_seconds = _time_python("-m", "zoctn_gpb", "--help")
    bare_seconds = _time_python("-c", "")
    show("--help / Python's own start", f"{help_seconds:.2f} s / {bare_seconds:.2f} s")


if __name__ == "__main__":
    run_parts(freddie, predict, cash_flows, start)
