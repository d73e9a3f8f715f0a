"""What the user's guide promises of the period effect, on small books whose truth is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from zoctn_gpb import FractionalBoost, FractionalLinear, LGDBlend, backtest, explain
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.models.period_effect import cycle_correlation

SIGMA = 0.04
UNEMPLOYMENT_EFFECT = 0.02


def simulate_book(levels, loans_per_year=40, seed=0):
    """Return X, y and the year. The losses are normal, and `levels` is what the series leave unexplained each year."""
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(len(levels)), loans_per_year)
    X = pd.DataFrame({"ltv": rng.standard_normal(len(period)), "unemployment": rng.normal(6, 1.5, len(levels))[period]})
    mean = 0.5 + 0.03 * X["ltv"] + UNEMPLOYMENT_EFFECT * (X["unemployment"] - 6) + levels[period]
    return X, rng.normal(mean, SIGMA), 2000 + period


def linear(**options):
    return FractionalLinear("tobit", **{"period_effect": True} | options)


def boosted(**options):
    return FractionalBoost("tobit", period_effect=True, n_estimators=20, **options)


X, y, year = simulate_book(0.01 * np.cos(np.arange(12)))


@pytest.fixture(scope="module", params=[linear, boosted])
def model(request):
    return request.param().fit(X, y, time=year)


def latent_mean(model, X, time):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # a stress leaves the range of the data on purpose
        return model.predict_conditional(X, time=time)[0].mu


@pytest.mark.parametrize("build", [linear, boosted])
def test_a_persistent_cycle_carries_a_bad_year_into_the_next_and_then_fades(build):
    """A slow wave runs from a trough in 2000 to a crest in 2022, which lies 0.1 above the long-run level."""
    X, y, year = simulate_book(0.1 * np.cos(2 * np.pi * np.arange(-22, 1) / 15))
    model = build().fit(X, y, time=year)
    rest = model.period_levels(ahead=300)["rest"]
    assert rest[2022] == pytest.approx(0.1, abs=0.02)
    assert 0.8 < rest[2023] / rest[2022] < 1
    assert rest[2023] > rest[2030] > rest[2050]
    assert rest[2322] == pytest.approx(0, abs=0.02)


def test_a_bad_year_among_independent_ones_is_not_carried_forward():
    X, y, year = simulate_book(np.r_[np.random.default_rng(1).normal(0, 0.04, 29), 0.1])
    rest = linear().fit(X, y, time=year).period_levels(ahead=1)["rest"]
    assert rest[2029] == pytest.approx(0.1, abs=0.02)
    assert rest[2030] == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize(
    "levels", [0.02 * np.arange(-6, 6), np.repeat([-0.03, 0.09], [9, 3])], ids=["steady trend", "sudden jump"]
)
def test_a_trend_or_a_jump_is_followed_with_a_lag(levels):
    """The forecast lies most of the way from the long-run mean to the last level, and not beyond it."""
    X, y, year = simulate_book(levels, loans_per_year=100)
    forecast = linear().fit(X, y, time=year).period_levels(ahead=1)["rest"].iloc[-1]
    assert 0.6 < forecast / (levels[-1] - levels.mean()) < 1


def test_by_default_a_series_is_a_feature_with_over_half_its_variance_between_periods():
    rng = np.random.default_rng(1)
    between = (X["unemployment"] - X["unemployment"].mean()) / X["unemployment"].std()
    shares = {"mostly_between": 0.6, "mostly_within": 0.4}
    features = {name: np.sqrt(s) * between + rng.normal(0, np.sqrt(1 - s), len(y)) for name, s in shares.items()}
    model = linear().fit(X.assign(**features), y, time=year)
    assert model.series_effects().index.tolist() == ["unemployment", "mostly_between"]


@pytest.mark.parametrize("names", [["ltv"], []])
def test_period_features_replaces_the_default_series(names):
    assert linear(period_features=names).fit(X, y, time=year).series_effects().index.tolist() == names


@pytest.mark.parametrize("values", [1.0, np.resize(["a", "b", "c"], len(y))], ids=["constant", "category"])
@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")
def test_a_series_must_be_a_number_that_varies(values):
    with pytest.raises(InputError, match="'unsuitable', which is constant or a category"):
        linear(period_features=["unsuitable"]).fit(X.assign(unsuitable=values), y, time=year)


def test_a_series_acts_only_through_its_slope_within_and_beyond_the_training_range(model):
    rates = np.linspace(-5, 20, 51)
    effect = model.series_effects().loc["unemployment", "effect"]
    means = latent_mean(model, pd.DataFrame({"ltv": 0.3, "unemployment": rates}), 2012)
    assert_allclose(np.diff(means), effect * np.diff(rates))
    assert effect == pytest.approx(UNEMPLOYMENT_EFFECT, abs=0.004)


def test_a_missing_series_counts_as_its_training_mean(model):
    means = latent_mean(model, pd.DataFrame({"ltv": 0.3, "unemployment": [np.nan, X["unemployment"].mean()]}), 2012)
    assert means[0] == pytest.approx(means[1])


def test_an_explanation_gives_a_series_its_effect_and_the_period_the_rest(model):
    explanation = explain(model, X[::40], time=year[::40], units="latent")
    values = pd.DataFrame(explanation.values, columns=explanation.feature_names)
    effect = model.series_effects().loc["unemployment", "effect"]
    table = model.period_levels()
    assert_allclose(values["unemployment"], effect * (X["unemployment"][::40] - X["unemployment"].mean()))
    assert_allclose(values["unemployment"], table["from_unemployment"])
    assert_allclose(values["Period"], table["rest"])


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")
def test_a_monotone_constraint_on_a_series_holds_for_expected_lgd_against_the_data():
    """Near zero, a spread that grew with the series would raise the expected LGD by itself."""
    model = boosted(monotone_constraints={"unemployment": -1}).fit(X, np.maximum(y - 0.5, 0), time=year)
    stressed = pd.DataFrame({"ltv": 0.0, "unemployment": np.linspace(-20, 60, 41)})
    assert (np.diff(model.predict(stressed, time=2012)) < 0).all()
    assert np.ptp(model.predict_conditional(stressed, time=2012)[1]) == pytest.approx(0, abs=1e-15)


def test_time_may_come_from_the_first_of_three_coordinates_or_from_time():
    places = np.random.default_rng(0).uniform(0, 10, (len(y), 2))
    coords = np.column_stack([year, places])
    from_coords = linear(gp=None).fit(X, y, coords)
    from_time = linear().fit(X, y, time=year)
    assert_allclose(from_coords.predict(X, coords + np.array([2, 0, 0])), from_time.predict(X, time=year + 2))


@pytest.mark.parametrize(
    ("period", "loans", "labels"),
    [
        ("year", 96, ["2010", "2011", "2015"]),
        ("quarter", 24, ["2010Q1", "2010Q2", "2015Q1"]),
        ("month", 8, ["2010-01", "2010-02", "2015-01"]),
    ],
)
def test_the_option_says_what_a_period_is(period, loans, labels):
    dates = pd.Series(pd.date_range("2010-01-15", periods=60, freq=pd.DateOffset(months=1)).repeat(8))
    table = linear(period_effect=period).fit(X, y, time=dates).period_levels(ahead=1)
    assert table["loans"].tolist() == [loans] * (len(y) // loans) + [0]
    assert [str(label) for label in table.index[[0, 1, -1]]] == labels


def test_the_fit_warns_with_three_periods_and_not_with_four():
    with pytest.warns(DataWarning, match="only 3 period.*prior assumption"):
        linear().fit(X[:120], y[:120], time=year[:120])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(linear().fit(X[:160], y[:160], time=year[:160]).period_levels()) == 4


@pytest.mark.filterwarnings("ignore:y has no zeros and no ones")
def test_a_period_effect_runs_on_the_custom_engine(model):
    assert model.engine_ == "custom"
    with pytest.raises(InputError, match="native engine cannot fit a period effect"):
        FractionalBoost(period_effect=True, engine="native").fit(X, y, time=year)


def test_a_blend_that_is_given_a_time_has_a_period_effect():
    blend = LGDBlend().fit(X[::4], y[::4], time=year[::4])
    assert blend.period_levels()["loans"].to_dict() == dict.fromkeys(range(2000, 2012), 10)
    assert blend.series_effects().index.tolist() == ["unemployment"]


def test_a_backtest_takes_the_periods_uncertainty_from_the_model_and_adds_no_shock():
    frame = X.assign(lgd=y, year=year, exposure=1.0)
    columns = {"target": "lgd", "time": "year", "features": list(X), "exposure": "exposure"}
    result = backtest({"model": linear()}, frame, first_test=2011, n_sims=20_000, **columns)
    row = result.portfolio.set_index("model").loc["model"]
    past = year < 2011
    model = linear().fit(X[past], y[past], time=year[past])
    period_variance = model.predict_conditional(X[~past], time=2011)[1][0]
    expected_variance = 40**2 * period_variance + 40 * model.likelihood_params_["sigma"] ** 2
    assert row["shock_errors"] == 0
    assert row["sd"] == pytest.approx(np.sqrt(expected_variance), rel=0.025)


def test_the_correlation_of_two_cycles_counts_its_prior_as_five_more_steps():
    """Mirrored losses have a correlation of -1 in their 11 steps, and years that do not overlap have no steps."""

    def period_effect(losses, time):
        return linear().fit(X, losses, time=time).fitted_.describe().periods

    effect = period_effect(y, year)
    mirrored = period_effect(1 - y, year)
    later = period_effect(y, year + 20)
    assert cycle_correlation(effect, effect, 0.4) == pytest.approx((11 + 5 * 0.4) / 16)
    assert cycle_correlation(effect, mirrored, 0.4) == pytest.approx((-11 + 5 * 0.4) / 16)
    assert cycle_correlation(effect, later, 0.4) == pytest.approx(0.4)
    assert cycle_correlation(effect, None, 0.4) == 0.4
