"""A backtest's finding, in plain words."""

import numpy as np
import pandas as pd

from zoctn_gpb.evaluation.backtesting import CLIMATOLOGY
from zoctn_gpb.evaluation.result import BacktestResult
from zoctn_gpb.report.blocks import Block, Text

SCORE_NAMES = {"crps": "CRPS", "mse": "MSE"}


def ranking(result: BacktestResult) -> tuple[str, list[str]]:
    """The score to rank by, and the models, best first. Only those with a forecast for every period are ranked."""
    summary = result._quietly().drop(CLIMATOLOGY)
    whole = summary[~summary.index.isin(result.folds.loc[result.folds["error"] != "", "model"])]
    score = "crps" if whole["crps"].notna().any() else "mse"
    return score, list(whole[score].dropna().sort_values(kind="stable").index)


def _against(result: BacktestResult, best: str, other: str, role: str, score: str) -> str:
    gap, theirs = result.compare(other, score).loc[best], result._quietly().loc[other, score]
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
    coverage, worst = (
        tables["interval_coverage"].loc[0.9, "coverage"],
        tables["pit_reliability"]["residual"].abs().max(),
    )
    noise = 1 / np.sqrt(overall["loans"])
    excess = max(abs(coverage - 0.9) / max(0.02, 0.6 * noise), worst / max(0.03, 1.36 * noise))
    verdict = (
        "It is well calibrated"
        if excess <= 1
        else "It is only roughly calibrated"
        if excess <= 2
        else "It is not calibrated"
    )
    return (
        f"{verdict}: its 90% intervals held {coverage:.1%} of the loans, and its probabilities were off by up "
        f"to {100 * worst:.1f} points. {level}"
    )


def finding(result: BacktestResult, tables: dict[str, pd.DataFrame]) -> list[Block]:
    """`tables` are the validators' tables of the best model."""
    score, ranked = ranking(result)
    blocks: list[Block] = []
    if ranked:
        best, summary = ranked[0], result._quietly()
        row, span = (
            summary.loc[best],
            f"{result.periods[0]} to {result.periods[-1]}" if result.periods[1:] else result.periods[0],
        )
        opening = (
            f"The best model is {best}"
            if row[score] < summary.loc[CLIMATOLOGY, score]
            else f"No model beats the baseline. The nearest is {best}"
        )
        blocks.append(
            Text(
                f"{opening}, with a mean {SCORE_NAMES[score]} of {row[score]:.4f} on {row['n_loans']:,} "
                f"loans in {span}."
            )
        )
        blocks.append(
            Text(
                _against(
                    result,
                    best,
                    CLIMATOLOGY,
                    "climatology, which forecasts the past distribution for every loan",
                    score,
                )
            )
        )
        blocks += [Text(_against(result, best, other, f"the runner-up, {other}", score)) for other in ranked[1:2]]
        blocks.append(Text(_calibration(tables)))
        if periods := int((result.portfolio["model"] == best).sum()):
            blocks.append(
                Text(
                    f"The realised portfolio loss left its 1% to 99% band in {row['outside_band']:.0f} of {periods} "
                    f"periods: {row['breaches']:.0f} above it and {row['outside_band'] - row['breaches']:.0f} below."
                )
            )
    else:
        blocks.append(Text("No model has scored forecasts for every test period, so none is ranked.", alert=True))
    if len(result.failures):
        blocks.append(
            Text(f"{len(result.failures)} fold(s) failed. Models that lack a period are not ranked.", alert=True)
        )
    return blocks + [Text(note, alert=True) for note in result.config["warnings"]]
