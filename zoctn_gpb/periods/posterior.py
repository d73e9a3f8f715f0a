"""A fitted period effect as plain data, and its joint distribution at any periods, past or future."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.periods.averaging import Average
from zoctn_gpb.periods.evidence import SAME_TIME, Evidence, cycle_covariance, regressors_for

_BISECTIONS = 36  # These find a quantile to a billionth of a standard deviation.
_BRACKET_SDS = 9  # A quantile is searched for within this many standard deviations of the components' means.
_MIN_COMPONENT_VARIANCE = 1e-18  # This keeps a component without variance from causing a division by zero.
_MIN_SD_FOR_TAIL_FACTOR = 1e-8  # A combination with a smaller standard deviation has a tail factor of 1.


@dataclass(frozen=True)
class Joint:
    """The joint posterior of some periods' values and the series' slopes: a mixture of normals, one for each cycle.

    Its random vector holds the intercept plus the cycle at each of `times`, and then the slopes. A loading holds the
    coefficients of a linear combination of that vector, such as a loan's period effect or a book's mean one.
    """

    times: Array  # In order.
    weights: Array  # Each cycle's probability.
    means: Array  # The shape is (cycles, periods + series).
    covariances: Array  # The shape is (cycles, periods + series, periods + series).

    @cached_property
    def mean(self) -> Array:
        """Return the mixture's mean."""
        return self.weights @ self.means

    @cached_property
    def covariance(self) -> Array:
        """Return the mixture's covariance: the mean of its components' covariances, plus that of their means."""
        deviations = self.means - self.mean
        return np.tensordot(self.weights, self.covariances, 1) + (deviations.T * self.weights) @ deviations

    def position(self, times: Array) -> Array:
        """Return the positions in the vector of these periods, which must be among its own up to rounding."""
        return np.searchsorted(self.times, times - SAME_TIME)

    def quantile(self, loading: Array, probability: float, variance: float = 0.0) -> float:
        """Return a quantile of ``loading . vector`` plus an independent, zero-mean normal variable of this variance."""
        means = self.means @ loading
        sds = np.sqrt(np.maximum(self.covariances @ loading @ loading + variance, _MIN_COMPONENT_VARIANCE))
        low = (means - _BRACKET_SDS * sds).min()
        high = (means + _BRACKET_SDS * sds).max()
        return float(brentq(lambda x: self.weights @ ndtr((x - means) / sds) - probability, low, high))

    def marginal(self, entries: Array) -> "Joint":
        """Return the distribution of one period's value and of slopes, which are at the positions `entries`."""
        covariances = self.covariances[:, entries][:, :, entries]
        return Joint(self.times[entries[:1]], self.weights, self.means[:, entries], covariances)

    def tail_factors(self, loadings: Array, probability: float) -> Array:
        """Return how much further out a quantile of ``loading . vector`` lies than a normal one, for each loading.

        The factor is the quantile's distance from the mean, over that of a normal variable with the same variance. It
        is found by bisection. `loadings` has the shape (combinations, periods + series). Within a standard deviation of
        the median the ratio is unstable, so it is taken as 1.
        """
        normal_quantile = ndtri(probability)
        if abs(normal_quantile) < 1:
            return np.ones(len(loadings))
        mixture_sd = np.sqrt(np.maximum(np.einsum("ri,ij,rj->r", loadings, self.covariance, loadings), 0.0))
        component_means = loadings @ (self.means - self.mean).T
        component_variances = np.einsum("ri,cij,rj->rc", loadings, self.covariances, loadings)
        component_sds = np.sqrt(np.maximum(component_variances, _MIN_COMPONENT_VARIANCE))

        # By Cantelli's inequality, the quantile lies within this distance of the mean.
        high = mixture_sd / np.sqrt(min(probability, 1 - probability))
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = ndtr((middle[:, None] - component_means) / component_sds) @ self.weights < probability
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        has_variance = mixture_sd >= _MIN_SD_FOR_TAIL_FACTOR
        return np.divide(high, normal_quantile * mixture_sd, out=np.ones(len(loadings)), where=has_variance)

    def tail_factor(self, loading: Array, probability: float) -> float:
        """Return what `tail_factors` does, for a single loading."""
        return float(self.tail_factors(loading[None], probability)[0])

    @cached_property
    def _roots(self) -> Array:
        """Return the symmetric square root of each component's covariance, which may be singular."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariances)
        return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None, :] @ eigenvectors.transpose(0, 2, 1)

    def errors(self, rng: np.random.Generator, loading: Array, scores: Array) -> Array:
        """Draw the vector's deviations from its mean, one for each of `scores`: (len(scores), periods + series).

        Each draw picks a cycle by its weight. It is then conditioned so that, under that cycle, ``loading . vector``
        lies its score's number of standard deviations above its mean. Standard normal scores thus give plain draws, and
        models that are given the same scores have their good and bad periods together.
        """
        cycle_of_draw = rng.choice(len(self.weights), len(scores), p=self.weights)
        draws = np.empty((len(scores), len(loading)))
        white_noise = rng.standard_normal(draws.shape)
        for cycle in np.unique(cycle_of_draw):
            rows = cycle_of_draw == cycle
            root = self._roots[cycle]
            direction = root @ loading
            direction /= np.linalg.norm(direction) or 1.0
            # The noise's component along that direction is replaced by the score.
            conditioned = white_noise[rows] + np.outer(scores[rows] - white_noise[rows] @ direction, direction)
            draws[rows] = conditioned @ root + self.means[cycle] - self.mean
        return draws


@dataclass(frozen=True)
class History:
    """A summary of the training periods, with a row for each. The fields' names are keys in stored files."""

    loans: Array  # The number of loans.
    series: Array  # The means of the standardised series, of shape (periods, series).
    gp: Array  # The mean of the GP over the period's loans.
    precision: Array  # The precision that the period's mean would have if the GP were known.


@dataclass(frozen=True)
class PeriodPosterior:
    """A fitted period effect, on the scale of the latent mean. `at` gives its distribution at any periods.

    The GP was fitted to what the period effect left. So it gives back part of any error in that effect, which is why
    their sum is better known than either. `in_cells` lets a forecast allow for that. It has a row for each of the GP's
    cells, with the cell's shares of the training periods and then its means of the series. It is None without a GP.
    """

    evidence: Evidence
    average: Average
    history: History
    in_cells: sparse.csr_array | None = None
    # The last result of `at`, by its times. The pieces of a large file all ask for the same periods.
    _latest: dict[bytes, Joint] = field(default_factory=dict, init=False, repr=False, compare=False)

    def at(self, times: Array) -> Joint:
        """Return the joint posterior of the slopes, all training periods, and any other periods among `times`."""
        training_times = self.evidence.times
        new_times = [time for time in np.unique(times) if np.abs(training_times - time).min() > SAME_TIME]
        all_times = np.sort(np.r_[training_times, new_times])
        key = all_times.tobytes()
        joint = self._latest.get(key)
        if joint is None:
            joint = self._joint(all_times)
            self._latest.clear()
            self._latest[key] = joint
        return joint

    def _joint(self, times: Array) -> Joint:
        """Compute the joint posterior at sorted `times` that include all training periods.

        Given (intercept, slopes), each cycle is a Gaussian process in time with the evidence as its data. Its posterior
        mean is linear in (intercept, slopes), so their own posterior is carried through that linear map and added. The
        first axis of the arrays below is the cycle.
        """
        evidence = self.evidence
        average = self.average
        n_training = evidence.n_periods
        n_times = len(times)
        training_positions = np.searchsorted(times, evidence.times - SAME_TIME)
        period_information = evidence.information[:n_training, :n_training]
        cross_information = evidence.information[:n_training] @ evidence.regressors()

        step_size, persistence, noise = np.transpose(average.cycles)[:, :, None, None]
        prior = step_size**2 * cycle_covariance(times, times, persistence, noise)
        prior_with_training = prior[:, training_positions]
        prior_of_training = prior_with_training[:, :, training_positions]
        # The gain turns the training periods' score into the cycle's posterior mean at `times`.
        gain = np.linalg.solve(np.eye(n_training) + prior_of_training @ period_information, prior_with_training).mT

        # The intercept and the slopes act directly, and through the cycle, which takes up what they leave.
        linear_map = np.tile(regressors_for(n_times, evidence.n_series), (len(prior), 1, 1))
        linear_map[:, :n_times] -= gain @ cross_information
        means = np.einsum("cij,cj->ci", linear_map, average.means)
        covariances = linear_map @ average.covariances @ linear_map.mT
        means[:, :n_times] += gain @ evidence.score[:n_training]
        covariances[:, :n_times, :n_times] += prior - gain @ period_information @ prior_with_training
        return Joint(times, average.weights, means, (covariances + covariances.mT) / 2)

    @property
    def slopes(self) -> Array:
        """Return the posterior mean of each standardised series' slope."""
        return self.average.weights @ self.average.means[:, 1:]
