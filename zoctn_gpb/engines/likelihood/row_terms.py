"""A likelihood's terms over many rows, in blocks that stay in the cache."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.distributions.base import Derivatives

T = TypeVar("T")
Terms = Callable[[Array, Array], Derivatives]  # of one block's eta, and theta


class RowTerms:
    def __init__(self, likelihood: Likelihood, y: Array, weight: Array) -> None:
        self.likelihood, self.y, self.weight = likelihood, y, weight
        self._blocks = [(part, likelihood.prepare(y[part])) for part in blocks(len(y), 16384)]

    def map(self, function: Callable[[slice, Terms], T], spread: Array | None = None) -> list[T]:
        """Call `function` with each block's rows, and a function that gives their unweighted terms."""

        def call(number: int) -> T:
            part, response = self._blocks[number]
            own = None if spread is None else spread[part]
            with np.errstate(all="ignore"):  # a trial step may overflow; its value is then refused
                return function(part, lambda eta, theta: self.likelihood.terms(response, eta, theta, own))

        return thread_map(call, range(len(self._blocks)))

    def gradient_and_curvature(
        self, eta: Array, theta: Array, spread: Array | None, floor: float
    ) -> tuple[float, Array, Array]:
        """The log-likelihood, and each row's weighted gradient and curvature in eta. Curvature is at least `floor`."""
        gradient, curvature = np.empty(len(eta)), np.empty(len(eta))

        def block(part: slice, terms: Terms) -> float:
            found, weight = terms(eta[part], theta), self.weight[part]
            gradient[part], curvature[part] = weight * found.d_mu, weight * np.maximum(-found.d2_mu, floor)
            return float(weight @ found.logpdf)

        return sum(self.map(block, spread)), gradient, curvature

    def typical_curvature(self, eta: Array, theta: Array) -> float:
        """That of an observation in the middle of the interior, at the mean of eta."""
        middle = self.likelihood.prepare(np.array([0.5]))
        return max(abs(float(self.likelihood.terms(middle, np.array([eta.mean()]), theta).d2_mu[0])), 1e-3)
