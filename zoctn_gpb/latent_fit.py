"""What an engine returns: the fitted parts of a latent mean, as plain data."""

from dataclasses import dataclass, field

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.periods.posterior import PeriodPosterior


@dataclass(frozen=True)
class InSample:
    """The training rows' latent means, and their offsets to log sigma. No model keeps them."""

    mu: Array
    spread: Array | None


@dataclass(frozen=True)
class Fit:
    """The latent mean is ``intercept + X coef + trees(X) + GP + periods``.

    Log sigma gains ``scale_coef`` or ``scale_trees``.
    """

    engine: str
    parameters: dict[str, float]
    intercept: float
    log_likelihood: float
    converged: bool
    diverged: dict[str, str]  # parameters that have no finite estimate, and why
    posterior: Posterior | None = None
    coef: Array = field(default_factory=lambda: np.empty(0))
    trees: str = ""
    scale_coef: Array = field(default_factory=lambda: np.empty(0))
    scale_trees: str = ""
    periods: PeriodPosterior | None = None
    in_sample: InSample | None = None


_FREE, _MARGIN = 1.2, 0.4


def _beyond(raw: Array) -> Array:
    return np.copysign(np.tanh(np.maximum(np.abs(raw) - _FREE, 0) / _MARGIN), raw)


def soft_clip(raw: Array) -> tuple[Array, Array]:
    """A row's offset to log sigma, and its slope in `raw`.

    It is `raw` up to 1.2 either way and never passes 1.6, so sigma cannot collapse on tied values.
    """
    beyond = _beyond(raw)
    return np.clip(raw, -_FREE, _FREE) + _MARGIN * beyond, 1 - beyond**2


def soft_clip_second_derivative(raw: Array) -> Array:
    """The second derivative of that offset in `raw`."""
    beyond = _beyond(raw)
    return -2 * beyond * (1 - beyond**2) / _MARGIN
