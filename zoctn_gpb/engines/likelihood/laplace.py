"""The GP while it is fitted: its cells, the limits of its kernel, and its mode."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import GPOptions
from zoctn_gpb.gp.kernel import Kernel, find_cells
from zoctn_gpb.gp.neighbours import nearest_earlier
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.gp.vecchia import VecchiaFactor

_NAMES = ("variance", "space_range", "time_range")
_RANGE_RIDGE = 0.1  # enough to hold the ranges still where there is no signal to estimate them from

# The search for the mode. Its measure of what is left is twice the log-likelihood that a step would gain.
_MOST_STEPS = 100
_PLAIN_STEPS = 4  # Newton's own steps, which are all that an ordinary book needs
_STEADY_FROM, _STEADY_OVER = 20, 20  # the step from which precisions fall ever more slowly, and when they stop
_REGAIN = 1.3  # the factor by which a cell's step grows back after it was halved
_SETTLED = 1e-3
_USABLE = 1.0  # a mode that leaves more than this has not been found


@dataclass(frozen=True)
class Mode:
    """The GP's values at the cells, and what the next search for them can reuse."""

    kernel: Kernel
    values: Array
    near: Array
    near_ratio: float  # of the ranges, when the neighbours were chosen


@dataclass(frozen=True)
class Approximation:
    """The Laplace approximation at a mode."""

    mode: Mode
    factor: VecchiaFactor
    pseudo: Array
    log_likelihood: float  # with the GP integrated out; -inf if no mode was found


def _spacing(sites: Array, site: Array) -> float:
    """The usual distance to the next site: among sites, or among rows where those crowd into a dense part."""
    tree = cKDTree(sites)
    samples = sites[:: 1 + len(sites) // 2000], sites[site[:: 1 + len(site) // 2000]]
    return min(float(np.median(tree.query(sample, 2)[0][:, 1])) for sample in samples)


class LatentField:
    """The cells of the training rows, in the random order that the Vecchia approximation does well with."""

    def __init__(self, points: Array, options: GPOptions, spread: float, seed: int) -> None:
        cells, cell = find_cells(points)
        order = np.random.default_rng(seed).permutation(len(cells))
        self.cells, self.cell, self.options = cells[order], np.argsort(order)[cell], options
        sites, site = find_cells(cells[:, -2:])
        extent = float(np.hypot(*np.ptp(sites, axis=0))) or 1.0
        spacing = min(_spacing(sites, site[cell]), extent)
        limits = {
            "variance": (1e-5 * min(spread, 1.0) ** 2, 0.1 * spread**2, 1e3 * spread**2),
            "space_range": (spacing / 2, max(extent / 10, spacing), extent),
        }
        if points.shape[1] == 3:  # a field that persists has a range well beyond the periods seen
            gaps = np.diff(np.unique(cells[:, 0])) if np.ptp(cells[:, 0]) else np.ones(1)
            limits["time_range"] = (np.median(gaps) / 4, max(gaps.sum() / 3, np.median(gaps)), 4 * gaps.sum())
        self.free = [name for name in limits if name not in options.fixed]
        self.lower, self.start, self.upper = np.log([limits[name] for name in self.free]).reshape(-1, 3).T
        self.ridge = np.array([0.0 if name == "variance" else _RANGE_RIDGE for name in self.free])
        self.slots = [1 + _NAMES.index(name) for name in self.free]  # in the results of `Factor.score`

    def kernel(self, logs: Array, smoothness: float, slope: float = 1.0) -> Kernel:
        """The kernel on the scale of eta, where the latent mean is `slope` times eta."""
        values = {**self.options.fixed, **dict(zip(self.free, np.exp(logs)))}
        if "variance" in self.options.fixed:
            values["variance"] /= slope**2
        return Kernel(smoothness=smoothness, **values)

    def first(self, count: int, n_neighbors: int) -> "LatentField":
        """The field of the first cells alone, and of their rows."""
        part = copy.copy(self)
        part.cells, part.cell = self.cells[:count], self.cell[self.cell < count]
        part.options = replace(self.options, n_neighbors=n_neighbors)
        return part

    def sum_by_cell(self, values: Array) -> Array:
        """Sum over the rows of each cell."""
        return np.bincount(self.cell, values, len(self.cells))

    def neighbours_hold(self, mode: Mode) -> bool:
        return bool(abs(np.log(mode.kernel.ratio / mode.near_ratio)) < np.log(1.5))

    def new_mode(self, kernel: Kernel, values: Array | None = None) -> Mode:
        """A starting point with neighbours chosen for this kernel."""
        near = nearest_earlier(kernel.scaled(self.cells), self.options.n_neighbors)
        return Mode(kernel, np.zeros(len(self.cells)) if values is None else values, near, kernel.ratio)

    def approximate(
        self, start: Mode, local: Callable[[Array], tuple[float, Array, Array]], tolerance: float
    ) -> Approximation:
        """Find the mode by Newton steps.

        `local` takes each row's GP value, and gives the log-likelihood, and each row's gradient and curvature.

        The Vecchia factor changes with the precisions, so there is no one function to climb, and plain steps can go
        round in circles: a cell beyond a boundary loses its precision, jumps back across, and regains it. So a cell
        that turns round has its steps halved. If that is not enough, the precisions are kept from falling.
        """
        values, best, least = start.values, None, np.inf
        damping, last_step, precision = np.ones(len(values)), np.zeros(len(values)), np.zeros(len(values))
        for number in range(_MOST_STEPS):
            log_likelihood, gradients, curvatures = local(values[self.cell])
            kept = np.clip((number - _STEADY_FROM) / _STEADY_OVER, 0, 1) if least > _SETTLED else 0.0
            gradient, precision = (
                self.sum_by_cell(gradients),
                np.maximum(self.sum_by_cell(curvatures), kept * precision),
            )
            pseudo = values + gradient / precision
            factor = VecchiaFactor(start.kernel, self.cells, precision, start.near)
            step = factor.mode(pseudo) - values
            left = float(precision @ step**2)
            if best is None or left < least:
                total = log_likelihood + (gradient @ (gradient / precision) - np.log(precision).sum()) / 2
                total += factor.log_density(pseudo)
                if not (left < _USABLE and np.isfinite(total)):
                    total = -np.inf
                best, least = Approximation(replace(start, values=values + step), factor, pseudo, total), left
            if not left >= tolerance:
                break
            if number >= _PLAIN_STEPS:
                damping = np.where(step * last_step < 0, damping / 2, np.minimum(_REGAIN * damping, 1))
            values, last_step = values + damping * step, step
        assert best is not None
        return best

    def posterior(self, found: Approximation) -> Posterior:
        return Posterior(found.mode.kernel, self.cells, found.pseudo, found.factor.precision, self.options.n_neighbors)
