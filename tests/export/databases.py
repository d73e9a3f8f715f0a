"""Run a query on a frame of loans in DuckDB, SQLite or the PostgreSQL server that ZOCTN_GPB_POSTGRES names."""

import os
import sqlite3
from contextlib import closing

import duckdb
import pandas as pd
import psycopg
import pytest

DATABASES = ("duckdb", "sqlite", "postgres")
_TYPE_BY_KIND = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "TIMESTAMP"}


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _rows(loans, *, dates_as_text):
    dates = {name: column.astype(str).mask(column.isna()) for name, column in loans.select_dtypes("datetime").items()}
    loans = loans.assign(**dates) if dates_as_text else loans
    return [[None if pd.isna(value) else value for value in row] for row in loans.astype(object).to_numpy().tolist()]


def _result(cursor):
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def run(database, query, loans, table="loans"):
    """Return the result of the query, with the `loans` in a table of that name."""
    columns = ", ".join(
        f"{_quoted(name)} {_TYPE_BY_KIND.get(dtype.kind, 'TEXT')}" for name, dtype in loans.dtypes.items()
    )
    create = f"CREATE TEMPORARY TABLE {_quoted(table)} ({columns})"
    if database == "duckdb":
        with duckdb.connect(config={"threads": 1}) as connection:
            connection.execute(create)
            connection.register("given", loans.set_axis([f"c{j}" for j in range(loans.shape[1])], axis=1))
            connection.execute(f"INSERT INTO {_quoted(table)} SELECT * FROM given")
            return _result(connection.execute(query))
    if database == "sqlite":
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.execute(create)
            marks = ", ".join("?" * loans.shape[1])
            connection.executemany(f"INSERT INTO {_quoted(table)} VALUES ({marks})", _rows(loans, dates_as_text=True))
            return _result(connection.execute(query))
    if not os.environ.get("ZOCTN_GPB_POSTGRES"):
        pytest.skip("ZOCTN_GPB_POSTGRES does not name a PostgreSQL server")
    with psycopg.connect(os.environ["ZOCTN_GPB_POSTGRES"]) as connection:
        connection.execute(create)
        with connection.cursor().copy(f"COPY {_quoted(table)} FROM STDIN") as copy:
            for row in _rows(loans, dates_as_text=False):
                copy.write_row(row)
        return _result(connection.execute(query))
