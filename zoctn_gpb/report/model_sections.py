"""The sections about one fitted model: its drivers, its periods, its parts and its maps."""

from typing import Any

import numpy as np

from zoctn_gpb.errors import collect_warnings
from zoctn_gpb.explanation import explain, strongest_partners
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.report import plots
from zoctn_gpb.report.blocks import Block, Text, facts, picture, table
from zoctn_gpb.report.plots.drivers import importance
from zoctn_gpb.report.plots.maps import gp_values


def about(model: Estimator) -> list[Block]:
    description = model.fitted_.describe()
    blocks: list[Block] = [facts(description.facts)]
    if not description.converged:
        blocks.append(Text("The fit has not converged, or a parameter has run off. Do not rely on it.", alert=True))
    if description.estimates is not None:
        columns = {
            "parameter": ("Parameter", ""),
            "estimate": ("Estimate", ".4g"),
            "std_error": ("Standard error", ".3g"),
        }
        columns |= {"z": ("z", ".2f"), "p_value": ("p", "p")}
        blocks.append(table(description.estimates, description.estimates_caption, columns))
    return blocks


def drivers(model: Estimator, X: Any, coords: Any, time: Any, max_rows: int, whose: str) -> tuple[str, list[Block]]:
    """A sentence that names the main drivers, and the section."""
    description = model.fitted_.describe()
    with collect_warnings():
        explanation = explain(model, X, coords, time=time, units="lgd", max_rows=max_rows)
        sizes, forecast = importance(explanation), model.predict_distribution(X, coords, time=time)[explanation.rows]
    main = [name for name in sizes.index if name in model.fitted_.encoder.schema.names][:6]
    loan = int(np.argsort(forecast.mean())[int(0.9 * len(forecast))])

    def dependence(grid: Any) -> None:
        for ax, name in zip(grid.flat, main):
            plots.shap_dependence(explanation, name, ax)
        for ax in grid.flat[len(main) :]:
            ax.remove()
        for ax in grid[:, 1:].flat:
            ax.set_ylabel("")

    shown, rows = sizes[:12], -(-len(main) // 3)
    ranked = strongest_partners(explanation).join(shown.rename("size"), how="right").rename_axis("feature")
    ranked["strength"] *= 100
    ranked.loc[ranked["strength"] < 0.1 * ranked["size"], ["partner", "strength"]] = None
    some = f"a random {max_rows:,} of " if len(X) > max_rows else ""
    blocks: list[Block] = [
        Text(
            f"These are SHAP values of {whose}, for {some}{len(X):,} loans. They are in LGD points, add up to each "
            "loan's forecast, and describe the model, not causes."
        ),
        picture(
            "What moves the forecast",
            "Each dot is a loan. Dots to the right raise its forecast; the features that matter most are at the top.",
            lambda ax: plots.shap_summary(explanation, ax=ax),
            1.4 + 0.27 * len(shown),
        ),
        picture(
            "How the main features act",
            "Follow each cloud from left to right. Its thickness is interaction with other features.",
            dependence,
            0.4 + 2.4 * rows,
            nrows=rows,
            ncols=3,
            squeeze=False,
            sharey=True,
        ),
        table(
            ranked,
            "Mean absolute SHAP value, and the feature that each interacts with most, where any does.",
            {
                "feature": ("Feature", ""),
                "size": ("Mean |SHAP| (points)", ".2f"),
                "partner": ("Partner", ""),
                "strength": ("Its effect (sd)", ".2f"),
            },
        ),
        picture(
            "One loan with a high forecast",
            "Read from the top: each bar moves the forecast on from the base value.",
            lambda ax: plots.shap_waterfall(explanation, loan, ax=ax),
        ),
    ]
    if description.has_distribution:
        caption = "The curve is the density between 0 and 1. The chances of exactly 0 and 1 are listed beside it."
        blocks.append(
            picture("That loan's forecast", caption, lambda ax: plots.loan_forecast(forecast[loan], ax=ax), 2.6)
        )
    if "log_sigma" in description.units:
        with collect_warnings():
            spread = explain(model, X, coords, time=time, units="log_sigma", max_rows=max_rows)
        caption = "Dots to the right are loans whose forecast this feature makes wider."
        blocks.append(picture("What moves the spread", caption, lambda ax: plots.shap_summary(spread, 6, ax), 2.8))
    return f"The forecast depends most on {', '.join(sizes.index[:3])}.", blocks


def periods(model: Estimator) -> list[Block]:
    effect = model.fitted_.describe().periods
    if effect is None:
        return []
    caption = (
        "Each period's level, beyond what its loans' own features explain. The fan is the forecast, with the series "
        "held as they were in the last period."
    )
    blocks: list[Block] = [picture("The level by period", caption, lambda ax: plots.period_fan(model, ax=ax), 3.0)]
    if effect.series.features:
        columns = {"series": ("Series", ""), "effect": ("Effect of one unit", "+.3g")}
        columns |= {"std_error": ("Standard error", ".2g"), "effect_of_one_sd": ("Of one sd", "+.3f")}
        columns |= {"probability": ("Chance that it matters", ".0%")}
        blocks.append(table(model.series_effects(), "The series' effects on the latent scale.", columns))
    return blocks


def parts(model: Estimator) -> list[Block]:
    if (found := model.fitted_.describe().parts) is None:
        return []
    columns = {"part": ("Part", ""), "weight": ("Weight", ".0%"), "held_out_crps": ("Held-out CRPS", ".4f")}
    caption = "The models that were tried. The weights give the mixture its best CRPS on held-out loans."
    return [table(found.sort_values("weight", ascending=False), caption, columns)]


def workouts(model: Estimator, X: Any, coords: Any, time: Any) -> list[Block]:
    if model.fitted_.encoder.duration_bins is None:
        return []

    def draw(ax: Any) -> None:
        with collect_warnings():
            plots.lgd_by_months_open(model, X, coords, time=time, ax=ax)

    return [
        picture("LGD by months in default", "What a loan is expected to lose if it is open for so long.", draw, 2.8)
    ]


def maps(model: Estimator, ahead: float | None = None) -> list[Block]:
    """The GP at up to six times, the last of them `ahead` if that is given."""
    posterior = model.fitted_.describe().gp
    if posterior is None:
        return []
    times: list[Any] = [None]
    if posterior.kernel.time_range is not None:
        known = np.unique(np.r_[posterior.cells[:, 0], [] if ahead is None else ahead])
        times = list(known[np.unique(np.linspace(0, len(known) - 1, 6).round().astype(int))])
    columns = min(len(times), 2)
    rows = -(-len(times) // columns)

    def panels(what: str, title: str, caption: str) -> Block:
        values = np.concatenate([gp_values(model, time, what)[1] for time in times])
        limits = (-np.abs(values).max(), np.abs(values).max()) if what == "mean" else (values.min(), values.max())

        def draw(grid: Any) -> None:
            for ax, time in zip(grid.flat, times):
                plots.gp_map(model, time, what, limits, False, ax).label_outer()
                remark = " (forecast)" if time == ahead else ""
                ax.set_title("" if time is None else f"{time:.6g}{remark}", fontsize=9)
            label = f"{title} (latent scale)"
            grid.flat[0].figure.colorbar(grid.flat[0].collections[0], ax=grid, label=label, shrink=0.85)
            for ax in grid.flat[len(times) :]:
                ax.set_axis_off()

        return picture(
            title, caption, draw, 0.5 + 3.4 * rows / columns + 0.2 * rows, nrows=rows, ncols=columns, squeeze=False
        )

    return [
        panels("mean", "GP mean", "Red places lose more than their loans' features explain, and blue places less."),
        panels("sd", "GP standard deviation", "Lighter places are those whose effect is less certain."),
    ]
