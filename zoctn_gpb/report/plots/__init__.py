"""Plot losses, forecasts and models. Every plot takes an optional `ax`, returns it, and never calls `show`.

- `shares`: realised LGD, and predictive distributions.
- `backtests`: a backtest's scores, PIT values, portfolio bands and parameters.
- `drivers`: SHAP values.
- `levels`: random effects.
- `scorecards`: a scorecard's points.
- `maps`: LGD and the GP by place.
- `timing`: the period effect, and LGD by months in default.
- `style`: the colours, labels and axes that they share.
"""

from zoctn_gpb.report.plots.backtests import (
    aic_by_window,
    parameter_by_fold,
    pit_qq,
    pit_residuals,
    portfolio_bands,
    scores_by_period,
)
from zoctn_gpb.report.plots.drivers import shap_dependence, shap_summary, shap_waterfall
from zoctn_gpb.report.plots.levels import random_effects
from zoctn_gpb.report.plots.maps import gp_map, lgd_map
from zoctn_gpb.report.plots.scorecards import scorecard_points
from zoctn_gpb.report.plots.shares import (
    calibration,
    density_shapes,
    lgd_by_period,
    loan_forecast,
    response_histogram,
    rootogram,
)
from zoctn_gpb.report.plots.timing import lgd_by_months_open, period_fan

__all__ = [
    "aic_by_window",
    "calibration",
    "density_shapes",
    "gp_map",
    "lgd_by_months_open",
    "lgd_by_period",
    "lgd_map",
    "loan_forecast",
    "parameter_by_fold",
    "period_fan",
    "pit_qq",
    "pit_residuals",
    "portfolio_bands",
    "random_effects",
    "response_histogram",
    "rootogram",
    "scorecard_points",
    "scores_by_period",
    "shap_dependence",
    "shap_summary",
    "shap_waterfall",
]
