"""The top of a backtest's report: the verdict, and forecast against realised loss."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.report.blocks import Block, Text, checks, picture, table
from zoctn_gpb.report.plots.backtests import forecast_by_period
from zoctn_gpb.validation.verdict import headline

SCORE_NAMES = {"crps": "CRPS", "mse": "MSE"}
_STATUSES = (
    "A check fails where an error both matters and exceeds noise, and warns where it matters but may be noise. "
    "It is unknown where the data cannot tell."
)


def ranking(result: BacktestResult) -> tuple[str, list[str]]:
    """The score to rank by, and the models, best first. Only those with a forecast for every period are ranked."""
    summary = quiet_summary(result).drop(CLIMATOLOGY)
    whole = summary[~summary.index.isin(result.folds.loc[result.folds["error"] != "", "model"])]
    score = "crps" if whole["crps"].notna().any() else "mse"
    return score, list(whole[score].dropna().sort_values(kind="stable").index)


def _standing(result: BacktestResult, score: str, ranked: list[str]) -> Iterator[str]:
    best, summary, periods = ranked[0], quiet_summary(result), result.periods
    row, span = summary.loc[best], f"{periods[0]} to {periods[-1]}" if periods[1:] else periods[0]
    beats = row[score] < summary.loc[CLIMATOLOGY, score]
    opening = "The best model is" if beats else "No model beats the past distribution. The nearest is"
    yield f"{opening} {best}, with a {SCORE_NAMES[score]} of {row[score]:.4f} on {row['n_loans']:,} loans in {span}."
    for other in ranked[1:2]:
        gap = result.compare(other, score).loc[best]
        lead = f"It is {-gap['difference'] / summary.loc[other, score]:.1%} ahead of {other}"
        if np.isnan(gap["std_error"]):
            yield f"{lead}, but one test period cannot tell that from noise."
        else:
            yield f"{lead}, which is {'more than' if gap['p_value'] < 0.05 else 'within'} noise."
    means_only = summary[summary[score].isna() & (summary["n_periods"] == row["n_periods"])]["mse"]
    if means_only.min() < row["mse"]:
        yield (
            f"{means_only.idxmin()} forecasts only means, but with a lower MSE: "
            f"{means_only.min():.4f} against {row['mse']:.4f}."
        )


def verdict(result: BacktestResult, score: str, ranked: list[str]) -> list[Block]:
    alerts = [] if ranked else ["No model has scored forecasts for every test period, so none is ranked."]
    if len(result.failures):
        alerts.append(f"{len(result.failures)} fold(s) failed. Models that lack a period are not ranked.")
    blocks: list[Block] = []
    if ranked:
        found = result.verdict(ranked[0])
        blocks += [Text(headline(found, ranked[0])), Text(" ".join(_standing(result, score, ranked)))]
        blocks.append(checks(found, _STATUSES))
        blocks += [Text(headline(result.verdict(name), name)) for name in ranked[1:]]
    return blocks + [Text(alert, alert=True) for alert in (*alerts, *result.config["warnings"])]


def outcome(result: BacktestResult, best: str) -> list[Block]:
    rows = result.predictions[(result.predictions["model"] == best) & result.predictions["y"].notna()]
    totals = rows.groupby("period", sort=False).agg(loans=("y", "size"), mean=("mean", "mean"), y=("y", "mean"))
    totals["gap"] = 100 * (totals["y"] - totals["mean"])
    if "exposure" in rows:
        money = rows[["mean", "y"]].mul(rows["exposure"], axis=0).groupby(rows["period"]).sum()
        totals = totals.assign(forecast=money["mean"], lost=money["y"], excess=money["y"] / money["mean"] - 1)
    labels = [f"{period}*" if period in result.immature else period for period in totals.index]
    columns = {"period": ("Period", ""), "loans": ("Loans", ",.0f"), "mean": ("Forecast LGD", ".1%")}
    columns |= {"y": ("Realised LGD", ".1%"), "gap": ("Error (points)", "+.1f")}
    columns |= {"forecast": ("Forecast loss", "amount"), "lost": ("Realised loss", "amount")}
    caption = "An error above zero is a loss above the forecast."
    if result.immature:
        caption += " * Immature: many loans are still open, and only the quick workouts are shown."
    return [
        picture(
            f"Forecast and realised LGD of {best}",
            "A forecast that stays on one side of the dots is biased.",
            lambda ax: forecast_by_period(result, best, ax),
            2.8,
        ),
        table(totals.set_axis(pd.Index(labels, name="period")), caption, columns | {"excess": ("Error", "+.0%")}),
    ]
