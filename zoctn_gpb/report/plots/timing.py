"""Plots of a model over time."""

from typing import Any

import numpy as np

from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, axes, legend

_YEARS_AHEAD, _TICKS = 3, 8


def period_fan(model: Estimator, ahead: int | None = None, ax: Any = None) -> Any:
    """Each period's level and the part that the series explain, then the forecast's fan: by default for three years."""
    effect = fitted_model(model).describe().periods
    if ahead is None:
        ahead = 0 if effect is None else round(_YEARS_AHEAD / effect.clock.step)
    tables = {level: model.period_levels(ahead, level) for level in (0.98, 0.8, 0.5)}
    assert effect is not None  # or that would have said so
    table, known = tables[0.98], effect.posterior.evidence.times
    at = np.r_[known, known[-1] + effect.clock.step * np.arange(1, ahead + 1)]
    ax = axes(ax, "Period", "Level (latent scale)")
    for shade, (level, own) in enumerate(tables.items(), 1):
        ax.fill_between(at, own["lower"], own["upper"], color=BLUE, alpha=0.11 * shade, lw=0, label=f"{level:.0%}")
    ax.plot(known, table["level"].iloc[: len(known)], ".-", color="black", linewidth=1, label="Level")
    ax.plot(at[len(known) - 1 :], table["level"].iloc[len(known) - 1 :], "--", color="black", lw=1, label="Forecast")
    if effect.series.features:
        ax.plot(at, table.filter(regex="^from_").sum(axis=1), color=ORANGE, label="From the series")
    ax.axhline(0, color=GREY, linewidth=0.6)
    every = -(-len(at) // _TICKS)
    ax.set_xticks(at[::every], [str(label) for label in table.index[::every]])
    return legend(ax)
