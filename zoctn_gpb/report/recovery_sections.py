"""Build the pages of a recovery model and of its backtest."""

from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb.regulatory.recoveries.backtest import RecoveryBacktest
from zoctn_gpb.regulatory.recoveries.estimator import RecoveryModel
from zoctn_gpb.regulatory.recoveries.notes import CAUTION
from zoctn_gpb.report.blocks import Block, Sections, Text, facts, picture, table
from zoctn_gpb.report.plots.style import add_legend, prepare_axes

_MAX_YEARS_DRAWN = 15
_STARTS_OF_AGE_GROUPS = (0, 1, 3, 5, 7)  # These are in years. The ECB tests loans in default at these ages.
_COLUMNS_BY_YEAR = {
    "year": ("Year of default", ""),
    "loans": ("Loans", ",.0f"),
    "open": ("Open", ",.0f"),
    "observed_months": ("Observed to month", ",.0f"),
    "observed_recovery": ("Recovered by then", ".1%"),
    "final_recovery": ("By the horizon", ".1%"),
}
_COLUMNS_OF_RECOVERIES = {
    "cut": ("Cut", ""),
    "age": ("Years in default", ""),
    "loans": ("Open loans", ",.0f"),
    "expected_since": ("Expected", ".1%"),
    "recovered_since": ("Recovered", ".1%"),
}
_COLUMNS_OF_FINAL_LGD = {
    "cut": ("Cut", ""),
    "still_open": ("Still open", ".0%"),
    "lgd": ("Forecast", ".1%"),
    "hindsight": ("With hindsight", ".1%"),
    "bias": ("Bias", "+.1%"),
    "rmse": ("RMSE", ".3f"),
    "rmse_no_recovery": ("RMSE of no more recovery", ".3f"),
}


def _plot_curves(curves: pd.DataFrame, ax: Any) -> None:
    """Plot the latest years' recovery curves, solid where they are observed and dashed where they are forecast."""
    prepare_axes(ax, "Months since default", "Share of the balance recovered", percent="y")
    years = curves["year"].unique()[-_MAX_YEARS_DRAWN:]
    for year, colour in zip(years, matplotlib.colormaps["viridis"](np.linspace(0.9, 0, len(years)))):
        curve = curves[curves["year"] == year]
        n_observed = max(curve["observed"].sum(), 1)
        observed = curve.iloc[:n_observed]
        forecast = curve.iloc[n_observed - 1 :]
        ax.plot(observed["months"], observed["recovered"], color=colour, linewidth=1.4, label=str(year))
        ax.plot(forecast["months"], forecast["recovered"], "--", color=colour, linewidth=1)
    add_legend(ax)


def _by_year(curves: pd.DataFrame) -> pd.DataFrame:
    """Return for each year where its observed curve ends, and where its forecast does."""
    final = curves.groupby("year").last()
    observed = curves[curves["observed"]].groupby("year").last()
    return final.assign(
        observed_months=observed["months"], observed_recovery=observed["recovered"], final_recovery=final["recovered"]
    )


def recovery_page(model: RecoveryModel) -> Sections:
    """Return the sections of a fitted recovery model's report."""
    check_is_fitted(model)
    notes = dict(model.notes_)
    cautions: list[Block] = [Text(notes.pop(CAUTION), alert=True)] if CAUTION in notes else []
    caption = (
        "Recoveries less costs and drawings, discounted to the default, as a mean over the year's loans. A cure counts "
        "as a recovery. A line is solid as far as all the year's loans are observed, and then dashed."
    )
    return {
        "Recovery curves": [
            *cautions,
            picture("By year of default", caption, partial(_plot_curves, model.curves_), height=3.8),
            table(_by_year(model.curves_), "The last column includes the open loans' forecasts.", _COLUMNS_BY_YEAR),
        ],
        "Model": [facts(notes), Text("This page is a calculation, and no statement of compliance.")],
    }


def _by_age(loans: pd.DataFrame) -> pd.DataFrame:
    """Return the expected and the actual recoveries by cut, and by the loans' years in default at the cut."""
    starts = _STARTS_OF_AGE_GROUPS
    labels = [f"{start} to {end}" for start, end in zip(starts, starts[1:])] + [f"{starts[-1]} or more"]
    age = pd.cut(loans["months_in_default"] / 12, [*starts, np.inf], right=False, labels=labels).rename("age")
    return loans.groupby([loans["cut"].dt.date, age], observed=True).agg(
        loans=("lgd", "size"), expected_since=("expected_since", "mean"), recovered_since=("recovered_since", "mean")
    )


def recovery_backtest_page(backtest: RecoveryBacktest) -> Sections:
    """Return the sections of the report on a recovery model's backtest."""
    by_cut = backtest.table.set_axis(pd.Index(backtest.table.index.date, name="cut"))
    return {
        "Recoveries since each cut": [
            Text(
                "At each cut a model was fitted to the ledger as it then stood. Every loan that was open is followed "
                "to the extract, whether or not it has closed. Recoveries are net present shares of the balance."
            ),
            table(by_cut, "All open loans.", _COLUMNS_OF_RECOVERIES),
            table(_by_age(backtest.loans), "By time in default at the cut.", _COLUMNS_OF_RECOVERIES),
        ],
        "Final LGD": [
            Text("For loans that are still open, hindsight is today's forecast. Where those are many, it flatters."),
            table(by_cut, "A bias below 0 means that the forecast was too low.", _COLUMNS_OF_FINAL_LGD),
        ],
    }
