"""Show the validators' tables as a section of any page."""

import pandas as pd

from zoctn_gpb.report.blocks import Block, Text, table


def _ecb_backtest_table(backtest: pd.DataFrame) -> Block:
    caption = (
        "The ECB's back-test. A small p means that LGD was underestimated. The t-test takes loans to be independent; "
        "a simulated p allows for whatever the model has them share. A dash is an empty segment."
    )
    columns = {
        "segment": ("Predicted LGD", ""),
        "loans": ("Loans", ",.0f"),
        "predicted": ("Predicted", ".1%"),
        "realised": ("Realised", ".1%"),
        "variance": ("Variance", ".3f"),
        "t": ("t", ".2f"),
        "p_value": ("p", "p"),
        "p_simulated": ("Simulated p", "p"),
    }
    return table(backtest, caption, columns)


def _ecb_counts_table(counts: pd.DataFrame) -> Block:
    """Return the contingency table without its empty rows. A column such as "10-20%" is headed by its start, 10."""
    caption = "Loans by predicted LGD, in rows, and by realised LGD, in columns that start at the percentage shown."
    segments = {name: (name.split("-")[0].rstrip("%"), ",.0f") for name in counts}
    return table(counts[counts.any(axis=1)], caption, {"predicted": ("Predicted", ""), **segments})


def _measures_table(auc: pd.Series, measures: pd.Series) -> Block:
    """Return a table of the rows of `generalised_auc` and `loss_measures`."""
    columns = {
        "gauc": ("Generalised AUC", ".3f"),
        "std_error": ("its standard error", ".3f"),
        "loss_capture_ratio": ("Loss capture ratio", ".3f"),
        "loss_shortfall": ("Loss shortfall", ".1%"),
        "rmse": ("RMSE", ".3f"),
        "r_squared": ("R squared", ".3f"),
        "correlation": ("Correlation", ".3f"),
    }
    caption = (
        "Ranking power and accuracy. An AUC of 0.5 is no ranking power, and a capture ratio of 1 a perfect ranking. A "
        "positive shortfall is underestimation. Capture and shortfall are weighted by exposure where there is one."
    )
    return table(pd.DataFrame([{**auc, **measures}]), caption, columns)


def validators_section(tables: dict[str, pd.DataFrame], sample: str) -> list[Block]:
    """Return the section of the tables that `validate` gives. `sample` says in words which loans they test."""
    return [
        Text(f"These test {sample}. The ECB's own sample is the workouts closed in a year."),
        _ecb_backtest_table(tables["ecb_backtest"]),
        _ecb_counts_table(tables["ecb_counts"]),
        _measures_table(tables["generalised_auc"].iloc[0], tables["loss_measures"].iloc[0]),
    ]
