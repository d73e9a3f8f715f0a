"""The named parts of the vector x that the optimiser moves."""

from dataclasses import dataclass
from itertools import accumulate

INTERCEPT = 0  # the position of the constant's coefficient


@dataclass(frozen=True)
class Layout:
    """Where each part lies in x. They come in this order."""

    coefficients: slice  # of the design, the level first
    theta: slice  # the likelihood's own parameters, unconstrained. For ZOC-TN: log sigma, a, log b
    scale: slice  # the coefficients of log sigma
    kernel: slice  # the logs of the kernel's free parameters, the variance first

    @classmethod
    def of(cls, *sizes: int) -> "Layout":
        return cls(*(slice(end - size, end) for end, size in zip(accumulate(sizes), sizes)))

    @property
    def size(self) -> int:
        return int(self.kernel.stop)

    @property
    def log_spread(self) -> int:
        """The position of log sigma, or of what another likelihood has in its place."""
        return int(self.theta.start)
