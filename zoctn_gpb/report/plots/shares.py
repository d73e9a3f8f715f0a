"""Plots of observed shares and of their forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb.distributions import ZOCTN, Distribution
from zoctn_gpb.errors import InputError
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, RED, axes, label_periods, legend, looks
from zoctn_gpb.validation import measures

_GRID = np.linspace(0.002, 0.998, 400)


def response_histogram(y: Any, bins: int = 25, ax: Any = None) -> Any:
    """The interior's histogram, with the masses at 0 and 1 as bars of their own."""
    y, ax = _columns.shares(y), axes(ax, "LGD", "Share of loans", percent="xy")
    counts, edges = np.histogram(y[(y > 0) & (y < 1)], bins, (0, 1))
    ax.bar(edges[:-1], counts / len(y), 1 / bins, align="edge", color=BLUE, edgecolor="white", label="Between 0 and 1")
    masses = [np.mean(y == 0), np.mean(y == 1)]
    bars = ax.bar([-1.2 / bins, 1 + 1.2 / bins], masses, 0.9 / bins, color=ORANGE, label="Exactly 0 or 1")
    ax.bar_label(bars, [f"{mass:.1%}" for mass in masses], fontsize=8)
    return legend(ax)


def _one(distribution: Distribution) -> Distribution:
    if len(distribution) != 1:
        raise InputError(f"Pass one loan's distribution, such as distribution[0], not all {len(distribution):,}.")
    return distribution


def density_shapes(distributions: Mapping[str, Distribution] | None = None, ax: Any = None) -> Any:
    """Interior densities by label. By default, the shapes that `a` and `b` give one latent variable."""
    shapes = ((0, 1), (0, 0.6), (0, 2.2), (1, 1), (-1, 1))
    distributions = distributions or {f"a = {a}, b = {b}": ZOCTN(0.5, 0.25, a, b) for a, b in shapes}
    ax, top = axes(ax, "LGD", "Density (per unit of LGD)", percent="x"), 0.0
    for name, look in looks(list(distributions)).items():
        density = np.exp(_one(distributions[name]).logpdf(_GRID))
        ax.plot(_GRID, density, **look, markevery=40)
        top = max(top, density[8:-8].max())
    ax.set_ylim(0, 1.1 * top)
    return legend(ax)


def loan_forecast(distribution: Distribution, observed: float | None = None, ax: Any = None) -> Any:
    """One loan's density, its 90% interval and mean, and its chances of exactly 0 and 1."""
    density, ax = np.exp(_one(distribution).logpdf(_GRID)), axes(ax, "LGD", "Density (per unit of LGD)", percent="x")
    (low, high), top = distribution.ppf([0.05, 0.95]), 1.25 * density[8:-8].max()
    ax.plot(_GRID, density, color=BLUE)
    ax.fill_between(_GRID, density, where=(low <= _GRID) & (high >= _GRID), color=BLUE, alpha=0.2, label="90% interval")
    ax.axvline(distribution.mean()[0], color=BLUE, linestyle="--", label=f"Mean {distribution.mean()[0]:.1%}")
    for at, mass in enumerate((distribution.prob_zero()[0], distribution.prob_one()[0])):
        ax.plot([at], [0], "^>"[at], color=ORANGE, clip_on=False, label=f"P(LGD = {at:.0%}) = {mass:.1%}")
    if observed is not None:
        ax.axvline(observed, color="black", label=f"Realised {observed:.1%}")
    ax.set_ylim(0, top)
    return legend(ax)


def lgd_by_period(y: Any, period: Any, ax: Any = None) -> Any:
    """Mean LGD as a line, over the counts of loans as bars."""
    _columns.check_aligned(y=y, period=period)
    by_period = pd.Series(_columns.shares(y, allow_missing=True)).groupby(np.asarray(period)).agg(["mean", "size"])
    ax, at = axes(ax, "Period of default", "Mean LGD (line)", percent="y"), np.arange(len(by_period))
    counts = axes(ax.twinx(), "", "Loans (bars)")
    counts.bar(at, by_period["size"], color="#D5D5D5")
    counts.yaxis.set_major_formatter("{x:,.0f}")
    ax.plot(at, by_period["mean"], "o-", color=BLUE, markersize=4)
    ax.set(zorder=counts.get_zorder() + 1, ylim=(0, None))
    ax.patch.set_visible(False)
    label_periods(ax, list(by_period.index), 12)
    return ax


def rootogram(y: Any, distribution: Any, bins: int = 16, ax: Any = None) -> Any:
    """A suspended rootogram: a bar above zero is a bin with more loans than were forecast."""
    table = measures.rootogram_counts(y, distribution, bins)
    ax = axes(ax, "LGD", "√observed less √expected (loans)", percent="x")
    middle, residual = ((table["low"] + table["high"]) / 2).to_numpy(), table["residual"].to_numpy()
    ax.axhspan(-1, 1, color=GREY, alpha=0.15, linewidth=0, label="Chance alone (95%)")
    ax.bar(middle[1:-1], residual[1:-1], 0.9 / bins, color=BLUE, label="Between 0 and 1")
    ax.bar([-0.7 / bins, 1 + 0.7 / bins], residual[[0, -1]], 0.9 / bins, color=ORANGE, label="Exactly 0 or 1")
    ax.axhline(0, color="black", linewidth=0.8)
    return legend(ax)


def calibration(y: Any, predicted: Any, ax: Any = None) -> Any:
    """Mean realised against mean predicted LGD, by decile of the prediction."""
    table = measures.calibration_by_decile(y, predicted).query("loans > 0")
    ax = axes(ax, "Predicted LGD, mean of each decile", "Realised LGD", percent="xy")
    span = [table[["predicted", "realised"]].min(axis=None), table[["predicted", "realised"]].max(axis=None)]
    ax.plot(span, span, ":", color=GREY, label="Perfect")
    errors = 1.96 * table["std_error"].fillna(0)
    ax.errorbar(table["predicted"], table["realised"], errors, fmt="o", color=RED, markersize=4, label="Decile (95%)")
    return legend(ax)
