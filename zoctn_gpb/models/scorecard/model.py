"""A fitted scorecard. Its points are whole numbers, and its forecast is exactly what they add up to."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import combine_stages
from zoctn_gpb.distributions.probit import Probit
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Forecast, Sampler, Stored
from zoctn_gpb.models.hurdle.model import HurdleForecast, combine_contributions
from zoctn_gpb.models.latent import storage
from zoctn_gpb.models.latent.forecast import IndependentForecast
from zoctn_gpb.models.scorecard.severity import Band, severity_distribution
from zoctn_gpb.models.scorecard.terms import DIRECTION_OF_STAGE, POINTS_PER_LOGIT, SEVERITY, STAGES, UNSEEN, Term

BASE = "(base)"
MONTHS_OPEN = "(months in default)"
_MAX_PROBIT = 8.0  # Beyond it a chance cannot be told from 0 or 1.
_MIN_SECANT_STEP = 1e-3  # In points. Where a loan's points cancel, the secant over this step stands in for the tangent.


def stage_means(points: Array) -> Array:
    """Turn points of shape (..., stages) into the means of a hurdle's three stages, of shape (stages, ...)."""
    return np.moveaxis(expit(DIRECTION_OF_STAGE * points / POINTS_PER_LOGIT), -1, 0)


def expected_lgd(points: Array) -> Array:
    """Return the expected LGD for points of shape (..., stages)."""
    return combine_stages(*stage_means(points))


def inputs_of(batch: Batch, *, with_place: bool) -> Array:
    """Return the loans as terms take them: the features, with unseen labels marked, and then any place."""
    features = batch.matrix if batch.is_unseen is None else np.where(batch.is_unseen, UNSEEN, batch.matrix)
    return np.column_stack([features, batch.points[:, -2:]]) if with_place and batch.points is not None else features


def input_columns(schema: Schema, geometry: Geometry) -> tuple[Column, ...]:
    """Return a column for each of the `inputs_of` the loans."""
    place = (geometry.names[-2:] or ("x", "y")) if geometry.kind else ()
    names = (f"{name} (of the place)" if name in schema.names else name for name in place)
    return (*schema.columns, *(Column(name, "number") for name in names))


@dataclass(frozen=True)
class ScoredTerm:
    """A term with its rows' `points`, of shape (rows, stages), and their training `loans`."""

    term: Term
    points: Array
    loans: Array


def used_inputs(terms: Sequence[ScoredTerm]) -> set[int]:
    return {binning.feature for scored in terms for binning in scored.term.binnings}


@dataclass(frozen=True)
class InDefault:
    """What a scorecard adds for loans that have been in default for a while. The arrays have a row for each bin.

    Attributes
    ----------
    bins : DurationBins
    points_if_open, points_if_ended : ndarray of shape (bins, stages)
        The further points of a loan that is still open in the bin, and of one whose workout is known to end there.
    probabilities : ndarray of shape (bins,)
        The share of the book's workouts that end in each bin.
    n_open : int
        The number of training loans that were still open.
    immaturity_sd : float
        As for a `WorkoutModel`.
    """

    bins: DurationBins
    points_if_open: Array
    points_if_ended: Array
    probabilities: Array
    n_open: int
    immaturity_sd: float

    @property
    def labels(self) -> list[str]:
        """The bins in words. Unlike a feature's, each includes its upper edge."""
        ends = [f"{edge:.3g}" for edge in self.bins.edges]
        starts = ["0", *ends]
        return [
            *(f"open over {start} and up to {end} months" for start, end in zip(starts, ends)),
            f"open over {starts[-1]} months",
        ]

    def points(self, batch: Batch) -> Array:
        """Return each loan's further points, of shape (loans, stages). A new default has none."""
        if batch.length is not None:
            return np.asarray(self.points_if_ended[self.bins.of(batch.length)])
        months = np.zeros(len(batch)) if batch.open_for is None else batch.open_for
        return np.asarray(self.points_if_open[self.bins.of(months)] * (months > 0)[:, None])


@dataclass(frozen=True)
class ScorecardForecast(Forecast):
    """A hurdle's forecast without a systematic part. Its loans share only a shock, and any error of immaturity."""

    hurdle: HurdleForecast
    shared_error_sd: float

    @property
    def immaturity_sd(self) -> float:
        return self.shared_error_sd

    def distribution(self) -> Distribution:
        return self.hurdle.distribution()

    def sampler(self, joint: bool) -> Sampler:
        return self.hurdle.sampler(joint)

    def shared_variance(self, weight: Array) -> float:
        return 0.0

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        return self.hurdle.mean_given(shift, probability)


@dataclass(frozen=True)
class ScorecardModel(FittedModel):
    """A table of points.

    Attributes
    ----------
    schema, geometry
        How the features and any place are read. The geometry is "spatial" only if the table uses the place.
    base : ndarray of shape (stages,)
        The points that every loan starts from.
    terms : tuple of ScoredTerm
    bands : tuple of Band
        The shapes of a partial loss.
    n_loans : int
    base_in_words : str
        What the base points stand for, in words.
    period_freq : str or None
        The length of the periods whose levels the fit allowed for.
    time_varying_features, is_weighted, converged
        As in a `Description`.
    in_default : InDefault or None
        It is None unless the fit was given workouts.
    """

    kind = "scorecard"
    schema: Schema
    geometry: Geometry
    base: Array
    terms: tuple[ScoredTerm, ...]
    bands: tuple[Band, ...]
    n_loans: int
    base_in_words: str
    period_freq: str | None
    time_varying_features: tuple[int, ...]
    is_weighted: bool
    converged: bool
    in_default: InDefault | None = None

    @property
    def encoder(self) -> InputEncoder:
        bins = None if self.in_default is None else self.in_default.bins
        return InputEncoder(self.schema, self.geometry, duration_bins=bins, marks_unseen=True)

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """The features, and then any coordinates of the place."""
        return input_columns(self.schema, self.geometry)

    def points(self, batch: Batch) -> Array:
        """Return each loan's sum of points, of shape (loans, stages)."""
        inputs = inputs_of(batch, with_place=self.geometry.kind is not None)
        total = np.tile(self.base, (len(batch), 1))
        for scored in self.terms:
            total += scored.points[scored.term.rows_of(inputs)]
        return total if self.in_default is None else total + self.in_default.points(batch)

    def forecast(self, batch: Batch) -> ScorecardForecast:
        points = self.points(batch)
        probits = np.clip(ndtri(stage_means(points)[:2]), -_MAX_PROBIT, _MAX_PROBIT)
        severity = severity_distribution(self.bands, points[:, SEVERITY] / POINTS_PER_LOGIT)
        stages = [IndependentForecast(stage) for stage in (Probit(probits[0], 1.0), Probit(probits[1], 1.0), severity)]
        hurdle = HurdleForecast(list(stages), correlations=[1.0] * len(stages))
        return ScorecardForecast(hurdle, 0.0 if self.in_default is None else self.in_default.immaturity_sd)

    def duration_probabilities(self, batch: Batch) -> Array:
        """Return the book's probability of each duration bin, given the months that each loan has been open."""
        assert self.in_default is not None
        bins = self.in_default.bins
        months = np.zeros(len(batch)) if batch.open_for is None else batch.open_for
        share_ahead = np.vstack([1 - bins.outlasted(months) * (months > 0), np.ones(len(batch))]).T
        probabilities = self.in_default.probabilities * share_ahead
        return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))

    def _points_by_column(self, batch: Batch) -> list[Contributions]:
        """Return each stage's points.

        A feature has its own row's. Pairs, coordinates and months follow the features.
        """
        inputs = inputs_of(batch, with_place=self.geometry.kind is not None)
        n_features = len(self.schema.columns)
        by_feature = np.zeros((n_features, len(batch), len(STAGES)))
        further = {}  # By name: the points, and the values that plots show.
        for scored in self.terms:
            row = scored.term.rows_of(inputs)
            feature = scored.term.binnings[0].feature
            if scored.term.is_pair or feature >= n_features:
                further[scored.term.name(self.columns)] = (
                    scored.points[row],
                    row if scored.term.is_pair else inputs[:, feature],
                )
            else:
                by_feature[feature] = scored.points[row]
        if self.in_default is not None and batch.open_for is not None:
            further[MONTHS_OPEN] = self.in_default.points(batch), batch.open_for
        values = np.array([*by_feature, *(points for points, _ in further.values())], float).T
        extras = {name: shown for name, (_, shown) in further.items()}
        return [
            Contributions(of_stage, np.full(len(batch), float(base)), extras)
            for of_stage, base in zip(values, self.base)
        ]

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the table's points in the stage that `units` names, or their share in expected LGD ("lgd").

        For LGD, each stage's points are scaled by one factor so that they add up to its mean. The stages are then
        joined as a hurdle's are.
        """
        by_stage = self._points_by_column(batch)
        if units in STAGES:
            return by_stage[STAGES.index(units)]
        totals = np.column_stack([points.values.sum(axis=1) for points in by_stage])
        totals = np.where(totals == 0, _MIN_SECANT_STEP, totals)
        at_base = stage_means(self.base)
        secant_slopes = (stage_means(self.base + totals) - at_base[:, None]) / totals.T
        in_means = [
            replace(points, values=points.values * slope[:, None], base=np.full(len(batch), base))
            for points, slope, base in zip(by_stage, secant_slopes, at_base)
        ]
        return replace(combine_contributions(in_means, len(self.schema.columns)), extras=by_stage[0].extras)

    def table(self) -> pd.DataFrame:
        """Return the whole table, which `LGDScorecard.table` describes."""
        rows = [(BASE, "every loan", self.n_loans, *self.base)]
        for scored in self.terms:
            name = scored.term.name(self.columns)
            labels = scored.term.rows_in_words(self.columns)
            rows += [(name, label, loans, *points) for label, loans, points in zip(labels, scored.loans, scored.points)]
        if self.in_default is not None:
            still_open = np.cumsum(self.in_default.probabilities[::-1])[::-1] * self.n_loans
            by_bin = zip(self.in_default.labels, still_open.round().astype(int), self.in_default.points_if_open)
            rows.append((MONTHS_OPEN, "a new default", self.n_loans, 0, 0, 0))
            rows += [(MONTHS_OPEN, label, loans, *points) for label, loans, points in by_bin]
        return pd.DataFrame(rows, columns=["feature", "bin", "loans", *STAGES])

    def describe(self) -> Description:
        table = self.table()
        used = used_inputs(self.terms)
        left_out = [name for feature, name in enumerate(self.schema.names) if feature not in used]
        n_pairs = sum(scored.term.is_pair for scored in self.terms)
        facts = {
            "Scorecard": f"{len(table)} rows, for {len(self.terms) - n_pairs} feature(s) and {n_pairs} pair(s)",
            "Left out": ", ".join(left_out) or "no feature",
            "Level": self.base_in_words,
            "Data": f"{self.n_loans:,} loans, {len(self.schema.names)} features",
            "Converged": "yes" if self.converged else "NO",
        }
        if self.in_default is not None:
            facts["Workouts"] = f"{self.in_default.n_open:,} open, and completed by a boosted hurdle"
            if self.in_default.immaturity_sd:
                facts["Workouts"] += ". So many are open that the mean may be far off, and bands are widened for that"
        return Description(
            facts=facts,
            parameters={"rows": len(table), "pairs": n_pairs},
            converged=self.converged,
            units=("lgd", *STAGES),
            units_in_points=STAGES,
            time_varying_features=self.time_varying_features,
            may_absorb_time_effects=True,
            is_weighted=self.is_weighted,
            scorecard=table,
        )

    def store(self) -> Stored:
        return Stored({"kind": self.kind} | asdict(self), {})

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        content = {name: value for name, value in stored.content.items() if name != "kind"}
        in_default = content["in_default"]
        if in_default is not None:
            arrays = {name: np.array(value) for name, value in in_default.items() if isinstance(value, list)}
            bins = DurationBins(tuple(in_default["bins"]["edges"]), in_default["bins"]["longest"])
            in_default = InDefault(**in_default | arrays | {"bins": bins})
        rebuilt = {
            "schema": storage.restore_schema(content["schema"]),
            "geometry": storage.restore_geometry(content["geometry"]),
            "base": np.array(content["base"]),
            "terms": tuple(
                ScoredTerm(Term.restore(one["term"]), np.array(one["points"]), np.array(one["loans"]))
                for one in content["terms"]
            ),
            "bands": tuple(map(Band.restore, content["bands"])),
            "time_varying_features": tuple(content["time_varying_features"]),
            "in_default": in_default,
        }
        return cls(**content | rebuilt)
