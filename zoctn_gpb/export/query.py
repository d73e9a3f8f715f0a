"""Build a query as a chain of steps, each of which adds working columns to the rows of the one before.

SQL has no loop. So to average over some values, a step joins each loan to a small table of them, and a later one takes
the mean within the loan and keeps one of its rows.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from zoctn_gpb.export.dialects import LINE_BREAK_IN_TEXT, Dialect

LOAN = "loan"  # This is what the user's table is called in the query.
_PREFIX = "zoctn_"  # It keeps our names apart from the user's.
_MAX_NAME_LENGTH = 27


def indented(sql: str) -> str:
    return "  " + sql.replace("\n", "\n  ")


def _select(columns: Iterable[str]) -> str:
    return "SELECT\n" + indented(",\n".join(columns))


def case(branches: Iterable[tuple[str, str]], otherwise: str = "NULL") -> str:
    """Return a CASE with a line for each pair of a condition and a value."""
    lines = [f"WHEN {condition} THEN {value}" for condition, value in branches]
    return "CASE\n" + indented("\n".join([*lines, f"ELSE {otherwise}"])) + "\nEND" if lines else otherwise


def total(terms: Iterable[str]) -> str:
    return "\n+ ".join(terms) or "0e0"


def clipped(sql: str, bound: int) -> str:
    """Return an expression held between `bound` and its negative. Unlike GREATEST, this always keeps a NULL."""
    return f"CASE WHEN {sql} > {bound} THEN {bound} WHEN {sql} < -{bound} THEN -{bound} ELSE {sql} END"


@dataclass(frozen=True)
class ForecastSQL:
    """The expressions for a loan's expected LGD, and for its chances of 0 and of 1."""

    mean: str
    zero: str
    one: str

    @classmethod
    def of_hurdle(cls, any_loss: str, total_loss: str, severity: str) -> "ForecastSQL":
        mean = f"{any_loss} * ({total_loss} + (1 - {total_loss}) * {severity})"
        return cls(mean, f"1 - {any_loss}", f"{any_loss} * {total_loss}")


@dataclass(frozen=True)
class Constants:
    """A table of constants: its `name`, the column that numbers its rows from 0, and its other `columns` by hint."""

    name: str
    position: str
    columns: dict[str, str]


class Query:
    """A query under construction. Each method that adds columns returns their names, for later steps to use."""

    def __init__(self, dialect: Dialect, table: str) -> None:
        self.dialect = dialect
        self._table = ".".join(dialect.identifier(part) for part in table.split("."))
        self._names: set[str] = set()
        self._definitions: list[str] = []
        self._working_columns: list[str] = []
        self._last_step = ""
        self._row_number = ""
        self._open_loops: list[Constants] = []

    @property
    def _runs_for_each_loan(self) -> bool:
        """Whether the steps are a subquery that sees one loan, and so need not carry the table's columns along."""
        return self.dialect.hides_columns_by in ("LATERAL", "json_each")

    def _new_name(self, hint: str) -> str:
        stem = (_PREFIX + re.sub("[^a-z0-9]+", "_", hint.lower()))[:_MAX_NAME_LENGTH].rstrip("_")
        name, copies = stem, 1
        while name in self._names:
            copies += 1
            name = f"{stem}_{copies}"
        self._names.add(name)
        return name

    def table_column(self, name: str) -> str:
        """Return a column of the user's table. Any step may read it."""
        return f"{LOAN if self._runs_for_each_loan else 'step'}.{self.dialect.identifier(name)}"

    def step(self, comment: str, columns: Mapping[str, str], *, join: str = "", where: str = "") -> list[str]:
        """Add a step that computes `columns`, which map a hint for the name to an expression.

        The `comment` must hold no text of the user's.
        """
        if not (columns or join or where):
            return []
        names = [self._new_name(hint) for hint in columns]
        selected = [f"{sql} AS {name}" for name, sql in zip(names, columns.values())]
        source = self._last_step or ("(SELECT 1 AS zoctn__start)" if self._runs_for_each_loan else self._table)
        lines = [
            f"-- {comment}",
            _select(["*" if join else "step.*", *selected]),
            f"FROM {source} step",
            join,
            where and f"WHERE {where}",
            self.dialect.optimiser_barrier,
        ]
        self._last_step = self._new_name(f"step_{len(self._definitions) + 1}")
        self._definitions.append(f"{self._last_step} AS (\n" + indented("\n".join(filter(None, lines))) + "\n)")
        self._working_columns += names
        return names

    def column(self, comment: str, hint: str, sql: str) -> str:
        """Add a step with a single column."""
        return self.step(comment, {hint: sql})[0]

    def constants(self, hint: str, columns: Mapping[str, Sequence[str]]) -> Constants:
        """Define a table whose `columns` map a hint for the name to a literal for each row."""
        table = Constants(
            self._new_name(hint), self._new_name(f"{hint}_no"), {key: self._new_name(key) for key in columns}
        )
        names = [table.position, *table.columns.values()]
        rows = [(str(position), *values) for position, values in enumerate(zip(*columns.values()))]
        if self.dialect.has_values:
            heading = f"{table.name} ({', '.join(names)})"
            body = "VALUES\n" + ",\n".join(f"({', '.join(row)})" for row in rows)
        else:
            heading = table.name
            rows[0] = tuple(f"{value} AS {name}" for value, name in zip(rows[0], names))
            body = "\nUNION ALL ".join(f"SELECT {', '.join(row)}{self.dialect.from_nothing}" for row in rows)
        self._definitions.append(f"{heading} AS (\n{indented(body)}\n)")
        self._working_columns += names
        return table

    def _number_the_loans(self) -> None:
        """Give each loan a number, once. It tells a loan's rows in a loop, and restores the order after a join."""
        if not self._row_number:
            self._row_number = self.column("Number the loans.", "row", f"ROW_NUMBER() OVER ({self.dialect.any_order})")

    def look_up(self, comment: str, table: Constants, condition: str) -> None:
        """Give each loan the columns of the one row of `table` that meets the `condition`, or else NULLs."""
        self._number_the_loans()
        self.step(comment, {}, join=f"LEFT JOIN {table.name} ON {condition}")

    def begin_loop(self, comment: str, table: Constants, only_if: str = "") -> None:
        """Repeat each loan for each row of `table`. A loan for which `only_if` does not hold gets the first alone."""
        self._number_the_loans()
        self.step(comment, {}, join=f"CROSS JOIN {table.name}", where=only_if and f"{table.position} = 0 OR {only_if}")
        self._open_loops.append(table)

    def partition(self, *, without: Sequence[Constants]) -> str:
        """Return the window of a loan's rows that differ only in the tables that it is `without`."""
        others = (table.position for table in self._open_loops if table not in without)
        return f"PARTITION BY {', '.join([self._row_number, *others])}"

    def end_loop(self, comment: str, aggregates: Mapping[str, str], n_loops: int = 1) -> list[str]:
        """End the latest loops with `aggregates` over their rows, such as "AVG(x)", and keep one row of them."""
        ending = self._open_loops[-n_loops:]
        window = self.partition(without=ending)
        names = self.step(comment, {hint: f"{sql} OVER ({window})" for hint, sql in aggregates.items()})
        self.step("Keep one of those rows.", {}, where=" AND ".join(f"{table.position} = 0" for table in ending))
        del self._open_loops[-n_loops:]
        return names

    def _last_select(self, columns: Iterable[str]) -> str:
        """Return all steps, and a SELECT of these columns from the last."""
        steps = ",\n".join(self._definitions)
        return f"WITH {steps}\n{_select(columns)}\nFROM {self._last_step} step"

    def _as_lateral_join(self, results: Mapping[str, str]) -> str:
        forecast = indented(self._last_select(f"{sql} AS {name}" for name, sql in results.items()))
        select = _select([f"{LOAN}.*", *(f"forecast.{name}" for name in results)])
        return f"{select}\nFROM {self._table} {LOAN}\nCROSS JOIN LATERAL (\n{forecast}\n) forecast"

    def _as_json_join(self, results: Mapping[str, str]) -> str:
        """Return the query for SQLite, which has no LATERAL.

        But json_each may read the loan, and yields one row here.
        """
        packed = "json_array(json_array(\n" + indented(",\n".join(results.values())) + "\n))"
        forecast = indented(self._last_select([packed]))
        unpacked = (f"json_extract(forecast.value, '$[{position}]') AS {name}" for position, name in enumerate(results))
        select = _select([f"{LOAN}.*", *unpacked])
        return f"{select}\nFROM {self._table} {LOAN}, json_each((\n{forecast}\n)) forecast"

    def _as_plain_chain(self, results: Mapping[str, str]) -> str:
        keyword = self.dialect.hides_columns_by
        table_columns = f"step.* {keyword} ({', '.join(self._working_columns)})" if keyword else "step.*"
        chain = self._last_select([table_columns, *(f"{sql} AS {name}" for name, sql in results.items())])
        return f"{chain}\nORDER BY {self._row_number}" if keyword and self._row_number else chain

    def sql(self, heading: Sequence[str], results: Mapping[str, str]) -> str:
        """Return the whole query, which gives the table's columns and the `results`. The `heading` is its comment."""
        layouts = {"LATERAL": self._as_lateral_join, "json_each": self._as_json_join}
        body = layouts.get(self.dialect.hides_columns_by, self._as_plain_chain)(results)
        return "\n".join([*(f"-- {line}" for line in heading), body, ""]).replace(LINE_BREAK_IN_TEXT, "\n")
