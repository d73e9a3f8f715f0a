"""Draw maps. They need no network, and have state outlines where the places lie in the mainland US."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.path import Path
from matplotlib.ticker import PercentFormatter

from zoctn_gpb import _columns, _tables
from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report.plots.style import prepare_axes, safe_text

_MAX_PLACES = 5000  # More places than this are pooled on a grid, or thinned.
_GRID_STEPS = 70  # That grid has this many along the map's longer side.
_MAX_PLACES_TO_LOCATE = 300  # These decide whether the map is of the US.


@cache
def _state_outlines() -> list[Array]:
    """Return the outlines of the mainland US states, as polygons of (longitude, latitude)."""
    from bokeh_sampledata.us_states import data as states

    outlines = []
    for code, state in states.items():
        if code in ("AK", "HI"):
            continue
        border = np.column_stack([state["lons"], state["lats"]])
        pieces = np.split(border, np.flatnonzero(np.isnan(border[:, 0])))  # A row of NaN separates a state's pieces.
        outlines += [piece[~np.isnan(piece[:, 0])] for piece in pieces]
    return outlines


def _is_in_us(places: Array) -> bool:
    """Tell whether most of the places, read as (longitude, latitude), lie in the mainland US."""
    sample = places[thinning(len(places), _MAX_PLACES_TO_LOCATE)]
    is_in_a_state = np.any([Path(outline).contains_points(sample) for outline in _state_outlines()], axis=0)
    return bool(is_in_a_state.mean() > 0.5)


def _draw_dots(places: Array, values: Array, names: Any, ax: Any, sizes: Any = 1.0, **colours: Any) -> Any:
    """Draw a dot for each of the places, of shape (places, 2), coloured by its value, and return the dots' collection.

    `names` label the axes outside the US, `sizes` are relative areas, and `colours` go to `ax.scatter`.
    """
    is_in_us = _is_in_us(places)
    labels = ("Longitude (°)", "Latitude (°)") if is_in_us else [safe_text(name) for name in names]
    ax = prepare_axes(ax, *labels, size=(7.2, 4.0))
    # Dots are larger on larger axes, and where they are fewer.
    square_inches = np.prod(ax.get_position().size * ax.figure.get_size_inches())
    dot_area = square_inches * float(np.clip(1800 / len(places), 0.4, 5))
    dots = ax.scatter(*places.T, s=dot_area * sizes, c=values, linewidths=0, rasterized=True, **colours)
    if is_in_us:
        outlines = LineCollection(_state_outlines(), colors="#777777", linewidths=0.3, rasterized=True)
        ax.add_collection(outlines, autolim=False)
    ax.set_aspect(1 / np.cos(np.radians(places[:, 1].mean())) if is_in_us else 1)
    return dots


def _add_colorbar(dots: Any, label: str, tick_format: Any = None) -> None:
    dots.axes.figure.colorbar(dots, ax=dots.axes, label=label, shrink=0.8, format=tick_format)


def lgd_map(y: Any, coords: Any, ax: Any = None) -> Any:
    """Map the mean LGD at each place, with larger dots where there are more loans.

    Parameters
    ----------
    y : array-like of shape (loans,)
        Realised LGD. Loans for which it is missing are left out.
    coords : array-like
        Its last two columns are each loan's (x, y). Over 5,000 different places are pooled on a grid.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    _columns.check_aligned(y=y, coords=coords)
    frame = _tables.table(coords, "coords").iloc[:, -2:]
    lgd = _columns.shares(y, allow_missing=True)
    is_known = ~np.isnan(lgd)
    points = frame.to_numpy(float)[is_known]
    places, place_of_loan = find_cells(points)
    if len(places) > _MAX_PLACES:
        step = np.ptp(points, axis=0).max() / _GRID_STEPS
        places, place_of_loan = find_cells(np.round(points / step) * step)
    n_loans = np.bincount(place_of_loan)
    means = np.bincount(place_of_loan, lgd[is_known]) / n_loans
    sizes = np.clip(np.sqrt(n_loans / n_loans.mean()), 0.3, 3)
    low, high = np.quantile(means, [0.03, 0.97])
    names = [name if isinstance(name, str) else letter for name, letter in zip(frame.columns, "xy")]
    dots = _draw_dots(places, means, names, ax, sizes, cmap="viridis", vmin=low, vmax=high)
    _add_colorbar(dots, "Mean LGD", PercentFormatter(1.0))
    return dots.axes


def gp_values(model: Estimator, time: float | None, what: str) -> tuple[Array, Array]:
    """Return the training places in the user's coordinates, and the GP's posterior "mean" or "sd" at each.

    Very many places are thinned. `time` matters only to a spatio-temporal GP, and is by default the last in training.
    """
    fitted = fitted_model(model)
    check_choice("what", what, ("mean", "sd"))
    posterior = fitted.describe().gp
    if posterior is None:
        raise InputError("The model has no GP to map. Fit it with coords.")
    places, _ = find_cells(posterior.cells[:, -2:])
    places = places[thinning(len(places), _MAX_PLACES)]
    cells = places
    if posterior.kernel.time_range is not None:
        when = posterior.cells[:, 0].max() if time is None else _columns.times(pd.Series([time]), "time")[0]
        cells = np.column_stack([np.full(len(places), when), places])
    mean, variance = posterior.predict(cells)
    return fitted.encoder.geometry.unprojected(places), mean if what == "mean" else np.sqrt(variance)


def colour_limits(values: Array, what: str) -> tuple[float, float]:
    """Return the ends of a colour scale that covers the GP's values. For its "mean", the scale is centred on 0."""
    largest = np.abs(values).max()
    return (-largest, largest) if what == "mean" else (values.min(), largest)


def gp_map(
    model: Estimator,
    time: Any = None,
    what: str = "mean",
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    ax: Any = None,
) -> Any:
    """Map the GP's posterior at the training places, on the latent scale.

    Parameters
    ----------
    model : estimator
        A fitted model with a GP.
    time : number or date, optional
        The time at which a spatio-temporal GP is shown. By default the last in training.
    what : {"mean", "sd"}
        Whether to show the posterior mean or standard deviation.
    limits : (float, float), optional
        The ends of the colour scale. Give several maps the same to compare them.
    colorbar : bool
        Whether to draw that scale.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    places, values = gp_values(model, time, what)
    low, high = limits or colour_limits(values, what)
    names = model.fitted_.encoder.geometry.names[-2:] or ("x", "y")
    dots = _draw_dots(places, values, names, ax, cmap="coolwarm" if what == "mean" else "viridis", vmin=low, vmax=high)
    if colorbar:
        quantity = "mean" if what == "mean" else "standard deviation"
        _add_colorbar(dots, f"GP {quantity} (latent scale)")
    return dots.axes
