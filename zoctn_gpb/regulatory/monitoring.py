"""Check a saved model, a calibration or the bank's own forecasts on a new batch of loans, without any training data."""

import os
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.incumbent import INCUMBENT, read_forecasts, signs_of_leakage
from zoctn_gpb.models.base import STEADY_FORECAST, Estimator, fitted_model
from zoctn_gpb.regulatory.batch_losses import (
    Losses,
    check_final_lgd,
    check_incumbent,
    check_model,
    failures_whatever_is_open,
    with_open_workouts,
)
from zoctn_gpb.regulatory.calibrated import BOOK, Calibration, load_model_or_calibration
from zoctn_gpb.validation import stability, verdict
from zoctn_gpb.validation.checks import Check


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


def _check_inputs(findings: list[str]) -> Check:
    """Return a check that warns of these `findings` about the batch's columns, if there are any."""
    return Check("warn" if findings else "pass", len(findings), 0, " ".join(findings) or "No column looks wrong.")


def _check_drift_of_forecasts(model: Estimator, batch: Batch) -> Check:
    """Check the forecasts for drift, with the period's level taken out of them."""
    remembered = model.latest_forecasts_
    if remembered is None or remembered.name == STEADY_FORECAST:
        return stability.drift(remembered, model.steady_means(batch))
    # An older file has the forecasts as of the loans' own periods.
    moves_with_time = batch.period is not None or model.fitted_.encoder.geometry.kind == "spatiotemporal"
    return stability.drift(remembered, model.means(batch), moves_with_time)


def _check_drift_of_pools(calibration: Calibration, calibrated: pd.DataFrame) -> Check:
    """Check the loans' shares by pool against those of the calibration's history."""
    loans = calibration.table["loans"].drop(BOOK)
    history = Column("pool", "category", tuple(loans.index), rows=max(round(loans.sum()), 1), counts=tuple(loans))
    return stability.drift(history, loans.index.get_indexer(calibrated["pool"]).astype(float))


def _check_drift_of_features(model: Estimator, batch: Batch) -> dict[str, Check]:
    time_varying = model.fitted_.describe().time_varying_features
    return {
        f"feature {column.name}": stability.drift(column, batch.matrix[:, j], j in time_varying)
        for j, column in enumerate(model.fitted_.encoder.schema.columns)
    }


@dataclass
class _BatchFindings:
    """The checks of a batch as they are gathered, in the groups of its table, and the validators' tables.

    `certain_failures` are checks of the losses that fail however the open workouts end.
    """

    of_batch: dict[str, Check] = field(default_factory=dict)
    of_losses: dict[str, Check] = field(default_factory=dict)
    certain_failures: dict[str, Check] = field(default_factory=dict)
    of_features: dict[str, Check] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_model(
        self,
        model: Estimator,
        calibration: Calibration | None,
        X: Any,
        coords: Any,
        time: Any,
        losses: Losses,
        seed: int,
    ) -> None:
        """Check the batch for drift, and its losses against the model's forecasts, or else the calibration's LGD."""
        inspection = model.fitted_.encoder.inspection()
        batch = model.fitted_.encoder.read(X, coords, inspection, time=time)
        self.of_batch["inputs"] = _check_inputs([finding.text for finding in inspection.findings() if finding.serious])
        self.of_batch["forecasts"] = _check_drift_of_forecasts(model, batch)
        self.of_features = _check_drift_of_features(model, batch)
        is_closed = losses.is_closed
        if calibration is None:
            if is_closed.any():
                self.of_losses, self.tables = check_model(model, batch.take(is_closed), losses.take(is_closed), seed)
            return
        calibrated = calibration.predict_batch(batch, _tables.table(X))
        self.of_batch["pool shares"] = _check_drift_of_pools(calibration, calibrated)
        if is_closed.any():
            self.of_losses, self.tables = check_final_lgd(calibrated[is_closed], losses.take(is_closed))
        if verdict.MAX_OPEN_SHARE < 1 - is_closed.mean() < 1:
            self.certain_failures = failures_whatever_is_open(calibrated, losses)

    def add_incumbent(self, incumbent: pd.Series, losses: Losses, *, is_conservative: bool) -> None:
        """Check the bank's own forecasts. Beside a model's checks, their names begin with "incumbent"."""
        prefix = f"{INCUMBENT} " if self.of_batch else ""
        forecasts, changes = read_forecasts(incumbent)
        self.of_batch[f"{prefix}inputs"] = _check_inputs(changes + signs_of_leakage(forecasts, losses.y))
        checks, tables = check_incumbent(forecasts, losses, is_conservative=is_conservative)
        self.of_losses |= {f"{prefix}{name}": check for name, check in checks.items()}
        self.tables = self.tables or tables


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
    groups: Any = None,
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
    groups : array-like of shape (loans,), optional
        Each loan's group, such as its borrower. The checks of the losses then count groups.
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
    if isinstance(y, str) or isinstance(exposure, str):
        raise InputError("y and exposure take each loan's value, such as loans['lgd'], and not a column's name.")
    _columns.check_aligned(X=X, y=y, exposure=exposure, groups=groups, incumbent=incumbent)
    n_loans = len(_tables.table(X) if incumbent is None else incumbent)
    if not n_loans:
        raise InputError("There are no loans to monitor.")
    losses = Losses.read(y, exposure, groups, n_loans)

    findings = _BatchFindings()
    if model is not None:
        with limit_threads(model.n_jobs):
            findings.add_model(model, calibration, X, coords, time, losses, random_state)
    if incumbent is not None:
        findings.add_incumbent(incumbent, losses, is_conservative=conservative)
    of_losses = findings.of_losses
    if y is not None:
        of_losses = with_open_workouts(of_losses, float(1 - losses.is_closed.mean())) | findings.certain_failures
    return Monitoring(verdict.as_table(findings.of_batch | of_losses | findings.of_features), findings.tables, n_loans)
