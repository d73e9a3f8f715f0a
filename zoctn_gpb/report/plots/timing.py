"""Plot a model over time: by period of default, and by months in default."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from zoctn_gpb._runtime import thinning
from zoctn_gpb.errors import InputError
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, add_legend, prepare_axes

_DEFAULT_YEARS_AHEAD = 3
_FAN_COVERAGES = (0.98, 0.8, 0.5)
_MAX_TICKS = 8
_MAX_LOANS_AVERAGED = 500  # Each is forecast once for every duration bin.


def period_fan(model: Estimator, ahead: int | None = None, ax: Any = None) -> Any:
    """Plot each period's level and the part of it that the series explain, and then the fan of its forecast.

    Parameters
    ----------
    model : estimator
        A fitted model with a period effect.
    ahead : int, optional
        The number of periods to forecast. By default those of three years.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    effect = fitted_model(model).describe().periods
    if ahead is None:
        ahead = 0 if effect is None else round(_DEFAULT_YEARS_AHEAD / effect.clock.step)
    bands = {coverage: model.period_levels(ahead, coverage) for coverage in _FAN_COVERAGES}
    assert effect is not None  # `period_levels` refuses a model without one.
    table = bands[_FAN_COVERAGES[0]]
    past_times = effect.posterior.evidence.times
    n_past = len(past_times)
    times = np.r_[past_times, past_times[-1] + effect.clock.step * np.arange(1, ahead + 1)]

    ax = prepare_axes(ax, "Period", "Level (latent scale)")
    for darkness, (coverage, band) in enumerate(bands.items(), start=1):
        label = f"{coverage:.0%}"
        ax.fill_between(times, band["lower"], band["upper"], color=BLUE, alpha=0.11 * darkness, lw=0, label=label)
    ax.plot(past_times, table["level"].iloc[:n_past], ".-", color="black", linewidth=1, label="Level")
    ax.plot(times[n_past - 1 :], table["level"].iloc[n_past - 1 :], "--", color="black", lw=1, label="Forecast")
    if effect.series.features:
        ax.plot(times, table.filter(regex="^from_").sum(axis=1), color=ORANGE, label="From the series")
    ax.axhline(0, color=GREY, linewidth=0.6)
    step = math.ceil(len(times) / _MAX_TICKS)
    ax.set_xticks(times[::step], [str(period) for period in table.index[::step]])
    return add_legend(ax)


def lgd_by_months_open(model: Estimator, X: Any, coords: Any = None, *, time: Any = None, ax: Any = None) -> Any:
    """Plot the loans' mean final LGD if they are still open after so many months, and the share that will be.

    Parameters
    ----------
    model : estimator
        A model that was fitted with `workout`.
    X, coords, time
        The loans' features, places and times of default, as in `predict`. At most 500 loans are used.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    encoder = fitted_model(model).encoder
    if encoder.duration_bins is None:
        raise InputError("The model knows nothing of the workouts' length. Fit it with workout=.")
    batch = encoder.read(X, coords, time=time)
    batch = batch.take(thinning(len(batch), _MAX_LOANS_AVERAGED))
    bin_starts = np.array([0.0, *encoder.duration_bins.edges])
    chance_of_bin = model.fitted_.duration_probabilities(batch).T
    reaches_bin = np.cumsum(chance_of_bin[::-1], axis=0)[::-1]
    # A loan enters a bin just after its start. At 0 months it is a new default.
    months_open = np.r_[0, np.nextafter(bin_starts[1:], np.inf)]
    lgd_if_open = [model.means(replace(batch, open_for=np.full(len(batch), months))) for months in months_open]
    share_open = reaches_bin.mean(axis=1)
    loss_of_open = np.mean(reaches_bin * lgd_if_open, axis=1)

    ax = prepare_axes(ax, "Months in default", percent="y")
    ax.plot(bin_starts, loss_of_open / share_open, "o-", color=BLUE, markersize=4, label="Expected final LGD")
    ax.plot(bin_starts, share_open, ":", color=GREY, label="Loans still open")
    ax.set_ylim(0, 1.02)
    return add_legend(ax)
