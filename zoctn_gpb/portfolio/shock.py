"""A shock to the latent mean that all loans of one period share, sized from a model's own earlier errors.

A period's error is what the GP and chance explain, plus a normal shock of unknown size. With few errors that
size is uncertain, so the shock is averaged over its posterior under Jeffreys' prior. Where the GP and chance
explain nothing, that is exactly Student's t with as many degrees of freedom as there are errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import check_number


class PeriodError(NamedTuple):
    """How far one period's loss was from its forecast, on the latent scale."""

    value: float
    own_variance: float  # what the GP and chance account for


@dataclass(frozen=True, eq=False)
class Shock:
    """A mixture of normals. Get one from `estimate_shock` or `BacktestResult.shock`."""

    sizes: Array
    probabilities: Array
    n_errors: int

    @classmethod
    def from_errors(cls, errors: Sequence[PeriodError]) -> "Shock":
        values, own = np.transpose(errors)
        sizes = np.sqrt(np.mean(values**2 + own)) * np.geomspace(3e-3, 100, 300)
        total = own + sizes[:, None] ** 2
        prior = 2 * np.log(sizes) + np.log(np.sum(total**-2.0, axis=1)) / 2  # for each step of a logarithmic grid
        return cls(sizes, softmax(prior - np.sum(np.log(total) + values**2 / total, axis=1) / 2), len(values))

    @classmethod
    def given(cls, shock: Any) -> "Shock | None":
        """A user's `shock=`: a Shock, a known standard deviation, or None."""
        if shock is None or isinstance(shock, Shock):
            return shock
        check_number("shock, unless it comes from estimate_shock,", shock, 0)
        return cls(np.array([float(shock)]), np.ones(1), 0)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(self.sizes, size, p=self.probabilities) * rng.standard_normal(size)

    def quantile(self, level: float, variance: float = 0.0) -> float:
        """Of the shock plus an independent normal variable with this variance."""
        sds = np.sqrt(self.sizes**2 + variance)
        return float(brentq(lambda x: self.probabilities @ ndtr(x / sds) - level, -40 * sds.max(), 40 * sds.max()))

    def __repr__(self) -> str:
        return f"Shock(from {self.n_errors} errors; 99% quantile {self.quantile(0.99):.3f} on the latent scale)"


def with_normal_error(shock: Shock | None, sd: float) -> Shock | None:
    """Add an independent normal error to a shock. Without a shock, that error is the whole result."""
    if not sd:
        return shock
    if shock is None:
        return Shock.given(sd)
    return replace(shock, sizes=np.hypot(shock.sizes, sd))
