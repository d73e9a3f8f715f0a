"""A fitted period effect as plain data, and its distribution at any periods."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.periods.averaging import Average
from zoctn_gpb.periods.evidence import SAME_TIME, Evidence, cycle_covariance

_BISECTIONS = 36  # These find a quantile to a billionth of a standard deviation.


@dataclass(frozen=True)
class Joint:
    """A mixture of normals for the vector of some periods' values, in the order of `times`, and then the slopes."""

    times: Array
    weights: Array
    means: Array
    covariances: Array

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.means

    @cached_property
    def covariance(self) -> Array:
        gaps = self.means - self.mean
        return np.tensordot(self.weights, self.covariances, 1) + (gaps.T * self.weights) @ gaps

    def position(self, times: Array) -> Array:
        return np.searchsorted(self.times, times - SAME_TIME)

    def quantile(self, loading: Array, level: float, variance: float = 0.0) -> float:
        """Of ``loading . vector``, plus an independent normal variable of this variance."""
        means, sds = self.means @ loading, np.sqrt(np.maximum(self.covariances @ loading @ loading + variance, 1e-18))
        low, high = (means - 9 * sds).min(), (means + 9 * sds).max()
        return float(brentq(lambda x: self.weights @ ndtr((x - means) / sds) - level, low, high))

    def marginal(self, entries: Array) -> "Joint":
        """Return the distribution of one period's value and of slopes, which are at the positions `entries`."""
        covariances = self.covariances[:, entries][:, :, entries]
        return Joint(self.times[entries[:1]], self.weights, self.means[:, entries], covariances)

    def tail_factors(self, loadings: Array, level: float) -> Array:
        """Return how much further out the quantile of ``loading . vector`` lies than a normal one, for each loading."""
        sd = np.sqrt(np.maximum(np.einsum("ri,ij,rj->r", loadings, self.covariance, loadings), 0.0))
        if abs(ndtri(level)) < 1:  # Near the median, the ratio of two quantiles is unstable.
            return np.ones(len(loadings))
        means = loadings @ (self.means - self.mean).T
        sds = np.sqrt(np.maximum(np.einsum("ri,cij,rj->rc", loadings, self.covariances, loadings), 1e-18))
        # By Cantelli's inequality, the quantile lies within this distance of the mean.
        high = sd / np.sqrt(min(level, 1 - level))
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = ndtr((middle[:, None] - means) / sds) @ self.weights < level
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        return np.divide(high, ndtri(level) * sd, out=np.ones(len(sd)), where=sd >= 1e-8)

    def tail_factor(self, loading: Array, level: float) -> float:
        return float(self.tail_factors(loading[None], level)[0])

    @cached_property
    def _roots(self) -> Array:
        values, vectors = np.linalg.eigh(self.covariances)
        return vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.transpose(0, 2, 1)

    def errors(self, rng: np.random.Generator, loading: Array, scores: Array) -> Array:
        """Draws of the vector less its mean. Given the cycle, ``loading . draw`` has the normal score in `scores`."""
        cycle, out = rng.choice(len(self.weights), len(scores), p=self.weights), np.empty((len(scores), len(loading)))
        white = rng.standard_normal(out.shape)
        for own in np.unique(cycle):
            rows, root = cycle == own, self._roots[own]
            direction = root @ loading
            direction /= np.linalg.norm(direction) or 1.0
            steered = white[rows] + np.outer(scores[rows] - white[rows] @ direction, direction)
            out[rows] = steered @ root + self.means[own] - self.mean
        return out


@dataclass(frozen=True)
class History:
    """The training periods, a row for each."""

    loans: Array
    series: Array  # the means of the standardised series
    gp: Array  # the mean of the GP over the period's loans
    precision: Array  # of the period's mean, if the GP were known


@dataclass(frozen=True)
class PeriodPosterior:
    """`in_cells` has a row for each of the GP's cells: its shares of the periods, then its means of the series.

    The GP was fitted to what the period effect left. So it gives back part of any error in that, which is why their sum
    is better known than either.
    """

    evidence: Evidence
    average: Average
    history: History
    in_cells: sparse.csr_array | None = None
    _latest: dict[bytes, Joint] = field(default_factory=dict, init=False, repr=False, compare=False)

    def at(self, times: Array) -> Joint:
        """For the training periods, and these."""
        known = self.evidence.times
        new = [time for time in np.unique(times) if np.abs(known - time).min() > SAME_TIME]
        every = np.sort(np.r_[known, new])
        if (found := self._latest.get(every.tobytes())) is None:  # the pieces of a file ask for the same
            found = self._joint(every)
            self._latest.clear()
            self._latest[every.tobytes()] = found
        return found

    def _joint(self, times: Array) -> Joint:
        """Given (level, slopes), each cycle is a Gaussian process with the evidence as its data."""
        evidence, average, n, m = self.evidence, self.average, self.evidence.n_periods, len(times)
        information, known = evidence.information[:n, :n], np.searchsorted(times, evidence.times - SAME_TIME)
        crossed = evidence.information[:n] @ evidence.regressors()
        direct = np.zeros((m + evidence.n_series, 1 + evidence.n_series))
        direct[:m, 0], direct[m:, 1:] = 1.0, np.eye(evidence.n_series)
        size, persistence, noise = np.transpose(average.cycles)[:, :, None, None]  # the first axis is the cycle
        prior = size**2 * cycle_covariance(times, times, persistence, noise)
        with_known = prior[:, known]
        gain = np.linalg.solve(np.eye(n) + with_known[:, :, known] @ information, with_known).mT
        through = np.tile(direct, (len(prior), 1, 1))
        through[:, :m] -= gain @ crossed
        means, covariances = np.einsum("cij,cj->ci", through, average.means), through @ average.covariances @ through.mT
        means[:, :m] += gain @ evidence.score[:n]
        covariances[:, :m, :m] += prior - gain @ information @ with_known
        return Joint(times, average.weights, means, (covariances + covariances.mT) / 2)

    @property
    def slopes(self) -> Array:
        return self.average.weights @ self.average.means[:, 1:]
