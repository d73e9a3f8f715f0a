"""Maps. They need no network, and draw state outlines where the places lie in the mainland US."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.path import Path
from matplotlib.ticker import PercentFormatter

from zoctn_gpb import _columns, _tables
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import axes, text

_MOST_PLACES = 5000


@cache
def _outlines() -> list[Array]:
    from bokeh_sampledata.us_states import data

    borders = [np.column_stack([own["lons"], own["lats"]]) for code, own in data.items() if code not in ("AK", "HI")]
    pieces = [piece for border in borders for piece in np.split(border, np.flatnonzero(np.isnan(border[:, 0])))]
    return [piece[~np.isnan(piece[:, 0])] for piece in pieces]


def _draw(
    places: Array, values: Array, names: Any, ax: Any, label: str | None, sizes: Any = 1.0, **colours: Any
) -> Any:
    sample = places[:: 1 + len(places) // 300]
    in_us = np.any([Path(outline).contains_points(sample) for outline in _outlines()], axis=0).mean() > 0.5
    labels = ("Longitude (°)", "Latitude (°)") if in_us else [text(name) for name in names]
    ax = axes(ax, *labels, size=(7.2, 4.0))
    area = np.prod(ax.get_position().size * ax.figure.get_size_inches()) * float(np.clip(1800 / len(places), 0.4, 5))
    dots = ax.scatter(*places.T, area * sizes, values, linewidths=0, rasterized=True, **colours)
    if in_us:
        ax.add_collection(LineCollection(_outlines(), colors="#777777", linewidths=0.3, rasterized=True), autolim=False)
    ax.set_aspect(1 / np.cos(np.radians(places[:, 1].mean())) if in_us else 1)
    if label is not None:
        ax.figure.colorbar(
            dots, ax=ax, label=label, shrink=0.8, format=PercentFormatter(1.0) if "LGD" in label else None
        )
    return ax


def lgd_map(y: Any, coords: Any, ax: Any = None) -> Any:
    """Mean LGD at each (x, y), with larger dots where there are more loans. Very many places are pooled on a grid."""
    _columns.check_aligned(y=y, coords=coords)
    frame, y = _tables.table(coords, "coords").iloc[:, -2:], _columns.shares(y, allow_missing=True)
    points, y = frame.to_numpy(float)[~np.isnan(y)], y[~np.isnan(y)]
    places, place = find_cells(points)
    if len(places) > _MOST_PLACES:
        step = np.ptp(points, axis=0).max() / 70
        places, place = find_cells(np.round(points / step) * step)
    counts = np.bincount(place)
    means, sizes = np.bincount(place, y) / counts, np.clip(np.sqrt(counts / counts.mean()), 0.3, 3)
    low, high = np.quantile(means, [0.03, 0.97])
    names = [name if isinstance(name, str) else axis for name, axis in zip(frame.columns, "xy")]
    return _draw(places, means, names, ax, "Mean LGD", sizes, cmap="viridis", vmin=low, vmax=high)


def gp_values(model: Estimator, time: float | None, what: str) -> tuple[Array, Array]:
    """The training places, on the user's scale, and the GP's posterior there."""
    fitted = fitted_model(model)
    check_choice("what", what, ("mean", "sd"))
    posterior = fitted.describe().gp
    if posterior is None:
        raise InputError("The model has no GP to map. Fit it with coords.")
    places = find_cells(posterior.cells[:, -2:])[0]
    cells = places = places[:: 1 + len(places) // _MOST_PLACES]
    if posterior.kernel.time_range is not None:
        when = posterior.cells[:, 0].max() if time is None else _columns.times(pd.Series([time]), "time")[0]
        cells = np.column_stack([np.full(len(places), when), places])
    mean, variance = posterior.predict(cells)
    return fitted.encoder.geometry.unprojected(places), mean if what == "mean" else np.sqrt(variance)


def gp_map(
    model: Estimator,
    time: Any = None,
    what: str = "mean",
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    ax: Any = None,
) -> Any:
    """The GP's posterior "mean" or "sd" at the training places, at a time that is by default the last in training.

    Give several maps the same `limits` to compare them.
    """
    places, values = gp_values(model, time, what)
    reach = np.abs(values).max()
    low, high = limits or ((-reach, reach) if what == "mean" else (values.min(), reach))
    quantity = "mean" if what == "mean" else "standard deviation"
    label = f"GP {quantity} (latent scale)" if colorbar else None
    names = model.fitted_.encoder.geometry.names[-2:] or ("x", "y")
    return _draw(
        places, values, names, ax, label, cmap="coolwarm" if what == "mean" else "viridis", vmin=low, vmax=high
    )
