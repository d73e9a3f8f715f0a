"""Proper scoring rules (Gneiting and Raftery, 2007) and the probability integral transform.

Each function takes the observations, then the forecasts, and gives one value for each row. Lower scores are better. A y
within 1e-7 of 0 or 1 counts as 0 or 1, as it does in fitting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from zoctn_gpb import _columns
from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Distribution
from zoctn_gpb.errors import InputError, check_choice, check_integer

__all__ = ["crps", "log_score", "pit"]

Seed = int | np.random.Generator | None

# A Monte Carlo estimate holds about a million draws at once, which bounds the memory.
_DRAWS_PER_BLOCK = 2**20


def _checked_observations(y: Any, distribution: Distribution, method: str, n_samples: int) -> Array:
    """Check the arguments that all the scores share, and return `y` as an array of shares."""
    if not isinstance(distribution, Distribution):
        raise InputError("Pass the observations first, then a distribution from `predict_distribution`.")
    check_choice("method", method, ("exact", "monte_carlo"))
    check_integer("n_samples", n_samples, 2)
    if len(distribution.shape) > 1:
        return _columns.shares(np.ravel(y)).reshape(np.shape(y))
    observed = _columns.shares(y)
    if len(observed) != len(distribution) and 1 not in (len(observed), len(distribution)):
        raise InputError(
            f"y has {len(observed):,} rows but the forecast has {len(distribution):,}. They must be equal."
        )
    return observed


def _estimate_by_block(
    estimate: Callable[[Distribution, Array, slice], Array], y: Array, distribution: Distribution, n_samples: int
) -> Array:
    """Return a Monte Carlo score for each row, computed in blocks of rows so that memory is bounded.

    `estimate` is given a block's forecasts, its observations, and its slice of the flattened rows. The result has the
    shape to which `y` and the distribution broadcast.
    """
    flat_distribution, flat_y, shape = distribution.flattened(y)
    estimates = np.empty(len(flat_y))
    rows_per_block = max(1, _DRAWS_PER_BLOCK // n_samples)
    for rows in blocks(len(flat_y), rows_per_block):
        estimates[rows] = estimate(flat_distribution[rows], flat_y[rows], rows)
    return estimates.reshape(shape)


def log_score(
    y: ArrayLike,
    distribution: Distribution,
    *,
    method: str = "exact",
    latent_variance: ArrayLike = 0.0,
    n_samples: int = 1000,
    random_state: Seed = 0,
) -> Array:
    """Return each row's negative log density, or at 0 and 1 the negative log of the mass.

    Parameters
    ----------
    y : array_like
        The observed shares, in [0, 1]: one for each row of the forecast, or one for all.
    distribution : Distribution
        The forecasts, as from ``model.predict_distribution``.
    method : {"exact", "monte_carlo"}
        ``"monte_carlo"`` is the paper's estimator: the density averaged over `n_samples` draws of the GP. Give it the
        forecast *without* the GP's variance, and that variance as `latent_variance`.
        ``model.predict_conditional(X, coords)`` returns both.
    latent_variance : array_like
        The variance of each row's latent mean, for ``"monte_carlo"`` only. With no such variance there is nothing to
        simulate, and the estimate equals the exact score.
    n_samples : int
        The number of Monte Carlo draws for each row, at least 2.
    random_state : int, numpy.random.Generator or None
        The seed or the generator of those draws.

    Examples
    --------
    >>> from zoctn_gpb import ZOCTN
    >>> log_score([0.0], ZOCTN(0.0, 0.3, 0.0, 1.0)).round(4)  # half the mass is at 0
    array([0.6931])
    """
    observed = _checked_observations(y, distribution, method, n_samples)
    variance = np.asarray(latent_variance, dtype=float)
    if not (np.isfinite(variance) & (variance >= 0)).all():
        raise InputError("latent_variance must be finite and not negative.")
    if not variance.any():
        return -distribution.logpdf(observed)
    if method == "exact":
        raise InputError(
            "latent_variance belongs to method='monte_carlo'. For the exact score pass "
            "`predict_distribution(...)`, which already includes the GP's variance."
        )
    rng = np.random.default_rng(random_state)
    flat_distribution, _, _ = distribution.flattened(observed)
    _, variance_by_row, _ = flat_distribution.flattened(variance.ravel())
    latent_sd = np.sqrt(variance_by_row)

    def estimate(forecasts: Distribution, block_y: Array, rows: slice) -> Array:
        conditionals = forecasts.shifted(latent_sd[rows] * rng.standard_normal((n_samples, len(block_y))))
        return np.log(n_samples) - logsumexp(conditionals.logpdf(block_y), axis=0)

    return _estimate_by_block(estimate, observed, distribution, n_samples)


def crps(
    y: ArrayLike, distribution: Distribution, *, method: str = "exact", n_samples: int = 1000, random_state: Seed = 0
) -> Array:
    """Return each row's continuous ranked probability score, ``integral of (F(t) - [y <= t])^2 dt``.

    Parameters
    ----------
    y : array_like
        The observed shares, in [0, 1]: one for each row of the forecast, or one for all.
    distribution : Distribution
        The forecasts, as from ``model.predict_distribution``. F is their CDF.
    method : {"exact", "monte_carlo"}
        ``"exact"`` integrates by quadrature. ``"monte_carlo"`` estimates ``E|Z - y| - E|Z - Z'| / 2`` from N draws of
        the forecast. It divides the second sum by N (N - 1), since the paper's N^2 is biased upwards.
    n_samples : int
        N, the number of Monte Carlo draws for each row, at least 2.
    random_state : int, numpy.random.Generator or None
        The seed or the generator of those draws.

    Examples
    --------
    >>> from zoctn_gpb import ZOCTN
    >>> crps([0.7], ZOCTN(0.5, 1e-6, 0.0, 1.0)).round(4)  # a point forecast scores its absolute error
    array([0.2])
    """
    observed = _checked_observations(y, distribution, method, n_samples)
    if method == "exact":
        return distribution.crps_at(observed)
    rng = np.random.default_rng(random_state)
    # These weights on the sorted draws give half the mean absolute difference between two distinct draws.
    rank_weights = (2 * np.arange(n_samples) - n_samples + 1) / (n_samples * (n_samples - 1))

    def estimate(forecasts: Distribution, block_y: Array, rows: slice) -> Array:
        sorted_draws = np.sort(forecasts.sample(n_samples, rng), axis=0)
        return np.abs(sorted_draws - block_y).mean(axis=0) - rank_weights @ sorted_draws

    return _estimate_by_block(estimate, observed, distribution, n_samples)


def pit(
    y: ArrayLike, distribution: Distribution, *, method: str = "exact", n_samples: int = 1000, random_state: Seed = 0
) -> Array:
    """Return each row's randomised probability integral transform, which is uniform for calibrated forecasts.

    It is F(y) in the interior, and a uniform draw across the jump of F at 0 and at 1.

    Parameters
    ----------
    y : array_like
        The observed shares, in [0, 1]: one for each row of the forecast, or one for all.
    distribution : Distribution
        The forecasts, as from ``model.predict_distribution``. F is their CDF.
    method : {"exact", "monte_carlo"}
        ``"monte_carlo"`` takes F from draws of the forecast.
    n_samples : int
        The number of Monte Carlo draws for each row, at least 2.
    random_state : int, numpy.random.Generator or None
        The seed or the generator of those draws, and of the draws across the jumps, which both methods make.

    Examples
    --------
    >>> from zoctn_gpb import ZOCTN
    >>> pit([0.5], ZOCTN(0.5, 0.3, 0.0, 2.0))
    array([0.5])
    """
    observed = _checked_observations(y, distribution, method, n_samples)
    rng = np.random.default_rng(random_state)
    if method == "exact":
        cdf = distribution.cdf(observed)
        jump = np.select([observed == 0, observed == 1], [cdf, distribution.prob_one()], 0.0)
        return cdf - jump * rng.random(cdf.shape)

    def estimate(forecasts: Distribution, block_y: Array, rows: slice) -> Array:
        draws = forecasts.sample(n_samples, rng)
        share_below = (draws < block_y).mean(axis=0)
        share_tied = (draws == block_y).mean(axis=0)
        return share_below + share_tied * rng.random(len(block_y))

    return _estimate_by_block(estimate, observed, distribution, n_samples)
