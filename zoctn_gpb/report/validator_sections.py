"""Show the validators' tables as a section of any page."""

import pandas as pd

from zoctn_gpb.report.blocks import Block, Text, facts, table


def _ecb_backtest_table(backtest: pd.DataFrame) -> Block:
    caption = (
        "The ECB's back-test. A small p means that LGD was underestimated. The t-test takes loans to be independent; "
        "the simulated p allows for their moving together. A dash is an empty segment."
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
    accuracy = f"{measures['rmse']:.3f}, {measures['r_squared']:.3f}, {measures['correlation']:.3f}"
    values = {
        "Generalised AUC (0.5 is no ranking power)": f"{auc['gauc']:.3f}, standard error {auc['std_error']:.3f}",
        "Loss capture ratio (1 is a perfect ranking)": f"{measures['loss_capture_ratio']:.3f}",
        "Loss shortfall (positive is underestimation)": f"{measures['loss_shortfall']:.1%}",
        "RMSE, R squared, correlation": accuracy,
    }
    caption = "Ranking power and accuracy. Capture and shortfall are weighted by exposure where there is one."
    return facts(values, caption)


def validators_section(tables: dict[str, pd.DataFrame], sample: str) -> list[Block]:
    """Return the section of the tables that `validate` gives. `sample` says in words which loans they test."""
    return [
        Text(f"These test {sample}. The ECB's own sample is the workouts closed in a year."),
        _ecb_backtest_table(tables["ecb_backtest"]),
        _ecb_counts_table(tables["ecb_counts"]),
        _measures_table(tables["generalised_auc"].iloc[0], tables["loss_measures"].iloc[0]),
    ]
