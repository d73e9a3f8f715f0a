"""Whole models with a period effect, against the dense reference.

The losses lie well inside (0, 1), so a Tobit model of them is Gaussian and the reference is exact, given sigma, the
kernel and the unit of the priors. What remains comes from the fit's stopping rule. Means must agree to a thousandth of
a standard deviation, and standard deviations to 0.1%.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.helpers import matern
from tests.periods import dense
from zoctn_gpb import FractionalLinear, downturn_lgd, simulate_portfolio

YEARS = np.array([2000, 2001, 2002, 2003, 2006, 2007, 2008, 2009])
SERIES = ["unemployment", "inflation"]
SITES = np.array([[0.0, 0.0], [1.0, 0.5], [3.0, 1.0], [4.0, 4.0]])
KERNEL = {"variance": 0.03**2, "space_range": 2.0, "time_range": 3.0}
# The loans to forecast lie in a training year, in a gap, one year ahead with a stress, and far ahead.
NEW_X = pd.DataFrame({"unemployment": [6.0, 5.0, 9.0, 6.5], "inflation": [2.0, 2.5, 1.0, 2.0]})
NEW_COORDS = np.column_stack([[2008, 2004, 2010, 2030], SITES])

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")  # the new loans leave the data's range


def simulate_book(has_gp, sigma=0.04):
    """Return X, y and the coordinates of two loans for each year and site, under a persistent cycle."""
    rng = np.random.default_rng(1)
    period = np.repeat(np.arange(len(YEARS)), 2 * len(SITES))
    coords = np.column_stack([YEARS[period], np.tile(SITES, (2 * len(YEARS), 1))])
    X = pd.DataFrame(rng.normal([6, 2], [1.5, 0.5], (len(YEARS), 2))[period], columns=SERIES)
    cycle = np.linalg.cholesky(dense.ar1_covariance(YEARS, 0.03, 0.8, 0)) @ rng.standard_normal(len(YEARS))
    y = rng.normal(0.5 + 0.04 * (X["unemployment"] - 6) + cycle[period], sigma)
    if has_gp:
        y += np.linalg.cholesky(matern(coords, coords, **KERNEL) + 1e-12 * np.eye(len(y))) @ rng.standard_normal(len(y))
    return X, y, coords


@dataclass
class Comparison:
    """A fitted model and its dense reference. The reference's series are standardised, and its losses centred."""

    model: FractionalLinear
    reference: dense.DenseAverage
    X: pd.DataFrame
    y: np.ndarray
    cells: np.ndarray | None

    def location(self, coords):
        """Return the arguments that tell the model when and where the loans are."""
        return {"time": coords[:, 0]} if self.cells is None else {"coords": coords}

    def loadings(self, X, coords):
        """Return the matrix that maps the reference's unknowns to the loans' latent means."""
        blocks = [coords[:, :1] == self.reference.times, standardise(X, self.X)]
        return np.hstack(blocks if self.cells is None else [*blocks, in_cells(coords, self.cells)])

    def moments(self, loadings):
        """Return the reference's mean and covariance of these linear combinations of its unknowns."""
        mean, covariance = dense.mixture_moments(*self.reference.by_cycle()[1:])
        return loadings @ mean, loadings @ covariance @ loadings.T

    def quantile(self, loading, probability):
        """Return the reference's quantile of one linear combination of its unknowns."""
        _, weights, means, covariances = self.reference.by_cycle()
        return dense.mixture_quantile(weights, means @ loading, np.sqrt(covariances @ loading @ loading), probability)


def standardise(X, training_X):
    return ((X - training_X.mean()) / training_X.std(ddof=0)).to_numpy()


def in_cells(coords, cells):
    """Return the indicators of each loan's cell, of shape (loans, cells)."""
    return (coords[:, None] == cells).all(axis=2)


def prior_unit(model, fitted_means):
    """Return the unit of the model's priors, having checked that it is the standard deviation of a latent value.

    The model measures it before it averages over cycles, so the final `fitted_means` give it only to a few percent.
    The exact value is read from the model's grid, whose step sizes lie 40% apart.
    """
    latent_sd = np.sqrt(model.likelihood_params_["sigma"] ** 2 + np.var(fitted_means))
    candidates = model.fitted_.describe().periods.posterior.average.cycles[0, 0] / dense.STEP_SIZES
    unit = candidates[np.argmin(np.abs(candidates - latent_sd))]
    assert unit == pytest.approx(latent_sd, rel=0.05)
    return unit


def compare(has_gp, sigma=0.04):
    """Fit a model to a simulated book, and build the dense reference with the same sigma, kernel and priors."""
    X, y, coords = simulate_book(has_gp, sigma)
    cells = None
    gp_terms = None
    if has_gp:
        model = FractionalLinear("tobit", period_effect=True, n_neighbors=40, kernel_params=KERNEL).fit(X, y, coords)
        cells = np.unique(np.vstack([coords, NEW_COORDS]), axis=0)
        gp_terms = in_cells(coords, cells), matern(cells, cells, **KERNEL)
        without_gp = model.predict(X, coords) - model.predict_gp(coords)["mean"]
    else:
        model = FractionalLinear("tobit", period_effect=True).fit(X, y, time=coords[:, 0])
        without_gp = model.predict(X, time=coords[:, 0])
    error_variance = model.likelihood_params_["sigma"] ** 2
    loans = dense.GaussianLoans(coords[:, 0], standardise(X, X), y - y.mean(), np.full(len(y), error_variance))
    unit = prior_unit(model, without_gp)
    reference = dense.DenseAverage(loans, unit, [*NEW_COORDS[:, 0], 2011], other_terms=gp_terms)
    return Comparison(model, reference, X, y, cells)


@pytest.fixture(scope="module")
def without_gp():
    return compare(has_gp=False)


@pytest.fixture(scope="module")
def with_gp():
    return compare(has_gp=True)


@pytest.fixture(params=["without_gp", "with_gp"])
def case(request):
    return request.getfixturevalue(request.param)


def test_each_loans_forecast_has_the_dense_mean_and_includes_its_periods_uncertainty(case):
    mean, covariance = case.moments(case.loadings(NEW_X, NEW_COORDS))
    sd = np.sqrt(np.diag(covariance))
    conditional, variance = case.model.predict_conditional(NEW_X, **case.location(NEW_COORDS))
    assert_allclose((conditional.mu - case.y.mean() - mean) / sd, 0, atol=1e-3)
    assert_allclose(np.sqrt(variance), sd, rtol=1e-3)
    forecast = case.model.predict_distribution(NEW_X, **case.location(NEW_COORDS))
    assert_allclose(forecast.sigma, np.hypot(case.model.likelihood_params_["sigma"], sd), rtol=1e-3)


def test_the_table_of_series_has_the_dense_slopes_in_the_users_units(case):
    first_slope = len(case.reference.times)
    slopes, covariance = case.moments(np.eye(case.reference.means.shape[-1])[first_slope : first_slope + 2])
    errors = np.sqrt(np.diag(covariance))
    series_sds = case.X.std(ddof=0)
    table = case.model.series_effects()
    assert table.index.tolist() == SERIES
    assert_allclose((table["effect_of_one_sd"] - slopes) / errors, 0, atol=1e-3)
    assert_allclose(table["effect"], table["effect_of_one_sd"] / series_sds)
    assert_allclose(table["std_error"], errors / series_sds, rtol=1e-3)
    assert_allclose(table["probability"], case.reference.inclusion, atol=1e-3)


def test_the_table_of_periods_has_the_dense_levels_and_bands(without_gp):
    """Periods ahead keep the last one's series. The table's levels leave out the model's intercept."""
    case = without_gp
    years = np.r_[YEARS, 2010, 2011]
    series_by_year = case.X.drop_duplicates().iloc[[*range(len(YEARS)), -1, -1]]
    loadings = case.loadings(series_by_year, years[:, None])
    mean, covariance = case.moments(loadings)
    sd = np.sqrt(np.diag(covariance))
    table = case.model.period_levels(ahead=2, level=0.9)
    assert table.index.tolist() == years.tolist()
    assert table["loans"].tolist() == [8] * len(YEARS) + [0, 0]
    assert_allclose((case.model.intercept_ + table["level"] - case.y.mean() - mean) / sd, 0, atol=1e-3)
    for column, probability in (("lower", 0.05), ("upper", 0.95)):
        quantiles = [case.quantile(loading, probability) for loading in loadings]
        assert_allclose(table[column] - table["level"], quantiles - mean, rtol=1e-3)


def test_with_a_gp_a_periods_band_is_that_of_its_loans_mean(with_gp):
    """The period ahead keeps the last one's series and GP, and differs from it by the cycle's step."""
    case = with_gp
    X, _, coords = simulate_book(has_gp=True)
    loadings = pd.DataFrame(case.loadings(X, coords)).groupby(coords[:, 0]).mean().to_numpy()
    next_year = loadings[-1].copy()
    next_year[: len(case.reference.times)] = case.reference.times == 2010
    loadings = np.vstack([loadings, next_year])
    mean, covariance = case.moments(loadings)
    table = case.model.period_levels(ahead=1, level=0.9)
    sd = np.sqrt(np.diag(covariance))
    assert_allclose((case.model.intercept_ + table["level"] - case.y.mean() - mean) / sd, 0, atol=1e-3)
    widths = [case.quantile(loading, 0.95) - case.quantile(loading, 0.05) for loading in loadings]
    assert_allclose(table["upper"] - table["lower"], widths, rtol=1e-3)


def test_portfolio_loss_has_the_dense_variance_without_a_shock(case):
    """With 20,000 draws from a heavy-tailed mixture, the standard error of the standard deviation is about 0.7%."""
    rows = np.repeat([1, 2], 20)
    X = NEW_X.iloc[rows].reset_index(drop=True)
    exposure = np.linspace(1, 3, len(rows))
    mean, covariance = case.moments(exposure[None] @ case.loadings(X, NEW_COORDS[rows]))
    sd = np.sqrt(covariance[0, 0] + case.model.likelihood_params_["sigma"] ** 2 * exposure @ exposure)
    loss = simulate_portfolio(case.model, X, exposure, n_sims=20_000, **case.location(NEW_COORDS[rows]))
    assert loss.mean == pytest.approx(mean[0] + case.y.mean() * exposure.sum(), abs=0.05 * sd)
    assert loss.losses.std() == pytest.approx(sd, rel=0.025)
    assert loss.note == ""


def test_the_variance_that_a_book_shares_is_that_of_its_weighted_mean(case):
    weight = np.array([1.0, 2.0, 3.0, 0.5])
    _, covariance = case.moments(weight[None] @ case.loadings(NEW_X, NEW_COORDS) / weight.sum())
    shared_variance = case.model.forecast(NEW_X, **case.location(NEW_COORDS)).shared_variance(weight)
    assert np.sqrt(shared_variance) == pytest.approx(np.sqrt(covariance[0, 0]), rel=1e-3)


def test_downturn_lgd_lies_at_the_dense_quantile_of_next_years_level_without_a_shock():
    """The loans have little noise, so the last year's level is known and only the next step is uncertain."""
    case = compare(has_gp=False, sigma=0.002)
    X = case.X.tail(1)
    loadings = case.loadings(X, np.array([[2010]]))
    mean, covariance = case.moments(loadings)
    expected_rise = case.quantile(loadings[0], 0.999) - mean[0]
    lgd = downturn_lgd(case.model, X, [1.0], time=2010, quantile=0.999).total["lgd"]
    assert expected_rise > 1.1 * stats.norm.ppf(0.999) * np.sqrt(covariance[0, 0])  # a normal tail would not do
    assert lgd["downturn"] - lgd["expected"] == pytest.approx(expected_rise, rel=0.01)


def test_a_coefficient_that_is_confounded_with_the_periods_has_the_dense_standard_error():
    X, y, coords = simulate_book(has_gp=False)
    rng = np.random.default_rng(2)
    ltv = rng.standard_normal(len(YEARS)).repeat(8) + rng.normal(0, 0.5, len(y))
    y = y + 0.02 * ltv
    features = X.assign(ltv=ltv)
    model = FractionalLinear("tobit", period_effect=True, period_features=SERIES).fit(features, y, time=coords[:, 0])
    error_variance = model.likelihood_params_["sigma"] ** 2
    loans = dense.GaussianLoans(coords[:, 0], standardise(X, X), y - y.mean(), np.full(len(y), error_variance))
    unit = prior_unit(model, model.predict(features, time=coords[:, 0]))
    flat_prior = np.array([[100.0]])
    reference = dense.DenseAverage(loans, unit, other_terms=((ltv - ltv.mean())[:, None], flat_prior))
    mean, covariance = reference.moments()
    errors = np.sqrt(np.diag(covariance))
    assert model.summary().loc["ltv", "std_error"] == pytest.approx(errors[-1], rel=0.01)
    assert_allclose((model.series_effects()["effect_of_one_sd"] - mean[-3:-1]) / errors[-3:-1], 0, atol=1e-3)
