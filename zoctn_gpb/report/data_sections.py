"""The section of a backtest's report about its data."""

import numpy as np
import pandas as pd

from zoctn_gpb.backtesting.result import BacktestResult
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs import time_varying
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.report import plots
from zoctn_gpb.report.blocks import Block, Text, facts, picture, table
from zoctn_gpb.validation import stability


def _protocol(result: BacktestResult) -> str:
    book, rule = result.book, result.manifest.window
    window = "all earlier periods" if rule.length is None else f"the {rule.length} period(s) before it"
    gap = f", after a gap of {rule.gap}" if rule.gap else ""
    known = "Every earlier default's loss was taken as known. Where workouts are slow, that flatters the scores."
    if book.models_workouts:
        known = "Our models also learnt from the loans that were open by then; any others from the closed ones alone."
    elif book.waits_for_workouts:
        known = "Only workouts that had ended by then were trained on, which understates LGD."
    return f"Each test period is forecast from {window}{gap}. {known}"


def _rows(result: BacktestResult) -> Block:
    book, periods = result.book, result.manifest.periods
    tested, is_open = np.isin(book.period, periods), np.isnan(book.y)
    in_a_window = np.any([book.in_window(period) for period in periods], axis=0)
    counts = {
        "Scored": tested & ~is_open,
        "In a test period but still open, and so not scored": tested & is_open,
        "Only for training": in_a_window & ~tested,
        "Left out: in no test period and no window": ~in_a_window & ~tested,
    }
    if book.weight is not None and not book.weight.all():
        counts["Of all those, with a weight of 0, and so never trained on"] = book.weight == 0
    return facts({name: f"{rows.sum():,}" for name, rows in counts.items()}, "What became of the rows.")


def _features(result: BacktestResult) -> Block:
    book, periods = result.book, result.manifest.periods
    rows = np.flatnonzero(book.in_window(periods[0]))
    past, new = book.loans(rows).X, book.loans(np.flatnonzero(np.isin(book.period, periods))).X
    found = pd.DataFrame({"before": past.isna().mean(), "after": new.isna().mean(), "psi": np.nan, "drift": ""})
    for name in past:
        try:
            with collect_warnings():
                schema, matrix = Schema.learn(past[[name]])
                values = schema.encode(new[[name]])[:, 0]
        except InputError:  # such as an id, which only another package's model would take
            continue
        moves = time_varying.between_periods(schema, matrix, book.period[rows], time_varying.NOTABLY)
        check = stability.drift(schema.columns[0], values, bool(moves))
        words = {"pass": "stable", "warn": "moderate", "fail": "LARGE", "unknown": "moves with time" if moves else "?"}
        found.loc[name, ["psi", "drift"]] = check.figure, words[check.status]
    columns = {"feature": ("Feature", ""), "before": ("Missing in training", ".1%")}
    columns |= {"after": ("Missing in test", ".1%"), "psi": ("PSI", ".2f"), "drift": ("Drift", "")}
    caption = (
        "The features, from the first fold's training window to the test periods. A population stability index (PSI) "
        f"above {stability.MODERATE_PSI} is a moderate shift, and above {stability.LARGE_PSI} a large one."
    )
    return table(found.sort_values("psi", ascending=False).rename_axis("feature"), caption, columns)


def data(result: BacktestResult) -> list[Block]:
    book, setup = result.book, result.manifest.roles
    known, labels = ~np.isnan(book.y), pd.Series(book.period).map(book.calendar.label)
    blocks: list[Block] = [
        Text(
            f"There are {len(known):,} loans from {labels.min()} to {labels.max()}, with a mean {setup.target} of "
            f"{np.nanmean(book.y):.1%}. {_protocol(result)}"
        ),
        _rows(result),
        _features(result),
        picture(
            "Realised LGD",
            "The two outer bars are the loans that lost nothing, and everything.",
            lambda ax: plots.response_histogram(book.y[known], ax=ax),
            2.8,
        ),
        picture(
            "LGD over time",
            "The line is each period's mean LGD, and the bars count its defaults.",
            lambda ax: plots.lgd_by_period(book.y, labels, ax),
            2.8,
        ),
    ]
    if setup.coords:
        caption = "Lighter places lost more. Larger dots hold more loans."
        blocks.append(picture("Mean LGD by place", caption, lambda ax: plots.lgd_map(book.y, book.places, ax), 3.9))
    return blocks


def cohorts(result: BacktestResult) -> list[Block]:
    if not result.book.waits_for_workouts:
        return []
    latest = result.cohorts.groupby("period").tail(1).set_index("period")
    counts = result.cohorts.groupby("period")[["loans", "open"]].sum().assign(latest=latest["open"] / latest["loans"])
    counts["test"] = [result.book.open_share(period) for period in result.manifest.periods]
    columns = {"period": ("Period", ""), "loans": ("Earlier defaults", ",.0f"), "open": ("Open at the cutoff", ",.0f")}
    columns |= {"latest": ("Of the latest cohort", ".0%"), "test": ("Own loans open today", ".0%")}
    return [table(counts, "Slow workouts lose more, so the closed ones alone understate recent LGD.", columns)]
