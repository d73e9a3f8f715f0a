"""What a backtest has to show for one model, gathered into a verdict."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.validation import noise, verdict
from zoctn_gpb.validation.checks import Check, Scored, unknown

if TYPE_CHECKING:
    from zoctn_gpb.backtesting.result import BacktestResult


def _sample(result: "BacktestResult") -> tuple[Check, list[int]]:
    """Whether the scored loans are a fair sample, and the periods in which they are."""
    book, periods = result.book, result.manifest.periods
    if not book.waits_for_workouts:
        return unknown("The workouts' ends were not given, so it is not known whether slow ones are missing."), periods
    shares = book.unscored_shares(periods)
    are_missing = bool(result.immature) and not book.has_open_loans(periods)
    what = "likely to be open, and missing from the data" if are_missing else "still open"
    overall = float(np.average(shares, weights=[len(book.testing(period)) for period in periods]))
    immature = [str(label) for label in result.immature]
    fair = [period for period, label in zip(periods, result.periods) if label not in result.immature]
    return verdict.open_workouts(overall, immature, len(periods), what), fair


def _fits(result: "BacktestResult", name: str) -> Check:
    own = result.folds[result.folds["model"] == name]
    failed = own["period"].isin(result.failures.loc[result.failures["model"] == name, "period"])
    bad = own["period"][failed | own["converged"].eq(False)]
    if not len(bad):
        return Check("pass", 0.0, 0.0, "Every fold was fitted, and none failed to converge.")
    sentence = f"The fit of {', '.join(map(str, bad))} failed or did not converge."
    return Check("fail" if failed.any() else "warn", len(bad) / len(own), 0.0, sentence)


def _ranking(loans: Scored, own: pd.DataFrame, past: pd.DataFrame) -> Check:
    if len(own) != len(past):
        return unknown("The past distribution has no forecast to compare with.")
    if loans.pit is None:
        name, ours, theirs = "MSE", *((rows["y"] - rows["mean"]).to_numpy() ** 2 for rows in (own, past))
    else:
        name, ours, theirs = "CRPS", own["crps"].to_numpy(), past["crps"].to_numpy()
    gap = noise.as_it_seems(*loans.by_period(ours - theirs, np.ones(len(ours))))
    return verdict.ranking(gap, float(theirs.mean()), name)


def judge(result: "BacktestResult", name: str, rows: pd.DataFrame, segments: dict[str, pd.Categorical]) -> pd.DataFrame:
    """`rows` are all models' forecasts of the loans that have a loss, indexed by position in the data."""
    book, (sample, fair) = result.book, _sample(result)
    if fair:
        rows = rows[np.isin(book.period[rows.index], fair)]
    own, past = (rows[rows["model"] == model] for model in (name, CLIMATOLOGY))
    names = ("level", "money", "deciles", "segments", "spread", "boundaries", "ranking", "band")
    found = dict.fromkeys(names, unknown("No loan has both a forecast and a loss."))

    def column(key: str) -> Array | None:
        return own[key].to_numpy(float) if key in own and own[key].notna().all() else None

    if len(own):
        years = book.calendar.time(book.period[own.index])
        optional = {key: column(key) for key in ("exposure", "pit", "prob_zero", "prob_one")}
        loans = Scored(years, own["y"].to_numpy(float), own["mean"].to_numpy(float), **optional)  # type: ignore[arg-type]
        found = verdict.of_loans(loans, {key: values[own.index] for key, values in segments.items()})
        found["ranking"] = _ranking(loans, own, past[past.index.isin(own.index)])
        bands = result.portfolio[(result.portfolio["model"] == name) & result.portfolio["period"].isin(own["period"])]
        found["band"] = verdict.band(bands, book.calendar.per_year)
    if not fair:
        found = verdict.of_quick_workouts(found)
    return verdict.as_table(found | {"open_workouts": sample, "fits": _fits(result, name)})
