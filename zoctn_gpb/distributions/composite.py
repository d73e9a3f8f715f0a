"""Forecasts that are made of other forecasts, their *parts*: a finite mixture, and a hurdle."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.base import Derivatives, Distribution, Response
from zoctn_gpb.distributions.mixture import quantile_by_bisection

# A hurdle's stages, like any normal score, have a spread of about 1, and ZOC-TN has a latent one of about this.
# Dividing a shift by it makes the shift mean the same to both.
LATENT_PER_NORMAL_SCORE = 0.25
# Many parts have far more breakpoints between them than the quadrature of their mixture needs.
_MAX_MIXTURE_BREAKPOINTS = 40
# This keeps a hurdle with no interior from dividing by zero.
_MIN_INTERIOR_MASS = 1e-300


class Composite(Distribution):
    """A distribution that is made of `parts`, which have the same rows.

    Its `mu` only summarises the parts' latent means. A shift of it moves each part's by the shift over `unit`.
    """

    parameter_names = ()
    unit = 1.0
    parts: list[Distribution]

    @staticmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        raise TypeError("A forecast that is made of several others has no derivatives to fit by.")

    def mapped(self, transform: Callable[[Array], Array]) -> Self:
        """Return a copy in which `transform` is applied to every array by row, the parts' too."""
        transformed = super().mapped(transform)
        transformed.parts = [part.mapped(transform) for part in self.parts]
        return transformed

    def shifted(self, by: ArrayLike) -> Self:
        """Return a copy with `by` added to `mu`, and ``by / unit`` to each part's latent mean."""
        shifted = copy.copy(super().shifted(by))
        shifted.parts = [part.shifted(np.asarray(by) / self.unit) for part in self.parts]
        return shifted

    def __repr__(self) -> str:
        return f"{type(self).__name__}(of {len(self.parts)} parts; rows={len(self)})"


def _masked(distribution: Distribution, mask: Array) -> Distribution:
    """Broadcast a distribution to the shape of `mask`, and return its entries where that is true, along one axis."""
    return distribution.mapped(lambda array: np.broadcast_to(array, mask.shape)[mask])


class Mixture(Composite):
    """A finite mixture of forecasts, such as a blend's.

    Parameters
    ----------
    parts : sequence of Distribution
        The forecasts that are mixed.
    weights : sequence
        An entry for each part, which is one number or one for each row. They sum to 1 in each row.
    """

    def __init__(self, parts: Sequence[Distribution], weights: Sequence[Any] | Array) -> None:
        self.parts = list(parts)
        self.weights = [np.broadcast_to(weight, parts[0].shape) for weight in weights]
        super().__init__(self._average(lambda part: part.mu))

    def mapped(self, transform: Callable[[Array], Array]) -> Self:
        """Return a copy in which `transform` is applied to every array by row, the weights too."""
        transformed = super().mapped(transform)
        transformed.weights = [transform(weight) for weight in self.weights]
        return transformed

    def _average(self, quantity: Callable[[Distribution], Array]) -> Array:
        """Return the weighted average of a quantity over the parts."""
        return np.asarray(sum(weight * quantity(part) for weight, part in zip(self.weights, self.parts)))

    def log_density(self, y: Array) -> Array:
        return logsumexp([part.log_density(y) for part in self.parts], b=self.weights, axis=0)

    def prob_zero(self) -> Array:
        return np.minimum(self._average(lambda part: part.prob_zero()), 1)

    def prob_one(self) -> Array:
        return np.minimum(self._average(lambda part: part.prob_one()), 1)

    def interior_cdf(self, y: Array) -> Array:
        return np.minimum(self._average(lambda part: part.interior_cdf(y)), 1)

    def cdf_at_logit(self, logits: Array) -> Array:
        return self._average(lambda part: part.cdf_at_logit(logits))

    def mean(self) -> Array:
        return self._average(lambda part: part.mean())

    def quantile_at(self, q: Array) -> Array:
        return quantile_by_bisection(self, q)

    def breakpoints(self) -> Array:
        """Return the parts' breakpoints for quadrature, sorted, and thinned evenly if there are too many."""
        logits = np.sort(np.hstack([part.breakpoints() for part in self.parts]), axis=1)
        n_points = logits.shape[1]
        kept = np.linspace(0, n_points - 1, min(n_points, _MAX_MIXTURE_BREAKPOINTS)).round().astype(int)
        return logits[:, kept]

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        """Choose a part by the weights for each entry of `mu`, and draw from it, shifted by ``mu - self.mu``."""
        uniform = rng.random(mu.shape)
        chosen_part = np.zeros(mu.shape, int)
        for cumulative_weight in np.cumsum(self.weights[:-1], axis=0):
            chosen_part += uniform >= cumulative_weight
        shift = mu - self.mu
        draws = np.empty(mu.shape)
        for position, part in enumerate(self.parts):
            is_chosen = chosen_part == position
            chosen_rows = _masked(part, is_chosen)
            draws[is_chosen] = chosen_rows.draw_at(rng, chosen_rows.mu + shift[is_chosen])
        return draws


class Hurdle(Composite):
    """LGD in three stages: whether anything is lost; if so, whether all is; and if not, how much.

    Parameters
    ----------
    any_loss : Distribution
        A variable that is 1 where Y > 0, and otherwise 0.
    total_loss : Distribution
        A variable that, given Y > 0, is 1 where Y = 1, and otherwise 0.
    severity : Distribution
        The distribution of Y, given that it lies strictly between 0 and 1.
    """

    unit = LATENT_PER_NORMAL_SCORE

    def __init__(self, any_loss: Distribution, total_loss: Distribution, severity: Distribution) -> None:
        self.parts = [any_loss, total_loss, severity]
        super().__init__(0.5 + self.unit * (any_loss.mu + total_loss.mu + severity.mu) / 3)

    @property
    def _any_loss(self) -> Distribution:
        return self.parts[0]

    @property
    def _total_loss(self) -> Distribution:
        return self.parts[1]

    @property
    def _severity(self) -> Distribution:
        return self.parts[2]

    def prob_zero(self) -> Array:
        return self._any_loss.prob_zero()

    def prob_one(self) -> Array:
        return self._any_loss.prob_one() * self._total_loss.prob_one()

    def _prob_interior(self) -> Array:
        """Return P(0 < Y < 1) for each row."""
        return self._any_loss.prob_one() * self._total_loss.prob_zero()

    def severity(self) -> Array:
        """Return E[Y] for each row, given that Y is neither 0 nor 1."""
        return self._severity.mean()

    def log_density(self, y: Array) -> Array:
        """Return the sum of the log probabilities, or densities, of the stages that each y reaches."""
        is_loss = y > 0
        is_total = y >= 1
        severity_term = np.where(is_total, 0.0, self._severity.log_density(y))
        log_density_given_loss = self._total_loss.log_density(1.0 * is_total) + severity_term
        return self._any_loss.log_density(1.0 * is_loss) + np.where(is_loss, log_density_given_loss, 0.0)

    def interior_cdf(self, y: Array) -> Array:
        return self.prob_zero() + self._prob_interior() * self._severity.interior_cdf(y)

    def cdf_at_logit(self, logits: Array) -> Array:
        return self.prob_zero() + self._prob_interior() * self._severity.cdf_at_logit(logits)

    def mean(self) -> Array:
        return self.prob_one() + self._prob_interior() * self.severity()

    def quantile_at(self, q: Array) -> Array:
        """Return 0 or 1 where `q` falls in a boundary's mass, and otherwise the severity's matching quantile."""
        mass_at_zero = self.prob_zero()
        interior_mass = np.maximum(self._prob_interior(), _MIN_INTERIOR_MASS)
        interior_quantile = self._severity.quantile_at(np.clip((q - mass_at_zero) / interior_mass, 0, 1))
        return np.select([q <= mass_at_zero, q >= 1 - self.prob_one()], [0.0, 1.0], interior_quantile)

    def breakpoints(self) -> Array:
        return self._severity.breakpoints()

    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        """Draw the three stages independently, each shifted by ``(mu - self.mu) / unit``, and combine them."""
        shift = (mu - self.mu) / self.unit
        return combine_stages(*(part.draw_at(rng, part.mu + shift) for part in self.parts))


def combine_stages(any_loss: Array, total_loss: Array, severity: Array) -> Array:
    """Combine a hurdle's three stages into LGD. Draws of the stages give a draw, and their means give the mean."""
    return any_loss * (total_loss + (1 - total_loss) * severity)
