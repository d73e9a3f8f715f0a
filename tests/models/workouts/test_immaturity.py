"""The band allows for what a history with many open workouts cannot show."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import workout_book
from zoctn_gpb import backtest, downturn_lgd, load, make_model, simulate_portfolio
from zoctn_gpb.distributions import Tobit
from zoctn_gpb.errors import DataWarning
from zoctn_gpb.evaluation.validation import validate
from zoctn_gpb.models.workouts import immaturity
from zoctn_gpb.regulatory import monitor

pytestmark = pytest.mark.filterwarnings("ignore:.*loans are still open")


def fitted(book, name="linear", **options):
    return make_model(name, **options).fit(book[["ltv"]], book["lgd"], time=book["year"], workout=book["months"])


def mean_lgd_of_open_loans(model, book, **options):
    loans = book[book["lgd"].isna()]
    share = np.full(len(loans), 1 / len(loans))
    timing = {"time": loans["year"], "open_for": loans["months"]}
    return simulate_portfolio(model, loans[["ltv"]], share, n_sims=1000, **timing, **options)


def without_allowance(model):
    """Return a copy of the model that makes no allowance for an immature history."""
    bare = copy.copy(model)
    bare.fitted_ = replace(model.fitted_, immaturity_sd=0.0)
    return bare


@pytest.fixture(scope="module")
def crisis():
    book = workout_book(1200, wave=0.65, extra_loss=0.18)
    assert 0.4 < book["lgd"].isna().mean() < 0.6
    return book


@pytest.mark.parametrize(("open_share", "sd"), [(0.0, 0.0), (0.33, 0.0), (11 / 30, 0.06), (0.5, 0.135), (0.9, 0.15)])
def test_the_error_grows_from_a_third_to_three_fifths_open(open_share, sd):
    assert immaturity.error_sd_in_lgd(open_share) == pytest.approx(sd)


def test_the_latent_error_moves_lgd_by_the_stated_amount_where_lgd_moves_most():
    steepest_slope = 2 * stats.norm.cdf(0.5 / 0.4) - 1  # The chance of the interior, for a Tobit mean of one half.
    latent = immaturity.latent_sd_of_shared_error(0.1, Tobit(np.array([-0.3]), 0.4))
    assert latent == pytest.approx(0.1 / steepest_slope, rel=0.01)


@pytest.mark.parametrize("name", ["linear", "linear_censored_gamma", "boost_hurdle"])
def test_the_band_holds_a_crisis_that_no_closed_workout_shows(crisis, name):
    points = 12 + 15 * (crisis["lgd"].isna().mean() - 0.4)
    with pytest.warns(DataWarning, match=f"50% of the loans are still open.*{points:.1f} points"):
        model = fitted(crisis, name)
    loans = crisis[crisis["lgd"].isna()]
    loss = mean_lgd_of_open_loans(model, crisis)
    bare = mean_lgd_of_open_loans(without_allowance(model), crisis)
    assert loss.quantile(0.01) < loans["final"].mean() < loss.quantile(0.99)
    assert bare.quantile(0.99) < loans["final"].mean()
    assert loss.losses.std() == pytest.approx(0.135, abs=0.02)
    assert loss.mean == pytest.approx(model.predict(loans[["ltv"]], open_for=loans["months"]).mean(), abs=0.012)


def test_a_mature_history_gets_neither_the_error_nor_the_warning():
    book = workout_book(1200)
    assert 0.15 < book["lgd"].isna().mean() < 0.25
    with warnings.catch_warnings(action="error"):
        model = fitted(book)
    losses = [mean_lgd_of_open_loans(variant, book).losses for variant in (model, without_allowance(model))]
    np.testing.assert_array_equal(*losses)
    assert "far off" not in model.fitted_.describe().facts["Workouts"]


@pytest.mark.parametrize(("weight_type", "is_mature"), [("counts", True), ("amounts", False)])
def test_the_share_that_is_open_counts_loans_and_not_money(crisis, weight_type, is_mature):
    weight = np.where(crisis["lgd"].isna(), 1, 4)
    model = make_model("linear", weight_type=weight_type)
    model.fit(crisis[["ltv"]], crisis["lgd"], sample_weight=weight, workout=crisis["months"])
    assert (model.fitted_.immaturity_sd == 0) == is_mature


def test_the_error_does_not_excuse_a_model_in_the_validators_tests(crisis):
    model = fitted(crisis)
    loans = workout_book(1000, seed=1)
    models = (model, without_allowance(model))
    X = loans[["ltv"]]
    y = loans["final"]
    pd.testing.assert_frame_equal(*(monitor(variant, X, y).table for variant in models))
    pd.testing.assert_frame_equal(*(validate(variant, X, y, n_sims=200)["ecb_backtest"] for variant in models))


def test_a_backtests_band_has_the_error(crisis, monkeypatch):
    roles = {"target": "lgd", "time": "default", "resolved": "end", "exposure": "exposure", "features": ["ltv"]}

    def width():
        band = backtest(["linear"], crisis, **roles, first_test=2007, portfolio="joint", n_sims=1000).portfolio.iloc[0]
        return band["q99"] - band["q01"]

    with_error = width()
    monkeypatch.setattr(immaturity, "ERROR_SDS", (0.0, 0.0, 0.0))
    assert with_error > 2 * width()


def test_the_error_is_saved_joins_a_shock_and_stays_out_of_independent_draws(crisis, tmp_path):
    fitted(crisis).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert "far off" in model.fitted_.describe().facts["Workouts"]
    bare = without_allowance(model)
    sd = model.fitted_.immaturity_sd
    joined = mean_lgd_of_open_loans(model, crisis, shock=0.1)
    np.testing.assert_allclose(joined.losses, mean_lgd_of_open_loans(bare, crisis, shock=np.hypot(0.1, sd)).losses)
    independent = [
        mean_lgd_of_open_loans(variant, crisis, dependence="independent").losses for variant in (model, bare)
    ]
    np.testing.assert_array_equal(*independent)
    X = crisis[["ltv"]][:5]
    downturn = downturn_lgd(model, X, np.ones(5), shock=0.1).loans
    np.testing.assert_allclose(downturn, downturn_lgd(bare, X, np.ones(5), shock=np.hypot(0.1, sd)).loans)


def test_a_model_of_the_mean_alone_warns_and_promises_no_band(crisis):
    with pytest.warns(DataWarning, match="above all in a crisis.$"):
        assert fitted(crisis, "linear_quasi_bernoulli").fitted_.immaturity_sd == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "boost"])
def test_over_many_crises_the_band_holds_in_nine_books_of_ten(name):
    holds = []
    for seed, extra_loss in enumerate(np.linspace(0, 0.28, 30)):
        book = workout_book(1200, seed=seed, wave=0.55 + 0.08 * (seed % 3), extra_loss=extra_loss)
        assert 0.4 < book["lgd"].isna().mean() < 0.6
        loss = mean_lgd_of_open_loans(fitted(book, name, period_effect=True), book)
        holds.append(loss.quantile(0.01) < book.loc[book["lgd"].isna(), "final"].mean() < loss.quantile(0.99))
    assert np.mean(holds) >= 0.9
