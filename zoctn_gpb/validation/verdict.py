"""A verdict: one table of checks, from which reports, files and the command line all speak."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import betainc

from zoctn_gpb.validation import checks
from zoctn_gpb.validation.checks import Check, Scored, unknown
from zoctn_gpb.validation.noise import Estimate

IMMATURE = 0.1  # the share of a period's loans that are open, from which its closed ones are no fair sample
_MOSTLY_OPEN = 1 / 3
_OUTSIDE, _BAND_RISK, _BAND_HINT = 0.02, 0.002, 0.2
_WIDE = 1.0  # a band's width, as a multiple of the forecast loss
_WORSE, _RANKING_RISK, _RANKING_PROOF = 0.01, 0.05, 0.1


def of_loans(loans: Scored, segments: Mapping[str, pd.Categorical]) -> dict[str, Check]:
    return {
        "level": checks.level(loans),
        "money": checks.money(loans),
        "deciles": checks.deciles(loans),
        "segments": checks.segments(loans, segments),
        "spread": checks.spread(loans),
        "boundaries": checks.boundaries(loans),
    }


def of_quick_workouts(found: dict[str, Check]) -> dict[str, Check]:
    """Checks that had only an unfair sample to go by."""
    caveat = "That is of the quick workouts alone, and so cannot be judged."
    return {
        name: own if np.isnan(own.figure) else replace(own, status="unknown", sentence=f"{own.sentence} {caveat}")
        for name, own in found.items()
    }


def ranking(gap: Estimate, baseline: float, score: str) -> Check:
    """`gap` is the model's score less that of the past distribution."""
    if not baseline > 0 or np.isnan(gap.mean) or gap.mean == 0:
        return unknown("It does not differ from the past distribution.")
    skill = -gap.mean / baseline
    finding = f"Its {score} is {abs(skill):.1%} {'better' if skill > 0 else 'worse'} than the past distribution's"
    if skill > 0 and gap.p_value < _RANKING_PROOF:
        return Check("pass", skill, 0.0, f"{finding}.")
    if skill > 0:
        return Check("unknown", skill, 0.0, f"{finding}, but the periods are too few or unsteady to be sure.")
    if skill < -_WORSE and gap.p_value < _RANKING_RISK:
        return Check("fail", skill, 0.0, f"{finding}, which is more than noise.")
    return Check("warn", skill, 0.0, f"{finding}, which may be noise.")


def band(portfolio: pd.DataFrame, per_year: int) -> Check:
    """The periods of one year count as one, since they leave a band together."""
    if not len(portfolio):
        return unknown("There is no portfolio band, which needs exposures and a predictive distribution.")
    outside = int((~portfolio["realised"].between(portfolio["q01"], portfolio["q99"])).sum())
    count, together = len(portfolio), min(per_year, len(portfolio))
    chance = betainc(outside / together, (count - outside) / together + 1, _OUTSIDE) if outside else 1.0
    low, mean, high = portfolio[["q01", "mean", "q99"]].sum() / max(portfolio["exposure"].sum(), 1e-300)
    finding = (
        f"The loss left its 98% band in {outside} of {count} periods; the band ran from {low:.0%} to {high:.0%} of "
        "exposure on average"
    )
    if chance < _BAND_RISK:
        return Check("fail", outside / count, _OUTSIDE, f"{finding}, and is too narrow or misplaced.")
    if high - low > _WIDE * mean:
        return Check("warn", outside / count, _OUTSIDE, f"{finding}, which is wider than the forecast itself.")
    return Check("warn" if chance < _BAND_HINT else "pass", outside / count, _OUTSIDE, f"{finding}.")


def open_workouts(share: float, immature: list[str], n_periods: int, what: str = "still open") -> Check:
    """`share` is of all the periods' loans."""
    finding = f"{share:.0%} of the loans are {what}"
    if not immature:
        return Check("pass", share, IMMATURE, f"{finding}, so those with a loss are a fair sample.")
    if len(immature) == n_periods:
        return Check("fail", share, IMMATURE, f"{finding}, and only the quick workouts could be scored.")
    sentence = f"{finding}, so the scores of {', '.join(immature)} flatter, and the other checks leave them out."
    return Check("fail" if share > _MOSTLY_OPEN else "warn", share, IMMATURE, sentence)


def as_table(found: Mapping[str, Check]) -> pd.DataFrame:
    return pd.DataFrame([vars(check) for check in found.values()], pd.Index(list(found), name="check"))


def headline(table: pd.DataFrame, subject: str) -> str:
    """One sentence, which is never better than the worst check."""
    fail, warn, untold = (", ".join(table.index[table["status"] == own]) for own in ("fail", "warn", "unknown"))
    if fail:
        return f"{subject} FAILS on {fail}{f', and has warnings on {warn}' if warn else ''}."
    if warn:
        return f"{subject} has warnings on {warn}."
    if untold:
        return f"{subject} fails no check, but the data cannot tell on {untold}."
    return f"{subject} passes every check."
