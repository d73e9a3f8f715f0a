"""Build a verdict: the one table of checks from which the report, the files and the command line all speak.

The checks of single loans are in `checks`. Those that judge whole periods are here.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import betainc

from zoctn_gpb.validation import checks
from zoctn_gpb.validation.checks import Check, Scored, Status, unknown
from zoctn_gpb.validation.noise import Estimate

MAX_OPEN_SHARE = 0.1  # If more than this share of a period's loans are open, its closed ones are no fair sample.
_OPEN_SHARE_TO_FAIL = 1 / 3

_SHARE_OUTSIDE_BAND = 0.02  # The band runs from the 1% to the 99% quantile.
_P_VALUE_TO_FAIL_BAND = 0.002
_P_VALUE_TO_WARN_OF_BAND = 0.2
_MAX_BAND_WIDTH = 1.0  # As a multiple of the forecast loss.

_SKILL_TO_FAIL = -0.01
_P_VALUE_TO_FAIL_RANKING = 0.05
_P_VALUE_TO_PASS_RANKING = 0.1


def check_loans(loans: Scored, segments: Mapping[str, pd.Categorical]) -> dict[str, Check]:
    """Run every check that needs only the loans' forecasts and losses, and return them by name."""
    return {
        "level": checks.level(loans),
        "money": checks.money(loans),
        "deciles": checks.deciles(loans),
        "segments": checks.segments(loans, segments),
        "spread": checks.spread(loans),
        "boundaries": checks.boundaries(loans),
    }


def mark_as_unfair_sample(checks_by_name: dict[str, Check]) -> dict[str, Check]:
    """Turn checks into "unknown" because they saw only the quick workouts, which are an unfair sample.

    Each keeps its figure. A check without a figure was not run, and stays as it is.
    """
    caveat = "That is of the quick workouts alone, and so cannot be judged."

    def with_caveat(check: Check) -> Check:
        return replace(check, status="unknown", sentence=f"{check.sentence} {caveat}")

    return {name: check if np.isnan(check.figure) else with_caveat(check) for name, check in checks_by_name.items()}


def ranking(gap: Estimate, baseline: float, score: str) -> Check:
    """Check that a model beats the climatology, which forecasts the distribution of past losses for every loan.

    `baseline` is the climatology's mean score, `gap` the model's less that, and `score` the score's name. The check's
    figure is the skill: the share by which the model's score is lower.
    """
    if not baseline > 0 or np.isnan(gap.mean) or gap.mean == 0:
        return unknown("It does not differ from the past distribution.")
    skill = -gap.mean / baseline
    finding = f"Its {score} is {abs(skill):.1%} {'better' if skill > 0 else 'worse'} than the past distribution's"
    if skill > 0 and gap.p_value < _P_VALUE_TO_PASS_RANKING:
        return Check("pass", skill, 0.0, f"{finding}.")
    if skill > 0:
        return Check("unknown", skill, 0.0, f"{finding}, but the data are too few or unsteady to be sure.")
    if skill < _SKILL_TO_FAIL and gap.p_value < _P_VALUE_TO_FAIL_RANKING:
        return Check("fail", skill, 0.0, f"{finding}, which is more than noise.")
    return Check("warn", skill, 0.0, f"{finding}, which may be noise.")


def _band_p_value(n_outside: int, n_periods: int, periods_per_year: int) -> float:
    """Return the binomial chance that a true band is left in at least `n_outside` periods.

    The periods of one year count as a single trial, since they leave a band together. The counts may then be
    fractions, which the incomplete beta function allows.
    """
    if not n_outside:
        return 1.0
    periods_per_trial = min(periods_per_year, n_periods)
    trials_outside = n_outside / periods_per_trial
    trials_inside = (n_periods - n_outside) / periods_per_trial
    return betainc(trials_outside, trials_inside + 1, _SHARE_OUTSIDE_BAND)


def band(portfolio: pd.DataFrame, per_year: int) -> Check:
    """Check how often the portfolio's loss left its 98% band, and that the band is not too wide to be of use.

    `portfolio` has a row for each period of one model, and a year has `per_year` periods.
    """
    if not len(portfolio):
        return unknown("There is no portfolio band, which needs exposures and a predictive distribution.")
    n_periods = len(portfolio)
    n_outside = int((~portfolio["realised"].between(portfolio["q01"], portfolio["q99"])).sum())
    share_outside = n_outside / n_periods
    p_value = _band_p_value(n_outside, n_periods, per_year)
    low, mean, high = portfolio[["q01", "mean", "q99"]].sum() / max(portfolio["exposure"].sum(), 1e-300)
    finding = (
        f"The loss left its 98% band in {n_outside} of {n_periods} periods; the band ran from {low:.0%} to {high:.0%} "
        "of exposure on average"
    )
    if p_value < _P_VALUE_TO_FAIL_BAND:
        return Check("fail", share_outside, _SHARE_OUTSIDE_BAND, f"{finding}, and is too narrow or misplaced.")
    if high - low > _MAX_BAND_WIDTH * mean:
        return Check("warn", share_outside, _SHARE_OUTSIDE_BAND, f"{finding}, which is wider than the forecast itself.")
    status: Status = "warn" if p_value < _P_VALUE_TO_WARN_OF_BAND else "pass"
    return Check(status, share_outside, _SHARE_OUTSIDE_BAND, f"{finding}.")


def open_workouts(share: float, immature: list[str], n_periods: int, what: str = "still open") -> Check:
    """Check that few enough workouts are open for the closed ones to be a fair sample.

    `share` is the open share of the loans of all `n_periods` periods, and `what` describes those loans in the sentence.
    `immature` names the periods in which too many are open.
    """
    finding = f"{share:.0%} of the loans are {what}"
    if not immature:
        return Check("pass", share, MAX_OPEN_SHARE, f"{finding}, so those with a loss are a fair sample.")
    if len(immature) == n_periods:
        return Check("fail", share, MAX_OPEN_SHARE, f"{finding}, and only the quick workouts could be scored.")
    sentence = f"{finding}, so the scores of {', '.join(immature)} flatter, and the other checks leave them out."
    return Check("fail" if share > _OPEN_SHARE_TO_FAIL else "warn", share, MAX_OPEN_SHARE, sentence)


def as_table(checks_by_name: Mapping[str, Check]) -> pd.DataFrame:
    """Return the verdict's table, with a row for each check."""
    rows = [vars(check) for check in checks_by_name.values()]
    return pd.DataFrame(rows, index=pd.Index(list(checks_by_name), name="check"))


def headline(table: pd.DataFrame, subject: str) -> str:
    """Sum up a verdict's table in one sentence about `subject`, which is never better than the worst check."""

    def checks_with(status: Status) -> str:
        return ", ".join(table.index[table["status"] == status])

    failed = checks_with("fail")
    warned = checks_with("warn")
    undecided = checks_with("unknown")
    if failed and warned:
        return f"{subject} FAILS on {failed}, and has warnings on {warned}."
    if failed:
        return f"{subject} FAILS on {failed}."
    if warned:
        return f"{subject} has warnings on {warned}."
    if undecided:
        return f"{subject} fails no check, but the data cannot tell on {undecided}."
    return f"{subject} passes every check."
