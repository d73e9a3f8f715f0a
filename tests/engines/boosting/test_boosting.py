"""What boosting recovers, how it stops, and how it copes with hard data."""

import math

import numpy as np
import pytest

from tests.helpers import SBA, WHERE, field_data
from zoctn_gpb import ZOCTN, FractionalBoost, FractionalLinear, ZOCTNGPBoost
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.data.simulated import TRUE_PARAMETERS, TRUE_RANGES
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.estimation import maximum_likelihood
from zoctn_gpb.errors import FitWarning, InputError
from zoctn_gpb.scores import crps, log_score, pit
from zoctn_gpb.trees._compiled import summable
from zoctn_gpb.trees.growing import TreeGrower, binned_dataset
from zoctn_gpb.trees.text import multiplied_trees

both_engines = pytest.mark.parametrize("engine", ["native", "custom"])
X, y, coords, mu = field_data(1500, sites=20, periods=4)


def test_a_simulated_book_gives_its_true_parameters_and_calibrated_intervals():
    book = simulate_book(50_000, first_year=2004, last_year=2012, cycle=0)
    train = book[book["default_year"] < 2012]
    test = book[book["default_year"] == 2012]
    model = ZOCTNGPBoost().fit(train[FEATURES], train["lgd"], train[WHERE])
    assert model.likelihood_params_ == pytest.approx(TRUE_PARAMETERS, rel=0.06)
    # One draw of a field pins its kernel down only loosely, so the yardstick is a model that knows all the rest.
    oracle = FractionalLinear().fit((train["true_mu"] - train["true_field"]).to_frame(), train["lgd"], train[WHERE])
    kernel = oracle.summary().tail(3)
    assert (np.abs(kernel["estimate"] - [0.14**2, *TRUE_RANGES.values()]) < 3 * kernel["std_error"]).all()
    assert model.gp_params_ == pytest.approx(oracle.gp_params_, rel=0.2)
    pit_values = pit(test["lgd"], model.predict_distribution(test[FEATURES], test[WHERE]))
    assert 0.88 < np.mean(np.abs(pit_values - 0.5) < 0.45) < 0.92


@both_engines
def test_parameters_are_recovered(engine):
    X, y, coords, mu = field_data(6000, sites=40, periods=3)
    model = ZOCTNGPBoost(engine=engine).fit(X, y, coords)
    oracle = FractionalLinear().fit(mu[:, None], y)  # It knows the latent mean.
    standard_errors = oracle.summary()["std_error"][2:]
    errors = np.subtract(list(model.likelihood_params_.values()), [0.2, -0.4, 1.3])
    assert (np.abs(errors) < 3 * standard_errors).all()
    assert np.corrcoef(model.predict_distribution(X, coords).mu, mu)[0, 1] > 0.97
    assert model.n_estimators_ == np.argmin(model.validation_scores_) > 10
    assert model.fitted_.record.n_rows == 6000


@both_engines
def test_held_out_rows_correct_an_overfitted_sigma(engine):
    X, y, _, _ = field_data(3000, sigma=0.1, variance=1e-9)
    model = ZOCTNGPBoost(num_leaves=64, min_data_in_leaf=3, engine=engine).fit(X, y)
    assert model.sigma_correction_ > 1.1
    X, y, _, _ = field_data(5000, sigma=0.1, variance=1e-9, seed=1)
    assert 0.87 < np.mean(np.abs(pit(y, model.predict_distribution(X)) - 0.5) < 0.45) < 0.94


@both_engines
def test_early_stopping_keeps_the_best_round_in_every_parameter(engine):
    train = np.arange(1500) < 700
    options = {"engine": engine, "learning_rate": 0.3, "num_leaves": 16}
    data = X[train], y[train], coords[train]
    stopped = ZOCTNGPBoost(n_estimators=200, **options).fit(*data, eval_set=(X[~train], y[~train], coords[~train]))
    assert 0 < stopped.n_estimators_ == np.argmin(stopped.validation_scores_) == len(stopped.validation_scores_) - 21
    fixed_size = ZOCTNGPBoost(n_estimators=stopped.n_estimators_, **options).fit(*data)
    assert (stopped.likelihood_params_, stopped.gp_params_) == (fixed_size.likelihood_params_, fixed_size.gp_params_)
    np.testing.assert_array_equal(stopped.predict(X, coords), fixed_size.predict(X, coords))


@both_engines
def test_monotone_constraints_hold_against_the_data(engine):
    model = ZOCTNGPBoost(n_estimators=30, monotone_constraints={"v": 1, "u": -1}, engine=engine).fit(X, y, coords)
    for name, sign in (("v", 1), ("u", -1)):
        curves = [model.predict(X[:50].assign(**{name: value}), coords[:50]) for value in np.linspace(-3, 3, 25)]
        assert (sign * np.diff(curves, axis=0) >= -1e-9).all()
    assert model.n_estimators_ == 30


@both_engines
def test_weights_decide_which_rows_are_believed(engine):
    """Each row appears again with its loss mirrored, and with a hundredth of the weight."""
    weight = np.repeat([1.0, 0.01], 1500)
    model = ZOCTNGPBoost(n_estimators=30, engine=engine).fit(np.vstack([X, X]), np.r_[y, 1 - y], sample_weight=weight)
    assert np.corrcoef(model.predict(X.to_numpy()), mu)[0, 1] > 0.6


def hard_data(case):
    """Return X, y, the coordinates and the true latent mean of a book that is hard to fit in the named way."""
    rng = np.random.default_rng(0)
    settings = {
        "regions at a boundary": {"variance": 0.6, "space_range": 4.0, "level": 0.7},
        "smooth, almost no noise": {"sigma": 0.01, "smoothness": 2.5, "space_range": 6.0},
        "every row its own place": {"n": 300, "sites": 300},
        "two periods": {"periods": 2},
        "no spatial signal": {"variance": 1e-10},
        "fifty rows": {"n": 50, "sigma": 0.3},
    }
    X, y, coords, mu = field_data(**{"n": 1000, "sites": 25, "periods": 3, **settings.get(case, {})})
    if case == "half the rows in one place":
        mu[:500] = 0.5 + 0.15 * X["u"][:500]
        coords[:500] = coords[0]
        y = ZOCTN(mu, 0.2, -0.4, 1.3).sample(1, rng)[0]
    if case == "metres":
        coords[:, 1:] = coords[:, 1:] * 1e5 + 4e6
    if case == "noise for features":
        X[:] = rng.standard_normal(X.shape)
    return X, y, coords, mu


@both_engines
@pytest.mark.filterwarnings("error::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize(
    "case",
    [
        "regions at a boundary",
        "smooth, almost no noise",
        "every row its own place",
        "half the rows in one place",
        "two periods",
        "no spatial signal",
        "noise for features",
        "metres",
        "fifty rows",
    ],
)
def test_hard_data(case, engine):
    X, y, coords, mu = hard_data(case)
    assert case != "regions at a boundary" or np.isin(y, [0, 1]).mean() > 1 / 3
    model = ZOCTNGPBoost(engine=engine).fit(X, y, coords)
    sigma, a, b = model.likelihood_params_.values()
    assert model.converged_
    assert 0.005 < sigma < 0.5 and abs(a + 0.4) < 0.8 and 0.9 < b < 1.9
    assert model.gp_params_["variance"] < 3
    assert model.gp_params_["space_range"] <= 1.5 * np.ptp(coords[:, 1]) + 3
    assert np.corrcoef(model.predict_distribution(X, coords).mu, mu)[0, 1] > 0.5


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    maximise = maximum_likelihood.maximise
    monkeypatch.setattr(
        maximum_likelihood, "maximise", lambda objective, point, _, __: maximise(objective, point, 1e-9, 1)
    )
    with pytest.warns(FitWarning, match="not converged"):
        assert not ZOCTNGPBoost(n_estimators=5, engine="custom").fit(X, y, coords).converged_


@pytest.mark.parametrize("true_smoothness", [0.5, 2.5])
def test_the_likelihood_chooses_the_smoothness(true_smoothness):
    X, y, coords, _ = field_data(8000, sites=300, periods=2, sigma=0.08, smoothness=true_smoothness)
    chosen = ZOCTNGPBoost(n_estimators=40, smoothness="auto").fit(X, y, coords).gp_params_["smoothness"]
    assert (chosen == 0.5) == (true_smoothness == 0.5)


@pytest.mark.threads
def test_the_seed_decides_the_result_and_threads_do_not():
    X, y, coords, _ = field_data(20_000, sites=400, periods=4)

    def predictions(**options):
        model = ZOCTNGPBoost(n_estimators=8, feature_fraction=0.7, **options)
        return model.fit(X, y, coords).predict(X, coords)

    np.testing.assert_array_equal(predictions(n_jobs=1), predictions(n_jobs=2))
    assert not np.array_equal(predictions(n_jobs=1), predictions(n_jobs=1, random_state=1))


@pytest.mark.threads
def test_trees_built_row_by_row_are_the_same_on_any_threads():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60_000, 4))
    # The weights are so uneven that their sums in double precision would be rounded.
    weight = rng.lognormal(0, 6, len(X)).astype(np.float32)

    def grown_trees(n_jobs):
        with limit_threads(n_jobs):
            grower = TreeGrower(binned_dataset(X, [], {}), {"num_leaves": 8})
            for _ in range(8):
                grower.grow(((grower.sums[0] - X[:, 0] * X[:, 1]) * weight).astype(np.float32), weight)
            assert "[force_row_wise: 1]" in grower.text()
            return multiplied_trees(grower.text(), [1.0] * 8)

    assert grown_trees(n_jobs=1) == grown_trees(n_jobs=2)


def test_summable_values_have_exact_sums_and_are_hardly_changed():
    rng = np.random.default_rng(0)
    values = (rng.lognormal(0, 6, 50_000) * rng.choice([-1, 1, 1], 50_000)).astype(np.float32)
    rounded = summable(values).astype(float)
    assert {np.cumsum(rng.permutation(rounded))[-1] for _ in range(5)} == {math.fsum(rounded)}
    assert np.abs(rounded - values).max() < 1e-15 * np.abs(values).sum()


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_every_likelihood_boosts_through_every_sba_fold(name, sba):
    mse_ratios = []
    for year in range(2010, 2014):
        train = sba[sba["year"] < year]
        test = sba[sba["year"] == year]
        model = FractionalBoost(name, n_estimators=40, engine="custom").fit(train[SBA], train["lgd"])
        forecast = model.predict_distribution(test[SBA])
        error = forecast.mean() - test["lgd"]
        past_mean_error = train["lgd"].mean() - test["lgd"]
        mse_ratios.append(np.mean(error**2) / np.mean(past_mean_error**2))
        assert error.var() < past_mean_error.var()
        assert np.isfinite(log_score(test["lgd"], forecast)).all()
    assert np.mean(mse_ratios) < 1
    # The censored beta has the wrong shape for this book, and its mean is 5 points low even on the training loans.
    # In 2012 that ties it with the past mean: leaving out one loan decides who wins.
    assert max(mse_ratios) < 1 or name == "censored_beta"


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_gp_helps_or_is_refused_with_the_reason(name):
    train = np.arange(1500) < 1100
    model = FractionalBoost(name, n_estimators=30, engine="custom")
    if LIKELIHOODS[name].why_no_gp:
        with pytest.raises(InputError, match="cannot have a GP: a"):
            model.fit(X, y, coords)
        return
    crps_without_gp = crps(y[~train], model.fit(X[train], y[train]).predict_distribution(X[~train])).mean()
    model.fit(X[train], y[train], coords[train])
    assert crps(y[~train], model.predict_distribution(X[~train], coords[~train])).mean() < 0.9 * crps_without_gp
