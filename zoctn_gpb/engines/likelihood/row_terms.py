"""Evaluate a likelihood's log density and derivatives over many rows, in blocks that stay in the processor's cache."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.distributions.base import Derivatives

T = TypeVar("T")
# A function of one block's eta and of theta, which returns those rows' unweighted log densities and derivatives.
Terms = Callable[[Array, Array], Derivatives]

_ROWS_PER_BLOCK = 16384
_MIN_TYPICAL_CURVATURE = 1e-3


def stacked_scores(derivatives: Derivatives) -> Array:
    """Return each row's derivatives in eta and then in theta, with the shape (1 + len(theta), rows)."""
    return np.vstack([derivatives.d_mu, derivatives.d_params])


class RowTerms:
    """The training rows' losses `y` and weights, both of shape (rows,), prepared once for many evaluations."""

    def __init__(self, likelihood: Likelihood, y: Array, weight: Array) -> None:
        """Cut the rows into blocks, and compute once for each what the likelihood needs of y alone."""
        self.likelihood = likelihood
        self.y = y
        self.weight = weight
        self._blocks = [(block, likelihood.prepare(y[block])) for block in blocks(len(y), _ROWS_PER_BLOCK)]

    def map(self, function: Callable[[slice, Terms], T], log_sigma_offsets: Array | None = None) -> list[T]:
        """Call ``function(block, terms)`` for each block of rows, on several threads, and return the results in order.

        `block` is a slice of the rows. ``terms(eta, theta)`` gives their unweighted log densities and derivatives.
        `log_sigma_offsets` holds an offset to log sigma for every row, if sigma varies.
        """

        def call_on_block(number: int) -> T:
            """Call `function` on the block with this number, with the likelihood bound to that block's rows."""
            block, response = self._blocks[number]
            block_offsets = None if log_sigma_offsets is None else log_sigma_offsets[block]
            with np.errstate(all="ignore"):  # A trial step may overflow. Its value is then refused.
                return function(block, lambda eta, theta: self.likelihood.terms(response, eta, theta, block_offsets))

        numbers = range(len(self._blocks))
        if len(self.y) < regimes.MIN_ROWS_FOR_LIKELIHOOD_THREADS:
            return [call_on_block(number) for number in numbers]
        return thread_map(call_on_block, numbers)

    def gradient_and_curvature(
        self, eta: Array, theta: Array, log_sigma_offsets: Array | None, floor: float
    ) -> tuple[float, Array, Array]:
        """Return the weighted log-likelihood, and each row's weighted gradient and curvature in eta.

        A row's curvature is raised to `floor` before it is weighted, so that a Newton step can divide by it.
        """
        gradient = np.empty(len(eta))
        curvature = np.empty(len(eta))

        def fill_block(block: slice, terms: Terms) -> float:
            """Write one block's weighted gradients and curvatures into the results, and return its log-likelihood."""
            derivatives = terms(eta[block], theta)
            weight = self.weight[block]
            gradient[block] = weight * derivatives.d_mu
            curvature[block] = weight * np.maximum(-derivatives.d2_mu, floor)
            return float(weight @ derivatives.logpdf)

        log_likelihood = sum(self.map(fill_block, log_sigma_offsets))
        return log_likelihood, gradient, curvature

    def typical_curvature(self, eta: Array, theta: Array) -> float:
        """Return the curvature of a loss of one half at the mean of `eta`. Under ZOC-TN it is 1 / sigma**2.

        It stands for the precision of one loan's noise under any likelihood, by which floors and priors are scaled.
        """
        half = self.likelihood.prepare(np.array([0.5]))
        derivatives = self.likelihood.terms(half, np.array([eta.mean()]), theta)
        return max(abs(float(derivatives.d2_mu[0])), _MIN_TYPICAL_CURVATURE)
