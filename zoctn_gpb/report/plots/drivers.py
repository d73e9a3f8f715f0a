"""Plots of what `explain` returns. shap's own accept it too, but not all take an `ax` or any text."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import EngFormatter

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer
from zoctn_gpb.report.plots.style import BLUE, GREY, RED, axes, text

_UNITS = {
    "latent": "latent scale",
    "log_sigma": "log sigma",
    "lgd": "LGD points",
    "cure": "points of the cure rate",
    "total_loss": "points of the chance of a total loss",
    "severity": "points of the severity",
}


def _label(explanation: Any, what: str = "SHAP value") -> str:
    return f"{what} ({_UNITS[explanation.units]})" if hasattr(explanation, "units") else what


def _factor(explanation: Any) -> float:
    return 100.0 if "points" in _label(explanation) else 1.0


def _shown(explanation: Any) -> Array:
    """The values of several loans and features, in the units of the label."""
    if np.ndim(explanation.values) != 2:
        raise InputError("This plot needs several loans and features. Slice with ranges, as in explanation[:100].")
    return np.asarray(explanation.values * _factor(explanation))


def is_categorical(explanation: Any, j: int) -> bool:
    return isinstance(explanation.display_data[0, j], str)


def _groups(explanation: Any, j: int) -> pd.Series | None:
    """Each loan's label, for a category or a yes-or-no feature."""
    values = pd.Series(explanation.data[:, j])
    if is_categorical(explanation, j):
        return pd.Series(explanation.display_data[:, j])
    return values.map({0: "no", 1: "yes"}).fillna("(missing)") if set(values.dropna()) == {0, 1} else None


def _written(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def importance(explanation: Any) -> pd.Series:
    """Each feature's mean absolute SHAP value, the largest first."""
    sizes = pd.Series(np.abs(_shown(explanation)).mean(axis=0), list(explanation.feature_names))
    return sizes.sort_values(ascending=False, kind="stable")


def _swarm(values: Array, rng: np.random.Generator) -> Array:
    """Offsets across a row, which are wide where values are dense."""
    bins = np.digitize(values, np.histogram_bin_edges(values, 40))
    density = np.bincount(bins)[bins]
    return 0.4 * np.sqrt(density / density.max()) * rng.uniform(-1, 1, len(values))


def shap_summary(explanation: Any, most: int = 12, ax: Any = None) -> Any:
    """Each loan as a dot on the row of each main feature, coloured by the feature's value."""
    names, rng = list(importance(explanation).index[:most][::-1]), np.random.default_rng(0)
    ax = axes(ax, _label(explanation), size=(7.2, 1.2 + 0.3 * len(names)))
    ax.axvline(0, color="black", linewidth=0.6)
    for row, name in enumerate(names):
        j = list(explanation.feature_names).index(name)
        values, rank = _shown(explanation)[:, j], pd.Series(explanation.data[:, j]).rank(pct=True).to_numpy()
        at, plain = row + _swarm(values, rng), np.isnan(rank) | is_categorical(explanation, j)
        ax.scatter(values[plain], at[plain], 5, "#999999", linewidths=0, rasterized=True)
        shades = {"cmap": "viridis", "vmin": 0, "vmax": 1, "linewidths": 0, "rasterized": True}
        dots = ax.scatter(values[~plain], at[~plain], 5, rank[~plain], **shades)
    ax.set_yticks(range(len(names)), [text(name) for name in names])
    bar = ax.figure.colorbar(dots, ax=ax, label="Value (grey: category or missing)", aspect=30, ticks=[0, 1])
    bar.set_ticklabels(["Low", "High"])
    return ax


def shap_dependence(explanation: Any, feature: Any, ax: Any = None) -> Any:
    """One feature's SHAP value against its value. Missing values are marks at the left edge."""
    shown = _shown(explanation)
    check_choice("feature", str(feature), explanation.feature_names)
    j = list(explanation.feature_names).index(str(feature))
    values, at, ax = shown[:, j], explanation.data[:, j], axes(ax, text(feature), _label(explanation))
    if (labels := _groups(explanation, j)) is not None:
        labels = labels.where(labels.isin(labels.value_counts().index[:10]), "(others)")
        order = list(pd.Series(values).groupby(labels).mean().sort_values().index)
        at = labels.map(order.index).to_numpy() + np.random.default_rng(0).uniform(-0.25, 0.25, len(at))
        slant = {"rotation": 90} if sum(map(len, order)) > 24 else {}
        ax.set_xticks(range(len(order)), [text(label, 14) for label in order], **slant)
    else:
        ax.locator_params(axis="x", nbins=5)
        if np.abs(np.nan_to_num(at)).max() >= 1e4:
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    missing = np.isnan(at)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.scatter(at, values, 6, BLUE, alpha=0.5, linewidths=0, rasterized=True)
    ax.plot(
        np.zeros(missing.sum()), values[missing], "_", color=GREY, transform=ax.get_yaxis_transform(), rasterized=True
    )
    return ax


def shap_waterfall(explanation: Any, row: int = 0, most: int = 10, ax: Any = None) -> Any:
    """From the base value to one loan's forecast, feature by feature. `row` is its position in the explanation."""
    if isinstance(explanation.feature_names, str):
        raise InputError("A waterfall needs all of a loan's features. Slice by rows alone, as in explanation[3].")
    factor, every = _factor(explanation), np.atleast_2d(explanation.values)
    check_integer("row", row, 0, len(every) - 1)
    values, base = factor * every[row], factor * np.atleast_1d(explanation.base_values)[row]
    digits = 3 if factor == 1 else 1
    order = np.argsort(-np.abs(values), kind="stable")
    shown = [_written(value) for value in np.atleast_2d(explanation.display_data)[row]]
    labels = [f"{text(explanation.feature_names[j], 26)} = {text(shown[j], 16)}" for j in order[:most]]
    steps = list(values[order[:most]])
    if len(order) > most:
        labels, steps = [*labels, f"{len(order) - most} other features"], [*steps, values[order[most:]].sum()]
    ends, ax = base + np.cumsum(steps), axes(ax, _label(explanation, "Forecast"))
    bars = ax.barh(range(len(steps)), steps, 0.7, ends - steps, color=[RED if step > 0 else BLUE for step in steps])
    ax.bar_label(bars, [f"{step:+.{digits}f}" for step in steps], fontsize=8, padding=2)
    ax.axvline(base, color=GREY, linestyle=":", zorder=0, label=f"Base value {base:.{digits}f}")
    ax.axvline(ends[-1], color="black", linewidth=0.8, zorder=0, label=f"This loan {ends[-1]:.{digits}f}")
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_yticks(range(len(steps)), labels)
    ax.yaxis.set_inverted(True)
    ax.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
