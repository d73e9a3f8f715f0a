"""Check a saved model, a calibration or the bank's own forecasts on a new batch of loans, without any training data."""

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
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.incumbent import INCUMBENT, read_forecasts
from zoctn_gpb.inputs.inspection import Inspection
from zoctn_gpb.models.base import STEADY_FORECAST, Estimator, fitted_model
from zoctn_gpb.portfolio.simulation import simulate_sums
from zoctn_gpb.regulatory.calibrated import BOOK, Calibration, load_model_or_calibration
from zoctn_gpb.validation import checks as loan_checks
from zoctn_gpb.validation import stability, verdict
from zoctn_gpb.validation.checks import Check, Scored, unknown
from zoctn_gpb.validation.ecb import MAX_POOLS
from zoctn_gpb.validation.tables import all_tables

_N_SIMULATIONS = 1000
_ASSUMED_CYCLE_SD = 0.04  # A year's mean LGD is allowed to vary this much, unless the model simulates the cycle itself.
_P_VALUE_OF_RANKING = 0.01  # This is one-sided, both to pass and to fail.
_MIN_LOANS_FOR_RANKING = 30  # With fewer, the generalised AUC's standard error cannot be trusted.
_AUC_OF_CHANCE = 0.5

_Findings = tuple[dict[str, Check], dict[str, pd.DataFrame]]  # The checks by name, and the validators' tables.


@dataclass(frozen=True, eq=False)
class Monitoring:
    """The checks of a model on one batch of loans, which `monitor` returns.

    Attributes
    ----------
    table : DataFrame
        By check, as in a backtest's verdict: `status`, `figure`, `limit` and `sentence`.
    tables : dict
        The validators' tables, where losses are known. They are of the model or the calibration, or else the incumbent.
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


def _check_ranking(auc: pd.Series, n_loans: int) -> Check:
    """Check that the forecasts rank the losses better than chance. `auc` is the row of `generalised_auc`."""
    if n_loans < _MIN_LOANS_FOR_RANKING:
        return unknown(f"Under {_MIN_LOANS_FOR_RANKING} loans cannot show how well they are ranked.")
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


def _check_model(model: Estimator, batch: Batch, y: Array, exposure: Array | None, seed: int) -> _Findings:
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
    checks["ranking"] = _check_ranking(tables["generalised_auc"].iloc[0], len(y))
    return checks, tables


def _check_calibrated(pools: pd.DataFrame, y: Array, exposure: Array | None) -> _Findings:
    """Check that the `pools`, which `Calibration.predict` gave, lost no more than their LGD.

    That LGD is meant to hold in a downturn, so no cycle is allowed for. Losses above 1 count in full, as in it.
    """
    lgd = pools["calibrated_lgd"].to_numpy()
    losses = np.maximum(y, 0)
    loans = Scored(np.zeros(len(y)), losses, lgd, exposure, level_sd=0.0, is_conservative=True)
    pool = pd.Categorical(pools["pool"])
    tables = all_tables(losses, lgd, exposure, None, None, pool if len(pool.categories) <= MAX_POOLS else None)
    checks = {
        "level": loan_checks.level(loans),
        "money": loan_checks.money(loans),
        "pools": loan_checks.pools(loans, pool),
        "ranking": _check_ranking(tables["generalised_auc"].iloc[0], len(y)),
    }
    return checks, tables


def _check_incumbent(forecasts: Array, y: Array, exposure: Array | None, *, is_conservative: bool) -> _Findings:
    """Check the bank's own `forecasts`, as those of a model that gives only means. Blanks are left out."""
    rows = ~np.isnan(forecasts)
    if not rows.any():
        return {"level": unknown("No loan has both a forecast and a loss.")}, {}
    forecasts = forecasts[rows]
    y = y[rows]
    exposure = None if exposure is None else exposure[rows]
    loans = Scored(np.zeros(len(y)), np.clip(y, 0, 1), forecasts, exposure, level_sd=_ASSUMED_CYCLE_SD)
    loans = replace(loans, is_conservative=is_conservative)
    tables = all_tables(y, forecasts, exposure, distribution=None, simulate=None)
    checks = {
        "level": loan_checks.level(loans),
        "money": loan_checks.money(loans),
        "deciles": loan_checks.deciles(loans),
        "ranking": _check_ranking(tables["generalised_auc"].iloc[0], len(y)),
    }
    return checks, tables


def _with_open_workouts(checks: dict[str, Check], open_share: float) -> dict[str, Check]:
    """Return the `checks` of a batch's closed loans, with that of its open ones.

    If too many are open, the checks of the closed ones become "unknown". That is no fault of the model's, and must not
    fail a scheduled run, so the check of open workouts only warns.
    """
    if open_share <= verdict.MAX_OPEN_SHARE:
        return checks | {"open_workouts": verdict.open_workouts(open_share, immature=[], n_periods=1)}
    too_many = replace(verdict.open_workouts(open_share, ["the batch"], n_periods=1), status="warn")
    return verdict.mark_as_unfair_sample(checks) | {"open_workouts": too_many}


def _check_drift_of_forecasts(model: Estimator, batch: Batch) -> Check:
    """Check the forecasts for drift, with the period's level taken out of them."""
    remembered = model.latest_forecasts_
    if remembered is None or remembered.name == STEADY_FORECAST:
        return stability.drift(remembered, model.steady_means(batch))
    # An older file has the forecasts as of the loans' own periods.
    moves_with_time = batch.period is not None or model.fitted_.encoder.geometry.kind == "spatiotemporal"
    return stability.drift(remembered, model.means(batch), moves_with_time)


def _check_drift_of_pools(calibration: Calibration, pools: pd.DataFrame) -> Check:
    """Check the loans' shares by pool against those of the calibration's history."""
    loans = calibration.table["loans"].drop(BOOK)
    history = Column("pool", "category", tuple(loans.index), rows=max(round(loans.sum()), 1), counts=tuple(loans))
    return stability.drift(history, loans.index.get_indexer(pools["pool"]).astype(float))


def _check_drift_of_features(model: Estimator, batch: Batch) -> dict[str, Check]:
    time_varying = model.fitted_.describe().time_varying_features
    return {
        f"feature {column.name}": stability.drift(column, batch.matrix[:, j], j in time_varying)
        for j, column in enumerate(model.fitted_.encoder.schema.columns)
    }


def _read_subject(subject: Any) -> tuple[Estimator | None, Calibration | None]:
    """Return the model and any calibration that the first argument of `monitor` stands for."""
    if isinstance(subject, str | os.PathLike):
        return load_model_or_calibration(subject)
    if isinstance(subject, Calibration):
        return subject.model, subject
    if subject is not None:
        fitted_model(subject)
    return subject, None


def _read_incumbent(incumbent: Any, X: Any) -> pd.Series | None:
    """Return the incumbent's values, which are given as such or as the name of a column of `X`."""
    if isinstance(incumbent, str):
        return _columns.require(_tables.table(X), incumbent, "incumbent")
    return None if incumbent is None else _tables.series(incumbent, "incumbent")


def monitor(
    model: Any,
    X: Any,
    y: Any = None,
    coords: Any = None,
    *,
    time: Any = None,
    exposure: Any = None,
    incumbent: Any = None,
    conservative: bool = False,
    random_state: int = 0,
) -> Monitoring:
    """Check a model, a calibration or the bank's own forecasts on a new batch of loans, which is judged as one period.

    Each feature and the forecasts are checked for drift. With `y`, the verdict's checks and the validators' tests are
    run as well.

    Parameters
    ----------
    model : estimator, Calibration, str, Path or None
        A fitted model or a calibration, or the path of one. Of a calibration, the final LGD is tested by pool, and only
        one that is too low fails. None leaves just the incumbent.
    X, coords, time
        The loans' features, places and times of default, as in `predict`. `X` has a calibration's own pools too.
    y : array-like of shape (loans,), optional
        Realised LGD, which is missing for a loan that is still open.
    exposure : array-like of shape (loans,), optional
        The exposures, for the check of the money lost and for `loss_measures`.
    incumbent : str or array-like of shape (loans,), optional
        The bank's own forecasts, or their column in `X`. Beside a model's, their checks begin with "incumbent".
    conservative : bool
        Whether the incumbent is meant to be too high, so that only a forecast that is too low fails.
    random_state : int
        The seed of the simulations and of the randomised PIT values.

    Returns
    -------
    Monitoring
    """
    model, calibration = _read_subject(model)
    incumbent = _read_incumbent(incumbent, X)
    if incumbent is None and (model is None or conservative):
        raise InputError("There is no incumbent. Give the bank's own forecasts as incumbent=, or only a model.")
    if incumbent is not None and y is None:
        raise InputError("The incumbent is judged by the losses. Give them as y.")
    _columns.check_aligned(X=X, y=y, exposure=exposure, incumbent=incumbent)
    n_loans = len(_tables.table(X) if incumbent is None else incumbent)
    if not n_loans:
        raise InputError("There are no loans to monitor.")
    losses = np.full(n_loans, np.nan) if y is None else _columns.numbers(_tables.series(y, "y"), "y")
    if advice := _columns.wrong_scale_advice(losses):
        raise InputError(f"y is far above 1 for many loans. {advice}")
    is_closed = ~np.isnan(losses)
    closed = losses[is_closed], None if exposure is None else _columns.amounts(exposure, "exposure")[is_closed]

    of_batch: dict[str, Check] = {}
    of_features: dict[str, Check] = {}
    of_losses: dict[str, Check] = {}
    tables: dict[str, pd.DataFrame] = {}
    if model is not None:
        inspection = model.fitted_.encoder.inspection()
        batch = model.fitted_.encoder.read(X, coords, inspection, time=time)
        of_features = _check_drift_of_features(model, batch)
        with limit_threads(model.n_jobs):
            of_batch = {"inputs": _check_inputs(inspection), "forecasts": _check_drift_of_forecasts(model, batch)}
            if calibration is not None:
                pools = calibration.predict_batch(batch, _tables.table(X))
                of_batch["pool shares"] = _check_drift_of_pools(calibration, pools)
            if is_closed.any() and calibration is not None:
                of_losses, tables = _check_calibrated(pools[is_closed], *closed)
            elif is_closed.any():
                of_losses, tables = _check_model(model, batch.take(is_closed), *closed, random_state)
    if incumbent is not None and is_closed.any():
        checks, its_tables = _check_incumbent(
            read_forecasts(incumbent)[is_closed], *closed, is_conservative=conservative
        )
        prefix = "" if model is None else f"{INCUMBENT} "
        of_losses |= {f"{prefix}{name}": check for name, check in checks.items()}
        tables = tables or its_tables
    if y is not None:
        of_losses = _with_open_workouts(of_losses, float(1 - is_closed.mean()))
    return Monitoring(verdict.as_table(of_batch | of_losses | of_features), tables, n_loans)
