"""Gather one model's verdict from a backtest's tables. The statistical tests themselves are in `validation`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result_tables import ResultTables
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.validation import noise, verdict
from zoctn_gpb.validation.checks import Check, Scored, unknown

_FORECAST_CHECKS = ("level", "money", "deciles", "segments", "spread", "boundaries", "ranking", "band")


def _check_open_workouts(result: ResultTables) -> tuple[Check, list[int]]:
    """Check whether the scored loans are a fair sample, or lack the slow workouts.

    Return the check, and the mature test periods: those whose scored loans are a fair sample. If the workouts' ends
    were not given, all periods count as mature.
    """
    book = result.book
    periods = result.manifest.periods
    if book.is_cross_validated:
        return unknown("There are no dates, so it is not known whether slow workouts are missing."), periods
    if not book.waits_for_workouts:
        return unknown("The workouts' ends were not given, so it is not known whether slow ones are missing."), periods
    loans_per_period = [len(book.testing(period)) for period in periods]
    unscored_share = float(np.average(book.unscored_shares(periods), weights=loans_per_period))
    open_loans_are_missing = bool(result.immature) and not book.has_open_loans(periods)
    state = "likely to be open, and missing from the data" if open_loans_are_missing else "still open"
    immature_labels = [str(label) for label in result.immature]
    mature_periods = [period for period, label in zip(periods, result.periods) if label not in result.immature]
    return verdict.open_workouts(unscored_share, immature_labels, len(periods), state), mature_periods


def _check_fits(result: ResultTables, name: str) -> Check:
    """Check a model's folds: fail if any fit or portfolio failed, and warn if a fit only did not converge.

    The check's figure is the share of the folds with either problem.
    """
    folds = result.folds[result.folds["model"] == name]
    failed_periods = result.failures.loc[result.failures["model"] == name, "period"]
    has_failed = folds["period"].isin(failed_periods)
    bad_periods = folds["period"][has_failed | folds["converged"].eq(False)]
    if name == INCUMBENT and result.has_incumbent and not len(bad_periods):
        if not (result.closed_predictions()["model"] == name).any():
            return Check("fail", 1.0, 0.0, "It is blank for every loan that could be scored.")
        return Check("pass", 0.0, 0.0, "These are the bank's own forecasts, so nothing was fitted.")
    if not len(bad_periods):
        return Check("pass", 0.0, 0.0, "Every fold was fitted, and none failed to converge.")
    sentence = f"The fit of {', '.join(map(str, bad_periods))} failed or did not converge."
    return Check("fail" if has_failed.any() else "warn", len(bad_periods) / len(folds), 0.0, sentence)


def _check_against_climatology(
    loans: Scored, model_rows: pd.DataFrame, climatology_rows: pd.DataFrame, *, by_loan: bool
) -> Check:
    """Check whether a model scores better than the climatology on the same loans.

    The score is the CRPS, or the MSE for a model without a distribution. The units are the periods, or
    `by_loan` the loans. A conservative forecast is judged without its mean excess, and can at most warn.
    """
    if len(model_rows) != len(climatology_rows):
        return unknown("The past distribution has no forecast to compare with.")
    if loans.pit is None:
        score_name = "MSE"
        model_scores = (loans.y - loans.mean + loans.cushion) ** 2
        climatology_scores = (loans.y - climatology_rows["mean"].to_numpy(float)) ** 2
    else:
        score_name = "CRPS"
        model_scores = model_rows["crps"].to_numpy()
        climatology_scores = climatology_rows["crps"].to_numpy()
    gaps = model_scores - climatology_scores
    if by_loan:
        difference = noise.of_loans(gaps, np.ones(len(gaps)), loans.group)
    else:
        difference = noise.pretested(*loans.by_period(gaps, np.ones(len(gaps))))
    check = verdict.ranking(difference, float(climatology_scores.mean()), score_name)
    return replace(check, status="warn") if loans.is_conservative and check.status == "fail" else check


def _complete_column(rows: pd.DataFrame, name: str) -> Array | None:
    """Return a column's values, or None if the column is absent or has a gap."""
    return rows[name].to_numpy(float) if name in rows and rows[name].notna().all() else None


def _check_forecasts(
    result: ResultTables, name: str, rows: pd.DataFrame, segments: dict[str, pd.Categorical]
) -> dict[str, Check]:
    """Return each of `_FORECAST_CHECKS` for one model, on the loans in `rows`. The arguments are those of `judge`."""
    model_rows = rows[rows["model"] == name]
    if not len(model_rows):
        return dict.fromkeys(_FORECAST_CHECKS, unknown("No loan has both a forecast and a loss."))
    book = result.book
    loans = Scored(
        years=book.calendar.time(book.period[model_rows.index]),
        y=model_rows["y"].to_numpy(float),
        mean=model_rows["mean"].to_numpy(float),
        exposure=_complete_column(model_rows, "exposure"),
        pit=_complete_column(model_rows, "pit"),
        prob_zero=_complete_column(model_rows, "prob_zero"),
        prob_one=_complete_column(model_rows, "prob_one"),
        group=None if book.group is None else book.group[model_rows.index],
        is_conservative=result.is_conservative(name),
    )
    if book.is_cross_validated:  # The folds are one sample of independent loans, with no cycle.
        loans = replace(loans, years=np.zeros(len(loans.y)), level_sd=0.0)
    checks = verdict.check_loans(loans, {column: groups[model_rows.index] for column, groups in segments.items()})
    climatology_rows = rows[(rows["model"] == CLIMATOLOGY) & rows.index.isin(model_rows.index)]
    checks["ranking"] = _check_against_climatology(loans, model_rows, climatology_rows, by_loan=book.is_cross_validated)
    if book.is_cross_validated:
        return checks | {"band": unknown("A portfolio's band needs periods, and a cross-validation has none.")}
    portfolio = result.portfolio
    bands = portfolio[(portfolio["model"] == name) & portfolio["period"].isin(model_rows["period"])]
    return checks | {"band": verdict.band(bands, book.calendar.per_year)}


def judge(result: ResultTables, name: str, rows: pd.DataFrame, segments: dict[str, pd.Categorical]) -> pd.DataFrame:
    """Return the verdict on the model `name`, as a table with a row for each check.

    `rows` are all models' forecasts of the loans that have a loss, indexed by position in the book. `segments` has, for
    each column to check by, the group of every loan in the book.

    The forecasts are judged on the mature periods alone. If there is none, all periods are used, and the checks say
    that they are of the quick workouts.
    """
    open_workouts_check, mature_periods = _check_open_workouts(result)
    if mature_periods:
        rows = rows[np.isin(result.book.period[rows.index], mature_periods)]
    checks = _check_forecasts(result, name, rows, segments)
    if not mature_periods:
        checks = verdict.mark_as_unfair_sample(checks)
    return verdict.as_table(checks | {"open_workouts": open_workouts_check, "fits": _check_fits(result, name)})
