"""The contract of a distribution on [0, 1] with point masses at both ends.

An instance holds one distribution for each row. Parameters broadcast against each other, and a method's argument
broadcasts against them. `mu` is always the *latent* mean: what the trees, the linear predictor and the GP add up to,
before any link. The *interior* is the open interval (0, 1), and the *boundaries* are 0 and 1.

A family supplies `terms` (its log density with derivatives), its two masses, its interior CDF, its quantile function
and a sampler. Everything else, moments and CRPS included, comes from here.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtr

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.errors import InputError, check_integer

# The rows that are evaluated at once, which bounds the memory. Quadrature needs about a hundred values for each row,
# so its blocks are smaller than those of the density, the CDF and the quantiles.
_ROWS_PER_QUADRATURE_BLOCK = 512
_ROWS_PER_POINTWISE_BLOCK = 16384


@dataclass(frozen=True)
class Response:
    """The observed shares, with the quantities that every evaluation of a likelihood needs from them.

    Attributes
    ----------
    y : array of shape (rows,)
        The observations.
    interior_y : array of shape (rows,)
        y, with 1/2 standing in at the boundaries so that formulas for the interior stay finite.
    zeros, ones : arrays of int
        The positions of the rows where y is 0, and where it is 1.
    is_interior : array of shape (rows,)
        1.0 in the interior, and 0.0 at the boundaries.
    logit : array of shape (rows,)
        The logit of `interior_y`. A family with a spline replaces it by the spline of that logit.
    log_jacobian : array of shape (rows,)
        The log of the derivative of `logit` in y.
    """

    y: Array
    interior_y: Array
    zeros: Array
    ones: Array
    is_interior: Array
    logit: Array
    log_jacobian: Array

    @classmethod
    def of(cls, y: Array) -> "Response":
        """Return the response for observations of shape (rows,). A value beyond a boundary counts as that boundary."""
        is_zero = y <= 0
        is_one = y >= 1
        is_boundary = is_zero | is_one
        interior_y = np.where(is_boundary, 0.5, y)
        log_y = np.log(interior_y)
        log_complement = np.log1p(-interior_y)
        return cls(
            y=y,
            interior_y=interior_y,
            zeros=np.flatnonzero(is_zero),
            ones=np.flatnonzero(is_one),
            is_interior=1.0 - is_boundary,
            logit=log_y - log_complement,
            log_jacobian=-log_y - log_complement,
        )


class Derivatives(NamedTuple):
    """The log density of each row and its derivatives.

    Attributes
    ----------
    logpdf : array of shape (rows,)
        The log density in the interior, and the log of the mass at a boundary.
    d_mu, d2_mu : arrays of shape (rows,)
        Its first and second derivatives in the latent mean.
    d_params : array of shape (parameters, rows)
        Its derivatives in the other parameters, in the order of the family's `parameter_names`.
    """

    logpdf: Array
    d_mu: Array
    d2_mu: Array
    d_params: Array


def select_rows(parameter: float | Array, rows: Array) -> Any:
    """Return a parameter's values at the positions `rows`. One number that serves all rows is returned as it is."""
    return parameter[rows] if isinstance(parameter, np.ndarray) and parameter.ndim else parameter


def _check_parameter(name: str, values: Array, *, must_be_positive: bool) -> None:
    """Raise an InputError that names the first value that is not finite, or not positive where it must be."""
    is_invalid = ~np.isfinite(values) | ((values <= 0) & must_be_positive)
    if is_invalid.any():
        requirement = "finite and above 0" if must_be_positive else "finite"
        raise InputError(
            f"{name} must be {requirement}, but is {values[is_invalid][0]} at position {np.argmax(is_invalid)}."
        )


def _format_range(values: Array) -> str:
    """Return the range of some values as "lowest..highest", or as one number if they are all equal."""
    if values.size == 0:
        return "[]"
    if values.min() == values.max():
        return f"{values.min():.4g}"
    return f"{values.min():.4g}..{values.max():.4g}"


class Distribution(ABC):
    """One distribution on [0, 1] for each row, with point masses at 0 and 1.

    Indexing selects rows, as it does in an array. The argument of a method broadcasts against the rows.

    Parameters
    ----------
    mu : array_like
        The latent mean of each row, before any link or censoring.
    *parameters : array_like
        The family's other parameters, in the order of its `parameter_names`. All broadcast against each other.
    """

    parameter_names: ClassVar[tuple[str, ...]]  # The attributes, besides `mu`, that hold a value for each row.
    positive: ClassVar[tuple[str, ...]] = ()  # Those of them that must be above 0.
    mu: Array

    def __init__(self, mu: ArrayLike, *parameters: ArrayLike) -> None:
        names = ("mu", *self.parameter_names)
        arrays = [np.array(value, dtype=float, ndmin=1) for value in (mu, *parameters)]
        for name, array in zip(names, arrays):
            _check_parameter(name, array, must_be_positive=name in self.positive)
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(names, arrays))
            raise InputError(f"The parameters' shapes do not broadcast: {shapes}.") from None
        for name, array in zip(names, arrays):
            setattr(self, name, np.broadcast_to(array, shape))

    # What a family supplies. These methods do not check their arguments.

    @staticmethod
    @abstractmethod
    def terms(response: Response, mu: Array, *parameters: Any) -> Derivatives:
        """Return the log density of `response` and its derivatives, without building a distribution.

        `mu` has shape (rows,). Each of the other parameters has that shape too, or is one number.
        """

    @abstractmethod
    def prob_zero(self) -> Array:
        """Return P(Y = 0) for each row."""

    @abstractmethod
    def prob_one(self) -> Array:
        """Return P(Y = 1) for each row."""

    @abstractmethod
    def interior_cdf(self, y: Array) -> Array:
        """Return P(Y <= y), which includes the mass at 0, for y strictly between 0 and 1."""

    @abstractmethod
    def quantile_at(self, q: Array) -> Array:
        """Return the quantiles at the probabilities `q`, which lie in [0, 1]."""

    @abstractmethod
    def draw_at(self, rng: np.random.Generator, mu: Array) -> Array:
        """Return one draw for each entry of `mu`, which replaces the latent mean. Its last axis runs over the rows."""

    def at_scores(self, mu: Array, scores: Array) -> Array:
        """Return the quantiles at these standard normal `scores`, with `mu` as in `draw_at`.

        Both have the same shape. A subclass may overwrite `scores`.
        """
        return self.shifted(mu - self.mu).ppf(ndtr(scores))

    # Quadrature works on the logit scale. A family that is simpler there overrides these.

    def cdf_at_logit(self, logits: Array) -> Array:
        """Return the CDF at ``y = expit(logits)``."""
        return self.interior_cdf(expit(logits))

    def breakpoints(self) -> Array:
        """Return the logits at which quadrature should cut its panels, of shape (rows, points).

        The distribution must have shape (rows, 1). Between neighbouring points, each row's CDF is smooth and changes
        gently. By default the points are quantiles of the interior.
        """
        return logit(self.quantile_at(self._breakpoint_probabilities()))

    def _breakpoint_probabilities(self) -> Array:
        """Return the values of the CDF at the interior's quantiles that quadrature uses, of shape (rows, points)."""
        mass_at_zero = self.prob_zero()
        interior_mass = np.maximum(1 - mass_at_zero - self.prob_one(), 0)
        return np.minimum(mass_at_zero + interior_mass * quadrature.PANEL_PROBABILITIES, 1)

    # Selecting and reshaping rows.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to which the parameters broadcast, which is usually (rows,)."""
        return self.mu.shape

    def __len__(self) -> int:
        return len(self.mu)

    def __getitem__(self, index: Any) -> Self:
        return self.mapped(lambda array: np.atleast_1d(array[index]))

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name}={_format_range(getattr(self, name))}" for name in ("mu", *self.parameter_names))
        return f"{type(self).__name__}({ranges}; rows={len(self)})"

    def mapped(self, transform: Callable[[Array], Array]) -> Self:
        """Return a copy in which `transform`, such as an index or a reshape, is applied to every array by row."""
        transformed = copy.copy(self)
        for name in ("mu", *self.parameter_names):
            setattr(transformed, name, transform(getattr(self, name)))
        return transformed

    def flattened(self, values: ArrayLike) -> tuple[Self, Array, tuple[int, ...]]:
        """Broadcast the distribution and `values` together. Return both with one axis, and their common shape."""
        array = np.asarray(values, dtype=float)
        try:
            shape = np.broadcast_shapes(array.shape, self.shape)
        except ValueError:
            raise InputError(f"Values of shape {array.shape} do not fit distributions of shape {self.shape}.") from None

        def flatten(by_row: Array) -> Array:
            return np.broadcast_to(by_row, shape).reshape(-1)

        return self.mapped(flatten), flatten(array), shape

    def _by_block(
        self,
        function: Callable[[Self, Array], Array],
        values: ArrayLike = 0.0,
        block_size: int = _ROWS_PER_QUADRATURE_BLOCK,
    ) -> Array:
        """Return ``function(distribution, values)``, computed on threads in blocks of rows so that memory is bounded.

        `function` is given both with one axis. The result has the shape to which they broadcast.
        """
        flat_distribution, flat_values, shape = self.flattened(values)
        out = np.empty(len(flat_values))

        def fill(rows: slice) -> None:
            out[rows] = function(flat_distribution[rows], flat_values[rows])

        thread_map(fill, blocks(len(flat_values), block_size))
        return out.reshape(shape)

    def shifted(self, by: ArrayLike) -> Self:
        """Return the same distributions with another latent mean.

        Parameters
        ----------
        by : array_like
            What is added to the latent mean. It broadcasts against the rows.
        """
        mu = self.mu + np.asarray(by, dtype=float)
        shifted = self.mapped(lambda array: np.broadcast_to(array, mu.shape))
        shifted.mu = mu
        return shifted

    # Evaluation without checks, which a family may override.

    def terms_at(self, y: Array) -> Derivatives:
        """Return the log density at `y` and its derivatives. Both `y` and the distribution have shape (rows,)."""
        parameters = [getattr(self, name) for name in self.parameter_names]
        return self.terms(Response.of(y), self.mu, *parameters)

    def log_density(self, y: Array) -> Array:
        """Return the log density, or the log mass at 0 and 1. Both `y` and the distribution have shape (rows,)."""
        return self.terms_at(y).logpdf

    def crps_at(self, y: Array) -> Array:
        """Return each row's continuous ranked probability score at the observations `y`, by quadrature."""
        return self._by_block(quadrature.crps, y)

    # The public methods.

    def derivatives(self, y: ArrayLike) -> Derivatives:
        """Return the log density at `y`, its first two derivatives in `mu`, and its gradient in the other parameters.

        Parameters
        ----------
        y : array_like
            Shares in [0, 1].

        Returns
        -------
        named tuple
            `logpdf`, `d_mu` and `d2_mu` have one entry for each row, and `d_params` has shape (parameters, rows).
        """
        flat_distribution, flat_y, shape = self.flattened(y)
        if ((flat_y < 0) | (flat_y > 1)).any():
            raise InputError("Derivatives exist only for y in [0, 1]. Clip y, or divide percentages by 100.")
        flat_terms = flat_distribution.terms_at(flat_y)
        return Derivatives(*(term.reshape(term.shape[:-1] + shape) for term in flat_terms))

    def logpdf(self, y: ArrayLike) -> Array:
        """Return the log density in (0, 1), the log of the mass at 0 and at 1, and -inf outside.

        Parameters
        ----------
        y : array_like
            The values at which to evaluate it.
        """

        def logpdf_of_block(block: Self, values: Array) -> Array:
            return np.where((values < 0) | (values > 1), -np.inf, block.log_density(values))

        return self._by_block(logpdf_of_block, y, _ROWS_PER_POINTWISE_BLOCK)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y).

        Parameters
        ----------
        y : array_like
            The values at which to evaluate it. They may lie outside [0, 1].
        """

        def cdf_of_block(block: Self, values: Array) -> Array:
            interior_cdf = block.interior_cdf(np.where((values <= 0) | (values >= 1), 0.5, values))
            return np.select([values < 0, values == 0, values >= 1], [0.0, block.prob_zero(), 1.0], interior_cdf)

        return self._by_block(cdf_of_block, y, _ROWS_PER_POINTWISE_BLOCK)

    def ppf(self, q: ArrayLike) -> Array:
        """Return the quantile: the smallest y with P(Y <= y) >= q.

        Parameters
        ----------
        q : array_like
            Probabilities in [0, 1]. A column of k of them gives a result of shape (k, rows).
        """
        probabilities = np.asarray(q, dtype=float)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise InputError("Quantile levels must lie in [0, 1]. Write 0.99 for 99%.")
        return self._by_block(lambda block, values: block.quantile_at(values), probabilities, _ROWS_PER_POINTWISE_BLOCK)

    def mean(self) -> Array:
        """Return E[Y] for each row."""
        return self._by_block(lambda block, _: quadrature.mean(block))

    def var(self) -> Array:
        """Return Var(Y) for each row."""
        return self._by_block(lambda block, _: quadrature.variance(block))

    def sample(self, size: int = 1, random_state: int | np.random.Generator | None = None) -> Array:
        """Return independent draws, of shape (size, rows).

        Parameters
        ----------
        size : int
            The number of draws for each row.
        random_state : int, numpy.random.Generator or None
            The seed or the generator. With None, the draws differ from call to call.
        """
        check_integer("size", size, 0)
        rng = np.random.default_rng(random_state)
        return self.draw_at(rng, np.broadcast_to(self.mu, (size, *self.shape)))
