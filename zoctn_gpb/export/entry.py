"""`to_sql`: put the query together."""

from typing import Any

import pandas as pd

from zoctn_gpb._release import __version__
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb.errors import InputError
from zoctn_gpb.export.dialects import find_dialect, number
from zoctn_gpb.export.effects import Setting
from zoctn_gpb.export.features import Feature, read_features
from zoctn_gpb.export.forecast import forecast_of, pools
from zoctn_gpb.export.query import Query
from zoctn_gpb.export.subject import Export, batch_at_places
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.scorecard.model import ScorecardModel


def _find_places(query: Query, places: pd.DataFrame, key: str | None) -> tuple[str, list[str]]:
    """Add the steps that find each loan among the places. Return its position there, and its coordinates."""
    names = list(places.columns[-2:])
    columns = {f"place_{axis}": [number(value) for value in places[name]] for axis, name in zip("xy", names)}
    if key is None:
        features = read_features(query, [Column(name, "number") for name in names])
    else:
        features = read_features(query, [Column(key, "category", levels=tuple(places[key]), rows=len(places))])
        columns = {"place": [query.dialect.text(label) for label in places[key]]} | columns
    table = query.constants("places", columns)
    condition = " AND ".join(f"{feature.sql} = {listed}" for feature, listed in zip(features, table.columns.values()))
    query.look_up("Find the loan's place. One that is not listed gets NULL for a forecast.", table, condition)
    return table.position, list(table.columns.values())[-2:]


def write_query(export: Export, table: str, dialect: str) -> str:
    """Return the query of `to_sql`."""
    if not isinstance(table, str) or not all(table.split(".")):
        raise InputError(f"table must be a name, such as 'loans' or 'risk.loans', not {table!r}.")
    query = Query(find_dialect(dialect), table)
    inputs = export.inputs()
    features = dict(zip(inputs, read_features(query, list(inputs.values()))))
    place_number = None
    if export.places is not None:
        place_number, coordinates = _find_places(query, export.places, export.place_key)
        if isinstance(export.fitted, ScorecardModel):
            first = len(export.fitted.schema.columns)
            features |= {
                first + axis: Feature(query.dialect, Column(sql, "number"), sql) for axis, sql in enumerate(coordinates)
            }
    with limit_threads(export.model.n_jobs):
        setting = Setting(batch_at_places(export), place_number)
        forecast = forecast_of(query, export.fitted, features, setting)
        results = {"expected_lgd": forecast.mean, "prob_zero": forecast.zero, "prob_one": forecast.one}
        if export.calibration is not None:
            results |= pools(query, export, features, setting, forecast.mean)
    for column in inputs.values():
        if column.name.lower() in results:
            raise InputError(
                f"The feature {column.name!r} has the name of one of the query's results. Rename it, and fit again."
            )
    period = "" if export.period is None else f" in the period {str(export.period)!r}"
    heading = [f"The LGD of a new default{period}.", f"Written by zoctn_gpb {__version__}."]
    return query.sql(heading, results)


def to_sql(
    model: Any,
    table: str = "loans",
    dialect: str = "postgres",
    *,
    period: Any = None,
    places: Any = None,
    place_key: str | None = None,
) -> str:
    """Return one SELECT that gives a table's columns, and each loan's `expected_lgd`, `prob_zero` and `prob_one`.

    The forecasts are those of `predict` for a new default. A calibration adds `pool` and `calibrated_lgd`.

    Parameters
    ----------
    model : estimator or Calibration
        A fitted scorecard, a linear or boosted ZOC-TN or Tobit model, or a hurdle; or a calibration of one.
    table : str
        The table or view of loans, whose columns are named as the features are. A dot parts it from its schema.
    dialect : {"postgres", "sqlserver", "oracle", "snowflake", "bigquery", "spark", "duckdb", "sqlite"}
        The database.
    period : optional
        For a model with a period effect or a spatio-temporal GP: the time of default, as `predict` takes it.
    places : DataFrame, optional
        For a model with a GP: the coordinates of every place that loans may have. Any other gets NULL for a forecast.
    place_key : str, optional
        A column of both `places` and the table, such as a postcode. Loans then need no coordinates.

    Examples
    --------
    >>> from zoctn_gpb import LGDScorecard
    >>> from zoctn_gpb.data import simulate_book
    >>> book = simulate_book(1000)
    >>> card = LGDScorecard().fit(book[["ltv_at_default"]], book["lgd"])
    >>> to_sql(card, table="loans", dialect="postgres").splitlines()[0]
    '-- The LGD of a new default.'
    """
    return write_query(Export.of(model, period, places, place_key), table, dialect)
