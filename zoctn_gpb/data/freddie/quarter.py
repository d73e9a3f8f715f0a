"""Reduce one quarter's two files to its defaults, and count the loans that each rule excludes."""

import glob
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import resources
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import threads
from zoctn_gpb.data.places import MAINLAND_STATES
from zoctn_gpb.errors import InputError, shortened

_KNOWN_FIELD_COUNTS = {"origination": (26, 31, 32), "performance": (23, 30, 32, 35)}  # They differ by release.
_RELEASE_47_PERFORMANCE_FIELDS = 35  # That release writes a loss as positive, and earlier ones as negative.
_SQL_TYPE_BY_FIELD = {  # Every other field is text.
    "origination": dict.fromkeys((1, 6, 7, 9, 10, 11, 12, 13, 23), "DOUBLE") | dict.fromkeys((2, 22), "INTEGER"),
    "performance": dict.fromkeys((3, 14, 16, 17, 22, 27, 28), "DOUBLE") | dict.fromkeys((2, 10), "INTEGER"),
}
_USED_ORIGINATION_FIELDS = (1, 2, 3, *range(5, 14), *range(16, 24))
_ACTUAL_LOSS_FIELD = 22
_CSV_OPTIONS = (
    "delim='|', quote='', escape='', header=false, auto_detect=false, hive_partitioning=false, "
    "nullstr=['', ' ', '  ', '   ']"
)
_NUMBER_OR_BLANK = r" *(?:[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)? *)?"
_MIN_LAST_LOANS_WITHOUT_ROWS_IF_CUT = 5
_MIN_CLEAR_LOSS_SHARE = 0.1  # A loss or a gain above this share of the balance has a clear sign.
_MAX_SHARE_OF_WRONG_SIGNS = 0.25
_LOSS_TOLERANCE = 0.01  # A loss may differ from the sum of its parts by this share of the balance, plus a dollar.
_DOWNLOAD_AGAIN = "The file may be damaged or cut short: download it again."


@dataclass(frozen=True)
class TextFile:
    """An unzipped file, whose `kind` is "origination" or "performance". Messages call it `display_name`."""

    kind: str
    path: Path
    display_name: str

    def n_fields(self) -> int:
        """Return the number of fields in the first line, and refuse one that no known release has."""
        with open(self.path, "rb") as file:
            first_line = file.readline(1 << 16)
        n_fields = first_line.count(b"|") + 1
        if n_fields not in _KNOWN_FIELD_COUNTS[self.kind]:
            known = ", ".join(map(str, _KNOWN_FIELD_COUNTS[self.kind]))
            fault = f"has {n_fields} fields" if first_line.strip() else "is empty"
            raise InputError(
                f"{self.display_name}, line 1 {fault}, which is no known {self.kind} layout ({known} fields)."
            )
        return n_fields

    def select_all(self) -> tuple[str, dict[str, str]]:
        """Return SQL that reads the file's fields as c1, c2 and so on, and the parameter that holds its path.

        The path is never part of the SQL, nor taken for a pattern. Fields 27 and 28 are NULL if the release lacks them.
        """
        n_fields = self.n_fields()
        sql_types = _SQL_TYPE_BY_FIELD[self.kind]
        columns = ", ".join(f"'c{field}': '{sql_types.get(field, 'VARCHAR')}'" for field in range(1, n_fields + 1))
        absent = ", NULL::DOUBLE AS c27, NULL::DOUBLE AS c28" if self.kind == "performance" and n_fields < 28 else ""
        sql = f"SELECT *{absent} FROM read_csv(${self.kind}, {_CSV_OPTIONS}, columns={{{columns}}})"
        return sql, {self.kind: glob.escape(str(self.path.resolve()))}

    def execute(self, connection: Any, sql: str, parameters: dict[str, Any]) -> None:
        """Run SQL that reads this file, and turn DuckDB's errors about its content into ours."""
        import duckdb

        try:
            connection.execute(sql, parameters)
        except (duckdb.InvalidInputException, duckdb.ConversionException) as error:
            raise self._unreadable_line_error(error) from error

    def _unreadable_line_error(self, reason: Exception) -> InputError:
        """Return an error that names the first line with a wrong number of fields, or with text in a numeric field.

        DuckDB has refused the file for this `reason`, which is passed on if no such line is found.
        """
        n_fields = self.n_fields()
        numeric_fields = sorted(field for field in _SQL_TYPE_BY_FIELD[self.kind] if field <= n_fields)
        all_numbers = re.compile(r"\|".join([_NUMBER_OR_BLANK] * len(numeric_fields)))
        numeric_texts = itemgetter(*(field - 1 for field in numeric_fields))
        for line, fields in self._numbered_lines():
            if fields == [""]:
                continue
            if len(fields) != n_fields:
                return self._error_in_line(line, f"it does not have {n_fields} fields. {_DOWNLOAD_AGAIN}")
            if not all_numbers.fullmatch("|".join(numeric_texts(fields))):  # One match a line is quick enough.
                field = next(field for field in numeric_fields if not re.fullmatch(_NUMBER_OR_BLANK, fields[field - 1]))
                return self._error_in_line(line, f"field {field} is not a number. {_DOWNLOAD_AGAIN}")
        first_line_of_reason = str(reason).partition("\n")[0]
        return InputError(f"{self.display_name} cannot be read ({first_line_of_reason}). {_DOWNLOAD_AGAIN}")

    def _numbered_lines(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each line's number, from 1, and its fields."""
        with open(self.path, encoding="utf-8-sig", errors="replace") as file:
            for number, line in enumerate(file, 1):
                yield number, line.rstrip("\r\n").split("|")

    def error_at(self, is_faulty: Callable[[list[str]], bool], problem: str) -> InputError:
        """Return an error that states the `problem` at the first line whose fields satisfy `is_faulty`."""
        first_faulty_line = next((line for line, fields in self._numbered_lines() if is_faulty(fields)), 1)
        return self._error_in_line(first_faulty_line, problem)

    def _error_in_line(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.display_name}, line {line}: {problem}")

    def _field_count_error(self) -> InputError:
        """Return an error that names the first line, other than an empty one, with a wrong number of fields."""
        n_fields = self.n_fields()
        problem = f"it does not have {n_fields} fields. {_DOWNLOAD_AGAIN}"
        return self.error_at(lambda fields: len(fields) != n_fields and fields != [""], problem)

    def check_field_counts(self, n_rows: int) -> None:
        """Refuse the file unless it has exactly the delimiters that `n_rows` regular lines need.

        DuckDB lets a line have extra fields if they are empty, which would hide a shift of those before them.
        """
        n_delimiters = 0
        with open(self.path, "rb") as file:
            while block := file.read(1 << 20):
                n_delimiters += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("|")))
        if n_delimiters != n_rows * (self.n_fields() - 1):
            raise self._field_count_error()


def _create_tables(connection: Any, origination: TextFile, performance: TextFile) -> None:
    """Create DuckDB's tables `origination`, with line numbers, and `loans`, which joins both files by loan."""
    select, parameters = origination.select_all()
    fields = ", ".join(f"c{field}" for field in _USED_ORIGINATION_FIELDS)
    query = f"SELECT row_number() OVER () AS line, {fields} FROM ({select})"
    origination.execute(connection, f"CREATE TABLE origination AS {query}", parameters)

    select, parameters = performance.select_all()
    query = resources.files(__package__).joinpath("loans.sql").read_text().replace("performance_file", f"({select})")
    performance.execute(
        connection, f"CREATE TABLE loans AS {query}", {**parameters, "mainland": sorted(MAINLAND_STATES)}
    )


def _check_for_damage(connection: Any, origination: TextFile, performance: TextFile) -> None:
    """Refuse files with shifted fields, a repeated loan or an unreadable row, or whose loans do not pair up."""

    def first_row(sql: str) -> Any:
        return connection.execute(sql).fetchone()

    origination.check_field_counts(first_row("SELECT count(*) FROM origination")[0])
    performance.check_field_counts(first_row("SELECT sum(n_rows) FROM (SELECT DISTINCT loan_id, n_rows FROM loans)")[0])

    if repeated := first_row("SELECT loan_id, max(line) FROM loans GROUP BY loan_id HAVING count(*) > 1 ORDER BY 2"):
        loan_id, line = repeated
        raise InputError(
            f"{origination.display_name}, line {line}: the loan {shortened(str(loan_id))} is there twice. "
            f"{_DOWNLOAD_AGAIN}"
        )
    if unpaired := first_row("SELECT loan_id FROM loans WHERE line IS NULL ORDER BY 1"):
        (loan_id,) = unpaired
        problem = (
            f"the loan {shortened(str(loan_id))} is not in {origination.display_name}, which may be cut short or of "
            "another release."
        )
        raise performance.error_at(lambda fields: fields[0] == (loan_id or ""), problem)
    if unreadable := first_row(
        "SELECT loan_id, unreadable_month FROM loans WHERE unreadable_month IS NOT NULL ORDER BY line"
    ):
        loan_id, month = unreadable
        problem = f"its month, delinquency status or sale proceeds cannot be read. {_DOWNLOAD_AGAIN}"
        raise performance.error_at(lambda fields: fields[:2] == [loan_id, str(month)], problem)

    # Both files are sorted by loan, so a cut between two lines leaves the last loans without rows.
    last_line_with_rows, last_line = first_row("SELECT max(line) FILTER (has_history), max(line) FROM loans")
    if last_line - last_line_with_rows >= _MIN_LAST_LOANS_WITHOUT_ROWS_IF_CUT:
        raise InputError(
            f"{performance.display_name} has no rows for the loans of {origination.display_name} from line "
            f"{last_line_with_rows + 1} on. {_DOWNLOAD_AGAIN}"
        )


def _loss_sign(loans: pd.DataFrame, performance: TextFile) -> float:
    """Return the factor, 1 or -1, that makes the file's actual loss positive for a loss.

    Releases differ in this. The usual sign of the sale proceeds tells, or else that of the next amount that has one.
    If none has, the number of fields tells.
    """
    for outflow in (-loans["proceeds"], loans["expenses"], -loans["recoveries"], -loans["insurance"]):
        if majority_sign := np.sign(np.sign(outflow).sum()):
            return float(majority_sign)
    return 1.0 if performance.n_fields() == _RELEASE_47_PERFORMANCE_FIELDS else -1.0


def _reconcile_losses(loans: pd.DataFrame, sign: float, performance: TextFile) -> int:
    """Return how many reported losses differ from the sum of their parts. Refuse a file in which many differ in sign.

    The sum is the balance, interest and expenses, less the sale proceeds, insurance and other recoveries.
    """
    sold = loans.dropna(subset=["loss", "proceeds"])
    amounts = sold[["interest", "expenses", "proceeds", "insurance", "recoveries"]].abs().fillna(0)
    balance = sold["removal_upb"].fillna(sold["last_upb"])
    summed_loss = balance + amounts @ np.array([1, 1, -1, -1, -1])
    reported_loss = sign * sold["loss"]

    is_clear = (summed_loss.abs() > _MIN_CLEAR_LOSS_SHARE * balance) & (reported_loss != 0)
    has_wrong_sign = is_clear & ((summed_loss * reported_loss < 0) | (sign * sold["proceeds"] > 0))
    if has_wrong_sign.sum() > _MAX_SHARE_OF_WRONG_SIGNS * is_clear.sum():
        loan_id = sold["loan_id"][has_wrong_sign].iloc[0]
        problem = (
            f"the actual loss has the opposite sign to the sum of its parts, as in {has_wrong_sign.sum():,} of "
            f"{is_clear.sum():,} clear cases. The file may have been edited, or may mix releases."
        )
        raise performance.error_at(
            lambda fields: fields[0] == loan_id and fields[_ACTUAL_LOSS_FIELD - 1].strip() != "", problem
        )
    differs = (reported_loss - summed_loss).abs() > 1 + _LOSS_TOLERANCE * balance
    return int((sold["removal_upb"].notna() & differs).sum())


def extract_defaults(
    origination: TextFile, performance: TextFile, scratch: Path
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the loans that defaulted and pass the paper's filters, with losses positive, and some counts.

    The counts are "excluded", the number of loans by the rule that excludes them, and "unequal", the number of losses
    that differ from the sum of their parts. DuckDB may spill to the folder `scratch`.
    """
    import duckdb

    settings: dict[str, Any] = {
        "threads": threads(),
        "memory_limit": "2GB",
        "temp_directory": str(scratch / "spill"),
        "autoinstall_known_extensions": False,
    }
    with duckdb.connect(config=settings) as connection:
        connection.execute("SET enable_progress_bar = false")
        _create_tables(connection, origination, performance)
        _check_for_damage(connection, origination, performance)
        n_excluded = dict(
            connection.execute("SELECT rule, count(*) FROM loans WHERE rule IS NOT NULL GROUP BY rule").fetchall()
        )
        # Excluded loans that have a loss are fetched too, since they help to tell the sign of the losses.
        loans = connection.execute(
            "SELECT *, max(last_month) OVER () AS end_month FROM loans "
            "QUALIFY rule IS NULL OR loss IS NOT NULL ORDER BY line"
        ).df()
    loans = loans.astype({name: float for name, dtype in loans.dtypes.items() if dtype.kind in "iu"})
    sign = _loss_sign(loans, performance)
    n_unequal = _reconcile_losses(loans, sign, performance)
    defaults = loans[loans["rule"].isna()].drop(columns="rule")
    defaults = defaults.assign(loss=sign * defaults["loss"] + 0.0)  # Adding 0.0 turns -0.0 into 0.0.
    return defaults, {"excluded": n_excluded, "unequal": n_unequal}
