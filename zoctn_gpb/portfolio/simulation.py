"""Monte Carlo simulation of a portfolio's total loss in one period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zoctn_gpb import _columns
from zoctn_gpb._runtime import blocks, limit_threads, progress, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, warn
from zoctn_gpb.inputs.column import MAX_CATEGORIES
from zoctn_gpb.inputs.groups import read_groups
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.models.contract import Forecast, GroupDependence, SystematicDraws
from zoctn_gpb.portfolio.sensitivity import Centring
from zoctn_gpb.portfolio.shock import Shock, with_normal_error

THIN_TAILS = (
    "There is no shock common to the whole period, so the tails are too thin. "
    "Fit with period_effect=True, or pass shock=estimate_shock(model, X, y, coords), with the training data."
)
# A block of draws of this shape stays in the processor's cache.
_SIMULATIONS_PER_BLOCK = 125
_LOANS_PER_BLOCK = 512
_MAX_SIMULATIONS = 100_000_000
_MAX_SEGMENT_SUMS = 2e8  # The limit on segments times simulations, whose sums take 1.6 GB.
_MIN_CORRELATION_TO_MATTER = 0.05
_MIN_SIMULATIONS_IN_TAIL = 10  # A quantile with fewer simulations beyond it gets a warning.


def simulate_sums(
    forecast: Forecast,
    joint: bool,
    loadings: Any,
    n_sims: int,
    seed: Any,
    shock: Shock | None,
    verbose: bool = False,
    groups: GroupDependence | None = None,
) -> Array:
    """Simulate weighted sums ``loadings @ y`` of the loans' LGDs, and return them with the shape (n_sims, sums).

    `loadings` has the shape (sums, loans), and may be sparse. Its first row must be the whole book's, since the shock
    is centred so as to keep the mean of that sum. Unless `joint`, the loans share nothing but the shock, and their
    `groups` play no part.

    Each block of simulations has a random stream of its own, so the result does not depend on the number of threads.
    """
    sampler = forecast.sampler(joint)
    loadings = sparse.csc_array(loadings)
    n_sums, n_loans = loadings.shape
    loan_blocks = [(loans, loadings[:, loans]) for loans in blocks(n_loans, _LOANS_PER_BLOCK)]
    centre = 0.0
    if shock is not None:
        book_weights = loadings[[0]].toarray()[0]
        centre = Centring(shock).of_book(forecast.distribution(), book_weights)
    simulation_blocks = blocks(n_sims, _SIMULATIONS_PER_BLOCK)
    sums = np.zeros((n_sims, n_sums))

    def simulate_block(job: tuple[slice, np.random.Generator]) -> None:
        """Fill some rows of `sums`: draw their shock and systematic part once, and then the loans block by block."""
        simulations, rng = job
        n_draws = simulations.stop - simulations.start
        shift = np.zeros((n_draws, 1)) if shock is None else centre + shock.draw(rng, n_draws)[:, None]
        cycle = rng.spawn(1)[0].standard_normal(n_draws)
        draw_loans = sampler(rng, SystematicDraws(shift, cycle, groups if joint else None))
        for loans, weights in loan_blocks:
            sums[simulations] += (weights @ draw_loans(loans).T).T
        bar.update(n_draws)

    with progress(n_sims, "Simulating", "draw", verbose) as bar:
        streams = np.random.default_rng(seed).spawn(len(simulation_blocks))
        thread_map(simulate_block, zip(simulation_blocks, streams))
    return sums


def group_dependence(model: Estimator, groups: Any) -> GroupDependence | None:
    """Return how a fitted model draws loans with these `groups`. It warns if only the model has groups."""
    correlation = model.group_correlation_
    if groups is None:
        if correlation is not None and correlation >= _MIN_CORRELATION_TO_MATTER:
            warn(
                "The model was fitted with groups, and these loans have none, so the tails may be too thin. Give "
                "groups=."
            )
        return None
    if correlation is None:
        raise InputError("The model has not learnt how alike a group's loans are. Fit it with groups= too.")
    return GroupDependence(read_groups(groups), correlation)


def by_segment(codes: Array, count: int, weight: Array) -> Any:
    """Return sparse loadings for `simulate_sums`: a row for the whole book, and then one for each of `count` segments.

    `codes` has each loan's segment, counted from 0.
    """
    n_loans = len(codes)
    segment_rows = sparse.csr_array((weight, (codes, np.arange(n_loans))), shape=(count, n_loans))
    return sparse.vstack([sparse.csr_array(weight[None]), segment_rows])


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss:
    """Simulated total losses, in the units of the exposures.

    Attributes
    ----------
    losses : ndarray of shape (n_sims,)
        The total loss in each simulation.
    note : str
        A warning if the tails are too thin, and otherwise empty.
    """

    losses: Array
    note: str
    _segments: pd.DataFrame  # Each segment's number of loans and exposure.
    _segment_losses: Array  # The shape is (n_sims, segments).

    @property
    def mean(self) -> float:
        """The mean of the simulated losses."""
        return float(self.losses.mean())

    def quantile(self, level: float = 0.99) -> float:
        """Return the value at risk. It warns if under ten simulations lie beyond it.

        Parameters
        ----------
        level : float
            The quantile's probability.
        """
        check_number("level", level, 0, 1)
        tail_probability = min(level, 1 - level)
        n_beyond = len(self.losses) * tail_probability
        if n_beyond < _MIN_SIMULATIONS_IN_TAIL - 1e-9:  # Rounding in 1 - level must not set this off.
            warn(
                f"Only {n_beyond:.1f} of {len(self.losses):,} simulations lie beyond the {level:g} quantile, so it is "
                f"unreliable. Use n_sims of at least {_MIN_SIMULATIONS_IN_TAIL / tail_probability:,.0f}."
            )
        return float(np.quantile(self.losses, level))

    def expected_shortfall(self, level: float = 0.99) -> float:
        """Return the mean of the losses at or beyond the value at risk.

        Parameters
        ----------
        level : float
            The probability of that value at risk.
        """
        return float(self.losses[self.losses >= self.quantile(level)].mean())

    def summary(self, levels: tuple[float, ...] = (0.95, 0.99)) -> pd.DataFrame:
        """Return the mean, value at risk and expected shortfall, each with its Monte Carlo standard error.

        Parameters
        ----------
        levels : tuple of float
            The probabilities at which to give the value at risk and the expected shortfall.
        """
        losses = self.losses
        root_n = np.sqrt(len(losses))
        rows = {"mean": (self.mean, losses.std(ddof=1) / root_n)}
        for probability in levels:
            value_at_risk = self.quantile(probability)
            # The quantiles at two binomial standard errors to either side lie four standard errors apart.
            margin = 2 * np.sqrt(probability * (1 - probability)) / root_n
            low, high = np.quantile(losses, np.clip([probability - margin, probability + margin], 0, 1))
            rows[f"var_{100 * probability:g}"] = (value_at_risk, (high - low) / 4)
            # The expected shortfall is the value at risk plus the mean of this, so it has that mean's standard error.
            scaled_excess = np.maximum(losses - value_at_risk, 0) / (1 - probability)
            shortfall = losses[losses >= value_at_risk].mean()
            rows[f"es_{100 * probability:g}"] = (shortfall, scaled_excess.std(ddof=1) / root_n)
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "mc_error"])

    def contributions(self, level: float = 0.99) -> pd.DataFrame:
        """Return each segment's part of the mean and of the expected shortfall. The parts add up to the totals.

        A segment's part of the shortfall is its mean loss in the simulations whose total is in the tail, which is the
        Euler allocation.

        Parameters
        ----------
        level : float
            The probability of the value at risk at which the tail begins.
        """
        tail = self._segment_losses[self.losses >= self.quantile(level)]
        return self._segments.assign(mean=self._segment_losses.mean(axis=0), expected_shortfall=tail.mean(axis=0))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:,.6g}".format)
        return f"Portfolio loss from {len(self.losses):,} simulations\n{table}\n{self.note}".strip()


def _segment_table(segments: pd.Categorical, amounts: Array) -> pd.DataFrame:
    """Return each segment's number of loans and total exposure, also for a segment without loans."""
    n_segments = len(segments.categories)
    columns = {
        "loans": np.bincount(segments.codes, minlength=n_segments),
        "exposure": np.bincount(segments.codes, amounts, minlength=n_segments),
    }
    return pd.DataFrame(columns, index=segments.categories.rename("segment"))


def simulate_portfolio(
    model: Estimator,
    X: Any,
    exposure: Any,
    coords: Any = None,
    n_sims: int = 10_000,
    random_state: int | None = 0,
    *,
    time: Any = None,
    open_for: Any = None,
    shock: Shock | float | None = None,
    segments: Any = None,
    groups: Any = None,
    dependence: str = "joint",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> PortfolioLoss:
    """Simulate the total of exposure times LGD over the loans of one period.

    Parameters
    ----------
    model : estimator
        A fitted model that forecasts distributions.
    X : DataFrame or array_like
        The loans' features.
    exposure : array_like
        Each loan's exposure at default.
    coords, time, open_for : optional
        As in `predict`.
    n_sims : int
        The number of simulations.
    random_state : int or None
        The seed. None gives other draws in each call.
    shock : Shock or float, optional
        A shock to the latent mean that all the loans share: from `estimate_shock`, or a standard deviation.
        A model with a period effect needs none. Any other has tails too thin without one, and the result says so.
    segments : array_like, optional
        Each loan's segment, for `PortfolioLoss.contributions`.
    groups : array_like, optional
        Each loan's group, such as its borrower, for a model that was fitted with groups. A group is drawn together.
    dependence : {"joint", "independent"}
        "joint" draws the GP and the period effect once for all loans. "independent" is the paper's method,
        which draws them afresh for each loan and so averages their risk away.
    n_jobs : int, optional
        The most threads to use, by default the model's. The result does not depend on it.
    verbose : bool
        Whether to show a progress bar.
    """
    has_periods = fitted_model(model, distribution=True).describe().periods is not None
    check_integer("n_sims", n_sims, 2, _MAX_SIMULATIONS)
    check_choice("dependence", dependence, ("joint", "independent"))
    joint = dependence == "joint"
    _columns.check_aligned(X=X, exposure=exposure, segments=segments, groups=groups)
    dependence_in_groups = group_dependence(model, groups) if joint else None
    amounts = _columns.amounts(exposure, "exposure")
    shock = Shock.given(shock)
    segment = _columns.groups(np.full(len(amounts), "all") if segments is None else segments, "segments")
    n_segments = len(segment.categories)
    if n_segments > MAX_CATEGORIES or n_segments * n_sims > _MAX_SEGMENT_SUMS:
        raise InputError(f"{n_segments:,} segments are too many for {n_sims:,} simulations. Group them.")

    with limit_threads(model.n_jobs if n_jobs is None else n_jobs):
        forecast = model.forecast(X, coords, time=time, open_for=open_for)
        loadings = by_segment(segment.codes, n_segments, amounts)
        total_shock = with_normal_error(shock, forecast.immaturity_sd) if joint else shock
        sums = simulate_sums(
            forecast, joint, loadings, n_sims, random_state, total_shock, verbose, dependence_in_groups
        )
    has_thin_tails = shock is None and not (has_periods and joint)
    note = THIN_TAILS if has_thin_tails else ""
    return PortfolioLoss(sums[:, 0].copy(), note, _segment_table(segment, amounts), sums[:, 1:])
