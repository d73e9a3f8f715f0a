"""Forecasts that are made of other forecasts: a mixture, and a hurdle."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.mixture import bisected

_MOST_BREAKPOINTS = 40  # of a mixture. Many parts have far more between them than their sum needs
# A hurdle's parts have a spread of about 1, and ZOC-TN one of about this. A shift means the same to both.
HURDLE_UNIT = 0.25


class Composite(Distribution):
    """`mu` only summarises the parts' latent means. A shift of it moves each part by that over `unit`."""

    parameter_names = ()
    unit = 1.0
    parts: list[Distribution]

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        raise TypeError("A forecast that is made of several others has no derivatives to fit by.")

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        changed = super().mapped(change)
        changed.parts = [part.mapped(change) for part in self.parts]
        return changed

    def shifted(self, by: ArrayLike) -> Self:
        moved = copy.copy(super().shifted(by))
        moved.parts = [part.shifted(np.asarray(by) / self.unit) for part in self.parts]
        return moved

    def __repr__(self) -> str:
        return f"{type(self).__name__}(of {len(self.parts)} parts; rows={len(self)})"


class Mixture(Composite):
    """`weights` has an entry for each part: one number, or one for each row."""

    def __init__(self, parts: Sequence[Distribution], weights: Sequence[Any] | Array) -> None:
        self.parts, self.weights = list(parts), [np.broadcast_to(weight, parts[0].shape) for weight in weights]
        super().__init__(self._average(lambda part: part.mu))

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        changed = super().mapped(change)
        changed.weights = [change(weight) for weight in self.weights]
        return changed

    def _average(self, quantity: Callable[[Distribution], Array]) -> Array:
        return np.asarray(sum(weight * quantity(part) for weight, part in zip(self.weights, self.parts)))

    def log_density(self, y: Array) -> Array:
        return logsumexp([part.log_density(y) for part in self.parts], b=self.weights, axis=0)

    def prob_zero(self) -> Array:
        return np.minimum(self._average(lambda part: part.prob_zero()), 1)

    def prob_one(self) -> Array:
        return np.minimum(self._average(lambda part: part.prob_one()), 1)

    def interior_cdf(self, y: Array) -> Array:
        return np.minimum(self._average(lambda part: part.interior_cdf(y)), 1)

    def cdf_at_logit(self, s: Array) -> Array:
        return self._average(lambda part: part.cdf_at_logit(s))

    def mean(self) -> Array:
        return self._average(lambda part: part.mean())

    def quantile_at(self, q: Array) -> Array:
        return bisected(self, q)

    def breakpoints(self) -> Array:
        points = np.sort(np.hstack([part.breakpoints() for part in self.parts]), axis=1)
        count = min(points.shape[1], _MOST_BREAKPOINTS)
        return points[:, np.linspace(0, points.shape[1] - 1, count).round().astype(int)]

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        luck, shift, out = rng.random(mu.shape), mu - self.mu, np.empty(mu.shape)
        chosen = sum((luck >= below for below in np.cumsum(self.weights[:-1], axis=0)), np.zeros(mu.shape, int))
        for k, part in enumerate(self.parts):
            own = _where(part, chosen == k)
            out[chosen == k] = own.draw_at(rng, own.mu + shift[chosen == k])
        return out


def _where(distribution: Distribution, mask: Array) -> Distribution:
    return distribution.mapped(lambda array: np.broadcast_to(array, mask.shape)[mask])


class Hurdle(Composite):
    """Whether anything is lost; if so, whether all is; and if not, how much. The first two are 0 or 1."""

    unit = HURDLE_UNIT

    def __init__(self, any_loss: Distribution, total_loss: Distribution, severity: Distribution) -> None:
        self.parts = [any_loss, total_loss, severity]
        super().__init__(0.5 + self.unit * (any_loss.mu + total_loss.mu + severity.mu) / 3)

    def prob_zero(self) -> Array:
        return self.parts[0].prob_zero()

    def prob_one(self) -> Array:
        return self.parts[0].prob_one() * self.parts[1].prob_one()

    def _inside(self) -> Array:
        return self.parts[0].prob_one() * self.parts[1].prob_zero()

    def severity(self) -> Array:
        """E[Y], given that Y is neither 0 nor 1."""
        return self.parts[2].mean()

    def log_density(self, y: Array) -> Array:
        any_loss, total_loss, severity = self.parts
        if_any = total_loss.log_density(1.0 * (y >= 1)) + np.where(y >= 1, 0.0, severity.log_density(y))
        return any_loss.log_density(1.0 * (y > 0)) + np.where(y > 0, if_any, 0.0)

    def interior_cdf(self, y: Array) -> Array:
        return self.prob_zero() + self._inside() * self.parts[2].interior_cdf(y)

    def cdf_at_logit(self, s: Array) -> Array:
        return self.prob_zero() + self._inside() * self.parts[2].cdf_at_logit(s)

    def mean(self) -> Array:
        return self.prob_one() + self._inside() * self.severity()

    def quantile_at(self, q: Array) -> Array:
        zero = self.prob_zero()
        inner = self.parts[2].quantile_at(np.clip((q - zero) / np.maximum(self._inside(), 1e-300), 0, 1))
        return np.select([q <= zero, q >= 1 - self.prob_one()], [0.0, 1.0], inner)

    def breakpoints(self) -> Array:
        return self.parts[2].breakpoints()

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        shift = (mu - self.mu) / self.unit
        return joined(*(part.draw_at(rng, part.mu + shift) for part in self.parts))


def joined(any_loss: Array, total_loss: Array, severity: Array) -> Array:
    """LGD from a hurdle's parts: from draws of them, or from their means."""
    return any_loss * (total_loss + (1 - total_loss) * severity)
