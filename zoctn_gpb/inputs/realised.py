"""Knowing a table of `realised_lgd` again, so that it can go straight into a fit."""

import pandas as pd

LOSS, CAPPED, MONTHS = "lgd", "lgd_capped", "workout_months"
# What is not known at default, and so is never a default feature.
OUTCOMES = ("resolved_date", LOSS, CAPPED, MONTHS, "ending", "n_defaults", "recoveries", "costs", "drawings")


def is_such_a_table(frame: pd.DataFrame) -> bool:
    return CAPPED in frame.columns


def is_its_loss(frame: pd.DataFrame, target: str) -> bool:
    return target == LOSS and is_such_a_table(frame)
