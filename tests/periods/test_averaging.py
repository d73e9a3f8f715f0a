"""The average over cycles and series, in limiting cases and against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.periods import dense
from tests.periods.cases import UNIT, YEARS_WITH_GAPS, fit_posterior, simulate_loans
from zoctn_gpb.periods import averaging


def without_information(loans):
    """Return the loans with errors so large that the posterior is the prior."""
    return replace(loans, error_variance=np.full(len(loans.y), 1e14))


@pytest.mark.parametrize("n_series", [2, 3, 5])
def test_without_information_a_series_has_a_chance_of_one_in_four_and_no_effect(n_series):
    posterior = fit_posterior(without_information(simulate_loans(YEARS_WITH_GAPS, [0.1] * n_series)))
    assert_allclose(posterior.average.inclusion, np.full(n_series, 0.25))
    assert_allclose(posterior.slopes, np.zeros(n_series), atol=1e-10)


def test_without_information_a_constrained_slope_has_the_mean_of_its_half_normal_prior():
    posterior = fit_posterior(without_information(simulate_loans(YEARS_WITH_GAPS, [0.1, 0.1])), [1, -1])
    expected = 0.25 * UNIT * dense.SLOPE_SD * np.sqrt(2 / np.pi)
    assert_allclose(posterior.slopes, [expected, -expected], rtol=1e-6)


@pytest.mark.parametrize("persistence", [0.0, 0.5, 0.9])
def test_a_long_history_gives_the_true_step_size_and_persistence(persistence):
    """With 120 periods the standard errors are at most 0.1 for the persistence, and about 0.02 for the step size."""
    loans = simulate_loans(1900 + np.arange(120.0), step_size=0.2, persistence=persistence)
    average = fit_posterior(loans).average
    mean_step_size, mean_persistence, _ = average.weights @ average.cycles
    assert mean_step_size == pytest.approx(0.2, abs=0.04)
    assert mean_persistence == pytest.approx(persistence, abs=0.15)


def test_a_series_that_matters_is_found_among_more_series_than_the_beam_is_wide():
    slopes = np.zeros(14)
    slopes[[3, 13]] = 0.3, -0.2
    posterior = fit_posterior(simulate_loans(2000 + np.arange(20.0), slopes, loans_per_period=100))
    assert_allclose(posterior.slopes, slopes, atol=0.03)
    assert_allclose(posterior.average.inclusion[[3, 13]], 1, atol=1e-3)


def test_the_search_tries_no_pair_of_series_when_each_alone_is_ruled_out(monkeypatch):
    """The loans are so precise that each idle series costs over 9 in log probability."""
    loans = simulate_loans(YEARS_WITH_GAPS, [0.0, 0.0, 0.0])
    loans = replace(loans, y=0.1 * np.cos(loans.time), error_variance=np.full(len(loans.y), 1e-9))
    posterior_given = averaging._CycleGrid.posterior_given
    sets_tried = []

    def record(grid, series_set, *arguments):
        sets_tried.append(series_set)
        return posterior_given(grid, series_set, *arguments)

    monkeypatch.setattr(averaging._CycleGrid, "posterior_given", record)
    fit_posterior(loans)
    assert sets_tried == [(), (0,), (1,), (2,)]


@pytest.mark.parametrize("sign", [1, -1])
def test_constraints_on_two_collinear_series_hold_under_every_cycle(sign):
    """The data ask for the wrong sign in the second series, and correcting it pushes the first below zero."""
    loans = simulate_loans(YEARS_WITH_GAPS, [0.0, 0.0], loans_per_period=30)
    first = loans.series[:, 0]
    second = first + 0.5 * loans.series[:, 1]
    loans = replace(loans, series=np.column_stack([first, second]), y=loans.y + sign * (0.3 * first - 0.5 * second))
    slopes_by_cycle = fit_posterior(loans, [sign, sign]).average.means[:, 1:]
    assert (sign * slopes_by_cycle >= 0).all()
    assert_allclose(slopes_by_cycle, 0, atol=0.01)


def test_the_band_for_next_year_covers_cycles_drawn_from_the_prior_at_its_stated_rate():
    """A Bayesian interval is exact when the truth is drawn from its prior. The standard error here is 0.028."""
    rng = np.random.default_rng(0)
    size_weights = 1 / (1 + (dense.STEP_SIZES / dense.STEP_SIZE_SCALE) ** 2)
    times = 2000 + np.arange(9.0)
    next_year = np.eye(9)[-1]
    covered = []
    for _ in range(200):
        step_size = UNIT * rng.choice(dense.STEP_SIZES, p=size_weights / size_weights.sum())
        covariance = dense.ar1_covariance(times, step_size, rng.choice(dense.PERSISTENCES), 0)
        levels = np.linalg.cholesky(covariance) @ rng.standard_normal(9)
        y = rng.normal(levels[:-1], 0.02)
        joint = fit_posterior(dense.GaussianLoans(times[:-1], np.empty((8, 0)), y, np.full(8, 0.02**2))).at(times)
        covered.append(joint.quantile(next_year, 0.1) < levels[-1] < joint.quantile(next_year, 0.9))
    assert np.mean(covered) == pytest.approx(0.8, abs=0.07)
