"""Run the tests that bank validators ask for, on the forecasts of any model."""

from zoctn_gpb.validation.ecb import ecb_backtest, ecb_counts, generalised_auc
from zoctn_gpb.validation.measures import (
    boundary_shares,
    calibration_by_decile,
    interval_coverage,
    loss_measures,
    pit_reliability,
    rootogram_counts,
)
from zoctn_gpb.validation.tables import validate

__all__ = [
    "boundary_shares",
    "calibration_by_decile",
    "ecb_backtest",
    "ecb_counts",
    "generalised_auc",
    "interval_coverage",
    "loss_measures",
    "pit_reliability",
    "rootogram_counts",
    "validate",
]
