"""Build the parts of a backtest's report that describe its data."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.result import BacktestResult
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs import time_varying
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.report import plots
from zoctn_gpb.report.blocks import Block, Table, Text, picture, table
from zoctn_gpb.validation import stability


def _describe_protocol(result: BacktestResult) -> str:
    """Say which periods each forecast was trained on, and what was taken as known of their workouts."""
    window = result.manifest.window
    if window.folds:
        return f"They are split at random into {window.folds} folds, and each fold is forecast from all the others."
    periods = "all earlier periods" if window.length is None else f"the {window.length} period(s) before it"
    gap = f", after a gap of {window.gap}" if window.gap else ""
    if result.book.models_workouts:
        known = "Our models also learnt from the loans that were open by then; any others from the closed ones alone."
    elif result.book.waits_for_workouts:
        known = "Only workouts that had ended by then were trained on, which understates LGD."
    else:
        known = "Every earlier default's loss was taken as known. Where workouts are slow, that flatters the scores."
    groups = "" if result.book.group is None else ", without the earlier loans of its own groups"
    return f"Each test period is forecast from {periods}{gap}{groups}. {known}"


def _row_counts_table(result: BacktestResult) -> Block:
    """Return a table of how many of the data's rows were scored, trained on or left out."""
    book = result.book
    test_periods = result.manifest.periods
    is_tested = np.isin(book.period, test_periods)
    is_open = np.isnan(book.y)
    in_a_window = np.any([book.in_window(period) for period in test_periods], axis=0)
    masks = {
        "Scored": is_tested & ~is_open,
        "In a test period but still open, and so not scored": is_tested & is_open,
        "Only for training": in_a_window & ~is_tested,
        "Left out: in no test period and no window": ~in_a_window & ~is_tested,
    }
    if book.weight is not None and not book.weight.all():
        masks["Of all those, with a weight of 0, and so never trained on"] = book.weight == 0
    if book.is_cross_validated:
        masks = {name: mask for name, mask in masks.items() if mask.any()}
    return Table(
        "What became of the rows.", [], [[name, int(mask.sum())] for name, mask in masks.items()], ["", ",.0f"]
    )


def _drift_of_feature(training: pd.DataFrame, test: pd.DataFrame, training_period: Array) -> tuple[float, str]:
    """Return the PSI between two frames that hold one feature, and a word for it.

    A column that our models cannot encode has neither. It may be an id, which only another package's model would take.
    """
    try:
        with collect_warnings():
            schema, training_matrix = Schema.learn(training)
            test_values = schema.encode(test)[:, 0]
    except InputError:
        return np.nan, ""
    is_time_varying = bool(
        time_varying.between_periods(schema, training_matrix, training_period, time_varying.MIN_SHARE_FOR_WARNING)
    )
    check = stability.drift(schema.columns[0], test_values, is_time_varying)
    if_unknown = "moves with time" if is_time_varying else "?"
    words = {"pass": "stable", "warn": "moderate", "fail": "LARGE", "unknown": if_unknown}
    return check.figure, words[check.status]


def _drift_table(result: BacktestResult) -> Block:
    """Return a table of each feature's blanks and drift, from the first training window to the test periods."""
    book = result.book
    test_periods = result.manifest.periods
    training_rows = np.flatnonzero(book.in_window(test_periods[0]))
    training = book.loans(training_rows).X
    test = book.loans(np.flatnonzero(np.isin(book.period, test_periods))).X
    features = pd.DataFrame({"before": training.isna().mean(), "after": test.isna().mean(), "psi": np.nan, "drift": ""})
    training_period = book.period[training_rows]
    for name in training:
        features.loc[name, ["psi", "drift"]] = _drift_of_feature(training[[name]], test[[name]], training_period)
    columns = {
        "feature": ("Feature", ""),
        "before": ("Missing in training", ".1%"),
        "after": ("Missing in test", ".1%"),
        "psi": ("PSI", ".2f"),
        "drift": ("Drift", ""),
    }
    caption = (
        "The features, from the first fold's training window to the test periods. A population stability index (PSI) "
        f"above {stability.MODERATE_PSI} is a moderate shift, and above {stability.LARGE_PSI} a large one."
    )
    return table(features.sort_values("psi", ascending=False).rename_axis("feature"), caption, columns)


def data_section(result: BacktestResult) -> list[Block]:
    """Return the section on the data: how the rows were used, the features' drift, and pictures of the losses."""
    book = result.book
    roles = result.manifest.roles
    period_labels = pd.Series(book.period).map(book.calendar.label)
    extent = "" if book.is_cross_validated else f" from {period_labels.min()} to {period_labels.max()}"
    blocks: list[Block] = [
        Text(
            f"There are {len(book.y):,} loans{extent}, with a mean {roles.target} of {np.nanmean(book.y):.1%}. "
            f"{_describe_protocol(result)}"
        ),
        _row_counts_table(result),
    ]
    if result.features and not book.is_cross_validated:
        blocks.append(_drift_table(result))
    caption = "The two outer bars are the loans that lost nothing, and everything."
    losses = book.y[~np.isnan(book.y)]
    blocks.append(picture("Realised LGD", caption, lambda ax: plots.response_histogram(losses, ax=ax), height=2.8))
    if not book.is_cross_validated:
        caption = "The line is each period's mean LGD, and the bars count its defaults."
        blocks.append(picture("LGD over time", caption, lambda ax: plots.lgd_by_period(book.y, period_labels, ax), 2.8))
    if roles.coords:
        caption = "Lighter places lost more. Larger dots hold more loans."
        blocks.append(
            picture("Mean LGD by place", caption, lambda ax: plots.lgd_map(book.y, book.places, ax), height=3.9)
        )
    return blocks


def open_loans_section(result: BacktestResult) -> list[Block]:
    """Return a table of the loans that were open at each fold's cutoff, or nothing if workouts' ends are not known."""
    if not result.book.waits_for_workouts:
        return []
    by_fold = result.cohorts.groupby("period")
    latest_cohort = by_fold.tail(1).set_index("period")
    counts = by_fold[["loans", "open"]].sum()
    counts["latest"] = latest_cohort["open"] / latest_cohort["loans"]
    counts["test"] = [result.book.open_share(period) for period in result.manifest.periods]
    columns = {
        "period": ("Period", ""),
        "loans": ("Earlier defaults", ",.0f"),
        "open": ("Open at the cutoff", ",.0f"),
        "latest": ("Of the latest cohort", ".0%"),
        "test": ("Own loans open today", ".0%"),
    }
    return [table(counts, "Slow workouts lose more, so the closed ones alone understate recent LGD.", columns)]
