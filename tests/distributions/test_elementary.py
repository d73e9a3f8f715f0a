"""The compiled special functions, against mpmath."""

import mpmath
import numpy as np

from zoctn_gpb.distributions import Tobit, _compiled

POINTS = np.r_[np.linspace(-37, 37, 149), np.random.default_rng(0).normal(0, 2, 150), 1e-200]


def exact_values(function, points):
    """Evaluate an mpmath function at 350 digits, and round the results to floats."""
    with mpmath.workdps(350):
        return np.array([float(function(mpmath.mpf(float(x)))) for x in points])


def test_the_normal_cdf_and_expit_are_exact_far_into_the_tails():
    relative_error = _compiled.ndtr(POINTS) / exact_values(mpmath.ncdf, POINTS) - 1
    # The rounding of x itself causes a relative error that grows as x^2.
    assert (np.abs(relative_error) < 2e-15 * (2 + POINTS**2 / 4)).all()
    np.testing.assert_allclose(
        _compiled.expit(19 * POINTS), exact_values(lambda x: 1 / (1 + mpmath.exp(-x)), 19 * POINTS), rtol=2e-15
    )


def test_the_normal_quantile_is_exact_far_into_both_tails():
    tails = np.r_[np.geomspace(1e-15, 0.01, 60), np.linspace(0.01, 0.5, 60)]
    probabilities = np.r_[tails, 1 - tails]
    exact = exact_values(lambda probability: mpmath.sqrt(2) * mpmath.erfinv(2 * probability - 1), probabilities)
    np.testing.assert_allclose(_compiled.ndtri(probabilities), exact, rtol=0, atol=1e-13)


def test_infinite_arguments_give_the_limits_and_nan_stays_nan():
    extremes = np.array([-np.inf, -1e300, 0.0, 1e300, np.inf, np.nan])
    for function in (_compiled.ndtr, _compiled.expit):
        np.testing.assert_array_equal(function(extremes), [0, 0, 0.5, 1, 1, np.nan])


def test_a_boundarys_log_mass_and_its_slope_are_exact():
    points = np.r_[POINTS, 1e3, 1e6]
    terms = Tobit(points, 1.0).derivatives(0.0)
    np.testing.assert_allclose(terms.logpdf, exact_values(lambda x: mpmath.log(mpmath.ncdf(-x)), points), rtol=5e-13)
    np.testing.assert_allclose(
        terms.d_mu, exact_values(lambda x: -mpmath.npdf(x) / mpmath.ncdf(-x), points), rtol=5e-13
    )
