"""A dense reference for the period effect, which shares no code with the package.

The package reduces the loans to an information matrix, diagonalises it, and searches among the sets of series. The
reference writes out the covariance of all loans for every cycle and every set, and conditions on the observations.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, optimize, special, stats

# The priors are stated again and not imported, so that a change to them in the package fails a test.
# Step sizes and standard deviations are in units of the standard deviation of a loan's latent value.
PERSISTENCES = (0.0, 0.1, 0.3, 0.5, 0.62, 0.72, 0.82, 0.9, 0.96, 0.99)
STEP_SIZES = np.geomspace(0.005, 1.5, 18)
STEP_SIZE_SCALE = 0.3
SLOPE_SD = 0.3
INTERCEPT_SD = 10.0
PRIOR_INCLUSION = 0.25

HALF_LINE_RULE = np.polynomial.legendre.leggauss(100)


@dataclass(frozen=True)
class GaussianLoans:
    """Observations of ``intercept + cycle(time) + series . slopes``, with independent normal errors."""

    time: np.ndarray  # (loans,)
    series: np.ndarray  # (loans, series)
    y: np.ndarray  # (loans,)
    error_variance: np.ndarray  # (loans,)

    def design(self, times):
        """Return the matrix that maps the values at `times`, followed by the slopes, to the loans' means."""
        return np.hstack([self.time[:, None] == times, self.series])


def ar1_covariance(times, step_size, persistence, noise_ratio):
    """Return the covariance of a stationary AR(1) process plus white noise, at distinct times."""
    lags = np.abs(times[:, None] - times)
    stationary_variance = step_size**2 / (1 - persistence**2)
    return stationary_variance * persistence**lags + noise_ratio * step_size**2 * np.eye(len(times))


def condition(prior, design, y, error_variance):
    """Return the log marginal likelihood, and the posterior mean and covariance of a zero-mean normal vector."""
    cross = design @ prior
    root = np.linalg.cholesky(cross @ design.T + np.diag(error_variance))
    white_y = linalg.solve_triangular(root, y, lower=True)
    white_cross = linalg.solve_triangular(root, cross, lower=True)
    log_likelihood = -white_y @ white_y / 2 - np.log(np.diag(root)).sum() - len(y) * np.log(2 * np.pi) / 2
    return log_likelihood, white_cross.T @ white_y, prior - white_cross.T @ white_cross


def mixture_moments(weights, means, covariances):
    """Return the mean and covariance of a mixture. The weights need not sum to 1."""
    mean = np.average(means, axis=0, weights=weights)
    deviations = np.asarray(means) - mean
    central_moments = [covariance + np.outer(gap, gap) for gap, covariance in zip(deviations, covariances)]
    return mean, np.average(central_moments, axis=0, weights=weights)


def mixture_quantile(weights, means, sds, probability):
    """Return a quantile of a mixture of normal numbers."""
    return optimize.bisect(lambda x: weights @ stats.norm.cdf(x, means, sds) - probability, -100, 100, xtol=1e-13)


def restrict_sign(log_likelihood, mean, covariance, position, sign):
    """Return what `condition` would under a half-normal prior on one entry.

    That entry's posterior is integrated numerically over the half-line. The others follow it by linear regression.
    """
    sd = np.sqrt(covariance[position, position])
    nodes, node_weights = HALF_LINE_RULE
    half_line_length = max(sign * mean[position], 0) + 9 * sd
    values = sign * half_line_length * (nodes + 1) / 2
    density = np.exp(-(((values - mean[position]) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    masses = node_weights * half_line_length / 2 * density
    restricted_mean = np.average(values, weights=masses)
    restricted_variance = np.average((values - restricted_mean) ** 2, weights=masses)
    regression = covariance[position] / sd**2
    return (
        log_likelihood + np.log(2 * masses.sum()),
        mean + regression * (restricted_mean - mean[position]),
        covariance + np.outer(regression, regression) * (restricted_variance - sd**2),
    )


class DenseAverage:
    """The posterior over every cycle of the grid and every set of series.

    The unknown vector holds the intercept plus the cycle at each of `times`, then the slopes, then any other terms.
    `other_terms` is the design and the prior covariance of those: linear coefficients, or a GP's cells.
    `constraint` is the position of one series and the sign that its slope must have.
    """

    def __init__(self, loans, unit, new_times=(), noise_ratios=(0.0,), constraint=None, other_terms=None):
        self.times = np.union1d(loans.time, new_times)
        grid = product(noise_ratios, PERSISTENCES, unit * STEP_SIZES)
        self.cycles = np.array([(step_size, persistence, noise) for noise, persistence, step_size in grid])
        self.sets = np.array(list(product([0, 1], repeat=loans.series.shape[1])), int)
        other_design, other_prior = other_terms or (np.empty((len(loans.y), 0)), np.empty((0, 0)))
        design = np.hstack([loans.design(self.times), other_design])

        shape = (len(self.cycles), len(self.sets))
        log_posterior = np.empty(shape)
        self.means = np.empty((*shape, design.shape[1]))
        self.covariances = np.empty((*shape, design.shape[1], design.shape[1]))
        for i, cycle in enumerate(self.cycles):
            period_prior = ar1_covariance(self.times, *cycle) + (unit * INTERCEPT_SD) ** 2
            cycle_prior_weight = 1 / (1 + (cycle[0] / (unit * STEP_SIZE_SCALE)) ** 2)
            for j, included in enumerate(self.sets):
                prior = linalg.block_diag(period_prior, np.diag(included * (unit * SLOPE_SD) ** 2), other_prior)
                posterior = condition(prior, design, loans.y, loans.error_variance)
                if constraint is not None and included[constraint[0]]:
                    posterior = restrict_sign(*posterior, len(self.times) + constraint[0], constraint[1])
                log_likelihood, self.means[i, j], self.covariances[i, j] = posterior
                set_prior_weight = np.prod(np.where(included, PRIOR_INCLUSION, 1 - PRIOR_INCLUSION))
                log_posterior[i, j] = log_likelihood + np.log(cycle_prior_weight * set_prior_weight)
        self.weights = special.softmax(log_posterior)
        self.inclusion = self.weights.sum(axis=0) @ self.sets

    def moments(self):
        """Return the posterior mean and covariance, with no cycle left out."""
        size = self.means.shape[-1]
        return mixture_moments(
            self.weights.ravel(), self.means.reshape(-1, size), self.covariances.reshape(-1, size, size)
        )

    def by_cycle(self, min_weight=1e-4):
        """Return the cycles above this weight, their weights, and the posterior means and covariances given each.

        The default is the weight below which the package drops a cycle.
        """
        weights = self.weights.sum(axis=1)
        kept = np.flatnonzero(weights > min_weight)
        means, covariances = zip(*(mixture_moments(self.weights[i], self.means[i], self.covariances[i]) for i in kept))
        return self.cycles[kept], weights[kept] / weights[kept].sum(), np.array(means), np.array(covariances)
