"""The sections of a calibration's page, and of a monitoring's."""

from typing import Any

from zoctn_gpb.regulatory.calibrated import BOOK, Calibration
from zoctn_gpb.regulatory.monitoring import Monitoring
from zoctn_gpb.report import model_sections
from zoctn_gpb.report.blocks import Block, Text, checks, facts, picture, table
from zoctn_gpb.report.plots.style import BLUE, GREY, ORANGE, axes, label_periods, legend
from zoctn_gpb.report.validator_sections import validators
from zoctn_gpb.validation.verdict import headline

_COUNTS = {"loans": ("Loans", ",.0f"), "open": ("Open", ",.0f")}


def _shares(**headings: str) -> dict[str, tuple[str, str]]:
    return {name: (heading, ".1%") for name, heading in headings.items()}


def calibration(found: Calibration) -> dict[str, list[Block]]:
    rows, years, book, pool = found.table, found.years, found.table.loc[BOOK], {"pool": ("Pool", "")}
    pools = rows.drop(BOOK)

    def by_pool(ax: Any) -> None:
        axes(ax, "Pool", "LGD", percent="y")
        ax.bar(range(len(pools)), pools["long_run"], 0.6, color=BLUE, alpha=0.5, label="Long-run average")
        ax.plot(pools["downturn"].to_numpy(), "^", color=ORANGE, label="Downturn")
        ax.plot(pools["final"].to_numpy(), "_", color="black", markersize=20, markeredgewidth=2, label="Final")
        label_periods(legend(ax), list(pools.index), 12)

    def by_year(ax: Any) -> None:
        axes(ax, "Year of default", "Mean LGD", percent="y")
        ax.plot(years["completed"].to_numpy(), "o-", color=BLUE, markersize=4, label="With open workouts")
        ax.plot(years["observed"].to_numpy(), "x:", color=GREY, label="Closed alone")
        ax.axhline(book["long_run"], color="black", linewidth=0.8, label="Long-run average")
        label_periods(legend(ax), list(years.index))

    result: list[Block] = [
        Text(f"The book's long-run average LGD is {book['long_run']:.1%}, and its final LGD {book['final']:.1%}."),
        table(
            rows,
            "Observed is of the closed workouts. The long-run average also has the open ones, completed by the model.",
            pool
            | _COUNTS
            | _shares(forecast="Forecast", observed="Observed", long_run="Long run", downturn="Downturn")
            | _shares(reference="Reference value"),
        ),
        table(
            rows,
            "The margins are A for data and method, B for changed conditions, and C for sampling error.",
            pool
            | _shares(downturn="Downturn", margin_a="A", margin_b="B", margin_c="C", with_margins="With margins")
            | _shares(floor="Floor", final="Final"),
        ),
    ]
    if len(low := rows.index[rows["final"] < rows["reference"]]):
        result.append(Text(f"The final LGD is below the reference value for: {', '.join(low)}.", alert=True))
    return {
        "Result": result,
        "Pools and years": [
            picture("By pool", "Each pool's steps to its final LGD.", by_pool, 2.8),
            picture("By year", "The closed workouts of recent years are the quick ones.", by_year, 2.8),
        ],
        "Choices": [facts(found.notes), Text("This page is a calculation, and no statement of compliance.")],
        "Model": model_sections.about(found.model),
    }


def monitoring(found: Monitoring) -> dict[str, list[Block]]:
    is_feature = found.table.index.str.startswith("feature ")
    features = found.table[is_feature].sort_values("figure", ascending=False)
    return {
        "Verdict": [
            Text(headline(found.table, f"The batch of {found.n_loans:,} loans")),
            checks(found.table[~is_feature], "The forecasts are set against those of the latest training loans."),
        ],
        "Features": [checks(features, "The population stability index (PSI), against all training loans.")],
        "Validators' tests": validators(found.tables, "the batch's loans that have a loss") if found.tables else [],
    }
