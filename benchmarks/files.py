"""Large files, which are generated in a temporary folder (6 GB): python benchmarks/files.py [freddie predict start]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from common import WHERE, apart, fastest, run, show, timed

from zoctn_gpb import ZOCTNGPBoost, _files
from zoctn_gpb.cli import main
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.regulatory import realised_lgd

LOANS, MONTHS = 1_000_000, 50  # in one quarter, which is the hardest case for memory


def _write_quarter(folder):
    first = (
        "700|200503|N|203502|14454|000|1|P|90|35|100000|80|6.5|R|N|FRM|MA|SF|02100|{:012}|C|360|02|Other sellers|"
        + "|" * 7
        + "\n"
    )
    with open(folder / "historical_data_2005Q1.txt", "w") as file:
        file.writelines(first.format(loan) for loan in range(LOANS))

    def history(defaults):
        rows = [
            [
                "@",
                f"{2005 + m // 12}{m % 12 + 1:02}",
                f"{99_000 - 97 * m}.41",
                str(max(0, m - 40) * defaults),
                str(m),
                str(360 - m),
                "",
                "",
                "",
                "",
                "6.5",
                "0.00",
                *[""] * 20,
            ]
            for m in range(MONTHS)
        ]
        for field, value in (
            {3: 0, 9: "09", 10: rows[-1][1], 15: 60_000, 22: -34_000, 27: 94_000}.items() if defaults else ()
        ):
            rows[-1][field - 1] = str(value)
        return "".join("|".join(row) + "\n" for row in rows)

    histories = history(False), history(True)
    with open(folder / "historical_data_time_2005Q1.txt", "w") as file:
        file.writelines(histories[loan % 30 == 0].replace("@", f"{loan:012}") for loan in range(LOANS))


def _command(*words):
    seconds, code = timed(main, [*map(str, words), "--quiet"])
    assert code == 0
    return seconds


def freddie():
    with tempfile.TemporaryDirectory() as folder:
        _write_quarter(raw := Path(folder))
        seconds, memory = apart(_command, "freddie", raw, "--out", raw / "table.parquet")
        scan = "SELECT count(DISTINCT column00) FROM read_csv(?, delim='|', header=false, all_varchar=true)"
        peer = timed(lambda: duckdb.execute(scan, [str(raw / "historical_data_time_2005Q1.txt")]).fetchall())[0]
    show(f"{LOANS * MONTHS:,} monthly rows", f"{LOANS * MONTHS / seconds / 1e6:.1f} million a second, {memory:.2f} GB")
    show("that / DuckDB counting the loans", f"{seconds:.0f} s / {peer:.0f} s = {seconds / peer:.1f}")


def predict():
    book = simulate_book(250_000)
    with tempfile.TemporaryDirectory() as name:
        model, loans = Path(name) / "model", Path(name) / "loans.csv"
        ZOCTNGPBoost(n_estimators=100).fit(book[FEATURES], book["lgd"], book[WHERE]).save(model)
        _files.write_pieces(loans, [book[["loan_id", "default_year", *FEATURES]]] * 20)
        seconds, memory = apart(_command, "predict", model, loans, "--out", Path(name) / "out.csv")
        peer = timed(lambda: sum(len(piece) for piece in pd.read_csv(loans, chunksize=250_000)))[0]
    show("predict / pandas only reading the file", f"{seconds:.0f} s / {peer:.0f} s = {seconds / peer:.1f}")
    show("predict on 5,000,000 rows of CSV", f"{seconds:.0f} s, {memory:.2f} GB")


def _discounting():
    rng, n, count = np.random.default_rng(0), 500_000, 10_000_000
    ids = pd.Series(np.char.add("L", np.arange(n).astype(str)))
    begins = np.datetime64("2005-01-01") + rng.integers(5000, size=n)
    defaults = pd.DataFrame({"loan_id": ids, "default_date": begins, "balance": 100.0, "end_date": begins + 900})
    loan, kinds = rng.integers(n, size=count), pd.Series(["recovery", "recovery", "cost", "drawing"])
    flows = pd.DataFrame({"loan_id": ids.array.take(loan), "date": begins[loan] + rng.integers(900, size=count)})
    flows = flows.assign(amount=rng.exponential(3, count), kind=kinds.array.take(rng.integers(4, size=count)))
    return timed(realised_lgd, defaults.assign(ending="closed"), flows, rate=0.01)[0]


def cash_flows():
    seconds, memory = apart(_discounting)
    show("realised_lgd on ten million flows, with their making", f"{seconds:.0f} s, {memory:.2f} GB")


def start():
    own, bare = (
        fastest(lambda w=w: subprocess.run([sys.executable, *w], capture_output=True))
        for w in (["-m", "zoctn_gpb", "--help"], ["-c", ""])
    )
    show("--help / Python's own start", f"{own:.2f} s / {bare:.2f} s")


if __name__ == "__main__":
    run(freddie, predict, cash_flows, start)
