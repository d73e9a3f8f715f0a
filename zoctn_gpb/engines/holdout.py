"""Held-out rows: which they are, and how a model in the making scores on them."""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms
from zoctn_gpb.engines.task import TaskData

_FOLDS = 5
_ROWS_FOR_A_LEVEL = 50
_ENOUGH = 400  # informative held-out rows. With fewer, luck decides the number of trees


def choose(data: TaskData, seed: int) -> Array:
    """A mask of the last period, with as many before it as make a tenth of the rows or 2,000.

    Without time, or where that would be over half the rows, a random fifth.
    """
    n = len(data.y)
    if data.time is not None:
        latest = data.time >= np.sort(data.time)[-min(max(n // 10, 1), 2000)]
        if latest.sum() <= max(n / 2, n - 1000):
            return latest
    return np.random.default_rng(seed).permutation(n) < max(n // 5, 1)


def informative_rows(data: TaskData) -> float:
    """How many ordinary rows these are worth. Uneven weights lower it, and so does a boundary that holds most."""
    commonest = max(np.mean(data.y == 0), np.mean(data.y == 1))
    return effective_size(data.weight) * min(1.0, 2 * float(1 - commonest))


def luck(data: TaskData) -> float:
    """The mean log score that a useless choice gains on these rows: half a unit in all, or more if few inform it."""
    return 0.5 / np.sqrt(effective_size(data.weight) * max(informative_rows(data), 1.0))


def folds(data: TaskData, seed: int, enough: float = _ENOUGH) -> list[Array]:
    """Masks of rows to hold out in turn: those of `choose`, then further fifths until together they are enough.

    Where the first are the latest rows, the others are whole periods too, going back in time.
    """
    n, found = len(data.y), [choose(data, seed)]
    left, order = ~found[0], -np.random.default_rng(seed).permutation(n)
    if data.time is not None and data.time[found[0]].min() > data.time[left].max():
        order = data.time
    while left.any() and len(found) < _FOLDS and informative_rows(data.take(~left)) < enough:
        held = left & (order >= np.sort(order[left])[-max(n // _FOLDS, 1) :][0])
        if held.sum() > n / 2:
            break
        found.append(held)
        left &= ~held
    return found


def _own_levels(data: TaskData) -> Array:
    """Codes of the rows that share a level. Under a period effect each year has its own, if years are large enough."""
    if data.period is not None:
        years, code = np.unique(np.floor(data.period), return_inverse=True)
        if len(code) >= _ROWS_FOR_A_LEVEL * len(years):
            return code
    return np.zeros(len(data.y), int)


class LogScore:
    """The mean log score at the spread, and if asked the level, that suit the held-out rows best.

    The in-sample spread shrinks as trees overfit, and a period can lie high or low as a whole.
    Neither says anything about the next tree, so neither should decide when to stop.
    """

    def __init__(self, likelihood: Likelihood, data: TaskData, free_level: bool) -> None:
        self._rows = RowTerms(likelihood, data.y, data.weight / data.weight.sum())
        self._inside = max(float(self._rows.weight @ ((data.y > 0) & (data.y < 1))), 0.1)
        self.total_weight = float(data.weight.sum())
        self._free_level, self._group = free_level, _own_levels(data)
        self._shifts = np.zeros(self._group.max() + 1)
        self.log_spread: Array | None = None  # as `theta[:1]`; each call starts from the last one's

    @property
    def shift(self) -> Array:
        """Of each row's level."""
        return self._shifts[self._group]

    def __call__(self, eta: Array, theta: Array) -> float:
        spread, count = theta[:1] if self.log_spread is None else self.log_spread, len(self._shifts)

        def block(part: slice, terms: Terms) -> Array:
            group = self._group[part]
            found = terms(eta[part] + self._shifts[group], np.r_[spread, theta[1:]])
            weighted = np.vstack([*found[:3], found.d_params[:1]]) * self._rows.weight[part]
            return np.array([np.bincount(group, row, count) for row in weighted])

        for _ in range(20):
            sums = np.sum(self._rows.map(block), axis=0)
            value, in_level, bend, in_spread = sums[0].sum(), sums[1], sums[2], sums[3:].sum(axis=1)
            level_step = np.clip(in_level / np.maximum(-bend, 1e-3), -0.5, 0.5) * self._free_level
            spread_step = np.clip(in_spread / (2 * self._inside), -0.3, 0.3)
            gain = (level_step @ in_level + spread_step @ in_spread) / 2
            self._shifts, spread = self._shifts + level_step, np.clip(spread + spread_step, -9, 4)
            if not gain > 1e-4:
                break
        self.log_spread = spread
        return -float(value + gain)


class SquaredError:
    """The mean squared error less the part that all rows share. E[Y] is interpolated: it is needed after every tree."""

    def __init__(self, likelihood: Likelihood, data: TaskData) -> None:
        self._likelihood, self._data = likelihood, data
        self.total_weight = float(data.weight.sum())
        self._key, self._grid, self._means = b"", np.zeros(1), np.zeros(1)

    def __call__(self, eta: Array, theta: Array, variance: float) -> float:
        if theta.tobytes() != self._key or eta.min() < self._grid[0] or eta.max() > self._grid[-1]:
            self._key, self._grid = theta.tobytes(), np.linspace(eta.min() - 0.5, eta.max() + 0.5, 400)
            offset, slope = self._likelihood.link(theta)
            latent_variance = np.full(400, variance * slope**2) if variance else None
            natural = list(self._likelihood.natural(theta))
            self._means = self._likelihood.distribution(offset + slope * self._grid, natural, latent_variance).mean()
        errors = self._data.y - np.interp(eta, self._grid, self._means)
        errors -= np.average(errors, weights=self._data.weight)
        return float(np.average(errors**2, weights=self._data.weight))


Measure = LogScore | SquaredError
