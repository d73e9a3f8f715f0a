"""The distribution of a portfolio's total loss in one period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zoctn_gpb import _columns
from zoctn_gpb._runtime import blocks, limit_threads, progress, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, warn
from zoctn_gpb.inputs.column import MOST_CATEGORIES
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.models.contract import Forecast, SystematicDraws
from zoctn_gpb.portfolio.sensitivity import Centring
from zoctn_gpb.portfolio.shock import Shock, with_normal_error

THIN_TAILS = (
    "There is no shock common to the whole period, so the tails are too thin. "
    "Fit with period_effect=True, or pass shock=estimate_shock(model, X, y, coords), with the training data."
)
_SIMULATIONS, _LOANS = 125, 512  # in a block of draws that stays in the cache
_MOST_SUMS = 2e8  # of segments times simulations: 1.6 GB


def simulate_sums(
    forecast: Forecast,
    joint: bool,
    loadings: Any,
    n_sims: int,
    seed: Any,
    shock: Shock | None,
    verbose: bool = False,
) -> Array:
    """Draws of ``loadings @ y``, of shape (n_sims, sums). Unless `joint`, loans share nothing but the shock.

    The first sum is the whole book's, whose mean the shock leaves as it is.
    """
    sampler, loadings = forecast.sampler(joint), sparse.csc_array(loadings)
    pieces = [(part, loadings[:, part]) for part in blocks(loadings.shape[1], _LOANS)]
    centre = 0.0 if shock is None else Centring(shock).of_book(forecast.distribution(), loadings[[0]].toarray()[0])
    batches, out = blocks(n_sims, _SIMULATIONS), np.zeros((n_sims, loadings.shape[0]))

    def simulate(job: tuple[slice, np.random.Generator]) -> None:
        rows, rng = job
        size = rows.stop - rows.start
        common = np.zeros((size, 1)) if shock is None else centre + shock.draw(rng, size)[:, None]
        scene = sampler(rng, SystematicDraws(common, rng.spawn(1)[0].standard_normal(size)))
        for part, weights in pieces:
            out[rows] += (weights @ scene(part).T).T
        bar.update(size)

    with progress(n_sims, "Simulating", "draw", verbose) as bar:
        thread_map(simulate, zip(batches, np.random.default_rng(seed).spawn(len(batches))))
    return out


def by_segment(codes: Array, count: int, weight: Array) -> Any:
    """Loadings for the total, then for each segment."""
    own = sparse.csr_array((weight, (codes, np.arange(len(codes)))), shape=(count, len(codes)))
    return sparse.vstack([sparse.csr_array(weight[None]), own])


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss:
    """Simulated total losses, in the units of the exposures.

    Attributes
    ----------
    losses : ndarray
    note : str
        Says so where the tails are too thin.
    """

    losses: Array
    note: str
    _segments: pd.DataFrame
    _segment_losses: Array

    @property
    def mean(self) -> float:
        return float(self.losses.mean())

    def quantile(self, level: float = 0.99) -> float:
        """The value at risk."""
        check_number("level", level, 0, 1)
        if (beyond := len(self.losses) * min(level, 1 - level)) < 10 - 1e-9:
            warn(
                f"Only {beyond:.1f} of {len(self.losses):,} simulations lie beyond the {level:g} quantile, so it is "
                f"unreliable. Use n_sims of at least {10 / min(level, 1 - level):,.0f}."
            )
        return float(np.quantile(self.losses, level))

    def expected_shortfall(self, level: float = 0.99) -> float:
        """The mean loss at or beyond the quantile."""
        return float(self.losses[self.losses >= self.quantile(level)].mean())

    def summary(self, levels: tuple[float, ...] = (0.95, 0.99)) -> pd.DataFrame:
        """The mean, value at risk and expected shortfall, each with its Monte Carlo standard error."""
        losses, root = self.losses, np.sqrt(len(self.losses))
        rows = {"mean": (self.mean, losses.std(ddof=1) / root)}
        for level in levels:
            value, step = self.quantile(level), 2 * np.sqrt(level * (1 - level)) / root
            low, high = np.quantile(losses, np.clip([level - step, level + step], 0, 1))
            excess = np.maximum(losses - value, 0) / (1 - level)
            rows[f"var_{100 * level:g}"] = value, (high - low) / 4
            rows[f"es_{100 * level:g}"] = losses[losses >= value].mean(), excess.std(ddof=1) / root
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "mc_error"])

    def contributions(self, level: float = 0.99) -> pd.DataFrame:
        """Each segment's part of the mean and of the expected shortfall. The parts add up to the totals."""
        tail = self._segment_losses[self.losses >= self.quantile(level)]
        return self._segments.assign(mean=self._segment_losses.mean(axis=0), expected_shortfall=tail.mean(axis=0))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:,.6g}".format)
        return f"Portfolio loss from {len(self.losses):,} simulations\n{table}\n{self.note}".strip()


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
    dependence: str = "joint",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> PortfolioLoss:
    """Simulate the total of exposure times LGD over the loans of one period.

    Parameters
    ----------
    time, open_for : optional
        As in `predict`.
    shock : Shock or float, optional
        A shock to the latent mean that all the loans share: from `estimate_shock`, or a standard deviation.
        A model with a period effect needs none. Any other has tails too thin without one, and the result says so.
    segments : array_like, optional
        Each loan's segment, for `PortfolioLoss.contributions`.
    dependence : {"joint", "independent"}
        "joint" draws the GP and the period effect once for all loans. "independent" is the paper's method,
        which draws them afresh for each loan and so averages their risk away.
    n_jobs : int, optional
        The most threads. The result does not depend on it.
    """
    has_periods = fitted_model(model, distribution=True).describe().periods is not None
    check_integer("n_sims", n_sims, 2, 100_000_000)
    check_choice("dependence", dependence, ("joint", "independent"))
    _columns.check_aligned(X=X, exposure=exposure, segments=segments)
    amounts, shock = _columns.amounts(exposure, "exposure"), Shock.given(shock)
    groups = _columns.groups(np.full(len(amounts), "all") if segments is None else segments, "segments")
    if (count := len(groups.categories)) > MOST_CATEGORIES or count * n_sims > _MOST_SUMS:
        raise InputError(f"{count:,} segments are too many for {n_sims:,} simulations. Group them.")
    with limit_threads(model.n_jobs if n_jobs is None else n_jobs):
        forecast, joint = model.forecast(X, coords, time=time, open_for=open_for), dependence == "joint"
        loadings = by_segment(groups.codes, count, amounts)
        common = with_normal_error(shock, forecast.immaturity_sd) if joint else shock
        sums = simulate_sums(forecast, joint, loadings, n_sims, random_state, common, verbose)
    table = pd.DataFrame(
        {"loans": np.bincount(groups.codes, minlength=count), "exposure": np.bincount(groups.codes, amounts, count)},
        index=groups.categories.rename("segment"),
    )
    is_thin = shock is None and not (has_periods and joint)
    return PortfolioLoss(sums[:, 0].copy(), THIN_TAILS if is_thin else "", table, sums[:, 1:])
