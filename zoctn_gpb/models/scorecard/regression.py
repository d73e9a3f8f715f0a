"""Fit each stage of a scorecard as a logit on indicators of the table's rows, with a normal prior on their effects.

The stages maximise the Bernoulli quasi-likelihood (Papke and Wooldridge, 1996), so their means are right whatever the
shape of the losses. The effects come in *blocks*, each with a prior of its own: a random walk along a number's bins,
independent effects for labels, and an AR(1) process for periods. Each block's variance is estimated as in Schall
(1991), which shrinks a useless feature to nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit, logit

from zoctn_gpb._typing import Array
from zoctn_gpb.models.scorecard.binning import MIN_LOANS_PER_ROW
from zoctn_gpb.models.scorecard.outcomes import Outcomes
from zoctn_gpb.models.scorecard.terms import DIRECTION_OF_STAGE, SEVERITY, Term

NO_EFFECT = -1
_INITIAL_VARIANCE = 0.03  # All variances are on the scale of the logit.
_VARIANCE_LIMITS = (1e-8, 9.0)
_VARIANCE_OF_INTERCEPT = 25.0  # It keeps the chance of an event finite in a book that has none.
_FIRM_PRECISION = 1e6  # A prior with this precision is as good as a constraint.
_CENTRING_PRECISION = (
    100.0  # It holds the mean of a term's ordinary rows near 0, so that they take nothing from blanks.
)
_RIDGE = 1e-6  # It keeps the prior proper for a feature that is always blank.
_MIN_EVENTS = 5  # A stage with fewer, or with fewer loans, has only its intercept.
_MIN_DISPERSION_OF_SEVERITY = 1e-4
_MAX_NEWTON_STEPS = 30
_MAX_STEP = 2.0
_SETTLED_STEP = 0.02  # This is the standard deviation of a step in the loans' logits.
_VARIANCE_UPDATES_PER_STEP = 3


@dataclass(frozen=True)
class Block:
    """Some effects with one prior.

    Attributes
    ----------
    effect_of_loan : ndarray of shape (loans,)
        The position of each loan's effect in the block, or `NO_EFFECT`.
    precision : ndarray of shape (effects, effects)
        The prior's precision at a variance of 1.
    sign : int
        1 if the loss must rise from each effect to the next, -1 if it must fall, and otherwise 0.
    """

    effect_of_loan: Array
    precision: Array
    sign: int = 0

    def __len__(self) -> int:
        return len(self.precision)


def blocks_of_term(term: Term, row: Array, count: Array, sign: int) -> list[Block]:
    """Return a block for the term's ordinary rows, and then one for each other row. `row` is each loan's."""
    n_ordinary = term.n_ordinary_rows
    loans = np.bincount(row, count, term.n_rows)
    identity = np.eye(n_ordinary)
    if term.is_pair or term.binnings[0].levels:
        contrasts = identity
        shares = np.full(n_ordinary, 1 / n_ordinary)
    else:  # The walk takes a step for each fine bin, so merged rows lie further apart.
        centres = np.bincount(term.ordinary_rows, np.arange(len(term.ordinary_rows))) / np.bincount(term.ordinary_rows)
        contrasts = np.diff(identity, axis=0) / np.sqrt(np.diff(centres))[:, None]
        shares = loans[:n_ordinary] / max(loans[:n_ordinary].sum(), 1)
    precision = contrasts.T @ contrasts + _CENTRING_PRECISION * np.outer(shares, shares) + _RIDGE * identity
    blocks = [Block(np.where(row < n_ordinary, row, NO_EFFECT), precision, sign)]
    for special in range(n_ordinary, term.n_rows):
        has_effect = (row == special) & (loans[special] >= MIN_LOANS_PER_ROW)
        blocks.append(Block(np.where(has_effect, 0, NO_EFFECT), np.eye(1)))
    return blocks


@dataclass(frozen=True)
class StageFit:
    """One stage's fit, on the scale of the logit. The last three arrays have a value for each loan."""

    intercept: float
    effects: list[Array]  # By block.
    variances: Array  # By block.
    converged: bool
    logits: Array
    gradient: Array  # This and the next are of the log-likelihood in the logit, divided by the dispersion.
    curvature: Array


def _design(blocks: Sequence[Block], n_loans: int) -> sparse.csr_array:
    """Return the indicators of the intercept and then of the blocks' effects, of shape (loans, 1 + effects)."""
    starts = np.cumsum([1, *map(len, blocks)])
    effect = np.column_stack([np.zeros(n_loans, int), *(block.effect_of_loan for block in blocks)])
    has_effect = effect != NO_EFFECT
    columns = (effect + np.r_[0, starts[:-1]])[has_effect]
    row_starts = np.r_[0, np.cumsum(has_effect.sum(axis=1))]
    return sparse.csr_array((np.ones(len(columns)), columns, row_starts), shape=(n_loans, starts[-1]))


class _StageFitter:
    """Newton's method for one stage, which updates the blocks' variances and monotone constraints as it goes."""

    def __init__(self, blocks: Sequence[Block], design: sparse.csr_array, outcomes: Outcomes, stage: int) -> None:
        """Prepare to fit the `stage` of these `outcomes`. `design` is what `_design` returns for the `blocks`."""
        self._blocks = blocks
        self._design = design
        self._outcomes = outcomes
        self._stage = stage
        self._target = outcomes.target[stage]
        self._weight = outcomes.weight[stage]
        self._in_stage = np.flatnonzero(self._weight)
        self._design_in_stage = design[self._in_stage]
        ends = np.cumsum([1, *map(len, blocks)])
        self._positions = [slice(start, end) for start, end in zip(ends[:-1], ends[1:])]
        self._precision = linalg.block_diag([[1.0]], *(block.precision for block in blocks))
        self._block_of_effect = np.repeat(np.arange(len(blocks) + 1), [1, *map(len, blocks)])
        # This precision holds neighbouring effects equal where they would break a monotone constraint.
        self._ties = np.zeros(self._precision.shape)

    def _has_enough_loans(self) -> bool:
        loans = self._outcomes.count * self._weight / self._outcomes.weight[0]
        if self._stage == SEVERITY:
            return bool(loans.sum() >= _MIN_EVENTS)
        return bool(min(loans @ self._target, loans @ (1 - self._target)) >= _MIN_EVENTS)

    def _derivatives(self, logits: Array) -> tuple[Array, Array]:
        """Return each loan's gradient and curvature, divided by the dispersion.

        The dispersion is the gradient's variance over what the Bernoulli likelihood expects. It thus allows at once for
        groups, for uneven weights, and for a severity that varies less than a coin.
        """
        mean = expit(logits)
        gradient = self._weight * (self._target - mean)
        curvature = self._weight * mean * (1 - mean)
        if not curvature.any():
            return gradient, curvature
        if_bernoulli = np.sum(self._weight * curvature / self._outcomes.count)
        least = if_bernoulli * (_MIN_DISPERSION_OF_SEVERITY if self._stage == SEVERITY else 1)
        dispersion = max(self._outcomes.variance_of_sum(gradient), least) / curvature.sum()
        return gradient / dispersion, curvature / dispersion

    def _posterior(self, information: Array, score: Array, variances: Array) -> tuple[Array, Array]:
        """Return the effects' posterior mean under a quadratic likelihood, and the blocks' variances updated by it."""
        by_effect = np.r_[_VARIANCE_OF_INTERCEPT, variances][self._block_of_effect]
        covariance = np.linalg.inv(information + self._precision / by_effect + self._ties)
        effects = covariance @ score
        degrees_of_freedom = np.bincount(self._block_of_effect, np.sum(covariance * information, axis=1))
        sums_of_squares = np.bincount(self._block_of_effect, effects * (self._precision @ effects))
        updated = sums_of_squares / np.maximum(degrees_of_freedom, np.finfo(float).eps)
        return effects, np.clip(updated[1:], *_VARIANCE_LIMITS)

    def _tie_violations(self, effects: Array) -> bool:
        """Tie the two neighbours that most violate each block's constraint, and tell whether there were any."""
        has_violation = False
        for block, positions in zip(self._blocks, self._positions):
            rises = block.sign * DIRECTION_OF_STAGE[self._stage] * np.diff(effects[positions])
            if rises.min(initial=0) < -1e-3:
                lower = positions.start + rises.argmin()
                self._ties[lower : lower + 2, lower : lower + 2] += _FIRM_PRECISION * np.array([[1, -1], [-1, 1]])
                has_violation = True
        return has_violation

    def fit(self, start: StageFit | None) -> StageFit:
        """Fit the stage. The logits of an earlier fit, with any blocks, may be the `start`."""
        variances = np.full(len(self._blocks), _INITIAL_VARIANCE if self._has_enough_loans() else _VARIANCE_LIMITS[0])
        n_updates = _VARIANCE_UPDATES_PER_STEP if self._has_enough_loans() else 0
        half_a_loan = 0.5 * self._outcomes.weight[0].sum() / self._outcomes.count.sum()
        mean = (self._weight @ self._target + half_a_loan) / (self._weight.sum() + 2 * half_a_loan)
        logits = np.full(len(self._target), logit(mean)) if start is None else start.logits
        for step in range(_MAX_NEWTON_STEPS):
            gradient, curvature = self._derivatives(logits)
            weighted = sparse.csr_array(sparse.diags_array(curvature[self._in_stage]) @ self._design_in_stage)
            information = (self._design_in_stage.T @ weighted).toarray()
            score = (gradient + curvature * logits) @ self._design
            for _ in range(n_updates):
                _, variances = self._posterior(information, score, variances)
            effects, _ = self._posterior(information, score, variances)
            self._ties[:] = 0
            while self._tie_violations(effects):
                effects, _ = self._posterior(information, score, variances)
            change = self._design @ effects - logits
            logits = logits + np.clip(change, -_MAX_STEP, _MAX_STEP)
            converged = bool(np.sum(curvature * change**2) <= _SETTLED_STEP**2 * curvature.sum())
            if converged and step:
                break
        logits = self._design @ effects
        by_block = [effects[positions] for positions in self._positions]
        return StageFit(float(effects[0]), by_block, variances, converged, logits, *self._derivatives(logits))


def fit_stages(blocks: Sequence[Block], outcomes: Outcomes, starts: Sequence[StageFit] | None = None) -> list[StageFit]:
    """Fit the three stages on the same blocks."""
    design = _design(blocks, len(outcomes.lgd))
    fitters = (_StageFitter(blocks, design, outcomes, stage) for stage in range(len(outcomes.target)))
    return [fitter.fit(None if starts is None else starts[stage]) for stage, fitter in enumerate(fitters)]
