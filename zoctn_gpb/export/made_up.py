"""Make up loans that try every part of a query, and give their right answers. Each column is drawn on its own."""

from itertools import chain, count
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _dates, _files
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import collect_warnings
from zoctn_gpb.export.subject import Export, coordinate_names
from zoctn_gpb.inputs import spelling
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.scorecard.model import ScorecardModel

_N_LOANS = 300
_BLANK_SHARE = 0.04
_SIGNIFICANT_DIGITS = 4
_MAX_DECIMALS = 8


def _labels(column: Column, *, with_new: bool) -> list[str]:
    """Return the labels, also in capitals. Those that a CSV file would change, or take for a blank, are left out."""
    labels = [
        label for label in column.levels if _files.is_plain_text(label) and spelling.key(label) not in spelling.BLANKS
    ]
    in_capitals = [label.upper() for label in labels if label.isascii() and not np.isnan(column.code(label.upper()))]
    are_truth_values = {label.lower() for label in labels} <= {"true", "false"}
    # A new label is short, and a number if all the others are, so that it fits the type of the bank's column.
    candidates = map(str, count()) if all(map(spelling.is_number, labels)) else chain("?~", map(str, count()))
    new_label = next(label for label in candidates if np.isnan(column.code(label)))
    new = [new_label] if with_new and not are_truth_values else []
    return [*labels, *labels, *in_capitals, *new]


def _numbers(column: Column, edges: list[float]) -> list[Any]:
    """Return values between the training quantiles, and any `edges` of bins, with no more decimals than those had."""
    known = np.array(
        column.quantiles or [limit for limit in (column.low, column.high) if np.isfinite(limit)] or edges or [0.0]
    )
    between = (known + np.r_[known[1:], known[-1]]) / 2
    if column.kind == "date":
        return [_dates.first_day_from(value) for value in (*between, *edges)]
    decimals = next(
        (n for n in range(_MAX_DECIMALS) if np.allclose(known, known.round(n), rtol=1e-12, atol=0)), _MAX_DECIMALS
    )
    short = [float(f"{value:.{_SIGNIFICANT_DIGITS}g}") for value in between]
    return [round(value, decimals or None) for value in (*short, *edges)]


def _drawn(values: list[Any], rng: np.random.Generator, blank_share: float = 0.0) -> Array:
    """Return the `values` in a random order, as often as it takes, with some blanks."""
    drawn = np.resize(rng.permutation(np.array(values or [None], object)), _N_LOANS)
    drawn[rng.random(_N_LOANS) < blank_share] = None
    return rng.permutation(drawn)


def made_up_loans(export: Export) -> pd.DataFrame:
    """Return loans with the columns that the query reads, and each of its results under a name that begins "right_"."""
    rng = np.random.default_rng(0)
    fitted = export.fitted
    schema = fitted.encoder.schema
    edges: dict[int, list[float]] = {}
    for scored in fitted.terms if isinstance(fitted, ScorecardModel) else ():
        for binning in scored.term.binnings:
            edges.setdefault(binning.feature, []).extend(binning.edges)

    columns = {"test_loan": np.arange(1, _N_LOANS + 1)}
    for j, column in enumerate(schema.columns):
        values = _labels(column, with_new=True) if column.is_categorical else _numbers(column, edges.get(j, []))
        columns[column.name] = _drawn(values, rng, _BLANK_SHARE)
    coordinates = coordinate_names(fitted) if fitted.encoder.geometry.kind else []
    if export.places is not None:
        places = export.places
        if export.place_key is not None:
            places = places[places[export.place_key].map(_files.is_plain_text)]
        columns |= places.iloc[rng.integers(len(places), size=_N_LOANS)].to_dict("list")
        coordinates = list(places.columns[-2:])
    else:
        for j, name in enumerate(coordinates, len(schema.columns)):
            below_all = [min(edges.get(j) or [1.0]) - 1]
            columns[name] = _drawn([*below_all, *edges.get(j, [])], rng)
    if export.pool_column is not None:
        columns[export.pool_column.name] = _drawn(_labels(export.pool_column, with_new=False), rng)
    loans = pd.DataFrame(columns, dtype=object)
    return loans.assign(**{f"right_{name}": values for name, values in _answers(export, loans, coordinates).items()})


def _answers(export: Export, loans: pd.DataFrame, coordinates: list[str]) -> dict[str, Any]:
    """Return the results of the query, as the model gives them in Python."""
    encoder = export.fitted.encoder
    X = loans[encoder.schema.names].copy()
    for column in encoder.schema.columns:
        if column.kind == "duration":
            X[column.name] = pd.to_timedelta(X[column.name].astype(float), unit="D")
    coords = loans[coordinates].astype(float) if coordinates and not encoder.geometry.in_features else None
    if coords is not None and encoder.geometry.width == 3:
        coords.insert(0, (*encoder.geometry.names, "period")[0], export.period)
    with collect_warnings():  # These loans are meant to look unlike the training loans.
        batch = encoder.read(encoder.schema.with_time_column(X, export.period), coords, time=export.period)
    forecast = export.fitted.forecast(batch).distribution()
    answers = {"expected_lgd": forecast.mean(), "prob_zero": forecast.prob_zero(), "prob_one": forecast.prob_one()}
    return (
        answers
        if export.calibration is None
        else answers | dict(export.calibration.predict_batch(batch, loans).items())
    )
