"""The named parts of the parameter vector x, which the optimiser moves."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from zoctn_gpb._typing import Array

INTERCEPT = 0  # The intercept's position in x.


@dataclass(frozen=True)
class Layout:
    """The slice of x that holds each group of parameters. The groups come in this order."""

    coefficients: slice  # The coefficients of the design's columns, the intercept first.
    theta: slice  # The likelihood's parameters, unconstrained. For ZOC-TN they are log sigma, a and log b.
    scale: slice  # The coefficients of the features on which log sigma depends.
    kernel: slice  # The logs of the kernel's free parameters, the variance first.

    @classmethod
    def of(cls, *sizes: int) -> "Layout":
        """Return the layout of four consecutive groups with these numbers of entries."""
        return cls(*(slice(end - size, end) for end, size in zip(accumulate(sizes), sizes)))

    @property
    def size(self) -> int:
        """Return the length of x."""
        return int(self.kernel.stop)

    @property
    def slopes(self) -> slice:
        """Return the positions of the coefficients other than the intercept."""
        return slice(INTERCEPT + 1, self.coefficients.stop)

    @property
    def log_spread(self) -> int:
        """Return the position of log sigma, or of what another likelihood has in its place."""
        return int(self.theta.start)

    def spread_or_one(self, x: Array) -> float:
        """Return the spread at `x`, or 1 under a quasi-likelihood, whose theta is empty."""
        return float(np.exp(x[self.theta][:1].sum()))
