"""Write a scorecard in SQL: a CASE for each feature in each stage."""

from collections.abc import Mapping

from zoctn_gpb._typing import Array
from zoctn_gpb.export.features import Feature
from zoctn_gpb.export.query import Query, Shares, case, total
from zoctn_gpb.models.scorecard.model import ScorecardModel, ScoredTerm
from zoctn_gpb.models.scorecard.terms import POINTS_PER_LOGIT, STAGES, Binning


def _is_in_bins(feature: Feature, binning: Binning, bins: Array) -> str:
    if binning.levels:
        return feature.is_among(binning.levels[position] for position in bins)
    limits = zip((">=", "<"), binning.limits(bins))
    conditions = [f"{feature.sql} {sign} {feature.literal(limit)}" for sign, limit in limits if limit is not None]
    return " AND ".join(conditions) or f"{feature.sql} IS NOT NULL"


def _points_of_term(scored: ScoredTerm, features: Mapping[int, Feature], stage: int) -> str:
    """Return a CASE whose branches are the term's rows, in the table's order."""
    term = scored.term
    conditions = [
        " AND ".join(
            _is_in_bins(features[binning.feature], binning, bins)
            for binning, bins in zip(term.binnings, term.bins_in(row))
        )
        for row in range(term.n_ordinary_rows)
    ]
    if len(conditions) + 1 < term.n_rows:
        conditions.append(features[term.binnings[0].feature].is_blank)
    *points, of_last_row = map(str, scored.points[:, stage])
    return case(zip(conditions, points), of_last_row)


def scorecard_shares(query: Query, card: ScorecardModel, features: Mapping[int, Feature]) -> Shares:
    """Add the steps that forecast a new default. `features` has the inputs that the card uses, by position."""
    sums = {}
    for stage, name in enumerate(STAGES):
        terms = (_points_of_term(scored, features, stage) for scored in card.terms if scored.points[:, stage].any())
        sums[f"{name}_points"] = total([str(card.base[stage]), *terms])
    points = query.step("Add up the points, from the base.", sums)
    logistic = (f"1 / (1 + EXP(-{query.dialect.cast(name, 'DOUBLE')} / {POINTS_PER_LOGIT}))" for name in points)
    cure, total_loss, severity = query.step("Turn the points into two chances and a mean.", dict(zip(STAGES, logistic)))
    return Shares.of_hurdle(f"(1 - {cure})", total_loss, severity)
