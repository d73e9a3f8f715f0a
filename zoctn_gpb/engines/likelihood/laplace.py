"""The GP while it is fitted: its cells, the bounds of its kernel, its mode, and the Laplace approximation.

Near a value g of the GP, the log-likelihood of a cell's rows is taken to be quadratic. It is then that of one normal
pseudo-observation of the cell, ``g + gradient / W``, whose precision W is the sum of the rows' curvatures. Kriging
those pseudo-observations is a Newton step towards the GP's posterior mode. At the mode, their marginal density gives
the Laplace approximation of the likelihood (Rasmussen and Williams, 2006, section 3.4).

The pseudo-observations' covariance, ``K + diag(1 / W)``, is replaced by its Vecchia (1988) approximation, so a step
costs time in proportion to the number of cells.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import GPOptions
from zoctn_gpb.gp.kernel import Kernel, find_cells
from zoctn_gpb.gp.neighbours import nearest_earlier
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.gp.vecchia import VecchiaFactor

_SCORE_ORDER = ("noise", "variance", "space_range", "time_range")  # The order in `VecchiaFactor.score`.
# The precision of the prior on each log range. It is enough to hold the ranges still where there is no signal to
# estimate them from.
_RANGE_PRIOR_PRECISION = 0.1
_MAX_SPACING_QUERIES = 2000  # The sites, or rows, whose distance to the next site is measured.
_MAX_RANGE_RATIO_DRIFT = 1.5  # Neighbours are chosen again once the ratio of the ranges has moved by this factor.

# The search for the mode measures what is left by the Newton decrement: twice the log-likelihood that a step would
# gain.
_MAX_MODE_STEPS = 100
_UNDAMPED_STEPS = 4  # An ordinary book needs no more than these plain Newton steps.
_DAMPING_RECOVERY = 1.3  # The factor by which a cell's step grows back after it was halved.
_PRECISION_FREEZE_START = 20  # From this step on, the cells' precisions may fall ever more slowly.
_PRECISION_FREEZE_STEPS = 20  # This many steps later, they may not fall at all.
_SETTLED_DECREMENT = 1e-3  # Once a step has had a decrement as small as this, the precisions are free to fall.
_MAX_USABLE_DECREMENT = 1.0  # With a larger decrement, the mode has not been found.


@dataclass(frozen=True)
class Mode:
    """The GP's posterior mode, or a guess of it, with what the next search for it can reuse."""

    kernel: Kernel
    values: Array  # The GP's value in each cell, of shape (cells,).
    near: Array  # Each cell's nearest earlier cells, on which it is conditioned, of shape (cells, neighbours).
    near_ratio: float  # The ratio of the space range to the time range for which those neighbours were chosen.


@dataclass(frozen=True)
class Approximation:
    """The Laplace approximation at a mode."""

    mode: Mode
    factor: VecchiaFactor  # The Vecchia factor of the pseudo-observations' covariance. It holds their precisions too.
    pseudo: Array  # The pseudo-observations, of shape (cells,).
    log_likelihood: float  # With the GP integrated out. It is -inf if no mode was found.


def _site_spacing(sites: Array, site_of_row: Array) -> float:
    """Return the median distance from a site to the next one. `sites` has the shape (sites, 2).

    The median is taken over sites and over rows, and the smaller counts, since the rows may crowd into a dense area.

    The lower bound of the GP's space range is set from this.
    """
    tree = cKDTree(sites)
    by_site = sites[thinning(len(sites), _MAX_SPACING_QUERIES)]
    by_row = sites[site_of_row[thinning(len(site_of_row), _MAX_SPACING_QUERIES)]]
    # A site's nearest site is itself, so the second nearest is wanted.
    return min(float(np.median(tree.query(sample, 2)[0][:, 1])) for sample in (by_site, by_row))


def _kernel_limits(cells: Array, cell_of_row: Array, spread: float) -> dict[str, tuple[float, float, float]]:
    """Return the lower bound, the default starting value and the upper bound of each of the kernel's parameters.

    The variance is measured against the likelihood's `spread`, the space range against the sites' spacing and extent,
    and the time range against the gaps between the periods. There is a time range only if `cells` has three columns.
    """
    sites, site_of_cell = find_cells(cells[:, -2:])
    extent = float(np.hypot(*np.ptp(sites, axis=0))) or 1.0
    spacing = min(_site_spacing(sites, site_of_cell[cell_of_row]), extent)
    limits = {
        "variance": (1e-5 * min(spread, 1.0) ** 2, 0.1 * spread**2, 1e3 * spread**2),
        "space_range": (spacing / 2, max(extent / 10, spacing), extent),
    }
    if cells.shape[1] == 3:
        times = cells[:, 0]
        gaps = np.diff(np.unique(times)) if np.ptp(times) else np.ones(1)
        usual_gap = np.median(gaps)
        duration = gaps.sum()
        # A field that persists has a range well beyond the periods seen.
        limits["time_range"] = (usual_gap / 4, max(duration / 3, usual_gap), 4 * duration)
    return limits


def _laplace_log_likelihood(rows_log_likelihood: float, gradient: Array, factor: VecchiaFactor, pseudo: Array) -> float:
    """Return the Laplace approximation of the log-likelihood, with the GP integrated out.

    The rows' likelihood at the GP's current values is divided by the density of the pseudo-observations at those
    values, which stands in for it, and multiplied by their marginal density. The powers of 2 pi cancel. `gradient` is
    the rows' gradient summed by cell.
    """
    precision = factor.precision
    minus_conditional_log_density = (gradient @ (gradient / precision) - np.log(precision).sum()) / 2
    return rows_log_likelihood + minus_conditional_log_density + factor.log_density(pseudo)


class LatentField:
    """The cells of the training rows, and the bounds and priors of the kernel on them.

    `points` holds each row's (x, y) or (time, x, y), and `spread` is a first estimate of the likelihood's spread. The
    cells are shuffled with `seed`, since the Vecchia approximation does well with a random order (Guinness, 2018).

    Attributes
    ----------
    cells : array of shape (cells, 2 or 3)
        The distinct points.
    cell : array of shape (rows,)
        Each row's position in `cells`.
    free : list of str
        The names of the kernel's parameters that are estimated. The variance, if it is among them, is first.
    lower, start, upper : arrays of shape (len(free),)
        The bounds and the default starting values of their logs.
    ridge : array of shape (len(free),)
        The precisions of the normal priors on their logs.
    score_positions : list of int
        Their positions in the results of `VecchiaFactor.score`.
    """

    def __init__(self, points: Array, options: GPOptions, spread: float, seed: int) -> None:
        """Group the rows into cells in a random order, and set the bounds, starts and priors of the free kernel."""
        sorted_cells, sorted_cell_of_row = find_cells(points)
        order = np.random.default_rng(seed).permutation(len(sorted_cells))
        self.cells = sorted_cells[order]
        self.cell = np.argsort(order)[sorted_cell_of_row]
        self.options = options

        limits = _kernel_limits(sorted_cells, sorted_cell_of_row, spread)
        self.free = [name for name in limits if name not in options.fixed]
        self.lower, self.start, self.upper = np.log([limits[name] for name in self.free]).reshape(-1, 3).T
        self.ridge = np.array([0.0 if name == "variance" else _RANGE_PRIOR_PRECISION for name in self.free])
        self.score_positions = [_SCORE_ORDER.index(name) for name in self.free]

    def kernel(self, logs: Array, smoothness: float, slope: float = 1.0) -> Kernel:
        """Return the kernel on the scale of eta, given the `logs` of its free parameters.

        A fixed variance is stated on the scale of the latent mean, which is `slope` times eta, so it is converted.
        """
        parameters = {**self.options.fixed, **dict(zip(self.free, np.exp(logs)))}
        if "variance" in self.options.fixed:
            parameters["variance"] /= slope**2
        return Kernel(smoothness=smoothness, **parameters)

    def first(self, count: int, n_neighbors: int) -> "LatentField":
        """Return a smaller field: the first `count` cells and their rows, with `n_neighbors` neighbours for a cell.

        The cells are in a random order, so this is a random subsample, on which parameters are cheap to estimate.
        """
        subset = copy.copy(self)
        subset.cells = self.cells[:count]
        subset.cell = self.cell[self.cell < count]
        subset.options = replace(self.options, n_neighbors=n_neighbors)
        return subset

    def sum_by_cell(self, values: Array) -> Array:
        """Sum an array of shape (rows,) over the rows of each cell."""
        return np.bincount(self.cell, values, len(self.cells))

    def neighbours_hold(self, mode: Mode) -> bool:
        """Return whether the mode's neighbours still suit its kernel, whose ratio of ranges may have moved."""
        drift = abs(np.log(mode.kernel.ratio / mode.near_ratio))
        return bool(drift < np.log(_MAX_RANGE_RATIO_DRIFT))

    def new_mode(self, kernel: Kernel, values: Array | None = None) -> Mode:
        """Return a start for the search for the mode, at `values` or zero, with neighbours chosen for this kernel."""
        near = nearest_earlier(kernel.scaled_for_neighbours(self.cells), self.options.n_neighbors)
        if values is None:
            values = np.zeros(len(self.cells))
        return Mode(kernel, values, near, kernel.ratio)

    def approximate(
        self, start: Mode, expand_likelihood: Callable[[Array], tuple[float, Array, Array]], tolerance: float
    ) -> Approximation:
        """Find the GP's posterior mode by Newton's method, and return the Laplace approximation there.

        `expand_likelihood` takes each row's GP value, and returns the log-likelihood and each row's gradient and
        curvature. The search ends once the Newton decrement, twice the log-likelihood that a step would gain, is under
        `tolerance`. The step with the smallest decrement is returned, with a log-likelihood of -inf if even that one
        is far from the mode.

        The Vecchia factor changes with the precisions, so there is no one function for a line search to climb, and
        plain steps can go round in circles: a cell beyond a boundary loses its precision, jumps back across, and
        regains it. So a cell whose step changes sign has its steps halved. If that is not enough, the precisions are
        kept from falling.
        """
        values = start.values
        best = None
        best_decrement = np.inf
        damping = np.ones(len(values))
        last_step = np.zeros(len(values))
        precision = np.zeros(len(values))
        for number in range(_MAX_MODE_STEPS):
            rows_log_likelihood, row_gradients, row_curvatures = expand_likelihood(values[self.cell])
            frozen_share = 0.0
            if best_decrement > _SETTLED_DECREMENT:
                frozen_share = np.clip((number - _PRECISION_FREEZE_START) / _PRECISION_FREEZE_STEPS, 0, 1)
            gradient = self.sum_by_cell(row_gradients)
            precision = np.maximum(self.sum_by_cell(row_curvatures), frozen_share * precision)

            pseudo = values + gradient / precision
            factor = VecchiaFactor(start.kernel, self.cells, precision, start.near)
            step = factor.mode(pseudo) - values
            decrement = float(precision @ step**2)

            if best is None or decrement < best_decrement:
                log_likelihood = _laplace_log_likelihood(rows_log_likelihood, gradient, factor, pseudo)
                if not (decrement < _MAX_USABLE_DECREMENT and np.isfinite(log_likelihood)):
                    log_likelihood = -np.inf
                best = Approximation(replace(start, values=values + step), factor, pseudo, log_likelihood)
                best_decrement = decrement
            if decrement < tolerance or np.isnan(decrement):
                break

            if number >= _UNDAMPED_STEPS:
                changed_sign = step * last_step < 0
                damping = np.where(changed_sign, damping / 2, np.minimum(_DAMPING_RECOVERY * damping, 1))
            values = values + damping * step
            last_step = step
        assert best is not None
        return best

    def posterior(self, laplace: Approximation) -> Posterior:
        """Return the GP's posterior as plain data: the kernel, and the cells' pseudo-observations and precisions."""
        precision = laplace.factor.precision
        return Posterior(laplace.mode.kernel, self.cells, laplace.pseudo, precision, self.options.n_neighbors)
