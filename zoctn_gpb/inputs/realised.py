"""Recognise a table that `realised_lgd` made, so that it can go straight into a fit."""

import pandas as pd

LOSS = "lgd"  # The realised loss, which can lie outside [0, 1].
CAPPED = "lgd_capped"  # The same loss, clipped to [0, 1].
MONTHS = "workout_months"
CURRENT_BALANCE = "current_balance"  # What is owed today. A table of defaults may have it.
# The table adds these columns. They and today's balance are not known at default, and so are never default features.
OUTCOMES = ("resolved_date", LOSS, CAPPED, MONTHS, "ending", "n_defaults", "recoveries", "costs", "drawings")
NO_FEATURES = (*OUTCOMES, CURRENT_BALANCE)


def is_realised_table(frame: pd.DataFrame) -> bool:
    """Tell whether a table came from `realised_lgd`, which shows in its column of capped losses."""
    return CAPPED in frame.columns


def is_realised_loss(frame: pd.DataFrame, target: str) -> bool:
    """Tell whether `target` names the uncapped loss in a table from `realised_lgd`."""
    return target == LOSS and is_realised_table(frame)
