"""Plot a scorecard's points."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, RED, add_legend, prepare_axes, safe_text

_LOOK_BY_STAGE = {
    "cure": ("Cure", BLUE, "o"),
    "total_loss": ("Total loss", RED, "s"),
    "severity": ("Severity", ORANGE, "D"),
}
_GAP_BETWEEN_STAGES = 0.2


def scorecard_points(model: Estimator, feature: str, ax: Any = None) -> Any:
    """Plot the points of each bin of a feature, in the three stages. Rows without loans or points are left out.

    Parameters
    ----------
    model : LGDScorecard
        A fitted scorecard.
    feature : str
        A feature or a pair, as the table names it.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    table = fitted_model(model).describe().scorecard
    if table is None:
        raise InputError("The model is no table of points. Fit an LGDScorecard.")
    check_choice("feature", feature, table["feature"].unique().tolist())
    rows = table[(table["feature"] == feature) & table[["loans", *_LOOK_BY_STAGE]].any(axis=1)]
    ax = prepare_axes(ax, "Points")
    ax.axvline(0, color=GREY, linewidth=0.6)
    for offset, (stage, (label, colour, marker)) in enumerate(_LOOK_BY_STAGE.items(), -1):
        heights = np.arange(len(rows)) + _GAP_BETWEEN_STAGES * offset
        ax.hlines(heights, 0, rows[stage], color=colour, linewidth=1)
        ax.plot(rows[stage], heights, marker, color=colour, markersize=4, label=label)
    ax.set_yticks(range(len(rows)), [safe_text(label) for label in rows["bin"]])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    # The loans' features share one scale. The base and the months in default, named in brackets, would dwarf them.
    rows_of_features = table[~table["feature"].str.startswith("(")]
    largest = pd.concat([rows_of_features, rows])[list(_LOOK_BY_STAGE)].abs().to_numpy().max(initial=1)
    ax.set_xlim(-1.08 * largest, 1.08 * largest)
    return add_legend(ax)
