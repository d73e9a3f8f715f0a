"""How each database spells what a query needs.

Names, text and types go through sqlglot, and the rest is standard SQL.
"""

import math
import re
from dataclasses import dataclass
from typing import Literal

from sqlglot import exp

from zoctn_gpb.errors import InputError, check_choice, quoted

# While a query is laid out, this stands for a line break within a name or a label, which must not be indented.
LINE_BREAK_IN_TEXT = "\0"
_MAX_DIGITS_OF_A_DECIMAL = 12


@dataclass(frozen=True)
class Dialect:
    """One database.

    Attributes
    ----------
    name : str
        What sqlglot calls it.
    hides_columns_by : {"EXCLUDE", "EXCEPT", "LATERAL", "json_each", ""}
        How the result can be rid of the query's working columns. The empty text means that they stay.
    year, day_of_year : str
        Templates for those parts of a date, as numbers.
    any_order : str
        What numbers rows in no particular order.
    optimiser_barrier : str
        What ends a step, so that the planner does not copy its expressions into each place that uses them.
    has_values : bool
        Whether a table of constants can be written with VALUES.
    without_nan : str
        A template that turns a double's NaN into NULL.
    stores_names_in_capitals : bool
        Whether a name that was created without quotes is in capitals.
    """

    name: str
    hides_columns_by: Literal["EXCLUDE", "EXCEPT", "LATERAL", "json_each", ""]
    year: str = "EXTRACT(YEAR FROM {})"
    day_of_year: str = "EXTRACT(DOY FROM {})"
    any_order: str = ""
    optimiser_barrier: str = ""
    has_values: bool = False
    without_nan: str = "{}"
    stores_names_in_capitals: bool = False

    def _spell(self, expression: exp.Expression, text: str) -> str:
        if LINE_BREAK_IN_TEXT in text:
            raise InputError(f"{quoted(text)} has a NUL character, which SQL cannot hold. Remove it, and fit again.")
        return expression.sql(self.name).replace("\n", LINE_BREAK_IN_TEXT)

    def identifier(self, name: str) -> str:
        """Return a table's or a column's name in quotes. A plain name in small letters is spelt as it is stored."""
        if self.stores_names_in_capitals and re.fullmatch("[a-z][a-z0-9_]*", name):
            name = name.upper()
        return self._spell(exp.to_identifier(name, quoted=True), name)

    def text(self, value: str) -> str:
        """Return a literal of text."""
        is_national = self.name == "tsql" and not value.isascii()
        return "N" * is_national + self._spell(exp.Literal.string(value), value)

    def cast(self, sql: str, to: Literal["DOUBLE", "TEXT", "DATE"]) -> str:
        """Return the expression `sql`, converted to a type."""
        if to == "TEXT" and self.name == "oracle":  # sqlglot would make it a CLOB, which cannot be compared.
            return f"TO_CHAR({sql})"
        target = "NVARCHAR(4000)" if to == "TEXT" and self.name == "tsql" else to
        return exp.cast(exp.Var(this="VALUE"), target).sql(self.name).replace("VALUE", sql)

    def date(self, iso_date: str) -> str:
        return f"DATE '{iso_date}'" if self.name == "oracle" else self.cast(f"'{iso_date}'", "DATE")

    def control_character(self, character: str) -> str:
        return f"{'CHAR' if self.name in ('sqlite', 'tsql') else 'CHR'}({ord(character)})"

    def logarithm(self, sql: str) -> str:
        return f"LOG({sql})" if self.name == "tsql" else f"LN({sql})"

    @property
    def from_nothing(self) -> str:
        """What follows a SELECT of constants."""
        return " FROM dual" if self.name == "oracle" else ""


_DIALECTS = (
    Dialect("postgres", "LATERAL", optimiser_barrier="OFFSET 0", has_values=True, without_nan="NULLIF({}, 'NaN')"),
    Dialect("duckdb", "EXCLUDE", has_values=True, without_nan="NULLIF({}, CAST('NaN' AS DOUBLE))"),
    Dialect(
        "sqlite",
        "json_each",
        year="CAST(STRFTIME('%Y', {}) AS INTEGER)",
        day_of_year="CAST(STRFTIME('%j', {}) AS INTEGER)",
        optimiser_barrier="LIMIT -1 OFFSET 0",
        has_values=True,
    ),
    Dialect("tsql", "", year="YEAR({})", day_of_year="DATEPART(DAYOFYEAR, {})", any_order="ORDER BY (SELECT NULL)"),
    Dialect(
        "oracle",
        "",
        day_of_year="TO_NUMBER(TO_CHAR({}, 'DDD'))",
        any_order="ORDER BY NULL",
        stores_names_in_capitals=True,
    ),
    Dialect(
        "snowflake",
        "EXCLUDE",
        any_order="ORDER BY NULL",
        without_nan="NULLIF({}, CAST('NaN' AS DOUBLE))",
        stores_names_in_capitals=True,
    ),
    Dialect("bigquery", "EXCEPT", day_of_year="EXTRACT(DAYOFYEAR FROM {})", without_nan="IF(IS_NAN({0}), NULL, {0})"),
    Dialect("spark", "", any_order="ORDER BY NULL", without_nan="NULLIF({}, CAST('NaN' AS DOUBLE))"),
)
DIALECTS = {dialect.name: dialect for dialect in _DIALECTS}
_OTHER_NAMES = {"postgresql": "postgres", "sqlserver": "tsql", "mssql": "tsql"}


def find_dialect(name: str) -> Dialect:
    """Return the dialect of this name, in any letter case. SQL Server is also "sqlserver"."""
    key = re.sub("[ _]", "", str(name).lower())
    check_choice("dialect", key, [*DIALECTS, *_OTHER_NAMES])
    return DIALECTS[_OTHER_NAMES.get(key, key)]


def number(value: float) -> str:
    """Write a number without loss, with an exponent so that it is no integer. A negative one is in brackets."""
    assert math.isfinite(value)
    text = repr(abs(float(value))).removesuffix(".0")
    text = text if "e" in text else f"{text}e0"
    return f"(-{text})" if value < 0 else text


def threshold(value: float) -> str:
    """Write a number that is only compared with. A short one stays a plain decimal, which converts without loss."""
    text = repr(float(value)).removesuffix(".0")
    return text if len(text) <= _MAX_DIGITS_OF_A_DECIMAL else number(value)
