"""What an engine is given, and what it returns."""

from dataclasses import dataclass, field, replace
from typing import Any

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood


@dataclass(frozen=True)
class TaskData:
    """Checked rows. Weights are above zero; `points` is None without a GP, and `period` without a period effect."""

    X: Array
    y: Array
    weight: Array
    points: Array | None = None
    time: Array | None = None  # by which the latest rows are held out
    period: Array | None = None
    series: Array | None = None  # of the period effect, standardised
    baseline: Array | None = None  # a known part of the latent mean, which boosting builds on and a `Fit` leaves out

    def take(self, rows: Array) -> "TaskData":
        return TaskData(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]


@dataclass(frozen=True)
class GPOptions:
    n_neighbors: int = 30
    smoothnesses: tuple[float, ...] = (1.5,)  # more than one: choose by likelihood
    fixed: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    data: TaskData
    likelihood: Likelihood
    gp: GPOptions = GPOptions()
    seed: int = 0
    categorical: tuple[int, ...] = ()  # columns of X that hold category codes
    scale_columns: tuple[int, ...] = ()  # columns of X on which log sigma depends
    amounts: bool = False  # whether the weights are amounts, as opposed to counts of rows
    series_signs: tuple[int, ...] = ()  # the monotone constraints on the series
    ridge: Array | None = None  # of a linear model: the precision of a normal prior on each coefficient
    periods_last: bool = False  # whether the period effect gets only what the finished trees leave

    @property
    def splits_weights(self) -> bool:
        """Whether the GP and the rest of the model weigh the rows differently. `weighting` says why."""
        return self.amounts and self.data.points is not None

    def take(self, rows: Array) -> "Task":
        return replace(self, data=self.data.take(rows))


@dataclass(frozen=True)
class TreeOptions:
    learning_rate: float
    line_search: bool
    params: dict[str, Any]  # by LightGBM's names; GPBoost knows them too
    extra: dict[str, Any]  # the user's other LightGBM parameters
