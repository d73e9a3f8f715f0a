"""A calibration's forecasts are out of sample, complete open workouts, and pool a loan alike in every year."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import FractionalLinear
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import calibrate

UNEMPLOYMENT = np.array([4.0, 5.0, 9.0, 10.0, 8.0, 6.0, 4.0, 2.0])  # from 2005 to 2012, with a mean of 6
QUARTILES = [0.25, 0.5, 0.75]


@pytest.fixture
def history():
    """Return 100 defaults a year, whose losses rise with their LTV and with unemployment."""
    rng = np.random.default_rng(0)
    history = pd.DataFrame({"default_date": np.repeat(np.arange(2005, 2013), 100), "ltv": rng.standard_normal(800)})
    history["unemployment"] = UNEMPLOYMENT.repeat(100)
    latent = 0.25 + 0.2 * history["ltv"] + 0.03 * history["unemployment"] + 0.1 * rng.standard_normal(800)
    history["lgd"] = latent.clip(0, 1)
    return history


@pytest.fixture
def model(history):
    return FractionalLinear("tobit").fit(history[["ltv"]], history["lgd"])


@pytest.fixture
def refits(monkeypatch):
    """Return a list that collects each refitted copy of a linear model, with the loans that it was given."""
    collected = []
    learn = FractionalLinear.learn

    def learn_and_collect(self, loans, *options):
        collected.append((self, loans))
        return learn(self, loans, *options)

    monkeypatch.setattr(FractionalLinear, "learn", learn_and_collect)
    return collected


def is_held_out(history, training_loans):
    """Return a mask of the defaults that a copy did not see. No two defaults have the same LTV."""
    return ~history["ltv"].isin(training_loans.X["ltv"])


def test_five_copies_each_forecast_the_fifth_that_they_have_not_seen(model, history, refits):
    table = calibrate(model, history, pools="default_date").table
    forecasts = pd.Series(np.nan, history.index)
    for copy, training_loans in refits:
        held_out = history[is_held_out(history, training_loans)]
        assert len(held_out) == 160
        forecasts[held_out.index] = copy.predict(held_out[["ltv"]])
    assert len(refits) == 5
    assert forecasts.notna().all()
    np.testing.assert_allclose(table["forecast"].drop("book"), forecasts.groupby(history["default_date"]).mean())


def test_the_defaults_of_one_loan_are_held_out_together(model, history, refits):
    history["loan_id"] = np.arange(800) % 200
    calibrate(model, history)
    assert len(refits) == 5
    for _, training_loans in refits:
        assert is_held_out(history, training_loans).groupby(history["loan_id"]).nunique().max() == 1


def test_a_model_that_has_not_seen_the_loans_is_not_refitted(model, history, refits):
    calibrate(model, history, seen=False)
    assert not refits


def test_the_copies_are_fitted_to_losses_capped_at_one(model, history, refits):
    calibrate(model, history.assign(lgd=history["lgd"].replace(1.0, 1.3)))
    assert [training_loans.y.max() for _, training_loans in refits] == [1] * 5


def test_the_workouts_months_change_nothing_for_a_model_that_was_fitted_without_them(model, history):
    history["months"] = 1 + 24 * history["lgd"]
    pd.testing.assert_frame_equal(calibrate(model, history, workout="months").table, calibrate(model, history).table)


def test_copies_of_a_weighted_model_warn_unless_they_get_weights(history, recwarn):
    history["weight"] = np.resize([1.0, 3.0], 800)
    model = FractionalLinear("tobit").fit(history[["ltv"]], history["lgd"], sample_weight=history["weight"])
    calibrate(model, history, sample_weight="weight")
    assert not [warning for warning in recwarn if "copies" in str(warning.message)]
    with pytest.warns(DataWarning, match="its copies are not"):
        calibrate(model, history)


def test_the_limits_between_pools_are_the_quantiles_of_the_models_own_forecasts(model, history):
    """The copies place each loan within its fifth, so the limits are within a fifth's resolution of the quartiles."""
    forecasts = model.predict(history[["ltv"]])
    calibration = calibrate(model, history, pools=4)
    assert list(calibration.table["loans"]) == [200, 200, 200, 200, 800]
    np.testing.assert_allclose([np.mean(forecasts < limit) for limit in calibration.cuts], QUARTILES, atol=1 / 160)
    assert list(calibration.predict(history)["pool"].astype(int)) == list(1 + np.digitize(forecasts, calibration.cuts))


def test_a_model_without_a_distribution_is_calibrated_on_its_means(history):
    model = FractionalLinear("quasi_bernoulli").fit(history[["ltv"]], history["lgd"])
    table = calibrate(model, history, seen=False).table
    assert table.loc["book", "forecast"] == pytest.approx(model.predict(history[["ltv"]]).mean())


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.FitWarning")
def test_an_open_workout_is_completed_by_the_forecast_given_its_months_so_far(history):
    rng = np.random.default_rng(1)
    duration = rng.uniform(1, 12, 800) + 24 * history["lgd"]
    age = 12 * (2013 - history["default_date"] - rng.random(800))
    is_open = duration > age
    history["months"] = np.minimum(duration, age)
    history["lgd"] = history["lgd"].mask(is_open)
    model = FractionalLinear("tobit").fit(history[["ltv"]], history["lgd"], workout=history["months"])
    completed = history["lgd"].copy()
    completed[is_open] = model.predict(history.loc[is_open, ["ltv"]], open_for=history.loc[is_open, "months"])

    calibration = calibrate(model, history, workout="months", pools=1, seen=False)
    book = calibration.table.loc["book"]
    assert book["open"] == is_open.sum() > 50
    assert book["observed"] == pytest.approx(history["lgd"].mean())
    assert book["long_run"] == pytest.approx(completed.mean())
    assert book["forecast"] == pytest.approx(model.predict(history[["ltv"]]).mean())
    np.testing.assert_allclose(calibration.years["completed"], completed.groupby(history["default_date"]).mean())
    with pytest.raises(InputError, match="each loan's months"):
        calibrate(model, history, seen=False)


def test_loans_do_not_change_pools_with_the_cycle(history):
    X = history[["ltv", "unemployment"]]
    model = FractionalLinear("tobit", period_effect=True).fit(X, history["lgd"], time=history["default_date"])
    calibration = calibrate(model, history, pools=4, seen=False)
    in_the_last_period = model.predict(X.assign(unemployment=6.0), time=2012)
    np.testing.assert_allclose(calibration.cuts, np.quantile(in_the_last_period, QUARTILES))
    expected_pools = list(1 + np.digitize(in_the_last_period, calibration.cuts))
    for unemployment in (2.0, 10.0):
        assert list(calibration.predict(X.assign(unemployment=unemployment))["pool"].astype(int)) == expected_pools
    at_default = model.predict(X, time=history["default_date"]).mean()
    assert calibration.table.loc["book", "forecast"] == pytest.approx(at_default)


def test_a_label_that_moves_with_the_cycle_is_held_at_its_commonest_value(history):
    X = history[["ltv"]].assign(economy=np.where(history["unemployment"] > 7, "bad", "good"))
    model = FractionalLinear("tobit", period_effect=True).fit(X, history["lgd"], time=history["default_date"])
    calibration = calibrate(model, history.assign(economy=X["economy"]), pools=4, seen=False)
    in_a_good_economy = model.predict(X.assign(economy="good"), time=2012)
    np.testing.assert_allclose(calibration.cuts, np.quantile(in_a_good_economy, QUARTILES))


def fit_gp(history, gp):
    """Place the history's loans at five sites, and return a model with that kind of GP and its coordinates' names."""
    sites = np.random.default_rng(2).uniform(0, 10, (5, 2))
    history[["east", "north"]] = np.tile(sites, (160, 1))
    history["lgd"] = (history["lgd"] + 0.1 * np.sin(history["east"])).clip(0, 1)
    columns = ["east", "north"] if gp == "spatial" else ["default_date", "east", "north"]
    model = FractionalLinear("tobit", gp=gp, engine="custom")
    return model.fit(history[["ltv"]], history["lgd"], history[columns]), columns


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize("gp", ["spatial", "spatiotemporal"])
def test_the_copies_of_a_model_with_a_gp_have_the_same_kind_of_gp(history, refits, gp):
    model, columns = fit_gp(history, gp)
    table = calibrate(model, history, pools=1).table
    forecasts = []
    for copy, training_loans in refits:
        held_out = history[is_held_out(history, training_loans)]
        forecasts.append(copy.predict(held_out[["ltv"]], held_out[columns]))
    assert [copy.gp_ for copy, _ in refits] == [gp] * 5
    assert table.loc["book", "forecast"] == pytest.approx(np.mean(forecasts))


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize("gp", ["spatial", "spatiotemporal"])
def test_a_gp_pools_loans_by_its_field_in_the_last_training_period(history, gp):
    model, columns = fit_gp(history, gp)
    calibration = calibrate(model, history, pools=4, seen=False)
    in_the_last_period = model.predict(history[["ltv"]], history.assign(default_date=2012)[columns])
    np.testing.assert_allclose(calibration.cuts, np.quantile(in_the_last_period, QUARTILES))
    pools = calibration.predict(history[["ltv"]], history[["east", "north"]])["pool"]
    assert list(pools.astype(int)) == list(1 + np.digitize(in_the_last_period, calibration.cuts))

    renamed = history.rename(columns={"east": "x", "north": "y"})
    assert calibrate(model, renamed, coords=["x", "y"], pools=4, seen=False).cuts == calibration.cuts
