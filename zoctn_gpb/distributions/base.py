"""The contract of a distribution on [0, 1] with masses at both ends.

An instance holds one distribution for each row. Parameters broadcast against each other, and a
method's argument broadcasts against them. `mu` is always the *latent* mean: what the trees, the
linear predictor and the GP add up to, before any link.

A family writes `terms`, its two masses, its interior CDF and quantile, and a sampler. Everything
else, moments and CRPS included, comes from here.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.errors import InputError, check_integer

Parameter = float | Array


@dataclass(frozen=True)
class Response:
    """Observations, with what every evaluation of a likelihood needs from them."""

    y: Array
    inner: Array  # y, with 1/2 standing in at the boundaries so that interior formulas stay finite
    zeros: Array  # positions
    ones: Array
    inside: Array  # 1 in the interior, and 0 at the boundaries
    logit: Array
    log_jacobian: Array  # log d(logit) / dy

    @classmethod
    def of(cls, y: Array) -> "Response":
        zeros, ones = y <= 0, y >= 1
        inner, inside = np.where(zeros | ones, 0.5, y), 1.0 - (zeros | ones)
        log, log_rest = np.log(inner), np.log1p(-inner)
        return cls(y, inner, np.flatnonzero(zeros), np.flatnonzero(ones), inside, log - log_rest, -log - log_rest)


class Derivatives(NamedTuple):
    """The log density and its derivatives, one column for each row."""

    logpdf: Array
    d_mu: Array
    d2_mu: Array
    d_params: Array  # shape (parameters, rows), in the order of `parameter_names`


def at(parameter: Parameter, positions: Array) -> Any:
    """A parameter's values in some rows, whether it is one number or one for each row."""
    return parameter[positions] if isinstance(parameter, np.ndarray) and parameter.ndim else parameter


class Distribution(ABC):
    """One distribution on [0, 1] for each row."""

    parameter_names: ClassVar[tuple[str, ...]]
    positive: ClassVar[tuple[str, ...]] = ()
    mu: Array

    def __init__(self, mu: ArrayLike, *parameters: ArrayLike) -> None:
        names = ("mu", *self.parameter_names)
        arrays = [np.array(value, dtype=float, ndmin=1) for value in (mu, *parameters)]
        for name, array in zip(names, arrays):
            bad = ~np.isfinite(array) | ((array <= 0) & (name in self.positive))
            if bad.any():
                need = "finite and above 0" if name in self.positive else "finite"
                raise InputError(f"{name} must be {need}, but is {array[bad][0]} at position {np.argmax(bad)}.")
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(names, arrays))
            raise InputError(f"The parameters' shapes do not broadcast: {shapes}.") from None
        for name, array in zip(names, arrays):
            setattr(self, name, np.broadcast_to(array, shape))

    # What a family supplies.

    @staticmethod
    @abstractmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """The log density and its derivatives, for flat arrays. A parameter may be one number."""

    @abstractmethod
    def prob_zero(self) -> Array:
        """P(Y = 0)."""

    @abstractmethod
    def prob_one(self) -> Array:
        """P(Y = 1)."""

    @abstractmethod
    def interior_cdf(self, y: Array) -> Array:
        """The CDF for y in (0, 1)."""

    @abstractmethod
    def quantile_at(self, q: Array) -> Array:
        """The quantile for q in [0, 1]."""

    @abstractmethod
    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        """One draw for each entry of `mu`, which stands in for the latent mean."""

    # Quadrature works on the logit scale. A family that is simpler there overrides these.

    def cdf_at_logit(self, s: Array) -> Array:
        return self.interior_cdf(expit(s))

    def breakpoints(self) -> Array:
        """For a column of distributions: logits between which the CDF is smooth and changes gently."""
        zero = self.prob_zero()
        inside = np.maximum(1 - zero - self.prob_one(), 0)
        return logit(self.quantile_at(np.minimum(zero + inside * quadrature.LEVELS, 1)))

    # Rows.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mu.shape

    def __len__(self) -> int:
        return len(self.mu)

    def __getitem__(self, index: Any) -> Self:
        return self.mapped(lambda array: np.atleast_1d(array[index]))

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        def show(array: Array) -> str:
            if array.size == 0:
                return "[]"
            return f"{array.min():.4g}" if array.min() == array.max() else f"{array.min():.4g}..{array.max():.4g}"

        shown = ", ".join(f"{name}={show(getattr(self, name))}" for name in ("mu", *self.parameter_names))
        return f"{type(self).__name__}({shown}; rows={len(self)})"

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        changed = copy.copy(self)
        for name in ("mu", *self.parameter_names):
            setattr(changed, name, change(getattr(self, name)))
        return changed

    def flattened(self, values: ArrayLike) -> tuple[Self, Array, tuple[int, ...]]:
        """The distributions and `values`, broadcast together and flattened, and their common shape."""
        array = np.asarray(values, dtype=float)
        try:
            shape = np.broadcast_shapes(array.shape, self.shape)
        except ValueError:
            raise InputError(f"Values of shape {array.shape} do not fit distributions of shape {self.shape}.") from None

        def flatten(part: Array) -> Array:
            return np.broadcast_to(part, shape).reshape(-1)

        return self.mapped(flatten), flatten(array), shape

    def _by_block(self, function: Callable[[Self, Array], Array], values: ArrayLike = 0.0, size: int = 512) -> Array:
        """Apply a function of (distributions, values) to a few rows at a time, so that memory is bounded."""
        flat, array, shape = self.flattened(values)
        out = np.empty(len(array))

        def fill(part: slice) -> None:
            out[part] = function(flat[part], array[part])

        thread_map(fill, blocks(len(array), size))
        return out.reshape(shape)

    def shifted(self, by: ArrayLike) -> Self:
        """The same distributions with `by` added to the latent mean."""
        mu = self.mu + np.asarray(by, dtype=float)
        moved = self.mapped(lambda array: np.broadcast_to(array, mu.shape))
        moved.mu = mu
        return moved

    # The public methods.

    def terms_at(self, y: Array) -> Derivatives:
        return self.terms(Response.of(y), self.mu, *(getattr(self, name) for name in self.parameter_names))

    def log_density(self, y: Array) -> Array:
        return self.terms_at(y).logpdf

    def derivatives(self, y: ArrayLike) -> Derivatives:
        """The log density at `y`, its gradient and Hessian in `mu`, and its gradient in the other parameters."""
        flat, array, shape = self.flattened(y)
        if ((array < 0) | (array > 1)).any():
            raise InputError("Derivatives exist only for y in [0, 1]. Clip y, or divide percentages by 100.")
        return Derivatives(*(part.reshape(part.shape[:-1] + shape) for part in flat.terms_at(array)))

    def logpdf(self, y: ArrayLike) -> Array:
        """The log density in (0, 1), the log of the mass at 0 and at 1, and -inf outside."""
        return self._by_block(lambda d, v: np.where((v < 0) | (v > 1), -np.inf, d.log_density(v)), y, 16384)

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y <= y)."""

        def cdf(part: Self, v: Array) -> Array:
            inner = part.interior_cdf(np.where((v <= 0) | (v >= 1), 0.5, v))
            return np.select([v < 0, v == 0, v >= 1], [0.0, part.prob_zero(), 1.0], inner)

        return self._by_block(cdf, y, 16384)

    def ppf(self, q: ArrayLike) -> Array:
        """The smallest y with P(Y <= y) >= q."""
        levels = np.asarray(q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("Quantile levels must lie in [0, 1]. Write 0.99 for 99%.")
        return self._by_block(lambda part, v: part.quantile_at(v), levels, 16384)

    def mean(self) -> Array:
        """E[Y]."""
        return self._by_block(lambda part, _: quadrature.mean(part))

    def var(self) -> Array:
        """Var(Y)."""
        return self._by_block(lambda part, _: quadrature.variance(part))

    def crps_at(self, y: Array) -> Array:
        return self._by_block(quadrature.crps, y)

    def sample(self, size: int = 1, random_state: int | np.random.Generator | None = None) -> Array:
        """Independent draws, of shape (size, rows)."""
        check_integer("size", size, 0)
        return self.draw_at(np.random.default_rng(random_state), np.broadcast_to(self.mu, (size, *self.shape)))
