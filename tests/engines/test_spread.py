"""The rule that turns a held-out excess into a factor for sigma, and the shift that keeps the mean."""

import numpy as np
import pytest

from zoctn_gpb.engines.spread import shift_for_mean, spread_factor


@pytest.mark.parametrize(("excess", "factor"), [(0.1, 1.05), (-0.1, 0.95), (0.0, 1.0), (3.0, 1.5), (-0.9, 0.8)])
def test_an_excess_of_one_standard_error_is_halved_and_a_large_one_is_limited(excess, factor):
    assert spread_factor(excess, n_rows=50, limits=(0.8, 1.5)) == pytest.approx(factor)


@pytest.mark.parametrize(("wanted", "shift"), [(2.0, np.log(2)), (0.5, -np.log(2)), (3.0, None), (0.3, None)])
def test_the_shift_gives_the_wanted_mean_if_that_is_within_reach(wanted, shift):
    assert shift_for_mean(np.exp, wanted, max_shift=1.0, tolerance=1e-10) == pytest.approx(shift)
