"""Check a saved model on a new batch of loans, without its training data."""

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
from zoctn_gpb.validation import stability, verdict
from zoctn_gpb.validation.checks import Check, Scored, unknown
from zoctn_gpb.validation.tables import all_tables

_N_SIMULATIONS = 1000
_ASSUMED_CYCLE_SD = 0.04  # A year's mean LGD is allowed to vary this much, unless the model simulates the cycle itself.
_P_VALUE_OF_RANKING = 0.01  # This is one-sided, both to pass and to fail.
_AUC_OF_CHANCE = 0.5


@dataclass(frozen=True, eq=False)
class Monitoring:
    """The checks of a model on one batch of loans, which `monitor` returns.

    Attributes
    ----------
    table : DataFrame
        By check, as in a backtest's verdict: `status`, `figure`, `limit` and `sentence`.
    tables : dict
        The validators' tables, where losses are known.
    n_loans : int
        The size of the batch, with its open loans.
    """

    table: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    n_loans: int

    @property
    def failed(self) -> bool:
        """Tell whether any check fails."""
        return bool((self.table["status"] == "fail").any())

    def __repr__(self) -> str:
        figures = self.table[["status", "figure", "limit"]].to_string(float_format="{:.3f}".format, na_rep="-")
        return f"{verdict.headline(self.table, 'The batch')}\n{figures}"


def _check_inputs(inspection: Inspection) -> Check:
    """Return a check that warns of every serious finding about the batch's columns."""
    findings = [finding.text for finding in inspection.findings() if finding.serious]
    return Check("warn" if findings else "pass", len(findings), 0, " ".join(findings) or "No column looks wrong.")


def _check_ranking(auc: pd.Series) -> Check:
    """Check that the forecasts rank the losses better than chance. `auc` is the row of `generalised_auc`."""
    if not auc["std_error"] > 0:
        return unknown("The forecasts or the losses all fall in one of the ECB's segments.")
    gauc = auc["gauc"]
    finding = f"The generalised AUC is {gauc:.3f}, where 0.5 is no ranking power"
    p_value = ndtr((_AUC_OF_CHANCE - gauc) / auc["std_error"])
    if p_value < _P_VALUE_OF_RANKING:
        return Check("pass", gauc, _AUC_OF_CHANCE, f"{finding}.")
    if p_value > 1 - _P_VALUE_OF_RANKING:
        return Check("fail", gauc, _AUC_OF_CHANCE, f"{finding}: it ranks the wrong way round.")
    return Check("warn", gauc, _AUC_OF_CHANCE, f"{finding}, and is no better than chance could make it.")


def _check_closed_loans(
    model: Estimator, batch: Batch, y: Array, exposure: Array | None, seed: int
) -> tuple[dict[str, Check], dict[str, pd.DataFrame]]:
    """Return the verdict's checks and the validators' tables for loans whose loss `y` is known, as one period.

    One period cannot show how large the cycle is. So the noise of the mean loss is simulated from the model, and an
    assumed cycle is added unless the simulation has a period effect.
    """
    forecast = model.fitted_.forecast(batch)
    distribution = forecast.distribution()
    capped = np.clip(y, 0, 1)
    simulates_cycle = model.has_distribution and model.fitted_.describe().periods is not None
    cycle_sd = 0.0 if simulates_cycle else _ASSUMED_CYCLE_SD
    one_period = np.zeros(len(y))
    loans = Scored(one_period, capped, distribution.mean(), exposure, level_sd=cycle_sd)

    def simulate(loadings: Any) -> Array:
        return simulate_sums(forecast, joint=True, loadings=loadings, n_sims=_N_SIMULATIONS, seed=seed, shock=None)

    if model.has_distribution:
        tables = all_tables(y, loans.mean, exposure, distribution, simulate)
        draws_of_mean = simulate(np.full((1, len(y)), 1 / len(y)))
        loans = replace(
            loans,
            pit=scores.pit(capped, distribution, random_state=seed),
            prob_zero=distribution.prob_zero(),
            prob_one=distribution.prob_one(),
            level_sd=float(np.hypot(cycle_sd, draws_of_mean.std())),
        )
    else:
        tables = all_tables(y, loans.mean, exposure, distribution=None, simulate=None)
    checks = verdict.check_loans(loans, segments={})
    del checks["segments"]
    checks["ranking"] = _check_ranking(tables["generalised_auc"].iloc[0])
    return checks, tables


def _check_losses(
    model: Estimator, batch: Batch, y: Any, exposure: Any, seed: int
) -> tuple[dict[str, Check], dict[str, pd.DataFrame]]:
    """Return the checks and the validators' tables for a batch whose losses `y` are missing for its open loans.

    If too many are open, the checks of the closed ones become "unknown". That is no fault of the model's, and must not
    fail a scheduled run, so the check of open workouts only warns.
    """
    losses = _columns.numbers(_tables.series(y, "y"), "y")
    is_closed = ~np.isnan(losses)
    closed_exposure = None if exposure is None else _columns.amounts(exposure, "exposure")[is_closed]
    checks: dict[str, Check] = {}
    tables: dict[str, pd.DataFrame] = {}
    if is_closed.any():
        checks, tables = _check_closed_loans(model, batch.take(is_closed), losses[is_closed], closed_exposure, seed)
    open_share = float(1 - is_closed.mean())
    if open_share > verdict.MAX_OPEN_SHARE:
        checks = verdict.mark_as_unfair_sample(checks)
        checks["open_workouts"] = replace(verdict.open_workouts(open_share, ["the batch"], n_periods=1), status="warn")
    else:
        checks["open_workouts"] = verdict.open_workouts(open_share, immature=[], n_periods=1)
    return checks, tables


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
    """Check a model on a new batch of loans, which is judged as one period.

    Each feature and the forecasts are checked for drift. With `y`, the verdict's checks and the validators' tests are
    run as well.

    Parameters
    ----------
    model : estimator, str or Path
        A fitted model, or the path of one.
    X, coords, time
        The loans' features, places and times of default, as in `predict`.
    y : array-like of shape (loans,), optional
        Realised LGD, which is missing for a loan that is still open.
    exposure : array-like of shape (loans,), optional
        The exposures, for the check of the money lost and for `loss_measures`.
    random_state : int
        The seed of the simulations and of the randomised PIT values.

    Returns
    -------
    Monitoring
    """
    model = load(model) if isinstance(model, str | os.PathLike) else model
    fitted = fitted_model(model)
    _columns.check_aligned(X=X, y=y, exposure=exposure)
    inspection = fitted.encoder.inspection()
    batch = fitted.encoder.read(X, coords, inspection, time=time)
    if not len(batch):
        raise InputError("There are no loans to monitor.")
    tables: dict[str, pd.DataFrame] = {}
    with limit_threads(model.n_jobs):
        checks = {
            "inputs": _check_inputs(inspection),
            "forecasts": stability.drift(model.latest_forecasts_, model.means(batch)),
        }
        if y is not None:
            checks_of_losses, tables = _check_losses(model, batch, y, exposure, random_state)
            checks |= checks_of_losses
    time_varying = fitted.describe().time_varying_features
    for j, column in enumerate(fitted.encoder.schema.columns):
        checks[f"feature {column.name}"] = stability.drift(column, batch.matrix[:, j], j in time_varying)
    return Monitoring(verdict.as_table(checks), tables, len(batch))
