"""Build the section about a scorecard: its table, a plot for each feature, and what it costs in accuracy."""

from functools import partial

import pandas as pd

from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.report import plots
from zoctn_gpb.report.blocks import Block, Text, picture, table
from zoctn_gpb.report.verdict_sections import SCORE_NAMES

_HOW_TO_READ = (
    "A loan gets the base, and one row of each feature and each pair. Add up each column of points, and turn the sum "
    "into 1 / (1 + exp(-points / 100)). Then LGD = (1 - cure) * (total loss + (1 - total loss) * severity)."
)


def scorecard_section(model: Estimator) -> list[Block]:
    """Return a scorecard's table and plots."""
    description = model.fitted_.describe()
    rows = description.scorecard
    if rows is None:
        return []
    columns = {
        "feature": ("Feature", ""),
        "bin": ("Bin", ""),
        "loans": ("Loans", ",.0f"),
        "cure": ("Cure", ".0f"),
        "total_loss": ("Total loss", ".0f"),
        "severity": ("Severity", ".0f"),
    }
    caption = f"The level is {description.facts['Level']}. Left out: {description.facts['Left out']}."
    blocks: list[Block] = [Text(_HOW_TO_READ), table(rows, caption, columns)]
    caption = "Points for a cure lower the loss, and the others raise it."
    for feature, of_feature in rows.iloc[1:].groupby("feature", sort=False):
        draw = partial(plots.scorecard_points, model, feature)
        blocks.append(picture(f"Points for {feature}", caption, draw, height=0.8 + 0.27 * len(of_feature)))
    return blocks


def cost_in_accuracy(result: BacktestResult, scorecard: str, others: list[str]) -> list[Block]:
    """Return a table of how far the `scorecard` is behind each of the `others`, as a share of that model's score."""
    summary = quiet_summary(result)
    rows = []
    for other in others:
        for score in ("crps", "mse"):
            gap = result.compare(other, score).loc[scorecard, ["difference", "ci_lower", "ci_upper"]].astype(float)
            if pd.notna(gap["difference"]):
                rows.append(
                    {"model": other, "score": SCORE_NAMES[score], **(gap / summary.loc[other, score]).clip(lower=-1)}
                )
    if not rows:
        return []
    columns = {
        "model": ("Against", ""),
        "score": ("Score", ""),
        "difference": ("Cost", "+.1%"),
        "ci_lower": ("95% from", "+.1%"),
        "ci_upper": ("to", "+.1%"),
    }
    return [table(pd.DataFrame(rows), f"What {scorecard} costs in accuracy. Below 0, it is the better model.", columns)]
