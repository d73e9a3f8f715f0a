"""Fit a scorecard: choose its rows on fine bins, fit them again once they are merged, and round them to points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import FitWarning, warn
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.scorecard.binning import MIN_LOANS_PER_ROW, fine_binning
from zoctn_gpb.models.scorecard.levels import Periods
from zoctn_gpb.models.scorecard.merging import Mergers, merged_terms
from zoctn_gpb.models.scorecard.model import ScorecardModel, ScoredTerm, input_columns, inputs_of, used_inputs
from zoctn_gpb.models.scorecard.open_loans import Completion
from zoctn_gpb.models.scorecard.outcomes import Outcomes, shares_of_losses
from zoctn_gpb.models.scorecard.pairs import MAX_ROWS_OF_A_PAIR, PairFinder
from zoctn_gpb.models.scorecard.regression import StageFit, blocks_of_term, fit_stages
from zoctn_gpb.models.scorecard.severity import fit_bands
from zoctn_gpb.models.scorecard.terms import DIRECTION_OF_STAGE, POINTS_PER_LOGIT, SEVERITY, Binning, Term
from zoctn_gpb.models.training.data import TrainingData

_MAX_FINE_BINS = 700  # With more, the features that tell least on their own are left out.
_MAX_PAIRS = 5
_MAX_ROUNDS_OF_PAIRS = 3
_MIN_CHI_SQUARED_OF_A_SERIES = 5.0  # A series without an effect reaches it in about one stage of forty.
# Two bins are merged if that loses less deviance than a fixed amount, for chance, plus an amount a loan, for what is
# too small to matter. A pair must gain its own amount a loan.
_COST_OF_A_ROW = 2.0
_COST_OF_A_ROW_PER_LOAN = 1.5e-4
_MIN_GAIN_OF_A_PAIR_PER_LOAN = 2e-3


@dataclass(frozen=True)
class _Book:
    """The loans of a fit. `signs` has each input's monotone constraint, and `selected` picks the loans to fit."""

    all_inputs: Array
    all_outcomes: Outcomes
    periods: Periods | None
    signs: Sequence[int]
    selected: Array | slice

    @property
    def inputs(self) -> Array:
        return self.all_inputs[self.selected]

    @property
    def outcomes(self) -> Outcomes:
        return self.all_outcomes.take(self.selected)

    def sign_of(self, term: Term) -> int:
        return 0 if term.is_pair else self.signs[term.binnings[0].feature]

    def fit(
        self, terms: Sequence[Term], starts: Sequence[StageFit] | None = None
    ) -> tuple[list[StageFit], list[Array]]:
        """Return the stages' fits, and each term's effects, of shape (stages, rows)."""
        inputs, outcomes = self.inputs, self.outcomes
        by_term = [blocks_of_term(term, term.rows_of(inputs), outcomes.count, self.sign_of(term)) for term in terms]
        blocks = [block for of_term in by_term for block in of_term]
        if self.periods is not None:
            blocks.append(self.periods.block(self.selected))
        fits = fit_stages(blocks, outcomes, starts)
        ends = np.cumsum([0, *map(len, by_term)])
        effects = [
            np.array([np.concatenate(fit.effects[start:end]) for fit in fits]) for start, end in zip(ends, ends[1:])
        ]
        return fits, effects


def _most_telling(book: _Book, binnings: list[Binning]) -> list[Binning]:
    """Return as many features as the regression can take: those whose bins explain most of the losses' variance."""
    sizes = np.array([binning.n_ordinary + 1 for binning in binnings])
    if sizes.sum() <= _MAX_FINE_BINS:
        return binnings
    inputs, outcomes = book.inputs, book.outcomes
    deviation = outcomes.lgd - np.average(outcomes.lgd, weights=outcomes.count)

    def z_score(binning: Binning) -> float:
        """Return the chi-squared statistic of the bins' mean losses, standardised."""
        sums, loans = (np.bincount(binning.of(inputs), outcomes.count * values) for values in (deviation, 1))
        chi_squared = np.sum(sums**2 / np.maximum(loans, 1)) / np.mean(deviation**2)
        return float((chi_squared - np.count_nonzero(loans)) / np.sqrt(2 * np.count_nonzero(loans)))

    order = np.argsort([-z_score(binning) for binning in binnings], kind="stable")
    return [binnings[position] for position in np.sort(order[np.cumsum(sizes[order]) <= _MAX_FINE_BINS])]


def _without_idle_series(book: _Book, binnings: list[Binning], series: Sequence[int]) -> list[Binning]:
    """Leave out the economic series that show no trend in any stage. Their bins would only stand in for periods."""
    tested = [binning for binning in binnings if binning.feature in series]
    if book.periods is None or not tested:
        return binnings
    fits, _ = book.fit([Term.of_feature(binning) for binning in binnings if binning not in tested])
    values = book.inputs[:, [binning.feature for binning in tested]]
    centred = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    chi_squared = np.max([book.periods.chi_squared_of_slopes(fit, book.selected, centred) for fit in fits], axis=0)
    idle = [binning for binning, statistic in zip(tested, chi_squared) if statistic < _MIN_CHI_SQUARED_OF_A_SERIES]
    return [binning for binning in binnings if binning not in idle]


def _mergers(singles: list[Term], inputs: Array, fits: list[StageFit], effects: list[Array]) -> list[Mergers]:
    """Return the ways to merge each single feature's term. Their `effects` come first among those of the `fits`."""
    mergers = []
    for term, of_term in zip(singles, effects):
        row = term.rows_of(inputs)
        information = np.array([np.bincount(row, fit.curvature, term.n_rows) for fit in fits])
        mergers.append(Mergers.of(term, of_term, information))
    return mergers


def _choose_terms(
    book: _Book, columns: Sequence[Column], series: Sequence[int], max_pairs: int, max_rows: int, seed: int
) -> list[Term]:
    """Return the features' merged terms and then any pairs. `series` are the features that move between periods."""
    inputs, outcomes = book.inputs, book.outcomes
    n_loans = outcomes.count.sum()
    binnings = [
        fine_binning(feature, column, inputs[:, feature], outcomes.count, outcomes.lgd)
        for feature, column in enumerate(columns)
    ]
    binnings = _without_idle_series(book, _most_telling(book, binnings), series)
    singles = [Term.of_feature(binning) for binning in binnings]
    fits, effects = book.fit(singles)

    pairs: list[Term] = []
    # A pair could turn a constrained feature the other way. A series has too few periods to show an interaction.
    unpaired = [*np.flatnonzero(book.signs), *series]
    finder = PairFinder([binning for binning in binnings if binning.feature not in unpaired], inputs, outcomes, seed)
    max_pairs = min(max_pairs, max_rows // 2 // MAX_ROWS_OF_A_PAIR)
    for _ in range(_MAX_ROUNDS_OF_PAIRS):
        new_pairs = finder.next_pairs(fits, _MIN_GAIN_OF_A_PAIR_PER_LOAN * n_loans) if len(pairs) < max_pairs else []
        if not new_pairs:
            break
        pairs = [*pairs, *new_pairs][:max_pairs]
        fits, effects = book.fit([*singles, *pairs], fits)

    max_cost = _COST_OF_A_ROW + _COST_OF_A_ROW_PER_LOAN * n_loans
    rows_left = max_rows - sum(pair.n_rows for pair in pairs)
    singles = merged_terms(_mergers(singles, inputs, fits, effects), max_cost, rows_left)
    # The prior blurs a sharp step over several fine bins. Those that differed only by that are merged the second time.
    fits, effects = book.fit([*singles, *pairs], fits)
    return [*merged_terms(_mergers(singles, inputs, fits, effects), max_cost, rows_left), *pairs]


def _scored(book: _Book, term: Term, effects: Array) -> ScoredTerm:
    """Round a term's effects to points whose mean over the loans is about 0. Blanks too rare to fit get 0."""
    loans = np.bincount(term.rows_of(book.inputs), book.outcomes.count, term.n_rows)
    centred = effects - np.average(effects, axis=1, weights=loans, keepdims=True)
    if not term.is_pair and loans[term.n_ordinary_rows] < MIN_LOANS_PER_ROW:
        centred[:, term.n_ordinary_rows] = 0
    points = np.round(POINTS_PER_LOGIT * centred.T).astype(int)
    if book.sign_of(term):  # The fit holds a constraint to a tenth of a point, which rounding could make a whole one.
        ordinary = slice(term.n_ordinary_rows)
        direction = book.sign_of(term) * DIRECTION_OF_STAGE
        points[ordinary] = direction * np.maximum.accumulate(direction * points[ordinary])
    return ScoredTerm(term, points, loans.round().astype(int))


def _base_points(book: _Book, fits: Sequence[StageFit], terms: Sequence[ScoredTerm]) -> Array:
    """Return the points that the rounded terms leave to the base, with the level of the next period."""
    inputs = book.inputs
    of_terms = sum((scored.points[scored.term.rows_of(inputs)] for scored in terms), np.zeros((len(inputs), len(fits))))
    base = []
    for fit, points in zip(fits, of_terms.T):
        left = fit.logits - points / POINTS_PER_LOGIT
        if book.periods is not None:
            left += book.periods.next_level(fit) - fit.effects[-1][book.periods.position]
        base.append(np.average(left, weights=fit.curvature if fit.curvature.any() else None))
    return np.round(POINTS_PER_LOGIT * np.array(base)).astype(int)


def _level_in_words(loans: TrainingData) -> str:
    if loans.clock is None:
        return "the average of the training loans"
    return f"as forecast for {loans.clock.label(loans.clock.last + loans.clock.step)}, and the same at any time"


def fit_scorecard(training: TrainingData, *, pairs: bool, max_rows: int, verbose: bool) -> ScorecardModel:
    """Fit a scorecard of at most `max_rows` rows to encoded loans, open ones included."""
    loans = training.all_loans
    data = loans.task_data
    geometry = loans.geometry
    columns = input_columns(loans.schema, geometry)
    inputs = inputs_of(loans.batch(), with_place=geometry.kind is not None)
    series = loans.time_varying_features if loans.series is None else loans.series.features
    signs = (*loans.monotone_signs, 0, 0)
    periods = None if data.period is None or loans.clock is None else Periods.of(data.period, loans.clock)
    weight = data.weight if periods is None else data.weight * periods.recency
    count = np.ones(len(weight)) if loans.weights_are_amounts else data.weight

    with progress(3, "Fitting the scorecard", "step", verbose) as bar:
        completion = None if training.workouts is None else Completion(training)
        shares, y = (shares_of_losses(data.y), data.y) if completion is None else completion.completed()
        book = _Book(inputs, Outcomes.of(shares, weight, count, data.group), periods, signs, slice(None))
        bar.update()

        sample = holdout.random_sample(len(y), regimes.MAX_LOANS_TO_CHOOSE_SCORECARD_ROWS, loans.seed, data.group)
        fixed_rows = 1 if training.workouts is None else 2 + len(training.workouts.duration_bins)
        terms = _choose_terms(
            replace(book, selected=sample),
            columns,
            series,
            _MAX_PAIRS * pairs,
            max(max_rows - fixed_rows, 0),
            loans.seed,
        )
        bar.update()

        fits, effects = book.fit(terms)
        scored_terms = [_scored(book, term, of_term) for term, of_term in zip(terms, effects)]
        is_partial = (y > 0) & (y < 1)
        bands = fit_bands(y[is_partial], fits[SEVERITY].logits[is_partial])
        bar.update()

    scored_terms = [scored for scored in scored_terms if scored.points.any()]
    uses_place = max(used_inputs(scored_terms), default=0) >= len(loans.schema.columns)
    converged = all(fit.converged for fit in fits)
    if not converged:
        warn("The scorecard's points have not converged. Look for a feature that gives the loss away.", FitWarning)
    return ScorecardModel(
        schema=loans.schema,
        geometry=geometry if uses_place else replace(geometry, kind=None),
        base=_base_points(book, fits, scored_terms),
        terms=tuple(scored_terms),
        bands=bands,
        n_loans=round(count.sum()),
        base_in_words=_level_in_words(loans),
        period_freq=None if loans.clock is None else loans.clock.freq,
        time_varying_features=series,
        is_weighted=loans.is_weighted,
        converged=converged,
        in_default=None
        if completion is None
        else completion.in_default(np.array([fit.logits for fit in fits]), weight),
    )
