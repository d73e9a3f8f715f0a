"""Proper scores and the probability integral transform.

Each function takes the observations, then the forecasts, and gives one value for each row. Lower
scores are better. A y within 1e-7 of 0 or 1 counts as 0 or 1, as it does in fitting.
"""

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


def _observed(y: Any, distribution: Distribution, method: str, n_samples: int) -> Array:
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


def _simulated(estimate: Any, y: Array, distribution: Distribution, n_samples: int) -> Array:
    """Apply `estimate(forecasts, y, positions)` to blocks of rows that hold about a million draws."""
    flat, values, shape = distribution.flattened(y)
    out = np.empty(len(values))
    for part in blocks(len(values), max(1, 2**20 // n_samples)):
        out[part] = estimate(flat[part], values[part], part)
    return out.reshape(shape)


def log_score(
    y: ArrayLike,
    distribution: Distribution,
    *,
    method: str = "exact",
    latent_variance: ArrayLike = 0.0,
    n_samples: int = 1000,
    random_state: Seed = 0,
) -> Array:
    """The negative log density; at 0 and 1, the negative log of the mass.

    ``method="monte_carlo"`` is the paper's estimator: the density averaged over `n_samples` draws of
    the GP. Give it the forecast *without* the GP's variance, and that variance as `latent_variance`;
    ``model.predict_conditional(X, coords)`` returns both. With no such variance there is nothing to
    simulate, and it equals the exact score.

    Examples
    --------
    >>> from zoctn_gpb import ZOCTN
    >>> log_score([0.0], ZOCTN(0.0, 0.3, 0.0, 1.0)).round(4)  # half the mass is at 0
    array([0.6931])
    """
    observed = _observed(y, distribution, method, n_samples)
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
    sd = np.sqrt(distribution.flattened(observed)[0].flattened(variance.ravel())[1])

    def estimate(part: Distribution, values: Array, rows: slice) -> Array:
        drawn = part.shifted(sd[rows] * rng.standard_normal((n_samples, len(values))))
        return np.log(n_samples) - logsumexp(drawn.logpdf(values), axis=0)

    return _simulated(estimate, observed, distribution, n_samples)


def crps(
    y: ArrayLike, distribution: Distribution, *, method: str = "exact", n_samples: int = 1000, random_state: Seed = 0
) -> Array:
    """The continuous ranked probability score, ``integral of (F(t) - [y <= t])^2 dt``.

    ``method="monte_carlo"`` estimates ``E|Z - y| - E|Z - Z'| / 2`` from `n_samples` draws. It divides
    the second sum by N (N - 1), since the paper's N^2 is biased upwards.

    Examples
    --------
    >>> from zoctn_gpb import ZOCTN
    >>> crps([0.7], ZOCTN(0.5, 1e-6, 0.0, 1.0)).round(4)  # a point forecast scores its absolute error
    array([0.2])
    """
    observed = _observed(y, distribution, method, n_samples)
    if method == "exact":
        return distribution.crps_at(observed)
    rng = np.random.default_rng(random_state)
    ranks = (2 * np.arange(n_samples) - n_samples + 1) / (n_samples * (n_samples - 1))

    def estimate(part: Distribution, values: Array, rows: slice) -> Array:
        draws = np.sort(part.sample(n_samples, rng), axis=0)
        return np.abs(draws - values).mean(axis=0) - ranks @ draws

    return _simulated(estimate, observed, distribution, n_samples)


def pit(
    y: ArrayLike, distribution: Distribution, *, method: str = "exact", n_samples: int = 1000, random_state: Seed = 0
) -> Array:
    """The randomised probability integral transform, uniform on [0, 1] for calibrated forecasts.

    It is F(y) in the interior, and a uniform draw across the jump of F at 0 and at 1.
    ``method="monte_carlo"`` takes F from `n_samples` draws.

    Examples
    --------
    >>> from zoctn_gpb import ZOCTN
    >>> pit([0.5], ZOCTN(0.5, 0.3, 0.0, 2.0))
    array([0.5])
    """
    observed = _observed(y, distribution, method, n_samples)
    rng = np.random.default_rng(random_state)
    if method == "exact":
        upper = distribution.cdf(observed)
        jump = np.select([observed == 0, observed == 1], [upper, distribution.prob_one()], 0.0)
        return upper - jump * rng.random(upper.shape)

    def estimate(part: Distribution, values: Array, rows: slice) -> Array:
        draws = part.sample(n_samples, rng)
        return (draws < values).mean(axis=0) + (draws == values).mean(axis=0) * rng.random(len(values))

    return _simulated(estimate, observed, distribution, n_samples)
