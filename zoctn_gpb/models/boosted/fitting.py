"""Fit boosted latent models, by running the engines under a user's options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.boosting.early_stopping import EarlyStopping
from zoctn_gpb.engines.task import Task, TaskData, TreeOptions
from zoctn_gpb.errors import FitWarning, InputError, warn
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.encoder import InputEncoder
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.boosted import lightgbm_params, misfit
from zoctn_gpb.models.boosted.options import BoostOptions
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import LatentProblem, TrainingData, level_codes
from zoctn_gpb.models.training.tree_defaults import params_by_size
from zoctn_gpb.trees.text import count_trees

# This is the number of trees times their learning rate. With less, a poor fit may only be an unfinished one.
_MIN_PROGRESS_TO_JUDGE_THE_FIT = 5.0
_RECORDED_OPTIONS = ("learning_rate", "min_data_in_leaf", "num_leaves", "lambda_l2", "feature_fraction", "line_search")


def tree_options_for(options: BoostOptions, problem: LatentProblem) -> TreeOptions:
    """Return the user's tree options as the engines take them, with the defaults that suit the problem's size.

    A workout's duration bin is not among the user's features. It has no constraint, and may interact with any feature.
    """
    training = problem.training
    params = params_by_size(problem.task, options.num_leaves, options.min_data_in_leaf) | {
        "max_depth": options.max_depth or -1,
        "lambda_l2": options.lambda_l2,
        "feature_fraction": options.feature_fraction,
    }
    monotone_signs = list(training.monotone_signs)
    extra = lightgbm_params.by_position(options.tree_params, training.all_loans.schema)
    if training.workouts is not None:
        extra = lightgbm_params.with_extra_feature(extra, position=len(monotone_signs))
        monotone_signs.append(0)
    if any(monotone_signs):
        params["monotone_constraints"] = monotone_signs
    return TreeOptions(float(options.learning_rate), bool(options.line_search), params, extra)


def read_eval_set(eval_set: Any, training: TrainingData) -> TaskData:
    """Check and encode a user's `eval_set`, as the training loans were. Rows without a time lie in the last period."""
    members = eval_set[0] if isinstance(eval_set, list) and len(eval_set) == 1 else eval_set
    if not isinstance(members, tuple | list) or len(members) not in (2, 3, 4) or isinstance(members[0], tuple):
        raise InputError("eval_set must be one tuple: (X, y), (X, y, coords) or (X, y, coords, sample_weight).")
    X, y, coords, sample_weight = (*members, None, None)[:4]
    _columns.check_aligned(**{"eval_set's X": X, "eval_set's y": y, "eval_set's weights": sample_weight})
    losses = target.unsqueezed(_columns.shares(y, "eval_set's y"), "eval_set's y")
    if not len(losses):
        raise InputError("eval_set has no rows. Give it some, or leave it out.")
    weight = np.ones(len(losses)) if sample_weight is None else _columns.amounts(sample_weight, "eval_set's weights")

    encoder = InputEncoder(training.schema, training.geometry, training.task_data.points)
    batch = encoder.read(X, coords)
    rows = TaskData(training.schema.filled(batch.matrix), losses, weight, batch.points)
    if training.random_features:
        rows = replace(rows, levels=level_codes(batch.matrix, training.random_features))
    if training.clock is not None and training.series is not None:
        time = training.schema.time_in(X)
        if time is None:
            time = training.geometry.time_in(encoder.coordinates(X, coords))
        period = np.full(len(losses), training.clock.last) if time is None else training.clock.read(time)
        rows = replace(rows, period=period, series=training.series.of(batch.matrix))
    return rows.take(weight > 0)


@dataclass(frozen=True)
class BoostFitter:
    """Fits latent problems by boosting, all under the same options."""

    options: BoostOptions

    def fit(
        self,
        problem: LatentProblem,
        *,
        held_out: TaskData | None = None,
        prefer_native: bool = False,
        widening: float = 1.0,
    ) -> LatentModel:
        """Fit one model. The `held_out` rows choose its number of trees; else the options do, or early stopping.

        `prefer_native` lets the engine "auto" choose GPBoost. `widening` widens the spread of a fit whose
        number of trees is given, as after a search.
        """
        task = problem.task
        tree_options = tree_options_for(self.options, problem)
        engine_choice.check(self.options.engine, task, tree_options)
        with limit_threads(self.options.n_jobs):
            if held_out is None:
                stopping, scores = self._choose_rounds(task, tree_options, widening)
                fit = self._fit_rounds(task, tree_options, stopping, prefer_native)
            else:
                fit, scores = self._fit_with_eval_set(task, tree_options, held_out, prefer_native)
                stopping = EarlyStopping(int(np.argmin(scores)))
            self._warn_of_doubts(problem, tree_options, stopping, fit)
        return self._assemble(problem, fit, self._record(task, tree_options, stopping, scores))

    def cross_fit(self, problem: LatentProblem, folds: Sequence[Array]) -> list[LatentModel]:
        """Return a model without each fold and then one of all rows, with the number of trees that suits the folds."""
        tree_options = tree_options_for(self.options, problem)
        stopping, fits = ensemble.cross_fit(problem.task, tree_options, self.options.early_stopping_rounds, folds)
        record = self._record(problem.task, tree_options, stopping, [])
        models = [self._assemble(problem.take(~is_held_out), fit, record) for is_held_out, fit in zip(folds, fits)]
        final_fit = ensemble.fit_rounds(problem.task, tree_options, "custom", stopping, verbose=False)
        return [*models, self._assemble(problem, final_fit, record)]

    def _choose_rounds(
        self, task: Task, tree_options: TreeOptions, widening: float
    ) -> tuple[EarlyStopping, list[float]]:
        """Return the number of trees, and each round's held-out score if early stopping had to choose it."""
        if self.options.n_estimators is not None:
            return EarlyStopping(self.options.n_estimators, widening), []
        return ensemble.choose_rounds(task, tree_options, self.options.early_stopping_rounds, self.options.verbose)

    def _fit_rounds(self, task: Task, tree_options: TreeOptions, stopping: EarlyStopping, prefer_native: bool) -> Fit:
        """Fit the chosen number of trees to all rows, on the engine that the options and the task allow."""

        def fit_on(engine: str) -> Fit:
            """Fit all rows with the engine of this name."""
            return ensemble.fit_rounds(task, tree_options, engine, stopping, self.options.verbose)

        return engine_choice.run(self.options.engine, task, tree_options, prefer_native, fit_on)

    def _fit_with_eval_set(
        self, task: Task, tree_options: TreeOptions, held_out: TaskData, prefer_native: bool
    ) -> tuple[Fit, list[float]]:
        """Return the fit of the round that scores best on the `held_out` rows, and every round's score."""
        options = self.options
        max_rounds = ensemble.MAX_ROUNDS if options.n_estimators is None else options.n_estimators

        def fit_on(engine: str) -> tuple[Fit, list[float]]:
            """Boost with the engine of this name, and return the best round's fit and every round's held-out score."""
            patience = options.early_stopping_rounds
            return ensemble.fit_with_eval_set(
                task, tree_options, engine, held_out, max_rounds, patience, options.verbose
            )

        return engine_choice.run(options.engine, task, tree_options, prefer_native, fit_on)

    def _warn_of_doubts(
        self, problem: LatentProblem, tree_options: TreeOptions, stopping: EarlyStopping, fit: Fit
    ) -> None:
        """Warn if early stopping hit its limit, if trees found no split, or if ZOC-TN misses a large segment."""
        options = self.options
        if options.n_estimators is None and stopping.rounds > ensemble.MAX_ROUNDS - options.early_stopping_rounds:
            message = f"The held-out score was still improving after {stopping.rounds} trees. Raise learning_rate."
            warn(message, FitWarning)
        n_trees = count_trees(fit.trees)
        if n_trees < stopping.rounds:
            warn(
                f"Only {n_trees} of {stopping.rounds} trees found a split. Lower min_data_in_leaf (it is "
                f"{tree_options.params['min_data_in_leaf']}, for {len(problem.task.data.y):,} rows), or check the "
                "features.",
                FitWarning,
            )
        is_finished = (
            options.n_estimators is None
            or options.n_estimators * options.learning_rate >= _MIN_PROGRESS_TO_JUDGE_THE_FIT
        )
        if is_finished and problem.likelihood_name == "zoctn" and problem.training.workouts is None:
            misfit.warn_of_a_missed_segment(problem, fit)

    def _record(
        self, task: Task, tree_options: TreeOptions, stopping: EarlyStopping, scores: list[float]
    ) -> BoostRecord:
        """Record the fit's scores, and the tree options that it used, with their defaults filled in."""
        used = vars(self.options) | tree_options.params
        return BoostRecord(
            len(task.data.y), stopping.widening, scores, {name: used[name] for name in _RECORDED_OPTIONS}
        )

    def _assemble(self, problem: LatentProblem, fit: Fit, record: BoostRecord) -> LatentModel:
        """Turn an engine's fit into a `LatentModel` that can forecast new loans, within the user's limit on threads."""
        with limit_threads(self.options.n_jobs):
            return assemble(problem, fit, record, has_varying_sigma=self.options.scale == "covariates")
