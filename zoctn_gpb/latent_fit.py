"""What an engine returns: the fitted parts of a latent mean, as plain data.

The soft clip on log sigma is here too, since both fitting and forecasting apply it.
"""

from dataclasses import dataclass, field

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.periods.posterior import PeriodPosterior

MAX_UNCLIPPED_OFFSET = 1.2  # An offset to log sigma is left as it is up to this size, either way.
SOFT_CLIP_MARGIN = 0.4  # Beyond that size, it can gain at most this much more.


@dataclass(frozen=True)
class InSample:
    """The fitted values of the training rows. No model keeps them."""

    mu: Array  # Each row's latent mean.
    log_sigma_offsets: Array | None  # Each row's offset to log sigma, or None if sigma is constant.


@dataclass(frozen=True)
class Nesting:
    """How the levels of the feature with the most of them, the inner ones, lie within another feature's.

    If an outer level's effect is estimated too high, its inner levels' are too low, and a forecast needs only the sum.
    The arrays have a value for each inner level. Where the two features are crossed, the shares are small.
    """

    inner: int  # The position of the inner feature among those with random effects.
    outer_level: Array  # The outer level that has most of the inner level's loans.
    cancelled_share: Array  # The share of that outer level's error that the inner level's effect cancels.


@dataclass(frozen=True)
class LevelEffects:
    """The random intercepts of one categorical feature. The arrays have a value for each of its levels."""

    variance: float  # That of the intercepts, and so of a new level's.
    means: Array  # Their posterior means.
    std_errors: Array  # Their posterior standard deviations.
    variances: Array  # The variances of their errors in a forecast, without what other features' errors cancel.
    loans: Array  # The training rows of each level.
    nesting: Nesting | None = None  # It is None for the feature with the most levels.


@dataclass(frozen=True)
class Fit:
    """A fitted latent model, whose latent mean is ``intercept + X coef + trees(X) + GP + other effects``.

    If sigma varies, log sigma gains an offset from `scale_coef` or `scale_trees`, which passes through `soft_clip`.
    """

    engine: str  # The name of the engine that made the fit.
    parameters: dict[str, float]  # The likelihood's parameters by name, such as sigma, a and b.
    intercept: float
    log_likelihood: float  # That of the training rows, with any GP integrated out.
    converged: bool
    diverged: dict[str, str]  # The parameters that have no finite estimate, each with the reason.
    posterior: Posterior | None = None  # The GP's posterior, or None without a GP.
    coef: Array = field(default_factory=lambda: np.empty(0))  # A linear model's coefficients.
    trees: str = ""  # A boosted model's trees, in LightGBM's text format.
    scale_coef: Array = field(default_factory=lambda: np.empty(0))  # The coefficients of log sigma.
    scale_trees: str = ""  # The trees for log sigma.
    periods: PeriodPosterior | None = None  # The period effect, if there is one.
    level_effects: tuple[LevelEffects, ...] = ()  # One for each feature that has random effects.
    in_sample: InSample | None = None


def _saturation(raw: Array) -> Array:
    """Return the signed share of the soft clip's margin that each offset uses: 0 if it is unclipped, and at most 1."""
    excess = np.maximum(np.abs(raw) - MAX_UNCLIPPED_OFFSET, 0)
    return np.copysign(np.tanh(excess / SOFT_CLIP_MARGIN), raw)


def soft_clip(raw: Array) -> tuple[Array, Array]:
    """Limit the rows' offsets to log sigma smoothly. Return the limited offsets, and their derivatives in `raw`.

    An offset is `raw` up to 1.2 either way, and never passes 1.6. So sigma cannot collapse on tied values.
    """
    saturation = _saturation(raw)
    offsets = np.clip(raw, -MAX_UNCLIPPED_OFFSET, MAX_UNCLIPPED_OFFSET) + SOFT_CLIP_MARGIN * saturation
    return offsets, 1 - saturation**2


def soft_clip_second_derivative(raw: Array) -> Array:
    """Return the second derivatives in `raw` of the offsets that `soft_clip` returns."""
    saturation = _saturation(raw)
    return -2 * saturation * (1 - saturation**2) / SOFT_CLIP_MARGIN
