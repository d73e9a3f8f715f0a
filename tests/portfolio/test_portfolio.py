"""Portfolio loss, the shock, and scenarios."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import SETUP, DenseLaplace, field_data
from zoctn_gpb import (
    ZOCTN,
    FractionalLinear,
    ZOCTNGPBoost,
    backtest,
    downturn_lgd,
    estimate_shock,
    scenario_losses,
    simulate_portfolio,
)
from zoctn_gpb.data import simulate_book
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.portfolio.shock import PeriodError, Shock

X, y, coords, _ = field_data(900, sites=15, periods=4)
exposure = np.linspace(1, 5, 900)
later_coords = np.column_stack([np.full(900, 2005), coords[:, 1:]])


@pytest.fixture(scope="module")
def model():
    return ZOCTNGPBoost(n_estimators=25, engine="custom").fit(X, y, coords)


def test_joint_losses_equal_those_drawn_from_a_dense_gp(model):
    fixed = model.fitted_.fixed_effects(X.to_numpy())
    cells, cell = np.unique(later_coords, axis=0, return_inverse=True)
    cell = cell.ravel()
    mean, covariance = DenseLaplace(y, fixed, coords, model.likelihood_params_, model.gp_params_).predict(cells)
    field = np.random.default_rng(1).multivariate_normal(mean, covariance, 5000)
    dense = ZOCTN(fixed + field[:, cell], **model.likelihood_params_).sample(1, 2)[0] @ exposure
    joint = simulate_portfolio(model, X, exposure, later_coords, 5000)
    assert stats.ks_2samp(joint.losses, dense).pvalue > 0.01
    assert "too thin" in repr(joint)
    independent = simulate_portfolio(model, X, exposure, later_coords, 5000, dependence="independent")
    exact_sd = np.sqrt(model.predict_distribution(X, later_coords).var() @ exposure**2)
    assert independent.losses.std() == pytest.approx(exact_sd, rel=0.03)
    assert exact_sd < joint.losses.std() / 4


@pytest.mark.parametrize(
    "options",
    [{"likelihood": name} for name in ("tobit", "beinf", "censored_beta", "censored_gamma")]
    + [{"likelihood": "censored_gamma", "gp": "auto"}, {"scale": "covariates", "interior": "spline", "gp": "auto"}],
)
def test_every_distribution_simulates_its_own_mean(options):
    model = FractionalLinear(**{"gp": None, **options}).fit(X, y, coords)
    mean = simulate_portfolio(model, X, exposure, later_coords, 1000).summary().loc["mean"]
    assert abs(mean["estimate"] - model.predict(X, later_coords) @ exposure) < 3.5 * mean["mc_error"]


def test_monte_carlo_errors_are_the_spread_over_seeds(model):
    runs = [
        simulate_portfolio(model, X[:40], exposure[:40], later_coords[:40], 3000, seed).summary() for seed in range(60)
    ]
    spread = np.std([run["estimate"] for run in runs], axis=0)
    np.testing.assert_allclose(np.mean([run["mc_error"] for run in runs], axis=0), spread, rtol=0.3)


@pytest.mark.threads
def test_segments_add_up_and_threads_change_nothing(model):
    segments = pd.Categorical(np.where(X["u"] > 0, "high", "low"), ["low", "none", "high"])
    serial = simulate_portfolio(model, X, exposure, later_coords, 1100, shock=0.05, n_jobs=1)
    threaded = simulate_portfolio(model, X, exposure, later_coords, 1100, shock=0.05, n_jobs=2, segments=segments)
    np.testing.assert_array_equal(serial.losses, threaded.losses)
    parts = threaded.contributions(0.99)
    assert list(parts[["mean", "expected_shortfall"]].sum()) == pytest.approx(
        [threaded.mean, threaded.expected_shortfall(0.99)]
    )
    assert (parts.loc["none"] == 0).all()
    assert parts.loc["high", "loans"] == (X["u"] > 0).sum()
    assert not threaded.note
    with pytest.warns(DataWarning, match="n_sims of at least 10,000"):
        threaded.quantile(0.999)


def test_the_shock_is_students_t_where_nothing_else_explains_the_errors():
    values = np.array([0.05, -0.02, 0.08, -0.04])
    shock = Shock.from_errors([PeriodError(value, 1e-12) for value in values])
    t = stats.t(4, scale=np.sqrt(np.mean(values**2)))
    assert shock.quantile(0.99) == pytest.approx(t.ppf(0.99), rel=1e-3)
    assert stats.kstest(shock.draw(np.random.default_rng(0), 20_000), t.cdf).pvalue > 0.01


def test_the_band_holds_under_a_cycle_where_the_papers_does_not(bare_fits):
    tables_by_method = {"shock": [], "independent": []}
    for seed in range(4):
        book = simulate_book(4000, first_year=2001, last_year=2017, random_state=seed)
        for method, tables in tables_by_method.items():
            options = {"first_test": 2007, "exposure": "upb_at_default", "n_sims": 1000, "portfolio": method}
            tables.append(backtest(["linear"], book, **SETUP | options).portfolio)
    with_shock = pd.concat(tables_by_method["shock"])
    independent = pd.concat(tables_by_method["independent"])
    assert (~with_shock["realised"].between(with_shock["q01"], with_shock["q99"])).mean() <= 0.06
    assert (~independent["realised"].between(independent["q01"], independent["q99"])).mean() > 0.3
    assert np.sqrt(np.mean(((with_shock["realised"] - with_shock["mean"]) / with_shock["sd"]) ** 2)) > 0.6


def test_a_model_outside_a_backtest_gets_the_backtests_shock(model):
    frame = X.assign(y=y, t=coords[:, 0], east=coords[:, 1], north=coords[:, 2], upb=exposure)
    setup = {"target": "y", "time": "t", "coords": ["east", "north"], "features": list(X), "exposure": "upb"}
    expected = backtest({"m": model}, frame, **setup, first_test=2003, n_sims=1000).shock("m")
    shock = estimate_shock(model, X, y, coords, exposure=exposure)
    assert shock.n_errors == 3
    assert shock.quantile(0.99) == pytest.approx(expected.quantile(0.99))
    plain = FractionalLinear().fit(X.to_numpy(), y)
    assert estimate_shock(plain, X.to_numpy(), y, time=coords[:, 0]).n_errors == 3


def test_scenarios_are_predictions_on_changed_features(model):
    scenarios = {"base": {}, "bad": {"u": lambda u: np.minimum(u + 1, 2), "v": 0.5}}
    outlook = scenario_losses(model, X, exposure, later_coords, scenarios=scenarios, weights={"base": 0.7, "bad": 0.3})
    base = model.predict(X, later_coords)
    bad = model.predict(X.assign(u=np.minimum(X["u"] + 1, 2), v=0.5), later_coords)
    np.testing.assert_allclose(outlook.loans, np.c_[base, bad, 0.7 * base + 0.3 * bad])
    assert outlook.total.loc["bad", "loss"] == pytest.approx(bad @ exposure)
    with pytest.warns(DataWarning, match="'far' takes 'u' outside its training range.*trees are flat"):
        scenario_losses(model, X, exposure, later_coords, scenarios={"far": {"u": lambda u: u + 3}})


def test_downturn_lgd_is_the_quantile_of_the_conditional_mean(model):
    outlook = downturn_lgd(model, X[:5], exposure[:5], later_coords[:5], quantile=0.95, shock=0.1)
    conditional, variance = model.predict_conditional(X[:5], later_coords[:5])
    shifts = np.random.default_rng(0).normal(0, np.sqrt(variance + 0.01), (8000, 5))
    for _ in range(12):  # the shock is centred where it leaves the mean forecast as it is
        shifts += outlook.loans["expected"].to_numpy() - conditional.shifted(shifts[:2000]).mean().mean(axis=0)
    np.testing.assert_allclose(
        outlook.loans["downturn"], np.quantile(conditional.shifted(shifts).mean(), 0.95, axis=0), atol=0.012
    )
    assert outlook.total.loc["downturn", "loss"] == pytest.approx(outlook.loans["downturn"] @ exposure[:5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: simulate_portfolio(m, X, -exposure, later_coords), "negative"),
        (lambda m: simulate_portfolio(m, X, np.r_[np.nan, exposure[1:]], later_coords), "missing.*row 0"),
        (lambda m: simulate_portfolio(m, X, pd.Series(exposure)[::-1], later_coords), "index of exposure"),
        (lambda m: simulate_portfolio(FractionalLinear("quasi_bernoulli").fit(X, y), X, exposure), "no distribution"),
        (lambda m: scenario_losses(m, X, exposure, later_coords, scenarios={"a": {"uu": 1}}), "Did you mean 'u'"),
        (
            lambda m: scenario_losses(m, X, exposure, later_coords, scenarios={"a": {}}, weights={"a": 0.9}),
            "sum to 0.9",
        ),
        (lambda m: downturn_lgd(FractionalLinear().fit(X, y), X, exposure), "no systematic part"),
        (lambda m: estimate_shock(FractionalLinear().fit(X, y), X, y), "needs time"),
    ],
)
def test_bad_input_is_refused(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model)
