"""One quarter's files, reduced to its defaults and a count of the loans that each rule excludes."""

import glob
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import threads
from zoctn_gpb.data.places import MAINLAND
from zoctn_gpb.errors import InputError, shortened

_WIDTHS = {"origination": (26, 31, 32), "performance": (23, 30, 32, 35)}
_TYPES = {
    "origination": dict.fromkeys((1, 6, 7, 9, 10, 11, 12, 13, 23), "DOUBLE") | dict.fromkeys((2, 22), "INTEGER"),
    "performance": dict.fromkeys((3, 14, 16, 17, 22, 27, 28), "DOUBLE") | dict.fromkeys((2, 10), "INTEGER"),
}
_AGAIN = "The file may be damaged or cut short: download it again."


@dataclass(frozen=True)
class Text:
    """One file on disk, under the name that the user knows."""

    kind: str
    path: Path
    shown: str

    def width(self) -> int:
        with open(self.path, "rb") as file:
            first = file.readline(1 << 16)
        if (width := first.count(b"|") + 1) not in _WIDTHS[self.kind]:
            known = ", ".join(map(str, _WIDTHS[self.kind]))
            what = f"has {width} fields" if first.strip() else "is empty"
            raise InputError(f"{self.shown}, line 1 {what}, which is no known {self.kind} layout ({known} fields).")
        return width

    def scan(self) -> tuple[str, dict[str, str]]:
        """SQL that reads the file, and its parameter. The path is never part of the SQL, nor taken for a pattern."""
        width = self.width()
        columns = ", ".join(f"'c{j}': '{_TYPES[self.kind].get(j, 'VARCHAR')}'" for j in range(1, width + 1))
        absent = ", NULL::DOUBLE AS c27, NULL::DOUBLE AS c28" if self.kind == "performance" and width < 28 else ""
        options = (
            "delim='|', quote='', escape='', header=false, auto_detect=false, hive_partitioning=false, nullstr=['', "
            "' ', '  ', '   ']"
        )
        sql = f"SELECT *{absent} FROM read_csv(${self.kind}, {options}, columns={{{columns}}})"
        return sql, {self.kind: glob.escape(str(self.path.resolve()))}

    def error(self, is_it: Callable[[list[str]], bool], problem: str) -> InputError:
        """An error that names the first line whose fields satisfy `is_it`."""
        with open(self.path, encoding="latin-1") as file:
            number = next((n for n, line in enumerate(file, 1) if is_it(line.rstrip("\r\n").split("|"))), 1)
        return InputError(f"{self.shown}, line {number}: {problem}")

    def run(self, connection: Any, sql: str, parameters: dict[str, Any]) -> None:
        import duckdb

        try:
            connection.execute(sql, parameters)
        except (duckdb.InvalidInputException, duckdb.ConversionException) as error:
            text = str(error)
            line = re.search(r"Line: (\d+)", text)
            if line and (field := re.search(r'converting column "c(\d+)"', text)):
                raise InputError(f"{self.shown}, line {line[1]}: field {field[1]} is not a number. {_AGAIN}") from error
            if line and "Number of Columns" not in text:
                raise InputError(f"{self.shown}, line {line[1]} cannot be read. {_AGAIN}") from error
            raise self._uneven() from error

    def _uneven(self) -> InputError:
        width = self.width()
        return self.error(lambda own: len(own) != width and own != [""], f"it does not have {width} fields. {_AGAIN}")

    def check_fields(self, rows: int) -> None:
        """DuckDB lets a line have extra fields if they are empty, which would hide a shift of those before them."""
        bars = 0
        with open(self.path, "rb") as file:
            while block := file.read(1 << 20):
                bars += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("|")))
        if bars != rows * (self.width() - 1):
            raise self._uneven()


def _check_pairing(connection: Any, origination: Text, performance: Text) -> None:
    def first(sql: str) -> Any:
        return connection.execute(sql).fetchone()

    origination.check_fields(first("SELECT count(*) FROM origination")[0])
    performance.check_fields(first("SELECT sum(n_rows) FROM (SELECT DISTINCT loan_id, n_rows FROM loans)")[0])
    if twice := first("SELECT loan_id, max(line) FROM loans GROUP BY loan_id HAVING count(*) > 1 ORDER BY 2"):
        loan = shortened(str(twice[0]))
        raise InputError(f"{origination.shown}, line {twice[1]}: the loan {loan} is there twice. {_AGAIN}")
    if alone := first("SELECT loan_id FROM loans WHERE line IS NULL ORDER BY 1"):
        loan = shortened(str(alone[0]))
        problem = f"the loan {loan} is not in {origination.shown}, which may be cut short or of another release."
        raise performance.error(lambda fields: fields[0] == (alone[0] or ""), problem)
    if bad := first("SELECT loan_id, unreadable_month FROM loans WHERE unreadable_month IS NOT NULL ORDER BY line"):
        problem = f"its month, delinquency status or sale proceeds cannot be read. {_AGAIN}"
        raise performance.error(lambda fields: fields[:2] == [bad[0], str(bad[1])], problem)
    # Both files are sorted by loan, so a cut between two lines leaves the last loans without rows.
    last, total = first("SELECT max(line) FILTER (has_history), max(line) FROM loans")
    if total - last >= 5:
        raise InputError(
            f"{performance.shown} has no rows for the loans of {origination.shown} from line {last + 1} on. {_AGAIN}"
        )


def _loss_sign(closed: pd.DataFrame, performance: Text) -> tuple[float, int]:
    """The sign that makes the file's actual loss positive, and how many losses differ from the sum of their parts."""
    votes = (-closed["proceeds"], closed["expenses"], -closed["recoveries"], -closed["insurance"])
    sign = next(
        (float(own) for vote in votes if (own := np.sign(np.sign(vote).sum()))),
        1.0 if performance.width() == 35 else -1.0,
    )
    closed = closed.dropna(subset=["loss", "proceeds"])
    parts = closed[["interest", "expenses", "proceeds", "insurance", "recoveries"]].abs().fillna(0)
    upb = closed["removal_upb"].fillna(closed["last_upb"])
    economic, loss = upb + parts @ np.array([1, 1, -1, -1, -1]), sign * closed["loss"]
    clear = (economic.abs() > 0.1 * upb) & (loss != 0)
    against = clear & ((economic * loss < 0) | (sign * closed["proceeds"] > 0))
    if against.sum() > 0.25 * clear.sum():
        loan = closed["loan_id"][against].iloc[0]
        problem = (
            "the actual loss has the opposite sign to the sum of its parts, "
            f"as in {against.sum():,} of {clear.sum():,} "
            "clear cases. The file may have been edited, or may mix releases."
        )
        raise performance.error(lambda fields: fields[0] == loan and fields[21].strip() != "", problem)
    return sign, int((closed["removal_upb"].notna() & ((loss - economic).abs() > 1 + 0.01 * upb)).sum())


def reduce(origination: Text, performance: Text, scratch: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The loans that defaulted and pass the paper's filters, and the counts."""
    import duckdb

    settings: dict[str, Any] = {"threads": threads(), "memory_limit": "2GB", "temp_directory": str(scratch / "spill")}
    with duckdb.connect(config={**settings, "autoinstall_known_extensions": False}) as connection:
        connection.execute("SET enable_progress_bar = false")
        scan, path = origination.scan()
        used = ", ".join(f"c{j}" for j in (1, 2, 3, *range(5, 14), *range(16, 24)))
        origination.run(
            connection, f"CREATE TABLE origination AS SELECT row_number() OVER () AS line, {used} FROM ({scan})", path
        )
        scan, path = performance.scan()
        query = resources.files(__package__).joinpath("loans.sql").read_text().replace("performance_file", f"({scan})")
        performance.run(connection, f"CREATE TABLE loans AS {query}", {**path, "mainland": sorted(MAINLAND)})
        _check_pairing(connection, origination, performance)
        counts = dict(
            connection.execute("SELECT rule, count(*) FROM loans WHERE rule IS NOT NULL GROUP BY rule").fetchall()
        )
        wanted = "rule IS NULL OR loss IS NOT NULL"
        loans = connection.execute(
            f"SELECT *, max(last_month) OVER () AS end_month FROM loans QUALIFY {wanted} ORDER BY line"
        ).df()
    loans = loans.astype({name: float for name, dtype in loans.dtypes.items() if dtype.kind in "iu"})
    sign, unequal = _loss_sign(loans, performance)
    defaults = loans[loans["rule"].isna()].drop(columns="rule").assign(loss=lambda table: sign * table["loss"] + 0.0)
    return defaults, {"excluded": counts, "unequal": unequal}
