"""Plots of a model over time."""

from dataclasses import replace
from typing import Any

import numpy as np

from zoctn_gpb.errors import InputError
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, axes, legend

_YEARS_AHEAD, _TICKS, _LOANS = 3, 8, 500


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


def lgd_by_months_open(model: Estimator, X: Any, coords: Any = None, *, time: Any = None, ax: Any = None) -> Any:
    """These loans' mean final LGD if they are still open after so many months, and the share that will be."""
    encoder = fitted_model(model).encoder
    if encoder.duration_bins is None:
        raise InputError("The model knows nothing of the workouts' length. Fit it with workout=.")
    batch = encoder.read(X, coords, time=time)
    batch = batch.take(slice(None, None, 1 + len(batch) // _LOANS))
    ends = np.array([0.0, *encoder.duration_bins.edges])
    by_span = [replace(batch, length=np.full(len(batch), length)) for length in (*ends[1:], ends[-1] + 1)]
    shares = model.fitted_.lengths(batch).T
    losses = shares * [model.fitted_.forecast(own).distribution().mean() for own in by_span]
    still_open, lost = (np.cumsum(own.mean(axis=1)[::-1])[::-1] for own in (shares, losses))
    ax = axes(ax, "Months in default", percent="y")
    ax.plot(ends, lost / still_open, "o-", color=BLUE, markersize=4, label="Expected final LGD")
    ax.plot(ends, still_open, ":", color=GREY, label="Loans still open")
    ax.set_ylim(0, 1.02)
    return legend(ax)
