"""Build the top of a backtest's report: the verdict, and forecast against realised loss."""

import numpy as np
import pandas as pd

from zoctn_gpb.backtesting.cross_validation import NO_FUTURE_YEAR
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.report.blocks import Block, Text, checks, picture, table
from zoctn_gpb.report.incumbent_sections import best_challenger, describe_challenge
from zoctn_gpb.report.plots.backtests import forecast_by_period
from zoctn_gpb.validation.verdict import headline

SCORE_NAMES = {"crps": "CRPS", "mse": "MSE"}
_P_VALUE_OF_A_CLEAR_LEAD = 0.05
_CAPTION_OF_CHECKS = (
    "A check fails where an error both matters and exceeds noise, and warns where it matters but may be noise. "
    "It is unknown where the data cannot tell."
)


def rank_models(result: BacktestResult) -> tuple[str, list[str]]:
    """Return the score to rank by, which is the CRPS if any model has one, and the models' names from the best down.

    The climatology is not ranked, nor is a model that lacks that score, or a forecast for some period. An
    incumbent with blanks is ranked only if it is alone.
    """
    summary = quiet_summary(result).drop(CLIMATOLOGY)
    with_a_gap = result.folds.loc[result.folds["error"] != "", "model"]
    complete = summary[~summary.index.isin(with_a_gap)]
    if len(complete) > 1:
        complete = complete[complete["n_loans"] == complete["n_loans"].max()]
    score = "crps" if complete["crps"].notna().any() else "mse"
    return score, list(complete[score].dropna().sort_values(kind="stable").index)


def scored_predictions(result: BacktestResult, model: str) -> pd.DataFrame:
    """Return a model's predictions of the loans whose loss is known."""
    predictions = result.predictions
    return predictions[(predictions["model"] == model) & predictions["y"].notna() & predictions["mean"].notna()]


def _describe_lead(result: BacktestResult, score: str, best: str, runner_up: str) -> str:
    """Say how far the best model is ahead of the next, and whether that is more than noise."""
    gap = result.compare(runner_up, score).loc[best]
    lead = f"It is {-gap['difference'] / quiet_summary(result).loc[runner_up, score]:.1%} ahead of {runner_up}"
    if np.isnan(gap["std_error"]):
        return f"{lead}, but one test period cannot tell that from noise."
    return f"{lead}, which is {'more than' if gap['p_value'] < _P_VALUE_OF_A_CLEAR_LEAD else 'within'} noise."


def _describe_best(result: BacktestResult, score: str, ranked: list[str]) -> str:
    """Say how the best model stands to the climatology, the runner-up, and any model of means with a lower MSE."""
    best = ranked[0]
    summary = quiet_summary(result)
    of_best = summary.loc[best]
    periods = result.periods
    tested = f"{periods[0]} to {periods[-1]}" if len(periods) > 1 else periods[0]
    if result.book.is_cross_validated:
        tested = f"{len(periods)} folds"
    beats_climatology = result.compare(CLIMATOLOGY, score).loc[best, "difference"] < 0
    opening = "The best model is" if beats_climatology else "No model beats the past distribution. The nearest is"
    sentences = [
        f"{opening} {best}, with a {SCORE_NAMES[score]} of {of_best[score]:.4f} on {of_best['n_loans']:,} loans in "
        f"{tested}."
    ]
    if len(ranked) > 1:
        sentences.append(_describe_lead(result, score, best, runner_up=ranked[1]))
    mse_of_mean_only = summary[summary[score].isna() & (summary["n_loans"] == of_best["n_loans"])]["mse"]
    if mse_of_mean_only.min() < of_best["mse"]:
        sentences.append(
            f"{mse_of_mean_only.idxmin()} forecasts only means, but with a lower MSE: "
            f"{mse_of_mean_only.min():.4f} against {of_best['mse']:.4f}."
        )
    return " ".join(sentences)


def verdict_section(result: BacktestResult, score: str, ranked: list[str]) -> list[Block]:
    """Return the best model's checks, every other ranked model's headline, and the alerts of the whole backtest."""
    blocks: list[Block] = []
    alerts = []
    if result.book.is_cross_validated:
        blocks.append(Text(NO_FUTURE_YEAR, alert=True))
    if ranked:
        verdict = result.verdict(ranked[0])
        blocks.append(Text(headline(verdict, ranked[0])))
        blocks.append(Text(_describe_best(result, score, ranked)))
        blocks.append(checks(verdict, f"The checks of {ranked[0]}. {_CAPTION_OF_CHECKS}"))
        blocks += [Text(headline(result.verdict(name), name)) for name in ranked[1:]]
    else:
        alerts.append("No model has scored forecasts for every test period, so none is ranked.")
    if result.has_incumbent and ranked[:1] != [INCUMBENT]:
        verdict = result.verdict(INCUMBENT)
        if INCUMBENT not in ranked:
            blocks.append(Text(headline(verdict, INCUMBENT)))
        blocks.append(
            checks(verdict, f"The incumbent, from the column {result.config['models'][INCUMBENT]['column']}.")
        )
    if challenger := best_challenger(result):
        blocks.append(Text(describe_challenge(result, challenger)))
    if len(result.failures):
        alerts.append(f"{len(result.failures)} fold(s) failed. Models that lack a period are not ranked.")
    return blocks + [Text(alert, alert=True) for alert in (*alerts, *result.config["warnings"])]


def _outcome_table(result: BacktestResult, model: str) -> Block:
    """Return a table of each period's forecast and realised LGD, and of the same in money if there are exposures."""
    rows = scored_predictions(result, model)
    totals = rows.groupby("period", sort=False).agg(loans=("y", "size"), mean=("mean", "mean"), y=("y", "mean"))
    totals["gap"] = 100 * (totals["y"] - totals["mean"])
    if "exposure" in rows:
        money = rows[["mean", "y"]].mul(rows["exposure"], axis=0).groupby(rows["period"]).sum()
        totals = totals.assign(forecast=money["mean"], lost=money["y"], excess=money["y"] / money["mean"] - 1)
    labels = [f"{period}*" if period in result.immature else period for period in totals.index]
    columns = {
        "period": (result.book.period_word.capitalize(), ""),
        "loans": ("Loans", ",.0f"),
        "mean": ("Forecast LGD", ".1%"),
        "y": ("Realised LGD", ".1%"),
        "gap": ("Error (points)", "+.1f"),
        "forecast": ("Forecast loss", "amount"),
        "lost": ("Realised loss", "amount"),
        "excess": ("Error", "+.0%"),
    }
    caption = "An error above zero is a loss above the forecast."
    if result.immature:
        caption += " * Immature: many loans are still open, and only the quick workouts are shown."
    return table(totals.set_axis(pd.Index(labels, name="period")), caption, columns)


def outcome_section(result: BacktestResult, best: str) -> list[Block]:
    """Return a picture and a table of the best model's forecasts against the outcomes, by period."""
    if result.book.is_cross_validated:
        return [_outcome_table(result, best)]
    return [
        picture(
            f"Forecast and realised LGD of {best}",
            "A forecast that stays on one side of the dots is biased.",
            lambda ax: forecast_by_period(result, best, ax),
            height=2.8,
        ),
        _outcome_table(result, best),
    ]
