"""The pooled-cell Vecchia GP against a dense one."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from tests.helpers import DenseLaplace, field_data
from zoctn_gpb import FractionalLinear, ZOCTNGPBoost
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.likelihood.laplace import LatentField
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.likelihood.row_terms import RowTerms
from zoctn_gpb.engines.task import GPOptions, Task, TaskData
from zoctn_gpb.gp.kernel import Kernel
from zoctn_gpb.gp.neighbours import nearest_earlier


def dense_twin(model, X, y, coords, weight=1.0):
    """Return the dense Laplace GP that has the fitted model's fixed effects and parameters."""
    fixed = model.fitted_.fixed_effects(X.to_numpy())
    return DenseLaplace(y, fixed, coords, model.likelihood_params_, model.gp_params_, weight)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("first_axis", [0, 1], ids=["spatiotemporal", "spatial"])
def test_with_all_neighbours_it_is_the_dense_laplace_gp(smoothness, first_axis):
    X, y, coords, _ = field_data(400, sites=20, periods=3, sigma=0.3)
    coords = coords[:, first_axis:]
    weight = np.random.default_rng(1).uniform(0.5, 2, 400)
    model = ZOCTNGPBoost(n_estimators=10, n_neighbors=60, smoothness=smoothness, engine="custom")
    model.set_params(weight_type="counts").fit(X, y, coords, weight)
    dense = dense_twin(model, X, y, coords, weight / weight.mean())
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(model.predict_gp(dense.cells)["mean"], dense.mode, atol=1e-7)
    new_cells = dense.cells[:15] + np.array([1, 0.3, -0.2])[first_axis:]
    mean, covariance = dense.predict(new_cells)
    predicted = model.predict_gp(new_cells)
    np.testing.assert_allclose(predicted["mean"], mean, atol=1e-7)
    np.testing.assert_allclose(predicted["sd"] ** 2, np.diag(covariance), rtol=1e-5)
    sigma = model.predict_distribution(X[:15], new_cells).sigma
    np.testing.assert_allclose(sigma**2, model.likelihood_params_["sigma"] ** 2 + np.diag(covariance), rtol=1e-6)


def test_the_default_neighbours_come_close_and_joint_draws_have_the_dense_covariance():
    X, y, coords, _ = field_data(3000, sites=120, periods=5)
    model = FractionalLinear(engine="custom").fit(X, y, coords)
    dense = dense_twin(model, X, y, coords)
    new_cells = np.unique(np.column_stack([np.full(len(coords), 2005), coords[:, 1:]]), axis=0)
    mean, covariance = dense.predict(new_cells)
    sd = np.sqrt(np.diag(covariance))
    predicted = model.predict_gp(new_cells)
    # docs/engines.md states these three errors.
    assert abs(model.log_likelihood_ - dense.log_likelihood) < 0.005 * len(dense.cells)
    assert np.abs(predicted["mean"] - mean).max() < 0.15 * sd.mean()
    np.testing.assert_allclose(predicted["sd"], sd, rtol=0.005)
    error = model.fitted_.fit.posterior.joint_error(new_cells)
    draws = error.draw(np.random.default_rng(0), 40_000)
    assert np.abs(np.cov(draws.T) - covariance).max() < 0.05 * covariance.max()
    assert error.variance_of_sum(np.ones(len(new_cells))) == pytest.approx(covariance.sum(), rel=0.1)
    assert draws.sum(axis=1).var() == pytest.approx(error.variance_of_sum(np.ones(len(new_cells))), rel=0.03)


def test_the_marginal_likelihood_equals_gpboosts_published_value(real_data):
    data = pd.read_csv(real_data / "gpboost_zoctn_test.csv")
    points = np.column_stack([data["group"] * 1000.0, np.zeros(100)])
    field = LatentField(points, GPOptions(fixed={"variance": 0.9, "space_range": 1.0}), 0.5, 0)
    objective = Objective(
        RowTerms(LIKELIHOODS["zoctn"], data["y"].to_numpy(), np.ones(100)), np.ones((100, 1)), None, field
    )
    start = field.new_mode(field.kernel(np.empty(0), 1.5))
    approximation = objective.approximate(np.array([0.0, np.log(0.5), -0.5, np.log(1.2)]), start, 1e-14)
    assert -approximation.log_likelihood == pytest.approx(116.2406869, abs=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "has_scale_features", "fixed"),
    [
        (LIKELIHOODS["zoctn"], False, {}),
        (SplineLikelihood(np.array([-2.0, 0.0, 2.0])), True, {"time_range": 3.0}),
        (LIKELIHOODS["censored_gamma"], False, {}),
        (LIKELIHOODS["censored_gamma"], False, {"variance": 0.02}),
    ],
)
def test_the_marginal_likelihoods_gradient_equals_differences(likelihood, has_scale_features, fixed):
    X, y, coords, _ = field_data(300, sites=12, periods=3, sigma=0.35)
    design = np.column_stack([np.ones(300), X])
    task = Task(TaskData(design, y, np.linspace(0.5, 2, 300), coords), likelihood, GPOptions(40, fixed=fixed))
    objective, point = maximum_likelihood.begin(task, design, design[:, 1:3] if has_scale_features else None)
    objective.mode_tolerance = 1e-18
    x = point.x + 0.03

    def value(step):
        return objective.evaluate(x + step, point.mode).value

    differences = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(objective.evaluate(x, point.mode).gradient, differences, rtol=1e-4, atol=2e-3)


def test_nearest_earlier_neighbours_equal_brute_force():
    points = np.random.default_rng(0).random((700, 3))
    distances = cdist(points, points)
    for i, neighbours in enumerate(nearest_earlier(points, 8)):
        assert set(neighbours[neighbours >= 0]) == set(np.argsort(distances[i, :i])[:8])


def test_the_last_digits_of_the_ranges_do_not_choose_among_equally_near_neighbours():
    rng = np.random.default_rng(0)
    cells = rng.permutation([(year, *site) for site in rng.random((6, 2)) for year in range(2000, 2010)])
    kernels = [Kernel(1.0, 0.7 * (1 + error), 2.3 * (1 - error)) for error in np.arange(8) * 1e-10]
    assert len({nearest_earlier(kernel.scaled(cells), 8).tobytes() for kernel in kernels}) > 1
    assert len({nearest_earlier(kernel.scaled_for_neighbours(cells), 8).tobytes() for kernel in kernels}) == 1
    kernel = Kernel(1.0, 0.712345, 2.345678)
    np.testing.assert_array_equal(kernel.scaled_for_neighbours(cells), Kernel(1.0, 0.7123, 2.346).scaled(cells))
