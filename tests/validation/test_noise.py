"""The standard error of a mean over periods agrees with textbook estimators, which are computed another way here."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

from zoctn_gpb.validation import noise

ERRORS = np.array([0.05, 0.07, 0.04, 0.01, -0.02, -0.01])
LOANS = np.array([100.0, 300.0, 150.0, 80.0, 220.0, 150.0])
YEARS = np.array([2001.0, 2002.0, 2003.0, 2005.0, 2006.0, 2006.5])


def reml_standard_error(errors, loans, years, persistences):
    """Return the geometric mean of the standard errors under each cycle, weighted by its restricted likelihood.

    The restricted likelihood is taken from its definition, as the density of contrasts that do not involve the mean.
    """
    contrasts = linalg.null_space(np.ones((1, len(errors))))
    residuals = contrasts.T @ errors
    shares = loans / loans.sum()
    log_likelihoods = []
    standard_errors = []
    for persistence, cycle_share in product(persistences, (0.3, 0.7, 0.95, 1.0)):
        cycle = persistence ** np.abs(years[:, None] - years)
        covariance = cycle_share * cycle + (1 - cycle_share) * np.diag(loans.mean() / loans)
        residual_covariance = contrasts.T @ covariance @ contrasts
        scale = residuals @ np.linalg.solve(residual_covariance, residuals) / len(residuals)
        log_likelihoods.append(stats.multivariate_normal.logpdf(residuals, cov=scale * residual_covariance))
        standard_errors.append(np.sqrt(scale * shares @ covariance @ shares))
    return stats.gmean(standard_errors, weights=special.softmax(log_likelihoods))


@pytest.mark.parametrize("n_periods", [2, 6])
def test_independent_periods_of_equal_size_give_students_t_test(n_periods):
    errors = ERRORS[:n_periods]
    estimate = noise.independent(errors, np.full(n_periods, 50.0))
    t_test = stats.ttest_1samp(errors, 0)
    assert estimate.mean == pytest.approx(errors.mean())
    assert estimate.std_error == pytest.approx(stats.sem(errors))
    assert estimate.p_value == pytest.approx(t_test.pvalue)
    assert estimate.mean + estimate.half_width(0.8) == pytest.approx(t_test.confidence_interval(0.8).high)


def test_unequal_periods_get_the_jackknife_and_kishs_effective_number():
    mean = np.average(ERRORS, weights=LOANS)
    left_out = np.array([np.average(np.delete(ERRORS, k), weights=np.delete(LOANS, k)) for k in range(6)])
    estimate = noise.independent(ERRORS, LOANS)
    assert estimate.mean == pytest.approx(mean)
    assert estimate.std_error == pytest.approx(np.sqrt(5 / 6 * np.sum((left_out - mean) ** 2)))
    assert estimate.df == pytest.approx(1000**2 / 199_800 - 1)


def test_a_dominant_period_leaves_one_degree_of_freedom():
    assert noise.independent(ERRORS[:3], np.array([1000.0, 1.0, 1.0])).df == 1


def test_one_period_has_a_mean_but_no_standard_error():
    one_period = (ERRORS[:1], LOANS[:1], YEARS[:1])
    for estimate in (noise.persistent(*one_period), noise.pretested(*one_period)):
        assert estimate.mean == 0.05
        assert np.isnan([estimate.std_error, estimate.p_value]).all()


def test_no_period_has_no_mean():
    assert np.isnan(noise.independent(np.empty(0), np.empty(0)).mean)


def test_the_standard_error_is_averaged_over_cycles_that_keep_from_04_to_085():
    estimate = noise.persistent(ERRORS, LOANS, YEARS)
    assert estimate.mean == pytest.approx(np.average(ERRORS, weights=LOANS))
    assert estimate.std_error == pytest.approx(reml_standard_error(ERRORS, LOANS, YEARS, (0.4, 0.7, 0.85)))
    assert estimate.df == 5


def test_allowing_for_a_cycle_is_never_surer_than_the_jackknife():
    errors = np.array([0.1, 0.0, 0.0, 0.0, 0.0, 0.0])
    loans = np.array([2000.0, 100.0, 100.0, 100.0, 100.0, 100.0])
    jackknife = noise.independent(errors, loans).std_error
    assert reml_standard_error(errors, loans, YEARS, (0.4, 0.7, 0.85)) < jackknife
    assert noise.persistent(errors, loans, YEARS).std_error == jackknife


def test_two_periods_are_compared_as_independent():
    assert noise.pretested(ERRORS[:2], np.ones(2), YEARS[:2]).std_error == pytest.approx(0.01)


def differences_with_serial_correlation(z_score, years):
    """Return a series whose serial correlation is `z_score` standard deviations above that of independent periods.

    The mean and the standard deviation of the statistic come from simulation.
    """
    kernel = 0.7 ** np.abs(years[:, None] - years)

    def statistic(series):
        centred = series - series.mean(axis=-1, keepdims=True)
        return np.sum((centred @ kernel) * centred, axis=-1) / np.sum(centred**2, axis=-1)

    def mixture(trend_share):
        return trend_share * (years - years.mean()) + (1 - trend_share) * (-1.0) ** np.arange(len(years))

    null = statistic(np.random.default_rng(0).standard_normal((200_000, len(years))))
    target = null.mean() + z_score * null.std()
    return mixture(optimize.brentq(lambda share: statistic(mixture(share)) - target, 0, 1))


def test_a_comparison_takes_periods_to_be_independent_while_neighbours_are_not_alike():
    differences = differences_with_serial_correlation(0.39, YEARS)
    assert noise.pretested(differences, np.ones(6), YEARS).std_error == pytest.approx(stats.sem(differences))


def test_a_comparison_allows_for_strong_persistence_once_neighbours_are_alike():
    differences = differences_with_serial_correlation(0.41, YEARS)
    expected = reml_standard_error(differences, np.ones(6), YEARS, (0.7, 0.85, 0.95))
    assert noise.pretested(differences, np.ones(6), YEARS).std_error == pytest.approx(expected)


def test_the_same_error_in_every_period_has_a_standard_error_of_nothing():
    errors = np.full(11, 0.6) - 0.4
    assert noise.persistent(errors, np.full(11, 100.0), np.arange(11.0)).std_error < 1e-12
