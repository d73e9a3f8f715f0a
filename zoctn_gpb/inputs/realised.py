"""Recognise a table that `realised_lgd` made, so that it can go straight into a fit."""

import pandas as pd

LOSS = "lgd"  # The realised loss, which can lie outside [0, 1].
CAPPED = "lgd_capped"  # The same loss, clipped to [0, 1].
MONTHS = "workout_months"
# These columns are not known at default, and so are never default features.
OUTCOMES = ("resolved_date", LOSS, CAPPED, MONTHS, "ending", "n_defaults", "recoveries", "costs", "drawings")


def is_realised_table(frame: pd.DataFrame) -> bool:
    """Tell whether a table came from `realised_lgd`, which shows in its column of capped losses."""
    return CAPPED in frame.columns


def is_realised_loss(frame: pd.DataFrame, target: str) -> bool:
    """Tell whether `target` names the uncapped loss in a table from `realised_lgd`."""
    return target == LOSS and is_realised_table(frame)
