"""The quick mean of ZOC-TN with a spline, against adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, special

from zoctn_gpb.distributions import ZOCTN
from zoctn_gpb.distributions.spline import Spline

SPLINE = Spline(np.array([-3.0, -0.4, 0.7, 2.5]), np.array([0.5, -0.6, 0.3, -0.2]))


def integrated_mean(row):
    """Return the mean of P(Y > y) between the logits -20 and 20, which leave out 4e-9 of the range of y."""

    def survival_times_dy(logit):
        return (1 - row.cdf_at_logit(np.array([logit]))[0]) * special.expit(logit) * special.expit(-logit)

    points = np.clip(row[:, None].breakpoints().ravel(), -19, 19)
    return integrate.quad(survival_times_dy, -20, 20, points=points, epsabs=1e-13, limit=300)[0] / np.tanh(10)


@pytest.mark.parametrize(("a", "b"), [(0.0, 1.0), (4.0, 0.03), (-1.0, 20.0)])
def test_the_mean_is_exact_for_wide_rows_and_close_for_sharp_ones(a, b):
    rows = ZOCTN([0.5, -0.1, 0.9, 0.31, 0.62], [0.046, 0.2, 1.5, 0.02, 0.001], a, b, spline=SPLINE)
    errors = np.abs(rows.mean() - [integrated_mean(rows[k]) for k in range(5)])
    assert errors[:3].max() < 1e-10 and errors[3:].max() < 1e-7


@pytest.mark.parametrize("shape", [{"a": [0.0, 1.0], "b": 1.0}, {"a": 0.0, "b": [1.0, 2.0]}])
def test_rows_with_different_interiors_each_get_their_own_mean(shape):
    rows = ZOCTN(0.3, 0.2, **shape, spline=SPLINE)
    np.testing.assert_allclose(rows.mean(), [integrated_mean(rows[k]) for k in range(2)], atol=1e-7)
    assert rows[:0].mean().shape == (0,)
