"""The population stability index (PSI) follows its formula, and is judged against 0.1, 0.25 and noise."""

import numpy as np
import pytest
from scipy import stats

from zoctn_gpb.inputs.column import Column
from zoctn_gpb.validation import stability


def psi(training_counts, new_counts):
    """Return the PSI as the sum of the two Kullback-Leibler divergences."""
    return stats.entropy(training_counts, new_counts) + stats.entropy(new_counts, training_counts)


def codes(counts, blanks=0):
    return np.r_[np.repeat(np.arange(len(counts)), counts), np.full(blanks, np.nan)]


def categorical_column(counts, blanks=0):
    return Column("kind", "category", tuple("abcdef"[: len(counts)])).summarised(codes(counts, blanks))


def test_the_psi_is_the_symmetric_kullback_leibler_divergence():
    training_counts = np.array([500.0, 300.0, 200.0])
    new_counts = np.array([20.0, 30.0, 70.0])
    assert stability.population_stability_index(training_counts, new_counts) == pytest.approx(
        psi(training_counts, new_counts)
    )


def test_an_empty_bin_is_given_half_a_loan():
    expected = 0.5 * np.log(1 / 0.5) + (0.005 - 0.5) * np.log(0.005 / 0.5)
    assert stability.population_stability_index(np.array([50.0, 50.0]), np.array([100.0, 0.0])) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(("count", "status"), [(650, "pass"), (660, "warn"), (730, "warn"), (740, "fail")])
def test_a_psi_warns_above_01_and_fails_above_025(count, status):
    """The four indices are 0.093, 0.106, 0.229 and 0.251."""
    check = stability.drift(categorical_column([500, 500]), codes([count, 1000 - count]))
    assert check.figure == pytest.approx(psi([500, 500], [count, 1000 - count]))
    assert check.status == status


@pytest.mark.parametrize(("multiple", "status"), [(3, "unknown"), (6, "fail")])
def test_a_large_psi_is_unknown_while_it_could_be_noise(multiple, status):
    """The PSI of 0.428 gives chi-squared statistics of 11.2 and 19.8. The critical value is about 16."""
    check = stability.drift(categorical_column([80, 60, 60]), codes(multiple * np.array([7, 1, 2])))
    assert check.status == status


def test_blanks_have_a_bin_of_their_own():
    check = stability.drift(categorical_column([500, 400], blanks=100), codes([150, 150], blanks=200))
    assert check.figure == pytest.approx(psi([500, 400, 100], [150, 150, 200]))


def test_a_few_rare_labels_that_change_places_are_no_shift():
    check = stability.drift(categorical_column([600, 380, 19, 1]), codes([600, 380, 1, 19]))
    assert check.status == "pass"


def test_each_common_value_of_a_number_has_its_bin():
    column = Column("term", "number").summarised(codes([300, 400, 300], blanks=250))
    check = stability.drift(column, codes([100, 150, 250], blanks=50))
    assert check.figure == pytest.approx(psi([300, 400, 300, 250], [100, 150, 250, 50]))


def test_a_continuous_feature_is_cut_into_ten_bins():
    """Values move within the lowest twentieth and the highest, which ten bins cannot see."""
    training = np.linspace(0, 1, 2000)
    column = Column("ltv", "number").summarised(training)
    assert stability.drift(column, training.clip(0.05, 0.95)).figure == pytest.approx(0, abs=1e-12)


def test_the_psi_of_a_shifted_normal_is_that_of_its_deciles():
    """The stored quantiles lie 1.25 points below the deciles, which changes the index by under 2%."""
    training = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    shifted_shares = np.diff(stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, 11)), loc=0.6))
    check = stability.drift(Column("ltv", "number").summarised(training), training + 0.6)
    assert check.figure == pytest.approx(psi(np.ones(10), shifted_shares), rel=0.02)


@pytest.mark.parametrize(
    ("kind", "is_time_varying", "status"),
    [("number", False, "fail"), ("number", True, "unknown"), ("date", False, "unknown")],
)
def test_dates_and_features_that_move_with_time_never_fail(kind, is_time_varying, status):
    training = np.linspace(2000, 2010, 1000)
    column = Column("start", kind).summarised(training)
    assert stability.drift(column, training + 8, is_time_varying).status == status
    assert stability.drift(column, training, is_time_varying).status == "pass"


@pytest.mark.parametrize("column", [None, Column("ltv", "measure", low=0, high=1)])
def test_the_psi_is_unknown_without_a_training_distribution(column):
    check = stability.drift(column, np.linspace(0, 1, 100))
    assert check.status == "unknown"
    assert np.isnan(check.figure)
