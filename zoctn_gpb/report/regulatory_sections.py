"""Build the pages of a calibration and of a monitoring."""

from functools import partial
from typing import Any

from zoctn_gpb.regulatory.calibrated import BOOK, Calibration
from zoctn_gpb.regulatory.monitoring import Monitoring
from zoctn_gpb.report.blocks import Block, Sections, Text, checks, facts, picture, table
from zoctn_gpb.report.model_sections import summary_section
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, add_legend, label_periods, prepare_axes
from zoctn_gpb.report.validator_sections import validators_section
from zoctn_gpb.validation.verdict import headline

_COLUMNS_OF_AVERAGES = {
    "pool": ("Pool", ""),
    "loans": ("Loans", ",.0f"),
    "open": ("Open", ",.0f"),
    "forecast": ("Forecast", ".1%"),
    "observed": ("Observed", ".1%"),
    "long_run": ("Long run", ".1%"),
    "downturn": ("Downturn", ".1%"),
    "reference": ("Reference value", ".1%"),
}
_COLUMNS_OF_MARGINS = {
    "pool": ("Pool", ""),
    "downturn": ("Downturn", ".1%"),
    "margin_a": ("A", ".1%"),
    "margin_b": ("B", ".1%"),
    "margin_c": ("C", ".1%"),
    "with_margins": ("With margins", ".1%"),
    "floor": ("Floor", ".1%"),
    "final": ("Final", ".1%"),
}


def _plot_pools(calibration: Calibration, ax: Any) -> None:
    """Plot each pool's long-run average, downturn and final LGD."""
    pools = calibration.table.drop(BOOK)
    prepare_axes(ax, "Pool", "LGD", percent="y")
    ax.bar(range(len(pools)), pools["long_run"], width=0.6, color=BLUE, alpha=0.5, label="Long-run average")
    ax.plot(pools["downturn"].to_numpy(), "^", color=ORANGE, label="Downturn")
    ax.plot(pools["final"].to_numpy(), "_", color="black", markersize=20, markeredgewidth=2, label="Final")
    add_legend(ax)
    label_periods(ax, list(pools.index), max_labels=12)


def _plot_years(calibration: Calibration, ax: Any) -> None:
    """Plot the book's mean LGD by year of default, with and without its open workouts."""
    years = calibration.years
    prepare_axes(ax, "Year of default", "Mean LGD", percent="y")
    ax.plot(years["completed"].to_numpy(), "o-", color=BLUE, markersize=4, label="With open workouts")
    ax.plot(years["observed"].to_numpy(), "x:", color=GREY, label="Closed alone")
    ax.axhline(calibration.table.loc[BOOK, "long_run"], color="black", linewidth=0.8, label="Long-run average")
    add_legend(ax)
    label_periods(ax, list(years.index))


def _result_section(calibration: Calibration) -> list[Block]:
    """Return the calibration's table in two halves, and an alert for pools that end below their reference value."""
    steps = calibration.table
    book = steps.loc[BOOK]
    blocks: list[Block] = [
        Text(f"The book's long-run average LGD is {book['long_run']:.1%}, and its final LGD {book['final']:.1%}."),
        table(
            steps,
            "Observed is of the closed workouts. The long-run average also has the open ones, completed by forecasts.",
            _COLUMNS_OF_AVERAGES,
        ),
        table(
            steps,
            "The margins are A for data and method, B for changed conditions, and C for sampling error.",
            _COLUMNS_OF_MARGINS,
        ),
    ]
    too_low = steps.index[steps["final"] < steps["reference"]]
    if len(too_low):
        blocks.append(Text(f"The final LGD is below the reference value for: {', '.join(too_low)}.", alert=True))
    return blocks


def calibration_page(calibration: Calibration) -> Sections:
    """Return the sections of a calibration's report."""
    return {
        "Result": _result_section(calibration),
        "Pools and years": [
            picture("By pool", "Each pool's steps to its final LGD.", partial(_plot_pools, calibration), height=2.8),
            picture(
                "By year",
                "The closed workouts of recent years are the quick ones.",
                partial(_plot_years, calibration),
                height=2.8,
            ),
        ],
        "Choices": [facts(calibration.notes), Text("This page is a calculation, and no statement of compliance.")],
        "Model": summary_section(calibration.model),
    }


def monitoring_page(monitoring: Monitoring) -> Sections:
    """Return the sections of a monitoring's report. The features' checks have their own, with the largest PSI first."""
    verdict = monitoring.table
    is_feature = verdict.index.str.startswith("feature ")
    features = verdict[is_feature].sort_values("figure", ascending=False)
    caption = "The forecasts' drift is from those of the latest training loans." if len(features) else ""
    if "pool shares" in verdict.index:
        caption += " The losses are set against the calibrated LGD, which fails only if it is too low."
    sections: Sections = {
        "Verdict": [
            Text(headline(verdict, f"The batch of {monitoring.n_loans:,} loans")),
            checks(verdict[~is_feature], caption),
        ],
    }
    if len(features):
        sections["Features"] = [checks(features, "The population stability index (PSI), against all training loans.")]
    if monitoring.tables:
        sections["Validators' tests"] = validators_section(monitoring.tables, "the batch's loans that have a loss")
    return sections
