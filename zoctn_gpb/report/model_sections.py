"""Build the sections about one fitted model: its drivers, periods, parts and maps.

A section that does not apply to the model is an empty list. `X`, `coords` and `time` are loans as `predict` takes them.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.explanation import explain, strongest_partners
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.report import plots
from zoctn_gpb.report.blocks import Block, Sections, Text, facts, picture, table
from zoctn_gpb.report.plots.drivers import importance
from zoctn_gpb.report.plots.maps import colour_limits, gp_values
from zoctn_gpb.report.scorecard_sections import scorecard_section

_MAX_FEATURES_LISTED = 12  # `shap_summary` shows as many by default.
_MAX_DEPENDENCE_PLOTS = 6
_N_EXTREME_LEVELS = 10
_DEPENDENCE_PLOTS_PER_ROW = 3
_MIN_INTERACTION_SHARE = 0.1  # An interaction is listed only from this share of the feature's mean absolute SHAP value.
_QUANTILE_OF_EXAMPLE_LOAN = 0.9
_MAX_MAP_TIMES = 6
_MAPS_PER_ROW = 2


def summary_section(model: Estimator) -> list[Block]:
    """Return the facts of the fit, an alert if it has not converged, and its estimates if it has any."""
    description = model.fitted_.describe()
    blocks: list[Block] = [facts(description.facts)]
    if not description.converged:
        blocks.append(Text("The fit has not converged, or a parameter has run off. Do not rely on it.", alert=True))
    if description.estimates is not None:
        columns = {
            "parameter": ("Parameter", ""),
            "estimate": ("Estimate", ".4g"),
            "std_error": ("Standard error", ".3g"),
            "z": ("z", ".2f"),
            "p_value": ("p", "p"),
        }
        blocks.append(table(description.estimates, description.estimates_caption, columns))
    return blocks


def _dependence_picture(explanation: Any, features: list[str]) -> Block:
    """Return a grid with a SHAP dependence plot for each of the `features`, on one vertical scale."""

    def draw(grid: Any) -> None:
        for ax, name in zip(grid.flat, features):
            plots.shap_dependence(explanation, name, ax)
        for ax in grid.flat[len(features) :]:
            ax.remove()
        for ax in grid[:, 1:].flat:
            ax.set_ylabel("")

    n_rows = math.ceil(len(features) / _DEPENDENCE_PLOTS_PER_ROW)
    return picture(
        "How the main features act",
        "Follow each cloud from left to right. Its thickness is interaction with other features.",
        draw,
        height=0.4 + 2.4 * n_rows,
        nrows=n_rows,
        ncols=_DEPENDENCE_PLOTS_PER_ROW,
        squeeze=False,
        sharey=True,
    )


def _importance_table(explanation: Any, importances: pd.Series) -> Block:
    """Return a table of the `importances`, in points, with the feature that each interacts with most."""
    features = strongest_partners(explanation).join(importances.rename("size"), how="right").rename_axis("feature")
    features["strength"] *= 100
    is_weak = features["strength"] < _MIN_INTERACTION_SHARE * features["size"]
    features.loc[is_weak, ["partner", "strength"]] = None
    columns = {
        "feature": ("Feature", ""),
        "size": ("Mean |SHAP| (points)", ".2f"),
        "partner": ("Partner", ""),
        "strength": ("Its effect (sd)", ".2f"),
    }
    caption = "Mean absolute SHAP value, and the feature that each interacts with most, where any does."
    return table(features, caption, columns)


def _example_loan_pictures(explanation: Any, forecast: Any, *, has_distribution: bool) -> list[Block]:
    """Return the waterfall and the density of a loan with a high forecast. `forecast` is of the explained loans."""
    loan = int(np.argsort(forecast.mean())[int(_QUANTILE_OF_EXAMPLE_LOAN * len(forecast))])
    caption = "Read from the top: each bar moves the forecast on from the base value."
    blocks: list[Block] = [
        picture("One loan with a high forecast", caption, lambda ax: plots.shap_waterfall(explanation, loan, ax=ax))
    ]
    if has_distribution:
        caption = "The curve is the density between 0 and 1. The chances of exactly 0 and 1 are listed beside it."
        blocks.append(
            picture("That loan's forecast", caption, lambda ax: plots.loan_forecast(forecast[loan], ax=ax), height=2.6)
        )
    return blocks


def _spread_picture(model: Estimator, X: Any, coords: Any, time: Any, max_rows: int) -> Block:
    """Return the beeswarm plot of the SHAP values of log sigma, for a model whose spread depends on the features."""
    with collect_warnings():
        explanation = explain(model, X, coords, time=time, units="log_sigma", max_rows=max_rows)
    return picture(
        "What moves the spread",
        "Dots to the right are loans whose forecast this feature makes wider.",
        lambda ax: plots.shap_summary(explanation, most=6, ax=ax),
        height=2.8,
    )


def drivers_section(
    model: Estimator, X: Any, coords: Any, time: Any, max_rows: int, model_name: str
) -> tuple[str, list[Block]]:
    """Return a sentence that names the three main drivers, and the section of SHAP values of up to `max_rows` loans."""
    description = model.fitted_.describe()
    with collect_warnings():
        explanation = explain(model, X, coords, time=time, units="lgd", max_rows=max_rows)
        importances = importance(explanation)
        forecast = model.predict_distribution(X, coords, time=time)[explanation.rows]
    listed = importances[:_MAX_FEATURES_LISTED]
    # An explanation can also have terms that are no features, such as the GP's.
    features = [name for name in importances.index if name in model.fitted_.encoder.schema.names]
    sample = f"a random {max_rows:,} of " if len(X) > max_rows else ""
    blocks: list[Block] = [
        Text(
            f"These are SHAP values of {model_name}, for {sample}{len(X):,} loans. They are in LGD points, add up to "
            "each loan's forecast, and describe the model, not causes."
        ),
        picture(
            "What moves the forecast",
            "Each dot is a loan. Dots to the right raise its forecast; the features that matter most are at the top.",
            lambda ax: plots.shap_summary(explanation, ax=ax),
            height=1.4 + 0.27 * len(listed),
        ),
        _dependence_picture(explanation, features[:_MAX_DEPENDENCE_PLOTS]),
        _importance_table(explanation, listed),
        *_example_loan_pictures(explanation, forecast, has_distribution=description.has_distribution),
    ]
    if "log_sigma" in description.units:
        blocks.append(_spread_picture(model, X, coords, time, max_rows))
    return f"The forecast depends most on {', '.join(importances.index[:3])}.", blocks


def period_effect_section(model: Estimator) -> list[Block]:
    """Return the fan of the periods' levels, and a table of the series' effects on them."""
    effect = model.fitted_.describe().periods
    if effect is None:
        return []
    caption = (
        "Each period's level, beyond what its loans' own features explain. The fan is the forecast, with the series "
        "held as they were in the last period."
    )
    blocks: list[Block] = [
        picture("The level by period", caption, lambda ax: plots.period_fan(model, ax=ax), height=3.0)
    ]
    if effect.series.features:
        columns = {
            "series": ("Series", ""),
            "effect": ("Effect of one unit", "+.3g"),
            "std_error": ("Standard error", ".2g"),
            "effect_of_one_sd": ("Of one sd", "+.3f"),
            "probability": ("Chance that it matters", ".0%"),
        }
        blocks.append(table(model.series_effects(), "The series' effects on the latent scale.", columns))
    return blocks


def random_effects_section(model: Estimator) -> list[Block]:
    """Return for each feature with random effects a sorted plot, and a table of its lowest and highest levels."""
    levels = model.fitted_.describe().random_effects
    if levels is None:
        return []
    columns = {
        "level": ("Level", ""),
        "loans": ("Loans", ",.0f"),
        "effect": ("Effect", "+.3f"),
        "ci_lower": ("95% from", "+.3f"),
        "ci_upper": ("to", "+.3f"),
    }
    caption = (
        "A level with few loans is shrunk towards 0. One whose interval crosses 0 may be no different from the rest."
    )
    blocks: list[Block] = []
    for feature, rows in levels.groupby("feature", sort=False):
        extremes = pd.concat([rows.head(_N_EXTREME_LEVELS), rows.tail(_N_EXTREME_LEVELS)]).drop_duplicates("level")
        blocks.append(picture(f"Random effects of {feature}", caption, partial(plots.random_effects, model, feature)))
        blocks.append(table(extremes, f"The lowest and the highest levels of {feature}.", columns))
    return blocks


def parts_section(model: Estimator) -> list[Block]:
    """Return a table of a blend's parts, the heaviest first."""
    parts = model.fitted_.describe().parts
    if parts is None:
        return []
    columns = {"part": ("Part", ""), "weight": ("Weight", ".0%"), "held_out_crps": ("Held-out CRPS", ".4f")}
    caption = "The models that were tried. The weights give the mixture its best CRPS on held-out loans."
    return [table(parts.sort_values("weight", ascending=False), caption, columns)]


def workouts_section(model: Estimator, X: Any, coords: Any, time: Any) -> list[Block]:
    """Return a picture of the loans' expected LGD by their months in default."""
    if model.fitted_.encoder.duration_bins is None:
        return []

    def draw(ax: Any) -> None:
        with collect_warnings():
            plots.lgd_by_months_open(model, X, coords, time=time, ax=ax)

    caption = "What a loan is expected to lose if it is open for so long."
    return [picture("LGD by months in default", caption, draw, height=2.8)]


def _map_times(posterior: Any, forecast_time: float | None) -> list[Any]:
    """Return a few evenly spread times of training, with `forecast_time`. A spatial GP has the single time None."""
    if posterior.kernel.time_range is None:
        return [None]
    times = np.unique(np.r_[posterior.cells[:, 0], [] if forecast_time is None else forecast_time])
    positions = np.linspace(0, len(times) - 1, _MAX_MAP_TIMES).round().astype(int)
    return list(times[np.unique(positions)])


def _maps_picture(
    model: Estimator, times: list[Any], forecast_time: float | None, what: str, title: str, caption: str
) -> Block:
    """Return a grid of maps of the GP's "mean" or "sd", with one for each time, on a shared colour scale."""
    limits = colour_limits(np.concatenate([gp_values(model, time, what)[1] for time in times]), what)

    def draw(grid: Any) -> None:
        for ax, time in zip(grid.flat, times):
            plots.gp_map(model, time, what, limits, colorbar=False, ax=ax)
            has_outlines = len(ax.collections) > 1  # The first holds the dots, and any second the US states.
            if has_outlines:  # They say where a place is, and ticks take most of the time of drawing.
                ax.set_axis_off()
            else:
                ax.label_outer()
            remark = " (forecast)" if time == forecast_time else ""
            ax.set_title("" if time is None else f"{time:.6g}{remark}", fontsize=9)
        first = grid.flat[0]
        first.figure.colorbar(first.collections[0], ax=grid, label=f"{title} (latent scale)", shrink=0.85)
        for ax in grid.flat[len(times) :]:
            ax.set_axis_off()

    n_columns = min(len(times), _MAPS_PER_ROW)
    n_rows = math.ceil(len(times) / n_columns)
    height = 0.5 + 3.4 * n_rows / n_columns + 0.2 * n_rows
    return picture(title, caption, draw, height, nrows=n_rows, ncols=n_columns, squeeze=False)


def maps_section(model: Estimator, forecast_time: float | None = None) -> list[Block]:
    """Return maps of the GP's mean and standard deviation at up to six times, the last of them any `forecast_time`."""
    posterior = model.fitted_.describe().gp
    if posterior is None:
        return []
    times = _map_times(posterior, forecast_time)
    pictures = (
        ("mean", "GP mean", "Red places lose more than their loans' features explain, and blue places less."),
        ("sd", "GP standard deviation", "Lighter places are those whose effect is less certain."),
    )
    return [_maps_picture(model, times, forecast_time, what, title, caption) for what, title, caption in pictures]


def model_page(model: Estimator, X: Any, coords: Any, time: Any, max_rows: int) -> Sections:
    """Return the sections of a fitted model's report. Any warnings about the loans are alerts at its top."""
    encoder = fitted_model(model).encoder
    if X is None:
        raise InputError("A model's report explains its forecasts for some loans. Pass them as X.")
    with collect_warnings() as input_warnings:
        encoder.read(X, coords, time=time)
    headline, drivers = drivers_section(model, X, coords, time, max_rows, model_name="the model")
    return {
        "Finding": [Text(headline), *(Text(warning, alert=True) for warning in input_warnings)],
        "Model": summary_section(model),
        "Scorecard": scorecard_section(model),
        "Drivers": drivers,
        "Period effect": period_effect_section(model),
        "Random effects": random_effects_section(model),
        "Open workouts": workouts_section(model, X, coords, time),
        "Parts of the blend": parts_section(model),
        "Maps": maps_section(model),
        "To reproduce": [facts({"Model": repr(model), "Features": ", ".join(encoder.schema.names)})],
    }
