"""Plot a model's random effects."""

from typing import Any

import numpy as np

from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import BLUE, GREY, prepare_axes, safe_text

_MAX_LABELLED_LEVELS = 30
_MAX_DRAWN_LEVELS = 400  # Of more, evenly spaced ranks are drawn, the lowest and the highest among them.


def random_effects(model: Estimator, feature: str | None = None, ax: Any = None) -> Any:
    """Plot the effect of each level of a feature with its 95% interval, from the lowest to the highest.

    Parameters
    ----------
    model : estimator
        A fitted model with random effects.
    feature : str, optional
        By default the first that has them.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    table = fitted_model(model).describe().random_effects
    if table is None:
        raise InputError("The model has no random effects. Fit it with random_effects=.")
    features = table["feature"].unique().tolist()
    feature = features[0] if feature is None else feature
    check_choice("feature", feature, features)
    levels = table[table["feature"] == feature]
    rank = np.unique(np.linspace(0, len(levels) - 1, _MAX_DRAWN_LEVELS).round().astype(int))
    drawn = levels.iloc[rank]

    ax = prepare_axes(ax, f"The {len(levels):,} levels of {safe_text(feature)}, by rank", "Effect (latent scale)")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.vlines(rank + 1, drawn["ci_lower"], drawn["ci_upper"], color=BLUE, alpha=0.35, linewidth=1)
    ax.plot(rank + 1, drawn["effect"], ".", color=BLUE, markersize=4)
    if len(levels) <= _MAX_LABELLED_LEVELS:
        ax.set_xticks(rank + 1, [safe_text(level, 16) for level in drawn["level"]], rotation=60, ha="right")
    return ax
