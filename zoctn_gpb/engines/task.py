"""What an engine is given: the training rows, the likelihood and the options. It returns a `latent_fit.Fit`."""

from dataclasses import dataclass, field, replace
from typing import Any

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood


@dataclass(frozen=True)
class TaskData:
    """Training rows that have been checked and encoded as numbers. Each array's first axis is the row."""

    X: Array  # The features, of shape (rows, features).
    y: Array  # The losses, in [0, 1].
    weight: Array  # All are above zero.
    points: Array | None = None  # The GP's coordinates, (x, y) or (time, x, y). None without a GP.
    # The order by which the latest rows are held out. With workouts it is no time, but a rank within the duration bin.
    time: Array | None = None
    period: Array | None = None  # The time of each row's period. None without a period effect.
    series: Array | None = None  # The period effect's economic series, standardised, of shape (rows, series).
    baseline: Array | None = None  # A known part of the latent mean, which boosting builds on and a `Fit` leaves out.
    group: Array | None = None  # Rows with the same number share a fate, and no split parts them.
    levels: Array | None = None  # The codes of the features with random effects, or -1: shape (rows, such features).

    def take(self, rows: Array) -> "TaskData":
        """Return the data of these rows, which are given as positions or as a mask."""
        arrays = (None if array is None else array[rows] for array in vars(self).values())
        return TaskData(*arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class GPOptions:
    """The options of the GP and of its Vecchia approximation."""

    n_neighbors: int = 30  # The earlier cells on which each cell is conditioned.
    smoothnesses: tuple[float, ...] = (1.5,)  # The Matern smoothness. Among several, the likelihood chooses.
    fixed: dict[str, float] = field(default_factory=dict)  # The kernel's parameters that are not estimated, by name.


@dataclass(frozen=True)
class Task:
    """A model to fit and the rows to fit it to: all that an engine needs, apart from the options of its trees."""

    data: TaskData
    likelihood: Likelihood
    gp: GPOptions = GPOptions()  # Used only if the data have points.
    seed: int = 0
    categorical: tuple[int, ...] = ()  # The columns of X that hold category codes.
    scale_columns: tuple[int, ...] = ()  # The columns of X on which log sigma depends.
    weights_are_amounts: bool = False  # Amounts are such as exposures. Otherwise the weights count rows.
    series_signs: tuple[int, ...] = ()  # Each series' monotone constraint: 1, -1, or 0 for none.
    n_levels: tuple[int, ...] = ()  # The number of levels of each feature with random effects.
    ridge: Array | None = None  # In a linear model, the precision of a normal prior on each coefficient.
    periods_last: bool = False  # Whether the period effect is fitted only to what the finished trees leave.

    @property
    def splits_weights(self) -> bool:
        """Return whether the GP weighs the rows differently from the rest. `estimation.weighting` says why it does."""
        return self.weights_are_amounts and self.data.points is not None

    def take(self, rows: Array) -> "Task":
        """Return the same task on these rows, which are given as positions or as a mask."""
        return replace(self, data=self.data.take(rows))


@dataclass(frozen=True)
class TreeOptions:
    """How the boosted trees are grown."""

    learning_rate: float
    line_search: bool  # Whether each tree's step length is searched for, before the learning rate shrinks it.
    params: dict[str, Any]  # The trees' parameters, by LightGBM's names, which GPBoost knows too.
    extra: dict[str, Any]  # The user's other LightGBM parameters.
