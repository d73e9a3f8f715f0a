"""Open workouts: a complete history is cut at a past date, so the truth is known."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.helpers import workout_book
from zoctn_gpb import ZOCTN, backtest, make_model
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs.workouts import survival
from zoctn_gpb.models import prediction
from zoctn_gpb.models.workouts.model import _in_every_bin

rng = np.random.default_rng(0)
N = 5000
YEARS = 8
X = pd.DataFrame({"u": rng.standard_normal(N)})
start_years = rng.uniform(0, YEARS, N)
is_cure = rng.random(N) < 0.3
months = np.where(is_cure, rng.lognormal(np.log(4), 0.5, N), rng.lognormal(np.log(26), 0.35, N))
final = np.where(is_cure, 0.0, ZOCTN(0.45 + 0.1 * X["u"] + 0.25 * np.log(months / 26), 0.2, 0, 1).sample(1, rng)[0])
coords = np.column_stack([2000 + np.floor(start_years), rng.uniform(0, 10, (10, 2))[rng.integers(10, size=N)]])
age = 12 * (YEARS - start_years)
is_open = months > age
next_year_coords = np.column_stack([np.full(N, 2000 + YEARS), coords[:, 1:]])
known_lgd = np.where(is_open, np.nan, final)
months_so_far = np.minimum(months, age)


@pytest.mark.parametrize(
    ("name", "options"),
    [("boost_spatiotemporal", {}), ("boost", {"period_effect": True}), ("linear_spatiotemporal", {})],
)
def test_new_and_open_loans_are_forecast_without_bias(name, options):
    model = make_model(name, engine="custom", **options).fit(X, known_lgd, coords, workout=months_so_far)
    assert model.predict(X, next_year_coords).mean() == pytest.approx(final.mean(), abs=0.02)
    open_forecast = model.predict(X[is_open], coords[is_open], open_for=age[is_open])
    assert open_forecast.mean() == pytest.approx(final[is_open].mean(), abs=0.03)
    naive = make_model(name, engine="custom", **options).fit(X[~is_open], final[~is_open], coords[~is_open])
    assert naive.predict(X, next_year_coords).mean() < final.mean() - 0.05


def test_the_lengths_distribution_is_that_of_all_workouts():
    model = make_model("linear").fit(X, known_lgd, workout=months_so_far)
    shares = model.predict_workout(X).mean()
    np.testing.assert_allclose(shares, pd.cut(months, shares.index).value_counts() / N, atol=0.025)
    old = model.predict_workout(X[:3], open_for=30)
    assert (old.loc[:, old.columns.right <= 30] == 0).all(axis=None) and np.allclose(old.sum(axis=1), 1)


def test_narrow_duration_bins_keep_their_own_small_chances():
    rng = np.random.default_rng(1)
    length = rng.lognormal(np.log(18), 0.6, N)
    y = np.clip(0.3 + 0.5 * (length > 17) - 0.5 * (length > 18) + 0.2 * rng.standard_normal(N), 0, 1)
    noise = pd.DataFrame(rng.standard_normal((N, 8))).add_prefix("x")
    shares = make_model("linear").fit(noise, y, workout=length).predict_workout(noise).mean()
    observed_shares = pd.cut(length, shares.index).value_counts() / N
    assert observed_shares.min() < observed_shares.median() / 2
    np.testing.assert_allclose(shares, observed_shares, rtol=0.1)


def test_survival_is_kaplan_and_meiers():
    ends, beyond = survival(np.array([1.0, 2, 2, 3, 4]), np.array([True, True, False, False, True]))
    assert list(ends) == [1, 2, 4] and list(beyond) == pytest.approx([0.8, 0.6, 0])


def test_a_backtest_models_open_loans_unless_told_and_marks_immature_periods():
    start = pd.Timestamp("2000-01-01") + pd.to_timedelta(365.25 * start_years, "D")
    frame = X.assign(y=known_lgd, start=start, end=(start + pd.to_timedelta(30.44 * months, "D")).where(~is_open))
    setup = {"target": "y", "time": "start", "features": ["u"], "resolved": "end", "first_test": 2004}
    modelled, naive = (backtest(["linear"], frame, **setup, open_workouts=way) for way in ("model", "drop"))
    means = [result.predictions.query("model == 'linear'")["mean"].mean() for result in (modelled, naive)]
    assert means[0] == pytest.approx(final.mean(), abs=0.02) and means[1] < final.mean() - 0.04
    assert {2006, 2007} <= set(modelled.immature) and 2004 not in modelled.immature
    assert "immature" in modelled.summary().loc["linear", "note"]
    assert list(modelled.summary("period").loc["linear", "immature"]) == [
        period in modelled.immature for period in modelled.periods
    ]


def test_what_cannot_be_known_is_warned_of_and_contradictions_are_refused():
    is_young = age < 20
    with pytest.warns(DataWarning, match="will outlast the longest that has ended"):
        make_model("linear").fit(X[is_young], known_lgd[is_young], workout=months_so_far[is_young])
    with pytest.raises(InputError, match="workout is negative in 1 row .row 0"):
        make_model("linear").fit(X, known_lgd, workout=np.r_[-1, months_so_far[1:]])
    with pytest.raises(InputError, match="still open.*workout="):
        make_model("linear").fit(X, known_lgd)
    with pytest.raises(InputError, match="workout="):
        make_model("linear").fit(X, final).predict(X, open_for=3)


@pytest.fixture(scope="module")
def model_with_all_effects():
    book = workout_book(1500, wave=0.3)
    X = book[["ltv", "kind"]].assign(rate=np.sin(book["year"]))
    model = make_model("boost_spatiotemporal", period_effect=True, period_features=["rate"], n_estimators=10)
    coords = book[["year", "lon", "lat"]]
    with warnings.catch_warnings(action="ignore"):
        return model.fit(X, book["lgd"], coords, workout=book["months"]), X[:50], coords[:50]


def test_the_copies_of_a_loan_get_the_effects_that_each_would_get_alone(model_with_all_effects):
    model, X, coords = model_with_all_effects
    copies = _in_every_bin(model.fitted_.encoder.read(X, coords), 3)
    together, one_by_one = (model.fitted_.loss.forecast(batch) for batch in (copies, replace(copies, n_copies=1)))
    weight = np.arange(150.0)
    np.testing.assert_allclose(together.mu, one_by_one.mu, rtol=1e-12)
    np.testing.assert_allclose(together.variance, one_by_one.variance, rtol=1e-12)
    assert together.shared_variance(weight) == pytest.approx(one_by_one.shared_variance(weight), rel=1e-12)


def test_means_in_blocks_are_those_of_the_whole_distribution(model_with_all_effects, monkeypatch):
    model, X, coords = model_with_all_effects
    monkeypatch.setattr(prediction, "_LOANS_PER_BLOCK_WITH_WORKOUTS", 16)
    open_for = np.arange(50) % 20
    whole = model.predict_distribution(X, coords, open_for=open_for).mean()
    np.testing.assert_allclose(model.predict(X, coords, open_for=open_for), whole, rtol=1e-10)
