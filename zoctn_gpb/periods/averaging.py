"""Bayesian model averaging over the cycle's step size and persistence, and over which series matter.

Ten or twenty periods cannot pin any of them down, and the best single guess gives bands that are too narrow. The cycles
lie on a grid. Each series' slope has a spike-and-slab prior: it is either zero or normal. Given a cycle and a set of
series, everything is normal, so each pair's posterior and marginal likelihood have a closed form.

The priors' sizes are multiples of `unit`: the standard deviation of a loan's latent value, about 0.3 under ZOC-TN.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, softmax

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.periods.evidence import Evidence, cycle_covariance

# The persistence over a year, from none to next to a random walk. All are equally likely beforehand.
_PERSISTENCES = (0.0, 0.1, 0.3, 0.5, 0.62, 0.72, 0.82, 0.9, 0.96, 0.99)
# Quarters and months may have white noise around the cycle. These are its variances, over that of a year's step.
_NOISE_RATIOS = (0.0, 0.3)
_STEP_SIZES = np.geomspace(0.005, 1.5, 18)  # The standard deviation of a year's step.
_USUAL_STEP_SIZE = 0.3  # On the log scale, the step size's prior is flat up to this size, and falls beyond it.

_SLOPE_PRIOR_SD = 0.3  # For the effect of one standard deviation of a series that matters.
_MIN_PRIOR_INCLUSION = 0.25  # The prior probability that a series matters is at least this.
_INTERCEPT_PRIOR_SD = 10.0  # This is as good as flat.

_BEAM_WIDTH = 12  # The sets of series of each size that are extended by another series.
_MAX_LOG_PROBABILITY_DEFICIT = 8.0  # A set that is further behind the best one is not extended.
_MIN_CYCLE_WEIGHT = 1e-4  # Less probable cycles are left out of the result.
_MAX_VARIANCE_REDUCTION = 1 - 1e-6  # The largest share of a slope's variance that its sign constraint may remove.

_SeriesSet = tuple[int, ...]  # The positions of the series that matter, in order.


@dataclass(frozen=True)
class Average:
    """The posterior as a mixture over cycles. Given each, (intercept, slopes) are taken as normal.

    The fields' names are keys in stored files.
    """

    cycles: Array  # Each cycle's step size, persistence and noise ratio, of shape (cycles, 3).
    weights: Array  # Each cycle's posterior probability.
    means: Array  # The means of (intercept, slopes), of shape (cycles, 1 + series).
    covariances: Array  # Their covariances, of shape (cycles, 1 + series, 1 + series).
    inclusion: Array  # The posterior probability that each series matters.


class _SetPosterior(NamedTuple):
    """The posterior given one set of series, under each cycle of the grid."""

    log_weights: Array  # Each cycle's log posterior probability, up to a constant that all sets share.
    means: Array  # The means of the intercept and the set's slopes, of shape (cycles, 1 + len(set)).
    covariances: Array


def _positions_with_intercept(series_set: _SeriesSet) -> Array:
    """Return the positions in (intercept, slopes) of the intercept and of this set's slopes."""
    return np.array([0, *(1 + series for series in series_set)])


@dataclass(frozen=True)
class _CycleGrid:
    """Every cycle of the grid, with the quadratic log-likelihood of (intercept, slopes) once it is integrated out."""

    cycles: Array  # Each cycle's step size, persistence and noise ratio, of shape (cycles, 3).
    log_weights: Array  # Each cycle's log prior, plus its log-likelihood where the intercept and the slopes are zero.
    information: Array  # The shape is (cycles, 1 + series, 1 + series).
    score: Array  # The shape is (cycles, 1 + series).

    @classmethod
    def of(cls, evidence: Evidence, unit: float) -> "_CycleGrid":
        """Integrate the periods' deviations out of the evidence under each cycle, by the Woodbury identity.

        The periods' information is whitened by the cycle's covariance and diagonalised, so one eigendecomposition
        serves all step sizes. The information and the score are carried in one bordered matrix, whose last column is
        the score and whose last diagonal entry is -2 times the exponent of the marginal likelihood.
        """
        times = evidence.times
        n_periods = evidence.n_periods
        regressors = evidence.regressors()
        cross_terms = np.column_stack([evidence.information @ regressors, evidence.score])
        bordered_without_cycle = np.zeros((cross_terms.shape[1],) * 2)
        bordered_without_cycle[:-1] = regressors.T @ cross_terms

        has_short_periods = n_periods > regimes.MAX_PERIODS_WITHOUT_NOISE or np.diff(times).min(initial=1) < 1
        noise_ratios = _NOISE_RATIOS if has_short_periods else _NOISE_RATIOS[:1]
        step_sizes = unit * _STEP_SIZES
        cycle_rows = []
        log_determinants = []
        bordered_matrices = []
        for noise in noise_ratios:
            for persistence in _PERSISTENCES:
                root = np.linalg.cholesky(cycle_covariance(times, times, persistence, noise))
                eigenvalues, eigenvectors = np.linalg.eigh(root.T @ evidence.information[:n_periods, :n_periods] @ root)
                rotated = (root @ eigenvectors).T @ cross_terms[:n_periods]
                # Along each eigenvector: the posterior precision over the prior's. The shape is (step sizes, periods).
                precision_ratios = 1 + np.outer(step_sizes**2, np.maximum(eigenvalues, 0))
                posterior_variances = step_sizes[:, None] ** 2 / precision_ratios
                explained_by_cycle = (rotated.T * posterior_variances[:, None, :]) @ rotated
                bordered_matrices.append(bordered_without_cycle - explained_by_cycle)
                log_determinants.append(np.log(precision_ratios).sum(axis=1))
                cycle_rows += [(step_size, persistence, noise) for step_size in step_sizes]

        cycles = np.array(cycle_rows)
        bordered = np.concatenate(bordered_matrices)
        log_prior = -np.log1p((cycles[:, 0] / (unit * _USUAL_STEP_SIZE)) ** 2)
        log_weights = log_prior - (np.concatenate(log_determinants) + bordered[:, -1, -1]) / 2
        return cls(cycles, log_weights, information=bordered[:, :-1, :-1], score=bordered[:, :-1, -1])

    def posterior_given(self, series_set: _SeriesSet, signs: Array, unit: float) -> _SetPosterior:
        """Return the posterior under each cycle if only the series in `series_set` matter, without that set's prior.

        This is Bayesian linear regression with normal priors. A slope whose entry in `signs` is not zero has a
        half-normal prior, which is imposed on one slope after the other by matching moments.
        """
        positions = _positions_with_intercept(series_set)
        prior_variances = (unit * np.where(positions == 0, _INTERCEPT_PRIOR_SD, _SLOPE_PRIOR_SD)) ** 2
        precisions = self.information[:, positions[:, None], positions] + np.diag(1 / prior_variances)
        scores = self.score[:, positions]
        covariances = np.linalg.inv(precisions)
        means = np.einsum("hij,hj->hi", covariances, scores)
        log_determinants = np.linalg.slogdet(precisions * prior_variances)[1]
        log_weights = self.log_weights + (np.sum(means * scores, axis=1) - log_determinants) / 2
        for position, series in enumerate(series_set, 1):
            if signs[series]:
                log_weights = log_weights + _impose_sign(means, covariances, position, signs[series])
        return _SetPosterior(log_weights, means, covariances)


def _impose_sign(means: Array, covariances: Array, position: int, sign: int) -> Array:
    """Truncate normal distributions so that the entry at `position` has this `sign`, and match their moments in place.

    `means` has the shape (cycles, entries), and `covariances` (cycles, entries, entries). Return each cycle's log Bayes
    factor of the half-normal prior against the normal one, which is twice the posterior probability of the sign.
    """
    sd = np.sqrt(covariances[:, position, position])
    loadings = covariances[:, position] / sd[:, None]  # How far each entry moves with one sd of the truncated one.
    z = sign * means[:, position] / sd
    inverse_mills_ratio = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    variance_reduction = np.clip(inverse_mills_ratio * (z + inverse_mills_ratio), 0, _MAX_VARIANCE_REDUCTION)
    means += (sign * inverse_mills_ratio)[:, None] * loadings
    covariances -= variance_reduction[:, None, None] * loadings[:, :, None] * loadings[:, None, :]
    return np.log(2) + log_ndtr(z)


def likeliest_prior(evidence: Evidence, unit: float) -> Array:
    """Return one normal prior's covariance for the periods' values and the slopes, to use while the rest is fitted.

    It is good enough until the final average. The periods have a vague intercept, and the cycle that is most probable
    without any series. Each slope has the variance of its spike-and-slab prior.
    """
    n_periods = evidence.n_periods
    n_series = evidence.n_series
    grid = _CycleGrid.of(evidence, unit)
    without_series = grid.posterior_given((), np.zeros(n_series), unit)
    step_size, persistence, noise = grid.cycles[np.argmax(without_series.log_weights)]

    slope_variance = _MIN_PRIOR_INCLUSION * (unit * _SLOPE_PRIOR_SD) ** 2
    prior = np.diag(np.r_[np.zeros(n_periods), np.full(n_series, slope_variance)])
    prior[:n_periods, :n_periods] = step_size**2 * cycle_covariance(evidence.times, evidence.times, persistence, noise)
    prior[:n_periods, :n_periods] += (unit * _INTERCEPT_PRIOR_SD) ** 2
    return prior


def _search_series_sets(grid: _CycleGrid, n_series: int, signs: Array, unit: float) -> dict[_SeriesSet, _SetPosterior]:
    """Find the probable sets of series by beam search, and return the posterior of each set tried, with its prior.

    Sets grow from the empty one by a series at a time. Only the best few of each size are extended, and the search ends
    once all of those are far behind the best set so far.
    """
    prior_inclusion = max(_MIN_PRIOR_INCLUSION, 1 / (n_series + 2))
    prior_log_odds = np.log(prior_inclusion / (1 - prior_inclusion))
    posteriors: dict[_SeriesSet, _SetPosterior] = {}
    log_probability: dict[_SeriesSet, float] = {}
    candidates: list[_SeriesSet] = [()]
    while candidates:
        for series_set in candidates:
            posterior = grid.posterior_given(series_set, signs, unit)
            log_weights = posterior.log_weights + len(series_set) * prior_log_odds
            posteriors[series_set] = posterior._replace(log_weights=log_weights)
            log_probability[series_set] = float(logsumexp(log_weights))
        cutoff = max(log_probability.values()) - _MAX_LOG_PROBABILITY_DEFICIT
        ranked = sorted(candidates, key=lambda series_set: -log_probability[series_set])
        beam = [series_set for series_set in ranked[:_BEAM_WIDTH] if log_probability[series_set] > cutoff]
        extensions = {
            tuple(sorted((*series_set, added)))
            for series_set in beam
            for added in range(n_series)
            if added not in series_set
        }
        candidates = sorted(extensions)
    return posteriors


def average(evidence: Evidence, signs: Array, unit: float) -> Average:
    """Return the posterior over the cycles, and that of the intercept and the slopes given each cycle.

    `signs` holds each series' monotone constraint: 1, -1, or 0 for none. `unit` is the standard deviation of a loan's
    latent value. Under each cycle, the mixture over the sets of series is reduced to its mean and covariance. Cycles of
    negligible probability are dropped.
    """
    n_series = evidence.n_series
    grid = _CycleGrid.of(evidence, unit)
    posteriors = _search_series_sets(grid, n_series, signs, unit)

    log_weights = np.array([posterior.log_weights for posterior in posteriors.values()])  # The shape is (sets, cycles).
    cycle_weights = softmax(logsumexp(log_weights, axis=0))
    set_weights_given_cycle = softmax(log_weights, axis=0)

    n_cycles = len(cycle_weights)
    means = np.zeros((n_cycles, 1 + n_series))
    second_moments = np.zeros((n_cycles, 1 + n_series, 1 + n_series))
    inclusion = np.zeros(n_series)
    for set_weight, (series_set, posterior) in zip(set_weights_given_cycle, posteriors.items()):
        positions = _positions_with_intercept(series_set)
        set_second_moments = posterior.covariances + posterior.means[:, :, None] * posterior.means[:, None, :]
        means[:, positions] += set_weight[:, None] * posterior.means
        second_moments[:, positions[:, None], positions] += set_weight[:, None, None] * set_second_moments
        inclusion[list(series_set)] += set_weight @ cycle_weights
    covariances = second_moments - means[:, :, None] * means[:, None, :]

    # Imposing the signs on one series after the other can push an earlier slope back across zero.
    slopes = means[:, 1:]
    slopes[slopes * signs < 0] = 0.0

    kept = cycle_weights > _MIN_CYCLE_WEIGHT
    kept_weights = cycle_weights[kept] / cycle_weights[kept].sum()
    return Average(grid.cycles[kept], kept_weights, means[kept], covariances[kept], inclusion)
