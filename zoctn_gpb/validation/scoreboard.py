"""Tabulate the scores of a backtest's models.

`rows` has a row for each model and scored loan, with the columns `model`, `period`, `weight` and the `SCORES`.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from zoctn_gpb.validation import noise

SCORES = ["mse", "log_score", "crps"]
_VAR_PROBABILITY = 0.99  # The value at risk is the portfolio's column `q99`.
_BREACH_PROBABILITY = 0.01


def mean_scores(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return the weighted mean scores by the columns `keys`, with each group's `n_loans` and total `weight`.

    A category without loans keeps its row, with missing scores.
    """
    weighted = rows[SCORES].mul(rows["weight"], axis=0).assign(weight=rows["weight"], n_loans=1)
    sums = weighted.groupby([rows[key] for key in keys], observed=False).sum(min_count=1)
    means = sums[SCORES].div(sums["weight"], axis=0)
    return means.assign(n_loans=sums["n_loans"].fillna(0).astype(int), weight=sums["weight"].fillna(0.0))


def overall(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each model's mean scores over all loans, their standard deviations across periods, and the counts."""
    by_period = mean_scores(rows, ["model", "period"])
    sd_across_periods = by_period[SCORES].groupby("model", observed=False).std().add_suffix("_sd")
    n_periods = (by_period["n_loans"] > 0).groupby("model", observed=False).sum().rename("n_periods")
    by_model = mean_scores(rows, ["model"])
    return pd.concat([by_model[SCORES], sd_across_periods, n_periods, by_model["n_loans"]], axis=1)


def difference(
    rows: pd.DataFrame, model: str, baseline: str, score: str, confidence: float, years: pd.Series | None
) -> dict[str, float]:
    """Return a model's mean score less the baseline's, with its standard error, confidence interval and p-value.

    `rows` are indexed by loan, and only the loans that both models have scored are compared. `years` has each period's
    time, and each period then counts as one observation. Without `years`, each loan does, or each `group` if
    the rows have that column.
    """
    of_model, of_baseline = (rows[rows["model"] == name] for name in (model, baseline))
    gaps = of_model.assign(gap=of_model[score] - of_baseline[score]).dropna(subset="gap")
    gaps = gaps[gaps["weight"] > 0]
    totals = gaps.assign(gap=gaps["gap"] * gaps["weight"]).groupby("period", observed=True)[["gap", "weight"]].sum()
    if years is None:
        estimate = noise.of_loans(gaps["gap"].to_numpy(float), gaps["weight"].to_numpy(float), gaps.get("group"))
    else:
        period_gaps = (totals["gap"] / totals["weight"]).to_numpy(float)
        estimate = noise.pretested(
            period_gaps, totals["weight"].to_numpy(float), years.loc[list(totals.index)].to_numpy()
        )
    half_width = estimate.half_width(confidence)
    return {
        "difference": estimate.mean,
        "std_error": estimate.std_error,
        "ci_lower": estimate.mean - half_width,
        "ci_upper": estimate.mean + half_width,
        "p_value": estimate.p_value,
        "n_periods": len(totals),
    }


def portfolio_scores(portfolio: pd.DataFrame) -> pd.DataFrame:
    """Score each model's forecasts of the portfolio loss. `portfolio` has a row for each model and period.

    The mean absolute error and the summed pinball loss of the 99% quantile are the measures of Qiang and Sigrist
    (2026). `breaches` counts the losses above that quantile, with a one-sided binomial p-value, and `outside_band`
    those outside the central 98% band.
    """
    above_var = portfolio["realised"] - portfolio["q99"]
    by_model = portfolio.assign(
        error=(portfolio["realised"] - portfolio["mean"]).abs(),
        loss=above_var * (_VAR_PROBABILITY - (above_var <= 0)),
        breach=above_var > 0,
        outside=(above_var > 0) | (portfolio["realised"] < portfolio["q01"]),
    ).groupby("model")
    table = by_model.agg(portfolio_mae=("error", "mean"), quantile_loss=("loss", "sum"), breaches=("breach", "sum"))
    chance_of_as_many = bdtrc(table["breaches"] - 1, by_model.size(), _BREACH_PROBABILITY)
    return table.assign(
        breach_p_value=np.where(table["breaches"] > 0, chance_of_as_many, 1.0), outside_band=by_model["outside"].sum()
    )
