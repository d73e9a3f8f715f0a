"""The cycle's covariance and the summary of the loans, against hand calculations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.periods.cases import YEARS_WITH_GAPS, evidence_from, simulate_loans
from tests.periods.dense import ar1_covariance
from zoctn_gpb.periods.evidence import cycle_covariance


def test_the_cycles_covariance_halves_each_year_at_a_persistence_of_one_half():
    covariance = cycle_covariance(np.array([2000.0, 2003]), np.array([2000.0, 2001, 2002]), 0.5, 0.3)
    assert_allclose(covariance, [[4 / 3 + 0.3, 2 / 3, 1 / 3], [1 / 6, 1 / 3, 2 / 3]])


@pytest.mark.parametrize("persistence", [0.0, 0.3, 0.9])
def test_the_cycle_and_its_reference_have_the_covariance_of_the_ar1_recursion(persistence):
    """The recursion runs for 300 years before the first period, so that its start is forgotten."""
    innovations = np.eye(311)
    responses = np.zeros((311, 311))
    for year in range(1, 311):
        responses[year] = persistence * responses[year - 1] + innovations[year]
    observed = responses[(YEARS_WITH_GAPS - 1700).astype(int)]
    expected = observed @ observed.T
    assert_allclose(cycle_covariance(YEARS_WITH_GAPS, YEARS_WITH_GAPS, persistence, 0.0), expected, atol=1e-12)
    assert_allclose(ar1_covariance(YEARS_WITH_GAPS, 1.0, persistence, 0.0), expected, atol=1e-12)


def test_a_quarter_keeps_the_fourth_root_of_a_years_persistence():
    covariance = cycle_covariance(np.array([2000.0]), np.array([2000.0, 2000.25, 2001]), 0.9**4, 0.0)[0]
    assert_allclose(covariance / covariance[0], [1, 0.9, 0.9**4])


def test_times_that_differ_by_rounding_are_one_period():
    covariance = cycle_covariance(np.array([2000.0]), np.array([2000 + 1e-9, 2000 + 1 / 12]), 0.0, 0.3)
    assert_allclose(covariance, [[1.3, 0]])


def test_scaled_evidence_is_that_of_observations_in_other_units():
    loans = simulate_loans(YEARS_WITH_GAPS, [0.1])
    expected = evidence_from(replace(loans, y=3 * loans.y, error_variance=9 * loans.error_variance))
    scaled = evidence_from(loans).scaled(3)
    assert_allclose(scaled.information, expected.information)
    assert_allclose(scaled.score, expected.score)


def test_the_regressors_give_every_period_the_intercept_and_keep_the_slopes():
    evidence = evidence_from(simulate_loans(np.array([2000.0, 2001, 2002]), [0.1, 0.2]))
    assert evidence.n_periods == 3
    assert evidence.n_series == 2
    assert_allclose(evidence.regressors() @ [5, 6, 7], [5, 5, 5, 6, 7])
