"""Bayesian averaging over the cycle's size and persistence, and over which series matter.

Ten or twenty periods cannot pin any of them down, and the best single guess gives bands that are too narrow. Sizes are
in `unit`s: the standard deviation of a loan's latent value, which is about 0.3 under ZOC-TN.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, softmax

from zoctn_gpb._typing import Array
from zoctn_gpb.periods.evidence import Evidence, cycle_covariance

# The persistence over a year, from none to next to a random walk. All are equally likely beforehand.
_PERSISTENCES = (0.0, 0.1, 0.3, 0.5, 0.62, 0.72, 0.82, 0.9, 0.96, 0.99)
_NOISES, _MANY_PERIODS = (0.0, 0.3), 40  # quarters and months may have noise of their own around the cycle
# The standard deviation of a year's step. On the log scale its prior is flat up to the usual size, and falls beyond.
_SIZES, _USUAL_SIZE = np.geomspace(0.005, 1.5, 18), 0.3
_SLAB = 0.3  # the prior standard deviation of the effect of one standard deviation of a series that matters
_LEAST_INCLUSION = 0.25  # the prior chance that a series matters
_LEVEL_SD = 10.0  # which is as good as flat
# Sets of series grow one at a time, from the best few of each size, until all are this far behind in log probability.
_BEAM, _HOPELESS = 12, 8.0
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Average:
    """A mixture over cycles. Given each, (level, slopes) are normal."""

    cycles: Array  # a row for each: size, persistence and noise
    weights: Array
    means: Array
    covariances: Array
    inclusion: Array  # the chance that each series matters


@dataclass(frozen=True)
class _Grid:
    """For each cycle: its log probability, and the evidence on (level, slopes) once it is integrated out."""

    cycles: Array
    log_weights: Array
    information: Array
    score: Array

    @classmethod
    def of(cls, evidence: Evidence, unit: float) -> "_Grid":
        times, n, regressors = evidence.times, evidence.n_periods, evidence.regressors()
        crossed = np.column_stack([evidence.information @ regressors, evidence.score])
        plain = np.zeros((crossed.shape[1],) * 2)
        plain[:-1] = regressors.T @ crossed
        is_fine = n > _MANY_PERIODS or np.diff(times).min(initial=1) < 1
        sizes, cycles, determinants, forms = unit * _SIZES, [], [], []
        for noise in _NOISES if is_fine else _NOISES[:1]:
            for persistence in _PERSISTENCES:
                root = np.linalg.cholesky(cycle_covariance(times, times, persistence, noise))
                values, vectors = np.linalg.eigh(root.T @ evidence.information[:n, :n] @ root)
                turned = (root @ vectors).T @ crossed[:n]
                grown = 1 + np.outer(sizes**2, np.maximum(values, 0))
                forms.append(plain - (turned.T * (sizes[:, None] ** 2 / grown)[:, None, :]) @ turned)
                determinants.append(np.log(grown).sum(axis=1))
                cycles += [(size, persistence, noise) for size in sizes]
        form, table = np.concatenate(forms), np.array(cycles)
        prior = -np.log1p((table[:, 0] / (unit * _USUAL_SIZE)) ** 2)
        log_weights = prior - (np.concatenate(determinants) + form[:, -1, -1]) / 2
        return cls(table, log_weights, form[:, :-1, :-1], form[:, :-1, -1])

    def given(self, chosen: tuple[int, ...], signs: Array, unit: float) -> tuple[Array, Array, Array]:
        """With only the `chosen` series: each cycle's log probability, and the mean and covariance of their terms."""
        at = np.array([0, *(1 + j for j in chosen)])
        prior = (unit * np.where(at == 0, _LEVEL_SD, _SLAB)) ** 2
        precision, score = self.information[:, at[:, None], at] + np.diag(1 / prior), self.score[:, at]
        covariance = np.linalg.inv(precision)
        mean = np.einsum("hij,hj->hi", covariance, score)
        logs = self.log_weights + (np.sum(mean * score, axis=1) - np.linalg.slogdet(precision * prior)[1]) / 2
        for place, j in enumerate(chosen, 1):
            if signs[j]:
                logs = logs + _truncate(mean, covariance, place, signs[j])
        return logs, mean, covariance


def _truncate(mean: Array, covariance: Array, place: int, sign: int) -> Array:
    """Give one entry a sign, in place. Returns the log factor by which a prior with that sign explains the data."""
    sd = np.sqrt(covariance[:, place, place])
    along, t = covariance[:, place] / sd[:, None], sign * mean[:, place] / sd
    mills = np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))
    mean += (sign * mills)[:, None] * along
    covariance -= np.clip(mills * (t + mills), 0, 1 - 1e-6)[:, None, None] * along[:, :, None] * along[:, None, :]
    return np.log(2) + log_ndtr(t)


def likeliest_prior(evidence: Evidence, unit: float) -> Array:
    """A covariance for the periods and the slopes that is good enough while trees grow: one cycle, all series."""
    grid, n, k = _Grid.of(evidence, unit), evidence.n_periods, evidence.n_series
    size, persistence, noise = grid.cycles[np.argmax(grid.given((), np.zeros(k), unit)[0])]
    prior = np.diag(np.r_[np.zeros(n), np.full(k, _LEAST_INCLUSION * (unit * _SLAB) ** 2)])
    prior[:n, :n] = size**2 * cycle_covariance(evidence.times, evidence.times, persistence, noise)
    prior[:n, :n] += (unit * _LEVEL_SD) ** 2
    return prior


def average(evidence: Evidence, signs: Array, unit: float) -> Average:
    """`signs` are the series' monotone constraints."""
    grid, k = _Grid.of(evidence, unit), evidence.n_series
    chance = max(_LEAST_INCLUSION, 1 / (k + 2))
    found, totals = {}, dict[tuple[int, ...], float]()
    candidates: list[tuple[int, ...]] = [()]
    while candidates:
        for chosen in candidates:
            logs, mean, covariance = grid.given(chosen, signs, unit)
            found[chosen] = logs + len(chosen) * np.log(chance / (1 - chance)), mean, covariance
            totals[chosen] = float(logsumexp(found[chosen][0]))
        least = max(totals.values()) - _HOPELESS
        leaders = [own for own in sorted(candidates, key=lambda own: -totals[own])[:_BEAM] if totals[own] > least]
        candidates = sorted({tuple(sorted((*own, j))) for own in leaders for j in range(k) if j not in own})

    by_set = np.array([logs for logs, _, _ in found.values()])
    weights, within = softmax(logsumexp(by_set, axis=0)), softmax(by_set, axis=0)
    means, squares, inclusion = np.zeros((len(weights), 1 + k)), np.zeros((len(weights), 1 + k, 1 + k)), np.zeros(k)
    for share, (chosen, (_, mean, covariance)) in zip(within, found.items()):
        at = np.array([0, *(1 + j for j in chosen)])
        means[:, at] += share[:, None] * mean
        squares[:, at[:, None], at] += share[:, None, None] * (covariance + mean[:, :, None] * mean[:, None, :])
        inclusion[list(chosen)] += share @ weights
    covariances = squares - means[:, :, None] * means[:, None, :]
    means[:, 1:][means[:, 1:] * signs < 0] = 0.0  # truncating one series at a time can push an earlier one back
    kept = weights > _NEGLIGIBLE
    return Average(grid.cycles[kept], weights[kept] / weights[kept].sum(), means[kept], covariances[kept], inclusion)
