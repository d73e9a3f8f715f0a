"""Write a scorecard in SQL: a CASE for each feature in each stage."""

from collections.abc import Mapping

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.export.features import Feature
from zoctn_gpb.export.query import ForecastSQL, Query, case, total
from zoctn_gpb.models.scorecard.model import ScorecardModel, ScoredTerm
from zoctn_gpb.models.scorecard.terms import POINTS_PER_LOGIT, STAGES, Binning


def _is_in_ordinary_bins(feature: Feature, binning: Binning, bins: Array) -> str:
    if binning.levels:
        return feature.is_among(binning.levels[position] for position in bins)
    limits = zip((">=", "<"), binning.limits(bins))
    conditions = [f"{feature.sql} {sign} {feature.literal(limit)}" for sign, limit in limits if limit is not None]
    return " AND ".join(conditions) or f"{feature.sql} IS NOT NULL"


def _is_in_bins(feature: Feature, binning: Binning, bins: Array) -> str:
    """Return the condition for some `bins`. It is the empty text if they are all of the feature's."""
    ordinary = bins[bins < binning.n_ordinary]
    if binning.blank_bin not in bins:
        return _is_in_ordinary_bins(feature, binning, ordinary)
    if not len(ordinary):
        return feature.is_blank
    # This is a pair's row, which takes blanks and any other labels with its ordinary bins.
    others = np.setdiff1d(np.arange(binning.n_ordinary), ordinary)
    if not len(others):
        return ""
    if binning.levels:
        return f"({feature.sql} IS NULL OR NOT {_is_in_ordinary_bins(feature, binning, others)})"
    return f"({feature.sql} IS NULL OR {_is_in_ordinary_bins(feature, binning, ordinary)})"


def _points_of_term(scored: ScoredTerm, features: Mapping[int, Feature], stage: int) -> str:
    """Return a CASE whose branches are the term's rows, in the table's order. The last row is its ELSE."""
    term = scored.term
    *points, of_last_row = map(str, scored.points[:, stage])
    conditions = []
    for row in range(len(points)):
        by_feature = (
            _is_in_bins(features[binning.feature], binning, bins)
            for binning, bins in zip(term.binnings, term.bins_in(row))
        )
        conditions.append(" AND ".join(filter(None, by_feature)))
    return case(zip(conditions, points), of_last_row)


def scorecard_forecast(query: Query, card: ScorecardModel, features: Mapping[int, Feature]) -> ForecastSQL:
    """Add the steps that forecast a new default. `features` has the inputs that the card uses, by position."""
    sums = {}
    for stage, name in enumerate(STAGES):
        terms = (_points_of_term(scored, features, stage) for scored in card.terms if scored.points[:, stage].any())
        sums[f"{name}_points"] = total([str(card.base[stage]), *terms])
    points = query.step("Add up the points, from the base.", sums)
    logistic = (f"1 / (1 + EXP(-{query.dialect.cast(name, 'DOUBLE')} / {POINTS_PER_LOGIT}))" for name in points)
    cure, total_loss, severity = query.step("Turn the points into two chances and a mean.", dict(zip(STAGES, logistic)))
    return ForecastSQL.of_hurdle(f"(1 - {cure})", total_loss, severity)
