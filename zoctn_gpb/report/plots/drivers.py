"""Plot the SHAP values that `explain` returns.

The plots of the package shap accept them too, but not all of those take an `ax`, or cope with any text.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import EngFormatter

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer
from zoctn_gpb.report.plots.style import BLUE, GREY, RED, prepare_axes, safe_text

_UNIT_LABELS = {
    "latent": "latent scale",
    "log_sigma": "log sigma",
    "lgd": "LGD points",
    "cure": "points of the cure rate",
    "total_loss": "points of the chance of a total loss",
    "severity": "points of the severity",
    "cure_points": "scorecard points for a cure",
    "total_loss_points": "scorecard points for a total loss",
    "severity_points": "scorecard points for the severity",
}
_UNITS_SHOWN_IN_POINTS = ("lgd", "cure", "total_loss", "severity")
_LARGE_NUMBER = 1e4  # From here on, a feature's values are written with separators, or with k and M on an axis.
_MAX_CATEGORIES_SHOWN = 10
_MAX_LETTERS_OF_UPRIGHT_LABELS = 24  # This counts all of an axis's labels together.
_N_SWARM_BINS = 40


def _axis_label(explanation: Any, quantity: str = "SHAP value") -> str:
    """Return the name of a quantity with the explanation's units. One that the package shap made has none."""
    return f"{quantity} ({_UNIT_LABELS[explanation.units]})" if hasattr(explanation, "units") else quantity


def _display_factor(explanation: Any) -> float:
    """Return 100 if the values are shares, which are shown in points, and otherwise 1."""
    return 100.0 if getattr(explanation, "units", None) in _UNITS_SHOWN_IN_POINTS else 1.0


def _shap_matrix(explanation: Any) -> Array:
    """Return the SHAP values, of shape (loans, features), in the units of the axis's label."""
    if np.ndim(explanation.values) != 2:
        raise InputError("This plot needs several loans and features. Slice with ranges, as in explanation[:100].")
    return np.asarray(explanation.values * _display_factor(explanation))


def _is_categorical(explanation: Any, j: int) -> bool:
    return isinstance(explanation.display_data[0, j], str)


def _category_labels(explanation: Any, j: int) -> pd.Series | None:
    """Return each loan's label if feature `j` is categorical or a yes-or-no, and otherwise None."""
    if _is_categorical(explanation, j):
        return pd.Series(explanation.display_data[:, j])
    values = pd.Series(explanation.data[:, j])
    if set(values.dropna()) == {0, 1}:
        return values.map({0: "no", 1: "yes"}).fillna("(missing)")
    return None


def _format_feature_value(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= _LARGE_NUMBER else f"{value:.4g}"


def importance(explanation: Any) -> pd.Series:
    """Return each feature's mean absolute SHAP value, the largest first. Shares are in points."""
    mean_absolute = pd.Series(np.abs(_shap_matrix(explanation)).mean(axis=0), list(explanation.feature_names))
    return mean_absolute.sort_values(ascending=False, kind="stable")


def _swarm_offsets(values: Array, rng: np.random.Generator) -> Array:
    """Return a random vertical offset for each dot in a row of a beeswarm plot, which is wider where dots are dense."""
    bins = np.digitize(values, np.histogram_bin_edges(values, _N_SWARM_BINS))
    density = np.bincount(bins)[bins]
    return 0.4 * np.sqrt(density / density.max()) * rng.uniform(-1, 1, len(values))


def shap_summary(explanation: Any, most: int = 12, ax: Any = None) -> Any:
    """Draw a beeswarm plot: each loan is a dot on the row of each main feature, coloured by the feature's value.

    Parameters
    ----------
    explanation : Explanation
        What `explain` returned, or some of its rows.
    most : int
        The most features to show. They are those with the largest mean absolute SHAP values.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    names_from_bottom = list(importance(explanation).index[:most][::-1])
    shap_values = _shap_matrix(explanation)
    rng = np.random.default_rng(0)
    ax = prepare_axes(ax, _axis_label(explanation), size=(7.2, 1.2 + 0.3 * len(names_from_bottom)))
    ax.axvline(0, color="black", linewidth=0.6)
    dot_style = {"s": 5, "linewidths": 0, "rasterized": True}
    for row, name in enumerate(names_from_bottom):
        j = list(explanation.feature_names).index(name)
        x = shap_values[:, j]
        y = row + _swarm_offsets(x, rng)
        rank = pd.Series(explanation.data[:, j]).rank(pct=True).to_numpy()
        is_grey = np.isnan(rank) | _is_categorical(explanation, j)
        ax.scatter(x[is_grey], y[is_grey], c="#999999", **dot_style)
        dots = ax.scatter(x[~is_grey], y[~is_grey], c=rank[~is_grey], cmap="viridis", vmin=0, vmax=1, **dot_style)
    ax.set_yticks(range(len(names_from_bottom)), [safe_text(name) for name in names_from_bottom])
    colorbar = ax.figure.colorbar(dots, ax=ax, label="Value (grey: category or missing)", aspect=30, ticks=[0, 1])
    colorbar.set_ticklabels(["Low", "High"])
    return ax


def _lay_out_categories(ax: Any, labels: pd.Series, shap_values: Array) -> Array:
    """Put the categories on the horizontal axis by rising mean SHAP value, and return each loan's jittered position.

    All but the commonest categories are shown as one.
    """
    commonest = labels.value_counts().index[:_MAX_CATEGORIES_SHOWN]
    labels = labels.where(labels.isin(commonest), "(others)")
    order = list(pd.Series(shap_values).groupby(labels).mean().sort_values().index)
    rotation = {"rotation": 90} if sum(map(len, order)) > _MAX_LETTERS_OF_UPRIGHT_LABELS else {}
    ax.set_xticks(range(len(order)), [safe_text(label, max_length=14) for label in order], **rotation)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(labels))
    return labels.map(order.index).to_numpy() + jitter


def shap_dependence(explanation: Any, feature: Any, ax: Any = None) -> Any:
    """Plot one feature's SHAP value against its value. Missing values are marks at the left edge.

    Parameters
    ----------
    explanation : Explanation
        What `explain` returned, or some of its rows.
    feature : str
        The feature's name.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    shap_matrix = _shap_matrix(explanation)
    check_choice("feature", str(feature), explanation.feature_names)
    j = list(explanation.feature_names).index(str(feature))
    shap_values = shap_matrix[:, j]
    ax = prepare_axes(ax, safe_text(feature), _axis_label(explanation))
    labels = _category_labels(explanation, j)
    if labels is not None:
        x = _lay_out_categories(ax, labels, shap_values)
    else:
        x = explanation.data[:, j]
        ax.locator_params(axis="x", nbins=5)
        if np.abs(np.nan_to_num(x)).max() >= _LARGE_NUMBER:
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.axhline(0, color="black", linewidth=0.6)
    ax.scatter(x, shap_values, s=6, c=BLUE, alpha=0.5, linewidths=0, rasterized=True)
    is_missing = np.isnan(x)
    left_edge = np.zeros(is_missing.sum())
    ax.plot(left_edge, shap_values[is_missing], "_", color=GREY, transform=ax.get_yaxis_transform(), rasterized=True)
    return ax


def _waterfall_steps(explanation: Any, row: int, shap_values: Array, most: int) -> tuple[list[str], list[Any]]:
    """Return the labels and sizes of one loan's `most` largest SHAP values, and of a last step that sums the rest."""
    order = np.argsort(-np.abs(shap_values), kind="stable")
    feature_values = [_format_feature_value(value) for value in np.atleast_2d(explanation.display_data)[row]]
    labels = [
        f"{safe_text(explanation.feature_names[j], max_length=26)} = {safe_text(feature_values[j], max_length=16)}"
        for j in order[:most]
    ]
    steps = list(shap_values[order[:most]])
    if len(order) > most:
        labels.append(f"{len(order) - most} other features")
        steps.append(shap_values[order[most:]].sum())
    return labels, steps


def shap_waterfall(explanation: Any, row: int = 0, most: int = 10, ax: Any = None) -> Any:
    """Plot the way from the base value to one loan's forecast, feature by feature.

    Parameters
    ----------
    explanation : Explanation
        What `explain` returned, or some of its rows.
    row : int
        The loan's position in the explanation.
    most : int
        The most features to show singly. The rest share one bar.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    if isinstance(explanation.feature_names, str):
        raise InputError("A waterfall needs all of a loan's features. Slice by rows alone, as in explanation[3].")
    factor = _display_factor(explanation)
    values_by_loan = np.atleast_2d(explanation.values)
    check_integer("row", row, 0, len(values_by_loan) - 1)
    base = factor * np.atleast_1d(explanation.base_values)[row]
    labels, steps = _waterfall_steps(explanation, row, factor * values_by_loan[row], most)
    ends = base + np.cumsum(steps)
    digits = 3 if factor == 1 else 1

    ax = prepare_axes(ax, _axis_label(explanation, "Forecast"))
    colours = [RED if step > 0 else BLUE for step in steps]
    bars = ax.barh(range(len(steps)), steps, height=0.7, left=ends - steps, color=colours)
    ax.bar_label(bars, [f"{step:+.{digits}f}" for step in steps], fontsize=8, padding=2)
    ax.axvline(base, color=GREY, linestyle=":", zorder=0, label=f"Base value {base:.{digits}f}")
    ax.axvline(ends[-1], color="black", linewidth=0.8, zorder=0, label=f"This loan {ends[-1]:.{digits}f}")
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_yticks(range(len(steps)), labels)
    ax.yaxis.set_inverted(True)
    ax.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
