"""Tables of scores from a backtest's predictions."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from zoctn_gpb.validation import noise

SCORES = ["mse", "log_score", "crps"]


def mean_scores(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Weighted means of the scores, with `n_loans` and the total `weight`. A group without loans is kept, empty."""
    weighted = rows[SCORES].mul(rows["weight"], axis=0).assign(weight=rows["weight"], n_loans=1)
    sums = weighted.groupby([rows[key] for key in keys], observed=False).sum(min_count=1)
    table = sums[SCORES].div(sums["weight"], axis=0)
    return table.assign(n_loans=sums["n_loans"].fillna(0).astype(int), weight=sums["weight"].fillna(0.0))


def overall(rows: pd.DataFrame) -> pd.DataFrame:
    """By model: the scores over all loans, and their standard deviations across periods."""
    by_period = mean_scores(rows, ["model", "period"])
    spread = by_period[SCORES].groupby("model", observed=False).std().add_suffix("_sd")
    periods = (by_period["n_loans"] > 0).groupby("model", observed=False).sum().rename("n_periods")
    table = mean_scores(rows, ["model"])
    return pd.concat([table[SCORES], spread, periods, table["n_loans"]], axis=1)


def difference(
    by_period: pd.DataFrame, model: str, baseline: str, score: str, level: float, years: pd.Series
) -> dict[str, float]:
    """One model's mean score less another's, on the periods that both have. `years` has each period's time."""
    gaps = (by_period.loc[model, score] - by_period.loc[baseline, score]).dropna()
    weight = by_period.loc[model, "weight"].loc[gaps.index].to_numpy()
    found = noise.as_it_seems(gaps.to_numpy(), weight, years.loc[list(gaps.index)].to_numpy())
    interval = {"ci_lower": found.mean - found.reach(level), "ci_upper": found.mean + found.reach(level)}
    estimate = {"difference": found.mean, "std_error": found.std_error}
    return estimate | interval | {"p_value": found.p_value, "n_periods": len(gaps)}


def portfolio_scores(portfolio: pd.DataFrame) -> pd.DataFrame:
    """By model: the paper's two measures, and how often the loss exceeded its 99% quantile or left the 98% band."""
    gap = portfolio["realised"] - portfolio["q99"]
    rows = portfolio.assign(
        error=(portfolio["realised"] - portfolio["mean"]).abs(),
        loss=gap * (0.99 - (gap <= 0)),
        breach=gap > 0,
        outside=(gap > 0) | (portfolio["realised"] < portfolio["q01"]),
    )
    groups = rows.groupby("model")
    table = groups.agg(portfolio_mae=("error", "mean"), quantile_loss=("loss", "sum"), breaches=("breach", "sum"))
    chance = bdtrc(table["breaches"] - 1, groups.size(), 0.01)
    return table.assign(
        breach_p_value=np.where(table["breaches"] > 0, chance, 1.0), outside_band=groups["outside"].sum()
    )
