"""The validators' tables, as a section of any page."""

import pandas as pd

from zoctn_gpb.report.blocks import Block, Text, facts, table


def validators(tables: dict[str, pd.DataFrame], sample: str) -> list[Block]:
    columns = {"segment": ("Predicted LGD", "")} | {
        "loans": ("Loans", ",.0f"),
        "predicted": ("Predicted", ".1%"),
        "realised": ("Realised", ".1%"),
    }
    columns |= {
        "variance": ("Variance", ".3f"),
        "t": ("t", ".2f"),
        "p_value": ("p", "p"),
        "p_simulated": ("Simulated p", "p"),
    }
    counts = tables["ecb_counts"]
    measures, auc = tables["loss_measures"].iloc[0], tables["generalised_auc"].iloc[0]
    values = {
        "Generalised AUC (0.5 is no ranking power)": f"{auc['gauc']:.3f}, standard error {auc['std_error']:.3f}",
        "Loss capture ratio (1 is a perfect ranking)": f"{measures['loss_capture_ratio']:.3f}",
        "Loss shortfall (positive is underestimation)": f"{measures['loss_shortfall']:.1%}",
        "RMSE, R squared, correlation": f"{measures['rmse']:.3f}, {measures['r_squared']:.3f}, "
        f"{measures['correlation']:.3f}",
    }
    return [
        Text(f"These test {sample}. The ECB's own sample is the workouts closed in a year."),
        table(
            tables["ecb_backtest"],
            "The ECB's back-test. A small p means that LGD was underestimated. "
            "The t-test takes loans to be independent; "
            "the simulated p allows for their moving together. A dash is an empty segment.",
            columns,
        ),
        table(
            counts[counts.any(axis=1)],
            "Loans by predicted LGD, in rows, and by realised LGD, in columns that start at the percentage shown.",
            {"predicted": ("Predicted", "")} | {name: (name.split("-")[0].rstrip("%"), ",.0f") for name in counts},
        ),
        facts(values, "Ranking power and accuracy. Capture and shortfall are weighted by exposure where there is one."),
    ]
