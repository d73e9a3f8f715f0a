"""A backtest's finding, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.report.blocks import Block, Text

SCORE_NAMES = {"crps": "CRPS", "mse": "MSE"}


def ranking(result: BacktestResult) -> tuple[str, list[str]]:
    """The score to rank by, and the models, best first. Only those with a forecast for every period are ranked."""
    summary = quiet_summary(result).drop(CLIMATOLOGY)
    whole = summary[~summary.index.isin(result.folds.loc[result.folds["error"] != "", "model"])]
    score = "crps" if whole["crps"].notna().any() else "mse"
    return score, list(whole[score].dropna().sort_values(kind="stable").index)


def _against(result: BacktestResult, best: str, other: str, role: str, score: str) -> str:
    gap, theirs = result.compare(other, score).loc[best], quiet_summary(result).loc[other, score]
    share = gap["difference"] / theirs
    size = f"Its {SCORE_NAMES[score]} is {abs(share):.1%} {'lower' if share <= 0 else 'HIGHER'} than that of {role}."
    if np.isnan(gap["std_error"]):
        return f"{size} One test period cannot tell that from noise."
    verdict = "more than noise" if gap["p_value"] < 0.05 else "within noise"
    return (
        f"{size} That is {verdict}: the 95% interval of the difference is {gap['ci_lower']:+.2g} to "
        f"{gap['ci_upper']:+.2g}."
    )


def _calibration(tables: dict[str, pd.DataFrame]) -> str:
    overall = tables["ecb_backtest"].loc["portfolio"]
    level = f"It forecast a mean LGD of {overall['predicted']:.1%}, and {overall['realised']:.1%} was realised."
    if "interval_coverage" not in tables:
        return f"{level} It has no predictive distribution, so its intervals cannot be checked."
    coverage = tables["interval_coverage"].loc[0.9, "coverage"]
    worst = tables["pit_reliability"]["residual"].abs().max()
    noise = 1 / np.sqrt(overall["loans"])
    excess = max(abs(coverage - 0.9) / max(0.02, 0.6 * noise), worst / max(0.03, 1.36 * noise))
    verdict = next((word for word, most in (("well", 1), ("only roughly", 2)) if excess <= most), "not")
    return (
        f"It is {verdict} calibrated: its 90% intervals held {coverage:.1%} of the loans, and its probabilities "
        f"were off by up to {100 * worst:.1f} points. {level}"
    )


def _sentences(result: BacktestResult, score: str, ranked: list[str], tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    best, summary, periods = ranked[0], quiet_summary(result), result.periods
    row, span = summary.loc[best], f"{periods[0]} to {periods[-1]}" if periods[1:] else periods[0]
    beats = row[score] < summary.loc[CLIMATOLOGY, score]
    opening = "The best model is" if beats else "No model beats the baseline. The nearest is"
    yield (
        f"{opening} {best}, with a mean {SCORE_NAMES[score]} of {row[score]:.4f} on {row['n_loans']:,} loans in {span}."
    )
    baseline = "climatology, which forecasts the past distribution for every loan"
    yield _against(result, best, CLIMATOLOGY, baseline, score)
    for other in ranked[1:2]:
        yield _against(result, best, other, f"the runner-up, {other}", score)
    means_only = summary[summary[score].isna() & (summary["n_periods"] == row["n_periods"])]["mse"]
    if means_only.min() < row["mse"]:
        yield (
            f"{means_only.idxmin()} forecasts only means, but with a lower MSE: "
            f"{means_only.min():.4f} against {row['mse']:.4f}."
        )
    yield _calibration(tables)
    if count := int((result.portfolio["model"] == best).sum()):
        outside, above = int(row["outside_band"]), int(row["breaches"])
        detail = f" It was above the band in {above}, and below it in {outside - above}." if outside else ""
        yield (
            f"The realised portfolio loss stayed in its 1% to 99% band in {count - outside} of {count} periods.{detail}"
        )


def finding(result: BacktestResult, tables: dict[str, pd.DataFrame]) -> list[Block]:
    """`tables` are the validators' tables of the best model."""
    score, ranked = ranking(result)
    alerts = [] if ranked else ["No model has scored forecasts for every test period, so none is ranked."]
    if len(result.failures):
        alerts.append(f"{len(result.failures)} fold(s) failed. Models that lack a period are not ranked.")
    blocks: list[Block] = [Text(sentence) for sentence in _sentences(result, score, ranked, tables)] if ranked else []
    return blocks + [Text(alert, alert=True) for alert in (*alerts, *result.config["warnings"])]
