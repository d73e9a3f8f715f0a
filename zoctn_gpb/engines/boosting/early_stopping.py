"""Early stopping: find the number of rounds that scores best on held-out rows, in one fold or in several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import held_out_scores, holdout
from zoctn_gpb.engines.boosting import warm_start
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.lightgbm_backend import CustomBoosting
from zoctn_gpb.engines.boosting.loop import Boosting, Round
from zoctn_gpb.engines.boosting.warm_start import ReusedTrees, WarmStart
from zoctn_gpb.engines.task import Task, TreeOptions

_ROUNDS_PER_CHECKPOINT = 5


@dataclass(frozen=True)
class EarlyStopping:
    """What early stopping has decided for the fit on all rows. A user's fixed number of trees takes this form too."""

    rounds: int  # The number of boosting rounds.
    widening: float = 1.0  # The factor by which the in-sample spread is too small.
    warm_start: WarmStart | None = None  # What that fit can take over from the early stopping run.


def _is_recovering(scores: list[float], best_round: int, patience: int, margin: float) -> bool:
    """Tell whether the held-out score had a setback after its best round, and is on course to beat that round.

    A refit of the parameters can make the score jump, while the trees still have much to learn. The score is on course
    if it has fallen for over half of the `patience`, at a rate that gives a new best within another `patience` rounds.
    """
    latest = np.array(scores[-2 - patience // 2 :])
    changes = np.diff(latest)
    had_setback = max(scores[best_round:]) > scores[best_round] + margin
    is_on_course = latest[-1] + patience * changes.mean() < scores[best_round] - margin
    return bool(had_setback and (changes < 0).all() and is_on_course)


def stop_early(
    runs: Sequence[tuple[Boosting, held_out_scores.Measure]],
    max_rounds: int,
    patience: int,
    keep_going: Callable[[list[float]], bool],
    margin: float = 0.0,
) -> tuple[list[Round], list[float]]:
    """Grow runs side by side until their joint held-out score stops improving.

    Parameters
    ----------
    runs : sequence of (Boosting, Measure)
        Runs at round 0, each with the measure of its held-out rows. The score is that of all those rows together.
    max_rounds : int
        The most rounds to grow.
    patience : int
        The number of rounds without a new best score that ends the search, unless the score `_is_recovering`.
    keep_going : callable
        It is called after each round with the scores so far, and ends the search by returning False.
    margin : float
        How far a round's score must lie below the best so far to replace it.

    Returns
    -------
    best_states : list of Round
        Each run's state at the best round, which is the same round for all.
    scores : list of float
        The score of every round, from round 0 on.
    """
    fold_weights = np.array([measure.total_weight for _, measure in runs])

    def joint_score() -> float:
        """Return the held-out score of the runs' current round, averaged over the folds by their weights."""
        fold_scores = [run.held_out_score(measure) for run, measure in runs]
        return float(fold_weights @ fold_scores / fold_weights.sum())

    scores = [joint_score()]
    best_states = [run.current for run, _ in runs]
    while len(scores) <= max_rounds:
        best_round = best_states[0].number
        if len(scores) > best_round + patience and not _is_recovering(scores, best_round, patience, margin):
            break
        for run, _ in runs:
            run.step()
        scores.append(joint_score())
        if scores[-1] < scores[best_round] - margin:
            best_states = [run.current for run, _ in runs]
        if not keep_going(scores):
            break
    return best_states, scores


class _Checkpoints:
    """Every fifth round of an early stopping run, kept so that a warm start can reuse the trees up to one of them.

    `is_held` marks the rows of the whole book that the run holds out.
    """

    def __init__(self, run: Boosting, is_held: Array) -> None:
        """Start with no checkpoints of `run`, which holds out the rows that `is_held` marks."""
        self._run = run
        self._is_held = is_held
        self._saved: list[tuple[Round, Array]] = []  # Each state comes with its trees' sums on the held-out rows.

    def _last_reusable(self, best_round: int) -> int:
        """Return the position of the last checkpoint that a fit of `best_round` rounds may start from, or -1."""
        max_rounds = warm_start.max_reused_rounds(best_round)
        return sum(state.number <= max_rounds for state, _ in self._saved) - 1

    def save_if_due(self, scores: list[float]) -> None:
        """Save the run's state in every fifth round, and drop the checkpoints that the best round has left behind."""
        if self._run.current.number % _ROUNDS_PER_CHECKPOINT != 0:
            return
        best_round = int(np.argmin(scores))
        n_obsolete = max(self._last_reusable(best_round), 0)
        del self._saved[:n_obsolete]
        self._saved.append((self._run.current, self._run.held_out_sums))

    def reusable_trees(self, best_round: int) -> ReusedTrees | None:
        """Return the trees that a fit of `best_round` rounds on all rows may start from, or None if there are none."""
        position = self._last_reusable(best_round)
        if position < 0:
            return None
        state, held_out_sums = self._saved[position]
        sums = np.empty(len(self._is_held))
        sums[~self._is_held] = state.tree_sums
        sums[self._is_held] = held_out_sums
        return ReusedTrees(state.number, self._run.trees_as_text(state.n_trees, factor=1.0), sums)


@dataclass(frozen=True)
class StoppedRuns:
    """The result of cross-validated early stopping."""

    runs: list[tuple[Boosting, Round]]  # The run without each fold, with its state at the round that is best for all.
    scores: list[float]  # The joint held-out score of every round, from round 0 on.
    folds: Sequence[Array]  # The mask of the rows that each run held out.
    checkpoints: _Checkpoints | None  # They are kept only where the fit on all rows may reuse trees.

    def decision(self, widening: float, final_x: Array) -> EarlyStopping:
        """Return what the final fit on all rows is to use: the best number of rounds, and the spread's `widening`.

        If a large book held out one fold, a warm start is added, which saves that fit from estimating the parameters
        again, and perhaps from growing the first trees. `final_x` is the first run's estimate of the parameters at the
        best round.
        """
        run, best = self.runs[0]
        if len(self.folds) != 1 or not warm_start.can_reuse_parameters(self.folds[0]):
            return EarlyStopping(best.number, widening)
        reused_trees = None if self.checkpoints is None else self.checkpoints.reusable_trees(best.number)
        start = WarmStart(run.x_by_round, final_x, run.context.objective.prior_mean, reused_trees)
        return EarlyStopping(best.number, widening, start)


def stop_early_on_folds(
    task: Task,
    options: TreeOptions,
    folds: Sequence[Array],
    max_rounds: int,
    patience: int,
    on_round: Callable[[], object] | None = None,
) -> StoppedRuns:
    """Boost once without each fold's rows, and find the round with the best log score on all folds together.

    `folds` are masks of the rows to hold out, and `on_round` is called after every round. Several folds are the sign
    of a small book, so a round must then beat the best by more than chance would. The runs use the custom engine,
    whose trees take the same steps as GPBoost's in a fraction of the time.
    """
    runs: list[Boosting] = []
    measures = []
    for is_held in folds:
        held_out = task.data.take(is_held)
        runs.append(CustomBoosting(BoostingContext(task.take(~is_held), held_out), options))
        measures.append(held_out_scores.LogScore(task.likelihood, held_out, free_level=True))
    checkpoints = None
    if len(folds) == 1 and warm_start.can_reuse_trees(task.data, folds[0]):
        checkpoints = _Checkpoints(runs[0], folds[0])

    def after_round(scores: list[float]) -> bool:
        """Report the round's progress and save any checkpoint that is due. Always let the search go on."""
        if on_round is not None:
            on_round()
        if checkpoints is not None:
            checkpoints.save_if_due(scores)
        return True

    margin = 0.0 if len(folds) == 1 else holdout.chance_gain(task.data.take(np.any(folds, axis=0)))
    best_states, scores = stop_early(list(zip(runs, measures)), max_rounds, patience, after_round, margin)
    return StoppedRuns(list(zip(runs, best_states)), scores, folds, checkpoints)
