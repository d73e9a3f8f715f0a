"""Valid but hard books are fitted, and to the right model: heavy censoring, stray places, and separated losses."""

from dataclasses import replace

import gpboost
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from benchmarks.hard_books import Traits, judge
from tests.helpers import field_data
from zoctn_gpb import FractionalLinear, ZOCTNGPBoost
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.boosting import gpboost_backend
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.engines.estimation.censored_ep import _CensoredCells, laplace_error
from zoctn_gpb.engines.task import GPOptions, Task, TaskData
from zoctn_gpb.errors import DataWarning, FitWarning


def rmse(model, X, y, coords=None):
    return np.sqrt(np.mean((model.predict(X, coords) - y) ** 2))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [0, 3, 6, 10, 49, 67, 132, 162, 188, 242])
def test_a_sample_of_the_stress_benchmark(seed):
    _, over_plain, over_past = judge(Traits.draw(seed))
    assert max(over_plain, over_past) <= 1.1


@pytest.mark.filterwarnings("error::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize("seed, side, noise", [(0, 30, 0.01), (8, 40, 0.01), (3, 40, 0.02)])
def test_a_strong_smooth_field_that_is_mostly_censored(seed, side, noise):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, side, (700, 2))
    X = rng.normal(size=(700, 2))
    latent = 0.4 + 1.5 * np.sin(coords[:, 0] / 7) * np.cos(coords[:, 1] / 5)
    y = np.clip(latent + rng.normal(0, noise, 700), 0, 1)
    model = ZOCTNGPBoost(n_estimators=8, engine="custom").fit(X[:450], y[:450], coords[:450])
    assert rmse(model, X[450:], y[450:], coords[450:]) < 0.03
    deep_in_cures = latent < -0.3
    assert model.predict(X[deep_in_cures], coords[deep_in_cures]).max() < 0.02


@pytest.mark.parametrize("cavity_mean", [-3.0, -0.5, -0.02, 0.0, 0.1, 2.0])
@pytest.mark.parametrize("cavity_sd", [0.025, 0.1, 1.0])
def test_a_cured_cell_has_its_exact_moments_however_far_its_neighbours_put_it(cavity_mean, cavity_sd):
    """A normal density times a normal distribution function has them in closed form."""
    y = np.array([0.0, 0.4])
    sigma = 0.01
    points = np.c_[[0, 1e3], [0.0, 0.0]]
    options = GPOptions(fixed={"variance": 1.0, "space_range": 1.0})
    task = Task(TaskData(points, y, np.ones(2), points), LIKELIHOODS["tobit"], options)
    objective, start = maximum_likelihood.begin(task, np.ones((2, 1)))
    point = objective.evaluate(np.array([0.0, np.log(sigma)]), start.mode)
    censored = _CensoredCells(objective, point.x, point.laplace)
    mean, variance = censored.tilted_moments(cavity_mean - censored.mode, np.array([cavity_sd**2]))

    total_sd = np.hypot(cavity_sd, sigma)
    z = -cavity_mean / total_sd
    inverse_mills_ratio = np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
    exact_mean = cavity_mean - cavity_sd**2 / total_sd * inverse_mills_ratio
    exact_sd = cavity_sd * np.sqrt(1 - (cavity_sd / total_sd) ** 2 * inverse_mills_ratio * (z + inverse_mills_ratio))
    assert mean + censored.mode == pytest.approx(exact_mean, abs=0.15 * exact_sd)
    assert np.sqrt(variance) == pytest.approx(exact_sd, rel=0.1)


def test_a_start_whose_mode_cannot_be_found_has_its_sigma_doubled_until_it_can(monkeypatch):
    X, y, coords, _ = field_data(200, sites=8)
    task = Task(TaskData(X.to_numpy(), y, np.ones(200), coords), LIKELIHOODS["tobit"])
    objective, point = maximum_likelihood.begin(task, np.ones((200, 1)))
    evaluate = objective.evaluate
    log_sigma = objective.layout.log_spread

    def fail_at_a_small_sigma(x, mode):
        return evaluate(x, mode) if x[log_sigma] > -3 else replace(point, value=-np.inf)

    monkeypatch.setattr(objective, "evaluate", fail_at_a_small_sigma)
    start = point.x.copy()
    start[log_sigma] = -5.0
    restarted = maximum_likelihood.restart(objective, start, point.mode)
    assert np.isfinite(restarted.value)
    assert restarted.x[log_sigma] == pytest.approx(-5 + 3 * np.log(2))


def test_a_place_where_every_loan_cured_is_forecast_to_cure():
    rng = np.random.default_rng(0)
    site = np.arange(900) % 3
    X = rng.normal(size=(900, 1))
    y = np.clip(np.array([-2, 0.5, 3])[site] + rng.normal(0, 0.05, 900), 0, 1)
    coords = np.c_[site, site % 2] * 9.5
    forecast = ZOCTNGPBoost(n_estimators=0, engine="custom").fit(X, y, coords).predict(X[:3], coords[:3])
    np.testing.assert_allclose(forecast, [0, 0.5, 1], atol=0.06)


def test_the_laplace_error_is_the_difference_from_an_exact_integral():
    """Cells this far apart are independent, so the true likelihood is a product of integrals over one variable."""
    y = np.array([0.0, 0.0, 1.0, 0.4, 0.0])
    sigma = 0.05
    gp_sd = 0.6
    points = np.c_[[0, 1e3, 2e3, 3e3, 1e3], np.zeros(5)]
    options = GPOptions(fixed={"variance": gp_sd**2, "space_range": 1.0})
    task = Task(TaskData(points, y, np.ones(5), points), LIKELIHOODS["tobit"], options)
    objective, start = maximum_likelihood.begin(task, np.ones((5, 1)))
    objective.mode_tolerance = 1e-10
    point = objective.evaluate(np.array([-0.1, np.log(sigma)]), start.mode)
    noise = stats.norm(0, sigma)
    mu = np.linspace(-5, 5, 20_001)
    prior = stats.norm.pdf(mu, -0.1, gp_sd)
    cell_likelihoods = [noise.cdf(-mu), noise.cdf(-mu) ** 2, noise.sf(1 - mu), noise.pdf(0.4 - mu)]
    exact = sum(np.log(integrate.trapezoid(likelihood * prior, mu)) for likelihood in cell_likelihoods)
    assert abs(point.log_likelihood - exact) > 0.2
    assert point.log_likelihood - laplace_error(objective, point) == pytest.approx(exact, abs=0.02)


def test_a_gp_does_not_stand_in_for_the_noise_where_nearly_all_loans_cure():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(800, 1))
    coords = rng.uniform(0, 10, (800, 2))
    y = np.clip(-0.45 + 0.15 * X[:, 0] + 0.22 * rng.normal(size=800), 0, 1)
    model = ZOCTNGPBoost(n_estimators=0, engine="custom").fit(X, y, coords)
    assert model.predict(X, rng.uniform(0, 10, (800, 2))).mean() == pytest.approx(y.mean(), rel=0.3)


def city():
    """Return X, y and the longitudes and latitudes of loans at 120 sites in a square of 20 km."""
    rng = np.random.default_rng(3)
    km = rng.uniform(0, 20, (120, 2))[rng.integers(120, size=1600)]
    X = pd.DataFrame({"x": rng.normal(size=1600)})
    field = 0.25 * np.sin(km[:, 0] / 2.5) * np.cos(km[:, 1] / 2.5)
    y = np.clip(0.5 + 0.1 * X["x"] + field + rng.normal(0, 0.15, 1600), 0, 1)
    return X, y, pd.DataFrame(km / 100 + np.array([-87.7, 41.8]), columns=["lon", "lat"])


@pytest.mark.parametrize("make_model", [lambda: ZOCTNGPBoost(n_estimators=15), FractionalLinear])
@pytest.mark.filterwarnings("error::zoctn_gpb.errors.DataWarning")
def test_a_far_off_place_or_a_second_city_does_not_spoil_the_gps_forecasts(make_model):
    X, y, coords = city()

    def held_out_rmse(places):
        model = make_model().fit(X[:900], y[:900], places[:900])
        return rmse(model, X[900:], y[900:], places[900:])

    clean_rmse = held_out_rmse(coords)
    stray = coords.copy()
    stray.iloc[7] = 0.0
    two_cities = coords.copy()
    two_cities.iloc[::2] += [-30, -7]
    with pytest.warns(DataWarning, match=r"'lon', 'lat' lie far.*row 7: \(0.0, 0.0\)"):
        assert held_out_rmse(stray) < 1.02 * clean_rmse
    assert held_out_rmse(two_cities) < 1.08 * clean_rmse


def test_a_far_off_date_does_not_change_the_kernels_estimate():
    X, y, coords, _ = field_data(2000, sites=25, periods=8, time_range=1.5)
    clean = FractionalLinear(engine="custom").fit(X, y, coords).gp_params_
    coords[0, 0] = 1900
    assert FractionalLinear(engine="custom").fit(X, y, coords).gp_params_ == pytest.approx(clean, rel=0.15)


@pytest.mark.parametrize("engine", ["native", "custom"])
def test_the_gp_has_next_to_no_variance_where_a_feature_separates_the_losses(engine):
    X, _, coords, _ = field_data(700, sites=30, periods=1)
    y = (X["u"] > 0.2) * 1.0
    model = ZOCTNGPBoost(n_estimators=20, engine=engine).fit(X, y, coords[:, 1:])
    assert model.gp_params_["variance"] < 0.1 * model.likelihood_params_["sigma"] ** 2
    assert np.abs(model.predict(X, coords[:, 1:]) - y).mean() < 0.02


@pytest.mark.parametrize("make_model", [lambda **options: ZOCTNGPBoost(n_estimators=5, **options), FractionalLinear])
def test_gpboost_never_leaves_an_estimate_worse_than_it_found_it(make_model, monkeypatch):
    X, y, coords, _ = field_data(400, sites=12, periods=3)
    expected = make_model(engine="native").fit(X, y, coords).predict(X, coords)
    read = gpboost_backend._read_parameters
    monkeypatch.setattr(gpboost_backend, "_read_parameters", lambda *arguments: read(*arguments) + 0.05)
    np.testing.assert_array_equal(make_model(engine="native").fit(X, y, coords).predict(X, coords), expected)

    def fail(*_, **__):
        raise gpboost.basic.GPBoostError("not positive definite")

    monkeypatch.setattr(gpboost.GPModel, "fit", fail)
    with pytest.warns(FitWarning, match="is kept.*positive definite"):
        np.testing.assert_array_equal(make_model(engine="native").fit(X, y, coords).predict(X, coords), expected)


@pytest.mark.parametrize(("n", "n_folds"), [(300, 5), (900, 3), (5000, 1)])
@pytest.mark.parametrize("dated", [False, True])
def test_small_books_hold_out_several_folds(n, n_folds, dated):
    time = np.arange(n) * 5 // n if dated else None
    folds = holdout.folds(TaskData(np.zeros((n, 1)), np.full(n, 0.5), np.ones(n), None, time), 0)
    assert len(folds) == n_folds
    assert np.sum(folds, axis=0).max() == 1
    if dated:
        assert [set(time[fold]) for fold in folds] == [{4 - k} for k in range(n_folds)]


def test_gpboost_grows_its_trees_on_a_map_of_sea_ice():
    """Simulated: solid in the middle, open water outside, and a sharp edge. GPBoost's own mode search fails on it."""
    rng = np.random.default_rng(1)
    grid = np.mgrid[0:40, 0:40].reshape(2, -1).T * 25.0
    ice = 3.2 - np.hypot(*(grid - 480).T) / 130 + 0.5 * np.sin(grid[:, 0] / 60) * np.cos(grid[:, 1] / 80)
    y = np.clip(ice + rng.normal(0, 0.01, 1600), 0, 1).round(2)
    seen = rng.random(1600) < 0.4
    X = rng.normal(size=(1600, 1))
    model = ZOCTNGPBoost(n_estimators=3, engine="native").fit(X[seen], y[seen], grid[seen])
    assert model.n_estimators_ == 3
    assert rmse(model, X[~seen], y[~seen], grid[~seen]) < 0.03
