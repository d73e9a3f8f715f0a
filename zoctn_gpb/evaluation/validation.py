"""The tests that bank validators ask for, as functions of any model's forecasts."""

from zoctn_gpb.validation.measures import (
    boundary_shares,
    calibration_by_decile,
    ecb_backtest,
    generalised_auc,
    interval_coverage,
    loss_measures,
    pit_reliability,
    rootogram_counts,
    validate,
)

__all__ = [
    "boundary_shares",
    "calibration_by_decile",
    "ecb_backtest",
    "generalised_auc",
    "interval_coverage",
    "loss_measures",
    "pit_reliability",
    "rootogram_counts",
    "validate",
]
