"""Tables of scores from a backtest's predictions."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc, stdtr, stdtrit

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


def difference(by_period: pd.DataFrame, model: str, baseline: str, score: str, level: float) -> dict[str, float]:
    """One model's mean score less another's, on the periods that both have.

    Loans of one period share its shock, so the periods are the independent units: the standard error is the
    jackknife over them, with Student's t on their effective number less one.
    """
    gaps = (by_period.loc[model, score] - by_period.loc[baseline, score]).dropna()
    weight, count = by_period.loc[model, "weight"][gaps.index].to_numpy(), len(gaps)
    mean, error, df = np.average(gaps, weights=weight) if count else np.nan, np.nan, 1.0
    if count > 1:
        without = (mean * weight.sum() - gaps.to_numpy() * weight) / (weight.sum() - weight)
        error = np.sqrt((count - 1) * np.mean((without - mean) ** 2))
        df = max(weight.sum() ** 2 / (weight @ weight) - 1, 1.0)
    reach = stdtrit(df, 0.5 + level / 2) * error
    p_value = 2 * stdtr(df, -abs(mean) / error) if error > 0 else np.nan
    interval = {"ci_lower": mean - reach, "ci_upper": mean + reach}
    return {"difference": mean, "std_error": error, **interval, "p_value": p_value, "n_periods": count}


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
