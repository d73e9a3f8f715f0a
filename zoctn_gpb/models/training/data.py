"""Hold the checked and encoded loans of one fit, and join them to a likelihood."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.distributions.tobit import TobitLikelihood
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.task import GPOptions, Task, TaskData
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.clock import Clock
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.models.period_effect import Series
from zoctn_gpb.models.training.loss_sample import LossSample


def level_codes(matrix: Array, features: tuple[int, ...]) -> Array:
    """Return these columns of a feature matrix as `TaskData.levels`."""
    return np.nan_to_num(matrix[:, features], nan=-1).astype(int)


@dataclass(frozen=True)
class Workouts:
    """All the loans, open ones included and without the length as a feature; and the sample that trains the loss."""

    loans: "TrainingData"
    sample: LossSample

    @property
    def months(self) -> Array:
        """Each loan's months in default, up to its end or so far."""
        return self.sample.months

    @property
    def duration_bins(self) -> DurationBins:
        """The bins into which the workouts' lengths are cut."""
        return self.sample.duration_bins


@dataclass(frozen=True)
class TrainingData:
    """Loans that are ready to be fitted under any likelihood.

    With `workouts`, these are the loans of the loss sample, and their last feature is their duration bin.
    """

    schema: Schema
    geometry: Geometry
    task_data: TaskData  # What an engine sees. In its X, the series of a period effect are constant.
    matrix: Array  # The features of those rows as a forecast takes them, of shape (rows, features).
    kept: Array  # A mask of the user's rows that are among them.
    seed: int = 0
    gp_options: GPOptions = field(default_factory=GPOptions)
    weights_are_amounts: bool = False
    is_weighted: bool = False
    monotone_signs: tuple[int, ...] = ()  # For each of the user's features: 1, -1, or 0 for no constraint.
    scale_columns: tuple[int, ...] = ()  # The features on which the user lets sigma depend.
    clock: Clock | None = None  # This and `series` are None without a period effect.
    series: Series | None = None
    time_varying_features: tuple[int, ...] = ()  # Without a period effect: those that move notably between periods.
    workouts: Workouts | None = None
    random_features: tuple[int, ...] = ()  # The features with random effects, which are constant in `task_data.X`.

    @property
    def all_loans(self) -> "TrainingData":
        """These loans together with any that the loss sample leaves out."""
        return self if self.workouts is None else self.workouts.loans

    @property
    def known_losses(self) -> Array:
        """The losses of all closed loans, whether or not they are in the loss sample."""
        losses = self.all_loans.task_data.y
        return losses[~np.isnan(losses)]

    def is_small_enough_for_native(self) -> bool:
        """Tell whether GPBoost would fit these loans in reasonable time."""
        n_cells = 0 if self.task_data.points is None else len(find_cells(self.task_data.points)[0])
        return engine_choice.is_small_enough_for_native(len(self.task_data.y), n_cells)

    def take(self, rows: Array) -> "TrainingData":
        """Return some of the rows, by mask or by position. `kept` and `workouts` still describe all of them."""
        return replace(self, task_data=self.task_data.take(rows), matrix=self.matrix[rows])

    def with_relative_weights(self) -> "TrainingData":
        """Return the loans with their weights divided by their mean."""
        return replace(
            self, task_data=replace(self.task_data, weight=self.task_data.weight / self.task_data.weight.mean())
        )

    def with_random_effects(self, features: tuple[int, ...]) -> "TrainingData":
        """Return the loans with these categorical features as random effects, and no longer as features."""
        if not features:
            return self
        X = self.task_data.X.copy(order="F")
        X[:, features] = 0.0
        rows = replace(self.task_data, X=X, levels=level_codes(self.matrix, features))
        scale_columns = tuple(position for position in self.scale_columns if position not in features)
        return replace(self, task_data=rows, scale_columns=scale_columns, random_features=features)

    def without_gp(self) -> "TrainingData":
        """Return the loans for a model that has no GP. Any period effect may still take its time from the coords."""
        return replace(self, geometry=replace(self.geometry, kind=None), task_data=replace(self.task_data, points=None))

    def batch(self) -> Batch:
        """Return the loans as a fitted model forecasts them."""
        return Batch(self.matrix, self.task_data.points, self.task_data.period)

    def latest(self, count: int) -> Batch:
        """Return the latest loans, open ones included. Ties are broken at random, as are all loans without a time."""
        loans = self.all_loans
        order = np.random.default_rng(0).permutation(len(loans.matrix))
        if loans.task_data.time is not None:
            order = order[np.argsort(-loans.task_data.time[order], kind="stable")]
        return loans.batch().take(order[:count])


@dataclass(frozen=True)
class LatentProblem:
    """The loans and the likelihood of one latent model. `likelihood_name` is what its file will call the likelihood."""

    training: TrainingData
    likelihood_name: str
    likelihood: Likelihood

    def _scale_columns(self) -> tuple[int, ...]:
        """Return the features on which sigma depends. Cures and sales differ in spread, so the duration bin is one."""
        training = self.training
        has_sigma = isinstance(self.likelihood, TobitLikelihood) and not isinstance(self.likelihood, ProbitLikelihood)
        if not has_sigma:
            return ()
        if training.workouts is None or len(training.workouts.duration_bins) == 1:
            return training.scale_columns
        return (*training.scale_columns, training.matrix.shape[1] - 1)

    @cached_property
    def task(self) -> Task:
        """The problem as an engine takes it."""
        training = self.training
        return Task(
            data=training.task_data,
            likelihood=self.likelihood,
            gp=training.gp_options,
            seed=training.seed,
            categorical=training.all_loans.schema.categorical,
            scale_columns=self._scale_columns(),
            weights_are_amounts=training.weights_are_amounts,
            series_signs=() if training.series is None else training.series.signs,
            n_levels=tuple(len(training.schema.columns[j].levels) for j in training.random_features),
        )

    def take(self, rows: Array) -> "LatentProblem":
        """Return the same problem on some of the rows."""
        return replace(self, training=self.training.take(rows))
