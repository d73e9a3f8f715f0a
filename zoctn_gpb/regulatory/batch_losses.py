"""Check the losses of one batch of loans against a model, a calibration, or the bank's own forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from zoctn_gpb import _columns, _tables, scores
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.groups import read_groups
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.portfolio.simulation import group_dependence, simulate_sums
from zoctn_gpb.validation import checks as loan_checks
from zoctn_gpb.validation import verdict
from zoctn_gpb.validation.checks import Check, Scored, unknown
from zoctn_gpb.validation.ecb import MAX_POOLS
from zoctn_gpb.validation.tables import all_tables

_N_SIMULATIONS = 1000
_ASSUMED_CYCLE_SD = 0.04  # A year's mean LGD is allowed to vary this much, unless the model simulates the cycle itself.
_P_VALUE_OF_RANKING = 0.01  # This is one-sided, both to pass and to fail.
_MIN_LOANS_FOR_RANKING = 30  # With fewer, the generalised AUC's standard error cannot be trusted.
_AUC_OF_CHANCE = 0.5

_Findings = tuple[dict[str, Check], dict[str, pd.DataFrame]]  # The checks by name, and the validators' tables.


@dataclass(frozen=True)
class Losses:
    """A batch's realised LGD, which is NaN for an open loan, and any exposures and groups."""

    y: Array
    exposure: Array | None
    group: Array | None

    @classmethod
    def read(cls, y: Any, exposure: Any, groups: Any, n_loans: int) -> "Losses":
        """Check these arguments of `monitor`. Without `y`, all the loans are open."""
        losses = np.full(n_loans, np.nan) if y is None else _columns.numbers(_tables.series(y, "y"), "y")
        if advice := _columns.wrong_scale_advice(losses):
            raise InputError(f"y is far above 1 for many loans. {advice}")
        return cls(
            losses,
            None if exposure is None else _columns.amounts(exposure, "exposure"),
            None if groups is None else read_groups(groups),
        )

    @property
    def is_closed(self) -> Array:
        return ~np.isnan(self.y)

    def take(self, rows: Array) -> "Losses":
        """Return the loans that a mask marks."""
        exposure, group = (None if array is None else array[rows] for array in (self.exposure, self.group))
        return Losses(self.y[rows], exposure, group)

    def scored(self, y: Array, mean: Array, **fields: Any) -> Scored:
        """Return these loans as one period, with their losses in the form `y` and their `mean` forecasts."""
        return Scored(np.zeros(len(y)), y, mean, self.exposure, group=self.group, **fields)


def _check_ranking(auc: pd.Series, n_loans: int, *, may_fail: bool = True) -> Check:
    """Check that the forecasts rank the losses better than chance. `auc` is the row of `generalised_auc`."""
    if n_loans < _MIN_LOANS_FOR_RANKING:
        return unknown(f"Under {_MIN_LOANS_FOR_RANKING} loans cannot show how well they are ranked.")
    if not auc["std_error"] > 0:
        return unknown("The forecasts or the losses all fall in one of the ECB's segments, or in the very same ones.")
    gauc = auc["gauc"]
    finding = f"The generalised AUC is {gauc:.3f}, where 0.5 is no ranking power"
    p_value = ndtr((_AUC_OF_CHANCE - gauc) / auc["std_error"])
    if p_value < _P_VALUE_OF_RANKING:
        return Check("pass", gauc, _AUC_OF_CHANCE, f"{finding}.")
    if p_value > 1 - _P_VALUE_OF_RANKING:
        return Check("fail" if may_fail else "warn", gauc, _AUC_OF_CHANCE, f"{finding}: it ranks the wrong way round.")
    return Check("warn", gauc, _AUC_OF_CHANCE, f"{finding}, and is no better than chance could make it.")


def check_model(model: Estimator, batch: Batch, losses: Losses, seed: int) -> _Findings:
    """Return the verdict's checks and the validators' tables for loans whose loss is known, as one period.

    One period cannot show how large the cycle is. So the noise of the mean loss is simulated from the model, and an
    assumed cycle is added unless the simulation has a period effect.
    """
    y, exposure = losses.y, losses.exposure
    forecast = model.fitted_.forecast(batch)
    distribution = forecast.distribution()
    capped = np.clip(y, 0, 1)
    simulates_cycle = model.has_distribution and model.fitted_.describe().periods is not None
    cycle_sd = 0.0 if simulates_cycle else _ASSUMED_CYCLE_SD
    loans = losses.scored(capped, distribution.mean(), level_sd=cycle_sd)
    groups = None
    if model.group_correlation_ is not None:
        groups = group_dependence(model, losses.group)
    elif losses.group is not None and model.has_distribution:
        warn(
            "The model was fitted without groups, so the validators' tests draw the loans one by one. Fit it with "
            "groups."
        )

    def simulate(loadings: Any) -> Array:
        return simulate_sums(
            forecast, joint=True, loadings=loadings, n_sims=_N_SIMULATIONS, seed=seed, shock=None, groups=groups
        )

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


def check_final_lgd(calibrated: pd.DataFrame, losses: Losses) -> _Findings:
    """Check that loans lost no more than their final LGD. `calibrated` is what `Calibration.predict` gave for them.

    That LGD is meant to hold in a downturn, so no cycle is allowed for. Losses above 1 count in full, as in it.
    """
    lgd = calibrated["calibrated_lgd"].to_numpy()
    y = np.maximum(losses.y, 0)
    loans = losses.scored(y, lgd, level_sd=0.0, is_conservative=True)
    pool = pd.Categorical(calibrated["pool"])
    tables = all_tables(y, lgd, losses.exposure, None, None, pool if len(pool.categories) <= MAX_POOLS else None)
    checks = {
        "level": loan_checks.level(loans),
        "money": loan_checks.money(loans),
        "pools": loan_checks.pools(loans, pool),
        "ranking": _check_ranking(tables["generalised_auc"].iloc[0], len(y), may_fail=False),
    }
    return checks, tables


def failures_whatever_is_open(calibrated: pd.DataFrame, losses: Losses) -> dict[str, Check]:
    """Return the checks of the final LGD that fail even if the open loans lose nothing."""
    checks, _ = check_final_lgd(calibrated, replace(losses, y=np.nan_to_num(losses.y)))
    caveat = "That is so even with the open loans counted as losing nothing."
    return {name: replace(c, sentence=f"{c.sentence} {caveat}") for name, c in checks.items() if c.status == "fail"}


def check_incumbent(forecasts: Array, losses: Losses, *, is_conservative: bool) -> _Findings:
    """Check the bank's own `forecasts`, as those of a model that gives only means. Blanks are left out."""
    rows = losses.is_closed & ~np.isnan(forecasts)
    if not rows.any():
        return {"level": unknown("No loan has both a forecast and a loss.")}, {}
    losses = losses.take(rows)
    y = np.clip(losses.y, 0, 1)  # The forecasts are capped too.
    loans = losses.scored(y, forecasts[rows], level_sd=_ASSUMED_CYCLE_SD, is_conservative=is_conservative)
    tables = all_tables(y, loans.mean, losses.exposure, distribution=None, simulate=None)
    checks = {
        "level": loan_checks.level(loans),
        "money": loan_checks.money(loans),
        "deciles": loan_checks.deciles(loans),
        "ranking": _check_ranking(tables["generalised_auc"].iloc[0], len(y), may_fail=not is_conservative),
    }
    return checks, tables


def with_open_workouts(checks: dict[str, Check], open_share: float) -> dict[str, Check]:
    """Return the `checks` of a batch's closed loans, with that of its open ones.

    If too many are open, the checks of the closed ones become "unknown". That is no fault of the model's, and must not
    fail a scheduled run, so the check of open workouts only warns.
    """
    if open_share <= verdict.MAX_OPEN_SHARE:
        return checks | {"open_workouts": verdict.open_workouts(open_share, immature=[], n_periods=1)}
    too_many = replace(verdict.open_workouts(open_share, ["the batch"], n_periods=1), status="warn")
    return verdict.mark_as_unfair_sample(checks) | {"open_workouts": too_many}
