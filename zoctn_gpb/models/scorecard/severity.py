"""The distribution of a partial loss around the mean that a scorecard's points give. It never changes that mean.

Losses that are expected to be small have another shape than large ones. So the loans are cut into a few bands by their
points, and each band has a transformed normal shape of its own. A loan mixes the two bands that are nearest to it, and
each is shifted until it has the loan's mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize_scalar
from scipy.special import logit

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import Mixture
from zoctn_gpb.distributions.severity import Severity, fit_normalising_spline
from zoctn_gpb.distributions.spline import Spline

_LOANS_PER_BAND = 250
_MAX_BANDS = 8
_MAX_LOANS_PER_BAND = 4000  # A larger band is thinned, to save time.
_SIGMA_LIMITS = (0.1, 1.3)  # A band's losses have a spread of 1 before their means are taken out.
_MAX_LOGIT = 14.0  # A mean is within a millionth of 0 or 1 beyond this.
_N_GRID_POINTS = 120
_NEWTON_STEPS = 3  # They bring an interpolated mean to the precision of the quadrature.


@dataclass(frozen=True)
class Band:
    """The shape of the losses whose means have about the logit `centre`: ``spline(logit(Y))`` is normal."""

    centre: float
    spline: Spline
    sigma: float

    def _logits_of_means(self, mu: Array) -> Array:
        return np.asarray(logit(Severity(mu, self.sigma, self.spline).mean()))

    @cached_property
    def _approximate_mu(self) -> PchipInterpolator:
        """The latent mean as a function of the logit of the mean loss."""
        spaced_logits = np.sinh(np.linspace(-1, 1, _N_GRID_POINTS) * np.arcsinh(_MAX_LOGIT))
        values = self.spline(spaced_logits)[0]
        margin = self.sigma * np.arange(1.0, 7)
        mu = np.r_[values[0] - margin[::-1], values, values[-1] + margin]
        logits = np.maximum.accumulate(np.clip(self._logits_of_means(mu), -_MAX_LOGIT - 2, _MAX_LOGIT + 2))
        logits, first = np.unique(logits, return_index=True)
        return PchipInterpolator(logits, mu[first])

    def with_means(self, logits: Array) -> Severity:
        """Return the distributions of this shape whose means have these `logits`."""
        distinct, position = np.unique(np.clip(logits, -_MAX_LOGIT, _MAX_LOGIT), return_inverse=True)
        mu = self._approximate_mu(distinct)
        for _ in range(_NEWTON_STEPS):
            mu += (distinct - self._logits_of_means(mu)) * self._approximate_mu(distinct, nu=1)
        return Severity(mu[position], self.sigma, self.spline)

    @classmethod
    def fit(cls, y: Array, logits: Array) -> "Band":
        """Fit the shape to losses whose means have these `logits`. Given the spline, sigma maximises the likelihood."""
        spline = fit_normalising_spline(y)
        centre = float(np.median(logits)) if len(y) else 0.0
        if len(np.unique(y)) < 2:
            return cls(centre, spline, 1.0)
        normal_scores = spline(logit(y))[0]

        def loss(sigma: float) -> float:
            mu = cls(centre, spline, sigma)._approximate_mu(np.clip(logits, -_MAX_LOGIT, _MAX_LOGIT))  # noqa: SLF001
            return float(np.log(sigma) + np.mean((normal_scores - mu) ** 2) / (2 * sigma**2))

        return cls(centre, spline, float(minimize_scalar(loss, bounds=_SIGMA_LIMITS, options={"xatol": 0.02}).x))

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Band":
        spline = Spline(np.array(stored["spline"]["knots"]), np.array(stored["spline"]["log_slopes"]))
        return cls(stored["centre"], spline, stored["sigma"])


def fit_bands(y: Array, logits: Array) -> tuple[Band, ...]:
    """Return the bands for partial losses `y` whose means have these `logits`. Equal means share a band."""
    n_bands = int(np.clip(len(y) // _LOANS_PER_BAND, 1, _MAX_BANDS))
    edges: list[float] = []
    for edge in np.quantile(logits, np.arange(1, n_bands) / n_bands) if n_bands > 1 else ():
        loans_per_band = np.bincount(np.searchsorted([*edges, edge], logits), minlength=len(edges) + 2)
        if loans_per_band.min() >= _LOANS_PER_BAND / 2:
            edges.append(edge)
    band_of_loan = np.searchsorted(edges, logits)
    members = (np.flatnonzero(band_of_loan == band) for band in range(len(edges) + 1))
    samples = (loans[thinning(len(loans), _MAX_LOANS_PER_BAND)] for loans in members)
    return tuple(Band.fit(y[loans], logits[loans]) for loans in samples)


def severity_distribution(bands: tuple[Band, ...], logits: Array) -> Distribution:
    """Return the distribution of each loan's partial loss, whose mean has its logit in `logits`."""
    if len(bands) == 1:
        return bands[0].with_means(logits)
    centres = [band.centre for band in bands]
    weights = [np.interp(logits, centres, indicator) for indicator in np.eye(len(bands))]
    return Mixture([band.with_means(logits) for band in bands], weights)
