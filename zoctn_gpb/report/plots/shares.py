"""Plot realised LGD, which is a share of the exposure, and its predictive distributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import ZOCTN, Distribution
from zoctn_gpb.errors import InputError
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, RED, add_legend, label_periods, looks, prepare_axes
from zoctn_gpb.validation import measures

_LGD_GRID = np.linspace(0.002, 0.998, 400)
_AWAY_FROM_ENDS = slice(8, -8)  # A density may soar near 0 and 1, so only this part of the grid sets the axis's height.
_EXAMPLE_SHAPES = ((0, 1), (0, 0.6), (0, 2.2), (1, 1), (-1, 1))  # These are values of ZOC-TN's (a, b).


def response_histogram(y: Any, bins: int = 25, ax: Any = None) -> Any:
    """Plot the histogram of the losses between 0 and 1, with those of exactly 0 and 1 as bars of their own.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD, within [0, 1].
    bins : int
        The number of equal bins between 0 and 1.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    y = _columns.shares(y)
    ax = prepare_axes(ax, "LGD", "Share of loans", percent="xy")
    counts, edges = np.histogram(y[(y > 0) & (y < 1)], bins, range=(0, 1))
    ax.bar(edges[:-1], counts / len(y), 1 / bins, align="edge", color=BLUE, edgecolor="white", label="Between 0 and 1")
    masses = [np.mean(y == 0), np.mean(y == 1)]
    bars = ax.bar([-1.2 / bins, 1 + 1.2 / bins], masses, width=0.9 / bins, color=ORANGE, label="Exactly 0 or 1")
    ax.bar_label(bars, [f"{mass:.1%}" for mass in masses], fontsize=8)
    return add_legend(ax)


def _density_on_grid(distribution: Distribution) -> Array:
    """Return a single loan's density at `_LGD_GRID`, and refuse a distribution of several loans."""
    if len(distribution) != 1:
        raise InputError(f"Pass one loan's distribution, such as distribution[0], not all {len(distribution):,}.")
    return np.exp(distribution.logpdf(_LGD_GRID))


def density_shapes(distributions: Mapping[str, Distribution] | None = None, ax: Any = None) -> Any:
    """Plot several densities between 0 and 1.

    Parameters
    ----------
    distributions : dict, optional
        A single loan's distribution for each label. By default, the shapes that ZOC-TN's `a` and `b` give one latent
        variable.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    distributions = distributions or {f"a = {a}, b = {b}": ZOCTN(0.5, 0.25, a, b) for a, b in _EXAMPLE_SHAPES}
    ax = prepare_axes(ax, "LGD", "Density (per unit of LGD)", percent="x")
    peak = 0.0
    for name, look in looks(list(distributions)).items():
        density = _density_on_grid(distributions[name])
        ax.plot(_LGD_GRID, density, **look, markevery=40)
        peak = max(peak, density[_AWAY_FROM_ENDS].max())
    ax.set_ylim(0, 1.1 * peak)
    return add_legend(ax)


def loan_forecast(distribution: Distribution, observed: float | None = None, ax: Any = None) -> Any:
    """Plot one loan's density, its 90% interval and mean, and its chances of losing exactly 0 and 1.

    Parameters
    ----------
    distribution : Distribution
        The forecast of a single loan, such as ``model.predict_distribution(X)[0]``.
    observed : float, optional
        Its realised LGD, which is marked by a line.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    density = _density_on_grid(distribution)
    low, high = distribution.ppf([0.05, 0.95])
    in_interval = (low <= _LGD_GRID) & (high >= _LGD_GRID)
    mean = distribution.mean()[0]
    ax = prepare_axes(ax, "LGD", "Density (per unit of LGD)", percent="x")
    ax.plot(_LGD_GRID, density, color=BLUE)
    ax.fill_between(_LGD_GRID, density, where=in_interval, color=BLUE, alpha=0.2, label="90% interval")
    ax.axvline(mean, color=BLUE, linestyle="--", label=f"Mean {mean:.1%}")
    for boundary, marker, mass in ((0, "^", distribution.prob_zero()[0]), (1, ">", distribution.prob_one()[0])):
        ax.plot([boundary], [0], marker, color=ORANGE, clip_on=False, label=f"P(LGD = {boundary:.0%}) = {mass:.1%}")
    if observed is not None:
        ax.axvline(observed, color="black", label=f"Realised {observed:.1%}")
    ax.set_ylim(0, 1.25 * density[_AWAY_FROM_ENDS].max())
    return add_legend(ax)


def lgd_by_period(y: Any, period: Any, ax: Any = None) -> Any:
    """Plot each period's mean LGD as a line, over its number of loans as a bar.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD. A loan for which it is missing counts only in the bars.
    period : array-like of shape (loans,)
        Each loan's period of default, as a label that sorts by time.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    _columns.check_aligned(y=y, period=period)
    by_period = pd.Series(_columns.shares(y, allow_missing=True)).groupby(np.asarray(period)).agg(["mean", "size"])
    x = np.arange(len(by_period))
    ax = prepare_axes(ax, "Period of default", "Mean LGD (line)", percent="y")
    count_ax = prepare_axes(ax.twinx(), y_label="Loans (bars)")
    count_ax.bar(x, by_period["size"], color="#D5D5D5")
    count_ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.plot(x, by_period["mean"], "o-", color=BLUE, markersize=4)
    # The line's axes go in front, without a background that would hide the bars.
    ax.set(zorder=count_ax.get_zorder() + 1, ylim=(0, None))
    ax.patch.set_visible(False)
    label_periods(ax, list(by_period.index), max_labels=12)
    return ax


def rootogram(y: Any, distribution: Any, bins: int = 16, ax: Any = None) -> Any:
    """Plot a suspended rootogram, in which a bar above zero is a bin with more loans than were forecast.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD.
    distribution : Distribution
        The loans' forecasts.
    bins : int
        The number of equal bins between 0 and 1. Losses of exactly 0 and 1 have bars of their own.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    return draw_rootogram(measures.rootogram_counts(y, distribution, bins), ax)


def draw_rootogram(table: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the table of `rootogram_counts`."""
    bins = len(table) - 2
    middle = ((table["low"] + table["high"]) / 2).to_numpy()
    residual = table["residual"].to_numpy()
    ax = prepare_axes(ax, "LGD", "√observed less √expected (loans)", percent="x")
    # The root of a Poisson count has a standard deviation of about 1/2.
    ax.axhspan(-1, 1, color=GREY, alpha=0.15, linewidth=0, label="Chance alone (95%)")
    ax.bar(middle[1:-1], residual[1:-1], width=0.9 / bins, color=BLUE, label="Between 0 and 1")
    ax.bar([-0.7 / bins, 1 + 0.7 / bins], residual[[0, -1]], width=0.9 / bins, color=ORANGE, label="Exactly 0 or 1")
    ax.axhline(0, color="black", linewidth=0.8)
    return add_legend(ax)


def calibration(y: Any, predicted: Any, ax: Any = None) -> Any:
    """Plot mean realised against mean predicted LGD by decile of the prediction, with 95% intervals.

    Parameters
    ----------
    y, predicted : array-like of shape (loans,)
        Realised and predicted LGD.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    table = measures.calibration_by_decile(y, predicted).query("loans > 0")
    means = table[["predicted", "realised"]]
    diagonal = [means.min(axis=None), means.max(axis=None)]
    half_widths = 1.96 * table["std_error"].fillna(0)
    ax = prepare_axes(ax, "Predicted LGD, mean of each decile", "Realised LGD", percent="xy")
    ax.plot(diagonal, diagonal, ":", color=GREY, label="Perfect")
    ax.errorbar(
        table["predicted"], table["realised"], yerr=half_widths, fmt="o", color=RED, markersize=4, label="Decile (95%)"
    )
    return add_legend(ax)
