"""Checking a saved model on a new batch, without its training data."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from zoctn_gpb import _columns, _tables, scores
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.inspection import Inspection
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.models.loading import load
from zoctn_gpb.portfolio.simulation import simulate_sums
from zoctn_gpb.regulatory.history import moving_with_time
from zoctn_gpb.validation import stability, verdict
from zoctn_gpb.validation.checks import Check, Scored, unknown
from zoctn_gpb.validation.tables import all_tables

_DRAWS = 1000
_USUAL_CYCLE = 0.04  # of a year's mean LGD, which is allowed for where the model has no period effect of its own
_RANKING_RISK = 0.01


@dataclass(frozen=True, eq=False)
class Monitoring:
    """Returned by `monitor`.

    Attributes
    ----------
    table : DataFrame
        By check, as in a backtest's verdict: `status`, `figure`, `limit` and `sentence`.
    tables : dict
        The validators' tables, where losses are known.
    """

    table: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    n_loans: int

    @property
    def failed(self) -> bool:
        return bool((self.table["status"] == "fail").any())

    def __repr__(self) -> str:
        figures = self.table[["status", "figure", "limit"]].to_string(float_format="{:.3f}".format, na_rep="-")
        return f"{verdict.headline(self.table, 'The batch')}\n{figures}"


def _inputs(inspection: Inspection) -> Check:
    found = [finding.text for finding in inspection.findings() if finding.serious]
    return Check("warn" if found else "pass", len(found), 0, " ".join(found) or "No column looks wrong.")


def _ranking(auc: pd.Series) -> Check:
    if not auc["std_error"] > 0:
        return unknown("The forecasts or the losses all fall in one of the ECB's segments.")
    finding = f"The generalised AUC is {auc['gauc']:.3f}, where 0.5 is no ranking power"
    chance = ndtr((0.5 - auc["gauc"]) / auc["std_error"])
    if chance < _RANKING_RISK:
        return Check("pass", auc["gauc"], 0.5, f"{finding}.")
    if chance > 1 - _RANKING_RISK:
        return Check("fail", auc["gauc"], 0.5, f"{finding}: it ranks the wrong way round.")
    return Check("warn", auc["gauc"], 0.5, f"{finding}, and is no better than chance could make it.")


def _of_losses(
    model: Estimator, batch: Batch, y: Array, exposure: Array | None, seed: int
) -> tuple[dict[str, Check], dict[str, pd.DataFrame]]:
    forecast, capped = model.fitted_.forecast(batch), np.clip(y, 0, 1)
    distribution = forecast.distribution()
    draws_the_cycle = model.has_distribution and model.fitted_.describe().periods is not None
    cycle = 0.0 if draws_the_cycle else _USUAL_CYCLE
    loans = Scored(np.zeros(len(y)), capped, distribution.mean(), exposure, level_sd=cycle)

    def simulate(loadings: Any) -> Array:
        return simulate_sums(forecast, True, loadings, _DRAWS, seed, None)

    if model.has_distribution:
        tables = all_tables(y, loans.mean, exposure, distribution, simulate)
        loans = replace(
            loans,
            pit=scores.pit(capped, distribution, random_state=seed),
            prob_zero=distribution.prob_zero(),
            prob_one=distribution.prob_one(),
            level_sd=float(np.hypot(cycle, simulate(np.full((1, len(y)), 1 / len(y))).std())),
        )
    else:
        tables = all_tables(y, loans.mean, exposure, None, None)
    found = {name: check for name, check in verdict.of_loans(loans, {}).items() if name != "segments"}
    return found | {"ranking": _ranking(tables["generalised_auc"].iloc[0])}, tables


def monitor(
    model: Any,
    X: Any,
    y: Any = None,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
    random_state: int = 0,
) -> Monitoring:
    """The stability of each feature and of the forecasts; and with `y`, the verdict's checks and the validators' tests.

    `model` is a fitted model or the path of one. `y` is missing for a loan that is still open. The batch is judged as
    one period.
    """
    model = load(model) if isinstance(model, str | os.PathLike) else model
    fitted = fitted_model(model)
    _columns.check_aligned(X=X, y=y, exposure=exposure)
    inspection, moving, tables = fitted.encoder.inspection(), moving_with_time(fitted), dict[str, pd.DataFrame]()
    batch = fitted.encoder.read(X, coords, inspection, time=time)
    if not len(batch):
        raise InputError("There are no loans to monitor.")
    with limit_threads(model.n_jobs):
        found = {
            "inputs": _inputs(inspection),
            "forecasts": stability.drift(model.latest_forecasts_, model.means(batch)),
        }
        if y is not None:
            losses = _columns.numbers(_tables.series(y, "y"), "y")
            known, judged = ~np.isnan(losses), dict[str, Check]()
            amounts = None if exposure is None else _columns.amounts(exposure, "exposure")[known]
            if known.any():
                judged, tables = _of_losses(model, batch.take(known), losses[known], amounts, random_state)
            share = float(1 - known.mean())
            sample = verdict.open_workouts(share, [], 1)
            if share > verdict.IMMATURE:  # which is no fault of the model's, and so must not fail a scheduled run
                sample = replace(verdict.open_workouts(share, ["the batch"], 1), status="warn")
                judged = verdict.of_quick_workouts(judged)
            found |= judged | {"open_workouts": sample}
    for j, column in enumerate(fitted.encoder.schema.columns):
        found[f"feature {column.name}"] = stability.drift(column, batch.matrix[:, j], j in moving)
    return Monitoring(verdict.as_table(found), tables, len(batch))
