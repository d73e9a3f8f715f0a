"""The period effect, against books whose cycle and series are known."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import ZOCTN, explain, make_model, scenario_losses, simulate_portfolio
from zoctn_gpb.errors import DataWarning, FitWarning, InputError

YEARS = 16
SLOPE = 0.05


def true_distribution(mu):
    return ZOCTN(mu, 0.22, -0.3, 1.2)


def simulate_book(seed=0, per_year=250, cycle=0.02, slope=SLOPE):
    """Return X, y, the coordinates (year, x, y) and the true latent mean. Of two series, only `jobless` matters."""
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(YEARS), per_year)
    jobless, irrelevant, level = rng.standard_normal((3, YEARS))
    X = pd.DataFrame(
        {"u": rng.standard_normal(len(period)), "jobless": 6 + 1.5 * jobless[period], "irrelevant": irrelevant[period]}
    )
    place = rng.uniform(0, 10, (12, 2))[rng.integers(12, size=len(period))]
    mu = 0.4 + 0.1 * X["u"] + slope * (X["jobless"] - 6) + cycle * level[period] + 0.06 * np.sin(place[:, 0])
    return X, true_distribution(mu).sample(1, rng)[0], np.column_stack([2000 + period, place]), mu.to_numpy()


X, y, coords, mu = simulate_book()
in_last_year = coords[:, 0] == coords[:, 0].max()
new_loans = X[in_last_year]
next_year = coords[in_last_year] + [1, 0, 0]
exposure = np.ones(in_last_year.sum())


@pytest.fixture(scope="module", params=["boost", "boost_spatiotemporal", "linear", "linear_spatial"])
def model(request):
    return make_model(request.param, period_effect=True).fit(X, y, coords)


def test_a_stress_beyond_the_training_range_has_its_true_effect(model):
    rise = X["jobless"].max() + 1 - new_loans["jobless"].iloc[0]
    scenarios = {"base": {}, "bad": {"jobless": lambda rate: rate + rise}}
    lgd = scenario_losses(model, new_loans, exposure, next_year, scenarios=scenarios).total["lgd"]
    true_rise = (
        true_distribution(mu[in_last_year] + SLOPE * rise).mean().mean()
        - true_distribution(mu[in_last_year]).mean().mean()
    )
    assert (lgd["bad"] - lgd["base"]) / true_rise == pytest.approx(1, abs=0.2)
    chance = model.series_effects()["probability"]
    assert chance["jobless"] > 0.95
    assert chance["irrelevant"] < 0.4


def test_the_table_of_periods_and_the_explanation_add_up(model):
    table = model.period_levels(ahead=3)
    np.testing.assert_allclose(table.filter(regex="^from_|^rest$|^gp$").sum(axis=1), table["level"], atol=1e-9)
    assert np.corrcoef(table["level"][:YEARS], pd.Series(mu).groupby(coords[:, 0]).mean())[0, 1] > 0.97
    width = table["upper"] - table["lower"]
    assert len(table) == YEARS + 3
    assert width.iloc[-1] > width.iloc[YEARS - 1]
    explanation = explain(model, new_loans, next_year, units="lgd")
    assert "Period" in explanation.feature_names
    np.testing.assert_allclose(
        explanation.values.sum(axis=1) + explanation.base_values, model.predict(new_loans, next_year), atol=1e-6
    )


def test_the_band_has_the_cycles_width_without_a_shock():
    X, y, coords, mu = simulate_book(1, cycle=0.08, slope=0)
    model = make_model("linear", period_effect=True).fit(X[["u"]], y, time=coords[:, 0])
    loss = simulate_portfolio(model, X[["u"]], np.full(len(X), 1 / len(X)), n_sims=2000, time=2016)
    true_sd = pd.Series(true_distribution(mu).mean()).groupby(coords[:, 0]).mean().std()
    assert loss.losses.std() / true_sd == pytest.approx(1.05, abs=0.25)
    assert not loss.note
    assert loss.mean == pytest.approx(model.predict(X[["u"]], time=2016).mean(), rel=0.02)


def test_quarters_with_a_gap_keep_their_place_in_the_calendar():
    quarter = (coords[:, 0] - 2000).astype(int)
    dates = pd.Series(pd.date_range("2010-02-15", periods=YEARS, freq=pd.DateOffset(months=3))[quarter])
    kept = quarter != 5
    model = make_model("linear", period_effect="quarter").fit(X[kept], y[kept], time=dates[kept])
    labels = [str(label) for label in model.period_levels(ahead=1).index]
    assert labels[4:6] == ["2011Q1", "2011Q3"]
    assert labels[-1] == "2014Q1"


def test_a_series_keeps_its_monotone_constraint():
    model = make_model("boost", period_effect=True, n_estimators=10, monotone_constraints={"jobless": -1})
    assert model.fit(X, y, coords).series_effects().loc["jobless", "effect"] <= 0


def test_the_papers_model_warns_of_a_stress_to_a_time_varying_feature():
    model = make_model("boost_spatiotemporal", n_estimators=5, engine="custom").fit(X, y, coords)
    with pytest.warns(DataWarning, match="'jobless'.*may hide.*period_effect=True"):
        scenario_losses(model, new_loans, exposure, next_year, scenarios={"bad": {"jobless": 6.5}})
    with pytest.raises(InputError, match="time"):
        make_model("linear", period_effect=True).fit(X, y)


def test_a_category_with_only_cures_does_not_blur_the_periods():
    cured = np.arange(len(y)) % 5 == 0
    loans = X.assign(kind=np.where(cured, "a cure", "a sale"))
    losses = np.where(cured, 0, y)
    with pytest.warns(FitWarning, match="ran off"):
        model = make_model("linear", period_effect=True).fit(loans, losses, time=coords[:, 0])
    assert model.predict(loans, time=coords[:, 0]).mean() == pytest.approx(losses.mean(), abs=0.005)
    assert model.period_levels().eval("upper - lower").max() < 0.1
